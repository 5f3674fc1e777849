"""Plan `phase-reversal`: a 180° step at every crossing, at the right place, at every gap."""

from functools import partial

from fixtures.phase_reversal import Drawing
from procedures.phase_reversal import judge, sweeps
from procedures.phase_reversal.sweeps import Settings
from procedures.procedure import Procedure, Stage


def _stages(settings: Settings, drawing: Drawing) -> list[Stage]:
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
            judge.swept(settings),
            partial(sweeps.sweep, settings, drawing),
            partial(judge.sweeps, settings, drawing),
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
)
