"""WAV and TDMS."""

import struct

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import wavfile

from instruments.recordings import RecordingError, tdms_segments
from instruments.recordings.formats import open_recording
from tests.instruments.recording_files import daqmx_segment, loaded, tdms_segment, wav_bytes

VALUES = np.array([[0.5, -0.25, 0.0], [-1.0, 0.125, 0.75], [0.25, 0.5, -0.5]])
CODES = (VALUES * 32768).astype("<i2").tobytes()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "recording.bin"


@pytest.mark.parametrize("container", ["RIFF", "RIFX", "RF64", "W64"])
@pytest.mark.parametrize("extensible", [False, True])
@pytest.mark.parametrize(("tag", "width"), [(1, 1), (1, 2), (1, 3), (1, 4), (3, 4), (3, 8)])
def test_every_kind_of_wav_has_a_full_scale_of_one(path, container, extensible, tag, width):
    order = "big" if container == "RIFX" else "little"
    if tag == 3:
        data = VALUES.astype(np.dtype(f"f{width}").newbyteorder(order)).tobytes()
    else:
        codes = [int(value * 2 ** (8 * width - 1)) + 128 * (width == 1) for value in VALUES.flat]
        data = b"".join(code.to_bytes(width, order, signed=width > 1) for code in codes)
    path.write_bytes(wav_bytes(data, 3, width, container=container, tag=tag, extensible=extensible))
    recording, values = loaded(path)
    assert np.array_equal(values, VALUES.T)
    assert (recording.channels[0].timing.rate_hz, recording.warnings) == (96_000, ())


def test_a_wav_of_many_channels_from_scipy(path):
    frames = np.random.default_rng(1).uniform(-1, 1, (50, 32)).astype(np.float32)
    wavfile.write(path, 2_000_000, frames)
    assert np.array_equal(loaded(path)[1], frames.T)


@pytest.mark.parametrize(
    ("size", "word"), [(0, "unfinished"), (0xFFFFFFFF, "unfinished"), (6, "unfinished"), (600, "truncated")]
)
def test_a_wav_with_a_wrong_length_is_read_and_reported(path, size, word):
    path.write_bytes(wav_bytes(CODES, 3, 2, size=size))
    recording, values = loaded(path)
    assert np.array_equal(values, VALUES.T)
    assert word in recording.warnings[0]


@pytest.mark.parametrize("lost", [0, 5])
def test_chunks_after_the_samples_are_not_samples(path, lost):
    whole = wav_bytes(CODES, 3, 2, after=b"LIST" + struct.pack("<I", 40) + bytes(40))
    path.write_bytes(whole[: len(whole) - 4 * lost])
    recording, values = loaded(path)
    assert np.array_equal(values, VALUES.T)
    assert bool(recording.warnings) == bool(lost)


def test_a_compressed_wav_is_refused(path):
    path.write_bytes(wav_bytes(CODES, 3, 2, tag=0x11))
    with pytest.raises(RecordingError, match="compressed"):
        loaded(path)


def write_tdms(path, *segments):
    with TdmsWriter(str(path)) as writer:
        for segment in segments:
            writer.write_segment([ChannelObject("g", *channel) for channel in segment])


@pytest.mark.parametrize("long_bytes", [1 << 22, 16])
@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize("order", "<>")
def test_any_part_of_a_tdms_chunk_can_be_read(path, monkeypatch, long_bytes, interleaved, order):
    monkeypatch.setattr(tdms_segments, "_LONG_CHUNK_BYTES", long_bytes)
    big, small = np.arange(100).reshape(2, 50), -np.arange(4).reshape(2, 2)
    layout = {"interleaved": interleaved, "order": order}
    pieces = [tdms_segment(small, **layout), tdms_segment(big, chunks=2, **layout)]
    path.write_bytes(b"".join(pieces * 2)[:-10])
    expected = np.hstack([small, big, big] * 2)
    with open_recording(path) as recording:
        assert [channel.samples for channel in recording.channels] == (
            [201, 201] if interleaved else [204, 199]
        )
        assert "truncated" in recording.warnings[0]
        for channel, row in zip(recording.channels, expected, strict=True):
            for first, stop in [(0, channel.samples), (1, 3), (51, 53), (60, 110), (170, channel.samples)]:
                assert np.array_equal(channel.read(first, stop), row[first:stop])


@pytest.mark.parametrize("tail", [bytes(100), b"TDSm\x0e"])
def test_what_a_crash_leaves_after_the_last_segment_is_reported(path, tail):
    path.write_bytes(tdms_segment(np.arange(8).reshape(2, 4)) + tail)
    recording, values = loaded(path)
    assert values[1].tolist() == [4, 5, 6, 7]
    assert f"last {len(tail)} bytes" in recording.warnings[0]


@pytest.mark.parametrize(
    ("forged", "said"), [({"values": 1 << 40}, "far longer"), ({"buffers": 1 << 31}, "room")]
)
def test_a_forged_daqmx_count_is_refused_before_memory_is_taken(path, forged, said):
    path.write_bytes(daqmx_segment(np.arange(8)))
    assert loaded(path)[1][0].tolist() == list(range(8))
    path.write_bytes(daqmx_segment(np.arange(8), **forged))
    with pytest.raises(RecordingError, match=said):
        loaded(path)


def test_later_stamps_show_a_gap(path):
    def segment(stamp):
        return [
            (
                "a",
                np.zeros(100),
                {"wf_increment": 1e-3, "wf_start_time": np.datetime64(f"2024-01-01T00:00:{stamp}")},
            )
        ]

    write_tdms(path, segment("00.900000"), segment("01.000000"), segment("01.350000"))
    assert loaded(path)[0].channels[0].gaps() == [pytest.approx((0.2, 0.45))]


def test_a_rate_that_changes_is_refused(path):
    write_tdms(path, *([("a", np.zeros(10), {"wf_increment": step})] for step in (1e-3, 2e-3)))
    with pytest.raises(RecordingError, match=r"wf_increment .* changes"):
        loaded(path)


@pytest.mark.parametrize(
    "clock",
    [
        ("Time (ms)", np.arange(20) * 0.5),
        ("Stamp", np.datetime64("2024-01-01T00:00:00", "us") + np.arange(20) * np.timedelta64(500, "us")),
    ],
)
def test_a_channel_of_times_gives_the_rate(path, clock):
    write_tdms(path, [clock, ("a", np.ones(20))])
    (channel,) = loaded(path)[0].channels
    assert (channel.name, channel.timing.rate_hz) == ("a", pytest.approx(2000))


def test_labviews_step_of_one_is_no_rate(path):
    write_tdms(path, [("a", np.ones(20), {"wf_increment": 1.0})])
    with pytest.raises(RecordingError, match="--rate"):
        loaded(path)
    assert loaded(path, 5e4)[0].channels[0].timing.rate_hz == 5e4
