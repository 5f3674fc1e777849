"""Plan `phase-reversal`: a 180° step at every crossing, at the right place, at every gap."""

from functools import partial

from fixtures.phase_reversal import Drawing
from procedures.phase_reversal import judge, sweeps
from procedures.phase_reversal.sweeps import Settings
from procedures.phase_reversal.untested import why_no_drift
from procedures.procedure import LeftOut, Procedure, Stage


def _omissions(settings: Settings, drawing: Drawing) -> list[LeftOut]:
    why = why_no_drift(settings, drawing)
    return [(judge.DRIFT, why)] if why else []


def _stages(settings: Settings, drawing: Drawing) -> list[Stage]:
    left_out = dict(_omissions(settings, drawing))
    swept = tuple(quantity for quantity in judge.SWEPT if quantity not in left_out)
    return [
        Stage(
            "Line continuity",
            (judge.LINE_CURRENT,),
            partial(sweeps.probe_line, settings, drawing),
            partial(judge.line, settings, drawing),
            captures=1,
            gate=True,
        ),
        Stage(
            "Sweeps",
            swept,
            partial(sweeps.sweep, settings, drawing),
            partial(judge.sweeps, settings, drawing, swept),
            captures=2 * len(settings.gaps_mm),
        ),
    ]


PROCEDURE = Procedure(
    title="Phase reversal",
    method=(
        "The generator drives the crossed line while the carriage sweeps the antenna along it, both ways at "
        "each gap. Phase is taken against the line current, and position from the encoder on the same clock. "
        "Each null is found by fitting the curve that the drawing predicts. The nulls' departures from their "
        "predicted places, averaged over both directions, give each crossing's error at each gap; an error "
        "that changes with the gap shows a tilted antenna."
    ),
    settings=Settings,
    quantities=(judge.LINE_CURRENT, *judge.SWEPT),
    stages=_stages,
    needs=sweeps.needs,
    omissions=_omissions,
    forecast=sweeps.forecast,
)
