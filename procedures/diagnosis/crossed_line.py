"""The faults that the systems share: those of a crossed line, of an antenna over it, and of a receiver."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from fixtures.physics.field import Floats
from procedures.framework.diagnosis import Cause
from reports.phrases import say

LOST_DB = 20.0  # a signal this far below the drawing's is gone, not weak

BROKEN_LINE = Cause(
    say("a broken or shorted line"),
    say("the line's wires, joints and termination"),
    say("measure the loop's resistance at the feed, which should be about the termination's"),
)
LINE_RESISTANCE = Cause(
    say("a wrong termination, or a resistive joint"),
    say("the line's termination and joints"),
    say("measure the loop's resistance at the feed, and then the termination alone"),
)
MISSING_CROSSING = Cause(
    say("a missing crossing"),
    say("the line at that place"),
    say("follow one wire by eye: it should change sides there"),
)
STRAY_CROSSING = Cause(
    say("a stray twist in the line"),
    say("the line at that place"),
    say("follow one wire by eye: it should keep its side there"),
)
MISPLACED_CROSSING = Cause(
    say("a crossing out of place"),
    say("that crossing and its clips"),
    say("measure from the datum to where the wires cross"),
)
SHIFTED_LINE = Cause(
    say("all the crossings shifted along the track"),
    say("the line's datum, and the antenna's place on the carriage"),
    say("measure from the datum to the first and the last crossing"),
)
SHORTED_TURNS = Cause(
    say("shorted turns in an antenna"),
    say("the antenna's winding"),
    say("compare its inductance and resistance with a good antenna's"),
)
ANTENNA_LEVEL = Cause(
    say("an antenna with the wrong sensitivity"),
    say("the antenna's turns, its height and its amplifier"),
    say("check the height with a gauge, and then try a good antenna"),
)
DEAD_ANTENNA = Cause(
    say("a dead antenna"),
    say("the antenna, its lead and its amplifier"),
    say("check the coil's continuity at the plug"),
)
REVERSED_ANTENNA = Cause(
    say("an antenna connected backwards"), say("the antenna's two leads"), say("swap them, and test again")
)
DEAF_RECEIVER = Cause(
    say("a receiver that has lost gain"),
    say("the receiver's input amplifiers"),
    say("feed in a known signal, and find the least level at which the output answers"),
)
NOISY_RECEIVER = Cause(
    say("a noisy receiver, whose comparator chatters"),
    say("the receiver's input stage, its supply and its screening"),
    say("watch the comparator's input on a scope, with the antenna at rest on a crossing"),
)
SLOW_RECEIVER = Cause(
    say("a receiver's filter that is too slow"),
    say("the resistor and capacitor that smooth the receiver's detector"),
    say("reverse the input's phase, and time the output on a scope"),
)


def is_everywhere(values: ArrayLike) -> bool:
    """Whether errors found at many places are one error: nearly all have the worst one's sign and half its size."""
    errors = np.ravel(np.asarray(values, dtype=float))
    errors = errors[np.isfinite(errors)]
    if errors.size < 2 or not errors.any():
        return False
    return bool(np.mean(errors / errors[np.abs(errors).argmax()] > 0.5) >= 0.8)


def crossing(crossings_m: Floats, index: int) -> tuple[str, float]:
    """A crossing's place, in words and in metres."""
    return say(
        "crossing {index} ({crossings_mm:g} mm)", index=index + 1, crossings_mm=crossings_m[index] * 1000.0
    ), float(crossings_m[index])


def miscounted(found_m: Sequence[Floats], crossings_m: Floats) -> Iterator[Cause]:
    """Crossings that are missing, extra or far out of place on every pass alike, which noise would not be.

    `found_m` holds, for each pass, where the antenna was at each reversal.
    """
    first, reach_m = np.sort(found_m[0]), 0.25 * float(np.diff(crossings_m).min(initial=0.2))
    if not first.size or any(
        each.size != first.size or np.abs(np.sort(each) - first).max() > reach_m for each in found_m
    ):
        return
    apart_m = np.abs(first[:, None] - crossings_m)
    missing, extra_m = np.flatnonzero(apart_m.min(axis=0) > reach_m), first[apart_m.min(axis=1) > reach_m]
    if missing.size == extra_m.size == 1:
        signs = say("its reversal is at {extra_mm:.0f} mm on every pass", extra_mm=extra_m[0] * 1000.0)
        yield MISPLACED_CROSSING.at(*crossing(crossings_m, missing[0]), signs)
    elif missing.size + extra_m.size <= 2:
        for index in missing:
            yield MISSING_CROSSING.at(
                *crossing(crossings_m, int(index)), say("no pass shows a reversal there")
            )
        for at_m in extra_m.tolist():
            yield STRAY_CROSSING.at(
                say("{at_mm} mm", at_mm=f"{at_m * 1000.0:z.0f}"),
                at_m,
                say("every pass shows a reversal that is not drawn"),
            )


def misplaced(errors_mm: Floats, crossings_m: Floats, *measurements: str) -> Iterator[Cause]:
    """From each crossing's signed error: a shift of them all, or up to two that stand out from the rest."""
    if not np.isfinite(errors_mm).any():
        return
    if is_everywhere(errors_mm):
        yield SHIFTED_LINE.whole(
            say("the nulls are all about {nanmedian:+.1f} mm out", nanmedian=np.nanmedian(errors_mm)),
            *measurements,
        )
        return
    sizes_mm = np.nan_to_num(np.abs(errors_mm))
    worst = np.flatnonzero(sizes_mm > sizes_mm.max() / 2)
    for index in sorted(worst, key=lambda index: -sizes_mm[index]) if worst.size <= 2 else ():
        signs = say("its null is {errors_mm:+.1f} mm out, unlike the others", errors_mm=errors_mm[index])
        yield MISPLACED_CROSSING.at(*crossing(crossings_m, int(index)), signs)


def antenna_fault(name: str, level_db: float, phase_deg: float, *measurements: str) -> Cause:
    """The cause of an error in an antenna's level or phase that is the same all along the line.

    A shorted turn carries a current of its own, which turns the phase as well as lowering the level.
    """
    signs = say(
        "the {name} is {level_db:+.1f} dB and {phase_deg:+.0f}° from the drawing all along the line",
        name=name,
        level_db=level_db,
        phase_deg=phase_deg,
    )
    if level_db < -LOST_DB:
        return DEAD_ANTENNA.whole(
            say("the {name} gives next to nothing, though the line has current", name=name), *measurements
        )
    if abs(phase_deg) > 135:
        return REVERSED_ANTENNA.whole(signs, *measurements)
    return (SHORTED_TURNS if level_db < 0 and abs(phase_deg) > 4 else ANTENNA_LEVEL).whole(
        signs, *measurements
    )
