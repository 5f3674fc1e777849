"""Files in the layouts that instruments really save."""

import hashlib
import sys

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter

from instruments.recordings import RecordingError, scope_worker, scopes
from tests.instruments import scope_files as made
from tests.instruments.recording_files import loaded
from tests.instruments.scope_files import CODES, DATA
from tests.instruments.test_recordings_text import A, B, rows, timed


@pytest.fixture
def read(tmp_path):
    def read(content, name="capture", rate_hz=None):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return loaded(tmp_path / name, rate_hz)

    return read


def described(recording):
    return [(each.name, each.unit, each.timing.rate_hz) for each in recording.channels]


@pytest.mark.parametrize(
    ("name", "rate_hz", "channels"),
    [
        ("gwinstek_counts.csv", 1e6, [("CH1", "V", 0.4)]),
        ("tek_mso2000_unit.csv", 1e6, [("CH1", "V", 1), ("CH1 Peak Detect", "V", 1.04)]),
        ("yokogawa_dl850_no_times.csv", 1e5, [("ant", "V", 2), ("line", "A", 0.25)]),
        ("rs_plain_warning.csv", 1e4, [("C1", "V", 1), ("C2", "V", 0.25)]),
        ("shift_jis.csv", 1e5, [("CH1", "V", 0.2958), ("CH2", "V", 0.5917)]),
        ("keysight_small.bin", 1e6, [("CH1", "V", 1), ("CH2", "V", 0.25)]),
        ("lecroy_small.trc", 1e6, [("CH1", "V", 1)]),
        ("sigmf_small.sigmf-meta", 1e6, [("0", "", 1)]),
        ("sigmf_small.sigmf-data", 1e6, [("0", "", 1)]),
    ],
)
def test_sample_files(name, rate_hz, channels):
    recording, values = loaded(DATA / name)
    assert described(recording) == [(name, unit, rate_hz) for name, unit, _ in channels]
    assert [each[0] for each in values] == pytest.approx([first for *_, first in channels])
    assert ({len(each) for each in values}, recording.warnings) == ({40}, ())


@pytest.mark.parametrize("rate_hz", [None, 1e6])
@pytest.mark.parametrize(
    ("name", "said"),
    [("rs_peak_detect.csv", "peak detect"), ("saleae_transitions.csv", "list of transitions")],
)
def test_rows_that_are_not_samples_are_refused_even_with_a_rate(name, said, rate_hz):
    with pytest.raises(RecordingError, match=said):
        loaded(DATA / name, rate_hz)


@pytest.mark.parametrize("separator", "\t,")
def test_a_rising_channel_is_not_taken_for_time(read, separator):
    content = (DATA / "lvm_no_header_repeat.lvm").read_text().replace("\t", separator)
    _, values = read(content, rate_hz=1)
    assert [(len(each), each[0]) for each in values] == [(13, 0), (13, 0), (13, 27)]


SIDE_BY_SIDE = "Channel,CH1,,Channel,CH2\nVertical Units,V,,Vertical Units,A\n"


@pytest.mark.parametrize(
    ("settings", "units"),
    [
        (SIDE_BY_SIDE, {"CH1": "V", "CH2": "A"}),
        (SIDE_BY_SIDE, {"CH2": "A", "CH1": "V"}),
        (SIDE_BY_SIDE, {"CH1": "V", "ratio": "", "CH2": "A"}),
        ("Source,CH1,CH2\nVertical Units,V,A\n", {"CH2": "A", "ratio": ""}),
        ("Source,CH2\nVertical Units,A\n", {"CH1": "", "CH2": "A"}),
        ("Vertical Units,V,,A\n", {"CH1": "V", "ratio": "", "CH2": "A"}),
        ("Vertical Units,V,,A,\n", {"CH1": "V", "CH1 Peak Detect": "V", "CH2": "A", "CH2 Peak Detect": "A"}),
        ("Vertical Units,,A\n", {"CH1": "", "CH2": "A"}),
    ],
)
def test_a_tektronix_unit_stays_with_its_channel(read, settings, units):
    body = rows("{t:.6e}" + ",{a}" * len(units))
    recording, _ = read(f"Model,MSO44\n{settings}Sample Interval,4e-6\nTIME,{','.join(units)}\n{body}")
    assert {each.name: each.unit for each in recording.channels} == units


