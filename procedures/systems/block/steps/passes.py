"""Passes over a healthy track: the order and positions of check-in and check-out, and the DUT's outputs."""

import math
from itertools import product, zip_longest

import numpy as np

from fixtures.systems.block import Drawing
from fixtures.systems.block.drawing import ROOM_MM
from instruments.roles import Move
from procedures.acquisition.session import Session
from procedures.framework.carriage_speed import legs_back, require_speed
from procedures.framework.plotting import Rows, cell
from procedures.framework.step import StepData, StepResult
from procedures.framework.track import position_at, speed_at
from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy, rectangular
from procedures.metrology.discrepancies import Discrepancy, count_discrepancies
from procedures.metrology.dut_outputs import OutputTally
from procedures.metrology.measurement import (
    MeasuredValue,
    count_spec,
    least_spec,
    most_spec,
    no_value,
)
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.block import plots
from procedures.systems.block.decoding import DecodedPass
from procedures.systems.block.steps import SETBACK_M, SETTLE_FRAMES, BlockStep
from reports.record import ReportItem

MEASURES = (
    count_spec("block_order_errors", "Journeys whose check-ins and check-outs are out of order"),
    count_spec("block_switch_errors", "Times that a check signal was not switched off or on"),
    least_spec("block_check_in_lead_min_mm", "Nose short of a block when it shows occupied, least", "mm"),
    most_spec("block_check_in_lead_max_mm", "Nose short of a block when it shows occupied, most", "mm"),
    least_spec("block_check_out_lag_min_mm", "Tail beyond a block when it shows clear, least", "mm"),
    most_spec("block_check_out_lag_max_mm", "Tail beyond a block when it shows clear, most", "mm"),
    count_spec("block_false_clears", "Times that an occupied block showed clear"),
    count_spec("block_outputs_missed", "Changes of occupancy that the outputs missed"),
    count_spec("block_outputs_extra", "Changes of the outputs that the cables do not explain"),
    most_spec("block_output_delay_max_ms", "Outputs behind the reference decoder", "ms"),
    count_spec("block_false_alarms", "Alarms without a fault"),
)
_LEADS, _LAGS, _OUTPUTS = MEASURES[2:4], MEASURES[4:6], MEASURES[7:10]


