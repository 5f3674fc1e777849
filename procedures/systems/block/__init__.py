"""Block check-in and check-out by an echoed block number. See docs/reference/systems/block.md."""

from pathlib import Path

from fixtures.systems.block import FIXTURE, Drawing
from procedures.framework.step import Step
from procedures.framework.system import System
from procedures.systems.block import preflight
from procedures.systems.block.settings import Settings
from procedures.systems.block.steps import injected_faults, leaky_cable, passes, static
from procedures.systems.block.steps.injected_faults import InjectedFaults
from procedures.systems.block.steps.leaky_cable import LeakyCable
from procedures.systems.block.steps.passes import Passes
from procedures.systems.block.steps.static import StaticSignals
from reports.phrases import say


def _steps(settings: Settings, drawing: Drawing) -> list[Step]:
    preflight.check(settings, drawing)
    cable = [LeakyCable(settings, drawing)] if drawing.leaky_cable else []
    return [
        StaticSignals(settings, drawing),
        *cable,
        Passes(settings, drawing),
        InjectedFaults(settings, drawing),
    ]


SYSTEM = System(
    name="block",
    version=2,
    title=say("Block detection"),
    method=say(
        "After JPH0479866B2. Each block's cable carries its number as FSK with a checksum. The vehicle "
        "receives it at its rear antenna and echoes it from its front one. The rig decodes every cable "
        "itself, and holds the unit's occupancy outputs to that reference and to the encoder: at rest, through "
        "a power cut, in forward passes at each gap and speed, in a slow set-back over each boundary, and with "
        "the plan's fault relays energised in turn. Not covered, because the system's logic then shows an "
        "occupied block clear: a vehicle that moves with a dead transmitter, reversing under a fault, and speeds above "
        "those tested. "
        "Nor are entry into the first block, exit from the last, or the track's two outer ends. Levels are "
        "measured in the middle of each block."
    ),
    drawing=Drawing,
    fixture=FIXTURE,
    plan=Path(__file__).with_name("plan.toml"),
    model="fixtures.dut_models.block",
    diagnose="procedures.diagnosis.block",
    settings=Settings,
    measures=(
        *static.MEASURES,
        *leaky_cable.MEASURES,
        *passes.MEASURES,
        *passes.SCATTERS,
        *injected_faults.MEASURES,
    ),
    steps=_steps,
    requirements=preflight.requirements,
    omissions=preflight.omissions,
    forecast=preflight.forecast,
)
