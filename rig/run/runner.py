"""One run from start to certificate: take the bench, examine the unit, make the bench safe, store the record."""

import importlib
import logging
import shutil
import threading
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from instruments.errors import Cancelled, RigError
from procedures.acquisition.corrections import corrected, mounting_of
from procedures.acquisition.events import Operator, RunObserver
from procedures.framework.executor import Executor
from procedures.framework.plain_names import with_plain_names
from procedures.framework.plan import Plan
from procedures.framework.requirements import check_requirements, check_roles
from procedures.framework.self_test import NAME as SELF_TEST
from procedures.framework.self_test import omissions
from procedures.framework.setups import setups
from procedures.metrology.verdicts import outcome_of
from reports.certificate.drawing_ahead import drawing_ahead
from reports.control.plans import control_of
from reports.disk import space_warning
from reports.errors import NotUsable, StoreError
from reports.phrases import joined, say
from reports.record import Calibration, Job, Outcome, Record, Section
from reports.store import Store, new_run_id, run_folder
from rig.bench.connection import Connection, taken
from rig.bench.file import BenchFile
from rig.run import control
from rig.run.calibration import for_run
from rig.run.changes import note_changes
from rig.run.clock import today
from rig.run.control import PartialRetest, Retesting, Witnessed
from rig.run.recovery import alive, recover
from rig.run.site import site_of
from rig.simulation.emulation import Emulation
from rig.simulation.models import require_applicable

_LOG = logging.getLogger(__name__)
_NUMERICS = "scipy.special", "scipy.fft", "scipy.ndimage", "scipy.interpolate"
_TYPESETTING = "reports.certificate.editions", "reports.certificate.typeset", "reports.signing.pades"


@dataclass(frozen=True)
class Request:
    plan: Plan
    job: Job
    bench: BenchFile | Emulation  # an Emulation is started for this run alone
    keep_raw: bool | None = None  # None keeps the raw samples of procedures that did not pass
    certify: bool = True
    run_id: str | None = None
    stop_early: bool = False  # once the unit has failed, even if the plan does not ask for that
    retest: Retesting | None = None
    calibration: Calibration | None = None  # for an emulated laboratory, in place of the data folder's


@dataclass(frozen=True)
class RunResult:
    """The record is in the store, unless its outcome is ERROR and its message says otherwise."""

    record: Record
    certificate: Path | None = None
    error: str = ""  # why there is no certificate


class Unattended:
    """The operator of an unattended run."""

    def ask(self, question: str, choices: Sequence[str]) -> str:
        raise RigError(
            say(
                "Nobody is there to answer: {question} Run this plan in a terminal or at the station.",
                question=question,
            )
        )


def run(
    request: Request,
    store: Store,
    observer: RunObserver | None = None,
    operator: Operator | None = None,
    abort: threading.Event | None = None,
) -> RunResult:
    """Raises InputError, with nothing energised or stored, if the serial or the plan does not suit.

    Raises StoreError if the run cannot even be listed. Whatever else goes wrong is in the record.
    """
    request.plan.check_serial(request.job.serial)
    if isinstance(request.bench, Emulation):
        for procedure in request.plan.procedures:
            require_applicable(request.bench.defects, procedure.fixture, request.plan.systems)
    part = request.plan.part_for(request.job.part)
    request = replace(request, job=request.job.model_copy(update={"part": part}))
    recover(store)
    control.require_runnable(store, request.plan)
    request, retest = _narrowed(request, store)
    if warning := space_warning(store.folder):
        _LOG.warning("%s", warning)
    attempt = _Attempt(
        request,
        store,
        observer or RunObserver(),
        operator or Unattended(),
        abort or threading.Event(),
        retest,
    )
    has_plots = request.certify and request.plan.procedures
    drawing = drawing_ahead(attempt.sections, request.job.language) if has_plots else nullcontext()
    with drawing, alive(store, attempt.run_id):
        record = _stored(store, attempt.execute().with_phrases())
        if observer:
            observer.ended(record)
    if not request.certify or store.record(record.run_id).outcome is None:
        return RunResult(record)
    return certified(store, record)


def _narrowed(request: Request, store: Store) -> tuple[Request, PartialRetest | None]:
    """The request as a partial retest makes it, if it is one. An emulated unit is built again from the same seed."""
    if request.retest is None:
        return request, None
    bench = request.bench
    simulated = isinstance(bench, Emulation) or bench.emulator is not None
    retest = control.partial_retest(
        store, request.plan, request.job.serial, request.retest, simulated=simulated
    )
    if isinstance(bench, Emulation):
        bench = replace(bench, seed=retest.earlier.emulation.get("seed", bench.seed))
    job = retest.job(request.job)
    control.require_repair_note(store, retest.earlier, request.retest)
    return replace(request, job=job, bench=bench), retest


