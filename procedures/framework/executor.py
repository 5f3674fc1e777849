"""Running a plan on a bench, as one OpenHTF test.

Each step is two phases. Its acquire phase has the bench as a plug. Its evaluate phase has the measurements,
validators, diagnoses and attachments; the work is done on another thread while the next step acquires, so that
the carriage does not wait for it. A procedure is a subtest, and a step with `stop_on_fail` ends in a checkpoint.
A procedure that failed is followed by a phase that diagnoses the cause.

Aborts are cooperative, since a phase that OpenHTF kills can outlive the run and switch an output back on. Only a
user's code, which need not look at the abort flag, is killed.
"""

import json
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from copy import deepcopy
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from instruments.errors import Cancelled, RigError
from procedures.acquisition.bench import Bench
from procedures.acquisition.capture import Capture
from procedures.acquisition.events import Operator, RunObserver, StepInfo
from procedures.acquisition.session import Session
from procedures.framework import htf_record
from procedures.framework.background import in_background
from procedures.framework.htf import htf, new_test
from procedures.framework.htf_measurements import StepDiagnoser, cause_diagnoser, declared, htf_value
from procedures.framework.interference import listen_while_moving, refuse_interference
from procedures.framework.plan import Plan, PlannedStep, Procedure, omission
from procedures.framework.plugs import RigPlug, RunPlugs
from procedures.framework.results import blaming
from procedures.framework.retest import Carried, key_of
from procedures.framework.run_results import RunResults
from procedures.framework.self_test import SelfTest, refuse_failures
from procedures.framework.step import StepResult
from procedures.framework.user_phase import PlainPhase
from procedures.metrology.measurement import Limit, MeasurementSpec
from procedures.metrology.verdicts import apply_limits
from reports.phrases import say
from reports.record import Diagnosis, Measurement, StepRecord

_NO_TIMEOUT_S = 30 * 86400  # every instrument call has its own deadline, and a prompt may wait
_POLL_S = 0.05
_PATIENCE_S = 3.0  # after an abort, for a user's plug that is still starting, or an evaluation under way

SaveCapture = Callable[[str, dict[str, Any], dict[str, Any]], None]  # takes a name, JSON data and arrays


def _phase(name: str, body: Callable[..., Any]) -> Any:
    return htf.PhaseOptions(name=name, timeout_s=_NO_TIMEOUT_S)(body)


