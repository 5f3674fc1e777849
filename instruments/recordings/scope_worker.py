"""Converts one oscilloscope's binary file with RigolWFM. `scopes.py` runs this as a process of its own.

    python scope_worker.py FILE FOLDER

FOLDER receives each channel's samples as float32 in `0`, `1`..., and `result.json`. RigolWFM calls every trace
volts against time, and joins or drops segments, so the header fields that say otherwise are checked here.
"""

import io
import json
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

_MAKERS = {
    "Keysight": "Keysight",
    "LeCroy": "LeCroy",
    "Tek": "Tektronix",
    "ISF": "Tektronix",
    "Siglent": "Siglent",
    "SiglentOld": "Siglent",
} | dict.fromkeys(("B", "C", "E", "Z", "2", "4", "5", "6", "7", "8", "DHO"), "Rigol")
_UNITS = {"v": "V", "a": "A", "w": "W", "db": "dB", "hz": "Hz"}
_ADVICE = {
    "pairs": "It holds the min/max pairs of peak detect or an envelope, not samples. Record in sample mode.",
    "segments": "It holds several segments or frames, each with its own trigger. Save one capture in a file.",
    "spectrum": "It holds a spectrum or a histogram, not a signal against time. Save the channel itself.",
}


class _Refused(Exception):
    """The file is whole, but does not hold evenly spaced samples in a known unit."""


def convert(path: Path, folder: Path) -> dict[str, Any]:
    """The maker, the channels and the warnings; or `error`; or nothing, if this is no scope's file."""
    from RigolWFM import wfm

    try:
        model = wfm.detect_model(str(path))
    except Exception:
        return {}
    if model not in _MAKERS:
        return {}
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            notes: list[str] = []
            unit = _CHECKS[model](path, notes) if model in _CHECKS else None
            source = _padded_isf(path, folder) if model == "ISF" else path
            channels = _saved(wfm.Wfm.from_file(str(source), model), unit, path.stat().st_size, folder, notes)
    except _Refused as error:
        return {"error": str(error)}
    except Exception as error:
        cause = str(error).replace(str(path), path.name)[:160] or type(error).__name__
        return {
            "error": f"This {_MAKERS[model]} file is damaged, or of a kind that can't be read ({cause}). "
            "Save it again, or export it as CSV."
        }
    return {"maker": _MAKERS[model], "channels": channels, "warnings": notes}


def _saved(capture: Any, unit: str | None, size: int, folder: Path, notes: list[str]) -> list[dict[str, Any]]:
    """Write the analogue and then the logic channels to `folder`, and describe each."""
    if capture.frame_count > 1:
        raise _Refused(_ADVICE["segments"])
    if capture.iq_info:
        notes.append("The samples are I and Q: frequencies in them count from the centre frequency.")
    traces = []
    for each in capture.channels:
        if each.volts is None or not len(each.volts):
            continue
        header, slot = each.waveform.header, each.channel_number - 1
        step_s = getattr(header, "x_increments", [None] * 4)[slot] or each.seconds_per_point
        own_unit = _UNITS.get(getattr(each.unit, "name", "").lower(), "") if unit is None else unit
        traces.append((each.name.replace("CH ", "CH"), own_unit, step_s, each.times[0], each.volts))
        if capture.parser_name == "siglent_bin" and header.revision != "V4.0" and each.probe_value != 1:
            notes.append(
                f"The values of {traces[-1][0]} may lack its probe's factor of {each.probe_value:g}."
            )
    for name, bits in capture.logic_channels.items():
        traces.append((name, "", capture.logic_seconds_per_point, capture.logic_times[0], bits))
    if sum(len(trace[-1]) for trace in traces) > 16 * size:
        raise ValueError("it claims more samples than it has room for")
    described = []
    for index, (name, own_unit, step_s, start_s, values) in enumerate(traces):
        np.asarray(values, "<f4").tofile(folder / str(index))
        timing = {"step_s": float(step_s), "start_s": float(start_s)}
        described.append({"name": name, "unit": own_unit, "samples": len(values), **timing})
    return described


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode("latin-1").strip()


def _require_time(unit: str) -> None:
    if unit.lower() not in ("", "s"):
        raise _Refused(_ADVICE["spectrum"])


def _keysight(path: Path, notes: list[str]) -> None:
    from RigolWFM.agilent_agxx_bin import AgilentAgxxBin

    with AgilentAgxxBin.from_file(str(path)) as parsed:
        headers = [each.wfm_header for each in parsed.waveforms]
    for header in headers:
        if header.segment_index:
            raise _Refused(_ADVICE["segments"])
        if header.waveform_type == 2:
            raise _Refused(_ADVICE["pairs"])
        if header.x_units not in (0, 2) or header.waveform_type in (4, 5):
            raise _Refused(_ADVICE["spectrum"])
        label = header.waveform_label.strip()
        if header.waveform_type == 6 or re.fullmatch(r"(?i)ext\w*|(ch)?[5-9]", label):
            notes.append(f"Trace {label!r} was left out: only analogue channels 1 to 4 are read.")


