"""A stored run as a script or a notebook sees it, and finding such runs.

The store is opened for each read and closed again, so nothing here needs closing. Reading changes nothing.
"""

import base64
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property, partial
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from fixtures.files.datafile import InputError, suggest
from procedures.acquisition.capture import Capture
from procedures.framework.plan import Plan
from procedures.framework.plan import load_plan as _load_plan
from reports.errors import NotUsable
from reports.record import Measurement, Outcome, Record
from rig.cli.options import default_data

if TYPE_CHECKING:
    from reports.store import RunSummary, Store

AnyPath = str | PathLike[str]
T = TypeVar("T")


def load_plan(plan: AnyPath | Plan) -> Plan:
    """Load and check a plan, by its built-in name or its path. This runs any Python files that it names."""
    return plan if isinstance(plan, Plan) else _load_plan(fspath(plan))


def data_folder(data: AnyPath | None) -> Path:
    return (default_data() if data is None else Path(data)).absolute()


@contextmanager
def as_input_error() -> Iterator[None]:
    """The API has one exception for all that the command line answers with status 2."""
    try:
        yield
    except NotUsable as error:
        raise InputError(str(error)) from None


@contextmanager
def _reading(folder: Path, shared: str | None) -> Iterator["Store"]:
    from reports.store import Store

    with as_input_error(), Store(folder, shared, create=False) as store:
        yield store


class _OnDemand(Mapping[str, T]):
    """A mapping whose values are read from the store only when they are asked for."""

    def __init__(self, readers: Mapping[str, Callable[[], T]]) -> None:
        self._readers = readers

    def __getitem__(self, name: str) -> T:
        if name not in self._readers:
            raise KeyError(f"This run has no `{name}`. {suggest(str(name), self._readers)}")
        return self._readers[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._readers

    def __iter__(self) -> Iterator[str]:
        return iter(self._readers)

    def __len__(self) -> int:
        return len(self._readers)

    def __repr__(self) -> str:
        return repr(list(self))


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """One test of one DUT. `record` holds everything that its certificate says."""

    record: Record
    data: Path  # the folder that it is stored in
    shared: str | None = None
    _certificate_error: str = field(default="")

    @property
    def run_id(self) -> str:
        return self.record.run_id

    @property
    def outcome(self) -> Outcome | None:
        """None while the run is under way."""
        return self.record.outcome

    @property
    def passed(self) -> bool:
        """True only for PASS, whether the bench was real or simulated."""
        return self.outcome == "PASS"

    def __bool__(self) -> bool:
        """As `passed`, so that `if looprig.run(...)` cannot accept a DUT that failed."""
        return self.passed

    @property
    def simulated(self) -> bool:
        return self.record.is_simulated

    @property
    def message(self) -> str:
        """Why the run is an ERROR or has no certificate, or what a replay had to do without."""
        return f"{self.record.message}\n{self._certificate_error}".strip()

    @property
    def measurements(self) -> Mapping[str, Measurement]:
        """By name, in the order of the run."""
        return {each.name: each for each in self.record.measurements}

    @property
    def readings(self) -> Mapping[str, Any]:
        """The values that steps gave to `Session.keep`, by `procedure/step/name`."""
        steps = self.record.steps
        return {f"{s.procedure}/{s.name}/{name}": value for s in steps for name, value in s.readings.items()}

    @cached_property
    def captures(self) -> Mapping[str, Capture]:
        """By `procedure/name`, in the order taken. Each is read and checked when it is asked for."""
        with _reading(self.data, self.shared) as store:
            names = [name for name in store.capture_names(self.run_id) if not name.startswith("attachments/")]
        return _OnDemand({name: partial(self._capture, name) for name in names})

    def _capture(self, name: str) -> Capture:
        with _reading(self.data, self.shared) as store:
            return Capture.from_stored(*store.load_capture(self.run_id, name))

    @property
    def attachments(self) -> Mapping[str, bytes]:
        """The files that steps and phases attached, by `phase/file`. A repeated phase gives its last attempt's."""
        return _OnDemand(
            {
                f"{phase['name']}/{file}": partial(self._attachment, entry)
                for phase in self.record.openhtf.get("phases", [])
                for file, entry in phase["attachments"].items()
            }
        )

    def _attachment(self, entry: Mapping[str, str]) -> bytes:
        if "data" in entry:
            return base64.b64decode(entry["data"])
        with _reading(self.data, self.shared) as store:
            return store.load_attachment(self.run_id, entry["stored_as"])

    @property
    def certificate(self) -> Path | None:
        """The newest edition of the PDF. A replay has none, since the stored one is for other verdicts."""
        if self.record.replay_of is not None:
            return None
        with _reading(self.data, self.shared) as store:
            return store.certificate(self.run_id)

    def replay(self, plan: AnyPath | Plan | None = None) -> "Run":
        """Evaluate the stored captures again, under `plan`'s limits if one is given. Nothing is stored."""
        from threadpoolctl import threadpool_limits

        from procedures.framework.replay import replay

        limits = plan if plan is None or isinstance(plan, Plan) else _load_plan(fspath(plan), to_run=False)
        # More BLAS threads could change a sum's last bit.
        with _reading(self.data, self.shared) as store, threadpool_limits(1):
            return replace(self, record=replay(store, self.run_id, limits), _certificate_error="")

    def __repr__(self) -> str:
        record = self.record
        notes = [self.outcome or "RUNNING", repr(record.job.serial), f"plan {record.plan_name}"]
        notes += ["SIMULATED"] * self.simulated + ["replayed"] * bool(record.replay_of)
        notes += self.message.splitlines()[:1]
        return f"<Run {self.run_id}: {', '.join(notes)}>"


def open_run(run_id: str, *, data: AnyPath | None = None, shared: str | None = None) -> Run:
    """A stored run, by its id or any unique start of it.

    For the store of many stations, `shared` is its database's URL and `data` is its archive folder.
    """
    folder = data_folder(data)
    with _reading(folder, shared) as store:
        return Run(store.record(run_id), folder, shared)


def find_runs(
    *,
    data: AnyPath | None = None,
    shared: str | None = None,
    serial: str | None = None,
    serial_part: str | None = None,
    plan: str | None = None,
    station: str | None = None,
    outcome: str | None = None,
    population: str | None = None,
    since: date | None = None,
    until: date | None = None,
    order: str | None = None,
    part: str | None = None,
    lot: str | None = None,
    limit: int | None = None,
) -> list["RunSummary"]:
    """The stored runs that match, newest first, as `looprig runs` lists them. `open_run` reads one in full."""
    from reports.store import Query

    with _reading(data_folder(data), shared) as store:
        query = Query(
            serial=serial,
            serial_part=serial_part,
            plan=plan,
            station=station,
            outcome=outcome,
            population=population,
            since=since,
            until=until,
            order=order,
            part=part,
            lot=lot,
            limit=limit,
        )
        return store.runs(query)
