"""CSV and LVM."""

import numpy as np
import pytest

from instruments.recordings import RecordingError, text
from tests.instruments.recording_files import loaded, lvm_text

COUNT = 40
A, B = np.round(np.sin(np.arange(COUNT) + 1), 3), np.round(np.cos(np.arange(COUNT)), 3)


def rows(form):
    """The two channels at 250 kS/s."""
    return "".join(
        form.format(i=i, t=4e-6 * i, us=4 * i, a=A[i], b=B[i], mv=1e3 * A[i]) + "\n" for i in range(COUNT)
    )


PLAIN = rows("{t:.6e},{a},{b}")
SIGLENT = (
    "Record Length,Analog:40\nSample Interval,CH1:0.000004\nVertical Units,CH1:V,CH2:V\nHorizontal Units,us\n"
)
TEK_SIDE = [
    "Record Length,40,Points",
    "Sample Interval,4e-6,s",
    "Trigger Point,3,Samples",
    "Source,CH1,",
    "Yzero,0,",
]
LAYOUTS = {
    "keysight": ("x-axis,1,2\nsecond,Volt,Volt\n" + PLAIN, "1 2"),
    "keysight without units": ("x-axis,1,2\n" + PLAIN, "1 2"),
    "infiniium values only": (
        "Revision:,0\nPoints:,40\nXInc:,4E-06\nYUnits:,Volt\nData:\n" + rows("{a}"),
        "0",
    ),
    "rigol index": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-3,4e-6\n" + rows("{i},{a},{b},"),
        "CH1 CH2",
    ),
    "rigol step in heading": ("CH1V,CH2V,t0 =-1e-3s, tInc = 4e-06,\n" + rows("{a},{b},,"), "CH1 CH2"),
    "rigol time": ("Time(s),CH1V,CH2V\n" + PLAIN, "CH1 CH2"),
    "siglent": (SIGLENT + "Source,CH1,CH2\nSecond,Value,Value\n" + PLAIN, "CH1 CH2"),
    "siglent with source above": ("Source,C1,C2\n" + SIGLENT + "Second,Volt,Volt\n" + PLAIN, "C1 C2"),
    "siglent with rate": (
        "Sample Rate,250000.0\nHorizontal Scale, 0.00001\nSecond,Volt\n" + rows("{t:.9f},{a}"),
        "Volt",
    ),
    "tektronix above": (
        "Model,MSO44\n\nChannel,CH1,,Channel,CH2\nSample Interval,4e-6,,Sample Interval,4e-6\n"
        "Record Length,40,,Record Length,40\nyOffset,0,,yOffset,0\n,,,,\nTIME,CH1,CH2\n" + PLAIN,
        "CH1 CH2",
    ),
    "tektronix beside": (
        "".join(
            f"{side},{row}\n"
            for side, row in zip(TEK_SIDE + [",,"] * 35, rows("{t:.9f},{a},").split(), strict=True)
        ),
        "CH1",
    ),
    "lecroy": (
        "LECROYHDO9404,1,Waveform\nSegments,1,SegmentSize,40\nSegment,TrigTime,TimeSinceSegment1\n"
        "#1,02-Jan-2026 10:00:00,0\nTime,Ampl\n" + rows("{t:.6e},{a}"),
        "Ampl",
    ),
    "digilent": (
        "#Digilent WaveForms Oscilloscope Acquisition\n#Sample rate: 250000Hz\n#Samples: 40\n"
        "#Channel 1: Range: 500 mV/div Offset: -1 V\n\nTime (s),C1 (V),C2 (V)\n" + PLAIN,
        "C1 C2",
    ),
    "owon": (
        "Channel\t\t\t  :,CH1\nPK-PK\t\t\t\t  :,Vpp=1.280V\nProbe attenuation\t  :,1X\n"
        "Voltage per ADC value:,20.00mV\nTime interval\t\t  :,4.00uS\n\nindex,CH1_Voltage(mV)\n"
        + rows("{i},{mv}"),
        "CH1_Voltage",
    ),
    "units as headings": ("s,Volts1,Volts2\n" + PLAIN, "Volts1 Volts2"),
    "units in headings": ("Time (µs),Coil (mV),Line [V]\n" + rows("{us},{mv},{b}"), "Coil Line"),
    "units in a row": ("t,Coil,Line\n[us],[mV],[V]\n" + rows("{us},{mv},{b}"), "Coil Line"),
    "units as suffixes": ("time_us,coil_mV,coil_a\n" + rows("{us},{mv},{b}"), "coil coil_a"),
    "decimal commas": ("Messung 7\n\nZeit [s];A;B\n" + PLAIN.replace(",", ";").replace(".", ","), "A B"),
    "quoted decimal commas": ("Time,A,B\n" + rows('"{t:.6f}","{a}","{b}"').replace(".", ","), "A B"),
    "one column of decimal commas": ("Sample rate: 250 kHz\nA\n" + rows("{a}").replace(".", ","), "A"),
    "tabs": ("Time\tA\tB\n" + PLAIN.replace(",", "\t"), "A B"),
    "spaces and comments": ("# made by a script\n# time A B\n" + PLAIN.replace(",", "   "), "A B"),
    "empty rows and columns": (",,,\n,Time,A,B\n" + rows(",{t:.6f},{a},{b}\n,,,\n"), "A B"),
    "index and time": (",time,A,B\n" + rows("{i},{t:.6f},{a},{b}"), "A B"),
    "time last": ("A,B,Time (s)\n" + rows("{a},{b},{t:.6f}"), "A B"),
    "time of day": ("Timestamp,A,B\n" + rows("2024-05-01 10:15:00.{us:06d},{a},{b}"), "A B"),
    "rate above": ("Sample rate (kHz),250\nA,B\n" + rows("{a},{b}"), "A B"),
    "no final line end": ("Time,A,B\n" + PLAIN.rstrip(), "A B"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, encoding="utf-8", rate_hz=None):
        path = tmp_path / "capture.csv"
        path.write_bytes(content.encode(encoding))
        return loaded(path, rate_hz)

    return read


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_reads_alike(read, layout):
    content, names = LAYOUTS[layout]
    recording, values = read(content)
    assert [channel.name for channel in recording.channels] == names.split()
    assert recording.channels[0].timing.rate_hz == pytest.approx(250e3, rel=1e-6)
    assert np.allclose(values, [A, B][: len(values)], rtol=0, atol=1e-12)
    assert recording.warnings == ()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(read, encoding, line_end):
    content = "Zeit (µs),Empfänger\n" + rows("{us},{a}")
    recording, values = read(content.replace("\n", line_end), encoding)
    assert (recording.channels[0].name, recording.channels[0].timing.rate_hz) == ("Empfänger", 250e3)
    assert np.array_equal(values[0], A)


