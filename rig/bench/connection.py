"""Taking hold of a bench, and leaving it safe."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import date
from pathlib import Path

from instruments.drivers.ni.errors import DaqSilent
from instruments.drivers.visa.link import LinkSilent
from instruments.errors import Cancelled, RigError
from procedures.acquisition.bench import Bench, with_encoder
from procedures.metrology.accuracy import CALIBRATED
from reports.phrases import joined, say
from reports.record import Instrument
from rig.bench.changer import Changer
from rig.bench.driver import OpenContext, Opened, same_serial
from rig.bench.file import BenchFile, label
from rig.bench.guard import Guard
from rig.bench.lock import UNSAFE, UnsafeMark, holding, noted
from rig.bench.slots import Slot, load_libraries, slots

Alarm = Callable[[str | None], None]  # is told a warning that the bench may not be safe, or None once it is

_HEAD_START_S = (
    0.25  # so instruments that answer are dealt with in order, and one that hangs holds up no other
)
_CLOSING_MIN_S = 8.0
_STRAGGLING_S = 15.0  # how long after closing was given up its thread is waited for
_POLL_S = 0.05  # on Windows, a long wait is deaf to Ctrl-C
_LOG = logging.getLogger(__name__)


class Connection:
    """A bench's instruments, opened side by side. Opening each makes it safe, so all are tried even if one fails.

    `problems` lists every one that could not be opened; `bench` is there only if it is empty. `mark` keeps
    the bench's state for the next process. With `suspect`, the bench is taken to have been left energised.
    `roles` narrows `bench` to those that a plan requires.
    """

    def __init__(
        self,
        config: BenchFile,
        cancel: threading.Event | None = None,
        alarm: Alarm = lambda _: None,
        mark: UnsafeMark | None = None,
        *,
        suspect: bool = False,
        roles: Collection[str] | None = None,
    ) -> None:
        self.config = config
        self._alarm, self._mark = alarm, mark
        self._warned = self._timed_out = False
        self._warning, self._closing = threading.Lock(), threading.Lock()
        self._troubles: list[str] | None = None
        self._bench: Bench | None = None
        self._libraries = load_libraries(config)
        left_unsafe = None if suspect or mark is None else mark.warning()
        if left_unsafe:
            self._warn(left_unsafe)

        self._slots = slots(config, OpenContext(cancel, self.notice))
        self._opened: dict[str, Opened] = {}
        failures: dict[str, Exception] = {}

        def open_one(slot: Slot) -> None:
            _await_straggler(slot, cancel)
            try:
                self._opened[slot.table] = slot.open()
            except Exception as error:
                failures[slot.table] = error
                self.notice(error)

        _side_by_side(open_one, self._slots)
        failed = [slot for slot in self._slots if slot.table in failures]
        self.problems = [_explain(slot, failures[slot.table]) for slot in failed]
        # The tables of the instruments that may be on, and have not been confirmed off.
        self._in_doubt = {
            slot.table
            for slot in failed
            if slot.driver.energises and (suspect or left_unsafe or _is_timeout(failures[slot.table]))
        }
        # Opening again would only prolong the wait if nothing answers, and a rescue is repeated by its caller.
        self._try_again = bool(self._opened) and not suspect
        wanted = config.roles.keys() if roles is None else with_encoder(roles)
        live = {slot.table: self._opened[slot.table].instrument for slot in self._slots if slot not in failed}
        self._by_role = {role: live[t] for role, t in config.roles.items() if t in live and role in wanted}
        self.instruments = [
            Instrument(
                role=label(table),
                calibration_due=config.drivers[table].calibration_due,
                calibration_certificate=config.drivers[table].calibration_certificate,
                **vars(each.identity),
            )
            for table, each in live.items()
        ]
        if not self._in_doubt:
            self._all_clear()
        if not failed:
            if mark:
                mark.renew()
            # A real digitizer listens to a real unit, which only an operator can mount.
            is_real = "digitizer" in self._by_role and not self._by_role["digitizer"].identity.emulated
            changer = (
                Changer(emulator.changer, emulator.paced)
                if (emulator := config.emulator) and not is_real
                else None
            )
            self._bench = Bench(self._by_role, config.tolerances, changer)

    @property
    def bench(self) -> Bench:
        if self._bench is None:
            raise RigError(joined(self.problems, "\n"))
        return self._bench

    def objections(self, today: date) -> list[str]:
        """Why these instruments may not certify anything: one is swapped, out of date, or of unstated accuracy."""
        found = []
        tables = {label(table): (table, driver) for table, driver in self.config.drivers.items()}
        for each in self.instruments:
            table, driver = tables[each.role]
            if not same_serial(each.serial, driver.serial):
                found.append(
                    say(
                        "The {role} has serial {serial}, but the bench file names {serial2}. Put the "
                        "calibrated one back, or enter this one in {table}.serial and "
                        "{table}.calibration_due.",
                        role=each.role,
                        serial=each.serial,
                        serial2=driver.serial,
                        table=table,
                    )
                )
            if each.calibration_due is not None and each.calibration_due < today:
                found.append(
                    say(
                        "The {role}'s calibration ran out on {calibration_due}. Have it calibrated, then "
                        "enter the new date in {table}.calibration_due.",
                        role=each.role,
                        calibration_due=each.calibration_due,
                        table=table,
                    )
                )
        if any(each.emulated for each in self.instruments):
            return found  # the run is marked SIMULATED
        accuracy = self.config.tolerances
        needed = [name for name, role in CALIBRATED.items() if role in self._by_role]
        if unstated := [name for name in needed if name not in accuracy.model_fields_set]:
            found.append(
                say(
                    "The bench file's [tolerances] does not state {unstated}. Every uncertainty rests on "
                    "them, and the defaults hold only for an emulated bench. Enter your calibrations' "
                    "figures.",
                    unstated=", ".join(unstated),
                )
            )
        elif carriage := self._by_role.get("carriage"):
            step_mm = carriage.limits.step_m * 1e3
            if accuracy.home_mm < step_mm - 1e-9:
                found.append(
                    say(
                        "The bench file's tolerances.home_mm is {home_mm:g}, but the carriage finds home "
                        "only to a motor step of {step_mm:.3g} mm. State at least one step plus the "
                        "switch's own repeatability, or use finer steps.",
                        home_mm=accuracy.home_mm,
                        step_mm=step_mm,
                    )
                )
        return found

    def notice(self, error: BaseException | None) -> None:
        """Warn people at once if this error is an instrument's silence, since closing may take seconds more."""
        if _is_timeout(error) and self._troubles is None:
            self._warn(
                say(
                    "An instrument does not answer, so THE BENCH MAY NOT BE SAFE until it is confirmed "
                    "off. {error}",
                    error=error,
                ),
                timeout=True,
            )

    def close(self, after: BaseException | None = None) -> list[str]:
        """Outputs off, carriage stopped, relays released. Returns what went wrong, if anything did.

        `after` is the error that ended the work, if any. A later call only returns the same list.
        """
        with self._closing:
            if self._troubles is None:
                self.notice(after)
                self._troubles = self._close_all()
            return self._troubles

    def _close_all(self) -> list[str]:
        """An instrument that fails to close, or is in doubt since opening, is tried over a new connection."""
        tables = self._opened.keys() | (self._in_doubt if self._try_again else set())
        closing = sorted(
            (s for s in self._slots if s.table in tables), key=lambda s: "carriage" not in s.roles
        )
        allowed_s = max([_CLOSING_MIN_S, *(slot.driver.closing_s for slot in closing)])
        give_up = time.monotonic() + allowed_s
        said: dict[str, list[str]] = {slot.table: [] for slot in closing}
        closed: set[str] = set()

        def close_one(slot: Slot) -> None:
            opened = self._opened.get(slot.table)
            if opened and self._shut(slot, opened, said[slot.table]):
                closed.add(slot.table)
            elif time.monotonic() < give_up:  # any later, the bench may be someone else's
                try:
                    if self._shut(slot, slot.open(), said[slot.table]):
                        closed.add(slot.table)
                except Exception as error:
                    said[slot.table].append(_explain(slot, error))

        _side_by_side(close_one, closing, give_up)
        left = [slot for slot in closing if slot.table not in closed]
        troubles = [line for slot in closing for line in said[slot.table] if line not in self.problems]
        troubles += [
            say(
                "The {name} could not be closed within {allowed_s:g} s. Check its power and its cable.",
                name=slot.name,
                allowed_s=allowed_s,
            )
            for slot in left
            if not said[slot.table]
        ]
        if self._in_doubt - closed or any(slot.driver.energises for slot in left):
            if self._mark:
                self._mark.set()
            self._alarm(UNSAFE)
            return [*troubles, UNSAFE]
        if self._mark:
            self._mark.clear()
        self._all_clear()
        if self._in_doubt or any(said[slot.table] for slot in closing if slot.driver.energises):
            troubles.append(say("The bench was made safe over a new connection."))
        return troubles

    def _shut(self, slot: Slot, opened: Opened, troubles: list[str]) -> bool:
        """Whether every step of closing succeeded. Failures are added to `troubles`."""
        before = len(troubles)
        for step in opened.closers:
            try:
                step()
            except Exception as error:  # whatever it is, the other steps must still be tried
                troubles.append(_explain(slot, error))
                self.notice(error)
        return len(troubles) == before

    def _warn(self, warning: str, *, timeout: bool = False) -> None:
        """Of the timeouts, only the first is told."""
        with self._warning:
            if not self._timed_out:
                self._warned, self._timed_out = True, timeout
                self._alarm(warning)
                _LOG.warning("%s", warning)

    def _all_clear(self) -> None:
        with self._warning:
            self._alarm(None)
            if self._warned:
                self._warned = self._timed_out = False
                _LOG.warning("The bench is now confirmed safe.")


