"""The widest gap at which each end must send. The loops have little gain there, so separate limits apply."""

from itertools import product

import numpy as np

from fixtures.systems.three_wire.drawing import GROUND_OUTPUTS, INFORMATION, VEHICLE_OUTPUTS
from instruments.roles import Move
from procedures.acquisition.session import Session
from procedures.framework.carriage_speed import require_speed
from procedures.framework.plotting import Rows, cell
from procedures.framework.step import StepData, StepResult
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.discrepancies import count_discrepancies
from procedures.metrology.measurement import (
    MeasuredValue,
    count_spec,
    least_spec,
    most_spec,
    no_value,
)
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.three_wire.decoding import ENDS, NARROW_SHARE, ToneTimeline, listed, listen
from procedures.systems.three_wire.loops import Loops
from procedures.systems.three_wire.settings import sending
from procedures.systems.three_wire.steps import ThreeWireStep
from procedures.systems.three_wire.transfers import Transfers

MEASURES = (
    least_spec("widest_gap_loop_gain_min_db", "Gain of the weakest information loop at the widest gap", "dB"),
    least_spec(
        "widest_gap_level_min_v", "Level of the information tones at the widest gap", "V", is_size=True
    ),
    most_spec(
        "widest_gap_absent_depth_max_mm", "How far in the vehicle shows absent at the widest gap", "mm"
    ),
    count_spec("widest_gap_errors", "Passes at the widest gap with a wrong tone or output"),
)

_MIDDLE = "middle"


class MaxGap(ThreeWireStep):
    title = "Widest gap"
    measures = MEASURES

    def __post_init__(self) -> None:
        self.captures = len(self.config.max_gaps_m) * len(INFORMATION)

    def acquire(self, bench: Session) -> None:
        config = self.config
        settings, (from_m, to_m) = config.settings, config.outside_m
        for (sender, gap_m), tone in product(config.max_gaps_m.items(), INFORMATION):
            bench.switch(sending(sender, tone))
            bench.goto(from_m, gap_m)
            bench.dwell(settings.settle_s)
            with bench.capture(f"widest/{sender}/{tone}", listen(config, ENDS, NARROW_SHARE)) as recorder:
                recorder.wait(0.02)
                recorder.travel(Move(config.middle_m, gap_m, settings.speed_m_s))
                recorder.inputs(_MIDDLE)
                recorder.travel(Move(to_m, gap_m, settings.speed_m_s))
            from_m, to_m = to_m, from_m

    def evaluate(self, data: StepData) -> StepResult:
        config = self.config
        line, accuracy = Transfers(config, data), data.accuracy
        passes, problems = [], []
        rows = Rows(["Pass", "Expected", "Seen", "Loop gain (dB)", "Level (V)", "Absent until (mm)"])
        for (sender, gap_m), tone in product(config.max_gaps_m.items(), INFORMATION):
            capture = data.captures[f"widest/{sender}/{tone}"]
            require_speed(capture, config.drawing.section.ends_m, config.settings.speed_m_s, "speed_m_s")
            where = f"{sender} sends {tone}, gap {gap_m * 1e3:g} mm"
            ends = {end: ToneTimeline(config, capture, end) for end in ENDS}
            ground = ends["ground"]
            # The tone is due from the middle until the vehicle is about to leave.
            middle_s = capture.event_s(_MIDDLE)
            inside = config.depth_m(capture.carriage_m) >= config.settings.inside_mm / 1e3
            due = middle_s, float(ground.time_s[inside][-1])

            tones = set().union(*(timeline.tones(*due) for timeline in ends.values()))
            outputs = ground.outputs(*due) | ground.vehicle_outputs(_MIDDLE) | ground.strays(tone)
            seen = f"{listed(tones)}: {listed(outputs)}"
            expected = f"{tone}: {listed([GROUND_OUTPUTS[tone], VEHICLE_OUTPUTS[tone]])}"
            results = (
                Loops(line, sender).information(tone, [gap_m]).decibels(line),
                smallest(
                    timeline.level(tone, *due, accuracy, f"{where}, on the {end}")
                    for end, timeline in ends.items()
                ),
                _absent_depth(ground, accuracy, where),
            )
            passes.append(results)
            if seen != expected:
                problems.append(f"{where}: {seen}, not {expected}")
            flagged = seen != expected or data.flags(dict(zip(MEASURES[:3], results, strict=True)))
            rows.add(where, expected, seen, *map(cell, results, ("+.1f", ".2f", ".0f")), flagged=flagged)
        gains, levels, depths = zip(*passes, strict=True)
        worst = smallest(gains), smallest(levels), largest(depths), count_discrepancies(problems)
        note = f"Tone, then outputs. The vehicle enters at {config.settings.speed_m_s:g} m/s, from each end in turn. "
        note += "The tone builds up slowly at this gap, so absent lasts further into the section."
        return StepResult(dict(zip(MEASURES, worst, strict=True)), [rows.table("Widest gap", note)])


def _absent_depth(timeline: ToneTimeline, accuracy: BenchAccuracy, where: str) -> MeasuredValue:
    """The deepest place at which absent showed, on the way in or out."""
    if not timeline.shows_only("fa")[0]:
        return no_value(f"{where}: not absent before entry")
    depth_m = np.where(
        timeline.shows_any(["fa"]), timeline.config.depth_m(timeline.capture.carriage_m), -np.inf
    )
    return timeline.depth(float(timeline.time_s[np.argmax(depth_m)]), accuracy, where)
