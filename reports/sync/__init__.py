"""Copying a station's finished runs to the shared store.

A station keeps no note of what it has sent. Each sync compares checksums with the server, so there is
nothing to get out of step. Files are in place before the transaction that lists them commits, and stations
take turns at those transactions, so a run is seen whole or not at all.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sqlalchemy import ARRAY, Connection, Table, Text, any_, insert, literal, select

from reports.errors import Damaged, NotUsable, StoreError
from reports.store import DATABASE_FILE, Query, Store, decisions, folders, rows, schema
from reports.store.database import Database, take_turn
from reports.sync.archive import Delivery, delivering, holds_any
from reports.sync.bundle import RUN_TABLES, Bundle, certificate_rows, pack_run
from reports.sync.order import shared_sequences

COMPARED_AT_ONCE = 2000  # a read of the station's database holds up a test that is ending
BATCH_RUNS = 25
BATCH_S = 5.0  # about the most work that an interruption wastes

_RUN = 0  # stands beside the editions' numbers for the run itself
_Checksums = dict[tuple[str, int], str]  # by run and edition


@dataclass(frozen=True)
class Problem:
    run_id: str
    kind: str  # "damaged" or "conflict"
    message: str


@dataclass
class Progress:
    """Counts only what the server has confirmed."""

    runs_copied: int = 0
    certificates_copied: int = 0
    runs_already_shared: int = 0
    runs_unfinished: int = 0
    runs_pruned: int = 0  # of those copied, the runs whose captures had been pruned
    problems: list[Problem] = field(default_factory=list)


@dataclass(frozen=True)
class _Due:
    run_id: str
    editions: list[int]  # those that the server lacks, `_RUN` among them if it lacks the run


def sync(
    store: Store, url: str, archive: Path, watch: Callable[[Progress], None] = lambda _: None
) -> Progress:
    """Bring the shared store up to date with `store`. `watch` is called at the start and after each batch.

    Raises `StoreError` if the server or the archive fails. What was copied until then stays copied.
    """
    archive = archive.absolute()
    if archive.is_file() or (archive / DATABASE_FILE).exists() or folders.ledger(archive).path.exists():
        raise NotUsable(f"The archive needs a folder of its own, and {archive} is a file or a data folder.")
    progress = Progress(runs_unfinished=store.count(Query(outcome="RUNNING")))
    watch(progress)
    with closing(Database(url)) as shared:
        job = _Sync(store, shared, archive, progress)
        with shared.reading() as connection:
            job.check_archive(connection)
        for due in job.outstanding():
            while due:
                del due[: job.send(due[:BATCH_RUNS])]
                watch(progress)
        job.send_decisions()
    return progress


class _Sync:
    def __init__(self, store: Store, shared: Database, archive: Path, progress: Progress) -> None:
        self._store, self._shared, self._archive, self._progress = store, shared, archive, progress

    def check_archive(self, connection: Connection) -> None:
        """Files sent to the wrong folder would be listed as shared, and never be sent again."""
        column = schema.results.c.run_id
        newest = list(connection.scalars(select(column).order_by(column.desc()).limit(20)))
        if newest and not holds_any(self._archive, newest):
            raise StoreError(
                f"{self._archive} is not the archive of {self._shared.name}: it lacks the runs listed there. "
                "Mount the share, or name the folder that the other stations use."
            )

    def outstanding(self) -> Iterator[list[_Due]]:
        """What the server lacks, oldest first, a page at a time."""
        last = ""
        while True:
            with self._store.database.reading() as connection:
                run_ids = _finished_after(connection, last)
                if not run_ids:
                    return
                own = _checksums(connection, run_ids)
            with self._shared.reading() as connection:
                theirs = _checksums(connection, run_ids)
            yield self._compare(run_ids, own, theirs)
            last = run_ids[-1]

    def _compare(self, run_ids: list[str], own: _Checksums, theirs: _Checksums) -> list[_Due]:
        due: dict[str, list[int]] = {}
        for run_id in run_ids:
            if (run_id, _RUN) not in theirs or (run_id, _RUN) not in own:
                due[run_id] = [_RUN]
            elif self._agree((run_id, _RUN), own[run_id, _RUN], theirs):
                self._progress.runs_already_shared += 1
                due[run_id] = []
        for key, sha256 in own.items():
            if key[1] != _RUN and key[0] in due:
                if key in theirs:
                    self._agree(key, sha256, theirs)
                else:
                    due[key[0]].append(key[1])
        return [_Due(run_id, editions) for run_id, editions in due.items() if editions]

    def _agree(self, key: tuple[str, int], sha256: str, theirs: _Checksums) -> bool:
        if theirs.get(key) == sha256:
            return True
        what = "run with this id" if key[1] == _RUN else f"edition {key[1]} of its certificate"
        message = f"The shared store holds a different {what}. Both are kept as they are: compare them."
        self._progress.problems.append(Problem(key[0], "conflict", message))
        return False

    def send(self, batch: Sequence[_Due]) -> int:
        """Send the first of `batch` in one transaction, as many as there is time for. Returns how many."""
        deadline_s, bundles, taken = time.monotonic() + BATCH_S, [], 0
        with delivering(self._store.folder, self._archive) as delivery:
            for due in batch:
                try:
                    bundles.append(self._pack(due, delivery))
                except Damaged as error:
                    self._progress.problems.append(Problem(due.run_id, "damaged", str(error)))
                taken += 1
                if time.monotonic() > deadline_s:
                    break
            if bundles:
                self._commit(bundles, delivery)
        return taken

    def send_decisions(self) -> None:
        """Releases, repair notes, concessions and signatures. Each is known by its checksum, so none can conflict."""
        table, last = schema.decisions, ""
        while True:
            page = select(table).where(table.c.sha256 > last).order_by("sha256").limit(COMPARED_AT_ONCE)
            with self._store.database.reading() as connection:
                own = {row["sha256"]: dict(row) for row in connection.execute(page).mappings()}
            if not own:
                return
            *_, last = own
            with self._shared.writing() as connection:
                take_turn(connection)
                held = set(connection.scalars(select(table.c.sha256).where(table.c.sha256.in_(own))))
                new = []
                for row in (row for sha256, row in own.items() if sha256 not in held):
                    try:
                        decisions.checked(row)
                        new.append(row)
                    except Damaged as error:
                        self._progress.problems.append(Problem(row["subject"], "damaged", str(error)))
                _add(connection, table, new)

    def _pack(self, due: _Due, delivery: Delivery) -> Bundle:
        """A damaged certificate does not hold its run back: the cure is a reissue, which leaves it damaged."""
        new = _RUN in due.editions
        bundle = pack_run(self._store, due.run_id, delivery) if new else Bundle(due.run_id)
        for row in certificate_rows(self._store, due.run_id):
            if row["edition"] in due.editions:
                try:
                    delivery.copy_certificate(due.run_id, row["file"], row["sha256"])
                    bundle.certificates.append(row)
                except Damaged as error:
                    message = f"Edition {row['edition']} of its certificate was left out. {error}"
                    self._progress.problems.append(Problem(due.run_id, "damaged", message))
        return bundle

    def _commit(self, bundles: list[Bundle], delivery: Delivery) -> None:
        with self._shared.writing() as connection:
            take_turn(connection)
            # Another station, or another sync of this one, may have got there since the comparison.
            self.check_archive(connection)
            run_ids = [bundle.run_id for bundle in bundles]
            theirs = _checksums(connection, run_ids)
            listed = select(schema.runs.c.run_id).where(_among(connection, schema.runs, run_ids))
            taken = set(connection.scalars(listed))
            runs, certificates, already = [], [], 0
            for bundle in bundles:
                if bundle.record is not None and bundle.run_id not in taken:
                    delivery.place(bundle.run_id)
                    runs.append(bundle)
                elif bundle.record is not None:
                    if not self._agree((bundle.run_id, _RUN), bundle.sha256, theirs):
                        continue
                    already += 1
                for row in bundle.certificates:
                    if (key := (bundle.run_id, row["edition"])) in theirs:
                        self._agree(key, row["sha256"], theirs)
                    else:
                        delivery.place_certificate(row["file"])
                        certificates.append(row)
            self._add_runs(connection, runs)
            _add(connection, schema.certificates, certificates)
        self._progress.runs_copied += len(runs)
        self._progress.runs_pruned += sum(bundle.pruned for bundle in runs)
        self._progress.certificates_copied += len(certificates)
        self._progress.runs_already_shared += already

    def _add_runs(self, connection: Connection, bundles: list[Bundle]) -> None:
        for table in RUN_TABLES:
            _add(connection, table, [row for bundle in bundles for row in bundle.tables[table]])
        records = [bundle.record for bundle in bundles if bundle.record]
        sequences = shared_sequences(self._store, connection, records)
        starts = [rows.start_row(each.opening, sequences[each.run_id]) for each in bundles if each.opening]
        ends = [
            rows.end_row(each.record, sequences[each.run_id], each.sha256) for each in bundles if each.record
        ]
        _add(connection, schema.runs, starts)
        _add(connection, schema.results, ends)
        rows.add_measurements(connection, records)


def _finished_after(connection: Connection, last: str) -> list[str]:
    """The next page of runs that have a result or a final record. One without the other is damage."""
    found: set[str] = set()
    for table, ended in ((schema.results, ()), (schema.records, (schema.records.c.final,))):
        page = select(table.c.run_id).where(table.c.run_id > last, *ended).order_by(table.c.run_id)
        found.update(connection.scalars(page.limit(COMPARED_AT_ONCE)))
    return sorted(found)[:COMPARED_AT_ONCE]


def _add(connection: Connection, table: Table, new: list[dict[str, Any]]) -> None:
    if new:
        connection.execute(insert(table), new)


def _among(connection: Connection, table: Table, run_ids: list[str]) -> Any:
    """On SQLite, `run_ids` must be an unbroken page of the finished runs."""
    if connection.dialect.name == "sqlite":
        return table.c.run_id.between(run_ids[0], run_ids[-1])
    return table.c.run_id == any_(literal(run_ids, ARRAY(Text)))


def _checksums(connection: Connection, run_ids: list[str]) -> _Checksums:
    records, certificates = schema.records, schema.certificates
    finals = select(*records.c["run_id", "sha256"]).where(
        _among(connection, records, run_ids), records.c.final
    )
    editions = select(*certificates.c["run_id", "edition", "sha256"]).where(
        _among(connection, certificates, run_ids)
    )
    found = {(run_id, _RUN): sha256 for run_id, sha256 in connection.execute(finals).all()}
    return found | {
        (run_id, edition): sha256 for run_id, edition, sha256 in connection.execute(editions).all()
    }
