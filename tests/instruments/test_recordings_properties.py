"""Whatever a file holds, it is read or refused with a message; and what was written is what is read."""

import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from instruments.recordings import RecordingError
from tests.instruments.recording_files import loaded, lvm_text, tdms_segment, wav_bytes
from tests.instruments.test_recordings_text import LAYOUTS, RESTARTING, UNTIMED

pytestmark = [pytest.mark.timeout(120), pytest.mark.filterwarnings("error::RuntimeWarning")]
EXAMPLES = 15 * int(os.environ.get("LOOPRIG_SEEDS", "6"))

COLUMNS = np.arange(24).reshape(2, 12)
WHOLE = {
    "csv": [content.encode() for content, _ in LAYOUTS.values()],
    "lvm": [
        lvm_text([(0, 1, rows), (0, 2, rows)], x_columns=x_columns).encode()
        for rows, x_columns in ((UNTIMED, "No"), (RESTARTING, "One"))
    ],
    "wav": [
        wav_bytes(bytes(range(48)), 2, 3, container=kind, extensible=True) for kind in ("RIFF", "RF64", "W64")
    ],
    "tdms": [tdms_segment(COLUMNS) * 2, tdms_segment(COLUMNS, interleaved=True, order=">", chunks=2)],
}
SPLICES = st.binary(max_size=6) | st.sampled_from(
    [
        b"\xff" * 8,
        bytes(8),
        b"\n",
        b",",
        b";",
        b'"',
        b"\t",
        b"-",
        b"e999",
        b"e-999",
        b"nan",
        b"inf",
        b"1e300",
        b"0",
    ]
)
EDITS = st.lists(
    st.tuples(st.integers(0, 700), st.sampled_from([0, 1, None, 30, 10_000]), SPLICES), max_size=4
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("recordings") / "file"


def read_or_refused(path, content):
    path.write_bytes(content)
    try:
        recording, values = loaded(path)
    except RecordingError as error:
        assert str(error).startswith(f"{path}: ")
        return
    for channel, samples in zip(recording.channels, values, strict=True):
        assert len(samples) == channel.samples
        assert channel.timing.rate_hz is None or 0 < channel.timing.rate_hz < np.inf
        assert np.isfinite(channel.gaps()).all()


@pytest.mark.parametrize("kind", WHOLE)
@settings(max_examples=EXAMPLES)
@given(choice=st.integers(0, 100), edits=EDITS)
def test_a_damaged_file_is_read_or_refused(path, kind, choice, edits):
    content = bytearray(WHOLE[kind][choice % len(WHOLE[kind])])
    for at, removed, added in edits:
        at %= len(content) + 1
        content[at : at + (len(added) if removed is None else removed)] = added
    read_or_refused(path, bytes(content))


@settings(max_examples=EXAMPLES)
@given(st.binary(max_size=80) | st.text('0123456789.,;-e\n\t "t#:', max_size=80).map(str.encode))
def test_any_bytes_are_read_or_refused(path, content):
    read_or_refused(path, content)


@pytest.mark.parametrize("kind", ["wav", "tdms"])
def test_no_cut_through_the_samples_goes_unreported(path, kind):
    whole = WHOLE[kind][0]
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        try:
            recording, _ = loaded(path)
        except RecordingError:
            continue
        # A TDMS file that ends between two segments is a whole, shorter file.
        assert recording.warnings or (kind, length) == ("tdms", len(whole) // 2)


@settings(max_examples=EXAMPLES)
@given(
    values=st.lists(st.tuples(*[st.floats(-1e6, 1e6, allow_subnormal=False)] * 2), min_size=3, max_size=30),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    form=st.sampled_from([".17g", ".16e", "+.16E"]),
    rate_hz=st.floats(1e3, 1e9),
    title=st.sampled_from(["", "Bench 2\n", "Run;7\n\n", "2024\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_table_reads_back_as_written(path, values, dialect, form, rate_hz, title, encoding):
    delimiter, decimal = dialect
    table = [
        [f"{number:{form}}".replace(".", decimal) for number in (i / rate_hz, *row)]
        for i, row in enumerate(values)
    ]
    lines = [delimiter.join(row) + "\n" for row in (["Time (s)", "left", "right"], *table)]
    path.write_bytes((title + "".join(lines)).encode(encoding))
    recording, read = loaded(path)
    assert np.array_equal(np.transpose(read), values)
    assert recording.channels[0].timing.rate_hz == pytest.approx(rate_hz, rel=1e-8)
