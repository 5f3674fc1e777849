"""`looprig analyze` on 2 GB of TDMS and of WAV, beside loading them whole: python benchmarks/recordings.py

Each contender runs in a process of its own, which reports its peak memory and CPU time. The peers only load
the file's codes, and decode nothing. Every reversal must be found, within 0.1 mm at 1 m/s. The files are
deleted afterwards. The exit status is 1 if a target is missed.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import wave
from pathlib import Path

import numpy as np
from nptdms import ChannelObject, TdmsWriter

RATE_HZ, CARRIER_HZ = 1_000_000, 50_000
BLOCK_S, INTERVAL_S = 2, 0.25
BLOCK_BYTES = BLOCK_S * RATE_HZ * 4
SEGMENT_SAMPLES = 100_000
MOST_MB, MOST_GROWTH, WITHIN_S = 300, 1.3, 1e-4

REPORT = """
import pathlib, re, time
status = pathlib.Path("/proc/self/status")
if status.exists():
    peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status.read_text("ascii", "replace"))[1])
else:
    import psutil
    peak = psutil.Process().memory_info().peak_wset
print(peak / 1e6, time.process_time(), file=sys.stderr)
"""
OURS = f"""
from rig.cli import main
options = ["--signal=0", "--reference=1", "--carrier={CARRIER_HZ}", "--json"]
if status := main(["analyze", "reversals", sys.argv[1], *options]):
    sys.exit(status)
"""
PEERS = {
    "tdms": ("npTDMS, whole", "from nptdms import TdmsFile; TdmsFile.read(sys.argv[1])"),
    "wav": ("SciPy, whole", "from scipy.io import wavfile; wavfile.read(sys.argv[1])"),
}


def block_of_codes():
    """[channel, sample]: an antenna that passes a crossing every 0.25 s, and the line's current."""
    time_s = np.arange(BLOCK_S * RATE_HZ) / RATE_HZ
    carrier = np.cos(2 * np.pi * CARRIER_HZ * time_s)
    antenna = np.tanh(6 * np.cos(np.pi * time_s / INTERVAL_S)) * carrier
    noise = np.random.default_rng(1).normal(0, 300, (2, len(time_s)))
    return np.rint(12_000 * np.stack([antenna, carrier]) + noise).astype("<i2")


def write_wav(path, codes, blocks):
    frames = codes.T.tobytes()
    with wave.open(str(path), "wb") as file:
        file.setparams((2, 2, RATE_HZ, 0, "NONE", ""))
        for _ in range(blocks):
            file.writeframesraw(frames)


def write_tdms(path, codes, blocks):
    """Codes with a cubic scaling to volts, as a DAQ card logs them."""
    properties = {
        "wf_increment": 1 / RATE_HZ,
        "NI_Number_Of_Scales": 1,
        "NI_Scale[0]_Scale_Type": "Polynomial",
        "NI_Scale[0]_Polynomial_Coefficients_Size": 4,
        **{
            f"NI_Scale[0]_Polynomial_Coefficients[{i}]": c for i, c in enumerate([1e-4, 3.2e-4, 1e-14, 1e-18])
        },
    }
    with TdmsWriter(str(path)) as writer:
        for _ in range(blocks):
            for piece in np.split(codes, codes.shape[1] // SEGMENT_SAMPLES, axis=1):
                named = zip(("antenna", "current"), piece, strict=True)
                writer.write_segment([ChannelObject("analog", name, row, properties) for name, row in named])
                properties = None


def measure(code, path):
    """Peak megabytes, CPU seconds and standard output."""
    command = [sys.executable, "-c", f"import sys\n{code}\n{REPORT}", str(path)]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=False)
    if done.returncode:
        sys.exit(done.stderr)
    peak_mb, cpu_s = map(float, done.stderr.split()[-2:])
    return peak_mb, cpu_s, done.stdout


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=2.0)
    parser.add_argument("--folder", help="where the files are written (default: the temporary folder)")
    options = parser.parse_args()
    codes, missed = block_of_codes(), []
    print(f"{'File':<6}{'GB':>6}  {'Reader':<18}{'Peak MB':>8}{'CPU s':>8}{'s/GB':>7}  Worst reversal")
    for kind, write in (("tdms", write_tdms), ("wav", write_wav)):
        paces = []
        for share in (0.25, 1):
            blocks = max(1, round(share * options.gigabytes * 1e9 / BLOCK_BYTES))
            with tempfile.TemporaryDirectory(dir=options.folder) as folder:
                path = Path(folder) / f"long.{kind}"
                write(path, codes, blocks)
                size_gb = path.stat().st_size / 1e9
                ours, peer = measure(OURS, path), measure(PEERS[kind][1], path)
            found_s = np.array(json.loads(ours[2])["reversals_s"])
            true_s = np.arange(INTERVAL_S / 2, blocks * BLOCK_S, INTERVAL_S)
            error_s = np.abs(found_s - true_s).max() if len(found_s) == len(true_s) else np.inf
            worst = f"{error_s * 1e6:.0f} µs of {len(found_s)}"
            for name, (peak_mb, cpu_s, _), note in (
                ("looprig analyze", ours, worst),
                (PEERS[kind][0], peer, ""),
            ):
                print(
                    f"{kind:<6}{size_gb:6.2f}  {name:<18}{peak_mb:8.0f}{cpu_s:8.1f}{cpu_s / size_gb:7.1f}  {note}"
                )
            paces.append(ours[1] / size_gb)
            missed += [f"{kind}: reversals missed or misplaced"] * bool(error_s > WITHIN_S)
            missed += [f"{kind}: {MOST_MB} MB or more"] * (ours[0] >= MOST_MB)
        missed += [f"{kind}: time grows faster than length"] * (paces[1] > MOST_GROWTH * paces[0])
    print("\n".join(f"MISSED {each}" for each in missed) or "Every target is met.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
