"""The terms that uncertainty budgets share, each under the one name that every certificate gives it.

Each function returns standard uncertainties by their source, so a budget is built as
`terms.noise(noise_db, dof) | terms.gain_db(accuracy) | terms.generator_db(accuracy)`. A function with no unit in
its name answers in the unit of its argument.
"""

import math
from collections.abc import Callable, Mapping
from typing import Protocol, TypeVar

import numpy as np

from fixtures.files.fixture import Fixture
from fixtures.physics.field import Floats
from fixtures.physics.plate import Plate
from procedures.metrology import budget
from procedures.metrology.accuracy import DB_PER_NEPER, BenchAccuracy, rectangular
from procedures.metrology.budget import type_a, type_b
from reports.phrases import say

Budget = budget.Budget
FixtureT = TypeVar("FixtureT", bound=Fixture)


def _bench(name: str, half_width: float, key: str) -> Budget:
    """A rectangular term from the bench's stated accuracy, which a calibration replaces."""
    return {name: type_b(rectangular(half_width), say("the bench's {key}, rectangular", key=key))}


class Demodulated(Protocol):
    """The part of a capture that says how far its phasors share their noise."""

    @property
    def rate_hz(self) -> float: ...

    @property
    def noise_bandwidth_hz(self) -> float: ...


def independent_samples(count: int, capture: Demodulated) -> float:
    """How many of `count` consecutive phasors have independent noise: their duration times the bandwidth."""
    return max(1.0, count * capture.noise_bandwidth_hz / capture.rate_hz)


def noise(standard: float, dof: float) -> Budget:
    """The effect of noise whose size was estimated from this run's samples, with `dof` degrees of freedom."""
    return {say("noise"): type_a(standard, dof, say("the scatter of this run's samples"))}


def noise_db(levels_v: Floats, mean_v: float, independent: float) -> Budget:
    """The standard error of a carrier's mean level, from the scatter of its samples."""
    return noise(DB_PER_NEPER * float(np.std(levels_v)) / mean_v / math.sqrt(independent), independent - 1)


def encoder(accuracy: BenchAccuracy, length: float) -> Budget:
    """The encoder's scale error over a length of track."""
    return _bench(say("encoder"), accuracy.encoder_ppm * 1e-6 * length, "encoder_ppm")


def position_mm(accuracy: BenchAccuracy, from_home_m: float) -> Budget:
    """A position on the track: the home switch's error, and the encoder's over the distance from there."""
    return _bench(say("home switch"), accuracy.home_mm, "home_mm") | encoder(accuracy, from_home_m * 1e3)


def _calibrated(name: str, half_width: float) -> Budget:
    """A term for what a correction may leave. An uncalibrated rig has none."""
    source = say("the calibration of the rig, rectangular")
    return {name: type_b(rectangular(half_width), source)} if half_width else {}


def variations(accuracy: BenchAccuracy, drawing: FixtureT) -> dict[str, FixtureT]:
    """By the name of its term, the drawing with each correction to its mounting out by its half-width."""
    held, changes = drawing.mounting, dict[str, dict[str, object]]()
    if accuracy.bed_per_m2:
        bed = held.plate or Plate(metal="aluminium", depth_mm=1e4)
        depth_mm = 1e3 / math.sqrt((1e3 / bed.depth_mm) ** 2 + accuracy.bed_per_m2)
        changes[say("metal bed")] = {"plate": bed.model_copy(update={"depth_mm": depth_mm})}
    for name, key in (
        (say("mount's pitch"), "pitch_deg"),
        (say("cable"), "cable_pf"),
        (say("relay's resistance"), "relay_ohm"),
    ):
        if half_width := getattr(accuracy, key):
            changes[name] = {key: getattr(held, key) + half_width}
    return {name: drawing.mounted(held.model_copy(update=change)) for name, change in changes.items()}


def from_variations(changes: Mapping[str, float]) -> Budget:
    """The terms for a value that changes by this much in each of the `variations`."""
    return {
        name: term for each, change in changes.items() for name, term in _calibrated(each, change).items()
    }


