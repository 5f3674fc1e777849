"""The downconverter beside SciPy and GNU Radio, on one thread: python benchmarks/demodulator.py

Speeds are in millions of samples for each second of process CPU time, the best of several runs. Every
contender must first recover the tones' amplitudes. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import time
import tracemalloc
from functools import partial

import numpy as np
import scipy
from demodulator_peers import run_gnuradio, shortest_taps, upfirdn_demodulator
from threadpoolctl import threadpool_info, threadpool_limits

from instruments.dsp import Downconverter

RATE_HZ, BANDWIDTH_HZ = 1e6, 2e3
AMPLITUDE = 400
REPEATS = 50
TIMES_SCIPY = {2: 15, 8: 20}
TIMES_GNURADIO = {2: 4, 8: 6}
NEAR_TONES_HZ, TIMES_GNURADIO_NEAR = np.linspace(41e3, 118e3, 8).tolist(), 3.3


def spread_tones_hz(count):
    return np.linspace(50_001.3, 400_007.7, count).tolist()


def recording(rate_hz, tones_hz, samples):
    """int16 samples of the tones in noise."""
    angles = 2 * np.pi / rate_hz * np.arange(samples)
    volts = sum(AMPLITUDE * np.cos(tone_hz * angles) for tone_hz in tones_hz)
    return np.rint(volts + np.random.default_rng(0).normal(0, 50, samples)).astype(np.int16)


def fastest_s(*jobs, rounds=7, clock=time.process_time):
    """Each job's best time. They take turns, so that a slow spell of the machine hits all alike."""
    best = [np.inf] * len(jobs)
    for _ in range(rounds):
        for index, job in enumerate(jobs):
            start = clock()
            job()
            best[index] = min(best[index], clock() - start)
    return best


def stream(core, block, blocks):
    for _ in range(blocks):
        core.process(block)


def check_amplitudes(name, amplitudes):
    if not np.allclose(amplitudes, AMPLITUDE, rtol=0.007):
        sys.exit(f"{name} read amplitudes of {amplitudes}, not {AMPLITUDE}")


def report(text, target, met):
    print(f"  {text:<72} {target}: {'met' if met else 'MISSED'}")
    return met


def beside_peers(tones_hz, times_gnuradio, taps, gnuradio_python):
    tones = len(tones_hz)
    block = recording(RATE_HZ, tones_hz, 1_000_000)
    floats, core = block.astype(np.float32), Downconverter(RATE_HZ, tones_hz, BANDWIDTH_HZ)
    peer = partial(
        upfirdn_demodulator, taps, RATE_HZ, tones_hz, core.decimation, len(block) // core.decimation
    )
    peers = {
        "SciPy upfirdn, complex taps": peer(split=False),
        "SciPy upfirdn, two real calls": peer(split=True),
    }
    check_amplitudes("Downconverter", np.abs(core.process(block)[0, :, 20:].mean(axis=1)))
    for name, demodulate in peers.items():
        check_amplitudes(name, np.abs(demodulate(floats)[:, 20:].mean(axis=1)))

    ours_s, *theirs_s = fastest_s(
        partial(stream, core, block, 10), *(partial(p, floats) for p in peers.values())
    )
    ours = 10 * len(block) / ours_s
    rows = [(name, len(block) / s, TIMES_SCIPY[tones]) for name, s in zip(peers, theirs_s, strict=True)]
    gnuradio = run_gnuradio(gnuradio_python, floats, taps, RATE_HZ, tones_hz, core.decimation)
    if gnuradio:
        check_amplitudes("GNU Radio", gnuradio["amplitudes"])
        name = f"GNU Radio {gnuradio['version']}, filters alone"
        rows.append((name, 1 / gnuradio["filters_s"], times_gnuradio))

    print(
        f"\n{tones} tones from {tones_hz[0] / 1e3:.0f} to {tones_hz[-1] / 1e3:.0f} kHz at 1 MS/s, 2 kHz bandwidth"
    )
    print(f"  {'Downconverter':<38}{ours / 1e6:7.1f} MS/s")
    met = [
        report(
            f"{name:<38}{rate / 1e6:7.1f} MS/s   ratio {ours / rate:5.1f}",
            f"{goal} or more",
            ours >= goal * rate,
        )
        for name, rate, goal in rows
    ]
    if gnuradio:
        rate = 1 / gnuradio["graph_s"]
        print(f"  {'GNU Radio, whole flow graph':<38}{rate / 1e6:7.1f} MS/s   ratio {ours / rate:5.1f}")
    else:
        print(f"  GNU Radio not measured: {gnuradio_python} cannot import it")
    return all(met)


