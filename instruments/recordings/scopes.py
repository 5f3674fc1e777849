"""The binary files of Keysight, LeCroy, Rigol, Siglent and Tektronix oscilloscopes, through RigolWFM.

RigolWFM loads a file whole and trusts the lengths in its header. So it runs in a process of its own, which is
stopped if it takes more memory or time than a file of that size can need, and leaves the samples on disk.
"""

import json
import math
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from instruments.recordings.errors import Unreadable, require_library
from instruments.recordings.headings import unit_of
from instruments.recordings.model import Channel, Samples, Timing
from instruments.recordings.timeline import rate_of

_SIGNATURES = re.compile(
    rb"(AG(01|03|10)|RG0\d).{0,8}\0"  # Keysight's and Rigol's .bin
    rb"|[\xa1\xa5]\xa5|\x01\xff\xff\xff"  # Rigol's .wfm
    rb"|(\x0f\x0f|\xf0\xf0):WFM#|.{0,3}LLWFM|:WFM(P|OUTP)"  # Tektronix's .wfm and .isf
    rb"|.{0,64}WAVEDESC\0",  # LeCroy's .trc
    re.DOTALL,
)
_LEAST_UNSIGNED_BYTES = 2048
# The parser's allowance: a fixed part, and a part for each byte of the file. A byte may be a sample, of which
# RigolWFM keeps a value and a time as float64 and makes temporary copies.
_MEMORY_BYTES, _MEMORY_PER_BYTE = 400_000_000, 48
_TIME_S, _TIME_PER_BYTE_S = 60.0, 1e-6
_POLL_S = 0.02


def has_signature(start: bytes) -> bool:
    return bool(_SIGNATURES.match(start))


def may_be_unsigned(start: bytes, path: Path) -> bool:
    """Siglent's files and the .wfm of Rigol's DHO series have no signature: at most a small version number."""
    numbered = int.from_bytes(start[:4], "little") <= 6
    return path.stat().st_size > _LEAST_UNSIGNED_BYTES and (numbered or path.suffix.lower() == ".bin")


def read_scope(path: Path, stack: ExitStack, warnings: list[str]) -> tuple[str, list[Channel]] | None:
    """The maker and the channels, or None if this is no oscilloscope's file after all."""
    require_library("RigolWFM", "An oscilloscope's binary file")
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="looprig-")))
    result = _convert(path.absolute(), folder)
    if not result:
        return None
    if "error" in result:
        raise Unreadable(result["error"])
    warnings += result["warnings"]
    channels = []
    for index, each in enumerate(result["channels"]):
        unit, factor = unit_of(each["unit"]) or (each["unit"], 1.0)
        # Some makers keep the step as a float32, which is good for seven digits.
        rate_hz = rate_of(each["step_s"])
        if rate_hz and math.isclose(rate_hz, round_hz := float(f"{rate_hz:.5g}"), rel_tol=1.2e-7):
            rate_hz = round_hz
        timing = Timing(rate_hz, (), each["start_s"] if math.isfinite(each["start_s"]) else 0.0)
        read = partial(_read, stack.enter_context((folder / str(index)).open("rb")), factor)
        channels.append(Channel(each["name"], unit, each["samples"], timing, read))
    return result["maker"], channels


def _read(file: BinaryIO, factor: float, first: int, stop: int) -> Samples:
    file.seek(4 * first)
    with np.errstate(all="ignore"):
        values: Samples = np.frombuffer(file.read(4 * (stop - first)), "<f4") * np.float32(factor)
    return values


def _convert(path: Path, folder: Path) -> dict[str, Any]:
    import psutil

    size = path.stat().st_size
    most_bytes = min(_MEMORY_BYTES + _MEMORY_PER_BYTE * size, psutil.virtual_memory().total // 2)
    most_s = _TIME_S + _TIME_PER_BYTE_S * size
    deadline = time.monotonic() + most_s
    # -P keeps this package's modules off the path, where they would hide others of the same name.
    command = [sys.executable, "-P", str(Path(__file__).with_name("scope_worker.py")), str(path), str(folder)]
    quiet = subprocess.DEVNULL
    worker = psutil.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
    excess = ""
    try:
        while not excess and worker.poll() is None:
            with suppress(psutil.Error):
                # On Windows, a virtual environment's python.exe starts the real one as its child.
                family = [worker, *(worker.children() if os.name == "nt" else [])]
                if sum(each.memory_info().rss for each in family) > most_bytes:
                    excess = f"{most_bytes / 1e6:.0f} MB of memory"
            if time.monotonic() > deadline:
                excess = f"{most_s:.0f} s"
            time.sleep(_POLL_S)
    finally:
        if worker.poll() is None:
            worker.kill()
            worker.wait()
    if excess:
        raise Unreadable(
            f"Reading it took over {excess}, and was stopped: it is damaged or too long. "
            "Save it again with fewer points, or export it as CSV."
        )
    if not (folder / "result.json").is_file():
        raise Unreadable("RigolWFM stopped before it had read this file. Export the capture as CSV.")
    result: dict[str, Any] = json.loads((folder / "result.json").read_bytes())
    return result
