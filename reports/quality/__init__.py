"""Production figures: first-pass yield, a Pareto of failures, and each measurement's capability.

A unit is a serial, in any case or width, under a plan.
It counts once, by its first judged run (PASS, FAIL or INCONCLUSIVE), so
neither retesting nor a rig error moves the figures. The query's period, plan and station select among those
first runs; its outcome and paging are ignored. Unless it names another population, only production counts.
A figure that would rest on a row that does not match its record raises `Damaged`.
"""

import math
import time
from collections import Counter
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import ColumnElement, Integer, Text, cast, func, literal_column, select

from reports.errors import NotUsable
from reports.phrases import say
from reports.quality import control
from reports.quality.control import Capability, Reading
from reports.record import Chart, ReportItem, Series, Table
from reports.store import Query, Store, history, listing, schema, seals
from reports.store.schema import measurements, results, runs

CHART_POINTS = 200
PARETO_BARS = 12
_IDS_AT_ONCE = 900  # the oldest SQLite in use takes 999 parameters
_JUDGED = ("PASS", "FAIL", "INCONCLUSIVE")


@dataclass(frozen=True)
class Day:
    day: date  # local
    units: int
    passed: int


@dataclass(frozen=True)
class Yield:
    """`passed`, `failed` and `inconclusive` count first runs; `errors` and `aborted` count all runs."""

    passed: int
    failed: int
    inconclusive: int
    passed_on_retest: int  # not passed at first, but the latest judged run is a PASS
    errors: int
    aborted: int
    days: list[Day]
    lost: int = (
        0  # runs whose record a rebuild could not find; a unit whose first run is lost is in no figure
    )

    @property
    def units(self) -> int:
        return self.passed + self.failed + self.inconclusive

    @property
    def first_pass(self) -> float | None:
        """From 0 to 1."""
        return self.passed / self.units if self.units else None

    @property
    def final(self) -> float | None:
        return (self.passed + self.passed_on_retest) / self.units if self.units else None

    def exhibits(self) -> list[ReportItem]:
        if not self.days:
            return []
        x = [float(each.day.toordinal()) for each in self.days]
        y: list[float | None] = [100 * each.passed / each.units for each in self.days]
        return [
            Chart(
                title=say("First-pass yield by day"),
                x_label=say("Day"),
                x_dates=True,
                y_label=say("Yield (%)"),
                series=[Series(label="", x=x, y=y, style="points" if len(x) < 40 else "line")],
            )
        ]


@dataclass(frozen=True)
class Measurand:
    name: str
    procedure: str
    title: str
    unit: str


@dataclass(frozen=True)
class Cause:
    name: str
    title: str
    units: int  # how many failed this measurement
    share: float  # of all failed measurements, from 0 to 1
    cumulative: float


@dataclass(frozen=True)
class Pareto:
    """Commonest first. A unit that fails several measurements counts under each."""

    causes: list[Cause]

    def exhibits(self) -> list[ReportItem]:
        if not self.causes:
            return []
        top = self.causes[:PARETO_BARS][::-1]
        x: list[float] = []
        y: list[float | None] = []
        for row, cause in enumerate(top):
            x += [0, cause.units, cause.units, 0, 0]
            y += [row - 0.3, row - 0.3, row + 0.3, row + 0.3, None]
        rows = [
            [each.title, each.name, str(each.units), f"{each.share:.1%}", f"{each.cumulative:.1%}"]
            for each in self.causes
        ]
        return [
            Chart(
                title="Failures on first test",
                x_label="Units",
                y_label="",
                series=[Series(label="", x=x, y=y, filled=True)],
                y_names=[each.name for each in top],
            ),
            Table(
                title="Failures", columns=["Measurement", "Name", "Units", "Share", "Cumulative"], rows=rows
            ),
        ]


def _populated(query: Query | None) -> Query:
    query = query or Query()
    return replace(query, population=query.population or "production")


def _scope(query: Query) -> list[ColumnElement[bool]]:
    found = history.scope(results, query)
    if query.serial_part:
        named = history.matching(Query(serial_part=query.serial_part), runs.c.run_id)
        found.append(results.c.run_id.in_(named))
    return found


