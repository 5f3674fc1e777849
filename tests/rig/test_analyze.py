import json
from types import SimpleNamespace

import numpy as np
import pytest

from procedures.acquisition.tdms_writer import RawWriter
from procedures.offline import baseband
from tests.rig.recorded_passes import Pass

REVERSALS = ("--signal", 0, "--reference", 1, "--carrier", "20k")
CODED = tuple(np.cumsum([2, 1, 1, 1, 2, 1, 2, 1, 1, 2, 2, 1, 1, 1]) / 10)


@pytest.fixture
def analyze(looprig):
    def analyze(*arguments):
        status, out, err = looprig("analyze", *arguments, "--json")
        assert status == 0, err
        return SimpleNamespace(**json.loads(out))

    return analyze


@pytest.fixture
def refusal(looprig):
    def refusal(*arguments):
        status, out, err = looprig("analyze", *arguments, "--json")
        assert (status, out) == (2, "")
        return err

    return refusal


@pytest.fixture
def path(tmp_path):
    return tmp_path / "pass.wav"


@pytest.fixture
def short_windows(monkeypatch):
    """A fifth of a second, so that a small file is a long one."""
    monkeypatch.setattr(baseband, "WINDOW_OUTPUTS", 4096)
    monkeypatch.setattr(baseband, "_BLOCK_SAMPLES", 5000)


def pair(run, level=0.4):
    return level * run.crossed(20e3), 0.4 * run.carrier(20e3)


def assert_on_the_nulls(found_s, run, chosen=slice(None)):
    assert found_s == pytest.approx(run.nulls_s()[chosen], abs=1e-4 / abs(run.speed_m_s))


@pytest.mark.parametrize("name", ["reversals", "speed", "speed-qpsk", "point-code", "address", "tones"])
def test_reference_captures_give_their_answers(looprig, shared, monkeypatch, tmp_path, name):
    monkeypatch.chdir(shared / "captures")
    case = json.loads((shared / "captures" / "expected.json").read_text(encoding="utf-8"))[f"{name}.wav"]
    command, expected = case["command"].split()[1:], case["expected"]
    status, out, err = looprig(*command)
    assert (status, err) == (0, "")
    key = next(iter(expected))
    found, wanted = json.loads(out)[key], expected[key]
    if key == "segments":
        assert [each["tone"] for each in found] == [each["tone"] for each in wanted]
        found, wanted = ([each["start_s"] for each in segments] for segments in (found, wanted))
    if len(expected) > 1:
        wanted = pytest.approx(wanted, abs=expected.get("within_s"), rel=expected.get("within"))
    assert found == wanted


def test_the_answer_is_readable_and_plotted(looprig, path):
    run, plot = Pass(), path.with_suffix(".svg")
    status, out, _ = looprig("analyze", "reversals", run.wav(path, *pair(run)), *REVERSALS, "--plot", plot)
    assert (status, out.splitlines()[0]) == (0, "Reversals: 3")
    assert "Time from the first sample" in plot.read_text(encoding="utf-8")


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("heard", [(0, 0), (0, 1), (1, 0)])
@pytest.mark.parametrize(
    "command",
    [
        ("reversals", *REVERSALS),
        ("speed", "--signal", 0, "--reference", 1, "--f1", 20e3, "--m", 2, "--distance", 0.3),
        ("address", "--signal", 0, "--auxiliary", 1, "--comparison", 2, "--carrier", 20e3),
    ],
    ids=lambda command: command[0],
)
def test_a_channel_without_a_carrier_is_refused(refusal, path, noise, heard, command):
    run = Pass((0.2, 0.5), 3, noise=noise)
    live = 0.3 * (run.crossed(20e3) + run.crossed(40e3))
    run.wav(path, heard[0] * live, heard[1] * live, live)
    assert "no carrier" in refusal(command[0], path, *command[1:])