class Passes(BlockStep):
    title = "Check-in and check-out"
    measures = MEASURES

    def __post_init__(self) -> None:
        self.captures = len(self.settings.gaps_mm) * len(self.settings.speeds_m_s) + 1

    def acquire(self, bench: Session) -> None:
        settings, drawing = self.settings, self.drawing
        start_m, end_m = drawing.berth_m(0)[0], drawing.berth_m(drawing.count - 1)[1]
        gaps_mm, settle_s = sorted(settings.gaps_mm, reverse=True), SETTLE_FRAMES * drawing.radio.frame_s
        for index, (gap_mm, speed) in enumerate(product(gaps_mm, settings.speeds_m_s), 1):
            notes = {"gap_mm": gap_mm, "label": f"gap {gap_mm:g} mm, {speed:g} m/s", "speed_m_s": speed}
            self.power_up(bench, start_m, gap_mm)
            with bench.capture(f"pass-{index}", self.listen(), **notes) as recorder:
                recorder.travel(Move(end_m, gap_mm / 1e3, speed))
                recorder.wait(settle_s)

        # At each boundary: cross it, stop, reverse until the tail is behind it again, stop, and go on. This is done
        # at the largest gap, where the number is garbled over the longest distance.
        gap_m, speed, onward = gaps_mm[0] / 1e3, settings.setback_speed_m_s, max(settings.speeds_m_s)
        label = f"setting back at {speed:g} m/s, gap {gaps_mm[0]:g} mm"
        self.power_up(bench, start_m, gaps_mm[0])
        with bench.capture("setback", self.listen(), gap_mm=gaps_mm[0], label=label) as recorder:
            for block in range(1, drawing.count):
                inside = Move(drawing.berth_m(block)[0], gap_m, onward)
                astride_m = drawing.boundaries_m[block] - drawing.vehicle.tail_mm / 1e3 - SETBACK_M
                for move in (inside, Move(float(astride_m), gap_m, speed), inside):
                    recorder.travel(move)
                    recorder.wait(settle_s)

    def _require_speeds(self, data: StepData) -> None:
        """The nose and the tail must have crossed each boundary at the speed that is certified."""
        vehicle, inner_m = self.drawing.vehicle, self.drawing.boundaries_m[1:-1]
        nose_m, tail_m = inner_m - vehicle.nose_mm / 1e3, inner_m - vehicle.tail_mm / 1e3
        for capture in data.named("pass-"):
            require_speed(capture, [*nose_m, *tail_m], capture.notes["speed_m_s"], "speeds_m_s")
        for leg, place_m in zip(legs_back(data.captures["setback"], tail_m), tail_m, strict=True):
            require_speed(leg, [place_m], self.settings.setback_speed_m_s, "setback_speed_m_s")

    def evaluate(self, data: StepData) -> StepResult:
        passes = [DecodedPass(capture, self.drawing) for capture in data.named("pass-")]
        setback = DecodedPass(data.captures["setback"], self.drawing)
        self._require_speeds(data)
        every, blocks = [*passes, setback], list(range(self.drawing.count - 1))
        crossings = list(product(passes, blocks))
        gaps = len({each.capture.notes["gap_mm"] for each in passes})
        leads = [_clearance(p, block + 1, data.accuracy, gaps, clearing=False) for p, block in crossings]
        lags = [_clearance(p, block, data.accuracy, gaps, clearing=True) for p, block in crossings]
        disorder = [found for p in passes for found in _order(p, blocks)] + _order(
            setback, sorted(2 * blocks)
        )
        forward = f"{len(passes)} passes"
        checked = f"{forward} and {len(blocks)} set-backs"
        values = (
            count_discrepancies(disorder, checked),
            count_discrepancies((found for p in passes for found in _switching(p)), forward),
            *(worst(distances) for distances in (leads, lags) for worst in (smallest, largest)),
            count_discrepancies((found for p in every for found in p.false_clears()), checked),
            *OutputTally.total(p.outputs for p in every).values(_OUTPUTS).values(),
            count_discrepancies((p.discrepancy("alarm", t) for p in every for t in p.alarms_s()), checked),
        )
        rows = Rows(["Pass", "Blocks", "Check-in (mm)", "Check-out (mm)", "Lead (mm)", "Lag (mm)"])
        for (each, block), lead, lag in zip(crossings, leads, lags, strict=True):
            first_s = {(event.kind, event.block): event.time_s for event in reversed(each.reference.events)}
            times_s = first_s.get(("check-in", block + 1)), first_s.get(("check-out", block))
            cells = ["none" if t is None else f"{position_at(each.capture, t) * 1e3:.0f}" for t in times_s]
            cells += [cell(lead, ".1f"), cell(lag, ".1f")]
            flagged = data.flags(dict.fromkeys(_LEADS, lead) | dict.fromkeys(_LAGS, lag))
            rows.add(each.label, f"{block + 1} to {block + 2}", *cells, flagged=flagged)
        table = rows.table(
            "Check-in and check-out",
            "Check-in and check-out are the carriage's positions when the reference decoder read each "
            "number. Lead and lag are the body's distance from the block when the unit's output changed.",
        )
        shown = max(reversed(passes), key=lambda p: len(p.false_clears()) + len(p.output_errors))
        clearances = plots.clearances([each for each, _ in crossings], leads, lags, data)
        items: list[ReportItem] = [plots.levels(shown), plots.occupancy(shown), clearances, table]
        return StepResult(dict(zip(MEASURES, values, strict=True)), items)


