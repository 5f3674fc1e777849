"""What each column of a delimited file holds: times, an index, or a channel with its name and unit."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from instruments.recordings.errors import Unreadable
from instruments.recordings.headings import Heading, Settings, unit_of
from instruments.recordings.timeline import is_rounded_ramp

COUNT = "count"  # the unit of a converter's raw numbers
# No scope digitises a wider span than this, in vertical divisions.
_MOST_DIVISIONS = 16
_FEWEST_ROWS = 8  # that show a pattern
PEAK_DETECT = (
    "It holds the min/max pairs of peak detect or an envelope, which are not samples and have no phase. "
    "Record in sample or high-resolution mode."
)

_Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Column:
    """An axis is a column of times or an index. `seconds` is the unit of times, and None for an index."""

    at: int
    heading: Heading
    settings: Settings
    is_axis: bool = False
    seconds: float | None = None


def with_role(column: Column, values: _Floats, leads: bool, warnings: list[str]) -> Column:
    """Decide whether a column is a time, an index or a channel. Only one that `leads` needs no heading."""
    heading = column.heading
    with np.errstate(all="ignore"):
        steps = np.diff(values)
        whole = bool((values == np.rint(values)).all())
        rising = len(steps) >= 2 and bool((steps >= 0).all() and steps.any())
        counts = len(steps) >= 1 and whole and bool(np.median(steps) == 1)
        steady = rising and bool(np.median(np.abs(steps - np.median(steps))) <= 0.05 * np.median(steps))
        steady = (steady and bool((steps > 0).all())) or (rising and is_rounded_ramp(values))
    name = heading.name.casefold()
    if heading.unit == "s":
        return replace(column, is_axis=True, seconds=heading.factor)
    if heading.is_index and (rising or counts):
        return replace(column, is_axis=True)
    if heading.is_time and (rising or counts or len(name) > 1):
        # Whole numbers with no unit may be samples, milliseconds or anything else.
        in_unknown_unit = name.endswith((")", "]"))
        return replace(column, is_axis=True, seconds=None if whole or in_unknown_unit else 1.0)
    if leads and heading.unit != "V" and rising and counts:
        return replace(column, is_axis=True)
    if leads and not heading.unit and steady and not whole:
        warnings.append(
            f"Column {column.at + 1} rises steadily, so it was taken as time in seconds. "
            "Head it 'Time (s)' or 'Time (ms)' to be sure."
        )
        return replace(column, is_axis=True, seconds=1.0)
    return column


def with_names(columns: list[Column], head: _Floats, warnings: list[str]) -> list[Column]:
    """Give channels the names and units that the settings list, where their own headings have none.

    `head` holds the file's first samples as [row, place], with NaN for an empty cell.
    """
    channels = [column for column in columns if not column.is_axis]
    if not channels:
        raise Unreadable("It has a column of times, but none of samples. Save the channels too.")
    named = {}
    for index, column in enumerate(channels):
        heading, settings = column.heading, column.settings
        peers = [each.at for each in channels if each.settings is settings]
        alike = sum(each.heading.name == heading.name for each in channels) > 1
        sources = [cell for cell in settings.sources if cell]
        generic = alike or heading.name.casefold() in ("", "voltage", "volt", "volts", "value")
        if generic and len(sources) == len(peers):
            heading = replace(heading, name=sources[peers.index(column.at)])
        heading = replace(heading, name=heading.name or heading.text or str(index))
        named[column.at] = replace(column, heading=heading)
    for column in list(named.values()):
        heading, settings = column.heading, column.settings
        names = {each.at: each.heading.name for each in named.values() if each.settings is settings}
        if not heading.unit and (text := _stated_units(settings, names).get(column.at)):
            text = text.rpartition(":")[2]
            unit, factor = unit_of(text) or (text, 1.0)
            heading = replace(heading, unit=unit, factor=factor)
            if _are_counts(head[:, column.at], settings.per_division):
                heading = replace(heading, unit=COUNT, factor=1.0)
                warnings.append(
                    f"Channel {heading.name!r} holds whole numbers far beyond the screen's range. "
                    f"They were taken as counts, not as {unit}."
                )
        named[column.at] = replace(column, heading=heading)
    # An index beside a time adds nothing.
    spare = {
        (before if before.seconds is None else after).at
        for before, after in pairwise(columns)
        if before.is_axis and after.is_axis
    }
    return [named.get(column.at, column) for column in columns if column.at not in spare]


def _stated_units(settings: Settings, names: dict[int, str]) -> dict[int, str]:
    """The unit that the settings give each column, where that is certain. `names` has the channels by their place."""
    cells = {at: cell for at, cell in enumerate(settings.units, 1) if cell}
    units = list(cells.values())
    # Tektronix's "CH1 Peak Detect" is a second column of CH1.
    inputs = {at: name.upper().removesuffix(" PEAK DETECT") for at, name in names.items()}
    sources = {at: cell.upper() for at, cell in enumerate(settings.sources, 1) if cell}
    if cells and cells.keys() <= sources.keys() and set(sources.values()) & set(inputs.values()):
        by_input = {sources[at]: unit for at, unit in cells.items()}
    elif len(units) == len(names):
        return dict(zip(names, units, strict=True))
    elif list(cells) == [1] and ":" not in units[0]:  # Tektronix states one unit for all its channels
        by_input = {name: units[0] for name in inputs.values() if name.startswith("CH")}
    elif cells.keys() <= names.keys() and len(set(names.values())) == len(
        names
    ):  # each stands above its column
        by_input = {inputs[at]: unit for at, unit in cells.items()}
    else:
        by_input = {}
    return {at: by_input[name] for at, name in inputs.items() if name in by_input}


def _are_counts(values: _Floats, per_division: float | None) -> bool:
    values = values[np.abs(values) < 1e30]
    if not per_division or not len(values) or (values != np.rint(values)).any():
        return False
    return bool(np.ptp(values) > _MOST_DIVISIONS * per_division)


def require_samples(columns: list[Column], head: _Floats) -> None:
    """Refuse rows that are not samples of a signal: a spectrum, min/max pairs or a list of transitions."""
    if any(column.settings.is_spectrum for column in columns):
        raise Unreadable("Its horizontal unit is Hz: it holds a spectrum. Save the channel itself.")
    if any(column.settings.is_envelope for column in columns):
        raise Unreadable(PEAK_DETECT)
    axis = next((column.at for column in columns if column.is_axis), None)
    rows = head[:, [axis or 0, *(column.at for column in columns if not column.is_axis)]]
    rows = rows[(np.abs(rows) < 1e30).all(axis=1)]
    if axis is None or len(rows) < 4:
        return
    steps, changes = np.diff(rows[:, 0]), np.diff(rows[:, 1:], axis=0)
    # Rounding can also give each time twice, but then the second value is not always on one side.
    paired = len(rows) >= _FEWEST_ROWS and not steps[::2].any() and steps[1::2].all()
    if paired and changes[::2].any() and ((changes[::2] >= 0).all() or (changes[::2] <= 0).all()):
        raise Unreadable(PEAK_DETECT)
    # A logic analyser adds a last row, with no change, for the end of the capture.
    toggles = np.isin(rows[:, 1:], (0, 1)).all() and changes[:-1].any(axis=1).all()
    if toggles and steps.max() > 1.1 * steps.min() > 0:
        raise Unreadable(
            "It is a logic analyser's list of transitions, with a row for each change and not for each "
            "sample. Export evenly spaced samples, such as the analogue channels."
        )
