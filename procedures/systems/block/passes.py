"""The order and positions of check-in and check-out, and the unit's outputs on a sound track."""

import math
from itertools import zip_longest

import numpy as np

from fixtures.systems.block import Drawing
from fixtures.systems.block.drawing import ROOM_MM
from procedures.framework.step import StepData, StepResult
from procedures.metrology.accuracy import BenchAccuracy, rectangular
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.block import plots
from procedures.systems.block.journey import DecodedPass, Lapse, counted
from reports.record import Table

QUANTITIES = (
    MeasurementSpec("block_order_errors", "Journeys whose check-ins and check-outs are out of order"),
    MeasurementSpec("block_switch_errors", "Times that a check signal was not switched off or on"),
    MeasurementSpec(
        "block_check_in_lead_min_mm", "Nose short of a block when it shows occupied, least", "mm"
    ),
    MeasurementSpec("block_check_in_lead_max_mm", "Nose short of a block when it shows occupied, most", "mm"),
    MeasurementSpec("block_check_out_lag_min_mm", "Tail beyond a block when it shows clear, least", "mm"),
    MeasurementSpec("block_check_out_lag_max_mm", "Tail beyond a block when it shows clear, most", "mm"),
    MeasurementSpec("block_false_clears", "Times that an occupied block showed clear"),
    MeasurementSpec("block_outputs_missed", "Changes of occupancy that the outputs missed"),
    MeasurementSpec("block_outputs_extra", "Changes of the outputs that the cables do not explain"),
    MeasurementSpec("block_output_delay_max_ms", "Outputs behind the reference decoder", "ms"),
    MeasurementSpec("block_false_alarms", "Alarms without a fault"),
)


def _order(journey: DecodedPass, boundaries: list[int]) -> list[Lapse]:
    """The first event that is not what crossing these boundaries, each after its block, should give."""
    wanted = [step for block in boundaries for step in (("check-in", block + 1), ("check-out", block))]
    for step, event in zip_longest(wanted, journey.reference.events):
        due = f"{step[0]} of block {step[1] + 1}" if step else "nothing"
        if event is None:
            return [Lapse(f"no {due} ({journey.label})")]
        if (event.kind, event.block) != step:
            return [
                journey.lapse(f"{event.kind} of block {event.block + 1}, where {due} was due,", event.time_s)
            ]
    return []


def _switching(journey: DecodedPass) -> list[Lapse]:
    """A check signal must be off under the vehicle, and on again before its block is checked out."""
    capture, drawing = journey.capture, journey.drawing
    spare_m = ROOM_MM / 4e3  # in the shortest blocks, a berth is a single point
    lapses = []
    for block, cable in enumerate(journey.reference.cables):
        first_m, last_m = drawing.berth_m(block)
        inside = (capture.position_m > first_m - spare_m) & (capture.position_m < last_m + spare_m)
        # An echo alone keeps its size. With the check signal it beats, by 0.7 of the weaker of the two.
        size_v = np.abs(journey.emf_v[block][inside])
        weaker_v = min(drawing.ground.check_mv / 1e3, float(size_v.mean()))
        if size_v.std() >= 0.35 * weaker_v:
            what = f"block {block + 1}'s echo beats with a check signal, or is missing,"
            lapses.append(journey.lapse(what, capture.time_s[inside][0]))
        for event in journey.reference.events:
            index = np.searchsorted(capture.time_s, event.time_s).clip(max=cable.check.size - 1)
            if (event.kind, event.block) == ("check-out", block) and not cable.check[index]:
                lapses.append(journey.lapse(f"block {block + 1}'s check signal was still off", event.time_s))
    return lapses


def _timing_s(drawing: Drawing, crossings: int, *, clearing: bool) -> float:
    """How the worst of this many crossings at one speed scatters from run to run, as the unit's frames run free.

    Check-in waits for a bit that jams the check signal. Check-out waits for the ground's frame and then for the
    vehicle's, and the greatest of n sums of two such waits scatters about ∛n times less than one sum.
    """
    if not clearing:
        return rectangular(1 / drawing.radio.baud)
    return math.sqrt(2) * rectangular(drawing.radio.frame_s / 2) / math.cbrt(crossings)