def _order(decoded: DecodedPass, boundaries: list[int]) -> list[Discrepancy]:
    """The first check-in or check-out that is out of order. `boundaries` names each by the block before it."""
    wanted = [step for block in boundaries for step in (("check-in", block + 1), ("check-out", block))]
    for step, event in zip_longest(wanted, decoded.reference.events):
        due = f"{step[0]} of block {step[1] + 1}" if step else "nothing"
        if event is None:
            return [Discrepancy(f"no {due} ({decoded.label})")]
        if (event.kind, event.block) != step:
            return [
                decoded.discrepancy(
                    f"{event.kind} of block {event.block + 1}, where {due} was due,", event.time_s
                )
            ]
    return []


def _switching(decoded: DecodedPass) -> list[Discrepancy]:
    """A check signal must be off under the vehicle, and on again before its block is checked out."""
    capture, drawing = decoded.capture, decoded.drawing
    spare_m = ROOM_MM / 4e3  # in the shortest blocks, a berth is a single point
    discrepancies = []
    for block, cable in enumerate(decoded.reference.cables):
        first_m, last_m = drawing.berth_m(block)
        inside = (capture.position_m > first_m - spare_m) & (capture.position_m < last_m + spare_m)
        # An echo alone has a steady level. With the check signal on too, the level's standard deviation is about
        # 0.7 of the weaker signal, so half of that is the threshold.
        size_v = np.abs(decoded.emf_v[block][inside])
        weaker_v = min(drawing.ground.check_mv / 1e3, float(size_v.mean()))
        if size_v.std() >= 0.35 * weaker_v:
            text = f"block {block + 1}'s echo beats with a check signal, or is missing,"
            discrepancies.append(decoded.discrepancy(text, capture.time_s[inside][0]))
        for event in decoded.reference.events:
            index = np.searchsorted(capture.time_s, event.time_s).clip(max=cable.check.size - 1)
            if (event.kind, event.block) == ("check-out", block) and not cable.check[index]:
                discrepancies.append(
                    decoded.discrepancy(f"block {block + 1}'s check signal was still off", event.time_s)
                )
    return discrepancies


def _timing_s(drawing: Drawing, crossings: int, *, clearing: bool) -> float:
    """The run-to-run scatter of the worst of this many crossings, since the DUT's frames run unsynchronised.

    Check-in waits for a bit that jams the check signal. Check-out waits for the ground's frame and then for the
    vehicle's, and the greatest of n sums of two such waits scatters about ∛n times less than one sum.
    """
    if not clearing:
        return rectangular(1 / drawing.radio.baud)
    return math.sqrt(2) * rectangular(drawing.radio.frame_s / 2) / math.cbrt(crossings)


def _clearance(
    decoded: DecodedPass, block: int, accuracy: BenchAccuracy, gaps: int, *, clearing: bool
) -> MeasuredValue:
    """How far the body was outside a block when its output first went occupied, or first went clear."""
    drawing, state = decoded.drawing, "clear" if clearing else "occupied"
    edges_s = decoded.capture.edges_s(decoded.lines[block], rising=clearing)
    boundary_m = float(drawing.boundaries_m[block + clearing])
    if not edges_s.size:
        return no_value(f"block {block + 1} never went {state} ({decoded.label})", boundary_m)
    capture, time_s, vehicle = decoded.capture, float(edges_s[0]), drawing.vehicle
    position_m = position_at(capture, time_s)
    beyond_mm = position_m * 1e3 + (vehicle.tail_mm if clearing else vehicle.nose_mm) - boundary_m * 1e3
    budget = terms.position_mm(accuracy, position_m - capture.zero_m)
    budget |= terms.line_sampling(capture.slow_rate_hz, speed_at(capture, time_s) * 1e3)
    scatter_s = _timing_s(drawing, gaps * (drawing.count - 1), clearing=clearing)
    budget["frame timing"] = scatter_s * decoded.capture.notes["speed_m_s"] * 1e3
    return MeasuredValue(
        beyond_mm if clearing else -beyond_mm, budget, f"block {block + 1}, {decoded.label}", boundary_m
    )