def _lecroy(path: Path, notes: list[str]) -> str:
    from RigolWFM import lecroy_1_0_be_trc, lecroy_1_0_le_trc, lecroy_2_3_be_trc, lecroy_2_3_le_trc

    with path.open("rb") as file:
        start = file.read(1 << 14)
    start = start[start.index(b"WAVEDESC") :]
    if start[16:26] == b"LECROY_1_0":
        parsers = lecroy_1_0_be_trc.Lecroy10BeTrc, lecroy_1_0_le_trc.Lecroy10LeTrc
    else:
        parsers = lecroy_2_3_be_trc.Lecroy23BeTrc, lecroy_2_3_le_trc.Lecroy23LeTrc
    header = parsers[start[34] == 1].from_bytes(start).wavedesc
    if header.subarray_count > 1:
        raise _Refused(_ADVICE["segments"])
    if header.record_type in (6, 9):
        raise _Refused(_ADVICE["pairs"])
    _require_time(_text(header.hor_unit))
    return _text(header.vert_unit)


def _tektronix_wfm(path: Path, notes: list[str]) -> str | None:
    from RigolWFM import tektronix_wfm_001_be_wfm as be1
    from RigolWFM import tektronix_wfm_001_le_wfm as le1
    from RigolWFM import tektronix_wfm_002_be_wfm as be2
    from RigolWFM import tektronix_wfm_002_le_wfm as le2

    with path.open("rb") as file:
        start = file.read(1 << 14)
    if b"LLWFM" in start[:8]:
        return None
    if start[3:10] == b"WFM#001":
        parsers = be1.TektronixWfm001BeWfm, le1.TektronixWfm001LeWfm
    else:
        parsers = be2.TektronixWfm002BeWfm, le2.TektronixWfm002LeWfm
    header = parsers[start[0] == 0x0F].from_io(io.BytesIO(start)).wfm_header
    if header.exp_dim1.storage_type == 1:
        raise _Refused(_ADVICE["pairs"])
    _require_time(_text(header.imp_dim1.units))
    return _text(header.exp_dim1.units)


def _tektronix_isf(path: Path, notes: list[str]) -> str:
    with path.open("rb") as file:
        preamble = file.read(1 << 13).partition(b":CURV")[0].decode("latin-1")

    def field(short_name: str) -> str:
        values = re.findall(rf'(?:^|[;:]){short_name}\w* +"?([^;"]*)', preamble)
        return values[-1].strip() if values else ""

    if field("PT_F").startswith("ENV"):
        raise _Refused(_ADVICE["pairs"])
    _require_time(field("XUN"))
    # Where one of these is absent or other, RigolWFM assumes it, and would give counts as volts.
    if field("BN_F") != "RI" or field("BYT_N") not in ("1", "2"):
        raise ValueError("its samples are not signed integers of 1 or 2 bytes")
    for name in ("XIN", "YMU", "YOF", "YZE"):
        if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([Ee][+-]?\d+)?", field(name)):
            raise ValueError(f"its preamble has no number for {name}")
    return field("YUN")


def _padded_isf(path: Path, folder: Path) -> Path:
    """RigolWFM strips the last samples' bytes if they look like line ends. It drops zeros added after them."""
    content = path.read_bytes()
    block = re.search(rb":CURVE? #([1-9])", content)
    if not block or not re.search(rb"NR_PT? [1-9]", content[: block.start()]):
        return path
    start = block.end() + int(block[1])
    stop = start + int(content[block.end() : start])
    if content[stop - 1 : stop] not in (b"\n", b"\r"):
        return path
    padded = content[: block.start()] + b":CURVE #9%09d" % (stop - start + 2) + content[start:stop] + bytes(2)
    (folder / "padded").write_bytes(padded)
    return folder / "padded"


def _siglent(path: Path, notes: list[str]) -> None:
    from RigolWFM import siglent

    revision, parsed = siglent.parse_low_level(str(path))
    with parsed:
        if revision == "v2" and parsed.data_width:
            raise ValueError("it does not say how many of its 16-bit counts make a division")


# Each refuses a file that RigolWFM would misread, and returns the vertical unit where RigolWFM ignores it.
_CHECKS = {
    "Keysight": _keysight,
    "LeCroy": _lecroy,
    "Tek": _tektronix_wfm,
    "ISF": _tektronix_isf,
    "Siglent": _siglent,
}

if __name__ == "__main__":
    source, target = map(Path, sys.argv[1:])
    (target / "result.json").write_text(json.dumps(convert(source, target)), encoding="ascii")
