"""Kill the owner of an energised bench, give no other command, and time how soon the bench is safe.

    python benchmarks/outputs_off.py [--kills 20] [--seed 1]

The owners take turns: a run, the station in manual control, and `doctor --wiring`. Every other kill takes the
owner's children with it, and its process group where there are such. The bench is emulated in this process at
real pace. The exit status is 1 if any kill misses the target.
"""

import argparse
import os
import random
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).resolve().parents[1]))

import httpx
import psutil

from rig.bench.lock import UnsafeMark
from rig.simulation.emulated_bench import EmulatedBench
from rig.simulation.emulation import Emulation
from rig.station.accounts import Accounts
from tests.plans import is_safe, write_bench
from tests.station.driving import PASSWORD, until

TARGET_S = 5.0
_GIVE_UP_S = 30.0
OWNERS = {
    "run": ["run", "phase-reversal", "--serial", "K-1"],
    "manual control": ["station", "--port", "0"],
    "doctor --wiring": ["doctor", "--wiring"],
}


@dataclass(frozen=True)
class Kill:
    owner: str
    whole_group: bool
    safe_after_s: float | None  # outputs off, relays released and carriage at rest; None if never


def campaign(
    folder: Path, kills: int, seed: int = 1, pace: float = 5.0, report: Callable = len
) -> list[Kill]:
    rng, done = random.Random(seed), []
    for number in range(kills):
        owner, whole_group = list(OWNERS)[number % len(OWNERS)], number % 2 == 0
        data = folder / f"data-{number}"
        data.mkdir()
        with EmulatedBench(Emulation(pace=pace)) as bench:
            file = write_bench(folder / "bench.toml", bench.config)
            command = [sys.executable, "-m", "rig", *OWNERS[owner], "--bench", file, "--data", data]
            quiet = {"stdin": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            with subprocess.Popen(
                command, stdout=subprocess.PIPE, start_new_session=True, **quiet
            ) as process:
                try:
                    if owner == "manual control":
                        _energise_by_hand(process, data, bench)
                    until(partial(bench.generator.playing, 1), 120)
                    if owner != "doctor --wiring":  # which plays only for a moment
                        time.sleep(rng.uniform(0, 20 if owner == "run" else 3) / pace)
                    until(partial(_kill_if_playing, process, whole_group, bench))
                    killed = time.monotonic()
                finally:
                    process.kill()
            while not (safe := is_safe(bench)) and time.monotonic() < killed + _GIVE_UP_S:
                time.sleep(0.02)
            done.append(Kill(owner, whole_group, time.monotonic() - killed if safe else None))
            if safe:
                _wait_for_the_guard(bench)
        report(done)
    return done


def _energise_by_hand(station: subprocess.Popen, data: Path, bench: EmulatedBench) -> None:
    """A relay in, a tone playing and the carriage homing."""
    url, port = re.search(r"http://127\.0\.0\.1:(\d+)", station.stdout.readline().decode()).group(0, 1)
    accounts = Accounts(data)
    session = accounts.begin_session(accounts.add_user("Engineer 1", ["engineer"], PASSWORD))
    with httpx.Client(
        base_url=url, cookies={f"looprig_{port}": session}, timeout=60, trust_env=False
    ) as client:

        def accepted(order: str, body: dict) -> bool:
            client.post("/bench/present")
            return client.post(f"/bench/{order}", json=body).is_success

        for order in (
            ("take", {"name": "phase-reversal"}),
            ("switch", {"relay": 3, "energised": True}),
            ("play", {"frequency_hz": 30e3, "amplitude_v": 2}),
            ("home", {}),
        ):
            until(partial(accepted, *order))
    assert bench.world.relay_contact(3)


def _kill_if_playing(process: subprocess.Popen, whole_group: bool, bench: EmulatedBench) -> bool:
    assert process.poll() is None, "the owner ended by itself"
    with bench.world.lock:  # so that the output is still on when the kill lands
        if not bench.generator.playing(1):
            return False
        children = psutil.Process(process.pid).children(recursive=True) if whole_group else []
        if whole_group and hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        for each in (process, *children):
            with suppress(psutil.NoSuchProcess):
                each.kill()
    return True


def _wait_for_the_guard(bench: EmulatedBench) -> None:
    """The guard clears the bench's mark when it has confirmed every instrument."""
    give_up = time.monotonic() + _GIVE_UP_S
    while UnsafeMark(bench.config).warning():
        assert time.monotonic() < give_up, "the bench was never confirmed safe"
        time.sleep(0.05)


def _print_last(kills: list[Kill]) -> None:
    kill = kills[-1]
    took = "NEVER" if kill.safe_after_s is None else f"{kill.safe_after_s:.2f} s"
    print(
        f"{len(kills):3}  {kill.owner:16} {'group' if kill.whole_group else 'process':8} {took}", flush=True
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        kills = campaign(Path(scratch), options.kills, options.seed, 1.0, _print_last)
    times_s = [float("inf") if kill.safe_after_s is None else kill.safe_after_s for kill in kills]
    in_time = sum(seconds <= TARGET_S for seconds in times_s)
    print(
        f"Safe within {TARGET_S:g} s after {in_time} of {len(kills)} kills. The slowest took {max(times_s):.2f} s."
    )
    sys.exit(in_time < len(kills))
