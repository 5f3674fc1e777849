"""The steps of `speed`, one to a module."""

from instruments.roles import Waveform
from procedures.acquisition.session import Session
from procedures.framework.step import Step
from procedures.framework.track import wired_roles
from procedures.systems.speed import stimulus
from procedures.systems.speed.config import Config
from procedures.systems.speed.decoding import CarriagePasses
from procedures.systems.speed.settings import Setup


class SpeedStep(Step):
    """The steps of one plan share `passes`, since the DUT's outputs are evaluated on the earlier steps' captures."""

    def __init__(self, config: Config, passes: CarriagePasses) -> None:
        self.config, self.passes, self.settings = config, passes, config.settings
        self.requires = wired_roles(config.drawing)
        self.__post_init__()

    def __post_init__(self) -> None:
        """Set `measures` and `captures`, where they depend on the settings."""

    def transmit(self, bench: Session, setup: Setup, signal: Waveform | None = None) -> None:
        """Set the DUT's receiver to a setup, where the fixture has relays for that, and drive its transmitter."""
        if relays := self.config.relays(setup):
            bench.switch(relays)
        stimulus.play(self.config, bench, setup, signal)
