"""From the bench's conditions to the drawing's.

A metal bed and the harness's contacts weaken the loops, and no arithmetic can tell when a tone that never started
would have. So with the loops closed the carriage takes the gap at which the bench has the drawing's coupling.
What differences remain are referred back by the drawing's own predictions. After a break or a repair the tones
contend, which those only estimate, so there the estimate is a term of the uncertainty.
"""

import cmath
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fixtures.physics.field import Floats
from fixtures.systems.three_wire import Drawing
from fixtures.systems.three_wire.circuit import PORTS
from fixtures.systems.three_wire.drawing import INFORMATION
from procedures.metrology import terms
from procedures.metrology.accuracy import DB_PER_NEPER, BenchAccuracy, rectangular
from procedures.metrology.budget import scaled, type_b
from procedures.metrology.measurement import MeasuredValue
from reports.phrases import say

Path = tuple[int, int]  # from one port to another
Matrix = NDArray[np.complex128]  # of transfers, as [..., to, from]

COUPLINGS = ((3, 6), (7, 4))
SWEPT_TONE = INFORMATION[1]
_STEP_M = 1e-4  # of gap, for a slope
_AWAY_M = 1.0  # a gap at which the coils do not count
_GAINS = np.geomspace(4, 0.1, 25)  # that a unit's loop may have, over the drawing's
_ABSENT_LOOP = ((3, 12), (13, 4))
_TERM, _SOURCE = say("bed and contacts"), say("the drawn loops' gains on the calibrated bench and off it")


class Corrections(NamedTuple):
    db: terms.Budget
    degrees: terms.Budget


class Changeover(NamedTuple):
    """A break or a repair, with the vehicle at rest. Each state is the break relays energised and the tone due."""

    sender: str
    drawn_m: float | None  # the vehicle's gap, or None in an empty section
    before: tuple[tuple[str, ...], str]
    after: tuple[tuple[str, ...], str]


