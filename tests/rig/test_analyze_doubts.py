"""Recordings whose answer is incomplete or misleading. Each must say so."""

import json
import re

import numpy as np
import pytest

from procedures.offline import baseband
from tests.rig.recorded_passes import Pass

REVERSALS = ("reversals", "--reference", 1, "--carrier", "20k")
ADDRESS = ("address", "--auxiliary", 1, "--comparison", 2, "--carrier", "20k")
POINT_CODE = ("point-code", "--f1", "20k", "--m", 2, "--bits")
CODED = tuple(np.cumsum([2, 1, 1, 1, 2, 1, 2, 1, 1, 2, 2, 1, 1, 1]) / 10)


@pytest.fixture
def analyze(looprig, tmp_path):
    """The answer, and its warnings as one text."""

    def analyze(run, channels, kind, *options):
        path = run.wav(tmp_path / "pass.wav", *(0.4 * each for each in channels))
        status, out, err = looprig("analyze", kind, path, "--signal", 0, "--json", *options)
        assert status == 0, err
        answer = json.loads(out)
        return answer, " ".join(answer["warnings"])

    return analyze


def dip(run, centre_m, left):
    """Takes the signal down to `left` over one short interval."""
    return 1 - (1 - left) * np.exp(-(((run.position_m - centre_m) / 0.09) ** 6))


@pytest.mark.parametrize("window_outputs", [baseband.WINDOW_OUTPUTS, 4096])
@pytest.mark.parametrize(("left", "said"), [(0.1, "too weakly to count"), (0, "the carrier is lost")])
def test_an_interval_lost_in_a_fade(analyze, monkeypatch, window_outputs, left, said):
    monkeypatch.setattr(baseband, "WINDOW_OUTPUTS", window_outputs)
    run = Pass(CODED, 3)
    fade = dip(run, 0.75, left) * (left > 0 or abs(run.position_m - 0.75) > 0.06)
    answer, warnings = analyze(run, [fade * run.crossed(20e3), run.carrier(20e3)], *REVERSALS)
    assert (len(answer["reversals_s"]), warnings.count(said)) == (len(CODED) - 2, 1)


@pytest.mark.parametrize("lost_m", [(0.247, 0.3), (0.295, 0.35), (0.25, 0.305)])
def test_a_dropout_on_a_crossing_is_in_its_uncertainty(analyze, lost_m):
    run = Pass(speed_m_s=4)
    on = (run.position_m < lost_m[0]) | (run.position_m > lost_m[1])
    answer, warnings = analyze(run, [on * run.crossed(20e3), run.carrier(20e3)], *REVERSALS)
    assert abs(answer["reversals_s"][1] - run.nulls_s()[1]) < answer["uncertainties_s"][1]
    assert "the carrier is lost" in warnings


def test_reversals_after_the_level_has_dropped_into_the_noise(analyze):
    run = Pass((0.2, 0.3, 0.5, 0.7), noise=0.1)
    level = np.where(run.position_m < 0.4, 1, 0.04)
    answer, warnings = analyze(run, [level * run.crossed(20e3), 2 * run.carrier(20e3)], *REVERSALS)
    assert (len(answer["reversals_s"]), "too weakly to count" in warnings) == (2, True)


def test_a_threshold_brings_a_faded_interval_back(analyze):
    run = Pass(CODED, 5)
    channels = [dip(run, 0.75, 0.1) * run.crossed(20e3), run.carrier(20e3)]
    answer, warnings = analyze(run, channels, *REVERSALS, "--threshold", 0.01)
    assert (len(answer["reversals_s"]), warnings) == (len(CODED), "")


def test_idle_ends_and_a_fade_between_crossings_are_in_order(analyze):
    run = Pass((0.2, 0.6), 2)
    on = abs(run.position_m - 0.4) < 0.24
    answer, warnings = analyze(
        run, [on * dip(run, 0.4, 0.1) * run.crossed(20e3), on * run.carrier(20e3)], *REVERSALS
    )
    assert (len(answer["reversals_s"]), warnings) == (2, "")


def test_a_long_fringe_beyond_the_line_leaves_the_speed_alone(analyze):
    run = Pass((0.2, 0.5), 4)
    run.time_s = np.arange(4 * len(run.time_s)) / run.rate_hz
    run.position_m = run.position_m[0] + 4 * run.time_s
    level = np.where(run.position_m < 0.56, 1, -0.02)
    channels = [level * run.crossed(40e3), run.carrier(20e3)]
    options = "--reference", 1, "--f1", "20k", "--m", 2, "--distance", 0.3
    answer, warnings = analyze(run, channels, "speed", *options)
    assert (answer["uncertainty_m_s"] < 0.002, "fringe" in warnings) == (True, True)


def test_a_carrier_too_near_to_be_filtered_out(analyze):
    run = Pass()
    channels = [run.crossed(20e3) + 0.04 * run.carrier(20.3e3), run.carrier(20e3)]
    said = re.match(r"Another carrier lies about (\d+) Hz", analyze(run, channels, *REVERSALS)[1])
    assert int(said[1]) == pytest.approx(300, abs=5)


@pytest.mark.parametrize(
    ("speed_m_s", "comparison", "left", "said"),
    [
        (5, 1, 1, ""),
        (-5, 1, 1, "The auxiliary antenna met crossings before"),
        (5, -1, 1, "The 1s mostly begin the longer intervals"),
        (5, 1, 0.1, "From "),
    ],
)
def test_address_bits_that_may_be_wrong(analyze, speed_m_s, comparison, left, said):
    run = Pass(CODED, speed_m_s)
    antennas = run.crossed(20e3), run.crossed(20e3, -0.02), comparison * run.crossed(20e3, 0.14)
    _, warnings = analyze(run, [dip(run, 0.76, left) * each for each in antennas], *ADDRESS)
    assert (warnings.startswith(said), bool(warnings)) == (True, bool(said))


@pytest.mark.parametrize(("bits", "codes"), [(7, ["1010011"]), (6, [])])
def test_a_code_that_was_not_read_is_not_plain_track(analyze, bits, codes):
    run = Pass(CODED, 5)
    answer, warnings = analyze(run, [run.carrier(20e3) + run.crossed(40e3)], *POINT_CODE, bits)
    assert (answer["codes"], "outside any code" in warnings) == (codes, not codes)


def test_a_weak_tone_listed_as_silence(analyze):
    run = Pass()
    channels = [np.choose(np.searchsorted([0.15, 0.3], run.time_s), [1, 0, 0.1]) * run.carrier(20e3)]
    answer, warnings = analyze(run, channels, "tones", "--tone", "a=20k")
    assert ([each["tone"] for each in answer["segments"]], "so weak (0.04)" in warnings) == (
        ["a", None],
        True,
    )
    answer, warnings = analyze(run, channels, "tones", "--threshold", 0.02, "--tone", "a=20k")
    assert ([each["tone"] for each in answer["segments"]], warnings) == (["a", None, "a"], "")


def test_tones_too_close_for_short_segments(analyze):
    run = Pass(speed_m_s=0.5)
    _, warnings = analyze(run, [run.carrier(20e3)], "tones", "--tone", "a=20k", "b=20.2k")
    assert "a segment under about 0.01 s can be missed" in warnings
