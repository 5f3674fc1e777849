"""The widest gap at which each end must send. The loops have little gain there, so separate limits apply."""

from itertools import product

import numpy as np

from fixtures.systems.three_wire.drawing import GROUND_OUTPUTS, INFORMATION, VEHICLE_OUTPUTS
from procedures.acquisition.capture import Capture
from procedures.acquisition.session import Session
from procedures.framework.carriage_speed import require_speed
from procedures.framework.conditions import conditions
from procedures.framework.plotting import Rows, cell
from procedures.framework.step import StepData, StepResult
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.discrepancies import count_discrepancies
from procedures.metrology.measurement import (
    count_spec,
    least_spec,
    most_spec,
    no_value,
    size_spec,
)
from procedures.metrology.worst_case import smallest
from procedures.systems.three_wire.decoding import ENDS, ToneTimeline
from procedures.systems.three_wire.loops import Loops
from procedures.systems.three_wire.passes import (
    Pass,
    began_absent,
    drive_through,
    inside_s,
    lowest_level,
    readings,
    steady_outputs,
)
from procedures.systems.three_wire.settings import Config
from procedures.systems.three_wire.steps import ThreeWireStep
from procedures.systems.three_wire.transfers import Transfers
from procedures.systems.three_wire.tries import Try, spread, worst_mean
from procedures.systems.three_wire.wording import state
from reports.phrases import say

MEASURES = (
    least_spec(
        "widest_gap_loop_gain_min_db", say("Gain of the weakest information loop at the widest gap"), "dB"
    ),
    least_spec(
        "widest_gap_level_min_v", say("Level of the information tones at the widest gap"), "V", is_size=True
    ),
    most_spec(
        "widest_gap_absent_depth_max_mm", say("How far in the vehicle shows absent at the widest gap"), "mm"
    ),
    count_spec("widest_gap_errors", say("Passes at the widest gap with a wrong tone or output")),
    size_spec(
        "widest_gap_depth_spread_mm",
        say("Spread of the place where absent ends at the widest gap"),
        "mm",
        since=2,
    ),
)


class MaxGap(ThreeWireStep):
    title = say("Widest gap")
    measures = MEASURES

    def __post_init__(self) -> None:
        self.captures = len(self.config.max_gaps_m) * len(INFORMATION) + self.settings.tries - 1

    def in_words(self) -> str:
        what = say("The vehicle drives through for each information tone, at the widest gap of each sender.")
        return conditions(
            what,
            gaps_mm=[gap_m * 1e3 for gap_m in self.config.max_gaps_m.values()],
            speeds_m_s=[self.settings.speed_m_s],
        )

    def acquire(self, bench: Session) -> None:
        config = self.config

        def depth(capture: Capture) -> Try[Pass]:
            return _absent_depth(config, capture, BenchAccuracy(), Pass.of(capture))

        passes = (self._pass(sender, tone) for sender, tone in product(config.max_gaps_m, INFORMATION))
        drive_through(bench, config, "widest", passes, depth)

    def _pass(self, sender: str, tone: str) -> Pass:
        return Pass(sender, tone, getattr(self.settings.widest_gap_mm, sender))

    def evaluate(self, data: StepData) -> StepResult:
        config = self.config
        line, accuracy = Transfers(config, data), data.accuracy
        gains, levels, depths, problems = [], [], [], []
        rows = Rows(
            [
                *(say("Pass"), say("Expected"), say("Seen")),
                *(say("Loop gain (dB)"), say("Level (V)"), say("Absent until (mm)")),
            ]
        )
        for capture in data.named("widest/"):
            require_speed(capture, config.drawing.section.ends_m, config.settings.speed_m_s, "speed_m_s")
            sender, tone, gap_mm = each = self._pass(*capture.name.split("/")[1:3])
            ends = {end: ToneTimeline(config, capture, end) for end in ENDS}
            ground = ends["ground"]
            # The tone is due from the middle until the vehicle is about to leave.
            due = inside_s(ground)[1:]
            if data.version == 1:  # it stopped in the middle
                due, read = (capture.event_s("middle"), due[1]), [ground.vehicle_outputs("middle")]
            else:
                read = readings(capture, *due)
            tones = set().union(*(timeline.tones(*due) for timeline in ends.values()))
            seen = state(tones, ground.outputs(*due) | steady_outputs(read) | ground.strays(tone))
            expected = state([tone], [GROUND_OUTPUTS[tone], VEHICLE_OUTPUTS[tone]])
            gains.append(Loops(line, sender).information(tone, [gap_mm / 1e3]).decibels(line))
            levels.append(lowest_level(ends, each, due, accuracy))
            depths.append(_absent_depth(config, capture, accuracy, each))
            if seen != expected:
                problems.append(say("{where}: {seen}, not {due}", where=each.where, seen=seen, due=expected))
            results = gains[-1], levels[-1], depths[-1].result
            flagged = seen != expected or data.flags(dict(zip(MEASURES, results, strict=False)))
            rows.add(each.where, expected, seen, *map(cell, results, ("+.1f", ".2f", ".0f")), flagged=flagged)
        deepest = worst_mean(depths, data.version, config.drawing.coils.length_mm / 2)
        worst = [smallest(gains), smallest(levels), deepest, count_discrepancies(problems)]
        worst += [spread(depths)] if data.version > 1 else []
        note = say(
            "Tone, then outputs. The vehicle enters at {speed_m_s:g} m/s, from each end in turn. "
            "The tone builds up slowly at this gap, so absent lasts further into the section.",
            speed_m_s=config.settings.speed_m_s,
        )
        return StepResult(dict(zip(MEASURES, worst, strict=False)), [rows.table(self.title, note)])


def _absent_depth(config: Config, capture: Capture, accuracy: BenchAccuracy, each: Pass) -> Try[Pass]:
    """The deepest place at which absent showed, on the way in or out."""
    timeline = ToneTimeline(config, capture)
    if not began_absent(timeline):
        return Try(each, no_value(say("{where}: not absent before entry", where=each.where)))
    depth_m = np.where(timeline.shows_any(["fa"]), config.depth_m(capture.carriage_m), -np.inf)
    return Try(each, each.depth(timeline, float(timeline.time_s[np.argmax(depth_m)]), accuracy, each.where))
