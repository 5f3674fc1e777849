import json

import numpy as np
import pytest
from scipy.io import wavfile

from procedures.decoders.address import read_crossings, registers
from procedures.decoders.errors import NoSignal
from tests.procedures.decoder_signals import demodulate

CROSSINGS_M = np.array([0.2, 0.4, 0.5, 0.7, 0.9, 1.0, 1.1, 1.3])
BITS = "01001100"
TIME_S = np.linspace(0, 2, 8000)
STEADY_M = np.linspace(0.1, 1.4, TIME_S.size)


def flat(x_m):
    return np.prod(np.tanh((x_m[:, None] - CROSSINGS_M) / 0.012), axis=1)


def upright(x_m):
    return 0.012 * 0.6 * (flat(x_m + 1e-5) - flat(x_m - 1e-5)) / 2e-5


def heard(*levels, noise=0.01):
    """With a common phase that turns and wanders, and an offset of each antenna's own."""
    rng = np.random.default_rng(3)
    common = np.exp(1j * (2 * np.pi * 3 * TIME_S + np.sin(2 * TIME_S)))
    return [
        level * common * np.exp(0.15j * index) + rng.normal(0, noise, 2 * TIME_S.size).view(complex)
        for index, level in enumerate(levels)
    ]


def read(variant, x_m, lead_m=0.135, noise=0.01):
    if variant in ("basic", "swapped"):
        side = -1 if variant == "basic" else 1
        levels = flat(x_m), flat(x_m + side * 0.03), flat(x_m + lead_m + (side > 0) * 0.03)
        return read_crossings(TIME_S, *heard(*levels, noise=noise))
    level_only = variant == "level-only"
    levels = upright(x_m), flat(x_m), flat(x_m + (0.1 if level_only else 0.15))
    return read_crossings(TIME_S, *heard(*levels, noise=noise), upright=True, level_only=level_only)


def bits(crossings):
    return "".join(str(crossing.bit) for crossing in crossings)


VARIANTS = pytest.mark.parametrize("variant", ["basic", "swapped", "upright", "level-only"])


@pytest.mark.parametrize("bandwidth_hz", [500, 4000])
def test_the_recorded_pass_gives_its_known_bits(shared, bandwidth_hz):
    rate_hz, samples = wavfile.read(shared / "captures" / "address.wav")
    answers = json.loads((shared / "captures" / "expected.json").read_text(encoding="utf-8"))
    time_s, phasors = demodulate(samples.T / 32768, rate_hz, [30e3], bandwidth_hz)
    assert bits(read_crossings(time_s, *phasors[:, 0])) == answers["address.wav"]["expected"]["bits"]


def test_the_patents_register():
    assert registers([1, 0, 0, 1, 1], 5) == ["10000", "01000", "00100", "10010", "11001"]


@VARIANTS
@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_each_crossing_is_read_in_its_place(variant, noise):
    found = read(variant, STEADY_M, noise=noise)
    assert bits(found) == BITS
    assert np.interp([c.time_s for c in found], TIME_S, STEADY_M) == pytest.approx(CROSSINGS_M, abs=0.001)
    assert min(crossing.margin for crossing in found) > 0.5


@VARIANTS
def test_stopping_and_dithering_on_a_crossing_counts_it_once(variant):
    x_m = np.interp(TIME_S, [0, 0.3, 1.2, 1.4, 2], [0.1, 0.4, 0.4, 0.9, 1.4])
    x_m += 0.001 * np.sin(2 * np.pi * 10 * TIME_S) * ((TIME_S > 0.3) & (TIME_S < 1.2))
    assert bits(read(variant, x_m)) == BITS


@VARIANTS
def test_nosing_over_a_crossing_and_backing_off_is_no_crossing(variant):
    leading_m = 0.03 if variant == "swapped" else 0.0
    assert read(variant, np.interp(TIME_S, [0, 1, 2], [0.1, 0.203 - leading_m, 0.1])) == []


def test_a_comparison_antenna_that_meets_its_own_null_has_no_margin():
    assert min(crossing.margin for crossing in read("basic", STEADY_M, lead_m=0.18)) < 0


@VARIANTS
def test_reversing_reads_the_bits_backwards_and_with_flat_antennas_inverted(variant):
    backwards = "00110010" if variant in ("upright", "level-only") else "11001101"
    assert bits(read(variant, STEADY_M[::-1])) == backwards


@pytest.mark.parametrize("level_only", [False, True])
@pytest.mark.parametrize("dead", [(0,), (1,), (2,), (0, 1, 2)])
def test_a_dead_antenna_is_no_answer(dead, level_only):
    levels = [
        flat(STEADY_M + ahead_m) * (index not in dead) for index, ahead_m in enumerate((0, -0.03, 0.15))
    ]
    with pytest.raises(NoSignal):
        read_crossings(TIME_S, *heard(*levels), level_only=level_only)