class Executor:
    """After `run`, `stopped` is what cut the run short, if anything did."""

    def __init__(
        self,
        plan: Plan,
        bench: Bench,
        observer: RunObserver,
        operator: Operator,
        abort: threading.Event,
        save: SaveCapture,
        raw_folder: Path | None,
        *,
        keep_passing_raw: bool = True,
        park: bool = False,
        stop_early: bool = False,
        carried: Mapping[str, Carried] | None = None,
    ) -> None:
        """With `park`, a run that reaches its end leaves the carriage near home. With `stop_early`, a FAIL ends it.

        `carried` steps are not repeated."""
        self._park, self._carried = park, carried or {}
        self._plan, self._observer, self._abort = plan, observer, abort
        self._stop_early = stop_early
        self._save, self._raw_folder, self._keep_passing_raw = save, raw_folder, keep_passing_raw
        self._saving: list[Future[None]] = []  # the latest capture, which is stored while the bench goes on
        self._session = Session(bench, observer, operator, abort, self._captured)
        self._plugs = RunPlugs(self._session)
        self.steps = [
            StepInfo(p.procedure, say("{step} (not repeated)", step=p.step.title), 1)
            if key_of(p) in self._carried
            else StepInfo(p.procedure, p.step.title, max(1, p.step.captures))
            for p in plan.steps
        ]
        self.results = RunResults(plan, bench.tolerances)
        self.acquired: list[StepRecord] = []
        self.self_test: list[Measurement] = []
        self.times_s: dict[str, tuple[float, float]] = {}
        self.stopped: BaseException | None = None
        self.openhtf: dict[str, Any] = {}  # OpenHTF's own record
        self._index = -1  # of the step under way
        self._captures: dict[str, Capture] = {}  # that step's, by the names that they are stored under
        self._mounted: Procedure | None = None
        self._evaluations: dict[PlannedStep, Future[StepResult]] = {}
        self._in_user_code = False

    def run(self, serial: str, close_bench: Callable[[BaseException | None], object]) -> None:
        """`close_bench` makes every instrument safe. It is called, with the cause, if the run is cut short."""
        teardown = _phase("rest", lambda: self._rest(close_bench))
        test = new_test(
            htf.PhaseGroup(main=list(self._nodes()), teardown=[teardown]),
            test_name=self._plan.name,
            test_version=self._plan.revision,
        )
        records: list[Any] = []
        test.add_output_callbacks(records.append)
        try:
            self._execute(test, serial)
        finally:
            wait(self._evaluations.values(), _PATIENCE_S)
            wait(self._saving)
        self.acquired = [self.results.completed(each) for each in self.acquired]
        if self._abort.is_set():
            self.stopped = Cancelled() if self._in_user_code else self.stopped or Cancelled()
        elif self.stopped is None:
            self.stopped = _unreported_error(records[0])
        if records:
            self.openhtf = htf_record.as_data(
                records[0], lambda name, data: self._save(name, {}, {"data": np.frombuffer(data, np.uint8)})
            )

    def _execute(self, test: Any, serial: str) -> None:
        """OpenHTF waits on a lock, which on Windows no signal interrupts. So it gets a thread, and this one polls."""
        ended = in_background("openhtf", lambda: test.execute(lambda: serial))
        try:
            while not self._abort.is_set() and not wait([ended], _POLL_S).done:
                pass
        except KeyboardInterrupt:
            self._abort.set()
            raise
        finally:
            self._wind_down(test, ended)

    def _wind_down(self, test: Any, ended: Future[bool]) -> None:
        give_up, asked = time.monotonic() + _PATIENCE_S, False
        while not wait([ended], _POLL_S).done:
            stuck = self._index < 0 and time.monotonic() > give_up
            if (stuck or self._in_user_code) and not asked:
                test.abort_from_sig_int()
                asked = True
            if stuck:
                return
        ended.result()

    def _rest(self, close_bench: Callable[[BaseException | None], object]) -> None:
        """A run that was cut short may have left the carriage moving, and any instrument may be hung."""
        with self._noting_errors():
            if self.stopped is not None or self._in_user_code:
                close_bench(self.stopped)
            else:
                self._session.end_step()
                if self._park:
                    self._session.park()

    def _nodes(self) -> Iterator[Any]:
        for name, group in groupby(self._plan.steps, lambda planned: planned.procedure):
            steps = list(group)
            if steps[0].within is None:
                yield from self._sequence(steps, htf.PhaseResult.STOP)
            else:
                action = htf.PhaseResult.FAIL_SUBTEST
                verdict = htf.PhaseFailureCheckpoint.subtest_previous(f"{name}: all passed", action=action)
                yield htf.Subtest(name, *self._sequence(steps, action), verdict)
                yield self._diagnosis_phase(steps[0].within)
            yield from self._early_stop(name, htf.PhaseResult.STOP)

    def _early_stop(self, after: str, action: Any) -> Iterator[Any]:
        """An INCONCLUSIVE result does not stop the run, since a later one may yet decide it."""

        def failed() -> bool:
            return any(each.verdict == "FAIL" for each in list(self.results.by_name.values()))

        if self._stop_early:
            yield htf.PhaseOptions(run_if=failed)(_phase(f"{after}: stop early", lambda: action))

    def _diagnosis_phase(self, procedure: Procedure) -> Any:
        """It follows the subtest, so that a failed gate does not skip it. It runs only after a FAIL."""
        name = f"{procedure.name}: diagnosis"
        found: list[Diagnosis] = []
        phase = _phase(name, lambda: found.extend(self.results.diagnose(procedure)))
        phase = htf.PhaseOptions(run_if=lambda: self.results.needs_diagnosis(procedure))(phase)
        return htf.diagnose(cause_diagnoser(name, found))(phase)

    def _sequence(self, steps: Sequence[PlannedStep], on_fail: Any) -> Iterator[Any]:
        """The phases of these steps. Each evaluate phase comes after the next step's acquire phase, if it can."""
        waiting: list[Any] = []
        for planned in steps:
            name = f"{planned.procedure}: {planned.step.title}"
            if isinstance(planned.step, SelfTest):
                yield self._self_test_phase(planned, planned.step)
            elif isinstance(planned.step, PlainPhase):
                yield from waiting
                yield self._plain_phase(planned, planned.step)
                waiting = []
            else:
                if carried := self._carried.get(key_of(planned)):
                    name += " (from an earlier run)"
                    yield self._carry_phase(f"{name}: take over", planned, carried)
                else:
                    yield self._acquire_phase(f"{name}: acquire", planned)
                yield from waiting
                evaluate, any_failed = self._evaluate_phase(name, planned)
                waiting = [evaluate]
                if planned.step.stop_on_fail or self._stop_early:
                    yield waiting.pop()
                    yield from self._early_stop(name, on_fail)
                if planned.step.stop_on_fail:
                    yield htf.DiagnosisCheckpoint(f"{name}: safe to go on", any_failed, action=on_fail)
        yield from waiting

    def _acquire_phase(self, name: str, planned: PlannedStep) -> Any:
        def acquire(rig: RigPlug) -> None:
            with self._working(planned):
                self._begin(planned)
                with blaming(planned):
                    self._in_user_code = planned.code is not None
                    planned.step.acquire(rig.session)
                    self._in_user_code = False
                rig.session.end_step()
                self._await_saving()
                self._start_evaluation(planned)
                if self._park and planned is self._plan.steps[-1]:
                    rig.session.park()  # while the last step is evaluated
                self._observer.progress(self._index, self.steps[self._index].steps)

        return htf.plug(rig=self._plugs.bound(RigPlug))(_phase(name, acquire))

    def _carry_phase(self, name: str, planned: PlannedStep, carried: Carried) -> Any:
        def carry() -> None:
            with self._noting_errors():
                self._session.check_abort()
                self._index = self._plan.steps.index(planned)
                self._queue(planned, self.results.carrying(planned, carried))
                self._observer.progress(self._index, 1)

        return _phase(name, carry)

    def _start_evaluation(self, planned: PlannedStep) -> None:
        readings = dict(self._session.readings)
        self.acquired.append(
            StepRecord(
                procedure=planned.procedure,
                name=planned.name,
                captures=list(self._captures),
                readings=readings,
            )
        )
        evaluate = self.results.evaluation(planned, {c.name: c for c in self._captures.values()}, readings)
        self._queue(planned, evaluate)

    def _queue(self, planned: PlannedStep, evaluate: Callable[[], StepResult]) -> None:
        earlier = list(self._evaluations.values())[-1:]

        def work() -> StepResult:
            wait(earlier)
            result = evaluate()
            for measurement in self.results.of(planned):
                self._observer.measured(measurement)
            self._discard_raw_if_passed(planned)
            return result

        self._evaluations[planned] = in_background("evaluate", work)

    def _discard_raw_if_passed(self, planned: PlannedStep) -> None:
        """After a procedure's last step. Left to the end of the run, this would hold up the verdict."""
        name = planned.procedure
        last = [each for each in self._plan.steps if each.procedure == name][-1]
        verdicts = {each.verdict for each in list(self.results.by_name.values()) if each.procedure == name}
        if self._raw_folder and not self._keep_passing_raw and planned is last and verdicts == {"PASS"}:
            shutil.rmtree(self._raw_folder / name, ignore_errors=True)

    def _evaluate_phase(self, name: str, planned: PlannedStep) -> tuple[Any, Any]:
        """The phase, and the condition that one of its measurements has surely failed."""
        plan = self._plan
        specs = [spec for spec in planned.step.measures if spec.name in plan.required]

        def evaluate(test: Any) -> None:
            with self._working(planned):
                while not wait([self._evaluations[planned]], _POLL_S).done:
                    self._session.check_abort()
                attachments = dict(self._evaluations[planned].result().attachments)
                results = self.results.of(planned)
                for each in results:
                    test.measurements[each.name] = htf_value(each)
                if budgets := {each.name: each.budget for each in results if each.budget}:
                    attachments.setdefault("uncertainty-budgets.json", json.dumps(budgets).encode())
                with blaming(planned):
                    for file, data in attachments.items():
                        test.attach(file, data)

        diagnoser = StepDiagnoser(
            name,
            [spec.name for spec in specs],
            lambda: (self.results.of(planned), self._evaluations[planned].result().diagnoses),
        )
        measures = htf.measures(
            *(declared(spec, plan.limits[spec.name], plan.decision_rule) for spec in specs)
        )
        return htf.diagnose(diagnoser.diagnoser)(measures(_phase(name, evaluate))), diagnoser.any_failed

    def _self_test_phase(self, planned: PlannedStep, step: SelfTest) -> Any:
        def prove(test: Any, rig: RigPlug) -> None:
            with self._working(planned):
                self._begin(planned)
                self.self_test = step.prove(rig.session)
                for each in self.self_test:
                    test.measurements[each.name] = each.value
                refuse_failures(self.self_test)
                self._observer.progress(self._index, self.steps[self._index].steps)

        checks = [declared(spec, limit, "simple") for spec, limit in step.checks(self._session.bench)]
        phase = htf.measures(*checks)(_phase(planned.procedure, prove))
        return htf.plug(rig=self._plugs.bound(RigPlug))(phase)

    def _plain_phase(self, planned: PlannedStep, phase: PlainPhase) -> Any:
        """The user's phase as it is, between one that prepares the bench and one that reads its record."""
        plan, results = self._plan, self.results
        history: dict[str, list[Any]] = {}
        before: list[int] = []  # how many phases and diagnoses were in the record when it began

        def enter(test: Any) -> None:
            with self._working(planned):
                self._begin(planned)
                before[:] = len(test.test_record.phases) + 1, len(test.test_record.diagnoses)
                self._in_user_code = True

        def leave(test: Any) -> None:
            with self._working(planned):
                self._session.check_abort()
                attempts, diagnoses = (
                    test.test_record.phases[before[0] :],
                    test.test_record.diagnoses[before[1] :],
                )
                found = phase.read(attempts, history, diagnoses, plan.apply_limits)
                self._in_user_code = False
                self._session.end_step()
                if found.failure:
                    found.measurements.append(self._failed_phase(planned, found.failure))
                for measurement in found.measurements:
                    results.add(measurement)
                    self._observer.measured(measurement)
                for spec in found.skipped:
                    del results.by_name[spec.name]
                    results.not_tested.append(omission(planned.procedure, spec, say("its phase skipped it")))
                results.diagnoses += [
                    Diagnosis(procedure=planned.procedure, description=each.description or each.result.name)
                    for each in diagnoses
                ]
                self._observer.progress(self._index, 1)

        return htf.PhaseGroup(
            setup=[_phase(f"{phase.title}: prepare the bench", enter)],
            main=[phase.for_run(self._plugs, plan.limits, plan.decision_rule, history)],
            teardown=[_phase(f"{phase.title}: rest", leave)],
        )

    def _failed_phase(self, planned: PlannedStep, why: str) -> Measurement:
        """A run fails only by a measurement, so a phase that fails the DUT in another way is given one."""
        name = f"{planned.step.title}_outcome"
        name += f"_{self._index}" * (name in self.results.by_name)
        spec = MeasurementSpec(name, say("Outcome of phase {title}", title=planned.step.title))
        result = apply_limits(planned.procedure, spec, "FAIL", Limit(equals="PASS"), "simple")
        return result.model_copy(update={"where": why})

    def _begin(self, planned: PlannedStep) -> None:
        """Announce a step, and have the bench ready for it: homed, and with its procedure's fixture mounted."""
        session = self._session
        self._index, self._captures = self._plan.steps.index(planned), {}
        session.check_abort()
        session.readings.clear()
        self._observer.progress(self._index, 0)
        if "carriage" in planned.step.requires and not session.homed:
            session.home()
        # A step in no procedure finds the last one's fixture, even if a retest passed over that procedure.
        within = next((p.within for p in reversed(self._plan.steps[: self._index + 1]) if p.within), None)
        if within is not None and within is not self._mounted:
            self._mounted = within
            session.mount(within.fixture, ask=len(self._plan.procedures) > 1)
            if heard := listen_while_moving(session, within.fixture, within.requirements):
                self._keep_worst(heard)
                refuse_interference(heard)
        keeps_raw = not isinstance(planned.step, SelfTest | PlainPhase)
        session.raw_folder = self._raw_folder / _folder(planned) if self._raw_folder and keeps_raw else None
        if not isinstance(planned.step, SelfTest):
            session.begin_step(planned.step.title, planned.step.requires)

    def _keep_worst(self, check: Measurement) -> None:
        """Of a check of the rig that is made again with each fixture."""
        same = [each for each in self.self_test if each.name == check.name]
        worst = max([*same, check], key=lambda each: each.number or 0.0)
        self.self_test = [*(each for each in self.self_test if each not in same), worst]

    def _captured(self, capture: Capture) -> None:
        name = f"{_folder(self._plan.steps[self._index])}/{capture.name}"
        if name in self._captures:
            raise ValueError(f"two captures are named `{capture.name}`")
        self._await_saving()
        meta, arrays = deepcopy(capture.stored())  # the step may go on to change its own
        self._saving = [in_background("save", lambda: self._save(name, meta, arrays))]
        self._captures[name] = capture
        self._observer.progress(self._index, min(len(self._captures), self.steps[self._index].steps))

    def _await_saving(self) -> None:
        """Raises whatever kept the latest capture from being stored."""
        for each in self._saving:
            each.result()

    @contextmanager
    def _noting_errors(self) -> Iterator[None]:
        """OpenHTF ends the test as an ERROR. The first exception is kept, to say why."""
        try:
            yield
        except Exception as error:
            self.stopped = self.stopped or error
            raise

    @contextmanager
    def _working(self, planned: PlannedStep) -> Iterator[None]:
        """The body of a phase, whose time counts towards its procedure's time on a real bench."""
        session = self._session
        session.motion_s = session.waiting_s = 0.0
        wall, cpu = time.monotonic(), time.thread_time()
        with self._noting_errors():
            yield
            self._await_saving()
        spent = time.monotonic() - wall - session.waiting_s
        if spent < session.motion_s:
            # The bench is on a virtual clock: add our own computing to its motion.
            spent = session.motion_s + time.thread_time() - cpu
        before = self.times_s.get(planned.procedure, (0.0, 0.0))
        self.times_s[planned.procedure] = before[0] + spent, before[1] + session.motion_s


def _folder(planned: PlannedStep) -> str:
    """What a step's captures are stored under. A step that a plan adds has names of its own."""
    is_own = planned.added and not (isinstance(planned.step, PlainPhase) and planned.within is None)
    return f"{planned.procedure}/{planned.name}" if is_own else planned.procedure


def _unreported_error(record: Any) -> RigError | None:
    """What went wrong outside looprig's own phases: a user's plug that failed to start or to tear down."""
    if record.outcome.name not in ("PASS", "FAIL"):
        details = "; ".join(f"{each.code}: {each.description}" for each in record.outcome_details)
        return RigError(
            say(
                "OpenHTF ended the test ({name}: {details}). Check the plan's phases and plugs.",
                name=record.outcome.name,
                details=details,
            )
        )
    # OpenHTF only logs a plug that fails to tear down, and passes the run.
    for entry in record.log_records:
        if entry.message.startswith(("Exception calling tearDown", "Killed tearDown")):
            first, *rest = entry.message.splitlines()
            return RigError(
                say("{first} {rest}. Make its instrument safe by hand.", first=first, rest="".join(rest[-1:]))
            )
    return None