def gw_instek(mode, body, scales=(0.5, 2)):
    """The longer header of later models, for two channels side by side."""
    settings = [
        ("Memory Length", 40, 40),
        ("Trigger Address", 19, 19),
        ("Source", "CH1", "CH3"),
        ("Vertical Units", "V", "A"),
        ("Vertical Units Div", 0, 0),
        ("Label", " ", "LINE"),
        ("Vertical Scale", *scales),
        ("Vertical Position", "-1.7E+00", "6.0E-02"),
        ("Horizontal Units", "S", "S"),
        ("Sampling Period", "4.000E-06", "4.000E-06"),
        ("Time", "02-Jan-26 10:00:00", "02-Jan-26 10:00:00"),
        ("Mode", mode, mode),
    ]
    header = "".join(f"{label},{one},{label},{other},\n" for label, one, other in settings)
    return f"Format,1.0B,\n{header}Waveform Data, ,Waveform Data,\n{body}"


def test_gw_instek_channels_side_by_side(read):
    expected = [("CH1", "V", 250e3), ("CH3", "A", 250e3)]
    recording, values = read(gw_instek("Detail", rows("{t:.6e},{a},{t:.6e},{b},")))
    assert (described(recording), recording.warnings) == (expected, ())
    assert np.array_equal(values, [A, B])
    recording, values = read(gw_instek("Fast", rows("{i}, ,-{i}, ,")))
    assert (described(recording), recording.warnings) == (expected, ())
    assert np.allclose(values, [np.arange(40) * 0.5 / 25, np.arange(40) * -2 / 25])


@pytest.mark.parametrize(
    "content",
    [
        gw_instek("Fast", rows("{i}, ,{i}, ,"), scales=("?", "?")),
        gw_instek("Fast", rows("{mv:.0f}, ,{mv:.0f}, ,")),
        "Vertical Units,V\nVertical Scale,0.2\nSample Interval,4e-6\nCH1\n" + rows("{mv:.0f}"),
    ],
    ids=["no scale", "more than 8 bits", "beyond the screen"],
)
def test_counts_of_unknown_size_are_not_called_volts(read, content):
    recording, _ = read(content)
    assert {each.unit for each in recording.channels} == {"count"}
    assert "counts" in recording.warnings[0]


def test_tdms_counts_that_could_not_be_scaled_are_not_called_volts(tmp_path):
    properties = {"wf_increment": 1e-3, "unit_string": "Volts", "NI_Scaling_Status": "unscaled"}
    properties |= {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Unheard of"}
    with TdmsWriter(str(tmp_path / "a")) as writer:
        writer.write_segment([ChannelObject("g", "a", CODES.astype(np.int16), properties)])
    assert described(loaded(tmp_path / "a")[0]) == [("a", "count", 1000)]


def test_yokogawa_quoted_with_times_and_millivolts(read):
    header = (
        '"Header Size",9\n"Model Name","DLM4000"\n"BlockNumber",1,1\n"TraceName","CH1   ","CH3   "\n'
        '"BlockSize",40,40\n"VUnit","mV    ","V     "\n"HResolution",4.0E-06,4.0E-06\n"HUnit","s","s"\n'
        '"Time","12:33:56.100895200","12:33:56.100895200"\n\n'
    )
    recording, values = read(header + rows("{t:.5E}, {mv}, {b}"))
    assert (described(recording), recording.warnings) == ([("CH1", "V", 250e3), ("CH3", "V", 250e3)], ())
    assert np.allclose(values, [A, B])


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("Point Format,ENV\nTIME,CH1\n" + rows("{t:.6f},{a}"), "peak detect"),
        ("Time (s),A\n" + rows("{t:.6f},{a}1\n{t:.6f},-2"), "peak detect"),
        ("Model,MSO2014\nHorizontal Scale,1\nSample Interval,1e-6\nRecord Length,40\nTIME,CH1\n", "no rows"),
        ("Horizontal Units,Hz\nSample Interval,4\nMATH\n" + rows("{a}"), "spectrum"),
        ("Time[s],D0,D1\n0,0,0\n0.11,1,0\n0.15,1,1\n0.4,0,1\n0.5,0,0\n2,0,0\n", "transitions"),
        ("Time[s],Bus\n0,5\n0.00066,7\n0.000672,3\n0.001,9\n0.001012,2\n0.00125,4\n0.003,1\n", "not evenly"),
    ],
    ids=lambda value: value[:24],
)
def test_other_files_that_hold_no_samples(read, content, said):
    with pytest.raises(RecordingError, match=said):
        read(content, rate_hz=1e6)


