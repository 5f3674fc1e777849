"""The emulated laboratory that units are tried in. It is plain data, so that it can go to any process."""

import tempfile
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from fixtures.systems.standard import load_standard
from procedures.acquisition.events import RunObserver
from procedures.framework.plan import Plan, plan_from
from reports import heap
from reports.record import Calibration, Job, Record
from reports.store import DATABASE_FILE, Store
from rig.run.calibration import Calibrator
from rig.run.runner import Request, Unattended, run
from rig.simulation.emulation import Emulation
from rig.simulation.lab import Lab


@cache
def _empty_database() -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        Store(folder).close()
        return Path(folder, DATABASE_FILE).read_bytes()


class _Scratch(Store):
    """For a run that is thrown away: its tables are copied ready made, and its captures are not written."""

    def __init__(self, folder: str) -> None:
        Path(folder, DATABASE_FILE).write_bytes(_empty_database())
        super().__init__(folder)

    def save_capture(self, *_: object, **__: object) -> None:
        pass


@dataclass(frozen=True)
class Laboratory:
    """Units take `calibrations` in turn, so that a campaign does not rest on one calibration's luck."""

    plan_data: Mapping[str, Any]
    lab: Lab = field(default_factory=dict)
    calibrations: tuple[Calibration, ...] = ()

    @property
    def systems(self) -> list[str]:
        return list(self.plan_data["procedures"])

    def plan_of(self, *systems: str) -> Plan:
        """The part of the plan that tests these systems, without the plan's own checks, steps and phases."""
        data = self.plan_data
        procedures = {system: data["procedures"][system] for system in systems}
        part = {**data, "procedures": procedures, "checks": [], "phases": [], "steps": []}
        return replace(plan_from(part, data["name"], only=data["limits"]), serial_pattern=".+")

    def calibrate(self, seed: int) -> Calibration:
        """On a day, and with a standard, that this seed picks. Raises RigError if the rig is refused."""
        standard = load_standard().model_copy(update={"serial": f"EMULATED-{seed}"})
        with tempfile.TemporaryDirectory() as folder, Store(folder) as store:
            bench = Emulation(10**9 + seed, lab=self.lab)
            calibrator = Calibrator(
                bench, store, Unattended(), threading.Event(), RunObserver(), standard=standard
            )
            return calibrator.calibrate(self.plan_of(*self.systems))

    def calibration_for(self, seed: int) -> Calibration | None:
        turn = seed // max(1, len(self.systems))
        return self.calibrations[turn % len(self.calibrations)] if self.calibrations else None

    def examine(self, plan: Plan, emulation: Emulation) -> Record:
        """A run that is not kept. The emulation's own `lab` goes over the laboratory's."""
        heap.suit_to_runs()  # this may be a campaign's worker, which no command has prepared
        bench, calibration = (
            replace(emulation, lab={**self.lab, **emulation.lab}),
            self.calibration_for(emulation.seed),
        )
        request = Request(plan, Job(serial="trial"), bench, False, certify=False, calibration=calibration)
        with tempfile.TemporaryDirectory() as folder, _Scratch(folder) as store:
            return run(request, store).record
