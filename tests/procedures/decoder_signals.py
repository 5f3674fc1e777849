"""Passes over a crossed pair, made from its geometry, for the decoders' tests and benchmark."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline

from fixtures.physics.field import crossed_pair, mutual_h, rectangle
from instruments.dsp import Downconverter
from procedures.decoders.reversals import find_reversals, referenced
from procedures.decoders.speed import measure_speed
from procedures.decoders.two_carrier import discriminate, second_carrier_hz

CROSSINGS_M = (0.2, 0.3, 0.5, 0.7, 0.8, 0.9, 1.1)
MOVED_CROSSINGS_M = (0.2, 0.303, 0.5, 0.7, 0.797, 0.9, 1.1)
SPEED_CROSSINGS_M = (0.5, 0.8)
BANDWIDTH_HZ = 2e3
RATE_HZ = 1e4


class Line:
    """The signal along a 1.3 m line, scaled to a plateau of 1 at ``gap_m``, and its true nulls."""

    def __init__(self, gap_m, crossings_m, pitch_deg=0.0, gap_change_m=np.zeros_like):
        x = np.arange(-0.3, 1.6, 0.001)
        wire = crossed_pair(0.0, 1.3, 0.03, crossings_m, 0.01)
        coupling = mutual_h(wire, rectangle(0.02, 0.02, np.radians(pitch_deg)), x, gap_m + gap_change_m(x))
        plain = mutual_h(crossed_pair(0.0, 1.3, 0.03, (), 0.01), rectangle(0.02, 0.02), 0.65, gap_m)[0]
        self.curve = CubicSpline(x, coupling / plain)
        zeros = self.curve.roots(extrapolate=False)
        self.nulls_m = zeros[(zeros > 0.05) & (zeros < 1.25)]


@cache
def line(gap_m=0.015, crossings_m=CROSSINGS_M, pitch_deg=0.0):
    return Line(gap_m, crossings_m, pitch_deg)


@cache
def _demodulator():
    core = Downconverter(2 * RATE_HZ, [RATE_HZ / 2], BANDWIDTH_HZ)
    assert core.output_rate_hz == RATE_HZ
    return core


def noise(rng, count, snr_db):
    """White noise as the demodulator leaves it, its RMS ``snr_db`` below a plateau of 1."""
    core = _demodulator()
    core.reset()
    white = rng.standard_normal(2 * (count + core.settling_outputs), np.float32)
    return np.sqrt(true_density(snr_db)) * core.process(white)[0, 0, -count:].astype(complex)


def true_density(snr_db):
    """That noise's density in one component, from the filter's noise bandwidth."""
    return 10 ** (-snr_db / 10) / 2 * RATE_HZ / _demodulator().noise_bandwidth_hz


def travel(start_m, end_m, speed_m_s=0.5):
    time_s = np.arange(int(abs(end_m - start_m) / speed_m_s * RATE_HZ)) / RATE_HZ
    return time_s, start_m + np.sign(end_m - start_m) * speed_m_s * time_s


def received(rng, in_phase, snr_db=40, leakage=0.03):
    """Phase-referenced phasors at some angle."""
    turn = np.exp(2j * np.pi * rng.random())
    return (in_phase + 1j * leakage) * turn + noise(rng, len(in_phase), snr_db)


def psk(rng, time_s, phases, baud):
    """The phase of unshaped PSK."""
    symbol = (time_s * baud).astype(int)
    return 2 * np.pi / phases * rng.integers(phases, size=symbol.max() + 1)[symbol]


def demodulate(samples, rate_hz, tones_hz, bandwidth_hz):
    core = Downconverter(rate_hz, tones_hz, bandwidth_hz)
    phasors = core.process(samples)
    time_s = core.first_output_s + np.arange(phasors.shape[-1]) / core.output_rate_hz
    return time_s[core.settling_outputs :], phasors[..., core.settling_outputs :]


@dataclass(frozen=True)
class Trial:
    description: str
    crossing_error_m: float
    speed_error: float


def random_trial(seed, most_samples=np.inf):
    """Record a pass over two crossings, with everything about it drawn at random, and decode it blind.

    The plateau is 26 to 60 dB above the noise in 1 kHz at 0.1 m/s. Faster passes get as much more signal
    as they have less time: no decoder could meet a fixed tolerance otherwise.
    """
    rng = np.random.default_rng(seed)
    arrangement = ("one line", "two lines", "line current")[seed % 3]
    while True:
        rate_hz = rng.choice([96e3, 192e3, 250e3, 500e3, 1e6, 2e6])
        speed = 10 ** rng.uniform(-1, 1)
        m = int(rng.choice([2, 3, 4] if arrangement == "one line" else [2, 4]))
        f1 = 20e3 * 10 ** rng.random()
        f2 = f1 if arrangement == "line current" else second_carrier_hz(f1, m)
        idle_s = rng.choice([0, 0, 2]) * 0.46 / speed
        count = int((0.46 / speed + idle_s) * rate_hz)
        if f2 <= min(200e3, 0.44 * rate_hz) and count <= most_samples:
            break
    bandwidth_hz = min(4e3, f1 / 5, (rate_hz / 2 - f2) / 2.5, (f2 - f1) / 4.5 if f2 > f1 else np.inf)
    gap_m = rng.choice([0.01, 0.015, 0.02, 0.03])
    snr_db = rng.uniform(26, 60) + 10 * np.log10(speed / 0.1)
    forwards = rng.random() < 0.5

    t = np.arange(count) / rate_hz
    knots = np.linspace(0, t[-1], 20_000)
    gone = speed * (knots - idle_s / 2)
    bounce_m, wavelength_m, start = rng.uniform(0, 0.3) * gap_m, rng.uniform(0.25, 1.0), rng.random()
    track = Line(
        gap_m, SPEED_CROSSINGS_M, 0.0, lambda x: bounce_m * np.sin(2 * np.pi * (x / wavelength_m + start))
    )
    depth = rng.uniform(0, 0.5)
    fade = 1 + depth * np.sin(2 * np.pi * (gone / rng.uniform(0.3, 1.0) + rng.random()))
    fade *= (gone >= 0) & (gone <= 0.46)
    level = np.interp(t, knots, fade * track.curve(np.clip(0.42 + gone if forwards else 0.88 - gone, 0, 1.3)))
    leakage = rng.uniform(0, 0.05) * np.interp(t, knots, fade > 0)
    clock = 2 * np.pi * (1 + rng.uniform(-60e-6, 60e-6)) * t
    phase1, phase2 = f1 * clock + rng.uniform(0, 7), f2 * clock + rng.uniform(0, 7)
    signal = level * np.cos(phase2) + leakage * np.sin(phase2)
    if arrangement == "one line":
        speech = 1 + 0.5 * np.sin(2 * np.pi * 700 * t)
        signal += speech * (level * np.cos(phase1) + leakage * np.sin(phase1))
    other = np.cos(phase1 + (psk(rng, t, m, 1200) if arrangement == "two lines" else 0))
    samples = np.stack([signal, other]).astype(np.float32)
    samples += np.sqrt(rate_hz / 4e3) * 10 ** (-snr_db / 20) * rng.standard_normal(samples.shape, np.float32)

    time_s, phasors = demodulate(samples, rate_hz, sorted({f1, f2}), bandwidth_hz)
    if arrangement == "line current":
        read = referenced(phasors[0, 0], phasors[1, 0])
    else:
        crossed = arrangement == "one line"
        read = discriminate(phasors[0 if crossed else 1, 0], phasors[0, 1], m, crossed)
    gone = speed * (find_reversals(time_s, read).times_s - idle_s / 2)
    measured = measure_speed(time_s, read, float(np.ptp(track.nulls_m)))
    return Trial(
        f"seed {seed}: {arrangement}, m {m}, f1 {f1:.0f} Hz, {rate_hz:.0f} S/s, {speed:.2f} m/s, "
        f"gap {gap_m * 1e3:.0f} ± {bounce_m * 1e3:.0f} mm, {snr_db:.0f} dB, "
        f"fade {depth:.2f}, idle {idle_s:.2f} s",
        float(np.abs(np.sort(0.42 + gone if forwards else 0.88 - gone) - track.nulls_m).max()),
        measured.speed_m_s / speed - 1,
    )