@pytest.mark.parametrize(
    "command", [("point-code", "--f1", 20e3, "--m", 2, "--bits", 7), ("tones", "--tone", "a=20e3", "b=30e3")]
)
def test_noise_is_not_decoded(refusal, path, command):
    run = Pass(noise=0.1)
    assert "no carrier" in refusal(command[0], run.wav(path, 0 * run.time_s), "--signal", 0, *command[1:])


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("asked_hz", [21e3, 26e3, 40e3])
def test_a_wrong_frequency_is_told_the_right_one(refusal, path, noise, asked_hz):
    run = Pass(noise=noise)
    assert "is near 20000 Hz" in refusal("reversals", run.wav(path, *pair(run)), *REVERSALS[:-1], asked_hz)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("reversals", *REVERSALS[:-1], "76k"), "76000 Hz is not below half the sample rate"),
        (("speed", "--signal", 0, "--f1", "30k", "--m", 2, "--distance", 1), "60000 Hz is not below half"),
        (("point-code", "--signal", 0, "--f1", "20k", "--m", 3, "--bits", 7), "m = 3 is odd"),
        (("reversals", *REVERSALS, "--reference", 0), "given twice"),
        (("reversals", *REVERSALS, "--reference", "CH2"), "no channel 'CH2'"),
        (("reversals", *REVERSALS, "--threshold", 0.9), "threshold"),
        (("reversals", *REVERSALS, "--bandwidth", "90k"), "--bandwidth of 90000 is too wide"),
        (("reversals", *REVERSALS, "--bandwidth", 10), "too short"),
        (("reversals", *REVERSALS, "--start", 99), "no samples to analyse"),
        (("reversals", *REVERSALS, "--rate", "nan"), "not a frequency"),
        (("tones", "--signal", 0, "--tone", "a=20k", "--tone", "a=30k"), "of its own"),
    ],
)
def test_what_cannot_be_done_is_named(refusal, path, arguments, message):
    run = Pass(speed_m_s=3)
    assert message in refusal(arguments[0], run.wav(path, *pair(run)), *arguments[1:])


def test_a_steady_carrier_has_no_reversals(analyze, path):
    run = Pass(fade=0.9)
    run.wav(path, 0.4 * run.faded() * run.carrier(20e3, 1), 0.4 * run.carrier(20e3))
    assert analyze("reversals", path, *REVERSALS).reversals_s == []


def test_a_foreign_carrier_narrows_the_bandwidth(analyze, path):
    run = Pass()
    found = analyze("reversals", run.wav(path, *(pair(run) + 0.4 * run.carrier(22.5e3))), *REVERSALS)
    assert 500 < found.bandwidth_hz <= 625
    assert_on_the_nulls(found.reversals_s, run)


def write_csv(path, run, samples, kept=slice(None)):
    np.savetxt(
        path, np.column_stack([run.time_s, samples])[kept], "%.8f", ",", header="Time,a,b", comments=""
    )
    return path


def test_clipping_is_named_at_full_scale(analyze, path):
    run = Pass()
    (warning,) = analyze("reversals", run.wav(path, *pair(run, 1.3)), *REVERSALS).warnings
    assert "'0' shows clipping" in warning


@pytest.mark.parametrize("limit", [0.3, 9.9e37, None])
def test_clipping_is_named_within_a_scopes_range(analyze, path, limit):
    run = Pass(speed_m_s=3)
    samples = np.rint(run.sampled(*pair(run)) * 100) / 100
    if limit:
        samples[:, 0] = np.where(np.abs(samples[:, 0]) > 0.3, limit * np.sign(samples[:, 0]), samples[:, 0])
    found = analyze("reversals", write_csv(path, run, samples), *REVERSALS)
    assert len(found.reversals_s) == 3
    assert ["'a' shows clipping" in warning for warning in found.warnings] == [True] * bool(limit)


@pytest.mark.parametrize("as_empty_cells", [False, True])
def test_a_gap_moves_no_reversal_and_is_no_silence(analyze, path, as_empty_cells):
    run = Pass(speed_m_s=2)
    samples, lost = run.sampled(*pair(run)), (run.time_s >= 0.07) & (run.time_s < 0.11)
    samples[lost] = np.nan
    write_csv(path, run, samples, slice(None) if as_empty_cells else ~lost)
    found = analyze("reversals", path, *REVERSALS)
    assert_on_the_nulls(found.reversals_s, run, [0, 2])
    assert found.gaps == [pytest.approx({"start_s": 0.07, "end_s": 0.11}, abs=2e-5)]
    assert "fell in a gap" in " ".join(found.warnings)
    segments = analyze("tones", path, "--signal", "b", "--tone", "line=20k").segments
    assert [tuple(each.values()) for each in segments] == [
        pytest.approx(each, abs=2e-5) for each in [("line", 0, 0.07), ("line", 0.11, 0.22)]
    ]


