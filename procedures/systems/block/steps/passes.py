"""Passes over a healthy track: the order and positions of check-in and check-out, and the DUT's outputs."""

from collections.abc import Mapping
from itertools import product, zip_longest
from typing import Any

import numpy as np

from fixtures.systems.block.drawing import ROOM_MM
from procedures.acquisition.capture import Capture
from procedures.acquisition.session import Session
from procedures.framework.carriage_speed import legs_back, require_speed
from procedures.framework.conditions import conditions
from procedures.framework.plotting import Rows, cell
from procedures.framework.step import StepData, StepResult
from procedures.framework.track import position_at
from procedures.metrology.discrepancies import Discrepancy, count_discrepancies
from procedures.metrology.dut_outputs import OutputTally
from procedures.metrology.measurement import (
    count_spec,
    least_spec,
    most_spec,
    size_spec,
)
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.block import plots
from procedures.systems.block.clearances import clearance, scatter_ms, shows_scatter
from procedures.systems.block.decoding import DecodedPass
from procedures.systems.block.reach import Reach
from procedures.systems.block.routes import journeys
from procedures.systems.block.steps import SETTLE_FRAMES, BlockStep
from reports.phrases import say
from reports.record import ReportItem

MEASURES = (
    count_spec("block_order_errors", say("Journeys whose check-ins and check-outs are out of order")),
    count_spec("block_switch_errors", say("Times that a check signal was not switched off or on")),
    least_spec(
        "block_check_in_lead_min_mm", say("Nose short of a block when it shows occupied, least"), "mm"
    ),
    most_spec("block_check_in_lead_max_mm", say("Nose short of a block when it shows occupied, most"), "mm"),
    least_spec("block_check_out_lag_min_mm", say("Tail beyond a block when it shows clear, least"), "mm"),
    most_spec("block_check_out_lag_max_mm", say("Tail beyond a block when it shows clear, most"), "mm"),
    count_spec("block_false_clears", say("Times that an occupied block showed clear")),
    count_spec("block_outputs_missed", say("Changes of occupancy that the outputs missed")),
    count_spec("block_outputs_extra", say("Changes of the outputs that the cables do not explain")),
    most_spec("block_output_delay_max_ms", say("Outputs behind the reference decoder"), "ms"),
    count_spec("block_false_alarms", say("Alarms without a fault")),
)
SCATTERS = (
    size_spec("block_check_in_scatter_ms", say("Check-in's timing, standard deviation"), "ms", since=2),
    size_spec("block_check_out_scatter_ms", say("Check-out's timing, standard deviation"), "ms", since=2),
)
_BEAT_BITS = 8
_LEADS, _LAGS, _OUTPUTS = MEASURES[2:4], MEASURES[4:6], MEASURES[7:10]


