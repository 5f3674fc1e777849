"""How long `looprig sync` takes at a station that has already shared many runs.

    python -m benchmarks.shared_store [--runs 100000] [--new 200]

It starts the tests' PostgreSQL server, which does not flush to disk. The old runs are synthetic rows, put
on both sides in bulk; at the station each record fills a page of the file, as a real one does. The peer is
the least that a folder-mirroring tool must do: look at each run's folder once on each side.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from sqlalchemy import insert

from reports.store import Store, run_folder, schema
from reports.sync import sync
from tests.postgres import Server
from tests.reports.samples import measurement
from tests.rig.stations import add_run


def fill(store: Store, count: int, body: bytes) -> None:
    now, sha256 = datetime.now(UTC), "0" * 64
    same = {
        "station": "Station 1",
        "plan": "acceptance",
        "population": "production",
        "started": now,
        "sequence": 0,
        "unit": "1",
    }
    rest = {
        schema.runs: {**same, "serial": "1", "serial_folded": "1", "operator": "", "simulated": False},
        schema.results: {**same, "serial": "1", "finished": now, "outcome": "PASS"},
        schema.records: {"final": True, "sha256": sha256, "body": body},
        schema.certificates: {
            "edition": 1,
            "issued": now,
            "approver": "",
            "reason": "",
            "file": "",
            "sha256": sha256,
        },
    }
    for first in range(0, count, 5000):
        run_ids = [f"24{n % 12 + 1:02}01-000000-{n:08}" for n in range(first, min(count, first + 5000))]
        with store.database.writing() as connection:
            for table, row in rest.items():
                connection.execute(insert(table), [{"run_id": run_id, **row} for run_id in run_ids])
        for run_id in run_ids:
            (store.folder / run_folder(run_id)).mkdir(parents=True)


def timed(title: str, work: Callable[[], object]) -> None:
    wall_s, cpu_s = time.perf_counter(), time.process_time()
    work()
    print(
        f"{title}: {time.perf_counter() - wall_s:.2f} s, {time.process_time() - cpu_s:.2f} s of CPU at the station"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100_000)
    parser.add_argument("--new", type=int, default=200)
    options = parser.parse_args()
    with Server() as server, tempfile.TemporaryDirectory() as scratch, Store(Path(scratch, "data")) as store:
        url, archive = server.new_database(), Path(scratch, "archive")
        fill(store, options.runs, bytes(3000))
        with Store(archive, url) as shared:
            fill(shared, options.runs, b"")
            with shared.database.writing() as connection:
                connection.exec_driver_sql("ANALYZE")  # as the server soon would by itself

        def copy(expected: int) -> None:
            done = sync(store, url, archive)
            assert (done.runs_copied, done.runs_already_shared, done.problems) == (expected, options.runs, [])

        timed(f"Nothing new among {options.runs} runs", lambda: copy(0))
        folders = (store.folder, archive)
        timed("Peer: listing each run's folder", lambda: [list(each.glob("runs/*/*/*")) for each in folders])
        for _ in range(options.new):
            add_run(store, measurements=[measurement(f"result_{n}") for n in range(89)])
        timed(f"{options.new} new runs of 90 measurements and 4 small files", lambda: copy(options.new))


if __name__ == "__main__":
    main()
