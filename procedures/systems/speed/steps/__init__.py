"""The steps of `speed`, one to a module."""

from procedures.framework.step import Step
from procedures.framework.track import wired_roles
from procedures.systems.speed.config import Config
from procedures.systems.speed.decoding import CarriagePasses


class SpeedStep(Step):
    """The steps of one plan share `passes`, since the DUT's outputs are evaluated on the earlier steps' captures."""

    def __init__(self, config: Config, passes: CarriagePasses) -> None:
        self.config, self.passes, self.settings = config, passes, config.settings
        self.requires = wired_roles(config.drawing)
        self.__post_init__()

    def __post_init__(self) -> None:
        """Set `measures` and `captures`, where they depend on the settings."""
