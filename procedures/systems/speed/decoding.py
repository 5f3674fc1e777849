"""The reference decoder's speed for one pass, beside the true speed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np

from procedures.acquisition.capture import Capture
from procedures.decoders.errors import NoSignal
from procedures.decoders.noise import noise_density
from procedures.decoders.null_fit import NOISE_DOF, fit_nulls
from procedures.decoders.reversals import referenced
from procedures.decoders.speed import Speed, measure_speed
from procedures.decoders.two_carrier import discriminate
from procedures.framework.carriage_speed import mean_speed_m_s, require_mean_speed
from procedures.framework.step import StepData
from procedures.framework.track import fitted_position_at
from procedures.metrology import terms
from procedures.metrology.budget import Budget, Term, scaled, type_a, type_b
from procedures.metrology.measurement import MeasuredValue, no_value
from procedures.systems.speed import stimulus
from procedures.systems.speed.config import SETTLE_S, Config, setup_of
from procedures.systems.speed.settings import Setup
from reports.phrases import joined, say

_PARTS = 64  # of a pass, in each of which the uncrossed line's phase is averaged
# A twist reverses the whole signal. The field beyond a line's end is reversed too, but far weaker than this.
_REVERSED_SHARE = 0.25
_FITTED_SINCE = 2  # the version from which nulls are placed by the drawing's curve, and not only timed
_FEWEST_DOF = 6  # with fewer, a median is no guard against one faulty arrangement
_MEDIAN_APART = 0.954  # the median distance between two normal values, in standard deviations
_ENCODER_DOF = 42  # of two parabolas through 24 readings each

_HARMONIC = say("the measured second harmonic of f1, added to f2 in any phase")
_STEPS = say("the scatter of the encoder's readings at the two nulls")
_BETWEEN = say("the scatter between this run's passes at each gap")
_UNFITTED = say("the difference from a fit of the drawing's curve")


@dataclass(frozen=True, eq=False)
class DecodedPass:
    capture: Capture
    label: str
    window_s: tuple[float, float]  # in which the DUT's outputs belong to this pass
    speed_m_s: float  # the truth: by the encoder, or as played
    distance_m: float  # between the nulls that the drawing predicts
    reference: Speed | None
    problem: str  # why there is no reference, if there is none
    budget_pct: Mapping[str, float]  # the rig's terms, for any speed that is compared with the true one
    gap_m: float  # the wider of those at the two crossings
    timing_pct: Mapping[str, float] = field(
        default_factory=dict
    )  # further terms of the reference's own speed

    @property
    def setup(self) -> Setup:
        return setup_of(self.capture)

    def error_pct(self, speed_m_s: float) -> float:
        return 100 * (speed_m_s / self.speed_m_s - 1)

    @property
    def signed_error_pct(self) -> float | None:
        """The reference decoder's error, or None if it read no speed."""
        return self.error_pct(self.reference.speed_m_s) if self.reference else None

    def error(self, between: Term | None = None) -> MeasuredValue:
        """The size of the reference decoder's error. Its noise is no less than `between`: see `between_passes`."""
        if self.reference is None:
            return no_value(self.about(self.problem))
        error_pct = self.error_pct(self.reference.speed_m_s)
        nulls = say(
            "nulls {apart_mm:.2f} mm apart, drawn {drawn_mm:.2f} mm",
            apart_mm=(self.reference.second_s - self.reference.first_s) * self.speed_m_s * 1e3,
            drawn_mm=self.distance_m * 1e3,
        )
        noise = terms.noise(100 * self.reference.uncertainty_m_s / self.speed_m_s, NOISE_DOF)
        if between is not None and between > noise["noise"]:
            noise = {say("noise"): between}
        return MeasuredValue(
            abs(error_pct), {**self.budget_pct, **self.timing_pct, **noise}, self.about(nulls)
        )

    def about(self, text: str) -> str:
        return joined([self.label, text], ": ")


def between_passes(passes: Sequence[DecodedPass]) -> Term | None:
    """How far the speed error, in percent, differs between passes at one gap. None if there are too few.

    The line lies still, so this is the rig's doing, such as antennas that shake: one pass cannot show all of that.
    It is taken by the median, so that a fault in one arrangement does not count as noise.
    """
    by_gap: dict[float, list[float]] = {}
    for each in passes:
        if each.signed_error_pct is not None:
            by_gap.setdefault(each.gap_m, []).append(each.signed_error_pct)
    apart = [abs(a - b) for errors in by_gap.values() for a, b in combinations(errors, 2)]
    if (dof := sum(len(errors) - 1 for errors in by_gap.values())) < _FEWEST_DOF:
        return None
    return type_a(float(np.median(apart)) / _MEDIAN_APART, dof, _BETWEEN)


