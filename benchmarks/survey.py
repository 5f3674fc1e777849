"""A survey of 1 km, ten minutes at 4 × 96 kS/s. From the checkout's root: python -m benchmarks.survey

The whole command runs in a process of its own, signed report included, beside SciPy merely loading the file. The
460 MB recording is deleted afterwards. The exit status is 1 if a target is missed.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.recordings import REPORT
from tests.procedures.survey_passes import Site, record

DURATION_S, MOST_S, MOST_MB = 600, 60, 400
OURS = "from rig.cli import main; main(sys.argv[1:])"
PEER = "from scipy.io import wavfile; wavfile.read(sys.argv[1])[1].astype('float32')"


def measured(name, code, *arguments):
    began = time.perf_counter()
    command = [sys.executable, "-c", f"import sys\n{code}\n{REPORT}", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
    peak_mb, cpu_s = map(float, done.stderr.split()[-2:])
    print(f"{name}: {cpu_s:.1f} s of CPU, {time.perf_counter() - began:.1f} s in all, {peak_mb:.0f} MB")
    return done.stdout, cpu_s, peak_mb


def quay():
    """About 670 crossings, each a few millimetres out, and a pass that stops twice and backs up once."""
    rng = np.random.default_rng(1)
    drawn = 2 + np.cumsum(rng.choice([1, 2], 1000))
    drawn = drawn[drawn < 998]
    route = (0, 1), (5, 1), (250, 420), (270, 420), (290, 410), (595, 999), (DURATION_S, 999)
    built = drawn + rng.normal(0, 0.002, drawn.size)
    return Site(drawn=tuple(drawn), built=tuple(built), end=1000, route=route, wear=0.004)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the files here, and use them again")
    site = quay()
    with tempfile.TemporaryDirectory() as scratch:
        folder = parser.parse_args().keep or Path(scratch)
        (folder / "line.toml").write_text(site.fixture())
        if not (path := folder / "pass.wav").exists():
            record(site, path)
        flags = site.flags() | {"fixture": folder / "line.toml", "data": folder / "data", "tolerance": 20}
        named = [f"--{name}={value}" for name, value in flags.items()]
        named += ["--serial=KM-1", "--mark=2s=1000", "--mark=598s=999000", "--json"]
        out, cpu_s, peak_mb = measured("looprig survey", OURS, "survey", path, *named)
        measured("SciPy, loading alone", PEER, path)
        found = json.loads(out)
        stored_mb = (
            sum(each.stat().st_size for each in Path(found["certificate"]).parent.rglob("*.npz")) / 1e6
        )
    misses_mm = np.abs([each["error_mm"] for each in found["crossings"]] - site.errors_mm)
    covered = np.mean(misses_mm <= [each["uncertainty_mm"] for each in found["crossings"]])
    print(
        f"{found['outcome']}; {misses_mm.size} crossings, the worst {misses_mm.max():.2f} mm from the truth"
    )
    print(f"{covered:.1%} within their uncertainty; the stored capture takes {stored_mb:.1f} MB")
    return int(cpu_s > MOST_S or peak_mb > MOST_MB or covered < 0.95 or found["outcome"] != "PASS")


if __name__ == "__main__":
    sys.exit(main())