def test_times_rounded_into_pairs_are_no_peak_detect(read):
    recording, _ = read(timed((np.arange(2000) - 0.5) / 2e6, ".6f"))
    assert recording.channels[0].timing.rate_hz == pytest.approx(2e6, rel=1e-3)


@pytest.mark.parametrize("form", ["1.20E+01,{a}", "20:30.4,{a}"])
def test_times_that_a_spreadsheet_has_flattened_give_way_to_a_rate(read, form):
    content = "Time (s),A\n" + rows(form)
    with pytest.raises(RecordingError, match=r"--rate.*too few digits"):
        read(content)
    for recording, values in (read(content, rate_hz=250e3), read("Sample Interval,4e-6\n" + content)):
        assert described(recording) == [("A", "", 250e3)]
        assert np.array_equal(values[0], A)


def test_rounded_times_without_a_heading_are_no_channel(read):
    recording, _ = read(timed(1 + np.arange(5000) / 48e3, ".3E").partition("\n")[2])
    (channel,) = recording.channels
    assert channel.timing.rate_hz == pytest.approx(48e3, rel=2e-3)


@pytest.mark.parametrize("name", ["電圧", "線路電流", "コイル", "ＡＮＴ"])
def test_shift_jis_with_few_japanese_characters(read, name):
    recording, _ = read(f"time(us),{name}(V)\n{rows('{us},{a}')}".encode("cp932"))
    assert described(recording) == [(name.replace("ＡＮＴ", "ANT"), "V", 250e3)]


def test_japanese_settings(read):
    recording, _ = read(f"サンプリング周期,4μs\n単位,mV\nCH1\n{rows('{mv}')}".encode("cp932"))
    assert described(recording) == [("CH1", "V", 250e3)]


