"""NI's TDMS, scaled as its properties say."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from instruments.recordings.columns import COUNT
from instruments.recordings.errors import Unreadable
from instruments.recordings.headings import parse_heading, unit_of
from instruments.recordings.model import Channel, Samples, Timing
from instruments.recordings.tdms_segments import SegmentedFile
from instruments.recordings.timeline import from_column, from_segments

# npTDMS only logs these, and then gives values that may be wrong.
_DOUBTS = {
    "not a multiple of the chunk size": "A segment's length is not as its header says: samples may be wrong.",
    "Unsupported scale type": "A channel's scaling is of an unknown kind, so its values are unscaled.",
}


def read_tdms(file: BinaryIO, warnings: list[str]) -> list[Channel]:
    with _guarded() as logged:
        tdms = SegmentedFile(file)
        channels = [channel for group in tdms.groups() for channel in _group(tdms, group, warnings)]
        cut = tdms.file_status.incomplete_final_segment
    if cut:
        warnings.append(
            "The file is truncated or unfinished: its last segment is incomplete. The rest was read."
        )
        logged = [message for message in logged if "chunk size" not in message]
    elif tdms.unread_bytes:
        warnings.append(
            f"The file is truncated or damaged: its last {tdms.unread_bytes} bytes are not a whole segment, "
            "and were left out."
        )
    warnings += [doubt for sign, doubt in _DOUBTS.items() if any(sign in message for message in logged)]
    return channels


@contextmanager
def _guarded() -> Iterator[list[str]]:
    """Keep npTDMS's log off the screen, and turn the many ways in which it fails on damage into one."""
    logged: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        logged.append(record.getMessage())
        return False

    loggers = [logging.getLogger(f"nptdms.{name}") for name in ("reader", "tdms_segment", "scaling", "types")]
    for logger in loggers:
        logger.addFilter(keep)
    try:
        with np.errstate(all="ignore"):
            yield logged
    except (Unreadable, OSError):
        raise
    except Exception as error:
        raise Unreadable(f"This TDMS file is damaged ({str(error)[:120]}). Save or copy it again.") from error
    finally:
        for logger in loggers:
            logger.removeFilter(keep)


def _group(tdms: SegmentedFile, group: Any, warnings: list[str]) -> Iterator[Channel]:
    """Channels that are not waveforms take their times from a channel of times in their group."""
    filled = [each for each in group.channels() if len(each)]
    clock = next((each for each in filled if _is_clock(each)), None)
    clocked = _clock_timing(tdms, clock, warnings) if clock is not None else Timing(None)
    for each in filled:
        if each is clock:
            continue
        if each.dtype.kind not in "iufb":
            warnings.append(f"Channel {each.name!r} does not hold real numbers, and was left out.")
            continue
        history = tdms.history[each.path]
        for name, values in history.items():
            if not name.startswith("wf_start") and any(0 < index < len(each) for index, _ in values[1:]):
                raise Unreadable(
                    f"{name} of channel {each.name!r} changes partway through. "
                    "Save each capture in a file of its own."
                )
        timing = from_segments(_starts(tdms, each.path), _step_s(each), warnings)
        if clock is not None and len(each) <= len(clock) and not timing.rate_hz:
            timing = clocked
        label = str(each.properties.get("unit_string", ""))
        unit, factor = unit_of(label) or (label, 1.0)
        if each.dtype.kind in "iu" and each.properties.get("NI_Scaling_Status") == "unscaled":
            unit, factor = COUNT, 1.0
        yield Channel(each.name, unit, len(each), timing, partial(_read, tdms, each, factor), group.name)


def _read(tdms: SegmentedFile, channel: Any, factor: float, first: int, stop: int) -> Samples:
    with _guarded():
        values = tdms.read_values(channel, first, stop)
        if values.dtype.kind != "f":
            values = values.astype(np.float32 if values.itemsize <= 2 else np.float64)
        return values if factor == 1 else values * factor


def _step_s(channel: Any) -> float | None:
    step = channel.properties.get("wf_increment")
    unit, factor = unit_of(str(channel.properties.get("wf_xunit_string") or "s")) or ("", 1.0)
    # LabVIEW writes a step of 1 for an array that has no timing.
    return float(step) * factor if isinstance(step, int | float) and step != 1 and unit == "s" else None


def _starts(tdms: SegmentedFile, path: str) -> list[tuple[int, float]]:
    """Each stamped sample's time, counted from the file's first stamp to keep its precision."""
    history = tdms.history[path]
    origin = next((stamp.seconds for each in tdms.history.values() for _, stamp in _stamps(each)), 0)
    changes = [
        (index, 0, (stamp.seconds - origin) + stamp.second_fractions * 2.0**-64)
        for index, stamp in _stamps(history)
    ]
    changes += [(index, 1, float(offset)) for index, offset in history.get("wf_start_offset", [])]
    parts, starts = [0.0, 0.0], {}
    for index, part, value in sorted(changes, key=lambda change: change[0]):
        parts[part] = value
        starts[index] = sum(parts)
    return [start for start in starts.items() if abs(start[1]) < 1e12]


def _stamps(history: dict[str, list[tuple[int, Any]]]) -> list[tuple[int, Any]]:
    return [(index, stamp) for index, stamp in history.get("wf_start_time", []) if hasattr(stamp, "seconds")]


def _is_clock(channel: Any) -> bool:
    if getattr(channel.data_type, "__name__", "") == "TimeStamp":
        return True
    return parse_heading(channel.name).is_time and len(channel.name) > 1 and not _step_s(channel)


def _clock_timing(tdms: SegmentedFile, clock: Any, warnings: list[str]) -> Timing:
    if clock.data_type.__name__ == "TimeStamp":
        origin = clock.read_data(0, 1).seconds[0]

        def read(first: int, stop: int) -> Samples:
            stamps = clock.read_data(first, stop - first)
            times: Samples = (stamps.seconds - origin) + stamps.second_fractions * 2.0**-64
            return times

        return from_column(read, len(clock), 1.0, None, warnings)
    if clock.dtype.kind not in "iuf":
        return Timing(None)
    heading = parse_heading(clock.name)
    unit, factor = unit_of(str(clock.properties.get("unit_string", ""))) or (heading.unit, heading.factor)
    seconds = factor if unit == "s" or clock.dtype.kind == "f" else None
    return from_column(partial(_read, tdms, clock, 1.0), len(clock), seconds, None, warnings)
