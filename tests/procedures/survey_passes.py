"""Recorded passes over installed lines, made without any of looprig's own physics or signal processing.

The field is Biot and Savart's B for straight wires, summed over the coil's area. looprig integrates the vector
potential round the coil's edge instead, and adds up one crossing's effect.
"""

import wave
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)
BLOCK = 1 << 17


@dataclass(frozen=True)
class Site:
    """A line as drawn and as built, and one pass over it. Lengths are in metres."""

    drawn: tuple = (2, 3, 5, 7, 9, 10, 11, 13, 15, 16)
    built: tuple | None = None
    end: float = 18
    spacing: float = 0.3
    crossing: float = 0.1
    coil: tuple = (0.2, 0.2)
    gap: float = 0.2
    route: tuple = ((0, 1), (2, 17))  # times and positions, joined smoothly
    bounce: float = 0.05  # of the gap
    sway: float = 0.13  # of the spacing
    pitch_deg: float = 0
    steel: tuple = ()  # plates: from, to, depth, and the complex strength of the line's image in them
    leakage: complex = 0.02 + 0.03j  # against the level over a straight pair
    loss_db_km: float = 10
    silent_from: float = np.inf
    noise: float = 0.004  # of full scale, in each sample
    inverter: tuple = (3990, 0.02)  # its fundamental in Hz, and that line's amplitude
    level: float = 0.35
    carrier_hz: float = 22_500
    rate_hz: int = 96_000
    step: float = 0.001
    wear: float = 0  # the share by which the wheel over-reads
    seed: int = 0
    spoil: Callable | None = None  # changes a block: (time, [antenna, reference, A, B, distance])

    def position(self, time_s):
        return PchipInterpolator(*np.array(self.route, float).T)(time_s)

    @property
    def errors_mm(self):
        return (np.array(self.built or self.drawn) - self.drawn) * 1e3

    def fixture(self):
        return f"""format = 1
system = "phase-reversal"
name = "A quay"
wiring.analog = {{ antenna = 0, line_current = 1 }}
antenna = {{ length_mm = {self.coil[0] * 1e3}, width_mm = {self.coil[1] * 1e3} }}
[line]
end_mm = {self.end * 1e3}
spacing_mm = {self.spacing * 1e3}
crossing_length_mm = {self.crossing * 1e3}
crossings_mm = {[round(float(x) * 1e3, 6) for x in self.drawn]}
"""

    def flags(self):
        return {
            "signal": "0",
            "reference": "1",
            "encoder": "2,3",
            "carrier": str(self.carrier_hz),
            "gap": str(self.gap * 1e3),
            "step": str(self.step * 1e3),
            "origin": str(self.route[0][1] * 1e3),
        }


