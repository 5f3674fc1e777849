"""Sweeps at each gap and in each pose: the place, phase step, depth and level of every crossing's null."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fixtures.physics.pose import CENTRED, Pose
from fixtures.systems.phase_reversal import Drawing
from fixtures.systems.phase_reversal.stretch import bounds_m, stretch_over
from instruments.roles import Move, Sine
from procedures.acquisition.capture import Capture
from procedures.acquisition.session import Session
from procedures.framework import envelope
from procedures.framework.carriage_speed import require_speed
from procedures.framework.conditions import conditions
from procedures.framework.step import StepData, StepResult
from procedures.framework.track import SWEEP_ROLES, SystemStep, require_top_speed
from procedures.metrology.measurement import Limit, MeasuredValue, MeasurementSpec, no_value
from procedures.metrology.verdicts import decide
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.phase_reversal import measures, plots
from procedures.systems.phase_reversal.findings import Finding, Findings
from procedures.systems.phase_reversal.pose_check import require_offset, require_tilt
from procedures.systems.phase_reversal.sections import Section, sections, slip_max_m
from procedures.systems.phase_reversal.settings import Settings, listening
from procedures.systems.phase_reversal.steps.line_continuity import LINE_CURRENT, LineContinuity
from procedures.systems.phase_reversal.whole_line import swept_in
from reports.phrases import joined, say


@dataclass(eq=False)
class Sweeps(SystemStep[Settings, Drawing]):
    """The narrowest gap, whose nulls are sharpest, is swept both ways. That gives the lag for every other gap."""

    title = say("Sweeps")
    measures: tuple[MeasurementSpec, ...] = measures.ALL
    requires = SWEEP_ROLES

    def __post_init__(self) -> None:
        self.captures = (len(self.settings.swept_gaps_mm) + 1) * len(self.settings.poses)

    def in_words(self) -> str:
        settings = self.settings
        what: str = say("The antenna sweeps along the line at each gap, and both ways at the narrowest.")
        if span := settings.span_mm:
            what += " " + say("From {low:g} to {high:g} mm only.", low=span[0], high=span[1])
        if len(settings.poses) > 1:
            what += " " + say("Antenna: {pose}.", pose=joined(map(envelope.label, settings.poses), "; "))
        return conditions(
            what,
            gaps_mm=settings.swept_gaps_mm,
            speeds_m_s=[settings.speed_m_s],
            carriers_hz=[settings.carrier_hz],
            drive_v=settings.drive_v,
        )

    def acquire(self, bench: Session) -> None:
        settings, drawing = self.settings, self.drawing
        parts = sections(drawing, stretch_over(drawing, settings.span_mm), bench.limits.position_m)
        for part in parts:
            require_top_speed(
                settings.speed_m_s,
                bench.limits,
                float(np.ptp(bounds_m(drawing, part.crossings))),
                "speed_m_s",
            )
        for number, part in enumerate(parts, 1):
            bench.slide(part.slid_m, slip_max_m(drawing) / 2)
            for pose in settings.poses:
                bench.set_pose(pose)
                with bench.naming(envelope.prefix(pose)):
                    self._sweep(bench, part, pose, f", section {number}" * (len(parts) > 1))
        bench.slide(0.0)

    def _sweep(self, bench: Session, section: Section, pose: Pose, suffix: str) -> None:
        settings, drawing = self.settings, pose.applied(self.drawing)
        spare_m = slip_max_m(drawing) if section.slid_m else 0.0
        start_m, end_m = bounds_m(drawing, section.crossings)
        legs = [("forward", end_m + spare_m), ("back", start_m - spare_m)]
        notes: dict[str, Any] = {}
        if len(section.crossings) < len(drawing.line.crossings_mm):
            notes = {
                "crossings": [section.crossings.start, section.crossings.stop],
                "slid_mm": section.slid_m * 1e3,
            }
        # Sections are joined sweep by sweep, so each of them must set out the same way.
        if suffix or bench.position_m > (start_m + end_m) / 2:
            legs.reverse()
        listen = listening(settings, drawing, min(settings.gaps_mm))
        bench.play(Sine(settings.carrier_hz, settings.drive_v))
        for gap_mm in settings.swept_gaps_mm:
            bench.goto(legs[1][1], gap_mm / 1e3)
            for _ in range(1 + (gap_mm == min(settings.gaps_mm))):
                direction, to_m = legs[0]
                name = f"sweep {gap_mm:g} mm {direction}{suffix}"
                with bench.capture(name, listen, gap_mm=gap_mm, direction=direction, **notes) as recorder:
                    recorder.travel(Move(to_m, gap_mm / 1e3, settings.speed_m_s))
                legs.reverse()

    def evaluate(self, data: StepData) -> StepResult:
        settings = self.settings
        read: dict[Pose, Findings] = {}
        found: dict[Pose, list[Finding]] = {}
        for pose in reversed(
            settings.poses
        ):  # so that the centred pose at each tilt comes before its offsets
            posed = envelope.data_at(data, pose)
            for capture in posed.named("sweep"):
                middle_m = sum(bounds_m(self.drawing, swept_in(capture, self.drawing))) / 2
                require_speed(capture, [middle_m], settings.speed_m_s, "speed_m_s")
            read[pose] = Findings(settings, self.drawing, pose, posed)
            found[pose] = [
                *read[pose],
                *(each for c in posed.named("sweep") for each in self._lapse(c, data)),
            ]
            if pose.offset_mm:
                middle = read[replace(pose, offset_mm=0.0)]
                require_offset(pose, read[pose].line, read[pose].drawing, middle.line, middle.drawing)
                found[pose] += read[pose].sway_losses(middle)
            elif pose.tilt_deg:
                require_tilt(pose, read[pose].line, read[pose].drawing, read[CENTRED].line, self.drawing)

        def worst_in(pose: Pose, spec: MeasurementSpec) -> MeasuredValue:
            problems = (sweep.problem for sweep in read[pose].line.sweeps if sweep.problem)
            values = (each.value for each in found[pose] if each.spec is spec)
            return (smallest if spec.worst == "smallest" else largest)(
                values, next(problems, say("no reversal was found"))
            )

        values = {
            spec: envelope.worst(
                spec, {p: worst_in(p, spec) for p in found if p.offset_mm or spec is not measures.SWAY}, data
            )
            for spec in self.measures
        }
        judged = {pose: [each for each in some if each.spec in self.measures] for pose, some in found.items()}
        lines = {pose: each.line for pose, each in read.items()}
        return StepResult(
            values,
            [
                *plots.charts(self.drawing, lines[CENTRED], data.limits[measures.ERROR.name][1]),
                *plots.margins(judged, data),
                plots.crossings(self.drawing, lines, judged, data),
                *plots.ties(lines[CENTRED], data.named("sweep")),
            ],
        )

    def _lapse(self, capture: Capture, data: StepData) -> Iterator[Finding]:
        """Levels are ratios to the line current, so they would hide a current that has left its own limits."""
        current = LineContinuity(self.settings, self.drawing).line_current(capture, data.accuracy)
        low, high = data.limits[LINE_CURRENT.name]
        limit = Limit(low=low, high=high)
        if decide(current.value or 0.0, current.uncertainty, limit, data.decision_rule) == "FAIL":
            why = say(
                "the line current changed by {capture}: {current}",
                capture=capture.name,
                current=current.where,
            )
            yield Finding(measures.LEVEL, no_value(why), capture.notes["gap_mm"])