@contextmanager
def taken(
    config: BenchFile,
    cancel: threading.Event | None = None,
    alarm: Alarm = lambda _: None,
    *,
    roles: Collection[str] | None = None,
    data: Path | None = None,
    in_process: bool = False,
    guarded: bool = True,
) -> Iterator[Connection]:
    """Lock, guard and open a bench, and afterwards leave it safe. `Connection.close` tells how that went.

    With `roles`, the whole bench is locked but only the instruments that fill them are opened.
    `data` is a data folder, whose next start is to make the bench safe after a power cut. A bench emulated
    `in_process` dies with its owner, so is only opened. Only a taker that energises nothing is not `guarded`.
    """
    with ExitStack() as stack:
        guard, whole = None, config
        config = whole if roles is None else whole.for_roles(roles)
        if not in_process:
            stack.enter_context(holding(whole))
            _rescue(whole.with_tables(UnsafeMark(whole).tables() - config.drivers.keys()), alarm)
            if data is not None:
                stack.enter_context(noted(data, config))
            if guarded:
                guard = stack.enter_context(Guard(config))
        connection = Connection(
            config, cancel, alarm, None if in_process else UnsafeMark(config), roles=roles
        )
        try:
            if guard and not connection.problems:
                guard.wait_ready(cancel)
            yield connection
        except BaseException as error:
            connection.notice(error)
            raise
        finally:
            connection.close()


