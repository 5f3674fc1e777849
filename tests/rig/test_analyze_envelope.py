"""Seeded passes across the stated envelope. LOOPRIG_SEEDS sets how many of each."""

import json
import os

import numpy as np
import pytest

from tests.rig.recorded_passes import Pass

SEEDS = range(int(os.environ.get("LOOPRIG_SEEDS", "6")))
# Speed, rate and carrier at the envelope's corners come first.
CORNERS = [(10, 96_000, 20e3), (-0.1, 96_000, 40e3), (-10, 2_000_000, 200e3), (1, 2_000_000, 20e3)]


def drawn(seed, crossings_m, highest=1.0):
    """A pass and its carrier. `highest` times the carrier must be below half the rate too."""
    rng = np.random.default_rng([seed, len(crossings_m)])
    if seed < len(CORNERS):
        speed_m_s, rate_hz, carrier_hz = CORNERS[seed]
    else:
        speed_m_s = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1)
        rate_hz = int(rng.choice([96e3, 192e3, 250e3, 500e3, 1e6, 2e6]))
        carrier_hz = rng.uniform(20e3, min(200e3, 0.45 * rate_hz))
    carrier_hz = round(min(carrier_hz, 0.45 * rate_hz / highest))
    # The same noise in each hertz at every rate: 50 dB below the plateau in 1 kHz.
    noise = 0.4 / np.sqrt(2) * 10 ** (-50 / 20) * np.sqrt(rate_hz / 2 / 1e3)
    gap_m, fade = rng.choice([0.01, 0.015, 0.02]), rng.uniform(0.2, 0.6)
    return Pass(crossings_m, speed_m_s, rate_hz, gap_m, fade, noise, seed), carrier_hz


def answer(looprig, *arguments):
    status, out, err = looprig("analyze", *arguments, "--signal", 0, "--json")
    assert (status, err) == (0, "")
    return json.loads(out)


@pytest.mark.parametrize("seed", SEEDS)
def test_crossings_lie_within_a_tenth_of_a_millimetre(looprig, tmp_path, record_property, seed):
    run, carrier_hz = drawn(seed, (0.2, 0.3, 0.5))
    path = run.wav(tmp_path / "pass.wav", 0.4 * run.crossed(carrier_hz), 0.4 * run.carrier(carrier_hz))
    found_s = answer(looprig, "reversals", path, "--reference", 1, "--carrier", carrier_hz)["reversals_s"]
    path.unlink()
    assert len(found_s) == 3
    error_mm = np.abs(found_s - run.nulls_s()).max() * abs(run.speed_m_s) * 1e3
    record_property("error_mm", float(error_mm))
    assert error_mm < 0.1


@pytest.mark.parametrize("seed", SEEDS)
def test_speed_lies_within_five_parts_in_ten_thousand(looprig, tmp_path, record_property, seed):
    m = 4 if seed % 2 else 2
    run, f1_hz = drawn(seed, (0.2, 0.5), m / (m - 1))
    f2 = 0.4 * run.crossed(f1_hz * m / (m - 1), phase_rad=2.0)
    if m == 2:
        channels, options = [f2 + 0.4 * run.crossed(f1_hz)], []
    else:
        channels, options = [f2, 0.4 * run.keyed(f1_hz, 4)], ["--reference", 1]
    path = run.wav(tmp_path / "pass.wav", *channels)
    found = answer(looprig, "speed", path, "--f1", f1_hz, "--m", m, "--distance", 0.3, *options)
    path.unlink()
    error = abs(found["speed_m_s"] * np.diff(run.nulls_s())[0] / 0.3 - 1)
    record_property("error", float(error))
    assert error < 5e-4
