"""The sample rate and the gaps, from a column of times or from the start times of a file's segments."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from instruments.recordings.errors import Unreadable
from instruments.recordings.model import Read, Timing

_Floats = NDArray[np.float64]

_PIECE = 1 << 14
_MOST_FITTED = 200_000
_MOST_GAPS = 100_000
_UNEVEN = (
    "Record at one steady rate, or resample it. If only the times are wrong, delete them and give --rate HZ."
)


def rate_of(step_s: float | None) -> float | None:
    """1 / step without the step's rounding error, or None if no instrument could have that step."""
    return float(f"{1 / step_s:.10g}") if step_s and 1e-15 <= step_s <= 1e9 else None


def from_segments(starts: Sequence[tuple[int, float]], step_s: float | None, warnings: list[str]) -> Timing:
    """`starts` holds the index and the time of each sample that the file has stamped."""
    rate_hz = rate_of(step_s)
    if not starts or not rate_hz:
        return Timing(rate_hz)
    resumptions = []
    index, time_s = starts[0]
    for later, later_s in starts[1:]:
        lost_s = later_s - time_s - (later - index) / rate_hz
        # Stamps are often kept to the microsecond.
        if later > index and abs(lost_s) > max(0.5 / rate_hz, 2e-6):
            resumptions.append((later, max(lost_s, 0.0)))
            index, time_s = later, later_s
            if lost_s < 0:
                warnings.append(
                    "A segment is stamped as starting before the one before it ends. Each is taken to follow "
                    "the last, so times are right only within a segment."
                )
    return Timing(rate_hz, tuple(resumptions), starts[0][1])


