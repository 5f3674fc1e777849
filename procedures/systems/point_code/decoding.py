"""The reference decoder's reading of one pass: its reversals, its codes and each interval's margin."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fixtures.physics.field import Complexes, Floats
from fixtures.systems.point_code import Drawing
from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from procedures.decoders.errors import NoSignal
from procedures.decoders.null_fit import fit_nulls
from procedures.decoders.point_code import GUARD, Decision, PointCode, find_codes
from procedures.decoders.reversals import find_reversals
from procedures.decoders.two_carrier import discriminate
from procedures.framework.carriage_speed import require_mean_speed
from procedures.framework.track import position_at, times_at
from procedures.metrology.discrepancies import Discrepancy, reversals_per_crossing
from procedures.systems.point_code import motion
from procedures.systems.point_code.nulls import nulls_m, off_the_bench_m
from reports.phrases import say

_FOLLOWING = 0.02  # the share by which the carriage's change of speed may differ from the plan's


@dataclass(frozen=True)
class Interval:
    """An interval of the code or beside it, read against the bit that the drawing gives it."""

    bit: int
    decision: Decision
    length_ratio: float  # to the interval before, by the encoder
    noise: float  # relative, of that ratio and of the decision's
    position_m: float
    crossings: list[int]  # the three that bound the two intervals, as met, by their index along the track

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
    places_m: Floats  # of the reversals, as they would be off the bench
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
        return Discrepancy(
            say("{what} at {x_mm:.0f} mm, {run}", what=text, x_mm=at_m * 1e3, run=self.label), at_m
        )


def read_codes(drawing: Drawing, reversals_s: Floats) -> list[PointCode]:
    return find_codes(np.unique(reversals_s), len(drawing.code), "long" if drawing.plain == "0" else "short")


def _as_distances_m(capture: Capture, times_s: Floats, spans_s: Floats) -> Floats:
    """How far the carriage goes in each span, at the speed that it has at each time."""
    reach_s = np.maximum(spans_s, 5e-3)  # long enough for the encoder to show the speed
    return spans_s * np.abs(capture.position_at(times_s + reach_s) - capture.position_at(times_s)) / reach_s


def decode_pass(drawing: Drawing, capture: Capture, version: int = 2) -> DecodedPass:
    """The codes are read with no help from the drawing. Only then is each reversal placed by its drawn curve."""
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
    codes, whole = read_codes(drawing, times_s), set(tally) == {1}
    if whole:
        with suppress(NoSignal):  # a null unlike any that is drawn keeps the decoder's time and uncertainty
            fitted_s, uncertainties_s = _fitted_s(drawing, capture, compared, times_s)
            if version > 1:
                times_s = fitted_s
            uncertainties_s = np.hypot(uncertainties_s, times_s - fitted_s)
    places_m = capture.position_at(times_s)
    decoded = DecodedPass(
        capture=capture,
        label=_label(capture),
        expected=motion.as_met(drawing.code, direction),
        in_phase_v=in_phase_v,
        reversals_s=times_s,
        uncertainties_s=uncertainties_s,
        places_m=off_the_bench_m(drawing, places_m, notes["gap_mm"]) if whole else places_m,
        tally=tally,
        codes=codes,
        intervals=[],
        problem=problem,
    )
    return replace(decoded, intervals=_intervals(drawing, decoded, version)) if whole else decoded


def _label(capture: Capture) -> str:
    notes = capture.notes
    name = say("data {phases}-phase", phases=notes["phases"])
    if "means_m_s" in notes:
        name = say("stepped {number}", number=capture.name.split()[-1])
    way = say("forward") if notes["direction"] == "forward" else say("back")
    return say("{name}, {direction}, gap {gap_mm:g} mm", name=name, direction=way, gap_mm=notes["gap_mm"])


def _fitted_s(
    drawing: Drawing, capture: Capture, compared: Complexes, near_s: Floats
) -> tuple[Floats, Floats]:
    """Each reversal's time and its noise, from a fit against position, which a change of speed cannot bend."""
    gap_mm, coupling = capture.notes["gap_mm"], drawing.antenna.coupling(drawing.line)
    fits = fit_nulls(
        capture.position_m,
        compared,
        lambda x: coupling(x, gap_mm / 1e3),
        nulls_m(drawing, gap_mm),
        capture.position_at(near_s),
    )
    times_s = times_at(capture, np.array([fit.position_m for fit in fits]))
    speeds_m_s = _as_distances_m(capture, times_s, np.full(times_s.size, 1e-3)) / 1e-3
    return times_s, np.array([fit.uncertainty_m for fit in fits]) / speeds_m_s


def _intervals(drawing: Drawing, decoded: DecodedPass, version: int) -> list[Interval]:
    """Each is read at exactly the plan's change of speed, so that the carriage's own error is not in its margin.

    Version 1 read the times as they came.
    """
    notes, times_s, places_m = decoded.capture.notes, decoded.reversals_s, decoded.places_m
    pattern, uncertainties_m = motion.as_met(drawing.pattern, notes["direction"]), decoded.uncertainties_m
    speeds, order = notes.get("means_m_s", [1.0] * len(pattern)), np.argsort(np.argsort(places_m))
    first, intervals = pattern.index(decoded.expected), []
    for index in range(first - GUARD + 1, first + len(drawing.code) + GUARD):
        edges = slice(index - 1, index + 2)
        length_ratio, noise = _ratio(places_m[edges], uncertainties_m[edges])
        ratio = length_ratio * speeds[index - 1] / speeds[index]
        if version == 1:
            ratio = _ratio(times_s[edges], decoded.uncertainties_s[edges])[0]
        decision = Decision(float(times_s[index]), float(times_s[index + 1]), int(pattern[index - 1]), ratio)
        middle_m = float(places_m[index : index + 2].mean())
        intervals.append(
            Interval(int(pattern[index]), decision, length_ratio, noise, middle_m, order[edges].tolist())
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
            say(
                "In capture `{name}` the carriage changed its mean speed by a factor of {got:.3f} at "
                "{crossings_mm:g} mm, where the plan asks for {asked:.3f}. Check the carriage for slip, "
                "or lower top_speed_m_s.",
                name=capture.name,
                got=got[index],
                crossings_mm=crossings_m[index + 1] * 1000.0,
                asked=asked[index],
            )
        )
    if capture.notes.get("as_driven"):  # release 0.1 noted the means before they were scaled to the carriage
        at = 1 + int(
            np.argmax(planned[1:] * (np.abs(asked - 1) > 1e-9))
        )  # the fastest of the stepped intervals
        require_mean_speed(
            capture, (crossings_m[at], crossings_m[at + 1]), planned[at], "top_speed_m_s", _FOLLOWING
        )
