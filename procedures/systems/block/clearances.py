"""Lead and lag: how far the body is from a block when the block's output changes, and how much that scatters."""

import math
from collections.abc import Sequence

import numpy as np

from fixtures.systems.block import Drawing
from procedures.framework.track import position_at, speed_at
from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.budget import COVERAGE, type_a
from procedures.metrology.measurement import MeasuredValue, no_value
from procedures.systems.block.decoding import CLEAR, OCCUPIED, DecodedPass
from procedures.systems.block.reach import Reach
from procedures.systems.block.settings import Settings
from reports.phrases import say

_LEAST_DOF = 15  # with fewer, a standard deviation is uncertain by over half


def clearance(
    decoded: DecodedPass, block: int, accuracy: BenchAccuracy, reach: Reach, *, clearing: bool
) -> MeasuredValue:
    """How far the body was outside a block when its output first went occupied, or first went clear.

    What the bench's bed and pitch do to that is taken out. The budget is the rig's alone: how the unit varies from
    one crossing to the next is `scatter_ms`.
    """
    drawing, capture, vehicle = decoded.drawing, decoded.capture, decoded.drawing.vehicle
    edges_s = capture.edges_s(decoded.lines[block], rising=clearing)
    boundary_m = float(drawing.boundaries_m[block + clearing])
    fields = {"block": block + 1, "journey": decoded.label}
    if not edges_s.size:
        why = say(
            "block {block} never went {state} ({journey})", state=CLEAR if clearing else OCCUPIED, **fields
        )
        return no_value(why, boundary_m)
    position_m = position_at(capture, edges_s[0])
    beyond_mm = position_m * 1e3 + (vehicle.tail_mm if clearing else vehicle.nose_mm) - boundary_m * 1e3
    budget = terms.position_mm(accuracy, position_m - capture.zero_m)
    budget |= terms.line_sampling(capture.slow_rate_hz, speed_at(capture, edges_s[0]) * 1e3)
    effect_mm, doubt = reach.bench_effect(block + clearing, capture.notes["gap_mm"], rear=clearing)
    beyond_mm, budget = beyond_mm - effect_mm, budget | doubt
    where = say("block {block}, {journey}", **fields)
    return MeasuredValue(beyond_mm if clearing else -beyond_mm, budget, where, boundary_m)


def shows_scatter(settings: Settings, drawing: Drawing) -> bool:
    """Whether the passes leave `scatter_ms` enough degrees of freedom."""
    boundaries = drawing.count - 1
    fitted = boundaries + len(set(settings.gaps_mm)) - 1 + (len(set(settings.speeds_m_s)) > 1)
    return boundaries * len(settings.gaps_mm) * len(settings.speeds_m_s) - fitted >= _LEAST_DOF


def scatter_ms(
    crossings: Sequence[tuple[DecodedPass, int]], distances: Sequence[MeasuredValue]
) -> MeasuredValue:
    """The standard deviation of an output's timing, from its clearance at each of `crossings`.

    A clearance is a distance for its boundary, one for its gap, and the speed times a delay. Those are fitted by
    least squares, and what is left over is the unit's scatter.
    """
    from scipy.special import chdtri, stdtrit

    if lost := [each for each in distances if each.value is None]:
        return lost[0]
    gaps, speeds = (
        np.array([each.capture.notes[key] for each, _ in crossings]) for key in ("gap_mm", "speed_m_s")
    )
    blocks = np.array([block for _, block in crossings])
    groups = [values[:, None] == np.unique(values) for values in (blocks, gaps)]
    model = np.column_stack([*groups, speeds]) / speeds[:, None]
    times_ms = np.array([each.value for each in distances]) / speeds
    fitted, _, rank, _ = np.linalg.lstsq(model, times_ms, rcond=1e-9)
    dof = len(crossings) - int(rank)
    deviation_ms = float(np.linalg.norm(times_ms - model @ fitted)) / math.sqrt(dof)
    # The interval of a standard deviation is lopsided, and its longer side is the one that faces the limit.
    most_ms = deviation_ms * math.sqrt(dof / chdtri(dof, (1 + COVERAGE) / 2))
    source = say("the upper chi-squared bound of a standard deviation from this many crossings")
    standard_ms = (most_ms - deviation_ms) / stdtrit(dof, (1 + COVERAGE) / 2)
    budget: terms.Budget = {say("sample size"): type_a(standard_ms, dof, source)}
    return MeasuredValue(deviation_ms, budget, say("over {count} crossings", count=len(crossings)))