class Laboratory:
    def __init__(self, mounted: Drawing) -> None:
        self.mounted, self._drawn = mounted, mounted.as_drawn
        self._is_free = self._drawn is mounted
        # Each of these solves the circuit, and is asked the same many times over.
        self._gap_m, self._varied, self._legs = (
            cache(self._solve_gap_m),
            cache(self._vary),
            cache(self._solve_legs),
        )
        self._approach, self._fading = cache(self._solve_approach), cache(self._solve_fading)
        self._at_rest, self._sag = cache(self._solve_at_rest), cache(self._solve_sag)

    def gap_m(self, drawn_m: float, paths: tuple[Path, ...] = COUPLINGS) -> float:
        """The gap on the bench at which the product of these couplings is that of the drawing at `drawn_m`."""
        return drawn_m if self._is_free else self._gap_m(drawn_m, paths)

    def _solve_gap_m(self, drawn_m: float, paths: tuple[Path, ...]) -> float:
        tried_m = drawn_m * np.linspace(1.5, 0.3, 25)
        # Very close to the wires a coupling may stop rising.
        here = np.maximum.accumulate(
            np.log(np.abs(_product(_matrix(self.mounted, SWEPT_TONE, tried_m), paths)))
        )
        wanted = np.log(np.abs(_product(_matrix(self._drawn, SWEPT_TONE, drawn_m), paths)))
        return round(float(np.interp(wanted, here, tried_m)), 5)

    def transfer_ratio(
        self, path: Path, hz: float, position_m: ArrayLike, gap_m: float, state: str = ""
    ) -> NDArray[np.complex128]:
        """What a transfer measured on the bench is multiplied by."""
        if self._is_free:
            return np.ones(np.shape(position_m), dtype=np.complex128)
        wanted, here = (d.transfer(path, hz, position_m, gap_m, [state]) for d in (self._drawn, self.mounted))
        # A drawing with no imbalance or no leakage predicts nothing to divide by.
        return np.divide(wanted, here, out=np.ones_like(here), where=np.abs(here) > 1e-9)

    def corrections(
        self, accuracy: BenchAccuracy, paths: tuple[Path, ...], gap_m: float = _AWAY_M, state: str = ""
    ) -> Corrections:
        """The uncertainty of referring the product of these transfers. It hardly depends on the tone or the place."""
        nominal, varied = self._varied(accuracy, gap_m, state)
        changes = {name: _product(each, paths) / _product(nominal, paths) for name, each in varied.items()}
        return Corrections(
            terms.from_variations({name: 20 * math.log10(abs(each)) for name, each in changes.items()}),
            terms.from_variations({name: math.degrees(cmath.phase(each)) for name, each in changes.items()}),
        )

    def _vary(self, accuracy: BenchAccuracy, gap_m: float, state: str) -> tuple[Matrix, dict[str, Matrix]]:
        varied = terms.variations(accuracy, self.mounted)
        nominal, *others = (
            _matrix(each, SWEPT_TONE, gap_m, state) for each in (self.mounted, *varied.values())
        )
        return nominal, dict(zip(varied, others, strict=True))

    @cached_property
    def absent_share(self) -> float:
        """The time that the absent tone needs to grow off the bench, over that on it.

        Its two resonators in a loop of gain K grow in proportion to √K − 1.
        """
        if self._is_free:
            return 1.0
        blocks = self._drawn.absent.gain * self._drawn.link.gain
        here, wanted = (
            math.sqrt(abs(blocks * _product(_matrix(each, "fa", _AWAY_M), _ABSENT_LOOP))) - 1
            for each in (self.mounted, self._drawn)
        )
        return here / wanted if min(here, wanted) > 0 else 1.0

    def start_time(self, time: MeasuredValue) -> MeasuredValue:
        """The absent tone's start-up."""
        return time if time.value is None else replace(time, value=time.value * self.absent_share)

    def along(
        self, levels_v: Floats, position_m: Floats, end: str, sender: str, tone: str, drawn_m: float
    ) -> Floats:
        """Levels with the shape along the track that they would have off the bench. `level` then refers their size.

        Towards a section's ends the coupling sags, and it sags less over a bed.
        """
        if self._is_free:
            return levels_v
        places_m, factors = self._sag(sender, tone, drawn_m)
        limit_v = self._drawn.levels.limit_v
        drive = np.arctanh(np.minimum(levels_v / limit_v, 1 - 1e-12))
        referred_v = limit_v * np.tanh(drive * np.interp(position_m, places_m, factors[int(end != sender)]))
        return np.where(levels_v < limit_v, referred_v, levels_v)

    def _solve_sag(self, sender: str, tone: str, drawn_m: float) -> tuple[Floats, Floats]:
        """Places, and at each the drives off the bench over those on it, against mid-section: [limiter, place]."""
        (start_m, end_m), depths_m = self._drawn.section.ends_m, self._depths_m
        wholly_in = np.flatnonzero(depths_m >= min(self._drawn.coils.length_mm / 2e3, depths_m[-1]))
        chosen = wholly_in[np.unique(np.geomspace(1, wholly_in.size, 8).round().astype(int)) - 1]
        factors = []
        for far in (False, True):
            legs = self._both_legs(sender, tone, drawn_m, far)
            here, wanted = (
                np.array([_drives(tuple(each[:, n].tolist())) for n in chosen]).T for each in legs
            )
            ratio = np.where(np.minimum(here, wanted) < 0.1, np.nan, wanted / np.maximum(here, 0.1))
            factors.append(np.nan_to_num(ratio / ratio[:, -1:], nan=1.0))
        places_m = np.append(start_m + depths_m[chosen], end_m - depths_m[chosen][::-1])
        return places_m, np.hstack([factors[0], factors[1][:, ::-1]])

    def level(
        self, level: MeasuredValue, accuracy: BenchAccuracy, end: str, sender: str, tone: str, drawn_m: float
    ) -> MeasuredValue:
        """An information tone's level on one end's amplifier. What drives the limiter is what scales."""
        limit_v, gap_m, which = self._drawn.levels.limit_v, self.gap_m(drawn_m), int(end != sender)
        wanted, here, wider = (
            _drives(self._legs(on_bench, sender, tone, at_m))[which]
            for on_bench, at_m in ((False, drawn_m), (True, gap_m), (True, gap_m + _STEP_M))
        )
        if level.value is None or level.value >= limit_v or min(wanted, here, wider) < 0.1:
            return level
        drive = math.atanh(level.value / limit_v)
        level_v, wider_v = (limit_v * math.tanh(drive * wanted / each) for each in (here, wider))
        coupling = self._coupling(accuracy, drawn_m, (wider_v - level_v) / (1e3 * _STEP_M))
        return replace(level, value=level_v, budget={**level.budget, **coupling})

    def depth(
        self, depth: MeasuredValue, accuracy: BenchAccuracy, sender: str, tone: str, drawn_m: float
    ) -> MeasuredValue:
        """Adds the gap's part in how far the vehicle goes while a tone grows, which is in proportion to 1/(K − 1)."""
        gain, wider = self._gains(sender, tone, drawn_m)
        if depth.value is None or gain <= 1:
            return depth
        grown_mm = max(0.0, depth.value + self._drawn.coils.length_mm / 2)
        per_mm = grown_mm * (gain - wider) / (gain - 1) / (1e3 * _STEP_M)
        return replace(depth, budget={**depth.budget, **self._coupling(accuracy, drawn_m, per_mm)})

    def entry(self, depth: MeasuredValue, sender: str, tone: str, drawn_m: float) -> MeasuredValue:
        """Where the tone would have grown as much off the bench. Over a bed the coupling comes in more sharply."""
        if depth.value is None or self._is_free:
            return depth
        legs = self._both_legs(sender, tone, drawn_m, self._is_far(depth.position_m))
        out, back, senders_own, repeaters_own = legs.swapaxes(0, 1)
        excess = np.maximum(0, (out * back / (1 - repeaters_own) + senders_own).real - 1)
        depths_mm, (here, wanted) = 1e3 * self._depths_m, np.cumsum(excess, axis=1) - excess / 2
        grown = float(np.interp(depth.value, depths_mm, here))
        if not 0 < grown < min(here[-1], wanted[-1]):
            return depth
        return replace(depth, value=float(np.interp(grown, wanted[wanted > 0], depths_mm[wanted > 0])))

    def fading_mm(
        self, fell: MeasuredValue, level_v: float, speed_m_s: float, sender: str, tone: str, drawn_m: float
    ) -> tuple[float, terms.Budget]:
        """How much deeper off the bench the ground's information tone would fall through `level_v`, on the way out.

        A bed weakens the two couplings unequally, and the gap restores only their product. The depth at which the
        tone `fell` shows what gain the unit's loop has, but not which of its two amplifiers differs from the drawing.
        """
        if fell.value is None or self._is_free:
            return 0.0, {}
        depths_mm, levels = self._fading(speed_m_s, sender, tone, drawn_m, self._is_far(fell.position_m))
        share = level_v / self._drawn.levels.limit_v
        passed = np.clip((levels < share).sum(axis=0, keepdims=True), 1, depths_mm.size - 1)
        below, above = (np.take_along_axis(levels, passed - n, axis=0)[0] for n in (1, 0))
        into = (share - below) / np.maximum(above - below, 1e-12)
        falls_mm = depths_mm[passed[0] - 1] + into * (depths_mm[1] - depths_mm[0])
        sounded = ((levels[depths_mm.size * 3 // 4] > share) & (levels[0] < share)).all(axis=0)
        shifts_mm = [
            float(np.interp(fell.value, here[ok], (wanted - here)[ok])) if ok.any() else 0.0
            for here, wanted, ok in zip(*falls_mm, sounded, strict=True)
        ]
        doubt = type_b(rectangular(float(np.ptp(shifts_mm)) / 2), _SOURCE)
        return float(np.mean(shifts_mm)), {_TERM: doubt}

    def _solve_fading(
        self, speed_m_s: float, sender: str, tone: str, drawn_m: float, far: bool
    ) -> tuple[Floats, Floats]:
        """Rising depths in mm, and the ground's highest level from each on the way out, over its limit.

        The levels are [depth, on the bench or off, the amplifier that has each of `_GAINS`, gain]. The sender's
        resonator follows its drive with its own time constant.
        """
        legs, coarse_m = self._both_legs(sender, tone, drawn_m, far), self._depths_m
        depths_m = np.linspace(coarse_m[-1], coarse_m[0], 3 * coarse_m.size)
        fine = np.apply_along_axis(lambda each: np.interp(depths_m, coarse_m, each), -1, legs)
        out, back, senders_own, repeaters_own = np.transpose(fine, (1, 2, 0))[..., None, None]
        out, gains = out / (1 - repeaters_own), np.array([_GAINS, np.ones_like(_GAINS)])
        feeds, returns = gains * np.abs(out), gains[::-1] * (back * np.exp(1j * np.angle(out))).real
        decay_per_s = self._drawn.resonators(sender == "vehicle")[tone].decay_per_s
        follows = -math.expm1(-decay_per_s * (depths_m[0] - depths_m[1]) / speed_m_s)
        size, grounds = np.ones(feeds.shape[1:]), []
        for feed, returned, own in zip(feeds, returns, gains[::-1] * senders_own.real, strict=True):
            sent = np.tanh(size)
            repeated = np.tanh(feed * sent)
            size = size + follows * (np.maximum(0, returned * repeated + own * sent) - size)
            grounds.append(sent if sender == "ground" else repeated)
        return 1e3 * depths_m[::-1], np.maximum.accumulate(np.array(grounds[::-1]), axis=0)

    def _is_far(self, position_m: float | None) -> bool:
        """Whether this is nearer the section's far end. A pitched mount makes the two ends differ."""
        return position_m is not None and position_m > sum(self._drawn.section.ends_m) / 2

    @cached_property
    def _depths_m(self) -> Floats:
        """From well outside the section to its middle."""
        start_m, end_m = self._drawn.section.ends_m
        return np.linspace(-self._drawn.coils.length_mm / 1e3, (end_m - start_m) / 2, 90)

    def _both_legs(self, sender: str, tone: str, drawn_m: float, far: bool) -> Matrix:
        """At `_depths_m` from one end: [on the bench or off, leg, depth]."""
        both = self._approach(True, tone, drawn_m, far), self._approach(False, tone, drawn_m, far)
        return np.array([_legs(self._drawn, sender, tone, every) for every in both])

    def _solve_approach(self, on_bench: bool, tone: str, drawn_m: float, far: bool) -> Matrix:
        drawing, gap_m = (self.mounted, self.gap_m(drawn_m)) if on_bench else (self._drawn, drawn_m)
        start_m, end_m = drawing.section.ends_m
        x = end_m - self._depths_m if far else start_m + self._depths_m
        return drawing.transfers(drawing.tones_hz[tone], x, gap_m)

    def changeover_ms(self, change: Changeover, time_s: float, held_s: float, neper_s: float) -> terms.Budget:
        """How far the bench moves a change of tone that took `time_s`, in which the old one lasted for `held_s`.

        The old tone rings down from its drive, so a neper more of that takes one time constant more. The new one
        grows by a neper in `neper_s`. That rate is its resonator's decay times K − 1, where K is its loop's gain,
        over the drive of any old tone that holds their limiter. Against a tone that is ringing down, a neper more
        of K saves one time constant. The shift is not corrected for, so it counts whole, as a standard uncertainty.
        """
        if self._is_free:
            return {}
        sender, drawn_m, (was, old), (now, new) = change
        resonators, shift_s = self._drawn.resonators(sender == "vehicle"), 0.0

        def nepers(relays: tuple[str, ...], tone: str) -> Floats:
            here, wanted = (self._at_rest(each, sender, drawn_m, relays, tone) for each in (True, False))
            return np.asarray(np.log(np.maximum(here, 1) / np.maximum(wanted, 1)))

        if old in resonators:
            shift_s += abs(nepers(was, old)[1]) / resonators[old].decay_per_s
        alone_s = max(0.0, time_s - held_s)
        if new == "fa":
            shift_s += alone_s * abs(self.absent_share - 1)
        elif new in resonators:
            gain, steepness = nepers(now, new)[0], 1 + resonators[new].decay_per_s * neper_s
            if sender == "vehicle" and new not in INFORMATION:
                # The ground's repeater howls through the same break, and holds the limiter until the fault tone wins.
                shift_s += alone_s * (abs(gain) + abs(gain - nepers(now, SWEPT_TONE)[3]) * steepness)
            else:
                shift_s += alone_s * abs(gain) * steepness
            if old in INFORMATION:
                shift_s += held_s * abs(gain - nepers(now, old)[2]) * steepness
            elif old in resonators:
                shift_s += abs(gain) / resonators[old].decay_per_s
        return {_TERM: type_b(1e3 * float(shift_s), _SOURCE)}

    def _solve_at_rest(
        self, on_bench: bool, sender: str, drawn_m: float | None, relays: tuple[str, ...], tone: str
    ) -> tuple[float, ...]:
        """A loop's gain from noise, its drives at its own limiter and the ground's, and the repeater's own gain."""
        drawing, gap_m = self.mounted if on_bench else self._drawn, drawn_m or _AWAY_M
        if on_bench and drawn_m:
            gap_m = self.gap_m(drawn_m, COUPLINGS[1:])
        every = drawing.transfers(drawing.tones_hz[tone], sum(drawing.section.ends_m) / 2, gap_m, relays)
        if tone in INFORMATION:
            out, back, senders_own, repeaters_own = legs = tuple(
                map(complex, _legs(drawing, sender, tone, every))
            )
            drives = _drives(legs)
            gain = (out * back / (1 - repeaters_own) + senders_own).real
            return gain, drives[0], drives[sender != "ground"], abs(repeaters_own)
        if tone == "fa":
            gain = abs(drawing.absent.gain * drawing.link.gain * _product(every, _ABSENT_LOOP))
        else:
            gain = (drawing.resonators()[tone].gain * _product(every, [(3, 4)])).real
        return gain, gain, gain, 0.0

    def db_per_mm(self, drawn_m: float) -> float:
        """What a loop through the coils loses for each millimetre of gap."""
        gain, wider = self._gains("ground", SWEPT_TONE, drawn_m)
        return DB_PER_NEPER * math.log(gain / wider) / (1e3 * _STEP_M)

    def _coupling(self, accuracy: BenchAccuracy, drawn_m: float, per_mm: float) -> terms.Budget:
        """For a value that follows the gap: the gap's term, and each correction's as the gap that it amounts to."""
        db = self.corrections(accuracy, COUPLINGS, drawn_m).db
        return terms.gap(accuracy, per_mm) | scaled(db, per_mm / self.db_per_mm(drawn_m))

    def _gains(self, sender: str, tone: str, drawn_m: float) -> list[float]:
        """The drawn gain through both couplings at this gap, and a step wider."""
        return [abs(math.prod(self._legs(False, sender, tone, g)[:2])) for g in (drawn_m, drawn_m + _STEP_M)]

    def _solve_legs(self, on_bench: bool, sender: str, tone: str, gap_m: float) -> tuple[complex, ...]:
        drawing = self.mounted if on_bench else self._drawn
        return tuple(map(complex, _legs(drawing, sender, tone, _matrix(drawing, tone, gap_m))))


def _legs(drawing: Drawing, sender: str, tone: str, every: Matrix) -> list[Any]:
    """The gains from the sender to the repeater's output, from there back, and round each one's own loop."""
    vehicle_sends = sender == "vehicle"
    sent = drawing.resonators(vehicle_sends)[tone].gain
    repeated = drawing.direction(vehicle_sends).repeater.response(drawing.tones_hz[tone])
    paths = ((7, 4), (3, 6), (7, 6), (3, 4)) if vehicle_sends else ((3, 6), (7, 4), (3, 4), (7, 6))
    return [
        gain * _product(every, [p]) for gain, p in zip((repeated, sent, sent, repeated), paths, strict=True)
    ]


def _matrix(drawing: Drawing, tone: str, gap_m: ArrayLike, state: str = "") -> Matrix:
    """Every transfer with the vehicle at mid-section."""
    return drawing.transfers(drawing.tones_hz[tone], sum(drawing.section.ends_m) / 2, gap_m, [state])


def _product(every: Matrix, paths: Iterable[Path]) -> Any:
    """It is never zero, so that it can be divided by."""
    return math.prod(every[..., PORTS[to], PORTS[of]] for of, to in paths) + 1e-15


def _drives(legs: tuple[complex, ...]) -> tuple[float, float]:
    """The steady tone at the sender's limiter and the repeater's, over the limit. About 0 if it cannot sound."""
    out, back, senders_own, repeaters_own = legs
    sent, repeated, into_sender, into_repeater = 1.0, 0j, 0.0, 0j
    for _ in range(100):
        into_repeater = out * sent + repeaters_own * repeated
        repeated = cmath.rect(math.tanh(abs(into_repeater)), cmath.phase(into_repeater))
        # The resonator runs off its peak to cancel the loop's phase, which leaves it the part in phase.
        into_sender = max(0.0, (back * repeated + senders_own * sent).real)
        sent = math.tanh(into_sender)
    return into_sender, abs(into_repeater)
