"""The steps of `three-wire`, one to a module."""

from collections.abc import Mapping
from functools import cached_property

from fixtures.systems.three_wire import Drawing
from procedures.acquisition.session import Session
from procedures.framework.track import SystemStep
from procedures.systems.three_wire.settings import Config, Settings


class ThreeWireStep(SystemStep[Settings, Drawing]):
    # With its loops closed the DUT makes its own tones, so the generator is not used.
    requires: tuple[str, ...] = ("digitizer", "encoder", "digital_inputs", "switchboard", "carriage")

    @cached_property
    def config(self) -> Config:
        return Config(self.settings, self.drawing)

    def settle(self, bench: Session, position_m: float, gap_m: float, relays: Mapping[str, bool]) -> None:
        """Move there, switch the relays, and wait for the last tone to die away and the next to build up."""
        bench.goto(position_m, gap_m)
        bench.switch(relays)
        bench.dwell(self.settings.settle_s)
