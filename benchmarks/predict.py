"""`looprig predict` on 2 km with 2,000 crossings. From the checkout's root: python -m benchmarks.predict

The whole command runs in a process of its own, JSON included, beside magpylib integrating the flux at a few of the
same positions. The exit status is 1 if a target is missed.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.survey import OURS, measured
from procedures.framework.catalog import load_fixture
from procedures.prediction import prediction
from procedures.prediction.link import Conditions

MOST_S, MOST_MB, MOST_GROWTH, MOST_ERROR = 10, 500, 12, 1e-3
GAP_MM, CARRIER_HZ = 250, 87_000
STEEL = "plate = {metal = 'steel', depth_mm = 300}\n"


def drawing(folder, metres, more=""):
    crossings = (
        500 + 1000 * np.arange(metres) + np.random.default_rng(1).integers(-200, 200, metres)
    ).tolist()
    (path := folder / f"{metres}{bool(more)}.toml").write_text(
        f"format = 1\nsystem = 'phase-reversal'\nname = 'long'\n{more}"
        f"wiring.analog = {{antenna = 0, line_current = 1}}\n"
        f"antenna = {{length_mm = 350, width_mm = 250}}\n[line]\nend_mm = {1000 * metres}\nspacing_mm = 400\n"
        f"wire_mm = 3\ncrossing_length_mm = 150\ncrossings_mm = {crossings}\n"
    )
    return path


def computing_s(path):
    """Without the imports, which would hide the growth. The least of five."""
    times = []
    for _ in range(5):
        began, fixture = time.process_time(), load_fixture(str(path))
        cases = prediction.predict(fixture, [GAP_MM], [0], Conditions(CARRIER_HZ))
        prediction.add_lists(prediction.summary(fixture, cases), cases, prediction.positions_mm(cases, None))
        times.append(time.process_time() - began)
    return min(times)


def against_magpylib(path, found):
    """The greatest difference at twenty positions, as a share of the coupling at each."""
    import magpylib

    wire = magpylib.current.Polyline(current=1, vertices=load_fixture(str(path)).line.path())
    nodes, weights = np.polynomial.legendre.leggauss(6)
    over = np.stack(np.meshgrid(0.175 * nodes, 0.125 * nodes, GAP_MM / 1e3), -1).reshape(-1, 3)
    area, count = np.outer(weights, weights).ravel() * 0.175 * 0.125, len(found["position_mm"])
    picked, began = np.linspace(0, count - 1, 20).astype(int), time.process_time()
    flux = [wire.getB(over + np.array([found["position_mm"][i] / 1e3, 0, 0]))[:, 2] @ area for i in picked]
    each_s = (time.process_time() - began) / picked.size
    error = np.abs(np.array(found["coupling_nh"])[picked, 0] / 1e9 / flux - 1).max()
    print(
        f"magpylib: {each_s:.2f} s a position, so {each_s * count:,.0f} s for all {count:,}; within {error:.4%}"
    )
    return error


def main():
    with tempfile.TemporaryDirectory() as scratch:
        short, long = (drawing(Path(scratch), metres) for metres in (200, 2000))
        runs = {
            name: measured(name, OURS, "predict", path, "--carrier", CARRIER_HZ, "--gap", GAP_MM, "--json")
            for name, path in (
                ("200 m", short),
                ("2 km", long),
                ("2 km over steel", drawing(Path(scratch), 2000, STEEL)),
            )
        }
        growths = runs["2 km"][1] / runs["200 m"][1], computing_s(long) / computing_s(short)
        print(
            "Ten times the line takes {:.1f} times as long, and {:.1f} without starting up".format(*growths)
        )
        error = against_magpylib(long, json.loads(runs["2 km"][0]))
    within = all(cpu_s < MOST_S and peak_mb < MOST_MB for _, cpu_s, peak_mb in runs.values())
    return int(not (within and max(growths) <= MOST_GROWTH and error < MOST_ERROR))


if __name__ == "__main__":
    sys.exit(main())
