"""What each plan costs for one unit, as a whole command: time, memory and disk.

With --real-time it is also run on an emulated bench in another process, paced to the wall clock, so that every
wait is real. With --beside, another checkout takes turns with this one.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import psutil

from reports.store import Store

LOOPRIG = [sys.executable, "-m", "rig"]
THIS = Path(__file__).resolve().parents[1]
HEADINGS = "wall s", "CPU s", "peak MB", "+ plots MB", "captures MB", "motion s", "at real pace s"


@dataclass(frozen=True)
class Case:
    checkout: Path
    plan: str
    bench: str  # "ideal", "ordinary" for that laboratory, or "real pace"


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float  # with the process that draws plots; zero on Windows
    peak_mb: float
    with_children_mb: float
    captures_mb: float
    motion_s: float  # moving, settling and listening, on the bench's clock
    procedures_s: float  # the same with computing, from the record: no start-up, self-test or certificate


def start(checkout: Path, *arguments: object, out: object) -> psutil.Popen:
    environment = {**os.environ, "PYTHONPATH": str(checkout)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed program is not compiled at every start
    command = [*LOOPRIG, *map(str, arguments)]
    return psutil.Popen(command, stdout=out, stderr=subprocess.DEVNULL, cwd=checkout, env=environment)


@contextmanager
def paced_bench(checkout: Path, file: Path) -> Iterator[None]:
    emulator = start(checkout, "emulate", "--bench", file, "--real-time", out=subprocess.DEVNULL)
    try:
        while not file.exists() and emulator.poll() is None:
            time.sleep(0.1)
        yield
    finally:
        emulator.terminate()
        emulator.wait()


def peak_memory_mb(process: psutil.Popen) -> tuple[float, float]:
    """Wait for the process. Gives its own peak, and that of it and its children together."""
    peak = together = looks = 0
    children: list[psutil.Process] = []
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, own := process.memory_info().rss)
            if looks % 25 == 0:  # finding them is slow
                children = process.children(recursive=True)
            together = max(together, own + sum(c.memory_info().rss for c in children if c.is_running()))
        looks += 1
        time.sleep(0.02)
    return peak / 1e6, max(peak, together) / 1e6


def measure(case: Case) -> Cost:
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        data, report, bench = (Path(scratch, name) for name in ("data", "out.json", "bench.toml"))
        options = {"ideal": (), "ordinary": ("--lab", "ordinary"), "real pace": ("--bench", bench)}[
            case.bench
        ]
        if case.bench == "real pace":
            stack.enter_context(paced_bench(case.checkout, bench))
        elif case.bench == "ordinary":  # as a real laboratory would be, and not timed
            start(
                case.checkout, "calibrate", case.plan, "--data", data, *options, out=subprocess.DEVNULL
            ).wait()
        calibration_files = set(data.rglob("*.npz"))
        began, cpu_before = time.monotonic(), sum(os.times()[2:4])
        with report.open("wb") as out:
            run = ("run", case.plan, "--serial", "T", "--json", "--data", data, *options)
            memory_mb = peak_memory_mb(start(case.checkout, *run, out=out))
        wall_s, cpu_s = time.monotonic() - began, sum(os.times()[2:4]) - cpu_before
        result = json.loads(report.read_bytes() or b"{}")
        # A metal bed may fail a good unit. The run still counts if it measured everything.
        if result.get("outcome") not in (
            ("PASS", "FAIL", "INCONCLUSIVE") if case.bench == "ordinary" else ("PASS",)
        ):
            raise SystemExit(f"{case}: {result.get('outcome', 'it did not run')} {result.get('message', '')}")
        with Store(data, create=False) as store:
            record = store.record(result["run_id"])
        if unmeasured := [m.name for m in record.measurements if m.verdict == "NOT_MEASURED"]:
            raise SystemExit(f"{case}: the run stopped short of {unmeasured[0]}, so its time means nothing")
        return Cost(
            wall_s,
            cpu_s,
            *memory_mb,
            sum(file.stat().st_size for file in set(data.rglob("*.npz")) - calibration_files) / 1e6,
            sum(section.motion_s for section in record.sections),
            sum(section.bench_s for section in record.sections),
        )


def report(cases: list[Case], rounds: int) -> None:
    """The cases take turns, so that a change in the machine's load falls on all. Figures are medians."""
    costs: dict[Case, list[Cost]] = {case: [] for case in cases}
    for case in cases * rounds:
        costs[case].append(measure(case))
    for case, found in costs.items():
        medians = map(statistics.median, zip(*found, strict=True))
        figures = "".join(f"{x:{len(title) + 2}.1f}" for x, title in zip(medians, HEADINGS, strict=True))
        each = ", ".join(f"{cost.wall_s:.1f}" for cost in found)
        name = "this" if case.checkout == THIS else "other"
        print(f"{name:10}{case.plan:16}{case.bench:10}{figures}  {each}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plans", nargs="*", metavar="PLAN", default=["acceptance", "routine"])
    parser.add_argument(
        "--real-time", action="store_true", help="one run of each; `acceptance` takes minutes"
    )
    parser.add_argument(
        "--beside", type=Path, metavar="DIR", help="a checkout of another commit, for the first plan"
    )
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()

    def cases(*benches: str) -> list[Case]:
        others = [Case(options.beside.resolve(), options.plans[0], benches[0])] if options.beside else []
        return others + [Case(THIS, plan, bench) for plan in options.plans for bench in benches]

    print(f"{'checkout':10}{'plan':16}{'bench':10}  {'  '.join(HEADINGS)}  each run's wall s", flush=True)
    report(cases("ideal", "ordinary"), options.rounds)
    if options.real_time:
        report(cases("real pace"), 1)


if __name__ == "__main__":
    main()