def _rescue(unneeded: BenchFile, alarm: Alarm) -> None:
    """An instrument that was left unsafe must be confirmed off, even by a run that does not use it."""
    if unneeded.drivers:
        connection = Connection(unneeded, None, alarm, UnsafeMark(unneeded), suspect=True)
        if UNSAFE in (troubles := connection.problems + connection.close()):
            raise RigError(joined(troubles, "\n"))


def make_safe(config: BenchFile) -> list[str]:
    """Switch off a bench whose owner has gone. Returns why it may still not be safe, or else nothing.

    Raises BenchInUse if it has an owner, and RigError if it cannot be locked.
    """
    with holding(config, briefly=True):
        connection = Connection(config, mark=UnsafeMark(config), suspect=True)
        troubles = connection.problems + connection.close()
    return troubles if UNSAFE in troubles else []


class _SlotThread(threading.Thread):
    awaited_until = 0.0  # set once the thread has been left behind


def _await_straggler(slot: Slot, cancel: threading.Event | None) -> None:
    """A close that was given up may still be retrying, and would reset the instrument under its next user."""
    for thread in threading.enumerate():
        if isinstance(thread, _SlotThread) and thread.name == slot.name:
            while (
                thread.is_alive()
                and time.monotonic() < thread.awaited_until
                and not (cancel and cancel.is_set())
            ):
                thread.join(_POLL_S)


def _side_by_side(work: Callable[[Slot], None], each: Sequence[Slot], give_up: float = float("inf")) -> None:
    """Do `work` for each slot on a thread of its own. Threads still busy at `give_up` are left behind."""
    threads = [_SlotThread(target=work, args=(slot,), name=slot.name, daemon=True) for slot in each]
    for thread in threads:
        thread.start()
        thread.join(_HEAD_START_S)
    for thread in threads:
        while thread.is_alive() and time.monotonic() < give_up:
            thread.join(_POLL_S)
        thread.awaited_until = time.monotonic() + _STRAGGLING_S


def _is_timeout(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, LinkSilent | DaqSilent) or _is_timeout(error.__cause__))


def _explain(slot: Slot, error: Exception) -> str:
    if isinstance(error, Cancelled):
        return say("Connecting was aborted.")
    if isinstance(error, RigError):
        return str(error)
    _LOG.debug("unexpected error from a driver", exc_info=error)
    return say(
        "The {name}'s driver itself failed ({kind}: {error}). Please report this.",
        name=slot.name,
        kind=type(error).__name__,
        error=error,
    )
