"""A three-wire section as two transmission lines, modes Z and Y, and the loops that close through them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fixtures.physics import transmission
from fixtures.physics.field import Complexes, Floats
from fixtures.physics.parts import SOURCE_OHM, beyond_a_bench
from fixtures.systems.three_wire import Drawing
from fixtures.systems.three_wire.circuit import MODES, PORTS
from procedures.prediction import validity
from procedures.prediction.link import Conditions, Link, inside_m

Paths = dict[tuple[int, int], Complexes]  # S21, by the ports that it runs from and to

_PATHS = ((3, 6), (7, 4), (3, 12), (13, 4), (3, 4), (7, 6))
_GROWTH_DB = 100.0  # from the noise in a resonator to a detector's threshold
_PHASE_DEG_MAX = 45.0  # which costs a loop 3 dB
_ALONG = np.linspace(0.0, 1.0, 101)


class Section:
    """One that fits a bench is lumped, as it is there."""

    def __init__(self, drawing: Drawing, gap_mm: float, hz: float) -> None:
        self.drawing, self.gap_m = drawing, gap_mm / 1e3
        section, coils, plate = drawing.section, drawing.coils, drawing.mounting.plate
        self.length_m = (section.end_mm - section.start_mm) / 1e3
        top_hz = max(hz, *drawing.tones_hz.values())
        sizes_mm = {"section.spacing_mm": 2 * section.spacing_mm, "the gap": gap_mm}
        validity.require_small(sizes_mm | {"the coils": max(coils.length_mm, coils.width_mm)}, plate, top_hz)
        validity.require_thin("section", section.wire_mm, section.spacing_mm, plate)
        validity.require_clear("the coils", gap_mm, gap_mm, 2 * section.wire_mm)
        validity.require_signal("section", self.mode(0, top_hz), self.length_m)
        self.lumped = top_hz <= validity.LUMPED_HZ_MAX and not beyond_a_bench(drawing)

    def mode(self, index: int, hz: float) -> transmission.Constants:
        section = self.drawing.section
        return transmission.straight(
            section.across_m, MODES[:, index], section.wire_mm / 1e3, hz, section.mounting.plate
        )

    def mutual_h(self, position_m: Floats, hz: float) -> Complexes:
        """[position, mode]: coil 6's whole winding to mode Z, and coil 7's to mode Y."""
        section, coils = self.drawing.section, self.drawing.coils
        parts = [
            section.with_images(coils.mutual_h(section, some, self.gap_m), hz) @ MODES
            for some in np.array_split(position_m, 1 + position_m.size // 5000)
        ]
        return np.diagonal(np.concatenate(parts), axis1=1, axis2=2).astype(np.complex128)

    def paths(self, hz: float, position_m: Floats, mutual_h: Complexes) -> Paths:
        if self.lumped:
            every = self.drawing.transfers(hz, position_m, self.gap_m)
            return {(a, b): every[:, PORTS[b], PORTS[a]] for a, b in _PATHS}
        share = np.clip((position_m - self.drawing.section.ends_m[0]) / self.length_m, 0, 1)
        return self.distributed(hz, np.array([self.length_m]), share, mutual_h)

    def empty(self, hz: float) -> Paths:
        """With the vehicle far away."""
        away_m = np.array([self.drawing.section.ends_m[0] - 100.0])
        return self.paths(hz, away_m, np.zeros((1, 2), np.complex128))

    def warnings(self) -> Iterator[str]:
        """About loops that should be silent."""
        drawing = self.drawing
        for tone in (*drawing.faults, *drawing.ground_sends.tones, *drawing.vehicle_sends.tones):
            paths, blocks = self.empty(hz := tone.frequency_hz), (drawing.ground_sends, drawing.vehicle_sends)
            way = next((each for each in blocks if tone in each.tones), None)
            gains = (abs(tone.gain), abs(way.repeater.response(hz)) if way else 0.0)
            ground, vehicle = gains[::-1] if way is drawing.vehicle_sends else gains
            if ground * abs(paths[3, 4][0]) >= 1:
                yield "section.imbalance_ohm: the ground's gain exceeds the modes' isolation. A false tone may sound."
            if vehicle * abs(paths[7, 6][0]) >= 1:
                yield "coils.residual_nh: the vehicle's gain exceeds its coils' isolation. It may howl."

    def distributed(self, hz: float, length_m: Floats, share: Floats, mutual_h: Complexes) -> Paths:
        """With the vehicle at each share of the length. `length_m` ends in an axis of one.

        The wires' imbalance is spread evenly, and joins the modes to first order.
        """
        s, coils, port_ohm = 2j * np.pi * hz, self.drawing.coils, self.drawing.section.port_ohm
        coil_ohm = [
            port_ohm + each.resistance_ohm + 1e-6 * s * each.inductance_uh
            for each in (coils.crossed, coils.plain)
        ]
        coupled, through, along = [], [], []
        for index in (0, 1):
            mode, mutual_ohm = self.mode(index, hz), s * mutual_h[..., index]
            volts, amps = mode.before(port_ohm, length_m)
            emf = volts + port_ohm * amps
            ahead, behind = (mode.before(port_ohm, length_m * each)[1] for each in (1 - share, share))
            loaded_ohm = coil_ohm[index] - mutual_ohm**2 * ahead * behind / emf  # with the line's reaction
            coupled.append(2 * port_ohm * mutual_ohm * ahead / emf / loaded_ohm)
            through.append(2 * port_ohm / emf)
            along.append(mode.before(port_ohm, length_m * (_ALONG[1:] + _ALONG[:-1]) / 2)[1] / emf)
        imbalance = (
            -port_ohm * self.drawing.section.imbalance_ohm * np.mean(along[0] * along[1], -1, keepdims=True)
        )
        residual = np.array([2e-9 * port_ohm * s * coils.residual_nh / (coil_ohm[0] * coil_ohm[1])])
        return dict(zip(_PATHS, (*coupled, *through, imbalance, residual), strict=True))


class _Coil(Link):
    """Port 3 to coil 6 over mode Z (0), or coil 7 to port 4 over mode Y (1)."""

    def __init__(self, name: str, section: Section, mode: int, hz: float, conditions: Conditions) -> None:
        self.name, self.hz, self._section, self._mode = name, hz, section, mode
        self._drawing, levels = section.drawing, section.drawing.levels
        # An amplifier at its limit sends. The vehicle's fault detectors listen, or the ground's tone detectors.
        self.drive_v = self._drive_v = conditions.drive_v or 2 * levels.limit_v
        least_gain = min(abs(tone.gain) for tone in self._drawing.ground_sends.tones)
        self.least = (
            conditions.least_mv or 1e3 * (levels.vehicle_fault_v, levels.limit_v / 2 / least_gain)[mode]
        )
        self.warnings = []
        self.ends_m, self.nulls_m = self._drawing.section.ends_m, np.empty(0)
        self.judged_m = inside_m(self.ends_m, self._drawing.coils.length_mm / 1e3)
        self.constants, self.speed_criterion = section.mode(mode, hz), ""

    def coupling_h(self, position_m: Floats) -> Complexes:
        turns = (self._drawing.coils.crossed, self._drawing.coils.plain)[self._mode].turns
        return self._section.mutual_h(position_m, self.hz)[:, self._mode] / turns

    def current_a(self, position_m: Floats) -> Complexes:
        port_ohm = self._drawing.section.port_ohm
        volts, amps = self.constants.before(port_ohm, self.length_m)
        left_m = np.clip(self.ends_m[1] - position_m, 0, self.length_m)
        return self.constants.before(port_ohm, left_m)[1] / (volts + SOURCE_OHM * amps)

    def _tones_hz(self) -> list[float]:
        return [self.hz]

    def _level(self, tone: int, paths: Paths) -> Floats:
        return np.asarray(np.abs(500 * self._drive_v * paths[_PATHS[self._mode]]))

    def level(self, position_m: Floats, coupling_h: Complexes) -> Floats:
        mutual_h, tones = self._section.mutual_h(position_m, self.hz), enumerate(self._tones_hz())
        each = [self._level(tone, self._section.paths(hz, position_m, mutual_h)) for tone, hz in tones]
        return np.broadcast_to(np.min(each, axis=0), position_m.shape)

    def weakest_by_length(self, length_m: Floats) -> Floats:
        judged_h = self._section.mutual_h(self.judged_m, self.hz)
        weakest_h = judged_h[np.abs(judged_h.prod(axis=1)).argmin()]
        tried_m = length_m[::-4][::-1]  # every length would take four times as long
        each = [
            self._level(tone, self._section.distributed(hz, tried_m[:, None], _ALONG, weakest_h)).min(axis=1)
            for tone, hz in enumerate(self._tones_hz())
        ]
        return np.asarray(np.interp(length_m, tried_m, np.min(each, axis=0)))

    def needs_s(self) -> float:
        return 0.0

    def circuit(self) -> dict[str, Any]:
        through, between = (
            abs(self._section.empty(self.hz)[path][0]) for path in (_PATHS[2 + self._mode], (3, 4))
        )
        return super().circuit() | {
            "lumped": self._section.lumped,
            "mode": "ZY"[self._mode],
            "through_loss_db": -20 * np.log10(through),
            "mode_isolation_db": -20 * np.log10(max(between, 1e-10)),
        }


class _Loop(_Coil):
    """A tone sounds where K·cos θ, the real part of its loop's gain, is over 1. Phase shifters are as drawn."""

    level_key = "loop_gain"

    def __init__(self, name: str, section: Section) -> None:
        drawing = section.drawing
        self._way = drawing.direction(name == "vehicle_sends")
        self._resonators = (drawing.absent,) if name == "absent" else self._way.tones
        super().__init__(name, section, 0, self._tones_hz()[len(self._resonators) // 2], Conditions())
        self.least = 1.0
        self._warn_of_phase()
        self.speed_criterion = f"the weakest tone grows by {_GROWTH_DB:g} dB, from noise, within the section"

    def _warn_of_phase(self) -> None:
        x = self.judged_m[:: self.judged_m.size // 50]
        mutual_h, tones = self._section.mutual_h(x, self.hz), enumerate(self._tones_hz())
        gains = [self._gain(tone, self._section.paths(hz, x, mutual_h)) for tone, hz in tones]
        if (off_deg := np.abs(np.angle(gains, deg=True)).max()) > _PHASE_DEG_MAX:
            self.warnings.append(
                f"{self.name}: at a gap of {self._section.gap_m * 1e3:g} mm the loop is up to {off_deg:.0f}° out of "
                "phase. Set its phase_deg for this line and these coils. No setting mends a phase that turns along it."
            )

    def _tones_hz(self) -> list[float]:
        return [each.frequency_hz for each in self._resonators]

    def _level(self, tone: int, paths: Paths) -> Floats:
        return self._gain(tone, paths).real

    def _gain(self, tone: int, paths: Paths) -> Complexes:
        resonator = self._resonators[tone]
        if self.name == "absent":
            rest = paths[3, 4] + paths[3, 12] * self._drawing.link.gain * paths[13, 4]
        else:
            own, other = paths[3, 4], paths[7, 6]
            own, other = (other, own) if self.name == "vehicle_sends" else (own, other)
            repeater = self._way.repeater.response(resonator.frequency_hz)
            rest = own + paths[3, 6] * paths[7, 4] * repeater / (1 - repeater * other)
        return np.asarray(resonator.gain * rest)

    def needs_s(self) -> float:
        if self.name == "absent":
            return 0.0
        growth_per_s = min(each.decay_per_s for each in self._resonators) * (self.judged.min() - 1)
        return float(_GROWTH_DB / transmission.DB_PER_NEPER / growth_per_s)


def links(drawing: Drawing, gap_mm: float, conditions: Conditions) -> Iterator[Link]:
    """The coils are at the carrier, or else at f2. The loops are always at their own tones."""
    if conditions.bandwidth_hz:
        raise validity.OutsideModel("--bandwidth: a three-wire unit's is its resonators' q. Leave it out")
    hz = conditions.carrier_hz or drawing.tones_hz["f2"]
    section = Section(drawing, gap_mm, hz)
    yield from (_Coil(name, section, mode, hz, conditions) for mode, name in enumerate(("coil_6", "coil_7")))
    yield from (_Loop(name, section) for name in ("ground_sends", "vehicle_sends"))
    absent = _Loop("absent", section)
    absent.warnings += section.warnings()
    yield absent
