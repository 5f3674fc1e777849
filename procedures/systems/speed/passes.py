"""One pass as the reference decoder reads it, beside what really happened."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from procedures.decoders.errors import NoSignal
from procedures.decoders.reversals import referenced
from procedures.decoders.speed import Speed, measure_speed
from procedures.decoders.two_carrier import discriminate
from procedures.framework.step import StepData
from procedures.metrology.accuracy import rectangular
from procedures.metrology.measurement import MeasuredValue
from procedures.systems.speed import exciter, rest
from procedures.systems.speed.section import SETTLE_S, Section, setup_of
from procedures.systems.speed.settings import Setup

_SPEED_SHORTFALL = 0.005
_ENCODER_REACH = 12  # slow samples on each side of a reversal


@dataclass(frozen=True, eq=False)
class Pass:
    capture: Capture
    label: str
    window_s: tuple[float, float]  # in which the unit's outputs belong to this pass
    speed_m_s: float  # the truth: by the encoder, or as played
    distance_m: float  # between the nulls that the drawing predicts
    reference: Speed | None
    why_not: str  # if there is no reference
    budget_pct: Mapping[str, float]  # of any speed held against the truth

    @property
    def setup(self) -> Setup:
        return setup_of(self.capture)

    def error_pct(self, speed_m_s: float) -> float:
        return 100 * (speed_m_s / self.speed_m_s - 1)

    def error(self) -> MeasuredValue:
        """The size of the reference decoder's error."""
        if self.reference is None:
            return MeasuredValue(None, where=f"{self.label}: {self.why_not}")
        error_pct = self.error_pct(self.reference.speed_m_s)
        apart_mm = (self.reference.second_s - self.reference.first_s) * self.speed_m_s * 1e3
        where = f"{self.label}: nulls {apart_mm:.2f} mm apart, drawn {self.distance_m * 1e3:.2f} mm"
        budget = {**self.budget_pct, "noise": 100 * self.reference.uncertainty_m_s / self.speed_m_s}
        return MeasuredValue(abs(error_pct), budget, where)


def discriminated(capture: Capture, part: slice = slice(None)) -> exciter.Phasors:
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


def line_budget_pct(section: Section, evidence: StepData, setup: Setup, gap_m: float) -> dict[str, float]:
    """How far the rig may have put the nulls from where the drawing predicts them."""
    nulls = section.nulls(gap_m)
    budget_m = {
        "encoder scale": rectangular(evidence.accuracy.encoder_ppm * 1e-6 * nulls.distance_m),
        "gap": rectangular(evidence.accuracy.gap_mm / 1e3 * nulls.stretch),
    }
    if setup.m == 2 and setup.arrangement != "c":
        # At worst the whole harmonic is an offset that the null does not remove. It moves the nulls apart.
        budget_m["second harmonic"] = 2 * rest.harmonic_share(evidence) * nulls.width_m / math.sqrt(2)
    return {source: 100 * metres / nulls.distance_m for source, metres in budget_m.items()}


class MovedPasses:
    """Reads each capture once, however many stages ask for it."""

    def __init__(self, section: Section) -> None:
        self._section = section
        self._decoded: WeakKeyDictionary[Capture, tuple[Speed | None, str]] = WeakKeyDictionary()

    def named(self, evidence: StepData, prefix: str) -> list[Pass]:
        return [self._read(evidence, capture) for capture in evidence.named(prefix)]

    def _read(self, evidence: StepData, capture: Capture) -> Pass:
        section, setup = self._section, setup_of(capture)
        first_gap_m, second_gap_m = (gap_at(capture, x) for x in (section.first_m, section.second_m))
        distance_m = section.nulls(second_gap_m).second_m - section.nulls(first_gap_m).first_m
        if capture not in self._decoded:
            exciter.confirm(section, capture)
            self._decoded[capture] = decode(capture, distance_m)
        reference, why_not = self._decoded[capture]
        speed_m_s = _delivered_m_s(section, capture)
        budget = line_budget_pct(section, evidence, setup, max(first_gap_m, second_gap_m))
        if reference:
            (from_m, rough), (to_m, rougher) = (
                _encoder_m(capture, t) for t in (reference.first_s, reference.second_s)
            )
            speed_m_s = abs(to_m - from_m) / (reference.second_s - reference.first_s)
            budget["encoder steps"] = 100 * math.hypot(rough, rougher) / distance_m
        gaps = dict.fromkeys(f"{capture.notes[end][1] * 1e3:g}" for end in ("from_m", "to_m"))
        way = "forward" if is_forward(capture) else "back"
        label = f"{setup.label}, gap {' to '.join(gaps)} mm, {capture.notes['speed_m_s']:.3g} m/s {way}"
        return Pass(capture, label, (SETTLE_S, math.inf), speed_m_s, distance_m, reference, why_not, budget)


def is_forward(capture: Capture) -> bool:
    return bool(capture.notes["to_m"][0] > capture.notes["from_m"][0])


def gap_at(capture: Capture, position_m: float) -> float:
    positions, gaps = zip(*sorted([capture.notes["from_m"], capture.notes["to_m"]]), strict=True)
    return round(float(np.interp(position_m, positions, gaps)), 6)


def _delivered_m_s(section: Section, capture: Capture) -> float:
    """The encoder's mean speed from crossing to crossing. Raises RigError if it is not what was asked for."""
    sign = 1 if is_forward(capture) else -1
    onward_m = np.maximum.accumulate(sign * capture.carriage_m)
    taken_s = float(np.ptp(np.interp(sign * section.drawing.crossings_m, onward_m, capture.slow_time_s)))
    speed_m_s = (section.second_m - section.first_m) / taken_s if taken_s else 0.0
    along_m, up_m = np.subtract(capture.notes["to_m"], capture.notes["from_m"])
    wanted_m_s = capture.notes["speed_m_s"] * abs(along_m) / math.hypot(along_m, up_m)
    if abs(speed_m_s / wanted_m_s - 1) > _SPEED_SHORTFALL:
        raise RigError(
            f"In capture `{capture.name}` the carriage passed the section at {speed_m_s:.3f} m/s, not "
            f"{wanted_m_s:.3f} m/s. Check its drive and its feed override, or lower the speed so that "
            "the line before the first crossing is run-up enough."
        )
    return speed_m_s


def _encoder_m(capture: Capture, time_s: float) -> tuple[float, float]:
    """The encoder at an instant, from a parabola through its readings nearby, and their scatter about it."""
    middle = int(np.searchsorted(capture.slow_time_s, time_s))
    near = slice(max(0, middle - _ENCODER_REACH), middle + _ENCODER_REACH)
    offsets, readings_m = (
        (capture.slow_time_s[near] - time_s) * capture.slow_rate_hz,
        capture.carriage_m[near],
    )
    parabola = np.polyfit(offsets, readings_m, 2)
    return float(parabola[-1]), float(np.std(readings_m - np.polyval(parabola, offsets), ddof=3))
