"""Plan `phase-reversal`: a 180° step at every crossing, at the right place, at every gap."""

from pathlib import Path

from fixtures.systems.phase_reversal import FIXTURE, Drawing
from procedures.framework.step import Step
from procedures.framework.system import System
from procedures.systems.phase_reversal import preflight
from procedures.systems.phase_reversal.settings import Settings
from procedures.systems.phase_reversal.steps import sweeps
from procedures.systems.phase_reversal.steps.line_continuity import LineContinuity


def _steps(settings: Settings, drawing: Drawing) -> list[Step]:
    left_out = dict(preflight.omissions(settings, drawing))
    measures = tuple(spec for spec in sweeps.MEASURES if spec not in left_out)
    return [LineContinuity(settings, drawing), sweeps.Sweeps(settings, drawing, measures)]


SYSTEM = System(
    name="phase-reversal",
    version=1,
    title="Phase reversal",
    method=(
        "The generator drives the crossed line while the carriage sweeps the antenna along it, both ways at "
        "each gap. Phase is taken against the line current, and position from the encoder on the same clock. "
        "Each null is found by fitting the curve that the drawing predicts. The nulls' departures from their "
        "predicted places, averaged over both directions, give each crossing's error at each gap; an error "
        "that changes with the gap shows a tilted antenna. "
        "The antenna's phase is measured beside the crossings only."
    ),
    drawing=Drawing,
    fixture=FIXTURE,
    plan=Path(__file__).with_name("plan.toml"),
    model="fixtures.dut_models.phase_reversal",
    diagnose="procedures.diagnosis.phase_reversal",
    settings=Settings,
    measures=(*LineContinuity.measures, *sweeps.MEASURES),
    steps=_steps,
    requirements=preflight.requirements,
    omissions=preflight.omissions,
    forecast=preflight.forecast,
)
