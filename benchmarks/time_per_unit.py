"""How long each plan takes: emulated from the command line, and on a bench that moves in real time.

With --real-time the emulated bench runs in another process, paced to the wall clock, so every wait is real
and all the time that is not motion or settling is overhead: computing, and round trips to the instruments.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from procedures.framework.catalog import systems
from reports.store import Store

LOOPRIG = [sys.executable, "-m", "rig"]


def measure(
    plan: str, folder: Path, *arguments: object, checkout: Path | None = None
) -> tuple[float, float, object]:
    """Wall time, peak memory in MB, and the record."""
    command = [*LOOPRIG, "run", plan, "--serial", "T", "--json", "--data", folder / "data", *arguments]
    began, peak = time.monotonic(), 0
    with (folder / "out.json").open("wb") as out:
        process = psutil.Popen(command, stdout=out, stderr=subprocess.DEVNULL, cwd=checkout)
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
    wall_s = time.monotonic() - began
    result = json.loads((folder / "out.json").read_bytes())
    if result["outcome"] != "PASS":
        raise SystemExit(f"{plan}: {result['outcome']} {result['message']}")
    with Store(folder / "data", create=False) as store:
        return wall_s, peak / 1e6, store.record(result["run_id"])


def emulated(plans: list[str], folder: Path) -> None:
    print(f"{'plan':16}{'emulated s':>12}{'peak MB':>9}{'real bench s':>14}{'motion s':>10}{'the rest':>10}")
    for plan in plans:
        wall_s, peak_mb, record = measure(plan, folder)
        bench_s, motion_s = (
            sum(getattr(s, name) for s in record.sections) for name in ("bench_s", "motion_s")
        )
        print(
            f"{plan:16}{wall_s:12.1f}{peak_mb:9.0f}{bench_s:14.1f}{motion_s:10.1f}{bench_s / motion_s - 1:10.1%}"
        )


def beside(plans: list[str], folder: Path, other: Path, rounds: int = 3) -> None:
    """Take turns with another checkout, which `python -m` imports from its own folder, and give the medians."""
    print(f"{'plan':16}{'checkout':10}{'emulated s':>12}{'peak MB':>9}{'real bench s':>14}   each run, s")
    for plan in plans:
        runs: dict[str, list[tuple[float, float, float]]] = {"other": [], "this": []}
        for name, checkout in [("other", other), ("this", Path(__file__).parents[1])] * rounds:
            (folder / name).mkdir(exist_ok=True)
            wall_s, peak_mb, record = measure(plan, folder / name, checkout=checkout)
            runs[name].append((wall_s, peak_mb, sum(section.bench_s for section in record.sections)))
        for name, found in runs.items():
            wall_s, peak_mb, bench_s = map(statistics.median, zip(*found, strict=True))
            each = ", ".join(f"{one[0]:.1f}" for one in found)
            print(f"{plan:16}{name:10}{wall_s:12.1f}{peak_mb:9.0f}{bench_s:14.1f}   {each}")


def real_time(plans: list[str], folder: Path) -> None:
    bench = folder / "bench.toml"
    with subprocess.Popen(
        [*LOOPRIG, "emulate", "--bench", bench, "--real-time"], stdout=subprocess.DEVNULL
    ) as emulator:
        try:
            while not bench.exists() and emulator.poll() is None:
                time.sleep(0.1)
            print(f"{'plan':16}{'procedure':16}{'wall s':>8}{'motion s':>10}{'overhead':>10}")
            for plan in plans:
                wall_s, _, record = measure(plan, folder, "--bench", bench)
                for s in record.sections:
                    print(
                        f"{plan:16}{s.procedure:16}{s.bench_s:8.1f}{s.motion_s:10.1f}{s.bench_s / s.motion_s - 1:10.1%}"
                    )
                motion_s = sum(s.motion_s for s in record.sections) + record.self_test_motion_s
                print(
                    f"{plan:16}{'whole command':16}{wall_s:8.1f}{motion_s:10.1f}{wall_s / motion_s - 1:10.1%}"
                )
        finally:
            emulator.terminate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plans", nargs="*", metavar="PLAN")
    parser.add_argument("--real-time", action="store_true")
    parser.add_argument("--beside", type=Path, metavar="DIR", help="a checkout of another commit, to compare")
    parser.add_argument("--rounds", type=int, default=3, help="with --beside")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.real_time:
            real_time(options.plans or ["acceptance"], Path(scratch))
        elif options.beside:
            beside(options.plans or ["acceptance"], Path(scratch), options.beside, options.rounds)
        else:
            emulated(options.plans or [*systems(), "acceptance"], Path(scratch))
