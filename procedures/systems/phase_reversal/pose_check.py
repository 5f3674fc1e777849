"""Whether the antenna really moved. Nothing reads back an offset or a tilt, but the line's own field shows both."""

import numpy as np

from fixtures.physics.pose import Pose
from fixtures.systems.phase_reversal import Drawing
from fixtures.systems.phase_reversal.stretch import midways_m
from instruments.errors import RigError
from procedures.systems.phase_reversal.whole_line import WholeLine
from reports.phrases import say

# A predicted change under these could be lost in a bench's drift, and is not checked.
_PLAIN_DB, _PLAIN_M = 0.1, 0.0001
_LEAST_SHARE = 0.25  # of the predicted change


def require_offset(
    pose: Pose, line: WholeLine, drawing: Drawing, centred: WholeLine, middle: Drawing
) -> None:
    """Raise RigError if, in any section, the levels are those of the centred sweeps."""
    gap_mm = line.placements[0].gap_mm
    aside, before = (next(p for p in each.sweeps if p.gap_mm == gap_mm).midways for each in (line, centred))
    x = midways_m(drawing, line.crossings)
    posed_h, middle_h = (
        each.antenna.coupling(each.line).exact(x, gap_mm / 1e3) for each in (drawing, middle)
    )
    changes: dict[int, list[tuple[float, float]]] = {}
    for index in aside.keys() & before.keys():
        section = len(line.ties_before(line.crossings.start + index + (len(line.crossings) > 1)))
        ratios = aside[index].henries / before[index].henries, posed_h[index] / middle_h[index]
        changes.setdefault(section, []).append(ratios)
    for ratios_here in changes.values():
        seen_db, due_db = np.abs(20 * np.log10(np.abs(ratios_here))).max(axis=0)
        if due_db > _PLAIN_DB and seen_db < _LEAST_SHARE * due_db:
            raise RigError(
                say(
                    "An offset of {offset_mm:+g} mm changed the level by {seen_db:.2f} dB, where the "
                    "drawing gives {due_db:.2f} dB. Check that the offset was set, that the sideways axis "
                    "moves, and that the antenna starts over the centre line.",
                    offset_mm=pose.offset_mm,
                    seen_db=seen_db,
                    due_db=due_db,
                )
            )


def require_tilt(pose: Pose, line: WholeLine, drawing: Drawing, upright: WholeLine, level: Drawing) -> None:
    """Raise RigError if the nulls lie where they do with the antenna level."""
    gap_mm = line.placements[-1].gap_mm
    tilted, before = (next(p for p in each.sweeps if p.gap_mm == gap_mm).nulls for each in (line, upright))
    if seen := [index for index in tilted.keys() & before.keys() if not line.ties_before(index)]:
        due_m = (drawing.nulls_m(gap_mm / 1e3) - level.nulls_m(gap_mm / 1e3))[seen]
        moved_m = due_m + [tilted[index].offset_m - before[index].offset_m for index in seen]
        moved, due = (float(np.median(np.abs(each))) for each in (moved_m, due_m))
        if due > _PLAIN_M and moved < _LEAST_SHARE * due:
            raise RigError(
                say(
                    "A tilt of {tilt_deg:+g}° moved the nulls by {moved:.2f} mm, where the drawing gives "
                    "{due:.2f} mm. Tilt the antenna when asked, and run again.",
                    tilt_deg=pose.tilt_deg,
                    moved=moved * 1000.0,
                    due=due * 1000.0,
                )
            )
