"""Calibrate under each imperfection in turn. Then a good unit must pass, and a shifted crossing be measured rightly.

python benchmarks/laboratories.py [LAB ...]     each is NAME[=SIZE], or several with commas between
"""

import os
import sys
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).resolve().parents[1]))

from procedures.framework.plan import load_plan
from rig.qualification.laboratory import Laboratory
from rig.simulation.emulation import Emulation
from rig.simulation.lab import IMPERFECTIONS, parse_lab

SHIFT_MM, UNCERTAINTY_MAX_MM = 2.0, 0.15


def holds(lab, seed):
    laboratory = Laboratory(load_plan("acceptance").data, parse_lab(lab.split(",")))
    laboratory = replace(laboratory, calibrations=(laboratory.calibrate(seed),))
    good = laboratory.examine(laboratory.plan_of(*laboratory.systems), Emulation(seed))
    bad = laboratory.examine(
        laboratory.plan_of("phase-reversal"), Emulation(seed, {"crossing-shift": SHIFT_MM})
    )
    found = next(each for each in bad.measurements if each.name == "crossing_error_max_mm")
    odd = [f"{each.name} = {each.value}" for each in good.measurements if each.verdict != "PASS"]
    crossing = f"{found.value:.3f} ± {found.uncertainty:.3f} mm" if found.value else bad.message
    print(f"{lab:24}{good.outcome:14}{crossing}", good.message, *odd[:5], flush=True)
    is_right = found.value and abs(found.value - SHIFT_MM) <= found.uncertainty < UNCERTAINTY_MAX_MM
    return good.outcome == "PASS" and bool(is_right)


if __name__ == "__main__":
    labs = sys.argv[1:] or [*IMPERFECTIONS, "ordinary"]
    results = [holds(lab, seed) for seed, lab in enumerate(labs, 1)]
    print(f"{sum(results)} of {len(results)} hold")
    sys.exit(int(not all(results)))