def _other_judged(other: Any) -> list[ColumnElement[bool]]:
    same_unit = [other.c[name] == results.c[name] for name in ("unit", "plan", "population")]
    return [*same_unit, other.c.outcome != "ERROR", other.c.outcome != "ABORTED"]


def _is_first() -> ColumnElement[bool]:
    other = results.alias()
    earlier = select(1).where(
        *_other_judged(other),
        other.c.sequence <= results.c.sequence,
        (other.c.sequence < results.c.sequence) | (other.c.run_id < results.c.run_id),
    )
    return ~earlier.exists()


class _Miss(NamedTuple):
    """A unit's first judged run, which was not a PASS."""

    run_id: str
    outcome: str
    failures: int
    latest: str  # the outcome of the unit's latest judged run


def first_pass_yield(store: Store, query: Query | None = None) -> Yield:
    return _yield(store, query, _checked_misses(store, query))


def pareto(store: Store, query: Query | None = None) -> Pareto:
    return _pareto(store, query, _checked_misses(store, query))


def yield_and_pareto(store: Store, query: Query | None = None) -> tuple[Yield, Pareto]:
    """Both, for little more than the cost of one."""
    misses = _checked_misses(store, query)
    return _yield(store, query, misses), _pareto(store, query, misses)


def _checked_misses(store: Store, query: Query | None) -> list[_Miss]:
    """Checks every run in scope first, since any of them may be a unit's first or latest."""
    scope, other = _scope(_populated(query)), results.alias()
    newest_first = other.c.sequence.desc(), other.c.run_id.desc()
    latest = select(other.c.outcome).where(*_other_judged(other)).order_by(*newest_first).limit(1)
    misses = select(*results.c["run_id", "outcome", "failures"], latest.scalar_subquery()).where(
        results.c.outcome != "PASS", results.c.outcome.in_(_JUDGED), *scope, _is_first()
    )
    with store.database.reading() as connection:
        listing.require_sound_results(connection, scope)
        return list(map(_Miss._make, connection.execute(misses).all()))


