"""Are a survey's uncertainties honest? From the checkout's root: python -m benchmarks.survey_campaign

Each pass is over a random line, with its own sizes, steel, leakage, sway, inverter, stops and direction, and with
a field that is computed independently. The exit status is 1 if under 95 % of the crossings lie within their
stated uncertainty, or if any verdict is wrong.
"""

import argparse
import sys
import tempfile
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from procedures.offline.survey.report import stored_crossings
from tests.procedures.survey_passes import random_site, surveyed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--passes", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument(
        "--exact",
        action="store_true",
        help="make the pitch, origin, step and delay exact, and state that they are",
    )
    options = parser.parse_args()
    exact = [f"{name}=0" for name in ("origin_mm", "step_percent", "pitch_deg", "delay_ms")] * options.exact
    outcomes, rows = Counter(), []
    for seed in range(options.first_seed, options.first_seed + options.passes):
        site, marks = random_site(seed), []
        if exact:
            site = replace(site, pitch_deg=0, wear=0)
        elif seed % 3 == 0:  # a wheel worn by up to 2 %, and a mark near each end of the pass
            site = replace(site, wear=100 * site.wear)
            times_s = 0.05, round(site.route[-1][0] - 0.05, 4)
            marks = [f"{at_s:.4f}s={site.position(at_s) * 1e3:.0f}" for at_s in times_s]
        tolerance_mm = site.gap * 150
        with tempfile.TemporaryDirectory() as folder:
            record = surveyed(site, Path(folder), tolerance_mm, marks, exact)
        truth = "good" if np.abs(site.errors_mm).max() <= tolerance_mm else "bad"
        outcomes[truth, record.outcome] += 1
        if record.outcome == "ERROR" or (truth, record.outcome) in (("good", "FAIL"), ("bad", "PASS")):
            print(f"seed {seed}: {truth} line, {record.outcome}. {record.message}", flush=True)
        for found, true_mm in zip(stored_crossings(record)["crossings"], site.errors_mm, strict=False):
            miss_mm = np.inf if found["error_mm"] is None else abs(found["error_mm"] - true_mm)
            rows.append((miss_mm, found["uncertainty_mm"] or 0, site.gap * 1e3))
    miss_mm, uncertainty_mm, gap_mm = np.array(rows).T
    covered = np.mean(miss_mm <= uncertainty_mm)
    print(", ".join(f"{count} {truth} {outcome}" for (truth, outcome), count in sorted(outcomes.items())))
    print(
        f"{covered:.1%} of {len(rows)} crossings lie within their uncertainty; {np.mean(miss_mm <= 2):.1%} within 2 mm"
    )
    for name, values in (("miss", miss_mm), ("uncertainty", uncertainty_mm)):
        median, most = np.percentile(values / gap_mm, [50, 95])
        print(f"{name}, as a share of the gap: median {median:.2%}, 95th percentile {most:.2%}")
    return int(covered < 0.95 or outcomes["good", "FAIL"] + outcomes["bad", "PASS"] > 0)


if __name__ == "__main__":
    sys.exit(main())
