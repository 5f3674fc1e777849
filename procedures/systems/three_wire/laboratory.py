"""From the bench's conditions to the drawing's.

A metal bed and the harness's contacts weaken the loops, and no arithmetic can tell when a tone that never started
would have. So with the loops closed the carriage takes the gap at which the bench has the drawing's coupling.
What differences remain are referred back by the drawing's own predictions.
"""

import cmath
import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fixtures.systems.three_wire import Drawing
from fixtures.systems.three_wire.circuit import PORTS
from fixtures.systems.three_wire.drawing import INFORMATION
from procedures.metrology import terms
from procedures.metrology.accuracy import DB_PER_NEPER, BenchAccuracy
from procedures.metrology.budget import scaled
from procedures.metrology.measurement import MeasuredValue

Path = tuple[int, int]  # from one port to another

COUPLINGS = ((3, 6), (7, 4))
SWEPT_TONE = INFORMATION[1]
_STEP_M = 1e-4  # of gap, for a slope
_AWAY_M = 1.0  # a gap at which the coils do not count


class Corrections(NamedTuple):
    db: terms.Budget
    degrees: terms.Budget


@dataclass(frozen=True)
class Laboratory:
    mounted: Drawing
    _gaps_m: dict[tuple[float, tuple[Path, ...]], float] = field(default_factory=dict)
    _corrections: dict[tuple[object, ...], Corrections] = field(default_factory=dict)

    def gap_m(self, drawn_m: float, paths: tuple[Path, ...] = COUPLINGS) -> float:
        """The gap on the bench at which the product of these couplings is that of the drawing at `drawn_m`."""
        drawn = self.mounted.as_drawn
        if drawn is self.mounted:
            return drawn_m
        if (drawn_m, paths) not in self._gaps_m:
            tried_m = drawn_m * np.linspace(1.5, 0.3, 25)
            # Very close to the wires a coupling may stop rising.
            nepers = np.maximum.accumulate([_coupling_np(self.mounted, gap_m, paths) for gap_m in tried_m])
            found_m = float(np.interp(_coupling_np(drawn, drawn_m, paths), nepers, tried_m))
            self._gaps_m[drawn_m, paths] = round(found_m, 5)
        return self._gaps_m[drawn_m, paths]

    def transfer_ratio(
        self, path: Path, hz: float, position_m: ArrayLike, gap_m: float, state: str = ""
    ) -> NDArray[np.complex128]:
        """What a transfer measured on the bench is multiplied by."""
        drawn = self.mounted.as_drawn
        if drawn is self.mounted:
            return np.ones(np.shape(position_m), dtype=np.complex128)
        wanted, here = (d.transfer(path, hz, position_m, gap_m, [state]) for d in (drawn, self.mounted))
        # A drawing with no imbalance or no leakage predicts nothing to divide by.
        return np.divide(wanted, here, out=np.ones_like(here), where=np.abs(here) > 1e-9)

    def corrections(
        self, accuracy: BenchAccuracy, paths: tuple[Path, ...], gap_m: float = _AWAY_M, state: str = ""
    ) -> Corrections:
        """The uncertainty of referring the product of these transfers. It hardly depends on the tone or the place."""
        if (key := (paths, gap_m, state)) not in self._corrections:

            def log(drawing: Drawing) -> complex:
                hz, middle_m = drawing.tones_hz[SWEPT_TONE], sum(drawing.section.ends_m) / 2
                every = drawing.transfers(hz, middle_m, gap_m, [state])
                return sum(cmath.log(every[PORTS[to], PORTS[of]] + 1e-30) for of, to in paths)

            varied = terms.variations(accuracy, self.mounted)
            changes = {name: cmath.exp(log(each) - log(self.mounted)) for name, each in varied.items()}
            self._corrections[key] = Corrections(
                terms.from_variations({name: 20 * math.log10(abs(each)) for name, each in changes.items()}),
                terms.from_variations(
                    {name: math.degrees(cmath.phase(each)) for name, each in changes.items()}
                ),
            )
        return self._corrections[key]

    def start_time(self, time: MeasuredValue) -> MeasuredValue:
        """The absent tone's start-up. Its two resonators in a loop of gain K grow in proportion to √K − 1."""

        def growth(drawing: Drawing) -> float:
            line = (_transfer(drawing, path, "fa", _AWAY_M) for path in ((3, 12), (13, 4)))
            return math.sqrt(abs(drawing.absent.gain * drawing.link.gain * math.prod(line))) - 1

        here, wanted = growth(self.mounted), growth(self.mounted.as_drawn)
        if time.value is None or min(here, wanted) <= 0:
            return time
        return replace(time, value=time.value * here / wanted)

    def level(
        self, level: MeasuredValue, accuracy: BenchAccuracy, end: str, sender: str, tone: str, drawn_m: float
    ) -> MeasuredValue:
        """An information tone's level on one end's amplifier. What drives the limiter is what scales."""
        limit_v, gap_m = self.mounted.levels.limit_v, self.gap_m(drawn_m)
        wanted = _drives(self.mounted.as_drawn, sender, tone, drawn_m)[end]
        if level.value is None or level.value >= limit_v or wanted < 0.1:
            return level
        drive = math.atanh(level.value / limit_v)

        def referred(drawing: Drawing, at_m: float = gap_m) -> float:
            return limit_v * math.tanh(drive * wanted / max(_drives(drawing, sender, tone, at_m)[end], 0.1))

        level_v = level.value if self.mounted.as_drawn is self.mounted else referred(self.mounted)
        per_mm = (referred(self.mounted, gap_m + _STEP_M) - level_v) / (1e3 * _STEP_M)
        return replace(
            level, value=level_v, budget={**level.budget, **self._coupling(accuracy, drawn_m, per_mm)}
        )

    def depth(
        self, depth: MeasuredValue, accuracy: BenchAccuracy, sender: str, tone: str, drawn_m: float
    ) -> MeasuredValue:
        """Adds the gap's part in how far the vehicle goes while a tone grows, which is in proportion to 1/(K − 1)."""
        drawn = self.mounted.as_drawn
        gain, wider = (
            abs(math.prod(_legs(drawn, sender, tone, g)[:2])) for g in (drawn_m, drawn_m + _STEP_M)
        )
        if depth.value is None or gain <= 1:
            return depth
        grown_mm = max(0.0, depth.value + drawn.coils.length_mm / 2)
        per_mm = grown_mm * (gain - wider) / (gain - 1) / (1e3 * _STEP_M)
        return replace(depth, budget={**depth.budget, **self._coupling(accuracy, drawn_m, per_mm)})

    def _coupling(self, accuracy: BenchAccuracy, drawn_m: float, per_mm: float) -> terms.Budget:
        """For a value that follows the gap: the gap's term, and each correction's as the gap that it amounts to."""
        if not (db := self.corrections(accuracy, COUPLINGS, drawn_m).db):
            return terms.gap(accuracy, per_mm)
        near, far = (_coupling_np(self.mounted, gap_m, COUPLINGS) for gap_m in (drawn_m, drawn_m + _STEP_M))
        return terms.gap(accuracy, per_mm) | scaled(
            db, per_mm * 1e3 * _STEP_M / (DB_PER_NEPER * (near - far))
        )


