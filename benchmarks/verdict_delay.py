"""From a run's last capture to its verdict, which a station then shows: python benchmarks/verdict_delay.py [PLAN ...]

The emulated bench runs flat out until the last step begins, and at a real bench's pace from there. The target is 2 s.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).resolve().parents[1]))

from procedures.acquisition.events import RunObserver
from procedures.framework.plan import load_plan
from reports.record import Job
from reports.store import Store
from rig.run.runner import Request, run
from rig.simulation.emulated_bench import EmulatedBench
from rig.simulation.emulation import Emulation


class Timed(Store, RunObserver):
    def save_capture(self, run_id, name, meta, arrays):
        if meta:  # and so not an attachment
            self.captured_s, self.clock_s = time.monotonic(), self.world.now_s
        super().save_capture(run_id, name, meta, arrays)

    def progress(self, stage, steps_done):
        if stage == self.last_step:
            self.world._pace = 1.0

    def ended(self, record):
        print(
            f"{record.plan_name}: {record.outcome} {time.monotonic() - self.captured_s:.1f} s after the last capture, "
            f"of which the carriage spent {self.world.now_s - self.clock_s:.1f} s parking"
        )


for name in sys.argv[1:] or ["routine", "acceptance"]:
    plan = load_plan(name)
    with tempfile.TemporaryDirectory() as folder, Timed(folder) as timed, EmulatedBench(Emulation()) as bench:
        timed.world, timed.last_step = bench.world, len(plan.steps) - 1
        run(Request(plan, Job(serial="T"), bench.config, certify=False), timed, timed)