def certified(store: Store, record: Record) -> RunResult:
    """Issue a stored run's certificate, or say why that failed."""
    from reports.certificate.editions import issue

    try:
        return RunResult(record, issue(store, record.run_id))
    except Exception as error:  # whatever it is, the result must still be shown
        _LOG.debug("no certificate", exc_info=error)
        why = str(error) if isinstance(error, StoreError | NotUsable) else f"{type(error).__name__}: {error}."
        return RunResult(
            record,
            error=f"The record is stored, but its certificate could not be issued. {why} "
            f"Afterwards, use `looprig certificate issue {record.run_id}`.",
        )


class _Attempt:
    def __init__(
        self,
        request: Request,
        store: Store,
        observer: RunObserver,
        operator: Operator,
        abort: threading.Event,
        retest: PartialRetest | None,
    ) -> None:
        self._request, self._store, self._retest = request, store, retest
        self._observer, self._abort = observer, abort
        self._operator = Witnessed(operator, request.job.operator)
        self.run_id = request.run_id or new_run_id()
        self._started = datetime.now(UTC)
        self._executor: Executor | None = None

    def sections(self) -> list[Section]:
        """The results so far. Another thread may ask while the run goes on."""
        return self._executor.results.sections({}) if self._executor else []

    def execute(self) -> Record:
        """The finished record, not yet stored. By then the bench is safe and let go."""
        plan, config, emulated = self._request.plan, self._request.bench, None
        troubles: list[str] = []
        with ExitStack() as stack:
            if isinstance(config, Emulation):
                from rig.simulation.emulated_bench import EmulatedBench

                emulated = stack.enter_context(EmulatedBench(config, plan.systems))
                config = emulated.config
            check_roles(plan, config.roles, config.advice_for)
            connection = None
            try:
                alarm, data = self._observer.unsafe, self._store.folder
                connection = stack.enter_context(
                    taken(
                        config,
                        self._abort,
                        alarm,
                        roles=plan.roles,
                        data=data,
                        in_process=emulated is not None,
                    )
                )
                stack.callback(lambda: troubles.extend(connection.close()) if connection else None)
                if self._abort.is_set():
                    raise Cancelled
                day = today(None if emulated else self._store)  # an emulated bench dates itself by the clock
                if objections := connection.problems + day.judge(connection.objections):
                    raise RigError(joined(objections, "\n"))
                request = self._request
                calibration = request.calibration or for_run(data, request.bench, plan, connection.bench)
            except (RigError, Cancelled) as error:
                record = self._begin(config, connection)
                stack.close()
                return self._end(record, None, error, troubles)
            bench = corrected(connection.bench, calibration) if calibration else connection.bench
            check_requirements(plan, bench)
            if self._retest:
                self._retest.require_same_kind(calibration, simulated=_is_simulated(config, connection))
            record = self._begin(config, connection, calibration)
            raw = executor = None
            try:
                raw = self._raw_folder()
                executor = self._executor = Executor(
                    plan.mounted(mounting_of(record)),
                    bench,
                    self._observer,
                    self._operator,
                    self._abort,
                    partial(self._store.save_capture, self.run_id),
                    raw,
                    keep_passing_raw=bool(self._request.keep_raw),
                    stop_early=self._request.stop_early or plan.data.get("stop_early", False),
                    park=emulated is None,  # a bench emulated for one run is never homed again
                    carried=self._retest.carried if self._retest else {},
                )
                self._observer.started(record, executor.steps)
                later = _NUMERICS * (emulated is None) + _TYPESETTING * self._request.certify
                threading.Thread(target=_load, args=[later]).start()
                executor.run(record.job.serial, connection.close)
                stopped = executor.stopped
            except Exception as error:  # the run is listed by now, so it must be given an end
                stopped = error
            connection.notice(stopped)
            stopped = stopped and config.blamed(stopped)
            if emulated is not None:
                emulated.generator.closing = True
        record = self._end(record, executor, stopped, troubles)
        if stopped is None and executor and (SELF_TEST in executor.times_s or not plan.procedures):
            unproved = omissions(connection.bench.instruments, record.self_test)
            record = record.model_copy(update={"not_tested": [*record.not_tested, *unproved]})
        if raw is not None and not self._request.keep_raw:
            _discard_raw(raw, record)
        return with_plain_names(record, plan)

    def _raw_folder(self) -> Path | None:
        return None if self._request.keep_raw is False else self._store.raw_folder(self.run_id)

    def _begin(
        self, config: BenchFile, connection: Connection | None, calibration: Calibration | None = None
    ) -> Record:
        request, plan = self._request, self._request.plan
        instruments = connection.instruments if connection else []
        config = config.for_roles(plan.roles)
        simulated = _is_simulated(config, connection)
        record = Record(
            run_id=self.run_id,
            job=request.job,
            site=site_of(config),
            plan_name=plan.name,
            plan_revision=plan.revision,
            plan=plan.data,
            decision_rule=plan.decision_rule,
            software_version=version("looprig"),
            started=self._started,
            simulated=simulated,
            emulation=asdict(request.bench) if isinstance(request.bench, Emulation) else {},
            bench=config.model_dump(mode="json"),
            instruments=instruments,
            measurements=[plan.apply_limits(name, None) for name in plan.required],
            not_tested=plan.not_tested,
            control=control_of(self._store, control.resolved(plan), simulated=simulated),
            retest=self._retest.recorded([]) if self._retest else None,
            setups=setups(plan),
            calibration=calibration,
            systems={name: system.version for name, system in plan.systems.items()},
            code=plan.code | config.code,
        )
        self._store.begin(record.with_phrases())
        note_changes(self._store, record, plan.source)
        return record

    def _end(
        self, record: Record, executor: Executor | None, stopped: BaseException | None, troubles: list[str]
    ) -> Record:
        ending: dict[str, Any] = {"finished": datetime.now(UTC), "answers": list(self._operator.answers)}
        measurements = record.measurements
        if executor is not None:
            measurements = list(executor.results.by_name.values())
            sections = executor.results.sections(executor.times_s)
            ending |= {"measurements": measurements, "self_test": executor.self_test, "sections": sections}
            ending |= {"not_tested": executor.results.not_tested, "diagnoses": executor.results.diagnoses}
            ending |= {"steps": executor.acquired, "openhtf": executor.openhtf}
            if self._retest:
                ending["retest"] = self._retest.recorded(executor.results.carried)
            ending["self_test_motion_s"] = executor.times_s.get(SELF_TEST, (0.0, 0.0))[1]
        outcome: Outcome = outcome_of(measurements)
        message = ""
        if stopped is not None:
            outcome, message = ("ABORTED" if isinstance(stopped, Cancelled) else "ERROR"), _explain(stopped)
        elif not any(each.has_limit for each in measurements):
            message = say(
                "Every measurement with a limit was skipped, so the unit was not judged. Check the plan."
            )
        elif outcome == "ERROR" or (outcome == "PASS" and ending["openhtf"]["outcome"] != "PASS"):
            outcome, message = (
                "ERROR",
                say("Not every required result was confirmed. Please report this with the record."),
            )
        if troubles:
            outcome = "ERROR"
        lines = dict.fromkeys(line for line in (message, *troubles) if line)
        return record.model_copy(update={**ending, "outcome": outcome, "message": joined(lines, "\n")})


