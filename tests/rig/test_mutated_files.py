"""Seeded damage to a file of each format gives an answer or a clear error, in bounded memory and time.

LOOPRIG_SEEDS sets the campaign's size: 25 files of each format for each seed.
"""

import os
import random
import re
import time
import tracemalloc
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest

from fixtures.files.crossing_list import read_crossings
from fixtures.files.datafile import InputError
from instruments.recordings import RecordingError, scope_worker, scopes
from instruments.recordings.formats import open_recording
from tests.fixtures.test_crossing_list import LISTS
from tests.instruments import scope_files as made
from tests.instruments.recording_files import daqmx_segment
from tests.instruments.scope_files import DATA
from tests.instruments.test_recordings_properties import WHOLE

SEEDS = int(os.environ.get("LOOPRIG_SEEDS", "2"))
MOST_BYTES, MOST_CPU_S = 64e6, 5

pytestmark = [pytest.mark.timeout(120 + 10 * SEEDS), pytest.mark.filterwarnings("error::RuntimeWarning")]


def samples(folder, pattern):
    return [path.read_bytes() for path in sorted(folder.glob(pattern))]


CAPTURES = [
    {"core:sample_start": 0, "core:header_bytes": 4},
    {"core:sample_start": 3, "core:global_index": 9},
]
FORMATS = WHOLE | {
    "csv of instruments": samples(DATA, "*.lvm") + samples(DATA, "*.csv"),
    "tdms of raw daqmx": [daqmx_segment(np.arange(20)) * 2],
    "keysight": [made.keysight()],
    "lecroy": [made.lecroy()],
    "rigol": [made.rigol_bin(), made.rigol_wfm()],
    "siglent": [made.siglent()],
    "tektronix": [made.tektronix_isf(), made.tektronix_wfm()],
    "sigmf": [made.sigmf_meta(), made.sigmf_meta("ci16_le", CAPTURES, num_channels=2)],
    "sigmf archive": [made.sigmf_archive(made.sigmf_meta(), bytes(64))],
    "crossings": samples(DATA.parent / "crossings", "*.csv") + [text.encode() for text in LISTS],
}
LENGTHS = [b"\xff\xff\xff\x7f", b"\xff" * 4, b"\xff" * 8, b"\0\0\0\x10", b"\x10\0\0\0", bytes(4), b"\1\0\0\0"]
NUMBERS = [b"0", b"-1", b"1e308", b"1e-320", b"1e999", b"9" * 40, b"4000000000", b"nan", b"inf", b"", b"[]"]
MARKS = [bytes([each]) for each in b',;\t"\n\r#. \0']


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        # Headers hold the lengths, so half of the edits fall in the first 300 bytes.
        at = rng.randrange(min(len(content), rng.choice([300, 1 << 20])) + 1)
        numbers = [found.span() for found in re.finditer(rb"[0-9][0-9.eE+-]*", content)]
        match rng.randrange(12):
            case 0 | 1 | 2:
                length = rng.choice(LENGTHS)
                content[at : at + len(length)] = length
            case 3 | 4:
                content[at : at + 1] = rng.randbytes(1)
            case 5 | 6 | 7 if numbers:
                content[slice(*rng.choice(numbers))] = rng.choice(NUMBERS)
            case 8:
                content[at:at] = rng.choice(MARKS)
            case 9:
                content[at:at] = content[at : at + rng.randint(1, 60)] * rng.randint(1, 20)
            case 10:
                del content[at : at + rng.choice([1, 10, 100, 1 << 20])]
    return bytes(content)


def read_recording(path):
    with open_recording(path) as recording:
        for channel in recording.channels:
            assert len(channel.read(0, channel.samples)) == channel.samples
            assert channel.timing.rate_hz is None or 0 < channel.timing.rate_hz < np.inf
            assert np.isfinite(channel.gaps()).all()


@contextmanager
def capped():
    """Measure every allocation, and have the system refuse a wild one before it harms the machine."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_AS)
    with suppress(ValueError):
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + (1 << 30), before[1]))
    tracemalloc.start()
    try:
        yield
    finally:
        tracemalloc.stop()
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_mutated_file_is_read_or_refused(tmp_path, monkeypatch, kind):
    # The scopes' parser runs in this process, where its memory can be measured and it starts only once.
    monkeypatch.setattr(scopes, "_convert", scope_worker.convert)
    read = read_crossings if kind == "crossings" else read_recording
    path = tmp_path / ("a.sigmf-meta" if kind == "sigmf" else "a")
    (tmp_path / "a.sigmf-data").write_bytes(bytes(68))
    path.write_bytes(FORMATS[kind][-1])
    read(path)
    with capped():
        for seed in range(25 * SEEDS):
            rng = random.Random(f"{kind} {seed}")
            path.write_bytes(mutated(rng.choice(FORMATS[kind]), rng))
            tracemalloc.reset_peak()
            started_s = time.thread_time()
            try:
                read(path)
            except (RecordingError, InputError) as refusal:
                assert str(refusal).startswith(f"{path}: "), seed
                cause = refusal
                while cause := cause.__context__:
                    assert not isinstance(cause, MemoryError), seed
                assert not re.search("MemoryError|allocate", str(refusal)), seed
            assert tracemalloc.get_traced_memory()[1] < MOST_BYTES, seed
            assert time.thread_time() - started_s < MOST_CPU_S, seed
