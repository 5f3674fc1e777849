"""The reference decoder's reading of one pass: its reversals, its codes and each interval's margin."""

from dataclasses import dataclass

import numpy as np

from fixtures.physics.field import Floats
from fixtures.systems.point_code import Drawing
from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from procedures.decoders.errors import NoSignal
from procedures.decoders.point_code import GUARD, Decision, PointCode, find_codes
from procedures.decoders.reversals import find_reversals
from procedures.decoders.two_carrier import discriminate
from procedures.framework.carriage_speed import require_mean_speed
from procedures.framework.track import position_at, times_at
from procedures.metrology.discrepancies import Discrepancy, reversals_per_crossing
from procedures.systems.point_code import motion

_FOLLOWING = 0.02  # the share by which the carriage's change of speed may differ from the plan's
# Both were found by comparing decoded reversals with the field's own nulls. Without noise, a reversal strays by
# _METHOD_M. Where the speed steps at a crossing, the decoder's smoothing spans the step, which adds an error of
# STEP_OVER_NOISE times the noise.
_METHOD_M = 8e-6
STEP_OVER_NOISE = 1.2


@dataclass(frozen=True)
class Interval:
    """An interval of the code or beside it, read against the bit that the drawing gives it."""

    bit: int
    decision: Decision
    length_ratio: float  # to the interval before, by the encoder
    time_noise: float  # relative, of the ratio of times
    length_noise: float
    method: float  # relative, of either ratio
    stepped: bool
    position_m: float

    def budget(self, scale: float, noise: float) -> dict[str, float]:
        """The budget of a value that changes by `scale` times the relative error of a ratio with this `noise`."""
        step = {"speed step": scale * noise * STEP_OVER_NOISE} if self.stepped else {}
        return {"noise": scale * noise, "method": scale * self.method, **step}

    @property
    def margin(self) -> float:
        """The margin to the decoder's threshold, made negative if the interval was misread."""
        return self.decision.margin if self.decision.bit == self.bit else -self.decision.margin

    @property
    def speed_factor(self) -> float:
        return self.length_ratio / self.decision.ratio

    @property
    def stretch(self) -> float:
        """The ratio of lengths over the ideal one. It scales both ends of the envelope of speed changes."""
        return self.length_ratio * (1 + self.decision.previous) / (1 + self.bit)


@dataclass(frozen=True, eq=False)
class DecodedPass:
    capture: Capture
    label: str
    expected: str  # the code as met: mirrored on the way back
    in_phase_v: Floats
    reversals_s: Floats
    uncertainties_s: Floats
    tally: list[int]  # reversals nearest to each crossing, along the track
    codes: list[PointCode]
    intervals: list[Interval]  # empty unless every crossing gave one reversal
    problem: str  # why no reversal could be found, if none could

    @property
    def right(self) -> bool:
        return [code.bits for code in self.codes] == [self.expected]

    @property
    def uncertainties_m(self) -> Floats:
        return _as_distances_m(self.capture, self.reversals_s, self.uncertainties_s)

    @property
    def top_m_s(self) -> float:
        """The highest mean speed from one reversal to the next, by the encoder."""
        travelled_m = np.abs(np.diff(self.capture.position_at(self.reversals_s)))
        return float((travelled_m / np.diff(self.reversals_s)).max(initial=0.0))

    def discrepancy(self, text: str, time_s: float) -> Discrepancy:
        at_m = position_at(self.capture, time_s)
        return Discrepancy(f"{text} at {at_m * 1e3:.0f} mm, {self.label}", at_m)


def read_codes(drawing: Drawing, reversals_s: Floats) -> list[PointCode]:
    return find_codes(np.unique(reversals_s), len(drawing.code), "long" if drawing.plain == "0" else "short")


def _as_distances_m(capture: Capture, times_s: Floats, spans_s: Floats) -> Floats:
    """How far the carriage goes in each span, at the speed that it has at each time."""
    reach_s = np.maximum(spans_s, 5e-3)  # long enough for the encoder to show the speed
    return spans_s * np.abs(capture.position_at(times_s + reach_s) - capture.position_at(times_s)) / reach_s


