"""Before a run: what `point-code` needs of the bench, what it leaves out, and whether it can pass."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.point_code import Drawing
from procedures.framework.forecast import lost_reversal, require_readable
from procedures.framework.system import BY_PLAN, BenchRequirements, LeftOut
from procedures.framework.track import require_short_pass, track_requirements
from procedures.systems.point_code import demodulated, motion, stimulus
from procedures.systems.point_code.decoding import read_codes
from procedures.systems.point_code.dut_outputs import BY_LINE
from procedures.systems.point_code.settings import (
    Settings,
    ends_m,
    planned_speeds_m_s,
    rounds,
    sample_rate_hz,
    schedule,
    tested_phases,
)
from procedures.systems.point_code.steps.data_link import BOUNDS
from reports.phrases import say

_PASS_S_MAX = 120.0


def requirements(settings: Settings, drawing: Drawing) -> BenchRequirements:
    start_m, end_m = ends_m(drawing)
    require_short_pass("data_speed_m_s", (end_m - start_m) / settings.data_speed_m_s, _PASS_S_MAX)
    fix = "Raise it, or bring `accelerating` and `braking` nearer to 1"
    for turn in range(motion.turns(drawing)):
        times_s = np.diff(drawing.line.crossings_m) / planned_speeds_m_s(settings, drawing, "forward", turn)
        require_short_pass("top_speed_m_s", times_s.sum(), _PASS_S_MAX, fix)
    points = stimulus.points(drawing, min(tested_phases(settings, drawing)))
    return track_requirements(
        position_m=((start_m, end_m), "the fixture's line.start_mm, line.end_mm and line.crossings_mm"),
        gaps_mm=(settings.gaps_mm, "gaps_mm"),
        speeds_m_s=([settings.data_speed_m_s, settings.top_speed_m_s], "data_speed_m_s or top_speed_m_s"),
        carriers_hz=([drawing.f1_hz, drawing.f2_hz], "the fixture's f1_hz or m"),
        rate_hz=(sample_rate_hz(drawing), "the fixture's f1_hz or m"),
        amplitude_v=settings.drive_v,
        arbitrary_points=(points, "the fixture's baud (higher), phases (more) or f1_hz (lower)"),
    )


def omissions(settings: Settings, drawing: Drawing) -> Iterator[LeftOut]:
    for phases, bound in BOUNDS.items():
        if phases not in drawing.phases:
            yield bound, say("not among the fixture's phases")
        elif phases not in tested_phases(settings, drawing):
            yield bound, BY_PLAN
    passes = schedule(settings, drawing)
    stepped = [each for each in passes if each.turn is not None]
    if len(stepped) < 2 * rounds(settings, drawing):
        what = say(
            "Each interval both faster and slower, both ways: {made} of {all} stepped passes were made",
            made=len(stepped),
            all=2 * rounds(settings, drawing),
        )
        yield what, BY_PLAN
    for gap_mm in sorted(set(settings.gaps_mm) - {each.gap_mm for each in passes}):
        yield say("The code at a gap of {gap_mm:g} mm", gap_mm=gap_mm), BY_PLAN
    for spec in () if drawing.data_outputs else demodulated.MEASURES:
        yield spec, say("the unit's {line} output is not wired in the fixture", line="data_clock")
    for line, specs in BY_LINE.items():
        if line not in drawing.wiring.clocked:
            yield from (
                (spec, say("the unit's {line} output is not wired in the fixture", line=line))
                for spec in specs
            )


def forecast(settings: Settings, drawing: Drawing) -> None:
    def problem(gap_mm: float) -> str:
        lost = lost_reversal(drawing.line, drawing.antenna, ends_m(drawing), gap_mm)
        return lost or _misread(settings, drawing, gap_mm)

    require_readable("gaps_mm", sorted({min(settings.gaps_mm), max(settings.gaps_mm)}), problem)


def _misread(settings: Settings, drawing: Drawing, gap_mm: float) -> str:
    """How the code is lost at this gap because close crossings push each other's nulls out of place, or ""."""
    crossings_m, gaps_mm = motion.crossings_m(drawing, "forward"), settings.gaps_mm
    shifts_m = drawing.antenna.coupling(drawing.line).nulls_m(crossings_m, gap_mm / 1e3) - crossings_m
    every = range(rounds(settings, drawing))
    turns = [turn for turn in every if gaps_mm[turn % len(gaps_mm)] == gap_mm] or list(every)
    for turn, (direction, late_m) in product(turns, (("forward", shifts_m), ("back", -shifts_m[::-1]))):
        means = planned_speeds_m_s(settings, drawing, direction, turn)
        passed_s = np.append(0, np.cumsum(np.abs(np.diff(motion.crossings_m(drawing, direction))) / means))
        beside = np.pad(means, 1, mode="edge")  # a crossing is passed at the slower of the speeds beside it
        nulls_s = passed_s + late_m / np.minimum(beside[:-1], beside[1:])
        # A change of speed beyond the code's rule misreads at any gap, and is left for the run to show.
        if _reads(drawing, direction, passed_s) and not _reads(drawing, direction, nulls_s):
            moved_mm = np.abs(shifts_m).max() * 1e3
            return f"its nulls lie up to {moved_mm:.1f} mm off, so the code is misread as the speed changes"
    return ""


def _reads(drawing: Drawing, direction: str, reversals_s: Floats) -> bool:
    return [code.bits for code in read_codes(drawing, reversals_s)] == [
        motion.as_met(drawing.code, direction)
    ]