def discriminated(capture: Capture, part: slice = slice(None)) -> stimulus.Phasors:
    """f2 on the crossed line, against the reference of the capture's arrangement."""
    setup, f2 = setup_of(capture), capture.phasor("crossed", 0)[part]
    if setup.arrangement == "c":
        return referenced(f2, capture.phasor("uncrossed", 0)[part])
    return discriminate(capture.phasor(setup.lines[-1], 1)[part], f2, setup.m, setup.arrangement == "a")


def decode(capture: Capture, distance_m: float, part: slice = slice(None)) -> tuple[Speed | None, str]:
    try:
        return measure_speed(capture.time_s[part], discriminated(capture, part), distance_m), ""
    except NoSignal as error:
        return None, str(error)


def line_budget_pct(config: Config, data: StepData, setup: Setup, gaps_m: tuple[float, float]) -> Budget:
    """The terms, in percent, for how far the rig may have changed the distance between the nulls."""
    nulls = config.nulls(max(gaps_m))
    budget_m = terms.encoder(data.accuracy, nulls.distance_m) | terms.gap(data.accuracy, nulls.stretch / 1e3)
    budget_m |= config.mounting_terms_m(data.accuracy, gaps_m)
    if setup.m == 2 and setup.arrangement != "c":
        # At worst f1's whole second harmonic adds to f2 as an offset, which moves the two nulls in opposite directions.
        shift_m = 2 * harmonic(data, "crossed")[0] * nulls.width_m
        budget_m[say("second harmonic")] = type_b(shift_m / math.sqrt(2), _HARMONIC)
    return scaled(budget_m, 100 / nulls.distance_m)


class CarriagePasses:
    """Decodes the passes that the carriage made. Each is decoded once, however many steps ask for it."""

    def __init__(self, config: Config) -> None:
        self._section = config
        self._decoded: WeakKeyDictionary[Capture, tuple[Speed | None, str, Budget]] = WeakKeyDictionary()

    def named(self, data: StepData, prefix: str) -> list[DecodedPass]:
        return [self._read(data, capture) for capture in data.named(prefix)]

    def _read(self, data: StepData, capture: Capture) -> DecodedPass:
        config, setup = self._section, setup_of(capture)
        first_gap_m, second_gap_m = (gap_at(capture, x) for x in (config.first_m, config.second_m))
        distance_m = config.nulls(second_gap_m).second_m - config.nulls(first_gap_m).first_m
        if capture not in self._decoded:
            stimulus.confirm(config, capture)
            self._decoded[capture] = _reference(config, capture, distance_m, data.version)
        reference, problem, timing_pct = self._decoded[capture]
        gap_m = max(first_gap_m, second_gap_m)
        speed_m_s = _delivered_m_s(config, capture)
        budget = line_budget_pct(config, data, setup, (first_gap_m, second_gap_m))
        if reference:
            (from_m, rough), (to_m, rougher) = (
                fitted_position_at(capture, t) for t in (reference.first_s, reference.second_s)
            )
            speed_m_s = abs(to_m - from_m) / (reference.second_s - reference.first_s)
            steps_pct = 100 * math.hypot(rough, rougher) / distance_m
            budget[say("encoder steps")] = type_a(steps_pct, _ENCODER_DOF, _STEPS)
        window_s = SETTLE_S, math.inf
        return DecodedPass(
            capture,
            _label(capture),
            window_s,
            speed_m_s,
            distance_m,
            reference,
            problem,
            budget,
            gap_m,
            timing_pct,
        )


def _label(capture: Capture) -> str:
    from_mm, to_mm = (capture.notes[end][1] * 1e3 for end in ("from_m", "to_m"))
    gap = say("gap {gap_mm:g} mm", gap_mm=to_mm)
    if f"{from_mm:g}" != f"{to_mm:g}":
        gap = say("gap {from_mm:g} to {to_mm:g} mm", from_mm=from_mm, to_mm=to_mm)
    motion = say("{speed:.3g} m/s {way}", speed=capture.notes["speed_m_s"], way=way(is_forward(capture)))
    return joined([setup_of(capture).label, gap, motion])


def way(forward: bool) -> str:
    return say("forward") if forward else say("back")


