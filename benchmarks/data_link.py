"""The data link's bit error rate against noise, beside the textbook curve for differential PSK.

    python -m benchmarks.data_link [--errors N]

The plan's own frames and waveform get white noise at the sample rate, on a clock 50 ppm out. They then pass
through the demodulator and the reference receiver, with the second carrier present. The loss is how much
less Eb/N0 the textbook receiver needs for the same error rate.
"""

import argparse

import numpy as np
from scipy.optimize import brentq

from instruments.dsp import Downconverter
from procedures.decoders import dpsk
from procedures.framework.catalog import load_fixture
from procedures.systems.point_code import stimulus
from tests.procedures.test_dpsk import textbook_ber

EB_N0_DB = {2: (4, 6, 8, 9), 4: (6, 8, 10, 11), 8: (9, 11, 13, 15)}
MOST_LOSS_DB = 1.0
LOOPS = 8  # in one capture


def measure(phases, eb_n0_db, least_errors):
    """Errors and bits."""
    drawing, rng = load_fixture("point-code"), np.random.default_rng([phases, eb_n0_db])
    data, plain = stimulus.waveforms(drawing, phases, 1.0)
    bit_energy = np.mean(data.volts**2) / (drawing.baud * dpsk.bits_per_symbol(phases))
    noise_v = np.float32(np.sqrt(bit_energy / 10 ** (eb_n0_db / 10) * data.rate_hz / 2))
    clean = np.tile(data.volts + plain.volts, LOOPS).astype(np.float32)
    errors = bits = 0
    while errors < least_errors:
        samples = clean[rng.integers(data.volts.size) :]
        core = Downconverter(data.rate_hz * (1 + 50e-6), [drawing.f1_hz], dpsk.half_width_hz(drawing.baud))
        phasor = core.process(samples + noise_v * rng.standard_normal(samples.size, np.float32))[0, 0]
        received = dpsk.demodulate(phasor[core.settling_outputs :], core.output_rate_hz, drawing.baud, phases)
        errors += int(dpsk.errors(received.bits, stimulus.message(phases), phases).sum())
        bits += received.bits.size
    return errors, bits


def loss_db(phases, eb_n0_db, error_rate):
    return eb_n0_db - brentq(lambda db: textbook_ber(phases, db) - error_rate, -10, 25)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--errors", type=int, default=400, help="to count at each point")
    options = parser.parse_args()
    print("phases  Eb/N0 (dB)       bits   measured   textbook  loss (dB)")
    worst_db = 0.0
    for phases, levels_db in EB_N0_DB.items():
        for eb_n0_db in levels_db:
            errors, bits = measure(phases, eb_n0_db, options.errors)
            lost_db = loss_db(phases, eb_n0_db, errors / bits)
            worst_db = max(worst_db, abs(lost_db))
            rates = f"{errors / bits:10.2e} {textbook_ber(phases, eb_n0_db):10.2e}"
            print(f"{phases:6} {eb_n0_db:11} {bits:10} {rates} {lost_db:10.2f}", flush=True)
    print(f"worst {worst_db:.2f} dB; the target is {MOST_LOSS_DB:g} dB")
    return int(worst_db > MOST_LOSS_DB)


if __name__ == "__main__":
    raise SystemExit(main())