class Passes(BlockStep):
    title = say("Check-in and check-out")

    def __post_init__(self) -> None:
        self.captures = len(self.settings.gaps_mm) * len(self.settings.speeds_m_s)
        self.measures = MEASURES + SCATTERS * shows_scatter(self.settings, self.drawing)

    def in_words(self) -> str:
        settings = self.settings
        what = say(
            "The vehicle crosses every boundary at each gap and speed. At the widest gap it also sets "
            "back over each, at {speed:g} m/s.",
            speed=settings.setback_speed_m_s,
        )
        return conditions(what, gaps_mm=settings.gaps_mm, speeds_m_s=settings.speeds_m_s)

    def acquire(self, bench: Session) -> None:
        settle_s = SETTLE_FRAMES * self.drawing.radio.frame_s
        for journey in journeys(self.settings, self.drawing, bench.limits):
            self.power_up(bench, journey.start_m, journey.notes["gap_mm"])
            with bench.capture(journey.name, self.listen(), **journey.notes) as recorder:
                for moves in journey.legs:
                    recorder.travel(*moves)
                    recorder.wait(settle_s)

    def _label(self, notes: Mapping[str, Any]) -> str:
        if "speed_m_s" in notes:
            return say("gap {gap_mm:g} mm, {speed:g} m/s", gap_mm=notes["gap_mm"], speed=notes["speed_m_s"])
        speed = self.settings.setback_speed_m_s
        return say("setting back at {speed:g} m/s, gap {gap_mm:g} mm", speed=speed, gap_mm=notes["gap_mm"])

    def _require_speeds(self, passes: list[DecodedPass], setback: Capture) -> None:
        """The nose and the tail must have crossed each boundary at the speed that is certified."""
        vehicle, inner_m = self.drawing.vehicle, self.drawing.boundaries_m[1:-1]
        nose_m, tail_m = inner_m - vehicle.nose_mm / 1e3, inner_m - vehicle.tail_mm / 1e3
        for each in passes:
            require_speed(each.capture, [*nose_m, *tail_m], each.capture.notes["speed_m_s"], "speeds_m_s")
        for leg, place_m in zip(legs_back(setback, tail_m), tail_m, strict=True):
            require_speed(leg, [place_m], self.settings.setback_speed_m_s, "setback_speed_m_s")

    def evaluate(self, data: StepData) -> StepResult:
        drawing, blocks = self.drawing, list(range(self.drawing.count - 1))
        captures = [*data.named("pass-"), data.captures["setback"]]
        every = [DecodedPass(capture, drawing, self._label(capture.notes)) for capture in captures]
        passes = [each for each in every if "speed_m_s" in each.capture.notes]
        self._require_speeds(passes, captures[-1])
        crossings, reach = list(product(passes, blocks)), Reach(drawing, data.accuracy)
        leads = [clearance(p, block + 1, data.accuracy, reach, clearing=False) for p, block in crossings]
        lags = [clearance(p, block, data.accuracy, reach, clearing=True) for p, block in crossings]
        disorder = [found for p in every[:-1] for found in _order(p, blocks)]
        disorder += _order(every[-1], sorted(2 * blocks))
        forward = say("{passes} passes", passes=len(passes))
        checked = say("{passes} passes and {setbacks} set-backs", passes=len(passes), setbacks=len(blocks))
        values = (
            count_discrepancies(disorder, checked),
            count_discrepancies((found for p in passes for found in _switching(p)), forward),
            *(worst(distances) for distances in (leads, lags) for worst in (smallest, largest)),
            count_discrepancies((found for p in every for found in p.false_clears(reach)), checked),
            *OutputTally.total(p.outputs for p in every).values(_OUTPUTS).values(),
            count_discrepancies(
                (p.discrepancy(say("alarm"), t) for p in every for t in p.alarms_s()), checked
            ),
            *(scatter_ms(crossings, each) for each in (leads, lags) if SCATTERS[0] in self.measures),
        )
        rows = Rows(
            [
                say("Pass"),
                say("Blocks"),
                say("Check-in (mm)"),
                say("Check-out (mm)"),
                say("Lead (mm)"),
                say("Lag (mm)"),
            ]
        )
        for (each, block), lead, lag in zip(crossings, leads, lags, strict=True):
            first_s = {(event.kind, event.block): event.time_s for event in reversed(each.reference.events)}
            times_s = first_s.get(("check-in", block + 1)), first_s.get(("check-out", block))
            cells = [
                say("none") if t is None else f"{position_at(each.capture, t) * 1e3:.0f}" for t in times_s
            ]
            cells += [cell(lead, ".1f"), cell(lag, ".1f")]
            flagged = data.flags(dict.fromkeys(_LEADS, lead) | dict.fromkeys(_LAGS, lag))
            rows.add(
                each.label,
                say("{first} to {second}", first=block + 1, second=block + 2),
                *cells,
                flagged=flagged,
            )
        table = rows.table(
            self.title,
            say(
                "Check-in and check-out are the carriage's positions when the reference decoder read each "
                "number. Lead and lag are the body's distance from the block when the unit's output changed."
            ),
        )
        shown = max(reversed(passes), key=lambda p: len(p.false_clears(reach)) + len(p.output_errors))
        clearances = plots.clearances([each for each, _ in crossings], leads, lags, data)
        items: list[ReportItem] = [plots.levels(shown), plots.occupancy(shown), clearances, table]
        return StepResult(dict(zip(self.measures, values, strict=True)), items)


def _event(kind: str, block: int) -> str:
    if kind == "check-in":
        return say("check-in of block {block}", block=block + 1)
    return say("check-out of block {block}", block=block + 1)


def _order(decoded: DecodedPass, boundaries: list[int]) -> list[Discrepancy]:
    """The first check-in or check-out that is out of order. `boundaries` names each by the block before it."""
    wanted = [step for block in boundaries for step in (("check-in", block + 1), ("check-out", block))]
    for step, event in zip_longest(wanted, decoded.reference.events):
        due = _event(*step) if step else say("nothing")
        if event is None:
            return [Discrepancy(say("no {event} ({journey})", event=due, journey=decoded.label))]
        if (event.kind, event.block) != step:
            return [
                decoded.discrepancy(
                    say("{event}, where {due} was due,", event=_event(event.kind, event.block), due=due),
                    event.time_s,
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
        if drawing.leaky_cable:  # its fading takes many bits, and a beat only two
            width = min(size_v.size, round(_BEAT_BITS * capture.rate_hz / drawing.radio.baud))
            smooth_v = np.convolve(size_v, np.full(width, 1 / width), "valid")
            size_v = size_v[width // 2 :][: smooth_v.size] - smooth_v
        if size_v.std() >= 0.35 * weaker_v:
            text = say("block {block}'s echo beats with a check signal, or is missing,", block=block + 1)
            discrepancies.append(decoded.discrepancy(text, capture.time_s[inside][0]))
        for event in decoded.reference.events:
            index = np.searchsorted(capture.time_s, event.time_s).clip(max=cable.check.size - 1)
            if (event.kind, event.block) == ("check-out", block) and not cable.check[index]:
                discrepancies.append(
                    decoded.discrepancy(
                        say("block {block}'s check signal was still off", block=block + 1), event.time_s
                    )
                )
    return discrepancies
