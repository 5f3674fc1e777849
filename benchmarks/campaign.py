"""Run a plan's good unit on many seeds, and show how close any result came to a limit."""

import argparse
import math
import os
import tempfile
import time
from collections import Counter


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plan", nargs="?", default="acceptance")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=1)
    parser.add_argument("--generator", choices=("keysight", "rigol", "siglent"), default="keysight")
    options = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    from procedures.framework.plan import load_plan
    from reports.record import Job
    from reports.store import Store
    from rig.run.runner import Request, run
    from rig.simulation.emulation import Emulation

    plan = load_plan(options.plan)
    outcomes = Counter()
    values = {name: [] for name in plan.required}
    for seed in range(options.first, options.first + options.seeds):
        began = time.process_time()
        with tempfile.TemporaryDirectory() as folder, Store(folder) as store:
            request = Request(
                plan,
                Job(serial=f"SEED-{seed}"),
                Emulation(seed, generator=options.generator),
                keep_raw=False,
                certify=False,
            )
            record = run(request, store).record
        outcomes[record.outcome] += 1
        odd = [
            f"{m.name} = {m.value} ({m.where})"
            for m in record.measurements
            if m.verdict in ("FAIL", "INCONCLUSIVE")
        ]
        print(
            f"seed {seed}: {record.outcome} in {time.process_time() - began:.1f} s of CPU",
            record.message,
            *odd,
            flush=True,
        )
        for each in record.measurements:
            if each.value is not None:
                values[each.name].append(each.value)
    print(f"\n{'measurement':44}{'least':>11}{'most':>11}   limits")
    for name, seen in values.items():
        least, most = min(seen, default=math.nan), max(seen, default=math.nan)
        print(f"{name:44}{least:11.4g}{most:11.4g}   {plan.limits[name].low} to {plan.limits[name].high}")
    print(f"\n{outcomes['PASS']} of {options.seeds} passed")
    return int(outcomes["PASS"] != options.seeds)


if __name__ == "__main__":
    raise SystemExit(main())
