"""How long history and quality queries take on a large store.

    python benchmarks/history.py [--runs 100000] [--measurements 90] [--keep DIR]

The search tables are filled in bulk with synthetic rows, since finishing each run in turn would spend most
of the time waiting for the disk. The peer is what bare OpenHTF leaves: a JSON file for each run, all of
which must be read to answer any question. It is timed on 500 files and scaled.
"""

import argparse
import json
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from sqlalchemy import insert

from reports import export, quality
from reports.certificate import plots
from reports.record import Job, Measurement, Record, Site
from reports.store import Query, Store, schema, seals

START = datetime(2024, 1, 1, tzinfo=UTC)
PEER_FILES = 500
SHA256 = "0" * 64


def fill(store: Store, count: int, names: list[str]) -> None:
    """One unit in twenty fails and is retested; one run in a hundred is a rig error. Rows go in by time."""
    rng = np.random.default_rng(1)
    unit = 0
    for first in range(0, count, 2000):
        runs, results, values = [], [], []
        for index in range(first, min(count, first + 2000)):
            started = START + timedelta(minutes=10 * index)
            outcome = str(rng.choice(["PASS", "FAIL", "ERROR"], p=[0.94, 0.05, 0.01]))
            run_id, serial = f"{started:%y%m%d-%H%M%S}-{index:08}", f"SN-{unit:07}"
            unit += outcome == "PASS"
            shared = {
                "run_id": run_id,
                "station": f"Station {index % 4}",
                "serial": serial,
                "unit": serial.lower(),
            }
            shared |= {
                "plan": "acceptance",
                "population": "production",
                "started": started,
                "sequence": index + 1,
            }
            runs.append(
                shared
                | {
                    "serial_folded": serial.lower(),
                    "operator": "Operator 1",
                    "simulated": False,
                    "replay_of": None,
                }
            )
            runs[-1] |= {name: shared.get(name) for name in seals.JOB}
            runs[-1]["job_seal"] = seals.job_seal(runs[-1])
            results.append(
                shared
                | {
                    "finished": started,
                    "outcome": outcome,
                    "failures": int(outcome == "FAIL"),
                    "record_sha256": SHA256,
                }
            )
            failed = min(rng.geometric(0.3), len(names)) - 1 if outcome == "FAIL" else -1
            values += [
                (run_id, name, 1.2 if n == failed else value, None, 1.0, "FAIL" if n == failed else "PASS")
                for n, (name, value) in enumerate(
                    zip(names, rng.normal(0.4, 0.08, len(names)).tolist(), strict=True)
                )
            ]
        with store.database.writing() as connection:
            for table, found in ((schema.runs, runs), (schema.results, results)):
                connection.execute(insert(table), [seals.sealed(table, row) for row in found])
            empty = {"final": True, "sha256": SHA256, "body": b""}
            connection.execute(insert(schema.records), [empty | {"run_id": row["run_id"]} for row in runs])
            connection.exec_driver_sql(
                "INSERT INTO measurements (run_id, name, value, low, high, verdict, seal) VALUES (?, ?, ?, ?, ?, ?, ?)",
                [(*row, seals.seal_of(row)) for row in values],
            )


def one_record(names: list[str]) -> Record:
    figures = {"value": 0.4, "unit": "mm", "low": None, "high": 1.0, "uncertainty": 0.02, "verdict": "PASS"}
    return Record(
        run_id=f"latest-{time.time_ns()}",
        job=Job(serial="SN-LATEST"),
        site=Site(station="Station 0"),
        plan_name="acceptance",
        plan_revision="1",
        plan={},
        decision_rule="guard-band",
        software_version="0",
        started=datetime.now(UTC),
        outcome="PASS",
        simulated=False,
        measurements=[Measurement(name=name, title=name, procedure="speed", **figures) for name in names],
    )


def timed(label: str, work) -> None:
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    print(f"{label:<48}{time.process_time() - cpu:8.3f} s CPU{time.perf_counter() - wall:8.3f} s wall")


def peer_s(folder: Path, record: Record, count: int) -> float:
    (data,) = export.stream([record], "openhtf")
    for index in range(PEER_FILES):
        (folder / f"{index}.json").write_bytes(data)
    start = time.process_time()
    outcomes = [json.loads(path.read_bytes())["outcome"] for path in folder.glob("*.json")]
    return (time.process_time() - start) * count / len(outcomes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=100_000)
    parser.add_argument("--measurements", type=int, default=90)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="build the store here, or reuse it")
    arguments = parser.parse_args()
    names = [f"measurement_{index:02}_max_mm" for index in range(arguments.measurements)]
    with tempfile.TemporaryDirectory() as scratch, Store(arguments.keep or Path(scratch, "data")) as store:
        if not store.count():
            fill(store, arguments.runs, names)
        record = one_record(names)
        store.begin(record.model_copy(update={"outcome": None}))
        timed("Finish one more run", lambda: store.finish(record))
        count = store.count()
        size_mb = (store.folder / "records.sqlite").stat().st_size / 1e6
        print(f"{count} runs of {len(names)} measurements, {size_mb:.0f} MB of search tables")
        pages = {
            "newest": Query(limit=50),
            "last page": Query(limit=50, offset=max(0, count - 50)),
            "one serial": Query(serial="SN-0000123", limit=50),
            "part of a serial": Query(serial_part="00123", limit=50),
            "rare outcome": Query(outcome="ABORTED", limit=50),
            "plan, outcome and period": Query(
                plan="acceptance", outcome="FAIL", since=START.date(), limit=50
            ),
        }
        for label, query in pages.items():
            timed(f"History page and count: {label}", lambda q=query: (store.runs(q), store.count(q)))
        timed("Every run, listed", store.runs)
        timed("Plans and stations to choose from", lambda: (store.plans(), store.stations()))
        timed("Unfinished runs, at start-up", store.unfinished)
        plots.svg(quality.capability(store, names[1]).exhibits()[0])  # a station has its fonts loaded already

        def drawn(*figures) -> list[str]:
            return [plots.svg(each.exhibits()[0]) for each in figures]

        timed("Yield and Pareto, drawn", lambda: drawn(*quality.yield_and_pareto(store)))
        timed(
            "Cpk, histogram and control chart, drawn",
            lambda: [plots.svg(each) for each in quality.capability(store, names[0]).exhibits()],
        )
        peer = peer_s(Path(scratch), record, count)
        print(f"{'Peer: any query over JSON files (scaled)':<48}{peer:8.3f} s CPU")


if __name__ == "__main__":
    main()