def test_japanese_windows_headings(read):
    recording, _ = read("時間（ms）,アンテナ（mV）\n" + rows("{us},{mv}"), "cp932")
    assert (recording.channels[0].name, recording.channels[0].timing.rate_hz) == ("アンテナ", 250)


@pytest.mark.parametrize(
    "content",
    [
        "A,B\n" + rows("{a},{b}"),
        "Sample,A\n" + rows("{i},{a}"),
        "Time,A\n" + rows("{us},{a}"),
        "Time (ticks),A\n" + rows("{t},{a}"),
    ],
)
def test_a_missing_rate_is_asked_for(read, content):
    with pytest.raises(RecordingError, match="--rate"):
        read(content)
    recording, values = read(content, rate_hz=1e5)
    assert recording.channels[0].timing.rate_hz == 1e5
    assert np.array_equal(values[0], A)


def timed(times, form):
    return "Time (s),A\n" + "".join(f"{time:{form}},{index % 7}.5\n" for index, time in enumerate(times))


@pytest.mark.parametrize(
    ("rate_hz", "form"),
    [(96e3, ".5f"), (96e3, ".6f"), (2e6, ".6f"), (2e6, ".4f"), (192e3, ".2e"), (192e3, ".5g")],
)
def test_rounded_times_are_no_gaps(read, rate_hz, form):
    recording, _ = read(timed(np.arange(-3000, 20_000) / rate_hz, form))
    (channel,) = recording.channels
    assert channel.gaps() == []
    assert channel.timing.rate_hz == pytest.approx(rate_hz, rel=2e-4)


@pytest.mark.parametrize(("rate_hz", "form", "lost"), [(1e6, ".6f", 1), (96e3, ".9f", 1), (96e3, ".5f", 30)])
def test_a_gap_keeps_the_rate_and_is_placed(read, monkeypatch, rate_hz, form, lost):
    monkeypatch.setattr(text, "_BATCH_CHARACTERS", 50_000)
    recording, _ = read(timed(np.r_[0:16_384, 16_384 + lost : 20_000] / rate_hz, form))
    (channel,) = recording.channels
    assert channel.timing.rate_hz == pytest.approx(rate_hz, rel=1e-5)
    assert np.allclose(channel.gaps(), np.array([[16_384, 16_384 + lost]]) / rate_hz, atol=0.3 / rate_hz)


