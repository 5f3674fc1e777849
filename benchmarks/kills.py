"""Kill `looprig run` at random moments, and check the store after each."""

import argparse
import json
import random
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

PLAN = """
format = 1
name = "quick"
extends = "phase-reversal"
[procedures.phase-reversal]
gaps_mm = [10, 20, 30]
"""


def campaign(folder: Path, kills: int, seed: int = 1) -> Counter:
    """Returns how many kills came at each point of a run. Any breach is an AssertionError."""
    plan, data = folder / "plan.toml", folder / "data"
    plan.write_text(PLAN, encoding="utf-8")
    command = [sys.executable, "-m", "rig", "run", plan, "--data", data, "--json", "--serial"]
    rng, finished, moments = random.Random(seed), {}, Counter()
    life_s = 0.0
    for number in range(kills + 1):
        serial = f"K-{number}"
        with subprocess.Popen([*command, serial], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            began = time.monotonic()
            if number == 0:  # left to finish: a run to lose, and a measure of how long one takes
                process.stderr.readline()
                listed_s = time.monotonic() - began
            else:
                # Most kills come after the run is listed, where there is something to lose.
                if rng.random() < 0.2:
                    time.sleep(rng.uniform(0.5, 1) * listed_s)
                else:
                    process.stderr.readline()
                    time.sleep(rng.uniform(0, life_s - listed_s))
                process.kill()
            printed = process.communicate()[0]
        life_s = life_s or time.monotonic() - began
        moment = check(data, serial, printed, finished)
        moments[moment] += number > 0
    return +moments


def check(data: Path, serial: str, printed: bytes, finished: dict) -> str:
    from procedures.framework.replay import replay
    from reports.store import DATABASE_FILE, Query, Store
    from rig.run.recovery import recover

    with closing(sqlite3.connect(data / DATABASE_FILE)) as database:
        assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
    with Store(data) as store:
        cut_off = [record.run_id for record in store.unfinished()]
        assert [(r.run_id, r.outcome) for r in recover(store)] == [(run_id, "ABORTED") for run_id in cut_off]
        for run_id, record in finished.items():
            assert store.record(run_id) == record, f"finished run {run_id} changed"
        records = [store.record(run_id) for run_id in store.run_ids(Query(serial=serial))]
        if printed.strip().endswith(b"}"):
            assert [record.outcome for record in records] == [json.loads(printed)["outcome"]]
        if not records:
            return "before the run was listed"
        record = finished[records[0].run_id] = records[0]
        if record.outcome == "ABORTED":
            return "during the run: ABORTED"
        # A PASS must be whole: its captures alone give every one of its results again.
        again = replay(store, record.run_id)
        assert (again.outcome, again.measurements) == ("PASS", record.measurements)
        certificate = store.certificate(record.run_id)
        assert certificate is None or certificate.read_bytes().rstrip().endswith(b"%%EOF")
        return f"after the record was stored: PASS, {'with' if certificate else 'without'} its certificate"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for when, count in campaign(Path(scratch), options.kills, options.seed).most_common():
            print(f"{count:4} {when}")
    print("The store opened every time, no finished run changed, and no unfinished run read PASS.")
