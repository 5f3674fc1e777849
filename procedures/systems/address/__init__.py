"""Plan `address`: each address is read at its own crossing, at every gap and speed, and none on plain track."""

from pathlib import Path

from fixtures.systems.address import FIXTURE, Drawing
from procedures.framework.system import System
from procedures.systems.address import dut_outputs, preflight
from procedures.systems.address.settings import Settings
from procedures.systems.address.steps import passes
from reports.phrases import say

SYSTEM = System(
    name="address",
    version=2,
    title=say("Address code"),
    method=say(
        "The carriage takes the three antennas forward over plain track and the address section, once at each "
        "gap and speed. A slow pass is slow at every crossing, and hurries between them. "
        "The reference decoder compares the antennas with each other, takes one bit at each "
        "crossing and shifts it into a register. Each reading is placed by the encoder and set against the "
        "drawing. Where the unit's receiver is wired, its register is cleared before each pass, and its count "
        "pulses and address outputs are set against the decoder's. Travel in reverse is not certified. "
        "Nor are the line's ends: every antenna stays half a short interval inside them."
    ),
    drawing=Drawing,
    fixture=FIXTURE,
    plan=Path(__file__).with_name("plan.toml"),
    model="fixtures.dut_models.address",
    diagnose="procedures.diagnosis.address",
    settings=Settings,
    measures=(*passes.MEASURES, *dut_outputs.PULSES, *dut_outputs.GATES),
    steps=lambda settings, drawing: [passes.Passes(settings, drawing)],
    requirements=preflight.requirements,
    omissions=preflight.omissions,
    forecast=preflight.forecast,
)