def mounting(accuracy: BenchAccuracy, drawing: FixtureT, predict: Callable[[FixtureT], float]) -> Budget:
    """The uncertainty of the corrections for the bed, pitch, cable and relays, in what `predict` gives."""
    varied = variations(accuracy, drawing)
    nominal = predict(drawing) if varied else 0.0
    return from_variations({name: predict(each) - nominal for name, each in varied.items()})


def _amplifier_db(accuracy: BenchAccuracy, factor: float = 1.0) -> Budget:
    return _calibrated(say("amplifier"), factor * accuracy.amplifier_db)


def gain_db(accuracy: BenchAccuracy) -> Budget:
    """A level read on one channel of the digitizer."""
    return _bench(say("gain"), accuracy.gain_db, "gain_db") | _amplifier_db(accuracy)


def flatness_db() -> Budget:
    """A modulated signal's level. The demodulator's gain is exactly one only at the tone itself."""
    return {
        say("filter"): type_b(rectangular(0.05), say("the demodulator's specified flatness, rectangular"))
    }


def gain(accuracy: BenchAccuracy, level: float) -> Budget:
    """As `gain_db`, for a level on a linear scale."""
    return _bench(say("gain"), level * (10 ** (accuracy.gain_db / 20) - 1), "gain_db") | _amplifier_db(
        accuracy, level / DB_PER_NEPER
    )


def gain_ratio_db(accuracy: BenchAccuracy, ratios: int = 1) -> Budget:
    """A product of ratios of two channels each. The ratios may share channels, so their errors add in full."""
    return _bench(say("gain"), ratios * math.sqrt(2) * accuracy.gain_db, "gain_db") | _amplifier_db(
        accuracy, ratios
    )


def phase_deg(accuracy: BenchAccuracy, ratios: int = 1) -> Budget:
    """The phase of a product of ratios of two channels each, added up as in `gain_ratio_db`."""
    channels = _bench(say("phase"), ratios * math.sqrt(2) * accuracy.phase_deg, "phase_deg")
    return channels | _calibrated(say("amplifier"), ratios * accuracy.amplifier_deg)


def generator(accuracy: BenchAccuracy, value: float) -> Budget:
    """A value that changes in proportion to the generator's amplitude."""
    return _bench(say("generator"), value * (10 ** (accuracy.generator_db / 20) - 1), "generator_db")


def absolute_level_db(accuracy: BenchAccuracy, *, amplified: bool = True) -> Budget:
    """A level read on one channel and compared with the generator's setting, so that neither error cancels."""
    channel = gain_db(accuracy) if amplified else _bench(say("gain"), accuracy.gain_db, "gain_db")
    return _bench(say("generator"), accuracy.generator_db, "generator_db") | channel


def gap(accuracy: BenchAccuracy, per_mm: float) -> Budget:
    """A value that changes by `per_mm` for each millimetre of gap."""
    return _bench(say("gap"), accuracy.gap_mm * per_mm, "gap_mm")


def gap_db(drawn: complex, shifted: complex) -> Budget:
    """A level, from the drawing's prediction at the nominal gap and at a gap `accuracy.gap_mm` wider."""
    return _bench(say("gap"), 20 * math.log10(max(abs(shifted / drawn), 1e-12)), "gap_mm")


def timebase(accuracy: BenchAccuracy, value: float) -> Budget:
    """A time, a frequency or a speed that is measured on the digitizer's clock."""
    return _bench(say("timebase"), accuracy.timebase_ppm * 1e-6 * value, "timebase_ppm")


def line_sampling(rate_hz: float, per_s: float) -> Budget:
    """An edge on a clocked line, known to half a sample, in a value that changes by `per_s` each second."""
    source = say("half a sample of the digital input, rectangular")
    return {say("line sampling"): type_b(rectangular(per_s * 0.5 / rate_hz), source)}


def switching_ms(rate_hz: float, skew_ms: float) -> Budget:
    """A time from a relay's auxiliary contact to another edge. The main contact may differ by `skew_ms`."""
    source = say("the stated skew between a relay's contacts, rectangular")
    return line_sampling(rate_hz, 2e3) | {say("relay contacts"): type_b(rectangular(skew_ms), source)}