def _transfer(drawing: Drawing, path: Path, tone: str, gap_m: float) -> complex:
    """With the vehicle at mid-section."""
    return complex(drawing.transfer(path, drawing.tones_hz[tone], sum(drawing.section.ends_m) / 2, gap_m))


def _coupling_np(drawing: Drawing, gap_m: float, paths: tuple[Path, ...]) -> float:
    return sum(math.log(abs(_transfer(drawing, path, SWEPT_TONE, gap_m)) + 1e-30) for path in paths)


def _legs(drawing: Drawing, sender: str, tone: str, gap_m: float) -> tuple[complex, ...]:
    """The gains from the sender to the repeater's output, from there back, and round each one's own loop."""
    vehicle_sends, hz = sender == "vehicle", drawing.tones_hz[tone]
    sent = drawing.resonators(vehicle_sends)[tone].gain
    repeated = complex(drawing.direction(vehicle_sends).repeater.response(hz))
    paths = ((7, 4), (3, 6), (7, 6), (3, 4)) if vehicle_sends else ((3, 6), (7, 4), (3, 4), (7, 6))
    every = drawing.transfers(hz, sum(drawing.section.ends_m) / 2, gap_m)
    gains = repeated, sent, sent, repeated
    return tuple(
        gain * complex(every[PORTS[to], PORTS[of]]) for gain, (of, to) in zip(gains, paths, strict=True)
    )


def _drives(drawing: Drawing, sender: str, tone: str, gap_m: float) -> dict[str, float]:
    """The steady tone at each end's limiter, as a multiple of the limit. It is about 0 if the loop cannot sound."""
    out, back, senders_own, repeaters_own = _legs(drawing, sender, tone, gap_m)
    sent, repeated, into_sender, into_repeater = 1.0, 0j, 0.0, 0j
    for _ in range(100):
        into_repeater = out * sent + repeaters_own * repeated
        repeated = cmath.rect(math.tanh(abs(into_repeater)), cmath.phase(into_repeater))
        # The resonator runs off its peak to cancel the loop's phase, which leaves it the part in phase.
        into_sender = max(0.0, (back * repeated + senders_own * sent).real)
        sent = math.tanh(into_sender)
    return {sender: into_sender, "ground" if sender == "vehicle" else "vehicle": abs(into_repeater)}
