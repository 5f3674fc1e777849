"""How `looprig store check` and `backup` grow with the store, in CPU time and peak memory.

    python -m benchmarks.maintenance [--runs 1000 10000]

Each run is tiny, so that the cost of a run shows and not that of its bytes: one measurement, one capture and a
stand-in for a certificate. Each command is a process of its own. The peers are Python's own tools on the same
folder: a ZIP file of it, and a SHA-256 of each file. Peak memory is read from /proc, so this needs Linux.
"""

import argparse
import hashlib
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
import zlib
from contextlib import closing
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
from sqlalchemy import event

from reports.store import Store
from tests.reports.samples import START, finished, opening
from tests.reports.test_order_and_damage import KEPT

_MEASURED = """
import re, sys, time
{}
peak_kb = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(time.process_time(), int(peak_kb) / 1000)
"""
_COMMAND = "from rig.cli import main; assert main(['store', *sys.argv[2:], '--data', sys.argv[1]]) == 0"
_ZIP = "import shutil; shutil.make_archive(sys.argv[2], 'zip', sys.argv[1])"
_HASH = """import hashlib, os
for parent, _, names in os.walk(sys.argv[1]):
    for name in names:
        with open(os.path.join(parent, name), "rb") as file:
            hashlib.file_digest(file, "sha256")"""


def fill(folder: Path, count: int) -> None:
    """Through the store's own calls, a unit every ten minutes, but without waiting for the disk."""
    with Store(folder) as store, mock.patch.object(os, "fsync", lambda _: None):
        store.close()
        event.listen(
            store.database.engine, "connect", lambda link, _: link.execute("PRAGMA synchronous = OFF")
        )
        for index in range(store.count(), count):
            record = finished(f"SN-{index}", minute=10 * index)
            record = record.model_copy(update={"run_id": f"{record.started:%y%m%d-%H%M%S}-{index:08}"})
            store.begin(opening(record))
            store.save_capture(record.run_id, "sweep", {}, {"x": np.arange(100.0)})
            store.finish(record)
            store.add_certificate(record.run_id, 1, b"%PDF" * 250, START, "", "")


def measure(title: str, code: str, *arguments: object) -> None:
    command = [sys.executable, "-c", _MEASURED.format(code), *map(str, arguments)]
    cpu_s, peak_mb = map(float, subprocess.check_output(command, text=True).splitlines()[-1].split())
    print(f"  {title:<28}{cpu_s:7.1f} s CPU{peak_mb:7.0f} MB", flush=True)


def upgrade_ms(folder: Path, copies: int = 50) -> float:
    """A run's share of upgrading a store of release 0.1, made of copies of the seven runs kept in the tests."""
    folder.mkdir()
    with closing(sqlite3.connect(shutil.copy(KEPT / "records.sqlite", folder))) as database, database:
        for table in ("runs", "results", "records", "measurements", "captures", "certificates"):
            found = database.execute(f"SELECT * FROM {table}")
            names = [column[0] for column in found.description]
            for values, copy in product(found.fetchall(), range(1, copies)):
                row = dict(zip(names, values, strict=True))
                old, row["run_id"] = row["run_id"], f"{row['run_id']}-{copy}"
                if table == "records":
                    data = zlib.decompress(row["body"]).replace(old.encode(), row["run_id"].encode())
                    row |= {"body": zlib.compress(data, 3), "sha256": hashlib.sha256(data).hexdigest()}
                database.execute(f"INSERT INTO {table} VALUES ({','.join('?' * len(row))})", [*row.values()])
    began_s = time.process_time()
    with Store(folder) as store:
        return 1000 * (time.process_time() - began_s) / store.count()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, nargs="+", default=[1000, 10_000])
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(scratch, "data")
        for count in sorted(parser.parse_args().runs):
            began_s = time.process_time()
            fill(data, count)
            print(f"{count} runs (filled in {time.process_time() - began_s:.0f} s)")
            measure("store check", _COMMAND, data, "check")
            measure("Peer: SHA-256 of each file", _HASH, data)
            measure("store backup, with its check", _COMMAND, data, "backup", Path(scratch, f"{count}.zip"))
            measure("Peer: shutil.make_archive", _ZIP, data, Path(scratch, f"peer-{count}"))
        print(f"Upgrade from release 0.1: {upgrade_ms(Path(scratch, 'old')):.1f} ms CPU a run")


if __name__ == "__main__":
    main()
