"""Calibrating a bench, checking it, and finding the calibration that a run must use."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import median_low
from typing import Any

from fixtures.files.datafile import InputError, parse
from fixtures.systems.standard import Standard, load_standard
from instruments.errors import RigError
from procedures.acquisition.bench import Bench
from procedures.acquisition.corrections import corrected
from procedures.acquisition.events import Operator, RunObserver
from procedures.acquisition.session import Session
from procedures.calibration import acquire, measure
from procedures.calibration.table import CalibrationTable
from procedures.framework.plan import Plan
from procedures.framework.self_test import SelfTest, refuse_failures
from procedures.framework.system import BenchRequirements
from procedures.framework.track import SWEEP_ROLES
from reports import calibrations, changes
from reports.calibrations import Change, Check, History, is_beyond
from reports.phrases import joined, say
from reports.record import Calibration
from reports.store import Store
from rig.bench.connection import taken
from rig.bench.file import BenchFile
from rig.run.clock import today
from rig.simulation.emulation import Emulation

_LOG = logging.getLogger(__name__)
_GEOMETRY = ("home_position_mm", "home_gap_mm", "encoder_step_um")
_AGAIN = say("Calibrate the rig again with `looprig calibrate`.")
_REFUSED = say("No unit is judged on this rig until it is mended and `looprig calibrate` accepts it.")
_BEYOND_MM = 200.0  # how far past the standard's outermost crossings the rail is taken to be known


def rig_name(bench: BenchFile | Emulation) -> str:
    """What a calibration is filed under. Each emulated laboratory is a rig of its own."""
    if isinstance(bench, Emulation):
        return " ".join(["emulated bench", *(f"{name}={size:g}" for name, size in sorted(bench.lab.items()))])
    serial = bench.drivers[bench.roles["digitizer"]].serial if "digitizer" in bench.roles else ""
    return f"{bench.site.station}, DAQ {serial}{', emulated' * (bench.emulator is not None)}"


def _settings(config: BenchFile) -> dict[str, Any]:
    """What a calibration rests on. If any of it changes, the corrections no longer hold."""
    found: dict[str, Any] = {f"tolerances.{key}": value for key, value in config.tolerances}
    found["plate"] = config.plate and config.plate.model_dump(mode="json")
    for table, driver in config.drivers.items():
        found |= {f"{table}.{key}": getattr(driver, key) for key in _GEOMETRY if hasattr(driver, key)}
    return found


def for_run(folder: Path, wanted: BenchFile | Emulation, plan: Plan, bench: Bench) -> Calibration | None:
    """The calibration that this run must apply, if any. Raises RigError if it bars the run."""
    if not (plan.procedures and "digitizer" in bench):
        return None
    found = calibrations.history(folder, rig_name(wanted))
    if why := objection(found, wanted, datetime.now(UTC)):
        raise RigError(why)
    if found.calibration is None:
        if found.other_rigs and isinstance(wanted, BenchFile):
            _LOG.warning(
                "This rig (%s) has no calibration, so none is applied. The data folder has one for %s. If that is "
                "this rig under another station name or with another DAQ, calibrate it again.",
                rig_name(wanted),
                " and for ".join(sorted(found.other_rigs)),
            )
        return None
    _require_covered(found.calibration, plan, bench)
    accuracy = measure.widened(found.calibration.accuracy, found.standing)
    return found.calibration.model_copy(update={"checked": found.checked, "accuracy": accuracy})


def objection(found: History, bench: BenchFile | Emulation, now: datetime) -> str:
    """Why a rig may not be used now, or "" if it may. One that nobody has tried to calibrate may."""
    calibration, check = found.calibration, found.last_check
    if found.damage:
        return joined([found.damage, _AGAIN], " ")
    if found.refusal:
        return joined([found.refusal, _REFUSED], "\n")
    if calibration is None or found.checked is None:
        return ""
    if why := _outdated(calibration, bench, now):
        return why
    if check and (failed := failures(check, found.standing)):
        text = say(
            "The rig failed its last check, so no unit is judged. Mend it and check it again, or calibrate it."
        )
        return joined([text, *failed], "\n")
    hours = _table(bench).check_hours
    if timedelta(minutes=-5) <= now - found.checked <= timedelta(hours=hours):
        return ""
    return say(
        "The rig's check is overdue: the last was at {time} UTC, and each holds for {hours:g} h. "
        "Check it on the station's Bench page, or with `looprig calibrate --check`.",
        time=f"{found.checked:%Y-%m-%d %H:%M}",
        hours=hours,
    )


def _table(bench: BenchFile | Emulation) -> CalibrationTable:
    return bench.calibration if isinstance(bench, BenchFile) else CalibrationTable()


def failures(check: Check, standing: Sequence[Change] = ()) -> list[str]:
    """Why it failed. With `standing`, also what an earlier check failed and this one did not measure."""
    results = [each.result for each in standing] or check.results
    return [check.problem] * bool(check.problem) + [
        say(
            "{title} is out by {value:.3g} {unit}, against a limit of {uncertainty:.2g} {unit}.", **dict(each)
        )
        for each in results
        if is_beyond(each)
    ]


def _outdated(calibration: Calibration, bench: BenchFile | Emulation, now: datetime) -> str:
    settings = _settings(bench) if isinstance(bench, BenchFile) else {}
    if changed := [key for key, value in calibration.settings.items() if settings.get(key, value) != value]:
        why = say("The bench file's {key} has changed since the rig was calibrated.", key=changed[0])
    elif now > calibration.time + timedelta(days=_table(bench).valid_days):
        why = say("The rig's calibration of {day} has run out.", day=calibration.time.date().isoformat())
    else:
        return ""
    return joined([why, _AGAIN], " ")


def check_connections(calibration: Calibration) -> str:
    """How the standard is to be wired for a check."""
    standard = parse(Standard, calibration.standard, f"calibration {calibration.number}")
    return acquire.connections(standard.on_input(min(map(int, calibration.amplifiers))))


def amplified_inputs(plan: Plan) -> list[int]:
    fixtures = [procedure.fixture for procedure in plan.procedures]
    return sorted(
        {
            each.wiring.analog[name]
            for each in fixtures
            for name in each.amplified
            if name in each.wiring.analog
        }
    )


def _require_covered(calibration: Calibration, plan: Plan, bench: Bench) -> None:
    """Raise RigError if the plan uses a part of the rig that was not measured."""
    needs = [procedure.requirements for procedure in plan.procedures]
    if lacking := [number for number in amplified_inputs(plan) if str(number) not in calibration.amplifiers]:
        raise RigError(
            say(
                "The amplifier of input {number} was not calibrated. Run `looprig calibrate` with this plan.",
                number=lacking[0],
            )
        )
    ladder = next(iter(calibration.amplifiers.values()))
    low_hz, high_hz = ladder[0][0], ladder[-1][0]
    if outside := [hz for each in needs for hz in each.carriers_hz if not low_hz <= hz <= high_hz]:
        raise RigError(
            say(
                "The rig is calibrated from {low:g} to {high:g} kHz, and the plan uses {khz:g} kHz. "
                "Change the carrier.",
                low=low_hz / 1e3,
                high=high_hz / 1e3,
                khz=outside[0] / 1e3,
            )
        )
    start_mm, end_mm = calibration.span_mm
    places_mm = []
    if "carriage" in bench:  # a longer line is slid along, so the carriage keeps to its own reach
        low_m, high_m = bench.carriage.limits.position_m
        places_mm = [
            min(max(m, low_m), high_m) * 1e3
            for each in needs
            if any(each.position_m)
            for m in each.position_m
        ]
    if outside := [mm for mm in places_mm if not start_mm - _BEYOND_MM <= mm <= end_mm + _BEYOND_MM]:
        raise RigError(
            say(
                "The rig is calibrated from {start:.0f} to {end:.0f} mm, and the plan goes to {mm:.0f} mm. "
                "Calibrate it with a standard that reaches there.",
                start=start_mm,
                end=end_mm,
                mm=outside[0],
            )
        )


@dataclass(frozen=True)
class Calibrator:
    """Takes a bench to measure it, and logs the result in the store's folder."""

    bench: BenchFile | Emulation
    store: Store
    operator: Operator
    abort: threading.Event
    observer: RunObserver
    by: str = ""
    standard: Standard | None = None  # in place of the bench file's

    def calibrate(self, plan: Plan) -> Calibration:
        """For the inputs that the plan uses, and any calibrated before. Raises RigError if the rig is refused."""
        rig = rig_name(self.bench)
        before = calibrations.history(self.store.folder, rig)
        earlier = before.calibration.amplifiers if before.calibration else ()
        carriers_hz = [hz for procedure in plan.procedures for hz in procedure.requirements.carriers_hz]
        standard = self.standard or self._bench_standard()
        inputs = sorted({*amplified_inputs(plan), *map(int, earlier)}) or [standard.wiring.analog["antenna"]]
        hz = min(max(median_low(carriers_hz or [30e3]), 10e3), 150e3)
        with self._session([standard.on_input(n) for n in inputs], hz, before.calibration) as (
            session,
            config,
        ):
            measured = measure.calibrate(session, standard, config.calibration, config.plate, inputs, hz)
        calibration = Calibration(
            number=before.calibrations + 1,
            rig=rig,
            time=datetime.now(UTC),
            by=self.by or changes.computer_account(),
            standard=standard.model_dump(mode="json"),
            settings=_settings(config),
            **measured,
        ).with_phrases()
        calibrations.add(self.store.folder, calibration)
        return calibration

    def check(self, *, can_ask: bool = True) -> Check:
        """With the standard that the calibration used. A check that fails is logged and returned, not raised.

        Unless the operator can be asked to move the coil's lead, a real bench has only its first amplifier checked.
        """
        calibration = calibrations.history(self.store.folder, rig_name(self.bench)).calibration
        if calibration is None:
            raise InputError(
                say("This bench has no calibration in this data folder. Run `looprig calibrate` first.")
            )
        standard = self.standard or parse(Standard, calibration.standard, f"calibration {calibration.number}")
        if why := _outdated(calibration, self.bench, datetime.now(UTC)):
            raise RigError(why)
        inputs = sorted(map(int, calibration.amplifiers))
        wired = [standard.on_input(number) for number in inputs]
        with self._session(wired, calibration.frequency_hz, calibration, apply=True) as (session, _):
            reached = inputs if can_ask or session.bench.changer else inputs[:1]
            found = measure.check(session, standard, calibration, reached)
            # Logged at once, so that no stop or fault while the bench is put away can lose a failure.
            return self._logged(
                calibration,
                results=[each.result for each in found],
                warning_limits={each.result.name: each.warning for each in found if each.warning},
            )

    def _logged(self, calibration: Calibration | None, **found: Any) -> Check:
        check = Check(
            rig=rig_name(self.bench),
            calibration=calibration.number if calibration else 0,
            time=datetime.now(UTC),
            by=self.by or changes.computer_account(),
            **found,
        )
        calibrations.add(self.store.folder, check)
        return check

    def _bench_standard(self) -> Standard:
        bench = self.bench
        if isinstance(bench, BenchFile) and bench.standard:
            return load_standard(bench.standard)
        if isinstance(bench, BenchFile) and bench.emulator is None:
            raise InputError(
                "The bench file names no reference standard. Add a [calibration] table with standard = "
                '"standard.toml". docs/how-to/calibrating.md shows that file.'
            )
        return load_standard()

    @contextmanager
    def _session(
        self, standards: list[Standard], hz: float, earlier: Calibration | None, *, apply: bool = False
    ) -> Iterator[tuple[Session, BenchFile]]:
        """The bench, proved by its self-test. A refusal bars runs. So does a fault, after an `earlier` calibration."""
        with ExitStack() as stack:
            config, in_process = self.bench, isinstance(self.bench, Emulation)
            if isinstance(config, Emulation):
                from rig.simulation.emulated_bench import EmulatedBench

                config = stack.enter_context(EmulatedBench(config)).config
            if lacking := [role for role in SWEEP_ROLES if role not in config.roles]:
                raise InputError(
                    f"Calibrating needs the `{lacking[0]}` role. {config.advice_for(lacking[0])}"
                )
            day = today(None if in_process else self.store)
            if (due := standards[0].calibration_due) < day.day:
                raise RigError(
                    say(
                        "The standard's own calibration ran out on {day}. Have it measured again.",
                        day=str(due),
                    )
                )
            connection = stack.enter_context(
                taken(
                    config,
                    self.abort,
                    self.observer.unsafe,
                    roles=SWEEP_ROLES,
                    data=self.store.folder,
                    in_process=in_process,
                )
            )
            if objections := connection.problems + day.judge(connection.objections):
                raise RigError("\n".join(objections))
            bench = corrected(connection.bench, earlier) if earlier and apply else connection.bench
            session = Session(bench, self.observer, self.operator, self.abort, lambda _: None)
            needs = BenchRequirements((standards[0].line.start_mm / 1e3, 0.0), carriers_hz=(hz,))
            try:
                refuse_failures(SelfTest([(each, needs) for each in standards]).prove(session))
                yield session, config
            except RigError as error:
                if (refused := isinstance(error, measure.Uncorrectable)) or earlier:
                    self._logged(earlier, problem=str(error), refused=refused)
                raise
            session.rest()
            if not in_process:
                session.park()
            if troubles := connection.close():
                raise RigError("\n".join(troubles))
