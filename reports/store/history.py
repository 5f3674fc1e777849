"""Searching the store for runs."""

import unicodedata
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Any, Literal, get_args

from sqlalchemy import ColumnElement, Executable, FromClause, Select, func, select, union

from reports.errors import NotUsable
from reports.record import Outcome, Record
from reports.store import seals
from reports.store.schema import certificates, decisions, records, results, runs, storable

Population = Literal["production", "training", "reference", "replay", "survey"]
POPULATIONS: tuple[str, ...] = get_args(Population)
STATES: tuple[str, ...] = (*get_args(Outcome), "RUNNING")
DAMAGED = "DAMAGED"  # listed in place of the outcome when the listing does not match the record
MOST_ROWS = 2**31 - 1


def population(record: Record) -> Population:
    """Which figures a run may count in. Only a real unit on a real bench is production."""
    if record.replay_of is not None:
        return "replay"
    if record.recording is not None:
        return "survey"
    if record.job.reference_unit:
        return "reference"
    return "training" if record.is_simulated else "production"


def folded(text: str) -> str:
    """The form in which letter case and full-width characters make no difference."""
    return unicodedata.normalize("NFKC", storable(text)).casefold()


@dataclass(frozen=True, kw_only=True)
class Query:
    """Which runs. A filter left as None lets all through.

    `since` and `until` bound the start, both inclusive. A date means that whole day in local time.
    """

    run_id: str | None = None  # a whole id
    serial: str | None = None  # serials that differ only in letter case or character width are one unit
    serial_part: str | None = None  # ignores letter case and character width
    since: date | datetime | None = None
    until: date | datetime | None = None
    plan: str | None = None
    outcome: str | None = None  # an outcome, or "RUNNING"
    station: str | None = None
    population: str | None = None
    limit: int | None = None
    offset: int = 0
    order: str | None = None
    part: str | None = None  # the part number
    lot: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("outcome", STATES), ("population", POPULATIONS)):
            if getattr(self, name) not in (None, *choices):
                raise NotUsable(f"There is no {name} {getattr(self, name)!r}. Use {', '.join(choices)}.")
        if not (0 <= (self.limit or 0) <= MOST_ROWS and 0 <= self.offset <= MOST_ROWS):
            raise NotUsable(f"The limit and the offset must be from 0 to {MOST_ROWS}.")
        if any(day is not None and not 1971 <= day.year <= 2999 for day in (self.since, self.until)):
            raise NotUsable("Dates must lie in the years 1971 to 2999.")
        if self.since and self.until and _first_moment(self.since) > _last_moment(self.until):
            raise NotUsable(f"The period starts ({self.since}) after it ends ({self.until}). Swap the dates.")


@dataclass(frozen=True)
class RunSummary:
    run_id: str
    serial: str
    outcome: str  # an outcome, "RUNNING" or "DAMAGED"
    plan: str
    station: str
    operator: str
    started: datetime
    finished: datetime | None
    simulated: bool
    population: str
    replay_of: str | None
    attempt: int  # from 1, among the runs of this unit, plan and population
    approver: str  # who countersigned the newest certificate, if anyone
    order: str = ""
    part: str = ""
    lot: str = ""
    plan_changed: bool = False  # the plan's revision had already been used with other content
    retest_of: str | None = None  # set on a partial retest
    concession: bool = False  # an approver accepted its deviations. The outcome is still not PASS


def _first_moment(when: date) -> datetime:
    return (when if isinstance(when, datetime) else datetime.combine(when, time.min)).astimezone()


def _last_moment(when: date) -> datetime:
    if isinstance(when, datetime):
        return when.astimezone()
    return _first_moment(when + timedelta(days=1)) - timedelta(microseconds=1)


def scope(table: FromClause, query: Query) -> list[ColumnElement[bool]]:
    """The filters that `runs` and `results` can both answer."""
    found = [
        table.c[name] == getattr(query, name)
        for name in ("run_id", "plan", "station", "population")
        if getattr(query, name) is not None
    ]
    if query.serial is not None:
        found.append(table.c.unit.in_(dict.fromkeys((folded(query.serial), query.serial))))
    job = {"order_number": query.order, "part": query.part, "lot": query.lot}
    if same := [runs.c[name] == value for name, value in job.items() if value is not None]:
        found += same if table is runs else [table.c.run_id.in_(select(runs.c.run_id).where(*same))]
    if query.since is not None:
        found.append(table.c.started >= _first_moment(query.since))
    if query.until is not None:
        found.append(table.c.started <= _last_moment(query.until))
    return found


def matching(query: Query, *columns: Any) -> Select[Any]:
    """Select from every run that the filters let through, without order or paging."""
    statement = select(*columns).select_from(runs)
    if query.serial is None:
        statement = statement.where(*scope(runs, query))
    else:  # by either table, so that damage to one cannot hide a unit's latest run
        either = union(*(select(each.c.run_id).where(*scope(each, query)) for each in (runs, results)))
        statement = statement.where(runs.c.run_id.in_(either))
    if query.serial_part:
        statement = statement.where(runs.c.serial_folded.contains(folded(query.serial_part), autoescape=True))
    if query.outcome is not None:
        ended = select(results.c.run_id).where(results.c.run_id == runs.c.run_id)
        running = query.outcome == "RUNNING"
        statement = statement.where(
            ~ended.exists() if running else ended.where(results.c.outcome == query.outcome).exists()
        )
    return statement


def page(query: Query, *columns: Any) -> Select[Any]:
    """Select from the query's page of runs, the last to begin first."""
    ordered = matching(query, *columns).order_by(runs.c.sequence.desc(), runs.c.run_id.desc())
    return ordered.limit(query.limit).offset(query.offset)


def summaries(query: Query) -> Executable:
    """Each run's sealed columns of `runs` and `results`, job, final checksum, attempt, approver and concession."""
    run = page(query, runs).subquery()
    other = runs.alias()
    attempt = select(func.count()).where(
        *(other.c[name] == run.c[name] for name in ("unit", "plan", "population")),
        other.c.sequence <= run.c.sequence,
        (other.c.sequence < run.c.sequence) | (other.c.run_id <= run.c.run_id),
    )
    approver = (
        select(certificates.c.approver)
        .where(certificates.c.run_id == run.c.run_id)
        .order_by(certificates.c.edition.desc())
        .limit(1)
    )
    disposition = (
        select(decisions.c.kind)
        .where(decisions.c.subject == run.c.run_id, decisions.c.kind.in_(("concession", "repair")))
        .order_by(decisions.c.number.desc())
        .limit(1)
    )
    sha256 = select(records.c.sha256).where(records.c.run_id == run.c.run_id, records.c.final)
    return (
        select(
            *(run.c[column.name] for column in seals.columns(runs)),
            *seals.columns(results),
            *run.c[(*seals.JOB, "job_seal")],
            sha256.scalar_subquery(),
            attempt.scalar_subquery(),
            func.coalesce(approver.scalar_subquery(), ""),
            disposition.scalar_subquery(),
        )
        .select_from(run.outerjoin(results, results.c.run_id == run.c.run_id))
        .order_by(run.c.sequence.desc(), run.c.run_id.desc())
    )
