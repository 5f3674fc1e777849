"""Plan `phase-reversal`: a 180° step at every crossing, at the right place, at every gap."""

from pathlib import Path

from fixtures.systems.phase_reversal import FIXTURE, Drawing
from procedures.framework.step import Step
from procedures.framework.system import System
from procedures.systems.phase_reversal import measures, preflight
from procedures.systems.phase_reversal.settings import Settings
from procedures.systems.phase_reversal.steps.immunity import IMMUNITY, Immunity
from procedures.systems.phase_reversal.steps.line_continuity import LineContinuity
from procedures.systems.phase_reversal.steps.sweeps import Sweeps
from reports.phrases import say


def _steps(settings: Settings, drawing: Drawing) -> list[Step]:
    preflight.check(settings, drawing)
    left_out = dict(preflight.omissions(settings, drawing))
    swept = tuple(spec for spec in measures.ALL if spec not in left_out)
    immunity = [] if IMMUNITY in left_out else [Immunity(settings, drawing)]
    return [LineContinuity(settings, drawing), Sweeps(settings, drawing, swept), *immunity]


SYSTEM = System(
    name="phase-reversal",
    version=2,
    title=say("Phase reversal"),
    method=say(
        "The generator drives the crossed line while the carriage sweeps the antenna along it at each gap, "
        "and both ways at the narrowest at least. "
        "Phase is taken against the line current, and position from the encoder on the same clock. "
        "Each null is found by fitting the curve that the drawing predicts. The nulls' departures from their "
        "predicted places, less the lag between the two directions, give each crossing's error at each gap; an error "
        "that changes with the gap shows a tilted antenna. "
        "The antenna's phase is measured beside the crossings only."
    ),
    drawing=Drawing,
    fixture=FIXTURE,
    plan=Path(__file__).with_name("plan.toml"),
    model="fixtures.dut_models.phase_reversal",
    diagnose="procedures.diagnosis.phase_reversal",
    settings=Settings,
    measures=(*LineContinuity.measures, *measures.ALL, IMMUNITY),
    steps=_steps,
    requirements=preflight.requirements,
    omissions=preflight.omissions,
    forecast=preflight.forecast,
)
