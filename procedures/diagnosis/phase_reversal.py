"""Causes of a FAIL in `phase-reversal`."""

from collections.abc import Iterator

import numpy as np

from procedures.diagnosis import crossed_line as line
from procedures.diagnosis.crossed_line import LOST_DB, is_everywhere
from procedures.framework.diagnosis import Cause, Evidence
from procedures.systems.phase_reversal.whole_line import WholeLine, read_line
from reports.phrases import say

OPEN_SCREEN = Cause(
    say("an open screen, which lets the line's voltage leak into the antenna"),
    say("the antenna's screen and its earth lead"),
    say("check the continuity from the screen to earth"),
)
LOOSE_ANTENNA = Cause(
    say("an antenna with play along the track"),
    say("the antenna's mounting"),
    say("push it to and fro against a dial gauge"),
)
TILTED_ANTENNA = Cause(
    say("a tilted antenna"), say("the antenna's bracket"), say("lay a level on the coil, along the track")
)
DROPOUT = Cause(
    say("a bad contact as the antenna's lead flexes, or metal near the line"),
    say("the antenna's lead and plug, and the track at that place"),
    say("stop the carriage there, and flex the lead while watching the level"),
)

_LEAST_DB = 0.3  # a current nearer than this to the drawing's shows no fault, whatever the limit
_CURRENT, _COUNT = "line_current_error_db", "crossing_count_error"
_ERROR, _DRIFT, _HYSTERESIS = "crossing_error_max_mm", "null_drift_max_mm", "hysteresis_max_mm"
_PLATEAU = "plateau_error_max_db"
_GAIN = "level_error_max_db", "antenna_phase_error_deg", _PLATEAU
_LEAKAGE = "null_depth_min_db", "phase_step_error_max_deg"


def diagnose(seen: Evidence) -> Iterator[Cause]:
    if seen.failed(_CURRENT):
        error_db = seen.value(_CURRENT)
        cause = line.BROKEN_LINE if error_db < -LOST_DB else line.LINE_RESISTANCE
        if abs(error_db) > _LEAST_DB:
            yield cause.whole(
                say("the line's current is {error_db:+.1f} dB from the drawing", error_db=error_db)
            )
        return
    drawing = seen.drawing
    read = read_line(seen.settings, drawing, seen.data.named("sweep"))
    coupling, sweeps = read.coupling, read.sweeps
    first = sweeps[0]
    share = np.abs(first.coupling_h).mean() / np.abs(coupling(first.position_m, first.gap_mm / 1e3)).mean()
    if (level_db := 20 * float(np.log10(share + 1e-9))) < -LOST_DB:
        yield line.antenna_fault(say("antenna"), level_db, 0.0, _COUNT, _ERROR, *_GAIN)
    elif seen.failed(_COUNT):
        unswept_m = np.delete(drawing.line.crossings_m, read.crossings)  # taken to be as drawn
        found_m = [np.append(each.found_m + drawing.antenna.ahead_mm / 1e3, unswept_m) for each in sweeps]
        yield from line.miscounted(found_m, drawing.line.crossings_m)
    elif any(each.nulls for each in sweeps):
        yield from _from_nulls(seen, read)


def _from_nulls(seen: Evidence, read: WholeLine) -> Iterator[Cause]:
    sweeps, placed = read.sweeps, read.placements
    nulls = [null for sweep in sweeps for null in sweep.nulls.values()]
    gains = np.array([null.gain for null in nulls])
    levels_db, phases_deg = 20 * np.log10(np.abs(gains)), np.abs(np.angle(gains, deg=True))
    wrong_gain = (seen.failed(_GAIN[0], _PLATEAU) and is_everywhere(levels_db)) or (
        seen.failed(_GAIN[1]) and is_everywhere(phases_deg)
    )
    # A good antenna's small error of gain is everywhere too, and does not explain a much deeper dip.
    wrong_gain &= seen.failed(*_GAIN[:2]) or abs(np.median(levels_db)) > seen.value(_PLATEAU) / 2
    if wrong_gain:
        phase_deg = float(np.angle(gains.sum(), deg=True))
        yield line.antenna_fault(say("antenna"), float(np.median(levels_db)), phase_deg, *_GAIN)

    # Leakage moves the nulls too, by more at a wider gap, so their places then show nothing more.
    if seen.failed(*_LEAKAGE) and is_everywhere([n.depth for n in sweeps[-1].nulls.values()]):
        signs = say("every null is filled by a signal in quadrature")
        yield OPEN_SCREEN.whole(signs, *_LEAKAGE, _DRIFT, _ERROR)
        return
    lags_mm = placed[0].hysteresis * 1e3
    if seen.failed(_HYSTERESIS) and is_everywhere(lags_mm):
        signs = say(
            "every null differs by {nanmedian:.2f} mm between the two directions",
            nanmedian=abs(np.nanmedian(lags_mm)),
        )
        yield LOOSE_ANTENNA.whole(signs, _HYSTERESIS)
    drifts_mm = (placed[-1].error - placed[0].error) * 1e3
    if seen.failed(_DRIFT, _ERROR) and not seen.passed(_DRIFT) and is_everywhere(drifts_mm):
        signs = say(
            "every null moves {nanmedian:+.2f} mm as the gap widens", nanmedian=np.nanmedian(drifts_mm)
        )
        yield TILTED_ANTENNA.whole(signs, _DRIFT, _ERROR)
    elif seen.failed(_ERROR):
        yield from line.misplaced(placed[0].error * 1e3, seen.drawing.line.crossings_m, _ERROR)
    elif seen.failed(_PLATEAU) and not wrong_gain:
        dips = [each.plateau for each in sweeps if each.plateau and each.plateau.ratio < 1]
        if len(dips) == len(sweeps) and np.ptp([dip.position_m for dip in dips]) < 0.02:
            at_m = dips[0].position_m
            signs = say("the level dips by {value:.1f} dB there on every sweep", value=seen.value(_PLATEAU))
            yield DROPOUT.at(say("{at_mm:.0f} mm", at_mm=at_m * 1000.0), at_m, signs)
