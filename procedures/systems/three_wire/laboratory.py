"""From the bench's conditions to the drawing's.

A metal bed and the harness's contacts weaken the loops, and no arithmetic can tell when a tone that never started
would have. So with the loops closed the carriage takes the gap at which the bench has the drawing's coupling.
What differences remain are referred back by the drawing's own predictions.
"""

import cmath
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fixtures.physics.field import Floats
from fixtures.systems.three_wire import Drawing
from fixtures.systems.three_wire.circuit import PORTS
from fixtures.systems.three_wire.drawing import INFORMATION
from procedures.metrology import terms
from procedures.metrology.accuracy import DB_PER_NEPER, BenchAccuracy
from procedures.metrology.budget import scaled
from procedures.metrology.measurement import MeasuredValue

Path = tuple[int, int]  # from one port to another
Matrix = NDArray[np.complex128]  # of transfers, as [..., to, from]

COUPLINGS = ((3, 6), (7, 4))
SWEPT_TONE = INFORMATION[1]
_STEP_M = 1e-4  # of gap, for a slope
_AWAY_M = 1.0  # a gap at which the coils do not count


class Corrections(NamedTuple):
    db: terms.Budget
    degrees: terms.Budget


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
        self._growth = cache(self._solve_growth)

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

    def start_time(self, time: MeasuredValue) -> MeasuredValue:
        """The absent tone's start-up. Its two resonators in a loop of gain K grow in proportion to √K − 1."""
        if time.value is None or self._is_free:
            return time
        blocks = self._drawn.absent.gain * self._drawn.link.gain
        here, wanted = (
            math.sqrt(abs(blocks * _product(_matrix(each, "fa", _AWAY_M), ((3, 12), (13, 4))))) - 1
            for each in (self.mounted, self._drawn)
        )
        return replace(time, value=time.value * here / wanted) if min(here, wanted) > 0 else time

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
        depths_mm, here, wanted = self._growth(sender, tone, drawn_m)
        grown = float(np.interp(depth.value, depths_mm, here))
        if not 0 < grown < min(here[-1], wanted[-1]):
            return depth
        return replace(depth, value=float(np.interp(grown, wanted[wanted > 0], depths_mm[wanted > 0])))

    def _solve_growth(self, sender: str, tone: str, drawn_m: float) -> tuple[Floats, ...]:
        """Depths, and the integral of a loop's excess gain up to each: on the bench, and off it."""
        start_m, end_m = self._drawn.section.ends_m
        x = np.linspace(start_m - self._drawn.coils.length_mm / 1e3, (start_m + end_m) / 2, 90)
        integrals = []
        for drawing, gap_m in ((self.mounted, self.gap_m(drawn_m)), (self._drawn, drawn_m)):
            every = drawing.transfers(drawing.tones_hz[tone], x, gap_m)
            out, back, senders_own, repeaters_own = _legs(drawing, sender, tone, every)
            excess = np.maximum(0, (out * back / (1 - repeaters_own) + senders_own).real - 1)
            integrals.append(np.cumsum(excess) - excess / 2)
        return 1e3 * (x - start_m), *integrals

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
