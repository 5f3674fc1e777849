"""Plans under control: a digest names a plan's exact content, and a revision stands for one digest."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

from sqlalchemy import select

from reports import changes
from reports.control.deciding import record_decision, required
from reports.errors import Damaged, NotUsable
from reports.phrases import joined, say
from reports.record import PlanControl, Record
from reports.store import Store
from reports.store.decisions import Decision
from reports.store.schema import decisions, runs

MOST_CHANGES = 5
_LONGEST_VALUE = 60


@dataclass(frozen=True)
class Resolved:
    """A plan as a record holds it, with the SHA-256 of each file or package of code that it runs."""

    data: Mapping[str, Any]
    code: Mapping[str, str]

    @classmethod
    def of(cls, record: Record) -> "Resolved":
        """A record's code also includes that of the bench's own drivers, which is no part of the plan."""
        known = record.control.code if record.control else _files(record.plan)
        return cls(record.plan, {name: sha256 for name, sha256 in record.code.items() if name in known})

    @property
    def name(self) -> str:
        return str(self.data["name"])

    @property
    def revision(self) -> str:
        return str(self.data["revision"])

    @property
    def content(self) -> dict[str, Any]:
        """All that decides a run. Code counts by its content, so a plan is the same wherever its files lie."""
        content = json.loads(json.dumps(self.data))
        for entry in (*content.get("steps", ()), *content.get("phases", ())):
            entry.pop("file", None)
        content.pop("systems", None)
        order = list(content.get("procedures", ()))
        return {**content, "order of procedures": order, "code": sorted(self.code.values())}

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self.content, sort_keys=True).encode()).hexdigest()


def _files(data: Mapping[str, Any]) -> list[str]:
    entries = (*data.get("steps", ()), *data.get("phases", ()))
    return [*(entry.get("file") for entry in entries), *data.get("systems", ())]


def differences(was: Any, now: Any, path: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Each value that differs: its path, what it was and what it is. None stands for one that is absent."""
    if isinstance(was, dict) and isinstance(now, dict):
        for key in was | now:
            yield from differences(was.get(key), now.get(key), f"{path}.{key}".lstrip("."))
    elif (
        isinstance(was, list)
        and isinstance(now, list)
        and len(was) == len(now)
        and was
        and isinstance(was[0], dict)
    ):
        for number, pair in enumerate(zip(was, now, strict=True), 1):
            yield from differences(*pair, f"{path}[{number}]")
    elif was != now:
        yield path, was, now


def in_force(store: Store, plan: Resolved) -> Decision | None:
    """The release of exactly this plan, unless it has been withdrawn."""
    own = [each for each in _about(store, plan.name) if each.digest == plan.digest]
    return own[-1] if own and own[-1].kind == "release" else None


def control_of(store: Store, plan: Resolved, *, simulated: bool = True) -> PlanControl:
    """How the plan stands.

    A revision means what was released under it, or else what its first real run used. Failing both, its first
    simulated run counts, but not against a real run: trials on the emulated bench use up no revision.
    """
    released = [each for each in _about(store, plan.name) if each.revision == plan.revision]
    first = _first_use(store, plan, simulated=simulated)
    found = list(islice(_changes(first, plan), MOST_CHANGES)) if first else []
    changed = released[0].digest != plan.digest if released else bool(found)
    release = in_force(store, plan)
    return PlanControl(
        released_by=release.by if release else "",
        released=release.made if release else None,
        changed=changed,
        changes=found if changed else [],
        code=list(plan.code),
    )


def release(store: Store, plan: Resolved, approver: str) -> Decision:
    approver, earlier = required(approver, "the approver's name"), store.decisions(plan.name)
    control = control_of(store, plan)
    what = f"Revision {plan.revision} of plan {plan.name}"
    if control.changed:
        how = f" ({'; '.join(control.changes)})" if control.changes else ""
        raise NotUsable(
            f"{what} has already been used or released with other content{how}. Give the plan a new `revision`."
        )
    if control.released:
        raise NotUsable(f"{what} is already released, by {control.released_by}.")
    named = {"revision": plan.revision, "digest": plan.digest}
    decision = record_decision(store, earlier, "release", plan.name, approver, **named)
    action = f"revision {plan.revision} released, with digest {plan.digest}"
    changes.note(store.folder, "plan", plan.name, action, by=approver)
    return decision


def releases(store: Store) -> list[Decision]:
    """Those in force, by the plan's name."""
    with store.database.reading() as connection:
        names = connection.scalars(select(decisions.c.subject).filter_by(kind="release").distinct()).all()
    latest = {(name, each.revision): each for name in sorted(names) for each in _about(store, name)}
    return [each for each in latest.values() if each.kind == "release"]


def withdraw(store: Store, name: str, revision: str, approver: str, reason: str) -> Decision:
    """By name and revision, since the file may have been changed or removed. Runs made meanwhile stay as they are."""
    approver, reason = required(approver, "the approver's name"), required(reason, "the reason")
    earlier = store.decisions(name)
    released = next(
        (each for each in releases(store) if (each.subject, each.revision) == (name, revision)), None
    )
    if released is None:
        raise NotUsable(
            f"Revision {revision} of plan {name} is not released, so there is nothing to withdraw."
        )
    named = {"revision": revision, "digest": released.digest, "text": reason}
    decision = record_decision(store, earlier, "withdrawal", name, approver, **named)
    changes.note(store.folder, "plan", name, f"revision {revision} withdrawn: {reason}", by=approver)
    return decision


def plan_changed(record: Record) -> str:
    """The warning, if the record's plan had changed under a used revision."""
    if not (record.control and record.control.changed):
        return ""
    return changed_under(record.plan_name, record.plan_revision, record.control.changes)


def changed_under(name: str, revision: str, changes: Sequence[str]) -> str:
    text = say(
        "PLAN CHANGED under a used revision. Revision {revision} of plan {name} had already been used or "
        "released with other content.",
        revision=revision,
        name=name,
    )
    return (
        joined((text, say("Changes include: {changes}.", changes=joined(changes, "; "))), " ")
        if changes
        else text
    )


def _about(store: Store, name: str) -> list[Decision]:
    return [each for each in store.decisions(name) if each.kind in ("release", "withdrawal")]


def _first_use(store: Store, plan: Resolved, *, simulated: bool) -> Record | None:
    used = select(runs.c.run_id).filter_by(plan=plan.name, revision=plan.revision)
    used = used.where(runs.c.population.not_in(("replay", "survey")))
    if not simulated:
        used = used.filter_by(simulated=False)
    with store.database.reading() as connection:
        run_ids = connection.scalars(used.order_by(runs.c.simulated, runs.c.sequence).limit(20)).all()
    for run_id in run_ids:
        with suppress(Damaged):
            return store.record(run_id)
    return None


def _changes(first: Record, plan: Resolved) -> Iterator[str]:
    """A run of an earlier release could not state a setting that has been added since, so that is no change."""
    for path, was, now in differences(Resolved.of(first).content, plan.content):
        is_addition = (
            set(was) < set(now) if path == "code" else was is None and not path.startswith("limits.")
        )
        if first.control is None and is_addition:
            continue
        if path == "code":
            yield say("the code of a step or a system")
        else:
            yield say("{key} from {was} to {now}", key=path, was=_shown(was), now=_shown(now))


def _shown(value: Any) -> str:
    if value is None:
        return say("none")
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}…"