def _clearance(
    journey: DecodedPass, block: int, tolerances: BenchAccuracy, gaps: int, *, clearing: bool
) -> MeasuredValue:
    """How far the body was outside a block when its output first went occupied, or first went clear."""
    drawing, state = journey.drawing, "clear" if clearing else "occupied"
    edges_s = journey.capture.edges_s(journey.lines[block], rising=clearing)
    boundary_m = float(drawing.boundaries_m[block + clearing])
    if not edges_s.size:
        return MeasuredValue(
            None, where=f"block {block + 1} never went {state} ({journey.label})", position_m=boundary_m
        )
    time_s = float(edges_s[0])
    end_mm = journey.position_m(time_s) * 1e3 + (
        drawing.vehicle.tail_mm if clearing else drawing.vehicle.nose_mm
    )
    beyond_mm = end_mm - boundary_m * 1e3
    budget = journey.position_budget_mm(time_s, tolerances)
    scatter_s = _timing_s(drawing, gaps * (drawing.count - 1), clearing=clearing)
    budget["timing of the unit's frames"] = scatter_s * journey.capture.notes["speed_m_s"] * 1e3
    return MeasuredValue(
        beyond_mm if clearing else -beyond_mm, budget, f"block {block + 1}, {journey.label}", boundary_m
    )


def _row(journey: DecodedPass, block: int, lead: MeasuredValue, lag: MeasuredValue) -> list[str]:
    """The crossing from `block` to the next."""
    heard = {(event.kind, event.block): event.time_s for event in reversed(journey.reference.events)}
    times_s = [heard.get(step) for step in (("check-in", block + 1), ("check-out", block))]
    return [
        journey.label,
        f"{block + 1} to {block + 2}",
        *("none" if t is None else f"{journey.position_m(t) * 1e3:.0f}" for t in times_s),
        *("none" if f.value is None else f"{f.value:.1f}" for f in (lead, lag)),
    ]


def judge(drawing: Drawing, evidence: StepData) -> StepResult:
    passes = [DecodedPass(capture, drawing) for capture in evidence.named("pass-")]
    setback = DecodedPass(evidence.captures["setback"], drawing)
    journeys, blocks = [*passes, setback], list(range(drawing.count - 1))
    crossings = [(journey, block) for journey in passes for block in blocks]
    gaps = len({journey.capture.notes["gap_mm"] for journey in passes})
    leads = [_clearance(j, block + 1, evidence.accuracy, gaps, clearing=False) for j, block in crossings]
    lags = [_clearance(j, block, evidence.accuracy, gaps, clearing=True) for j, block in crossings]
    disorder = [lapse for j in passes for lapse in _order(j, blocks)] + _order(setback, sorted(2 * blocks))
    forward = f"{len(passes)} passes"
    every = f"{forward} and {len(blocks)} set-backs"
    figures = {
        "block_order_errors": counted(disorder, every),
        "block_switch_errors": counted([lapse for j in passes for lapse in _switching(j)], forward),
        "block_check_in_lead_min_mm": smallest(leads),
        "block_check_in_lead_max_mm": largest(leads),
        "block_check_out_lag_min_mm": smallest(lags),
        "block_check_out_lag_max_mm": largest(lags),
        "block_false_clears": counted([lapse for j in journeys for lapse in j.false_clears()], every),
        "block_outputs_missed": counted([lapse for j in journeys for lapse in j.missed], every),
        "block_outputs_extra": counted([lapse for j in journeys for lapse in j.extra], every),
        "block_output_delay_max_ms": largest(
            (delay for j in journeys for delay in j.delays), "no output followed the reference decoder"
        ),
        "block_false_alarms": counted([j.lapse("alarm", t) for j in journeys for t in j.alarms_s()], every),
    }

    def outside(name: str, figure: MeasuredValue) -> bool:
        low, high = evidence.limits[f"block_{name}_min_mm"][0], evidence.limits[f"block_{name}_max_mm"][1]
        value = figure.value
        return value is None or (low is not None and value < low) or (high is not None and value > high)

    table = Table(
        title="Check-in and check-out",
        columns=["Pass", "Blocks", "Check-in (mm)", "Check-out (mm)", "Lead (mm)", "Lag (mm)"],
        rows=[_row(*crossing, lead, lag) for crossing, lead, lag in zip(crossings, leads, lags, strict=True)],
        flagged=[
            index
            for index, (lead, lag) in enumerate(zip(leads, lags, strict=True))
            if outside("check_in_lead", lead) or outside("check_out_lag", lag)
        ],
        note="Check-in and check-out are the carriage's positions when the reference decoder read each "
        "number. Lead and lag are the body's distance from the block when the unit's output changed.",
    )
    shown = max(reversed(passes), key=lambda j: len(j.false_clears()) + len(j.missed) + len(j.extra))
    clearances = plots.clearances(crossings, leads, lags, evidence.limits)
    return StepResult(figures, [plots.levels(shown), plots.occupancy(shown), clearances, table])
