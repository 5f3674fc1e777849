"""Starting, stopping and answering runs. A run lives on its own thread, and needs no browser."""

import gc
import logging
import threading
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from typing import Any

from fixtures.files.datafile import InputError
from reports.errors import NotUsable, StoreError
from reports.phrases import say
from reports.record import Job, Record
from reports.store import Query, Store, new_run_id
from rig.run import runner
from rig.run.control import Retesting
from rig.run.recovery import recover
from rig.station import views
from rig.station.bench import StationBench
from rig.station.errors import Refused
from rig.station.feed import Feed
from rig.station.live_run import PARTS, LiveRun
from rig.station.plans import Plans
from rig.station.progress import StageTimes

_LOG = logging.getLogger(__name__)


class Runs:
    def __init__(self, store: Store, plans: Plans, bench: StationBench, feed: Feed) -> None:
        self._store, self._plans, self._bench, self._feed = store, plans, bench, feed
        self._current: LiveRun | None = None
        self._lock = threading.Lock()
        self._certifying: dict[
            str, threading.Thread
        ] = {}  # the runs that have a verdict, and no certificate yet
        self._uncertified: dict[str, str] = {}  # the serial of each run whose certificate failed
        self._stage_times = StageTimes(store.folder)
        self.last: runner.RunResult | None = None  # it may be an ERROR that could not be stored
        recover(store)
        self._recall()

    def start(
        self, plan_name: str, job: Job, *, scanned: bool = False, retest: Retesting | None = None
    ) -> str:
        """Returns the run's id once it is in the store. It was `scanned` at a screen, or else sent to the API."""
        key = plan_name if self._bench.file else f"{plan_name}, emulated at pace {self._bench.training.pace}"
        live = LiveRun(new_run_id(), self._feed, None if retest else self._stage_times.get(key))
        self._bench.take(live, say("A run is in progress. Wait for it to end, or stop it."))
        about = {"run_id": live.run_id, "plan": plan_name, "stopping": False}
        about |= job.model_dump(include={"serial", "operator", "order", "reference_unit"})
        with self._lock:
            self._current, before = live, self._feed.get("verdict")
            self._feed.publish(**dict.fromkeys(PARTS), verdict=None, run=about)
        # A program's refused start leaves the operator's verdict, unless a PASS might be taken for the new unit's.
        standing = None if scanned or before is None or before["outcome"] == "PASS" else before
        conduct = partial(
            self._conduct, live, plan_name, key, job, retest, scanned=scanned, standing=standing
        )
        threading.Thread(target=conduct, name="run").start()
        live.settled.wait()
        if live.refusal is not None:
            raise live.refusal
        return live.run_id

    def abort(self, run_id: str) -> None:
        """Does nothing unless that very run is in progress, so a late or repeated request is harmless."""
        with self._lock:
            if self._current is not None and self._current.run_id == run_id:
                self._current.stop()
                self._feed.publish(run=self._feed.get("run") | {"stopping": True})

    def answer(self, run_id: str, prompt_id: str, answer: str, by: str) -> None:
        live = self._current
        if live is None or live.run_id != run_id:
            raise Refused(say("That run is not in progress, so the answer was not used."), 409)
        live.answer(prompt_id, answer, by)

    def settle(self, run_id: str | None = None) -> None:
        """Wait while this run's certificate is being made, or any run's."""
        for each, thread in list(self._certifying.items()):
            if run_id in (None, each):
                thread.join()

    def uncertified(self) -> list[str]:
        """The units whose certificates failed and are still not issued. Their verdicts may have left the screen."""
        for run_id in list(self._uncertified):
            with suppress(StoreError, NotUsable):
                if self._store.editions(run_id):
                    self._uncertified.pop(run_id, None)
        return list(self._uncertified.values())

    def _show_verdict(self, live: LiveRun, key: str, roles: Collection[str], record: Record) -> None:
        """The bench is free for the next scan from here on."""
        self._certifying[live.run_id], self.last = threading.current_thread(), runner.RunResult(record)
        self._note_health(record, roles)
        if record.outcome == "PASS" and not record.retest:
            self._stage_times.learn(key, live.timing.spent_s)
        self._let_go(live, views.verdict(record, certified=True))

    def _let_go(self, live: LiveRun, verdict: dict[str, Any] | None) -> None:
        """Once it has let go, a run can only amend its own verdict, and only while that is shown."""
        with self._lock:
            if self._current is live:
                self._current = None
                self._bench.let_go(**dict.fromkeys(PARTS), run=None, verdict=verdict)
            elif (self._feed.get("verdict") or {}).get("run_id") == live.run_id:
                self._feed.publish(verdict=verdict)

    def _conduct(
        self,
        live: LiveRun,
        plan_name: str,
        key: str,
        job: Job,
        retest: Retesting | None,
        *,
        scanned: bool,
        standing: dict[str, Any] | None,
    ) -> None:
        """`standing` is the verdict to put back if the start is refused."""
        verdict: dict[str, Any] | None = None
        plain = ""
        try:
            plan = self._plans.load(plan_name)
            try:
                plan.check_serial(job.serial)
            except InputError:  # its message quotes a regular expression, which is for a programmer
                plain = say(
                    "That does not match the serials of plan {plan_name}. Scan the unit's own label.",
                    plan_name=plan_name,
                )
                raise
            request = runner.Request(
                plan, job, self._bench.setup(plan, job.serial), run_id=live.run_id, retest=retest
            )
            live.on_end = partial(self._show_verdict, live, key, plan.roles)
            ended = runner.run(request, self._store, live, live, live.abort)
            verdict = views.verdict(
                ended.record, certified=ended.certificate is not None, trouble=ended.error
            )
            if ended.error:
                self._uncertified[live.run_id] = job.serial
            if self.last and self.last.record.run_id == live.run_id:
                self.last = ended
            if ended.error:
                _LOG.warning("Run %s: %s", live.run_id, ended.error)
        except InputError as error:
            live.refusal = Refused(plain if scanned and plain else str(error))
            verdict = standing or views.bare_verdict("NOT STARTED", job.serial, plain or str(error))
        except BaseException as error:  # a user's phase may even call sys.exit
            message = str(error)
            if not isinstance(error, StoreError):
                _LOG.error("run %s failed", live.run_id, exc_info=error)
                message = say(
                    "looprig itself failed ({kind}: {error}). Test the unit again, and report what the station "
                    "printed.",
                    kind=type(error).__name__,
                    error=error,
                )
            live.refusal = Refused(message, 503)
            verdict = views.bare_verdict("ERROR", job.serial, message)
            with suppress(Exception):  # it was never listed, or else the next run closes it
                record = self._store.record(live.run_id)
                self._store.finish(record.model_copy(update={"outcome": "ERROR", "message": message}))
        finally:
            self._let_go(live, verdict)
            self._certifying.pop(live.run_id, None)
            live.settled.set()
        gc.collect()  # a run's captures sit in reference cycles, and would otherwise pile up over several runs

    def _note_health(self, record: Record, tried: Collection[str] = ()) -> None:
        lines = views.lines_of(record.message)
        problems = [line for line in lines if record.outcome == "ERROR" or views.is_unsafe(line)]
        self._bench.seen(record.instruments, problems, tried, record.finished)
        if record.self_test:
            self._bench.proved(record.self_test, record.started)

    def _recall(self) -> None:
        """After a restart, show how the bench's last run ended. Not a PASS: a later scan may have left no record."""
        for each in self._store.runs(Query(limit=20)):
            if each.population not in ("replay", "survey") and each.outcome != "RUNNING":
                with suppress(NotUsable):
                    record = self._store.record(each.run_id)
                    if record.outcome != "PASS":
                        certified = self._store.certificate(each.run_id) is not None
                        self._feed.publish(verdict=views.verdict(record, certified=certified))
                    if bool(record.emulation) == (self._bench.file is None):
                        self._note_health(record)
                return
