"""The emulators on loopback with the twin behind them, and the bench file that names them."""

from collections.abc import Callable
from contextlib import ExitStack
from datetime import date, timedelta
from typing import Self

import numpy as np

from fixtures.dut_models.model import DutModel
from fixtures.dut_models.workshop import as_built
from fixtures.files.fixture import Fixture
from fixtures.physics.pose import Pose
from instruments.emulators.faults import DAQ_FAULTS
from instruments.emulators.generators.generator import GeneratorEmulator
from instruments.emulators.generators.keysight import KeysightEmulator
from instruments.emulators.generators.rigol import RigolEmulator
from instruments.emulators.generators.siglent import SiglentEmulator
from instruments.emulators.grbl.controller import GrblEmulator
from instruments.emulators.grbl.mechanics import CENTRE_Y_MM
from instruments.emulators.grbl.settings import Settings
from instruments.emulators.lcr_meter import LcrMeterEmulator
from instruments.emulators.ni.server import DaqEmulator
from instruments.emulators.ni.tasks import ANALOG_CARDS
from procedures.acquisition.bench import LOOPBACK_RELAY
from procedures.calibration.acquire import SYSTEM as STANDARD
from procedures.framework.catalog import NO_SYSTEMS, Systems
from procedures.metrology.accuracy import BenchAccuracy
from rig.bench.file import BenchFile, bench_from
from rig.simulation.changer import ChangerServer
from rig.simulation.emulation import Emulation
from rig.simulation.models import dut_for
from rig.simulation.twin.world import Construction, World

GENERATORS: dict[str, Callable[[World], GeneratorEmulator]] = {
    "keysight": KeysightEmulator,
    "rigol": RigolEmulator,
    "siglent": SiglentEmulator,
}
_HOME_MM = 1900.0, 60.0
_METER_ACCURACY = {"accuracy_percent": 0.1, "accuracy_ohm": 0.005, "accuracy_uh": 0.02}
# How many chances a fault lets pass, so that it strikes with the bench at work rather than while connecting.
_FAULT_AFTER = {"daq": 4, "generator": 1, "stage": 2}


def reach_mm() -> tuple[float, float]:
    """The track positions between which the emulated carriage can travel."""
    settings = Settings()
    return _HOME_MM[0] - float(settings.travel_mm[0]), _HOME_MM[0] - settings[27]


class EmulatedBench:
    """A context manager. `config` is an ordinary bench file: the drivers know nothing of what is behind it."""

    config: BenchFile

    def __init__(self, emulation: Emulation, own: Systems = NO_SYSTEMS) -> None:
        self._own = own = {**own, STANDARD.name: STANDARD}
        self._paced = bool(emulation.pace)
        allowed = BenchAccuracy()
        built = Construction(
            home_position_m=_HOME_MM[0] / 1e3,
            home_gap_m=_HOME_MM[1] / 1e3,
            loopback_relay=LOOPBACK_RELAY,
            home_m=allowed.home_mm / 1e3,
            encoder_ppm=allowed.encoder_ppm,
            gap_m=allowed.gap_mm / 1e3,
            timebase_ppm=allowed.timebase_ppm,
            gain_db=allowed.gain_db,
            phase_deg=allowed.phase_deg,
            generator_db=allowed.generator_db,
            meter_share=_METER_ACCURACY["accuracy_percent"] / 100,
            setting=Pose(allowed.set_offset_mm, allowed.set_tilt_deg),
            flawless=emulation.flawless,
            lab=emulation.lab,
        )
        unit_seed = emulation.seed if emulation.unit_seed is None else emulation.unit_seed

        def build(drawing: Fixture) -> DutModel:
            if emulation.toleranced:
                drawing = as_built(drawing, np.random.default_rng([unit_seed, 15]))
            return dut_for(drawing, emulation.defects, unit_seed, own)

        self.world = World(
            built,
            emulation.seed,
            build,
            emulation.pace,
        )
        self.generator = self.world.generator = GENERATORS[emulation.generator](self.world)
        self.stage = self.world.stage = GrblEmulator(self.world)
        self.daq = DaqEmulator(self.world, self.world)
        self.meter = LcrMeterEmulator(self.world, self.world)
        self._running = ExitStack()
        for fault in emulation.rig_faults:
            self.inject(fault)

    def inject(self, fault: str) -> None:
        """Arm a rig fault for the next run."""
        family = fault.partition("-")[0]
        victim = self.daq if fault in DAQ_FAULTS else self.stage if family == "stage" else self.generator
        victim.inject(fault, 0 if fault == "generator-hang-at-close" else _FAULT_AFTER.get(family, 0))

    def __enter__(self) -> Self:
        changer = ChangerServer(self.world, self._own)
        with ExitStack() as stack:
            for server in (self.generator, self.stage, self.daq, self.meter, changer):
                server.start()
                stack.callback(server.close)
            self._running = stack.pop_all()
        due = date.today() + timedelta(days=365)
        tables: dict[str, dict[str, object]] = {
            "generator": {"address": self.generator.address, "serial": self.generator.IDENTITY.split(",")[2]},
            "daq": {"server": self.daq.address, "serial": f"{ANALOG_CARDS['USB-6366'].serial:08X}"},
            "carriage": {
                "address": self.stage.address,
                "home_position_mm": _HOME_MM[0],
                "home_gap_mm": _HOME_MM[1],
                "home_offset_mm": -CENTRE_Y_MM,
            },
            "meter": {
                "address": self.meter.address,
                "serial": self.meter.IDENTITY.split(",")[2],
                **_METER_ACCURACY,
            },
        }
        dated = {name: {**table, "calibration_due": due} for name, table in tables.items()}
        self.config = bench_from(
            {"format": 1, **dated, "emulator": {"changer": changer.address, "paced": self._paced}},
            "the emulated bench",
        )
        return self

    def __exit__(self, *_: object) -> None:
        self._running.close()