def from_column(
    read: Read, count: int, seconds: float | None, stated_step_s: float | None, warnings: list[str]
) -> Timing:
    """Timing from a column of times, which may be rounded coarsely. Its unit is `seconds`, or else samples."""
    if count < 2:
        return Timing(rate_of(stated_step_s))
    stride = -(-count // _MOST_FITTED)
    breaks: list[int] = []
    kept, blur = [], 0.0
    for first in range(0, count - 1, _PIECE):
        # The last piece reaches back, so that it is never too short to judge.
        start = max(0, min(first, count - 1 - _PIECE))
        times = read(start, min(first + _PIECE + 1, count)).astype(np.float64)
        found, piece_blur = _breaks(times, start)
        breaks += [index for index in found if index > first]
        blur = max(blur, piece_blur)
        if len(breaks) > _MOST_GAPS:
            raise Unreadable(f"Its times have over {_MOST_GAPS} gaps. Record at a steady rate.")
        chosen = np.union1d(np.arange(first - start, len(times), stride), np.array(found, int) - start)
        kept.append(np.stack([start + chosen, times[chosen]]))
    indices, times = np.concatenate(kept, axis=1)
    if not np.ptp(times):
        warnings.append("Its times were saved with too few digits to advance, so no gap can be seen.")
        return Timing(rate_of(stated_step_s))
    if len(breaks) > max(2, count // 4):
        raise Unreadable(f"The samples are not evenly spaced in time. {_UNEVEN}")
    step, offsets, doubt = _fit(indices, times - times[0], breaks, blur)

    if seconds is None:
        lost = np.diff(offsets) / step
        timing = Timing(None, tuple(zip(breaks, lost.tolist(), strict=True)))
        # A column that does not count in ones may be a thinned index, or a time in some unit.
        rate_hz = rate_of(stated_step_s) if math.isclose(step, 1, rel_tol=1e-6) else None
        return timing.at_rate(rate_hz) if rate_hz else timing
    step_s = step * seconds
    if stated_step_s and abs(stated_step_s / step_s - 1) <= doubt + 1e-6:
        step_s = stated_step_s
    elif doubt > 0.05:
        fitted = times[0] + step * indices + offsets[np.searchsorted(breaks, indices, side="right")]
        if not _is_within_rounding(times, fitted):
            raise Unreadable(f"The samples are not evenly spaced in time. {_UNEVEN}")
        warnings.append("Its times were saved with too few digits to give the rate.")
        return Timing(rate_of(stated_step_s))
    elif stated_step_s and abs(stated_step_s / step_s - 1) > 0.01:
        warnings.append(
            f"The header gives a step of {stated_step_s:.6g} s, but the times, which were used, "
            f"give {step_s:.6g} s."
        )
    elif doubt > 2e-4:
        warnings.append(
            f"The times are rounded, so the rate may be {doubt:.2%} out. Give the exact one with --rate HZ."
        )
    resumptions = tuple(zip(breaks, np.maximum(np.diff(offsets) * seconds, 0).tolist(), strict=True))
    return Timing(rate_of(step_s), resumptions, float(times[0]) * seconds)


def is_rounded_ramp(values: _Floats) -> bool:
    """Whether values that never fall lie on a straight line, but for the rounding of their last digit."""
    usable = bool((np.abs(values) < 1e30).all() and np.count_nonzero(np.diff(values)) >= 8)
    return usable and _is_within_rounding(values, np.linspace(values[0], values[-1], len(values)))


def _is_within_rounding(times: _Floats, line: _Floats) -> bool:
    return bool(np.abs(times - line).max() <= 1.01 * _quantum(times).max())


def _breaks(times: _Floats, start: int) -> tuple[list[int], float]:
    """The indices that follow a gap, and how far rounding or jitter may have moved a time."""
    if not (usable := np.abs(times) < 1e30).all():
        raise Unreadable(f"Sample {start + int(np.argmin(usable)) + 1} has no time. Mend or delete its row.")
    steps = np.diff(times)
    low, usual, high = np.quantile(steps, [0.02, 0.5, 0.98], method="nearest")
    quantum = _quantum(times)
    quantum = np.maximum(quantum[1:], quantum[:-1])
    alike = np.abs(steps - usual) <= 0.01 * usual
    # Rounding gives steps of two neighbouring sizes. A lone longer step among equal ones is a gap.
    if usual > 0 and (alike.mean() >= 0.98 or np.count_nonzero(~alike) <= min(1, len(steps) // 4)):
        slack = np.where(quantum > 1.01 * usual, 1.01 * quantum, 0.01 * usual)
    else:
        # Where rounding is coarser than the step most steps are 0, and only their mean tells its size.
        usual = max(usual, np.minimum(steps, usual + quantum.max()).mean())
        slack = np.maximum(1.01 * quantum, min(high - low, abs(usual)))
    wrong = (steps < 0) | ((steps == 0) & (quantum < usual / 2))
    if wrong.any():
        at = int(np.argmax(wrong))
        raise Unreadable(
            f"Time does not advance at sample {start + at + 2}: {times[at]:.9g} is followed by "
            f"{times[at + 1]:.9g}. Keep one capture in a file, in time order, with each row once."
        )
    gaps = steps > 1.45 * usual + slack
    exact = usual > 0 and (alike | gaps).all()
    blur = np.ptp(steps[~gaps]) if exact else slack.max()
    return (start + 1 + np.flatnonzero(gaps)).tolist(), float(blur)


def _quantum(times: _Floats) -> _Floats:
    """The place value of each time's last digit, whether decimals or significant digits were fixed."""

    def divides(unit: _Floats | float) -> bool:
        counts = times / unit
        return bool((np.abs(counts - np.rint(counts)) <= 1e-15 * np.abs(counts) + 1e-9).all())

    decade = 10.0 ** np.floor(np.log10(np.maximum(np.abs(times), 1e-30)))
    digits = next((digits for digits in range(15) if divides(decade / 10.0**digits)), 15)
    decimals = next((decimals for decimals in range(18) if divides(10.0**-decimals)), 18)
    return np.maximum(decade / 10.0**digits, 10.0**-decimals)


def _fit(indices: _Floats, times: _Floats, breaks: list[int], blur: float) -> tuple[float, _Floats, float]:
    """One step for all stretches, each stretch's offset, and the step's relative uncertainty."""
    stretch = np.searchsorted(breaks, indices, side="right")
    sizes = np.bincount(stretch)
    mean_index, mean_time = np.bincount(stretch, indices) / sizes, np.bincount(stretch, times) / sizes
    across, along = indices - mean_index[stretch], times - mean_time[stretch]
    spread = float(across @ across)
    step = float(across @ along) / spread if spread else 0.0
    if not step > 1e-30:
        raise Unreadable(
            "Its times do not advance: they were saved with too few digits. "
            "Save more digits, or delete that column and give --rate HZ."
        )
    misfit = np.abs(along - step * across)
    if misfit.max() > 1.5 * step + blur:
        raise Unreadable(
            f"The samples are not evenly spaced in time: sample {int(indices[misfit.argmax()]) + 1} is "
            f"{misfit.max() / step:.3g} steps out. {_UNEVEN}"
        )
    # Rounding errors are not independent, so count on no more than a hundred.
    doubt = 3 * math.sqrt(float(misfit @ misfit) / min(len(misfit), 100) / spread) / step
    return step, mean_time - step * mean_index, doubt