def test_a_truncated_file_is_decoded_and_reported(analyze, path):
    run = Pass()
    whole = run.wav(path, *pair(run)).read_bytes()
    path.write_bytes(whole[: len(whole) * 2 // 3])
    found = analyze("reversals", path, *REVERSALS)
    assert_on_the_nulls(found.reversals_s, run, slice(2))
    assert "truncated" in found.warnings[0]


def test_the_rigs_own_raw_file(analyze, refusal, looprig, tmp_path):
    run, scaling = Pass(), np.array([[0.001, 1e-4, 1e-12, 0]] * 2)
    codes = np.rint(run.sampled(*pair(run)).T * 1e4).astype(np.int16)
    stream = SimpleNamespace(rate_hz=run.rate_hz, slow_first=1, scaling=scaling)
    with RawWriter(tmp_path / "raw", "sweep", ("coil", "current"), stream, 96) as writer:
        for block in np.array_split(codes, 4, axis=1):
            writer.write(block, np.zeros(110), np.zeros(110, np.uint8))
    (path,) = (tmp_path / "raw").iterdir()
    channels = json.loads(looprig("inspect", path, "--json")[1])["channels"]
    assert [each["rate_hz"] for each in channels] == [96e3, 96e3, 1e3, 1e3]
    assert channels[1]["first"] == pytest.approx(np.polyval(scaling[1, ::-1], float(codes[1, 0])))
    command = ("reversals", path, "--signal", "coil", "--carrier", 20e3, "--reference")
    assert_on_the_nulls(analyze(*command, "analog/current").reversals_s, run)
    assert "differ in rate" in refusal(*command, "position")


def test_speed_needs_two_crossings_chosen(analyze, refusal, path):
    run = Pass()
    run.wav(path, 0.4 * (run.crossed(20e3) + run.crossed(40e3)))
    command = ("speed", path, "--signal", 0, "--f1", 20e3, "--m", 2, "--distance", 0.2)
    assert "has 3" in refusal(*command)
    assert_on_the_nulls(analyze(*command, "--start", 0.11).reversals_s, run, slice(1, 3))


def test_speed_from_f2_alone(analyze, path):
    run = Pass((0.2, 0.5), -2)
    run.wav(path, 0.4 * run.crossed(40e3), 0.4 * run.carrier(40e3))
    found = analyze("speed", path, "--signal", 0, "--reference", 1, "--f1", 20e3, "--m", 2, "--distance", 0.3)
    assert found.speed_m_s == pytest.approx(2, rel=5e-4)


@pytest.mark.usefixtures("short_windows")
class TestAcrossWindows:
    @pytest.mark.parametrize("speed_m_s", [1.3, -1.7, 2.1])
    def test_each_reversal_is_found_once(self, analyze, path, speed_m_s):
        run = Pass(CODED, speed_m_s, fade=0.5)
        found = analyze("reversals", run.wav(path, *pair(run)), *REVERSALS)
        assert_on_the_nulls(found.reversals_s, run)
        assert found.warnings == []

    def test_a_long_stop_on_a_crossing_counts_once(self, analyze, path):
        run = Pass()
        stop_s = run.nulls_s()[1]
        moving_s, run.time_s = run.time_s, np.arange(len(run.time_s) + run.rate_hz) / run.rate_hz
        run.position_m = np.interp(run.time_s - np.clip(run.time_s - stop_s, 0, 1), moving_s, run.position_m)
        found = analyze("reversals", run.wav(path, *pair(run)), *REVERSALS)
        assert found.reversals_s == pytest.approx(run.nulls_s() + np.array([0, 0.5, 1]), abs=0.01)
        assert "can't be timed" in " ".join(found.warnings)

    @pytest.mark.parametrize(("speed_m_s", "code"), [(2, "1010011"), (-2, "1100101")])
    def test_point_code(self, analyze, path, speed_m_s, code):
        run = Pass(CODED, speed_m_s, fade=0.3)
        run.wav(path, 0.4 * (run.keyed(20e3, 2) + run.crossed(40e3)))
        assert analyze("point-code", path, "--signal", 0, "--f1", 20e3, "--m", 2, "--bits", 7).codes == [code]

    def test_address(self, analyze, path):
        run = Pass(CODED, 2, fade=0.3)
        run.wav(path, *(0.4 * run.crossed(30e3, ahead_m) for ahead_m in (0, -0.02, 0.14)))
        found = analyze(
            "address", path, "--signal", 0, "--auxiliary", 1, "--comparison", 2, "--carrier", 30e3
        )
        assert found.bits[:-1] == "".join("1" if step < 0.15 else "0" for step in np.diff(CODED))

    def test_tones(self, analyze, path):
        run = Pass((0.2, 0.5), 0.06)
        sounding = np.searchsorted([0.5, 2, 6], run.time_s)
        run.wav(path, 0.4 * np.choose(sounding, [run.carrier(20e3), run.carrier(26e3), 0, run.carrier(20e3)]))
        segments = analyze("tones", path, "--signal", 0, "--tone", "low=20k", "high=26k").segments
        assert [each["tone"] for each in segments] == ["low", "high", None, "low"]
        assert [each["start_s"] for each in segments] == pytest.approx([0, 0.5, 2, 6], abs=0.002)
