"""The station's bench: what it is, who has it, and how it was when last seen."""

import threading
import zlib
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any, Protocol

from fixtures.files.datafile import InputError
from instruments.roles import DAQ_ROLES
from procedures.framework.plan import Plan
from reports.phrases import say
from reports.record import Instrument, Measurement
from rig.bench.file import BenchFile, label, load_bench
from rig.bench.lock import IN_USE, BenchInUse, UnsafeMark
from rig.simulation.emulation import Emulation, check_rig_faults, known_defects, parse_defects
from rig.simulation.lab import parse_lab
from rig.simulation.models import require_applicable
from rig.station import views
from rig.station.errors import Refused
from rig.station.feed import Feed


class Holder(Protocol):
    def stop(self) -> None:
        """Ask it to make the bench safe and let go."""


@dataclass(frozen=True)
class Training:
    """What is built into the emulated bench, until it is changed or the station restarts."""

    pace: float | None
    defects: dict[str, float | None] = field(default_factory=dict)
    rig_faults: tuple[str, ...] = ()
    lab: str = ""  # as for `--lab`


class StationBench:
    """Without a `file`, the bench is emulated. A file is read again each time that the bench is taken."""

    def __init__(self, feed: Feed, file: Path | None, pace: float | None, data: Path) -> None:
        self._feed, self.file, self.data = feed, file, data
        self.training = Training(pace)
        self._turn = threading.Condition()
        self._holder: Holder | None = None
        self._busy = ""
        self._closed = False
        self._takes = 0
        self._marked: str | None = None  # the warning that the bench's mark last gave
        feed.publish(emulated=file is None or load_bench(file).emulator is not None, health={})

    def take(self, holder: Holder, busy: str) -> None:
        """`busy` is what others are told meanwhile."""
        with self._turn:
            if self._closed:
                raise Refused(say("The station is shutting down."), 503)
            if self._holder is not None:
                raise Refused(self._busy, 409)
            self._holder, self._busy = holder, busy
            self._takes += 1
            self._feed.publish(manual_ended=None)

    def let_go(self, **parts: Any) -> None:
        """A screen that sees these parts finds the bench free."""
        with self._turn:
            self._holder = None
            self._feed.publish(**parts)
            self._turn.notify_all()

    def stop(self) -> bool:
        """Ask whoever has the bench to stop. Returns whether anyone had it."""
        if (holder := self._holder) is not None:
            holder.stop()
        return holder is not None

    def close(self) -> None:
        """Returns once the bench is safe and any run is stored."""
        with self._turn:
            self._closed = True
        self.stop()
        with self._turn:
            self._turn.wait_for(lambda: self._holder is None)

    def setup(self, plan: Plan | None = None, serial: str = "") -> BenchFile | Emulation:
        """An emulated unit is made from its serial, so a retest meets the same unit."""
        if self.file is not None:
            return load_bench(self.file)
        training = self.training
        for name in training.defects if plan else ():
            system = known_defects()[name][0]
            if plan and system not in [each.name for each in plan.procedures]:
                raise InputError(
                    say(
                        "The training defect is in the {system} unit, which plan {name} does not test. Choose "
                        "another plan, or have an engineer clear the defect on the Bench page.",
                        system=system,
                        name=plan.name,
                    )
                )
        for procedure in plan.procedures if plan else ():
            require_applicable(training.defects, procedure.fixture, {procedure.name: procedure.system})
        seed, lab = zlib.crc32(serial.encode()), parse_lab(training.lab.split())
        return Emulation(seed, training.defects, training.rig_faults, training.pace, lab=lab)

    def train(self, defect: str, rig_fault: str, pace: float | None, lab: str = "") -> None:
        if self.file is not None:
            raise Refused(
                say("Only the station's own emulated bench takes defects. Start it without --bench."), 409
            )
        try:
            defects = parse_defects([defect] if defect else [])
            faults = check_rig_faults([rig_fault] if rig_fault else [])
            parse_lab(lab.split())
        except InputError as error:
            raise Refused(str(error).partition(" ")[2]) from None
        self.training = replace(self.training, pace=pace, defects=defects, rig_faults=faults, lab=lab)
        self._feed.publish(training=bool(defects or faults or lab))

    def unsafe(self, warning: str | None) -> None:
        """Put a warning on every screen, or with None, take it down."""
        self._feed.publish(unsafe=warning)

    def look(self) -> None:
        """Show whether the bench was left unsafe, by this station or by any other command.

        Only a change is shown. While the station holds the bench, its holder gives the warnings.
        """
        file, takes = self.file, self._takes
        if file is None or self._holder is not None or self._closed:
            return
        try:
            warning = UnsafeMark(load_bench(file)).warning_if_free()
        except InputError:  # the screens' notices report a file that cannot be read
            return
        except BenchInUse:
            warning, in_use = self._marked, True
        else:
            in_use = False
        with self._turn:
            if takes != self._takes:
                return
            if in_use:  # by another command, so how manual control left the outputs no longer holds
                self._feed.publish(manual_ended=None)
            if warning != self._marked:
                self._marked = warning
                self.unsafe(warning)

    def seen(
        self,
        instruments: Sequence[Instrument],
        problems: Sequence[str],
        tried: Collection[str] = (),
        when: datetime | None = None,
    ) -> None:
        """`tried` are the roles that were to be opened. Only their instruments can have failed to answer."""
        if not instruments and any(line.startswith(IN_USE) for line in problems):
            return  # another command holds the bench, so nothing was seen
        tables = {role: "daq" if role in DAQ_ROLES else role for role in tried}
        if self.file is not None:
            with suppress(InputError):
                tables = load_bench(self.file).roles
        wanted = {label(table) for role, table in tables.items() if role in tried}
        self._note(
            seen=views.local_time(when or datetime.now(UTC)),
            instruments=[each.model_dump(mode="json") for each in instruments],
            silent=sorted(wanted - {each.role for each in instruments}) if problems else [],
            problems=list(problems),
        )

    def proved(self, results: Sequence[Measurement], when: datetime | None = None) -> None:
        self._note(proved=views.local_time(when or datetime.now(UTC)), self_test=views.results(results))

    def calibrations(self, today: date) -> dict[str, tuple[date, int]]:
        """By role: when each is due, and in how many days."""
        if self.file is None:
            seen = self._feed.get("health").get("instruments", ())
            due = {i["role"]: date.fromisoformat(i["calibration_due"]) for i in seen if i["calibration_due"]}
        else:
            drivers = load_bench(self.file).drivers.items()
            due = {label(table): each.calibration_due for table, each in drivers if each.calibration_due}
        return {role: (day, (day - today).days) for role, day in due.items()}

    def _note(self, **news: Any) -> None:
        self._feed.publish(health=self._feed.get("health") | news)