@pytest.mark.parametrize(
    ("content", "maker", "name", "unit"),
    [
        (made.rigol_bin(), "Rigol", "CH2", "V"),
        (made.rigol_wfm(), "Rigol", "CH2", "V"),
        (made.siglent(), "Siglent", "CH2", "V"),
        (made.tektronix_isf(), "Tektronix", "CH1", "V"),
        (made.tektronix_wfm(b"A"), "Tektronix", "CH1", "A"),
    ],
    ids=["rigol", "rigol wfm", "siglent", "isf", "wfm"],
)
def test_each_makers_binary_file(read, content, maker, name, unit):
    recording, values = read(content)
    assert (recording.format, described(recording)) == (maker, [(name, unit, 1e6)])
    assert values[0] == pytest.approx(CODES / 50)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (made.lecroy(144, "<i", 4), "segments"),
        (made.lecroy(316, "<H", 9), "peak detect"),
        (made.lecroy(244, "4s", b"Hz"), "spectrum"),
        (made.lecroy()[:-10], "damaged"),
        (made.keysight(4, "<I", 2), "peak detect"),
        (made.keysight(48, "<I", 6), "spectrum"),
        (made.keysight(136, "<I", 1), "segments"),
        (made.keysight(148, "<I", 0xFFFFFFF0), "damaged"),
        (made.tektronix_wfm(storage=1), "peak detect"),
        (made.tektronix_isf(PT_FMT="ENV"), "peak detect"),
        (made.tektronix_isf(YMULT=None), "no number for YMU"),
        (made.tektronix_isf(BN_FMT="RP"), "not signed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_binary_files_that_the_library_would_misread_are_refused(tmp_path, content, said):
    (tmp_path / "capture").write_bytes(content)
    assert said in scope_worker.convert(tmp_path / "capture", tmp_path)["error"]


def test_a_last_sample_that_looks_like_a_line_end_is_kept(tmp_path):
    (tmp_path / "capture").write_bytes(made.tektronix_isf()[:-1] + b"\n")
    assert "error" not in scope_worker.convert(tmp_path / "capture", tmp_path)
    assert np.fromfile(tmp_path / "0", "<f4") == pytest.approx([*CODES[:-1] / 50, 0.2])


def test_a_current_probes_trace_is_not_called_volts(tmp_path):
    for content in (
        made.lecroy(196, "2s", b"A"),
        made.tektronix_isf(YUNIT='"A"'),
        made.keysight(52, "<I", 4),
    ):
        (tmp_path / "capture").write_bytes(content)
        assert scope_worker.convert(tmp_path / "capture", tmp_path)["channels"][0]["unit"] == "A"


@pytest.mark.parametrize(("limit", "said"), [("_MEMORY_BYTES", "MB of memory"), ("_TIME_S", "0 s")])
def test_the_parser_is_stopped_past_its_allowance(monkeypatch, limit, said):
    monkeypatch.setattr(scopes, limit, 0)
    with pytest.raises(RecordingError, match=f"{said}, and was stopped"):
        loaded(DATA / "keysight_small.bin")


@pytest.mark.parametrize(
    ("name", "library"), [("keysight_small.bin", "RigolWFM"), ("sigmf_small.sigmf-meta", "sigmf")]
)
def test_a_missing_library_is_named(monkeypatch, name, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(RecordingError, match=f"pip install {library}"):
        loaded(DATA / name)


def test_sigmf_integers_in_an_archive_with_a_gap(read):
    captures = [{"core:sample_start": 0}, {"core:sample_start": 3, "core:global_index": 1003}]
    meta = made.sigmf_meta("ri16_be", captures, num_channels=2)
    recording, values = read(made.sigmf_archive(meta, CODES.astype(">i2").tobytes()))
    assert described(recording) == [("0", "", 1e6), ("1", "", 1e6)]
    assert np.array_equal(values, CODES.reshape(4, 2).T / 32768)
    assert recording.channels[0].gaps() == [pytest.approx((3e-6, 1003e-6))]


def test_complex_sigmf_and_its_checksum(read, tmp_path):
    data = CODES.astype("<f4").tobytes()
    meta = made.sigmf_meta("cf32_le", sha512=hashlib.sha512(data).hexdigest())
    for kept, warnings in ((4, 1), (3, 2)):
        (tmp_path / "a.sigmf-data").write_bytes(data[: 8 * kept])
        recording, values = read(meta, "a.sigmf-meta")
        assert [each.name for each in recording.channels] == ["I0", "Q0"]
        assert np.array_equal(values, CODES.reshape(4, 2)[:kept].T)
        assert len(recording.warnings) == warnings
    assert "checksum" in recording.warnings[0]


@pytest.mark.parametrize(
    ("content", "name", "said"),
    [
        (bytes(8), "a.sigmf-data", r"Put a\.sigmf-meta beside"),
        (made.sigmf_meta(), "a.sigmf-meta", "not in the same folder"),
        (made.sigmf_meta(dataset=str(DATA / "sigmf_small.sigmf-data")), "a.sigmf-meta", "same folder"),
    ],
    ids=["no metadata", "no samples", "samples elsewhere"],
)
def test_half_a_sigmf_pair(read, content, name, said):
    with pytest.raises(RecordingError, match=said):
        read(content, name)
