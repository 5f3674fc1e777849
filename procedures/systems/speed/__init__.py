"""Speed from the time between two crossings (JPS6118988B2). See docs/reference/systems/speed.md."""

from pathlib import Path

from fixtures.systems.speed import FIXTURE, Drawing
from procedures.framework.step import Step
from procedures.framework.system import System
from procedures.systems.speed import dut_outputs, preflight
from procedures.systems.speed.decoding import CarriagePasses
from procedures.systems.speed.settings import Settings
from procedures.systems.speed.steps import SpeedStep, carriage_passes, changing_gap, static
from procedures.systems.speed.steps.carriage_passes import SpeedAgainstEncoder
from procedures.systems.speed.steps.changing_gap import ChangingGap
from procedures.systems.speed.steps.overspeed import FLAG_ERRORS, Overspeed
from procedures.systems.speed.steps.own_outputs import OwnOutputs
from procedures.systems.speed.steps.simulated_passes import SimulatedPasses, simulations
from procedures.systems.speed.steps.static import StaticSignals
from reports.phrases import say


def _steps(settings: Settings, drawing: Drawing) -> list[Step]:
    config = preflight.checked_config(settings, drawing)
    wanted: dict[type[SpeedStep], object] = {
        StaticSignals: True,
        SpeedAgainstEncoder: True,
        Overspeed: settings.overspeed_trials_pct,
        ChangingGap: settings.changing_gap_mm,
        OwnOutputs: drawing.wiring.clocked,
        SimulatedPasses: simulations(config),
    }
    passes = CarriagePasses(config)
    return [step(config, passes) for step, reason in wanted.items() if reason]


SYSTEM = System(
    name="speed",
    version=2,
    title=say("Speed"),
    method=say(
        "The vehicle's transmitter, excited by the generator, drives its antenna over a line with two "
        "crossings. The reference decoder times the two phase reversals of f2 and divides the distance between "
        "the nulls that the drawing predicts by that time. Arrangement (a) takes both carriers from the crossed "
        "line; (b) takes f1, with its data, from an uncrossed line; (c) sends f2 alone and takes its reference "
        "from the uncrossed line. Moved passes were made by the carriage and are judged against its encoder. "
        "Played passes, where listed, were not moved: the coupling measured on a slow pass was played through "
        "the antenna with the carriage at rest. Where the unit's own outputs are wired, they are compared with "
        "the reference decoder. "
        "Not covered: the line's ends beyond the passes, levels other than at one place at rest, and which "
        "line the unit's meter takes f1 from in (b), since both lines carry it."
    ),
    drawing=Drawing,
    fixture=FIXTURE,
    plan=Path(__file__).with_name("plan.toml"),
    model="fixtures.dut_models.speed",
    diagnose="procedures.diagnosis.speed",
    settings=Settings,
    measures=(
        *static.MEASURES,
        *(carriage_passes.ERROR, carriage_passes.BIT_ERRORS, FLAG_ERRORS, changing_gap.ERROR),
        *dut_outputs.CARRIAGE,
        *dut_outputs.SIMULATED,
        dut_outputs.SCATTER,
    ),
    steps=_steps,
    requirements=preflight.requirements,
    omissions=preflight.omissions,
    forecast=preflight.forecast,
)