def _is_simulated(config: BenchFile, connection: Connection | None) -> bool:
    return config.emulator is not None or any(
        each.emulated for each in (connection.instruments if connection else ())
    )


def _load(modules: Sequence[str]) -> None:
    """Import what will be needed later. That costs nothing while a real carriage is homing."""
    for name in modules:
        importlib.import_module(name)


def _explain(error: BaseException) -> str:
    if isinstance(error, Cancelled):
        return say("The run was stopped before it ended. Test the unit again.")
    if isinstance(error, RigError | StoreError):
        return str(error)
    if isinstance(error, OSError):
        return say(
            "A capture could not be saved: {error}. Free space in the data folder, then test the unit again.",
            error=error,
        )
    _LOG.debug("unexpected error in a run", exc_info=error)
    return say(
        "looprig itself failed ({kind}: {error}). The unit was not judged. Set LOOPRIG_DEBUG=1, run "
        "it again, and report what it prints.",
        kind=type(error).__name__,
        error=error,
    )


def _discard_raw(folder: Path, record: Record) -> None:
    """Keep the raw samples of each procedure that did not pass, unless it was merely stopped part-way."""
    harmless = ("PASS", "NOT_MEASURED") if record.outcome == "ABORTED" else ("PASS",)
    doubtful = {m.procedure for m in record.measurements if m.verdict not in harmless}
    with suppress(OSError):
        for part in list(folder.iterdir()):
            if part.name not in doubtful:
                shutil.rmtree(part)
        folder.rmdir()


def _stored(store: Store, record: Record) -> Record:
    """No outcome counts until it is on disk. If it cannot be put there, the run is an ERROR."""
    try:
        store.finish(record)
    except StoreError as error:
        shutil.rmtree(store.folder / run_folder(record.run_id) / "raw", ignore_errors=True)
        reduced = _unsaved(
            record, say("The record was saved only without its plots and raw samples. {error}", error=error)
        )
        try:
            store.finish(reduced)
        except StoreError:  # the next start closes it as ABORTED
            return _unsaved(record, say("The record could not be saved. {error}", error=error))
        return reduced
    return record


def _unsaved(record: Record, why: str) -> Record:
    message = joined(filter(None, (record.message, why)), "\n")
    reduced = {"outcome": "ERROR", "message": message, "sections": [], "openhtf": {}}
    return record.model_copy(update=reduced).with_phrases()
