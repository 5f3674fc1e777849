"""How often verdicts are right: `looprig qualify`'s random units, in a campaign that can be stopped and resumed.

    python benchmarks/verdicts.py DIR                                  1,200 units in the ordinary laboratory
    python benchmarks/verdicts.py DIR --routine --units 50             the first 300 of them, under `routine`
    python benchmarks/verdicts.py DIR2 --units 10 --lab ordinary --lab steel-bed=25

Each finished unit is kept in DIR, so use an empty one after any change to the code or the laboratory. With
`--routine` the truth is still that of `acceptance`: a unit escapes if the full test's limits would reject it.
"""

import argparse
import os
import pickle
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
sys.path.append(str(Path(__file__).resolve().parents[1]))

from procedures.framework.plan import load_plan
from rig.cli.qualification import show
from rig.qualification.findings import Findings
from rig.qualification.laboratory import Laboratory
from rig.qualification.population import trial
from rig.simulation.lab import parse_lab
from rig.workers import in_processes

CALIBRATIONS = 8
UNITS = {"phase-reversal": 700}  # it is the quickest; each other system has 100


def kept(path, make):
    """Only this script writes the files in DIR. Never give it a folder from elsewhere."""
    if not path.exists():
        scratch = path.with_suffix(f".{os.getpid()}")
        scratch.write_bytes(pickle.dumps(make()))
        scratch.replace(path)
    return pickle.loads(path.read_bytes())


def calibration(folder, laboratory, seed):
    return kept(folder / f"calibration-{seed}", partial(laboratory.calibrate, seed))


def unit(folder, laboratory, job):
    system, seed = job
    data = laboratory.plan_data
    alone = replace(laboratory, plan_data={**data, "procedures": {system: data["procedures"][system]}})
    return kept(folder / f"{data['name']}-{system}-{seed}", partial(trial, alone, seed))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--lab", action="append", help="as for `looprig run` (default: ordinary)")
    parser.add_argument("--system", action="append", help="only this one")
    parser.add_argument("--units", type=int, help="of each system")
    parser.add_argument("--first", type=int, default=5001, help="the first unit's seed")
    parser.add_argument("--calibrations", type=int, default=CALIBRATIONS)
    parser.add_argument("--routine", action="store_true")
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    folder = options.folder
    folder.mkdir(parents=True, exist_ok=True)
    full = Laboratory(load_plan("acceptance").data, parse_lab(options.lab or ["ordinary"]))
    days = range(options.first, options.first + options.calibrations)
    full = replace(
        full, calibrations=tuple(in_processes(partial(calibration, folder, full), days, options.jobs))
    )
    systems = options.system or full.systems
    counts = {system: options.units or UNITS.get(system, 100) for system in systems}
    jobs = [
        (system, options.first + n)
        for n in range(max(counts.values()))
        for system in systems
        if n < counts[system]
    ]
    trials = list(in_processes(partial(unit, folder, full), jobs, options.jobs))
    found = Findings("acceptance", systems, full.lab, simulated=True, trials=trials)
    show(found)
    if options.routine:
        short = replace(full, plan_data=load_plan("routine").data)
        quick = in_processes(partial(unit, folder, short), jobs, options.jobs)
        judged = [
            replace(each, outcome=q.outcome, message=q.message) for each, q in zip(trials, quick, strict=True)
        ]
        total = replace(found, trials=judged).population
        print(f"\nThe same units under `routine`: {dict(total.outcomes)}")
        print(f"Escapes: {len(total.escapes)} of {total.outside_limits}", *total.escapes, sep="\n  ")
        print(
            f"False rejects: {len(total.false_rejects)} of {total.well_inside}",
            *total.false_rejects,
            sep="\n  ",
        )
    return int(bool(found.reasons))


if __name__ == "__main__":
    sys.exit(main())
