"""Where a unit stands, from all its runs: passed, passed on a retest, accepted on concession, or not fit to ship.

Real runs and simulated ones never bear on each other, nor do tests and surveys. A replay tests nothing.

A run that found a wrong result and then ended in a rig's error is a *doubt*. It is no failure of the unit, since the
rig may have caused the result. But nothing releases the unit until a later run of that plan has judged it.
"""

from dataclasses import dataclass, replace
from typing import Literal

from reports.control.deciding import record_decision, required
from reports.errors import Damaged, NotUsable
from reports.phrases import say
from reports.record import Record
from reports.signing.manifest import Attempt, Concession, Note
from reports.store import Query, RunSummary, Store
from reports.store.decisions import Decision
from reports.store.history import DAMAGED, folded

State = Literal[
    "passed", "retested", "concession", "failed", "inconclusive", "in doubt", "not judged", "damaged"
]
WORDS: dict[State, str] = {
    "passed": say("Passed"),
    "retested": say("Passed on a retest"),
    "concession": say("Accepted on concession"),
    "failed": say("Failed"),
    "inconclusive": say("Inconclusive"),
    "in doubt": say("In doubt: test it again"),
    "not judged": say("Not judged"),
    "damaged": say("Record damaged"),
}


@dataclass(frozen=True)
class Standing:
    """A unit under a plan. `run` decides it: under another plan, if the unit has since failed that one."""

    serial: str
    plan: str
    state: State
    run: RunSummary
    runs: list[RunSummary]  # all the unit's runs, under any plan and order, oldest first
    failures: list[Attempt]  # those that it did not pass, each with the repairs that followed
    concession: Concession | None
    doubts: list[Attempt]  # those that found a wrong result before a rig's error, settled since or not

    @property
    def may_ship(self) -> bool:
        return self.state in ("passed", "retested", "concession")

    @property
    def repairs(self) -> list[Note]:
        return [note for each in self.failures for note in each.repairs]


@dataclass(frozen=True)
class History:
    """A unit's runs, oldest first, with the ids of those that it did not pass and of those that are doubts."""

    runs: list[RunSummary]
    failed: set[str]
    doubted: set[str]

    @classmethod
    def of(cls, store: Store, serial: str, *, simulated: bool, survey: bool = False) -> "History":
        runs = [
            each
            for each in reversed(store.runs(Query(serial=serial)))
            if each.replay_of is None and (each.simulated, each.population == "survey") == (simulated, survey)
        ]
        wrong = [each for each in runs if _found_wrong(store, each)]
        doubted = {each.run_id for each in wrong if each.outcome == "ERROR"}
        return cls(runs, {each.run_id for each in wrong} - doubted, doubted)

    @classmethod
    def around(cls, store: Store, record: Record) -> "History":
        return cls.of(store, record.job.serial, simulated=record.is_simulated, survey=bool(record.recording))

    def before(self, run_id: str) -> list[RunSummary]:
        ids = [each.run_id for each in self.runs]
        return self.runs[: ids.index(run_id)] if run_id in ids else []

    def after(self, run_id: str) -> list[RunSummary]:
        ids = [each.run_id for each in self.runs]
        return self.runs[ids.index(run_id) + 1 :] if run_id in ids else []

    def failures(self, runs: list[RunSummary]) -> list[RunSummary]:
        return [each for each in runs if each.run_id in self.failed]

    def doubts(self, runs: list[RunSummary]) -> list[RunSummary]:
        return [each for each in runs if each.run_id in self.doubted]

    def unsettled(self, runs: list[RunSummary]) -> list[RunSummary]:
        """The doubts among them that no later run of the same plan has settled by judging the unit."""
        return [
            each
            for each in self.doubts(runs)
            if not any(later.plan == each.plan for later in self.telling(self.after(each.run_id)))
        ]

    def telling(self, runs: list[RunSummary]) -> list[RunSummary]:
        """Those that say something of the unit. A rig's error does not, nor a run stopped before any failure.

        Nor does a PASS as a reference unit, after a failure or a doubt as a product: a check of the rig clears no unit.
        """
        told, held = set(self.failed), set()
        for each in self.runs:
            is_check = each.population == "reference"
            if (each.run_id in self.failed or each.run_id in self.doubted) and not is_check:
                held.add(each.plan)
            elif each.outcome == "PASS" and not (is_check and each.plan in held):
                told.add(each.run_id)
                held.discard(each.plan)
        return [each for each in runs if each.run_id in told]

    def overturning(self, run_id: str, plan: str) -> RunSummary | None:
        """The newest later failure that voids this run: any under its plan, or another plan's that still stands.

        One under another plan stands until that plan is passed, or the failure is accepted on concession.
        """
        later = self.telling(self.after(run_id))
        latest = {each.plan: each for each in later}
        found = [
            each
            for each in self.failures(later)
            if each.plan == plan or (latest[each.plan] is each and not each.concession)
        ]
        return found[-1] if found else None

    def doubting(self, run_id: str) -> RunSummary | None:
        """The newest later doubt, under any plan, that is not settled."""
        return next(reversed(self.unsettled(self.after(run_id))), None)