def _yield(store: Store, query: Query | None, misses: list[_Miss]) -> Yield:
    outcome = results.c.outcome
    # Counted by hours of UTC, or by the half or quarter hours on which this time zone's midnights fall.
    step = math.gcd(60, time.timezone // 60, time.altzone // 60)
    stamp = cast(results.c.started, Text)
    hour = func.substr(stamp, literal_column("1"), literal_column("13"))
    minute = cast(func.substr(stamp, literal_column("15"), literal_column("2")), Integer)
    keys = hour, minute // literal_column(str(step), Integer), outcome
    counted = *_scope(_populated(query)), outcome.not_in(_JUDGED) | _is_first()
    with store.database.reading() as connection:
        groups = connection.execute(select(*keys, func.count()).where(*counted).group_by(*keys)).all()
    totals: Counter[str] = Counter()
    units: Counter[date] = Counter()
    passed: Counter[date] = Counter()
    for started, parts, ended, count in groups:
        totals[ended] += count
        if ended in _JUDGED:
            day = datetime.fromisoformat(started).replace(minute=step * parts, tzinfo=UTC).astimezone().date()
            units[day] += count
            passed[day] += count if ended == "PASS" else 0
    return Yield(
        passed=totals["PASS"],
        failed=totals["FAIL"],
        inconclusive=totals["INCONCLUSIVE"],
        passed_on_retest=sum(each.latest == "PASS" for each in misses),
        errors=totals["ERROR"],
        aborted=totals["ABORTED"],
        days=[Day(day, units[day], passed[day]) for day in sorted(units)],
        lost=totals[history.DAMAGED],
    )


def _pareto(store: Store, query: Query | None, misses: list[_Miss]) -> Pareto:
    expected = {each.run_id: each.failures for each in misses if each.outcome == "FAIL"}
    run_ids = list(expected)
    found: list[Any] = []
    # A literal, as a partial index can't be chosen for a bound parameter.
    failures = select(*seals.columns(measurements)).where(measurements.c.verdict == literal_column("'FAIL'"))
    with store.database.reading() as connection:
        for first in range(0, len(run_ids), _IDS_AT_ONCE):
            some = measurements.c.run_id.in_(run_ids[first : first + _IDS_AT_ONCE])
            found += connection.execute(failures.where(some)).all()
        listing.require_sound(connection, measurements, found)
    by_run = Counter(row.run_id for row in found)
    if lacking := [run_id for run_id, count in expected.items() if by_run[run_id] != count]:
        raise listing.damage(lacking)
    counts = Counter(row.name for row in found)
    titles = {each.name: each.title for each in measurands(store, query)}
    causes, total, so_far = [], counts.total(), 0
    for name, count in sorted(counts.items(), key=lambda each: (-each[1], each[0])):
        so_far += count
        causes.append(Cause(name, titles.get(name, name), count, count / total, so_far / total))
    return Pareto(causes)


def measurands(store: Store, query: Query | None = None) -> list[Measurand]:
    """The measurements ever stored for the query's population and plan, by procedure and name."""
    query = _populated(query)
    table = schema.measurands
    found = select(*table.c["name", "procedure", "title", "unit"]).filter_by(population=query.population)
    if query.plan is not None:
        found = found.filter_by(plan=query.plan)
    with store.database.reading() as connection:
        by_name = {row.name: Measurand(*row) for row in connection.execute(found.order_by(table.c.plan))}
    return sorted(by_name.values(), key=lambda each: (each.procedure, each.name))


def capability(store: Store, name: str, query: Query | None = None, *, retests: bool = False) -> Capability:
    """One measurement's spread under the plan and limits that were used last. See `capabilities`."""
    return capabilities(store, name, query, retests=retests)[0]


def capabilities(
    store: Store, name: str, query: Query | None = None, *, retests: bool = False
) -> list[Capability]:
    """One measurement's spread under each plan and pair of limits, which are never pooled. The last used is first.

    With `retests`, every judged run counts. So it does for reference units, which exist to be run again.
    """
    query = _populated(query)
    described = next((each for each in measurands(store, query) if each.name == name), None)
    if described is None:
        raise NotUsable(f"No {query.population} run has a measurement named {name!r}.")
    chosen = [*_scope(query), results.c.outcome.in_(_JUDGED), measurements.c.name == name]
    if not retests and query.population != "reference":
        chosen.append(_is_first())
    figures = (
        select(results.c.plan, *seals.columns(measurements))
        .join_from(measurements, results, measurements.c.run_id == results.c.run_id)
        .where(*chosen)
        .order_by(results.c.sequence.desc(), results.c.run_id.desc())
    )
    with store.database.reading() as connection:
        listing.require_sound_results(connection, _scope(query))
        found = connection.execute(figures).all()
        listing.require_sound(connection, measurements, (row[1:] for row in found))
    groups: dict[tuple[str, float | None, float | None], list[tuple[str, float | None, str]]] = {}
    for plan, run_id, _, value, low, high, verdict, _ in found:
        groups.setdefault((plan, low, high), []).append((run_id, value, verdict))
    studies = []
    for (plan, *limits), rows in (groups or {(query.plan or "", None, None): []}).items():
        own = next(
            (each for each in measurands(store, replace(query, plan=plan)) if each.name == name), described
        )
        read = [(run_id, value) for run_id, value, _ in reversed(rows) if value is not None]
        study = control.study(
            name=name,
            title=own.title,
            unit=own.unit,
            values=np.array([value for _, value in read], float),
            limits=tuple(limits),
            limits_changed=len(groups) > 1,
            unread=len(rows) - len(read),
            recent=_readings(store, dict(read[-CHART_POINTS:])),
        )
        studies.append(replace(study, plan=plan, passed=sum(row[2] == "PASS" for row in rows)))
    return studies


def _readings(store: Store, values: dict[str, float]) -> list[Reading]:
    known = select(*results.c["run_id", "serial", "started"]).where(results.c.run_id.in_(values))
    with store.database.reading() as connection:
        about = {run_id: (serial, started) for run_id, serial, started in connection.execute(known)}
    return [Reading(run_id, *about[run_id], value) for run_id, value in values.items()]
