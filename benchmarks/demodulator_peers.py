"""What demodulator.py compares against, each given its best chance."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import signal


def shortest_taps(rate_hz, bandwidth_hz):
    """The shortest equiripple filter within ±0.05 dB to the bandwidth and 80 dB down from four times it."""
    ripple, stop = 1 - 10 ** (-0.05 / 20), 1e-4
    edges_hz = [0, bandwidth_hz, 4 * bandwidth_hz, rate_hz / 2]
    for count in range(int(rate_hz / bandwidth_hz), int(2 * rate_hz / bandwidth_hz), 4):
        taps = signal.remez(count, edges_hz, [1, 0], weight=[1, ripple / stop], fs=rate_hz)
        gain, offsets_hz = np.abs(np.fft.rfft(taps, 1 << 16)), np.fft.rfftfreq(1 << 16, 1 / rate_hz)
        flat = np.abs(gain[offsets_hz <= edges_hz[1]] - 1).max() <= ripple
        if flat and gain[offsets_hz >= edges_hz[2]].max() <= stop:
            return taps
    raise RuntimeError("no equiripple filter met the specification")


def upfirdn_demodulator(taps, rate_hz, tones_hz, decimation, outputs, *, split):
    """float32 upfirdn with the mixer folded into the taps, and the oscillators computed in advance.

    With `split`, the real and imaginary taps go in two real calls, which spares SciPy from making the
    samples complex.
    """
    angles = 2 * np.pi * np.array(tones_hz)[:, None] / rate_hz
    band_passes = (2 * taps * np.exp(1j * angles * np.arange(len(taps)))).astype(np.complex64)
    oscillators = np.exp(-1j * angles * decimation * np.arange(outputs)).astype(np.complex64)

    def demodulate(samples):
        phasors = np.empty_like(oscillators)
        for row, band_pass in zip(phasors, band_passes, strict=True):
            if split:
                row.real = signal.upfirdn(band_pass.real, samples, down=decimation)[:outputs]
                row.imag = signal.upfirdn(band_pass.imag, samples, down=decimation)[:outputs]
            else:
                row[:] = signal.upfirdn(band_pass, samples, down=decimation)[:outputs]
        return phasors * oscillators

    return demodulate


def run_gnuradio(python, samples, taps, rate_hz, tones_hz, decimation):
    """What demodulator_gnuradio.py prints, or None if `python` has no GNU Radio."""
    environment = {
        **os.environ,
        # ControlPort is GNU Radio's remote-control server.
        "GR_CONF_CONTROLPORT_ON": "False",
        "GR_CONF_PERFCOUNTERS_EXPORT": "False",
        "GR_CONF_PERFCOUNTERS_ON": "True",
        "GR_CONF_PERFCOUNTERS_CLOCK": "thread",
    }
    try:
        subprocess.run([python, "-c", "import gnuradio"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "samples.npy")
        np.save(path, samples)
        job = {
            "samples": str(path),
            "taps": (2 * taps).tolist(),
            "rate_hz": rate_hz,
            "tones_hz": tones_hz,
            "decimation": decimation,
        }
        done = subprocess.run(
            [python, Path(__file__).with_name("demodulator_gnuradio.py")],
            input=json.dumps(job),
            stdout=subprocess.PIPE,
            encoding="utf-8",
            env=environment,
            check=True,
        )
    return json.loads(done.stdout.splitlines()[-1])
