"""A plan run on a bench, as one OpenHTF test.

OpenHTF sequences the phases, provides their plugs and runs the teardown. Aborts are cooperative, since a
phase that OpenHTF kills can outlive the run and switch an output back on. A stage is judged on a second
thread while the carriage gets on with the next.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path
from typing import Any

from instruments.errors import Cancelled, RigError
from procedures.acquisition.bench import Bench
from procedures.acquisition.capture import Capture
from procedures.acquisition.events import Operator, RunObserver, StepInfo
from procedures.acquisition.session import Session
from procedures.framework import self_test
from procedures.framework.htf import htf, new_test
from procedures.framework.plan import OPERATOR_CHECKS, OWN_PHASES, Plan, Planned
from procedures.framework.plan_file import Check
from procedures.framework.results import Results
from procedures.framework.step import Step
from procedures.framework.user_phase import LoadedPhase
from procedures.metrology.measurement import MeasuredValue
from procedures.plugs import plug_for
from reports.record import Measurement

_NO_TIMEOUT_S = 30 * 86400  # every instrument call has its own deadline, and a prompt may wait
_POLL_S = 0.05
_START_PATIENCE_S = 3.0  # after an abort, for a user's plug that is still starting


class Executor:
    """After `run`, `stopped` is what cut it short, if anything did. The caller then makes the bench safe."""

    def __init__(
        self,
        plan: Plan,
        bench: Bench,
        observer: RunObserver,
        operator: Operator,
        abort: threading.Event,
        keep: Callable[[str, Capture], None],
        raw_folder: Path | None,
    ) -> None:
        self._plan, self._observer, self._abort = plan, observer, abort
        self._keep, self._raw_folder = keep, raw_folder
        self._session = Session(bench, observer, operator, abort, self._captured)
        self.results = Results(plan, bench.tolerances)
        self.self_test: list[Measurement] = []
        self.times_s: dict[str, tuple[float, float]] = {}
        self.stopped: BaseException | None = None
        self.openhtf_passed = False
        self.stages: list[StepInfo] = []
        self._stage = self._steps_done = 0
        self._captures: dict[str, Capture] = {}
        self._barred: set[str] = set()
        self._judge = ThreadPoolExecutor(1, "judge")
        self._judging: list[Future[None]] = []
        self._judge_wait_s = 0.0
        self._begun = self._in_user_phase = False
        self._plug = plug_for(self._session)
        self._phases = self._sequence()

    def run(self, serial: str, close_bench: Callable[[BaseException | None], object]) -> None:
        """`close_bench` makes every instrument safe. It is called, with the cause, if the run is cut short."""
        teardown = htf.PhaseOptions(name="rest", timeout_s=_NO_TIMEOUT_S)(lambda: self._rest(close_bench))
        test = new_test(self._plan.name, htf.PhaseGroup(main=self._phases, teardown=[teardown]))
        records: list[Any] = []
        test.add_output_callbacks(records.append)
        try:
            self.openhtf_passed = self._execute(test, serial)
        finally:
            self._judge.shutdown()
        if self._abort.is_set():
            self.stopped = Cancelled() if self._in_user_phase else self.stopped or Cancelled()
        elif self.stopped is None and (
            self._in_user_phase or records[0].outcome.name not in ("PASS", "FAIL")
        ):
            details = "; ".join(f"{each.code}: {each.description}" for each in records[0].outcome_details)
            self.stopped = RigError(
                f"`{self.stages[self._stage].title}` did not complete ({records[0].outcome.name}"
                f"{': ' + details if details else ''}). Check that phase and the plugs that it uses."
            )
        elif self.stopped is None:
            # OpenHTF only logs a plug that fails to tear down, and passes the run.
            for entry in records[0].log_records:
                if entry.message.startswith(("Exception calling tearDown", "Killed tearDown")):
                    first, *rest = entry.message.splitlines()
                    self.stopped = RigError(
                        f"{first} {''.join(rest[-1:])}. Make its instrument safe by hand."
                    )

    def _execute(self, test: Any, serial: str) -> bool:
        """OpenHTF waits on a lock, which on Windows no signal interrupts. So it gets a thread, and this one polls."""
        passed: Future[bool] = Future()

        def execute() -> None:
            try:
                passed.set_result(test.execute(lambda: serial))
            except BaseException as error:
                passed.set_exception(error)

        threading.Thread(target=execute, name="openhtf", daemon=True).start()
        try:
            while not self._abort.is_set() and not wait([passed], _POLL_S).done:
                pass
        except KeyboardInterrupt:
            self._abort.set()
            self._wind_down(test, passed)
            raise
        return self._wind_down(test, passed)

    def _wind_down(self, test: Any, passed: Future[bool]) -> bool:
        """A user's phase or plug need not look at the abort flag, so OpenHTF is asked to end it."""
        give_up, asked = time.monotonic() + _START_PATIENCE_S, False
        while not wait([passed], _POLL_S).done:
            stuck = not self._begun and time.monotonic() > give_up
            if (stuck or self._in_user_phase) and not asked:
                test.abort_from_sig_int()
                asked = True
            if stuck:
                return False
        return passed.result()

    def _rest(self, close_bench: Callable[[BaseException | None], object]) -> Any:
        """A run that was cut short may have left the carriage moving, and any instrument may be hung."""
        if self.stopped is not None or self._in_user_phase:
            return self._guarded(lambda: close_bench(self.stopped))
        return self._guarded(self._session.rest)

    def _sequence(self) -> list[Any]:
        plan = self._plan
        phases = [
            self._stage_phase(OPERATOR_CHECKS, check.name, 1, partial(self._check, check))
            for check in plan.checks
        ]
        if plan.procedures:
            scope = self_test.Scope.of(plan.procedures)
            steps = len(scope.carriers_hz)
            phases.append(self._stage_phase(self_test.NAME, "Self-test", steps, partial(self._prove, scope)))
        for planned in plan.procedures:
            for stage in planned.stages:
                acquire = partial(self._acquire, planned, stage)
                phases.append(self._stage_phase(planned.name, stage.title, stage.captures, acquire))
        for user in plan.phases:
            values: dict[str, list[object]] = {}
            phases.append(self._stage_phase(OWN_PHASES, user.name, 1, self._enter_user_phase))
            phases.append(user.as_phase(values, self._plug, self._guarded))
            phases.append(self._phase(f"{user.name}: judge", partial(self._leave_user_phase, user, values)))
        phases.append(self._verdict_phase())
        return phases

    def _phase(self, name: str, work: Callable[[], None]) -> Any:
        return htf.PhaseOptions(name=name, timeout_s=_NO_TIMEOUT_S)(lambda: self._guarded(work))

    def _guarded(self, work: Callable[[], object]) -> Any:
        try:
            work()
        except Exception as error:
            self.stopped = self.stopped or error
            return htf.PhaseResult.STOP
        return htf.PhaseResult.CONTINUE

    def _stage_phase(self, procedure: str, title: str, steps: int, work: Callable[[], None]) -> Any:
        """A phase that the watcher sees as a stage, and whose time counts towards its procedure's."""
        index = len(self.stages)
        self.stages.append(StepInfo(procedure, title, steps))

        def staged() -> None:
            self._begun = True
            self._session.check_abort()
            self._stage, self._steps_done = index, 0
            self._observer.progress(index, 0)
            self._timed(procedure, work)
            self._observer.progress(index, steps)

        return self._phase(f"{procedure}: {title}", staged)

    def _timed(self, procedure: str, work: Callable[[], None]) -> None:
        session = self._session
        session.motion_s = session.waiting_s = self._judge_wait_s = 0.0
        wall, cpu = time.monotonic(), time.thread_time()
        work()
        spent = time.monotonic() - wall - session.waiting_s
        if spent < session.motion_s:  # the bench is on a virtual clock: add our own computing to its motion
            spent = session.motion_s + self._judge_wait_s + time.thread_time() - cpu
        before = self.times_s.get(procedure, (0.0, 0.0))
        self.times_s[procedure] = before[0] + spent, before[1] + session.motion_s

    def _collect(self, *, block: bool = True) -> None:
        """Raise whatever a judge has raised."""
        began = time.monotonic()
        for judging in self._judging:
            if block or judging.done():
                judging.result()
        self._judge_wait_s += time.monotonic() - began

    def _captured(self, capture: Capture) -> None:
        self._keep(f"{self.stages[self._stage].procedure}/{capture.name}", capture)
        self._captures[capture.name] = capture
        self._steps_done += 1
        self._observer.progress(self._stage, min(self._steps_done, self.stages[self._stage].steps))

    def _found(self, name: str, figure: MeasuredValue) -> None:
        self.results.add(self._plan.judge(name, figure))
        self._observer.measured(self.results.by_name[name])

    def _check(self, check: Check) -> None:
        passed = self._session.ask(check.question, ("PASS", "FAIL")) == "PASS"
        self._found(
            check.name,
            MeasuredValue(int(passed), where=f"the operator answered {'PASS' if passed else 'FAIL'}"),
        )

    def _prove(self, scope: self_test.Scope) -> None:
        self.self_test = self_test.self_test(self._session, scope)
        self_test.refuse_failures(self.self_test)

    def _acquire(self, planned: Planned, stage: Step) -> None:
        session = self._session
        if planned.name in self._barred:
            return
        if stage is planned.stages[0]:
            self._captures = {}
            session.raw_folder = self._raw_folder and self._raw_folder / planned.name
            session.mount(planned.fixture, ask=len(self._plan.procedures) > 1)
        stage.acquire(session)
        session.rest()
        if self._steps_done != stage.captures:
            raise RuntimeError(
                f"stage `{stage.title}` took {self._steps_done} captures, not {stage.captures}"
            )

        def judge(captures: dict[str, Capture]) -> None:
            for measurement in self.results.judge(planned, stage, captures):
                self._observer.measured(measurement)

        self._judging.append(self._judge.submit(judge, dict(self._captures)))
        self._collect(block=stage.gate)
        if self.results.bars(stage):
            self._barred.add(planned.name)

    def _enter_user_phase(self) -> None:
        self._session.raw_folder = None
        self._in_user_phase = True

    def _leave_user_phase(self, user: LoadedPhase, values: dict[str, list[object]]) -> None:
        self._in_user_phase = False
        self._session.rest()
        for name, seen in values.items():
            self._found(name, user.figure(name, seen))

    def _verdict_phase(self) -> Any:
        """OpenHTF validates every required measurement too, and a PASS needs it to agree."""
        declared = [
            htf.Measurement(name).in_range(self._plan.limits[name].low, self._plan.limits[name].high)
            for name in self._plan.required
        ]

        def collect(test: Any) -> None:
            self._timed(self.stages[-1].procedure, self._collect)
            for name, measurement in self.results.by_name.items():
                if measurement.value is not None:
                    test.measurements[name] = measurement.value

        options = htf.PhaseOptions(name="verdicts", timeout_s=_NO_TIMEOUT_S)
        return htf.measures(*declared)(options(lambda test: self._guarded(lambda: collect(test))))
