"""Plan `phase-reversal`: a 180° step at every crossing, at the right place, at every gap."""

from functools import partial
from pathlib import Path

from fixtures.systems.phase_reversal import FIXTURE, Drawing
from procedures.framework.step import FunctionStep, Step
from procedures.framework.system import LeftOut, System
from procedures.systems.phase_reversal import judge, sweeps
from procedures.systems.phase_reversal.sweeps import Settings
from procedures.systems.phase_reversal.untested import why_no_drift


def _omissions(settings: Settings, drawing: Drawing) -> list[LeftOut]:
    why = why_no_drift(settings, drawing)
    return [(judge.DRIFT, why)] if why else []


def _stages(settings: Settings, drawing: Drawing) -> list[Step]:
    left_out = dict(_omissions(settings, drawing))
    swept = tuple(quantity for quantity in judge.SWEPT if quantity not in left_out)
    return [
        FunctionStep(
            "Line continuity",
            (judge.LINE_CURRENT,),
            partial(sweeps.probe_line, settings, drawing),
            partial(judge.line, settings, drawing),
            captures=1,
            gate=True,
        ),
        FunctionStep(
            "Sweeps",
            swept,
            partial(sweeps.sweep, settings, drawing),
            partial(judge.sweeps, settings, drawing, swept),
            captures=2 * len(settings.gaps_mm),
        ),
    ]


SYSTEM = System(
    name="phase-reversal",
    version=1,
    title="Phase reversal",
    method=(
        "The generator drives the crossed line while the carriage sweeps the antenna along it, both ways at "
        "each gap. Phase is taken against the line current, and position from the encoder on the same clock. "
        "Each null is found by fitting the curve that the drawing predicts. The nulls' departures from their "
        "predicted places, averaged over both directions, give each crossing's error at each gap; an error "
        "that changes with the gap shows a tilted antenna."
    ),
    drawing=Drawing,
    fixture=FIXTURE,
    plan=Path(__file__).with_name("plan.toml"),
    model="fixtures.dut_models.phase_reversal",
    settings=Settings,
    measures=(judge.LINE_CURRENT, *judge.SWEPT),
    steps=_stages,
    requirements=sweeps.needs,
    omissions=_omissions,
    forecast=sweeps.forecast,
)
