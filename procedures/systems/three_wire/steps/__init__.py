"""The steps of `three-wire`, one to a module."""

from functools import cached_property

from fixtures.systems.three_wire import Drawing
from procedures.framework.track import SystemStep
from procedures.systems.three_wire.settings import Config, Settings


class ThreeWireStep(SystemStep[Settings, Drawing]):
    # With its loops closed the DUT makes its own tones, so the generator is not used.
    requires: tuple[str, ...] = ("digitizer", "encoder", "digital_inputs", "switchboard", "carriage")

    @cached_property
    def config(self) -> Config:
        return Config(self.settings, self.drawing)