def decode_pass(drawing: Drawing, capture: Capture) -> DecodedPass:
    notes, direction = capture.notes, capture.notes["direction"]
    if "means_m_s" in notes:
        _check_motion(drawing, capture)
    in_phase_v, times_s, uncertainties_s = np.zeros(capture.time_s.size), np.empty(0), np.empty(0)
    problem = ""
    try:
        carriers = [capture.phasor(signal, tone) for tone, signal in enumerate(drawing.signals)]
        compared = discriminate(carriers[0], carriers[1], drawing.m, f1_crossed=False)
        found = find_reversals(capture.time_s, compared)
        in_phase_v = (compared * np.exp(-1j * found.axis_rad)).real
        times_s, uncertainties_s = found.times_s, found.uncertainties_s
    except NoSignal as error:
        problem = str(error)
    tally = reversals_per_crossing(capture.position_at(times_s), motion.crossings_m(drawing, "forward"))
    return DecodedPass(
        capture=capture,
        label=f"{capture.name}, {direction}, gap {notes['gap_mm']:g} mm",
        expected=motion.as_met(drawing.code, direction),
        in_phase_v=in_phase_v,
        reversals_s=times_s,
        uncertainties_s=uncertainties_s,
        tally=tally,
        codes=read_codes(drawing, times_s),
        intervals=_intervals(drawing, capture, times_s, uncertainties_s) if set(tally) == {1} else [],
        problem=problem,
    )


def _intervals(
    drawing: Drawing, capture: Capture, times_s: Floats, uncertainties_s: Floats
) -> list[Interval]:
    pattern, code = (
        motion.as_met(bits, capture.notes["direction"]) for bits in (drawing.pattern, drawing.code)
    )
    places_m = capture.position_at(times_s)
    uncertainties_m = _as_distances_m(capture, times_s, uncertainties_s)
    first, intervals = pattern.index(code), []
    for index in range(first - GUARD + 1, first + len(code) + GUARD):
        edges = slice(index - 1, index + 2)
        ratio, time_noise = _ratio(times_s[edges], uncertainties_s[edges])
        length_ratio, length_noise = _ratio(places_m[edges], uncertainties_m[edges])
        decision = Decision(float(times_s[index]), float(times_s[index + 1]), int(pattern[index - 1]), ratio)
        middle_m = float(places_m[index : index + 2].mean())
        method, stepped = _ratio(places_m[edges], np.full(3, _METHOD_M))[1], "means_m_s" in capture.notes
        bit = int(pattern[index])
        intervals.append(
            Interval(bit, decision, length_ratio, time_noise, length_noise, method, stepped, middle_m)
        )
    return intervals


def _ratio(edges: Floats, uncertainties: Floats) -> tuple[float, float]:
    """The second of two spans over the first, and its relative uncertainty. An error of scale cancels."""
    before, after = np.diff(edges)
    return float(after / before), float(
        np.linalg.norm(uncertainties * [1 / before, 1 / before + 1 / after, 1 / after])
    )


def _check_motion(drawing: Drawing, capture: Capture) -> None:
    """Raise RigError if the encoder shows changes of speed other than the plan's, which would certify less."""
    crossings_m = motion.crossings_m(drawing, capture.notes["direction"])
    passed_s, planned = times_at(capture, crossings_m), np.array(capture.notes["means_m_s"])
    made = np.abs(np.diff(crossings_m)) / np.maximum(np.diff(passed_s), 1e-9)
    asked, got = planned[1:] / planned[:-1], made[1:] / made[:-1]
    for index in np.flatnonzero((np.abs(asked - 1) > 1e-9) & (np.abs(got / asked - 1) > _FOLLOWING)):
        raise RigError(
            f"In capture `{capture.name}` the carriage changed its mean speed by a factor of {got[index]:.3f} at "
            f"{crossings_m[index + 1] * 1e3:g} mm, where the plan asks for {asked[index]:.3f}. "
            "Check the carriage for slip, or lower top_speed_m_s."
        )
    if capture.notes.get("as_driven"):  # release 0.1 noted the means before they were scaled to the carriage
        at = 1 + int(
            np.argmax(planned[1:] * (np.abs(asked - 1) > 1e-9))
        )  # the fastest of the stepped intervals
        require_mean_speed(
            capture, (crossings_m[at], crossings_m[at + 1]), planned[at], "top_speed_m_s", _FOLLOWING
        )
