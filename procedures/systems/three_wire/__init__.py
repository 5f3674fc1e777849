"""Acceptance of a three-wire section with its ground station and vehicle unit (JPS6119186B2)."""

from pathlib import Path

from fixtures.systems.three_wire import FIXTURE, Drawing
from procedures.framework.step import Step
from procedures.framework.system import System
from procedures.systems.three_wire import preflight
from procedures.systems.three_wire.settings import Config, Settings
from procedures.systems.three_wire.steps.absent_loop import AbsentLoop
from procedures.systems.three_wire.steps.information_tones import InformationTones
from procedures.systems.three_wire.steps.injected_breaks import InjectedBreaks
from procedures.systems.three_wire.steps.loop_margins import LoopMargins
from procedures.systems.three_wire.steps.low_drive import LowDrive
from procedures.systems.three_wire.steps.max_gap import MaxGap
from reports.phrases import say

_STEPS = (LowDrive, LoopMargins, AbsentLoop, InformationTones, MaxGap, InjectedBreaks)


def _steps(settings: Settings, drawing: Drawing) -> list[Step]:
    has_max_gap = bool(Config(settings, drawing).max_gaps_m)
    return [step(settings, drawing) for step in _STEPS if has_max_gap or step is not MaxGap]


SYSTEM = System(
    name="three-wire",
    version=2,
    title=say("Three-wire line"),
    method=say(
        "With the unit's amplifiers off, a generator drives the line and the coils at a low level, and each "
        "transfer is measured against the drive. The amplifiers are then measured with their loops open, "
        "which gives every loop's gain and phase. With the loops closed, the vehicle is driven in, along and "
        "out at each gap, and relays break the line. The rig hears the tones on the amplifiers' outputs and "
        "compares them, and the unit's own outputs, with the truth table of JPS6119186B2. Times run from a "
        "relay's auxiliary contact. The worst condition of each time is repeated, and the mean is judged. "
        "Silence counts only between two tones heard in the same capture, and wide-band power shows any howl. "
        "The vehicle's outputs are read only now and then, so the times given are those of the tones and the "
        "ground's outputs. No output is read with the unit unpowered."
    ),
    drawing=Drawing,
    fixture=FIXTURE,
    plan=Path(__file__).with_name("plan.toml"),
    model="fixtures.dut_models.three_wire",
    diagnose="procedures.diagnosis.three_wire",
    settings=Settings,
    measures=tuple(spec for step in _STEPS for spec in step.measures),
    steps=_steps,
    requirements=preflight.requirements,
    omissions=preflight.omissions,
)
