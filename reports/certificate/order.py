"""Gathering an order from the store: each unit's standing, and the certificates that show it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

from sqlalchemy import select

from reports.certificate.editions import checked_pdf, issue
from reports.control.standing import Standing, standing, standings
from reports.errors import Damaged, NotUsable
from reports.record import Record
from reports.store import Edition, Query, Store, schema
from reports.store.history import DAMAGED, folded

MOST_UNITS = 500
LARGEST_MB = 90  # of the certificates. A dossier holds each twice, and `verify` reads up to 200 MB
_FEWER = "Make one for each lot or part."


@dataclass(frozen=True)
class Filed:
    """A run's newest certificate or report, exactly as issued."""

    edition: Edition
    pdf: bytes


@dataclass(frozen=True)
class Entry:
    """One unit under one plan."""

    standing: Standing
    record: Record | None  # of the run that decides it, without its plots. None if that is damaged
    sources: list[Record]  # that run, and any whose results a partial retest took over
    certificate: Filed | None
    earlier: list[Filed]  # the reports of its other runs that did not pass

    @property
    def may_ship(self) -> bool:
        """A run made to check the rig releases no unit."""
        is_shown = self.record is not None and self.certificate is not None
        return self.standing.may_ship and is_shown and self.standing.run.population != "reference"


@dataclass(frozen=True)
class Order:
    query: Query
    entries: list[Entry]
    simulated: bool
    left_out: list[str]  # the serials that have only rig checks, surveys or, among real units, simulated runs

    @property
    def units(self) -> list[list[Entry]]:
        found: dict[str, list[Entry]] = {}
        for each in self.entries:
            found.setdefault(folded(each.standing.serial), []).append(each)
        return list(found.values())


def gather(store: Store, query: Query, *, may_issue: bool = True) -> Order:
    """With `may_issue`, a finished run that has no certificate yet gets one."""
    queries = _spellings(store, query)
    runs = [each for one in queries for each in store.runs(one) if each.replay_of is None]
    tests = [each for each in runs if each.population in ("production", "training")]
    if not tests:
        raise NotUsable(f"No unit has been tested under {_named(query)}. Check it against the history.")
    simulated = all(each.simulated for each in tests)
    kept = {(folded(each.serial), each.plan) for each in tests if each.simulated == simulated}
    serials = {serial for serial, _ in kept}
    if len(serials) > MOST_UNITS:
        raise NotUsable(f"A dossier holds up to {MOST_UNITS} units, and this has {len(serials)}. {_FEWER}")
    found = {
        key: each
        for one in queries
        for each in standings(store, one)
        if each.run.simulated == simulated and each.run.population != "survey"
        if (key := (folded(each.serial), each.plan)) in kept
    }
    entries, size = [], 0
    for each in (*found.values(), *_not_passed_elsewhere(store, found)):
        entries.append(entry := _entry(store, each, may_issue=may_issue))
        size += sum(len(one.pdf) for one in (entry.certificate, *entry.earlier) if one)
        if size > LARGEST_MB * 1e6:
            raise NotUsable(f"A dossier holds up to {LARGEST_MB} MB of certificates. {_FEWER}")
    entries.sort(key=lambda each: _in_counting_order(each.standing.serial))
    left_out = sorted({each.serial for each in runs if folded(each.serial) not in serials})
    return Order(query, entries, simulated, left_out)


def same_text(one: str, other: str) -> bool:
    """Letter case, character width and outer spaces don't make another order, part or lot."""
    return folded(one).strip() == folded(other).strip()


def _spellings(store: Store, query: Query) -> list[Query]:
    """The query in each way that its order, part and lot were typed, so that no unit is lost to that."""
    typed: list[list[str | None]] = []
    with store.database.reading() as connection:
        for column, wanted in (("order_number", query.order), ("part", query.part), ("lot", query.lot)):
            used = connection.scalars(select(schema.runs.c[column]).distinct()) if wanted else ()
            typed.append([each for each in used if each and same_text(each, wanted or "")] or [wanted])
    return [replace(query, order=order, part=part, lot=lot) for order, part, lot in product(*typed)]


def _not_passed_elsewhere(store: Store, found: dict[tuple[str, str], Standing]) -> Iterator[Standing]:
    """These units' failures, doubts and concessions under plans that were run only under another order, or none."""
    shown = {each.run.run_id for each in found.values()}
    failed = {attempt.run_id for each in found.values() for attempt in (*each.failures, *each.doubts)}
    others = {
        (folded(run.serial), run.plan): run
        for each in found.values()
        for run in each.runs
        if run.run_id in failed
    }
    for key, run in others.items():
        if key not in found and (other := standing(store, run)).run.run_id in failed - shown:
            shown.add(other.run.run_id)
            yield other


def _in_counting_order(serial: str) -> str:
    """So that A-9 comes before A-10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), folded(serial))


def _named(query: Query) -> str:
    return ", ".join(f"{key} {text!r}" for key in ("order", "part", "lot") if (text := getattr(query, key)))


def _entry(store: Store, standing: Standing, *, may_issue: bool) -> Entry:
    run_id = standing.run.run_id
    attempts = (*standing.failures, *standing.doubts)
    others = [each.run_id for each in attempts if each.run_id != run_id and each.outcome != DAMAGED]
    earlier = [filed for each in others for filed in _filed(store, each, may_issue=may_issue)]
    try:
        record = _brief(store, run_id)
    except Damaged:
        return Entry(standing, None, [], None, earlier)
    carried = dict.fromkeys(record.retest.carried.values()) if record.retest else {}
    certificate = next(_filed(store, run_id, may_issue=may_issue and record.outcome is not None), None)
    return Entry(standing, record, [record, *(_brief(store, each) for each in carried)], certificate, earlier)


def _brief(store: Store, run_id: str) -> Record:
    record = store.record(run_id)
    sections = [each.model_copy(update={"exhibits": []}) for each in record.sections]
    return record.model_copy(update={"sections": sections, "openhtf": {}, "steps": []})


def _filed(store: Store, run_id: str, *, may_issue: bool) -> Iterator[Filed]:
    if may_issue and not store.editions(run_id):
        issue(store, run_id)
    for edition in store.editions(run_id)[-1:]:
        advice = "Restore it from a backup or reissue it, then make the dossier again."
        yield Filed(edition, checked_pdf(store, edition, advice))