def spoilt(line, replacement):
    lines = ("Time,A,B\n" + PLAIN).split("\n")
    lines[line - 1] = replacement
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (spoilt(2, "#REF!,0.8,1.0"), "line 2: '#REF!'"),
        ("Sample Interval,4e-6\nTime,A\n" + rows("{us},{a}"), "--rate"),
        (spoilt(2, "about 0,0.8,1.0"), "line 2: 'about 0'"),
        (spoilt(2, "0,#DIV/0!,1.0"), "line 2: '#DIV/0!' in column 2"),
        (spoilt(20, "7.2e-5,oops,1.0"), "line 20: 'oops' in column 2"),
        (spoilt(20, "7.2e-5,0,15,0,66"), "line 20: it has 5 cells"),
        (spoilt(20, ",0.15,0.66"), "Sample 19 has no time"),
        ("Time,A,B\n" + PLAIN + PLAIN, "does not advance at sample 41"),
        (timed(np.arange(200) ** 1.5 * 1e-6, ".9e"), "not evenly spaced"),
        ("Time (ms)\tA\n" + rows("{i}\t1,234"), "decimals or thousands"),
        ("Time,A\n", "no rows of numbers"),
        ("", "empty"),
        ("PK\x03\x04", "workbook"),
        ("\x01\x02\x03" * 50, "not a TDMS, WAV, LVM or CSV"),
    ],
    ids=lambda value: value[:24],
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(RecordingError, match=f"capture.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "samples", "warning"),
    [
        ("Time,A\n" + rows("{t:.6f},{a:.3e}")[:-3], 39, "line 41, the last, is incomplete"),
        ("Time,A,B\n" + PLAIN.rstrip().rpartition(",")[0], 39, "truncated"),
        ("Record Length,1000\nTime,A,B\n" + PLAIN, 40, "40 of the 1000"),
        ("Time,A,B\n" + PLAIN + "Total,3.2,1.5\n", 40, "left out, from line 42"),
        (spoilt(20, "7.2e-5,,0.66"), 40, "no value in 1 of its rows"),
        ("Sample Interval,1e-6\nTime,A,B\n" + PLAIN, 40, "the times, which were used"),
        (PLAIN, 40, "taken as time in seconds"),
        ("Time,Note,A\n" + rows("{t:.6f},ok,{a}"), 40, "Column 2 ('Note')"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_is_doubtful_is_reported(read, content, samples, warning):
    recording, _ = read(content)
    assert (recording.channels[0].samples, recording.channels[0].timing.rate_hz) == (samples, 250e3)
    assert warning in " ".join(recording.warnings)


def test_a_name_comes_before_an_index(read):
    recording, _ = read("x-axis,1,2\n" + PLAIN)
    assert [recording.channel(wanted).name for wanted in "012"] == ["1", "1", "2"]
    with pytest.raises(RecordingError, match=r"no channel '3'.* 0 '1', 1 '2'"):
        recording.channel("3")


UNTIMED, RESTARTING = ["\t5"] * 10, [f"{i / 1000:.6f}\t5" for i in range(10)]


@pytest.mark.parametrize(
    ("segments", "x_columns"),
    [
        ([(0, 1, UNTIMED), (0, 1.01, UNTIMED), (0, 1.5, UNTIMED)], "No"),
        ([(0, 1, UNTIMED), (0.01, 1.01, UNTIMED), (0.5, 1.5, UNTIMED)], "No"),
        ([(0, 1, RESTARTING), (0, 1.01, RESTARTING), (0, 1.5, RESTARTING)], "One"),
        ([(x0, 1, [f"{x0 + i / 1000:.6f}\t5\tnote" for i in range(10)]) for x0 in (0, 0.01, 0.5)], "One"),
    ],
)
def test_lvm_segments_join_or_leave_a_gap(read, segments, x_columns):
    recording, values = read(lvm_text(segments, x_columns=x_columns))
    (channel,) = recording.channels
    assert (channel.name, channel.unit, channel.timing.rate_hz) == ("Coil", "V", 1000)
    assert values[0].tolist() == [0.005] * 30
    assert channel.gaps() == [pytest.approx((0.02, 0.5))]
    assert recording.warnings == ()


def test_an_lvm_step_rounded_to_six_decimals_is_not_trusted(read):
    alone, _ = read(lvm_text([(0, 1, UNTIMED)], step="0.000010"))
    assert "5.00% out" in alone.warnings[0]
    block = ["\t5"] * 960
    stamped, _ = read(lvm_text([(0, 1, block), (0, 1.01, block)], step="0.000010"))
    assert stamped.channels[0].timing.rate_hz == pytest.approx(96_000)


def test_a_bad_lvm_row_is_named(read):
    with pytest.raises(RecordingError, match="line 20: 'x' in column 2"):
        read(lvm_text([(0, 1, ["\t1", "\tx", "\t3"])]))