def loop(site, low, high, z=0.0):
    """The corners of the closed loop that the wires form between two positions."""
    built = np.array(site.built or site.drawn, float)
    corners = np.column_stack([built - site.crossing / 2, built + site.crossing / 2]).ravel()
    sides = site.spacing / 2 * (-1.0) ** ((np.arange(corners.size) + 1) // 2)
    x = np.concatenate([[low], corners[(corners > low) & (corners < high)], [high]])
    out = np.column_stack([x, np.interp(x, corners, sides), np.full(x.size, z)])
    return np.vstack([out, out[::-1] * (1, -1, 1), out[:1]])


def flux(site, wire, centres):
    """The mean normal field over the coil at each centre [n, 3], for one ampere, in units of μ0/4π."""
    along, across = (each.ravel() for each in np.meshgrid(NODES * site.coil[0] / 2, NODES * site.coil[1] / 2))
    pitch = np.radians(site.pitch_deg)
    points = centres[:, None] + np.column_stack([along * np.cos(pitch), across, -along * np.sin(pitch)])
    x, y, z = (wire[:, axis] - points[..., axis, None] for axis in range(3))
    r = np.sqrt(x * x + y * y + z * z)
    (ax, ay, az, ra), (bx, by, bz, rb) = (
        [v[..., part] for v in (x, y, z, r)] for part in (np.s_[:-1], np.s_[1:])
    )
    normal = (ax * by - ay * bx) * np.cos(pitch) + (ay * bz - az * by) * np.sin(pitch)
    field = normal * (ra + rb) / (ra * rb * (ra * rb + ax * bx + ay * by + az * bz))
    return field.sum(axis=-1) @ np.outer(WEIGHTS, WEIGHTS).ravel() / 4


def envelope(site, rng):
    """The antenna's phasor against time, with 1 for the level over a straight pair."""
    duration_s = site.route[-1][0]
    fastest = np.abs(np.gradient(site.position(np.linspace(0, duration_s, 2000)), duration_s / 2000)).max()
    time_s = np.linspace(0, duration_s, int(duration_s * max(fastest / site.gap * 7, 40)))
    x = site.position(time_s)

    def wander():  # by the rail's shape, in waves of 15 to 60 gaps, and by the vehicle's own swing
        waves = [np.sin(2 * np.pi * (x / (site.gap * rng.uniform(15, 60)) + rng.random())) for _ in range(2)]
        return 0.4 * sum(waves) + 0.2 * np.sin(2 * np.pi * (rng.uniform(0.3, 1.2) * time_s + rng.random()))

    centres = np.column_stack(
        [x, site.sway * site.spacing * wander(), site.gap * (1 + site.bounce * wander())]
    )
    field, reach = np.zeros(x.size, complex), 50 * site.gap
    for part in np.array_split(np.arange(x.size), x.size // 100 + 1):
        low, high = max(x[part].min() - reach, 0), min(x[part].max() + reach, site.end, site.silent_from)
        if low < high:
            field[part] = flux(site, loop(site, low, high), centres[part])
        for start, stop, depth, strength in site.steel:
            if start < high and stop > low:
                field[part] += strength * flux(site, loop(site, start, stop, -2 * depth), centres[part])
    straight = replace(site, built=(1e4,))
    field /= abs(flux(straight, loop(straight, -50, 50), np.array([[0, 0, site.gap]]))[0])
    line = 10 ** (-site.loss_db_km * x / 2e4) * np.exp(
        2j * np.pi * (rng.random() - site.carrier_hz * x / 2.5e8)
    )
    return CubicSpline(time_s, (field + site.leakage * (x < site.silent_from)) * line)


def record(site, path, channels=4):
    """Write a WAV file of antenna, reference, encoder A and B and, as a fifth, distance at 50 m to full scale."""
    rng = np.random.default_rng(site.seed)
    phasor, start_count = envelope(site, rng), rng.uniform(0, 4)
    carrier_hz = site.carrier_hz * (1 + rng.uniform(-50e-6, 50e-6))
    # The inverter's comb and the hum repeat every second.
    second_s = np.arange(site.rate_hz) / site.rate_hz
    harmonics = range(1, int(site.rate_hz / 2 / site.inverter[0]) + 1)
    comb = sum(
        np.cos(2 * np.pi * (n * round(site.inverter[0]) * second_s + rng.random())) / n for n in harmonics
    )
    comb, hum = site.inverter[1] * comb, 0.04 * np.sin(2 * np.pi * 50 * second_s)
    with wave.open(str(path), "wb") as file:
        file.setparams((channels, 2, site.rate_hz, 0, "NONE", ""))
        total = int(site.route[-1][0] * site.rate_hz)
        for first in range(0, total, BLOCK):
            index = np.arange(first, min(first + BLOCK, total))
            time_s, cycle = index / site.rate_hz, index % site.rate_hz
            angle = (2 * np.pi * (carrier_hz * time_s % 1)).astype(np.float32)
            cosine, z = np.cos(angle), site.level * phasor(time_s)
            travel = (site.position(time_s) - site.route[0][1]) * (1 + site.wear)
            count = np.floor(travel / site.step + start_count).astype(int)
            rows = np.array(
                [
                    z.real * cosine - z.imag * np.sin(angle) + comb[cycle] + hum[cycle],
                    0.5 * cosine + 0.2 * comb[cycle],
                    0.6 * ((count + 1) & 2 > 0),
                    0.6 * (count & 2 > 0),
                    0.1 + travel / 50,
                ][:channels],
                np.float32,
            )
            rows[:2] += site.noise * rng.standard_normal((2, index.size), np.float32)
            rows[2:4] += 0.02 * rng.random((2, index.size), np.float32)
            if site.spoil:
                rows = site.spoil(time_s, rows)
            file.writeframes(np.clip(np.rint(rows.T * 32768), -32768, 32767).astype("<i2").tobytes())
    return path


def random_site(seed):
    """A line, a vehicle and a pass drawn at random. The antenna's pitch keeps to the accuracy that is assumed."""
    rng = np.random.default_rng([seed, 1])
    gap = rng.choice([0.02, 0.1, 0.15, 0.2, 0.3])
    spacing, pitch = gap * rng.uniform(1, 2.2), gap * rng.uniform(4.5, 10)
    drawn = np.round(12 * gap + np.cumsum(pitch * rng.choice([1, 2], rng.integers(5, 22))), 3)
    built = drawn + gap * rng.normal(0, 0.01, drawn.size)
    built[rng.integers(drawn.size)] += gap * rng.uniform(-0.3, 0.3)
    end = float(np.ceil(drawn[-1] + 14 * gap))
    stops = [drawn[0] - 7 * gap, drawn[-1] + 7 * gap]
    if rng.random() < 0.5:  # stop, perhaps right on a crossing, and back up
        there = rng.choice(built[1:]) + gap * rng.choice([0, rng.uniform(-3, 3)])
        stops[1:1] = [there, there, there - gap * rng.uniform(0.2, 8)]
    stops = np.round(stops[:: rng.choice([1, -1])], 4)
    speed = gap * rng.uniform(12, 30)
    times = np.append(
        0, np.cumsum(0.4 + np.abs(np.diff(stops)) / speed + np.sqrt(np.abs(np.diff(stops)) / 3))
    )
    plates = [
        (at, at + gap * rng.uniform(2, 15), gap * rng.uniform(0.5, 2), rng.uniform(-0.7, 0.7) + 0.2j)
        for at in rng.uniform(0, drawn[-1], rng.integers(0, 4))
    ]
    return Site(
        drawn=tuple(drawn),
        built=tuple(built),
        end=end,
        spacing=round(spacing, 3),
        crossing=round(gap * rng.uniform(0.3, 0.8), 3),
        coil=tuple(np.round(gap * rng.uniform(0.6, 1.5, 2), 3)),
        gap=gap,
        route=tuple(zip(times, stops, strict=True)),
        bounce=rng.uniform(0.02, 0.1),
        sway=rng.uniform(0.03, 0.2),
        pitch_deg=rng.uniform(-0.5, 0.5),
        steel=tuple(plates),
        leakage=rng.uniform(0, 0.08) * np.exp(2j * np.pi * rng.random()),
        loss_db_km=rng.uniform(0, 30),
        noise=10 ** rng.uniform(-3, -1.4),
        inverter=(rng.uniform(2000, 8000), rng.uniform(0, 0.04)),
        carrier_hz=round(rng.uniform(10e3, 40e3), -2),
        step=float(rng.choice([0.005, 0.01, 0.025]) * gap),
        wear=rng.uniform(-2e-4, 2e-4),
        seed=seed,
    )


def surveyed(site, folder, tolerance_mm=20, marks=(), accuracies=(), **flags):
    """Record a pass and survey it, without a PDF. Returns the record; its store is `folder`/data."""
    from procedures.framework.catalog import load_fixture
    from procedures.offline.survey.setup import setup_from
    from reports.record import Job
    from reports.store import Store
    from rig.run.survey import SurveyRequest, survey

    (folder / "line.toml").write_text(site.fixture())
    path = record(site, folder / "pass.wav", 5 if "distance" in flags else 4)
    setup = setup_from(site.flags() | flags, marks, accuracies)
    fixture = load_fixture(str(folder / "line.toml"))
    with Store(folder / "data") as store:
        request = SurveyRequest(path, fixture, setup, Job(serial="Q-1"), tolerance_mm, certify=False)
        return survey(request, store).record