def first_stage_alone():
    """The bare products of the first stage, which no tuning of the code around them can beat."""
    print("\nThe first stage's matrix products alone")
    for tones, (length, columns) in {2: (100, 24), 8: (50, 48)}.items():
        rows, matrix = np.ones((4000, length), np.float32), np.ones((length, columns), np.float32)
        seconds = min(
            fastest_s(partial(repeat, np.matmul, rows, matrix), partial(repeat, np.matmul, matrix.T, rows.T))
        )
        rate = REPEATS * rows.size / seconds
        print(f"  {tones} tones, {columns} multiplications a sample: {rate / 1e6:.0f} MS/s")


def repeat(function, *arguments):
    for _ in range(REPEATS):
        function(*arguments)


def full_card():
    """A second of a whole card, in the 25 ms blocks that a live acquisition would hand over."""
    tones_hz = spread_tones_hz(8)
    block = np.tile(recording(2e6, tones_hz, 50_000), (8, 1))
    (share,) = fastest_s(partial(stream, Downconverter(2e6, tones_hz, BANDWIDTH_HZ), block, 40))
    print("\n8 channels at 2 MS/s, 8 tones, blocks of 50,000 samples")
    return report(f"{share:.1%} of one core", "under 25%", share < 0.25)


def scaling():
    tones_hz = spread_tones_hz(8)
    core, block = Downconverter(RATE_HZ, tones_hz, BANDWIDTH_HZ), recording(RATE_HZ, tones_hz, 100_000)
    jobs = [partial(stream, core, block, blocks) for blocks in (100, 1000)]
    short_s, long_s = fastest_s(*jobs, rounds=5)
    peaks = []
    for job in jobs:
        tracemalloc.start()
        job()
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    print("\n10 and 100 million samples, 8 tones, blocks of 100,000 samples")
    linear = report(
        f"{short_s:.3f} s and {long_s:.3f} s: ratio {long_s / short_s:.1f}", "under 12", long_s < 12 * short_s
    )
    flat = report(
        f"{peaks[0]:.2f} MB and {peaks[1]:.2f} MB at the peak", "the same", peaks[1] < 1.02 * peaks[0]
    )
    return linear and flat


def survey():
    """Figures with no target: other settings, the cost of construction, and threads."""
    block, counts = recording(RATE_HZ, [50e3], 1_000_000), (1, 2, 8, 16, 64)
    print(
        "\nMS/s at 1 MS/s, by bandwidth and number of tones\n" + " " * 11 + "".join(f"{n:7}" for n in counts)
    )
    for bandwidth_hz in (10e3, 2e3, 200):
        cores = [Downconverter(RATE_HZ, spread_tones_hz(count), bandwidth_hz) for count in counts]
        times_s = fastest_s(*(partial(stream, core, block, 3) for core in cores), rounds=5)
        print(f"  {bandwidth_hz:6.0f} Hz" + "".join(f"{3 / seconds:7.0f}" for seconds in times_s))

    tones_hz, unseen = spread_tones_hz(8), iter(range(1, 1000))
    first_s, again_s = fastest_s(
        lambda: [Downconverter(RATE_HZ + next(unseen), tones_hz, BANDWIDTH_HZ) for _ in range(10)],
        lambda: [Downconverter(RATE_HZ, tones_hz, BANDWIDTH_HZ) for _ in range(10)],
    )
    print(f"\nConstruction with 8 tones: {first_s * 100:.2f} ms, then {again_s * 100:.3f} ms from the cache")

    card = np.tile(block, (8, 8))
    cores = [Downconverter(RATE_HZ, tones_hz, BANDWIDTH_HZ, threads=threads) for threads in (1, 2)]
    one_s, two_s = fastest_s(*(partial(core.process, card) for core in cores), clock=time.perf_counter)
    print(f"threads=2 on 8 channels and 8 tones: {one_s / two_s:.2f} times as fast by the wall clock")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gnuradio-python", default="/usr/bin/python3", help="a Python that has GNU Radio")
    gnuradio_python = parser.parse_args().gnuradio_python
    kernels = sorted({pool.get("architecture", pool["internal_api"]) for pool in threadpool_info()})
    taps = shortest_taps(RATE_HZ, BANDWIDTH_HZ)
    print(f"numpy {np.__version__}, SciPy {scipy.__version__}, BLAS kernel {', '.join(kernels)}")
    print(
        f"The peers use {len(taps)} equiripple taps and float32 samples; Downconverter converts from int16."
    )
    with threadpool_limits(1):
        cases = [(spread_tones_hz(tones), TIMES_GNURADIO[tones]) for tones in TIMES_SCIPY] + [
            (NEAR_TONES_HZ, TIMES_GNURADIO_NEAR)
        ]
        met = [beside_peers(*case, taps, gnuradio_python) for case in cases]
        first_stage_alone()
        met += [full_card(), scaling()]
        survey()
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
