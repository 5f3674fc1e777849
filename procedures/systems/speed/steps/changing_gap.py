"""The patent's comparison: phase timing beside a level threshold on two plain loops, as the gap changes."""

from collections.abc import Sequence

import numpy as np

from fixtures.systems.speed.drawing import LOOPS
from instruments.roles import Move
from procedures.acquisition.capture import Capture
from procedures.acquisition.session import Session
from procedures.framework.conditions import conditions
from procedures.framework.plotting import Rows, cell
from procedures.framework.step import StepData, StepResult
from procedures.metrology.measurement import size_spec
from procedures.metrology.worst_case import largest
from procedures.systems.speed import plots
from procedures.systems.speed.config import Config
from procedures.systems.speed.decoding import DecodedPass, is_forward
from procedures.systems.speed.steps import SpeedStep
from reports.phrases import say
from reports.record import ReportItem

ERROR = size_spec("speed_changing_gap_error_pct", say("Speed against the encoder while the gap changes"), "%")


class ChangingGap(SpeedStep):
    title = say("Changing gap")
    measures = (ERROR,)
    captures = 3  # widening, narrowing, and at a steady gap for comparison

    def in_words(self) -> str:
        settings = self.settings
        what = say("The gap widens during one pass, narrows during another, and is steady during a third.")
        return conditions(
            what,
            gaps_mm=settings.changing_gap_mm or (),
            speeds_m_s=[settings.changing_gap_speed_m_s],
            drive_v=settings.drive_v,
        )

    def acquire(self, bench: Session) -> None:
        config = self.config
        setup, speed_m_s = config.main_setup, config.settings.changing_gap_speed_m_s
        start_m, end_m = round(config.first_m - config.reach_m, 3), round(config.second_m + config.reach_m, 3)
        low_m, high_m = (gap_mm / 1e3 for gap_mm in self.settings.changing_gap_mm or ())
        listen = config.listen(
            setup, [*setup.lines, *(loop for loop in LOOPS if loop in config.drawing.lines)], speed_m_s
        )
        if not config.is_before(bench):
            start_m, end_m = end_m, start_m
        self.transmit(bench, setup)
        bench.goto(start_m, low_m)
        for index, (position_m, gap_m) in enumerate([(end_m, high_m), (start_m, low_m), (end_m, low_m)], 1):
            config.move(bench, f"moved gap {index}", setup, listen, Move(position_m, gap_m, speed_m_s))

    def evaluate(self, data: StepData) -> StepResult:
        passes, max_gap_m = (
            self.passes.named(data, "moved gap"),
            max(self.settings.changing_gap_mm or ()) / 1e3,
        )
        items = _comparison(self.config, passes, max_gap_m) if self.config.drawing.first_loop else []
        return StepResult({ERROR: largest(each.error() for each in passes[:2])}, items)


def _comparison(config: Config, passes: Sequence[DecodedPass], max_gap_m: float) -> list[ReportItem]:
    drawing = config.drawing
    loop, amps = drawing.lines[LOOPS[0]], config.settings.drive_v / 2 * drawing.transmitter.amps_per_volt
    middle_m = ((loop.start_mm + loop.end_mm) / 2 - drawing.antenna.ahead_mm) / 1e3
    threshold_v = (
        amps * abs(drawing.transfer_ohm(LOOPS[0], drawing.transmitter.f2_hz, middle_m, max_gap_m)) / 2
    )
    rows = Rows([say("Moved pass"), say("Phase method error (%)"), say("Level method error (%)")])
    for each in passes:
        phase, level = each.signed_error_pct, _level_method_pct(config, each.capture, threshold_v)
        rows.add(each.label, *(cell(pct, "+z.3f", say("no reading")) for pct in (phase, level)))
    note = say(
        "The level method times the entries to two plain loops, at half the level that the widest "
        "gap gives. It is shown for comparison, and is not judged."
    )
    return [
        plots.changing_levels(passes[0], threshold_v),
        rows.table(say("Phase timing beside the level method"), note),
    ]


def _level_method_pct(config: Config, capture: Capture, threshold_v: float) -> float | None:
    """The speed error of timing from one loop's entry to the other's, or None if either was not seen."""
    entered_m, drawn_m = [], []
    for name in LOOPS:
        level = np.abs(capture.phasor(name, 0))
        below = np.flatnonzero(level[: np.argmax(level)] < threshold_v)
        if not below.size or level.max() < threshold_v:
            return None
        flank = slice(below[-1], below[-1] + 2)
        entered_m.append(float(np.interp(threshold_v, level[flank], capture.position_m[flank])))
        loop = config.drawing.lines[name]
        drawn_m.append((loop.start_mm if is_forward(capture) else loop.end_mm) / 1e3)
    travelled_m = float(np.ptp(entered_m))
    return 100 * (float(np.ptp(drawn_m)) / travelled_m - 1) if travelled_m else None