def _reference(
    config: Config, capture: Capture, distance_m: float, version: int
) -> tuple[Speed | None, str, Budget]:
    """A moved pass's speed or the reason why there is none, and any terms in percent beyond its noise."""
    timed, problem = (None, twist) if (twist := _twist(capture)) else decode(capture, distance_m)
    if timed is None:
        return None, problem, {}
    try:
        fitted = _fitted(config, capture, timed, distance_m)
    except NoSignal as error:
        return (None, str(error), {}) if version >= _FITTED_SINCE else (timed, "", {})
    if version >= _FITTED_SINCE:
        return fitted, "", {}
    return timed, "", {say("null timing"): type_b(100 * (timed.speed_m_s / fitted.speed_m_s - 1), _UNFITTED)}


def _fitted(config: Config, capture: Capture, timed: Speed, distance_m: float) -> Speed:
    """The speed again, with each null placed by the drawing's curve. Timing alone is biased by a lopsided null."""
    signal, times_s, doubts_s = discriminated(capture), [], []
    velocity_m_s = timed.speed_m_s if is_forward(capture) else -timed.speed_m_s
    for time_s in (timed.first_s, timed.second_s):
        found_m = fitted_position_at(capture, time_s)[0]
        gap_m = gap_at(capture, min(config.first_m, config.second_m, key=lambda x: abs(x - found_m)))
        drawn = config.nulls(gap_m)
        template = partial(config.coupling, gap_m=gap_m)
        (fit,) = fit_nulls(capture.position_m, signal, template, [drawn.first_m, drawn.second_m], [found_m])
        times_s.append(time_s + (fit.position_m - found_m) / velocity_m_s)
        doubts_s.append(fit.uncertainty_m / timed.speed_m_s)
    elapsed_s = times_s[1] - times_s[0]
    return Speed(distance_m / elapsed_s, distance_m * math.hypot(*doubts_s) / elapsed_s**2, *times_s)


def is_forward(capture: Capture) -> bool:
    return bool(capture.notes["to_m"][0] > capture.notes["from_m"][0])


def gap_at(capture: Capture, position_m: float) -> float:
    positions, gaps = zip(*sorted([capture.notes["from_m"], capture.notes["to_m"]]), strict=True)
    return round(float(np.interp(position_m, positions, gaps)), 6)


def _delivered_m_s(config: Config, capture: Capture) -> float:
    """The encoder's mean speed from crossing to crossing. Raises RigError if it is not what was asked for."""
    section_m = config.first_m, config.second_m
    along_m, up_m = np.subtract(capture.notes["to_m"], capture.notes["from_m"])
    wanted_m_s = capture.notes["speed_m_s"] * abs(along_m) / math.hypot(along_m, up_m)
    require_mean_speed(capture, section_m, wanted_m_s, "speeds_m_s")
    return mean_speed_m_s(capture, section_m)


def _twist(capture: Capture) -> str:
    """Where f1 on the uncrossed line reverses against the exciter, or "". An even m hides that from the speed."""
    if setup_of(capture).arrangement != "b":
        return ""
    # Both signals bear the same modulation, so their product is steady but for the coupling.
    product = capture.phasor("uncrossed", 1) * np.conj(capture.phasor("exciter", 1))
    means = np.array([part.mean() for part in np.array_split(product, min(_PARTS, product.size))])
    shares = (means / (means[np.argmax(np.abs(means))] or 1)).real
    if shares.min() > -_REVERSED_SHARE:
        return ""
    at = (np.argmax(shares * shares[0] < 0) * product.size) // means.size
    return say("the uncrossed line reverses near {x_mm:.0f} mm", x_mm=capture.position_m[at] * 1e3)


def harmonic(data: StepData, signal: str) -> tuple[float, float]:
    """f1's second harmonic on a signal, as a share of f2, and its relative uncertainty. From the first step."""
    alone = data.captures["f1 alone"]
    # Referred to twice f1's phase the harmonic is constant, so it can be averaged far below the noise.
    steady = alone.phasor(signal, 0) * np.exp(-2j * np.angle(alone.phasor("exciter", 1)))
    noise_v = math.sqrt(noise_density(steady) / steady.size) if steady.any() else 1e-12
    harmonic_v = max(float(abs(steady.mean())), noise_v)
    return harmonic_v / carrier_level(data.captures["rest 2"], signal, 0)[0], noise_v / harmonic_v


def carrier_level(capture: Capture, signal: str, tone: int) -> tuple[float, terms.Budget]:
    """A steady carrier's peak volts, and their noise in dB."""
    level = np.abs(capture.phasor(signal, tone)) + 1e-12
    mean_v = float(level.mean())
    return mean_v, terms.noise_db(level, mean_v, terms.independent_samples(level.size, capture))


def by_setup(passes: Sequence[DecodedPass]) -> dict[str, list[DecodedPass]]:
    groups: dict[str, list[DecodedPass]] = {}
    for each in passes:
        groups.setdefault(each.setup.label, []).append(each)
    return groups