def _found_wrong(store: Store, run: RunSummary) -> bool:
    """Neither Stop nor a rig's error undoes what a run has already found."""
    if run.outcome not in ("ABORTED", "ERROR"):
        return run.outcome in ("FAIL", "INCONCLUSIVE", DAMAGED)
    try:
        return bool(store.record(run.run_id).not_passed)
    except Damaged:
        return True


def standings(store: Store, query: Query) -> list[Standing]:
    """One for each unit and plan that has a run in `query`, by serial. Runs outside the query count towards it."""
    seen = {
        (folded(each.serial), each.plan, each.simulated, each.population == "survey"): each
        for each in store.runs(replace(query, limit=None, offset=0))
        if each.replay_of is None
    }
    return [standing(store, seen[key]) for key in sorted(seen)]


def standing(store: Store, run: RunSummary) -> Standing:
    """Of the unit and plan of this run, which must not be a replay."""
    history = History.of(store, run.serial, simulated=run.simulated, survey=run.population == "survey")
    own = [each for each in history.runs if each.plan == run.plan] or [run]
    deciding = (history.telling(own) or own)[-1]
    if deciding.concession or deciding.run_id not in history.failed:
        deciding = history.overturning(deciding.run_id, deciding.plan) or deciding
    if deciding.concession or deciding.run_id not in history.failed:
        since = history.after(deciding.run_id) if history.telling([deciding]) else own
        deciding = (history.unsettled(since) or [deciding])[-1]
    concession = concession_in(store.decisions(deciding.run_id))
    state: State = "not judged"
    if deciding.outcome == DAMAGED:
        state = "damaged"
    elif deciding.outcome == "PASS":
        state = "retested" if history.failures(history.before(deciding.run_id)) else "passed"
    elif concession:
        state = "concession"
    elif deciding.run_id in history.failed:
        state = "inconclusive" if deciding.outcome == "INCONCLUSIVE" else "failed"
    elif deciding.run_id in history.doubted:
        state = "in doubt"
    failures, doubts = (attempts(store, of(history.runs)) for of in (history.failures, history.doubts))
    return Standing(own[-1].serial, run.plan, state, deciding, history.runs, failures, concession, doubts)


def attempts(store: Store, runs: list[RunSummary]) -> list[Attempt]:
    return [
        Attempt(
            run_id=each.run_id,
            plan=each.plan,
            outcome=each.outcome,
            started=each.started,
            repairs=tuple(repairs_in(store.decisions(each.run_id))),
        )
        for each in runs
    ]


def repairs_in(decisions: list[Decision]) -> list[Note]:
    return [Note(text=each.text, by=each.by, made=each.made) for each in decisions if each.kind == "repair"]


def concession_in(decisions: list[Decision]) -> Concession | None:
    """A repair ends a concession, since the unit is then no longer the one that was measured."""
    last = next((each for each in reversed(decisions) if each.kind in ("concession", "repair")), None)
    if last is None or last.kind != "concession":
        return None
    return Concession(text=last.text, by=last.by, made=last.made, deviations=list(last.deviations))


def require_open_failure(store: Store, record: Record) -> History:
    """Raises NotUsable unless the unit did not pass this run, and no later run has judged it again."""
    if record.replay_of or record.recording:
        raise NotUsable(f"Run {record.run_id} is a replay or a survey, and releases no unit.")
    history = History.around(store, record)
    if record.run_id in history.doubted:
        raise NotUsable(
            f"Run {record.run_id} ended in a rig error, so it did not judge the unit. Test it again."
        )
    if record.run_id not in history.failed:
        raise NotUsable(
            f"Run {record.run_id} is {record.outcome or 'RUNNING'}, and found no fault in the unit."
        )
    own = [each for each in history.telling(history.after(record.run_id)) if each.plan == record.plan_name]
    if own:
        raise NotUsable(
            f"{record.job.serial} has been tested since, in run {own[-1].run_id} ({own[-1].outcome}). Use that run."
        )
    return history


def note_repair(store: Store, run_id: str, text: str, by: str) -> Decision:
    """Say what was done to a unit after a run that it did not pass. The same note twice in a row is kept once."""
    record = store.record(run_id)
    text, by = required(text, "what was repaired"), required(by, "the name of who repaired it")
    earlier = store.decisions(record.run_id)
    require_open_failure(store, record)
    if earlier and (earlier[-1].kind, earlier[-1].text, earlier[-1].by) == ("repair", text, by):
        return earlier[-1]
    return record_decision(store, earlier, "repair", record.run_id, by, text=text)
