"""The reference decoder's speed for one pass, beside the true speed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from procedures.acquisition.capture import Capture
from procedures.decoders.errors import NoSignal
from procedures.decoders.noise import noise_density
from procedures.decoders.reversals import referenced
from procedures.decoders.speed import Speed, measure_speed
from procedures.decoders.two_carrier import discriminate
from procedures.framework.carriage_speed import mean_speed_m_s, require_mean_speed
from procedures.framework.step import StepData
from procedures.framework.track import fitted_position_at
from procedures.metrology import terms
from procedures.metrology.measurement import MeasuredValue, no_value
from procedures.systems.speed import stimulus
from procedures.systems.speed.config import SETTLE_S, Config, setup_of
from procedures.systems.speed.settings import Setup

_PARTS = 64  # of a pass, in each of which the uncrossed line's phase is averaged
# A twist reverses the whole signal. The field beyond a line's end is reversed too, but far weaker than this.
_REVERSED_SHARE = 0.25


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

    @property
    def setup(self) -> Setup:
        return setup_of(self.capture)

    def error_pct(self, speed_m_s: float) -> float:
        return 100 * (speed_m_s / self.speed_m_s - 1)

    @property
    def signed_error_pct(self) -> float | None:
        """The reference decoder's error, or None if it read no speed."""
        return self.error_pct(self.reference.speed_m_s) if self.reference else None

    def error(self) -> MeasuredValue:
        """The size of the reference decoder's error."""
        if self.reference is None:
            return no_value(f"{self.label}: {self.problem}")
        error_pct = self.error_pct(self.reference.speed_m_s)
        apart_mm = (self.reference.second_s - self.reference.first_s) * self.speed_m_s * 1e3
        where = f"{self.label}: nulls {apart_mm:.2f} mm apart, drawn {self.distance_m * 1e3:.2f} mm"
        budget = {**self.budget_pct, "noise": 100 * self.reference.uncertainty_m_s / self.speed_m_s}
        return MeasuredValue(abs(error_pct), budget, where)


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


def line_budget_pct(config: Config, data: StepData, setup: Setup, gap_m: float) -> dict[str, float]:
    """The terms, in percent, for how far the rig may have changed the distance between the nulls."""
    nulls = config.nulls(gap_m)
    budget_m = terms.encoder(data.accuracy, nulls.distance_m) | terms.gap(data.accuracy, nulls.stretch / 1e3)
    if setup.m == 2 and setup.arrangement != "c":
        # At worst f1's whole second harmonic adds to f2 as an offset, which moves the two nulls in opposite directions.
        budget_m["second harmonic"] = 2 * harmonic(data, "crossed")[0] * nulls.width_m / math.sqrt(2)
    return {source: 100 * metres / nulls.distance_m for source, metres in budget_m.items()}


class CarriagePasses:
    """Decodes the passes that the carriage made. Each is decoded once, however many steps ask for it."""

    def __init__(self, config: Config) -> None:
        self._section = config
        self._decoded: WeakKeyDictionary[Capture, tuple[Speed | None, str]] = WeakKeyDictionary()

    def named(self, data: StepData, prefix: str) -> list[DecodedPass]:
        return [self._read(data, capture) for capture in data.named(prefix)]

    def _read(self, data: StepData, capture: Capture) -> DecodedPass:
        config, setup = self._section, setup_of(capture)
        first_gap_m, second_gap_m = (gap_at(capture, x) for x in (config.first_m, config.second_m))
        distance_m = config.nulls(second_gap_m).second_m - config.nulls(first_gap_m).first_m
        if capture not in self._decoded:
            stimulus.confirm(config, capture)
            self._decoded[capture] = (
                (None, twist) if (twist := _twist(capture)) else decode(capture, distance_m)
            )
        reference, problem = self._decoded[capture]
        speed_m_s = _delivered_m_s(config, capture)
        budget = line_budget_pct(config, data, setup, max(first_gap_m, second_gap_m))
        if reference:
            (from_m, rough), (to_m, rougher) = (
                fitted_position_at(capture, t) for t in (reference.first_s, reference.second_s)
            )
            speed_m_s = abs(to_m - from_m) / (reference.second_s - reference.first_s)
            budget["encoder steps"] = 100 * math.hypot(rough, rougher) / distance_m
        gaps = dict.fromkeys(f"{capture.notes[end][1] * 1e3:g}" for end in ("from_m", "to_m"))
        way = "forward" if is_forward(capture) else "back"
        label = f"{setup.label}, gap {' to '.join(gaps)} mm, {capture.notes['speed_m_s']:.3g} m/s {way}"
        return DecodedPass(
            capture, label, (SETTLE_S, math.inf), speed_m_s, distance_m, reference, problem, budget
        )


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
    return f"the uncrossed line reverses near {capture.position_m[at] * 1e3:.0f} mm"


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
