"""An antenna over a pair of wires, crossed or plain. By reciprocity, it is the same link whichever sends."""

from typing import Any

import numpy as np

from fixtures.physics.field import Complexes, Floats
from fixtures.physics.parts import SOURCE_OHM, Antenna, Line, beyond_a_bench, makers_figure
from procedures.prediction import validity
from procedures.prediction.link import Conditions, Link, inside_m

USUAL_LEAST_MV, USUAL_BANDWIDTH_HZ = 1.0, 1000.0


class PairLink(Link):
    """`scale` is the receiver's volts over jω · turns · one turn's coupling · the current for 1 V behind 50 Ω.

    `keys` are the line's and the antenna's in the drawing. A line that fits a bench is lumped, as it is there.
    """

    def __init__(
        self,
        name: str,
        keys: tuple[str, str],
        line: Line,
        antenna: Antenna,
        gap_mm: float,
        hz: float,
        scale: complex,
        conditions: Conditions,
    ) -> None:
        self.name, self.hz, self.line, self.antenna, self.scale = name, hz, line, antenna, scale
        self.warnings = validity.check_pair(keys, line, antenna, gap_mm, hz)
        self.ends_m = (line.start_mm - antenna.ahead_mm) / 1e3, (line.end_mm - antenna.ahead_mm) / 1e3
        self.constants = line.constants(hz)
        validity.require_signal(keys[0], self.constants, self.length_m)
        self._profile = antenna.profile(line, gap_mm / 1e3, hz)
        self._lay_out(max(gap_mm + antenna.raised_mm, line.spacing_mm, antenna.length_mm) / 1e3)

        self.drive_v, self.least = conditions.drive_v, conditions.least_mv or USUAL_LEAST_MV
        bandwidth_hz = conditions.bandwidth_hz or USUAL_BANDWIDTH_HZ
        self.settle_s = float(np.hypot(1 / bandwidth_hz, 2 * np.pi * antenna.delay_s(hz)))
        self.speed_criterion = (
            f"the level stays over {self.least:g} mV between two nulls for {self.settle_s * 1e3:.3g} ms, in which "
            f"a receiver of {bandwidth_hz:g} Hz{' behind the tuned antenna' if antenna.tuning_nf else ''} settles"
        )

        self._lumped = False
        if hz <= validity.LUMPED_HZ_MAX and not (
            beyond_a_bench(line) or beyond_a_bench(antenna) or makers_figure(line)
        ):
            ratio = self.current_a(self.judged_m) * (SOURCE_OHM + line.loop_ohm(hz))
            self._lumped = True
            if (off := float(np.abs(ratio - 1).max())) > 0.01:
                self.warnings.append(
                    f"{keys[0]}: it is taken as one lumped impedance, as on a bench. As a transmission line, with "
                    f"its crossings' inductance, its current would differ by {off:.1%}."
                )

    def _lay_out(self, size_m: float) -> None:
        """A flat coil is judged midway between crossings and all along a long interval; an upright one over them."""
        crossings_m = self.line.crossings_m - self.antenna.ahead_mm / 1e3
        if not crossings_m.size:
            self.nulls_m, self.judged_m = crossings_m, inside_m(self.ends_m, 3 * size_m)
            return
        edges_m = np.concatenate([self.ends_m[:1], crossings_m, self.ends_m[1:]])
        midways_m = (edges_m[1:] + edges_m[:-1]) / 2
        if abs(np.sin(np.radians(self.antenna.pitch_deg))) > np.sqrt(0.5):
            self.nulls_m, self.judged_m = midways_m[1:-1], crossings_m
            return
        along_m = inside_m(self.ends_m, size_m)
        after = np.searchsorted(edges_m, along_m)
        clear = np.minimum(edges_m[after] - along_m, along_m - edges_m[after - 1]) > 10 * size_m
        self.nulls_m = crossings_m
        self.judged_m = np.union1d(midways_m[1:-1] if crossings_m.size > 1 else midways_m, along_m[clear])

    def coupling_h(self, position_m: Floats) -> Complexes:
        return self._profile(position_m)

    def current_a(self, position_m: Floats) -> Complexes:
        if self._lumped:
            return np.full(position_m.size, 1 / (SOURCE_OHM + self.line.loop_ohm(self.hz)), np.complex128)
        left_m = np.clip(self.ends_m[1] - position_m, 0, self.length_m)
        amps = self.constants.before(self.line.termination_ohm, left_m)[1]
        return amps / self._emf_v(np.array([self.length_m]))

    def _emf_v(self, length_m: Floats) -> Complexes:
        """The generator's, for one ampere in the termination of a line of each length."""
        volts, amps = self.constants.before(self.line.termination_ohm, length_m)
        # What lies before the line is linear, so two loads give the EMF for any.
        shorted, one_ohm = (SOURCE_OHM + self.line.fed_ohm(ohm, self.hz) for ohm in (0j, 1 + 0j))
        return amps * shorted + volts * (one_ohm - shorted)

    def level(self, position_m: Floats, coupling_h: Complexes) -> Floats:
        per_weber = 2e3 * np.pi * self.hz * self.antenna.turns * self.scale
        return np.abs(per_weber * coupling_h * self.current_a(position_m))

    def weakest_by_length(self, length_m: Floats) -> Floats:
        per_amp = (self.judged / np.abs(self.current_a(self.judged_m))).min()
        # The pattern of standing waves is fixed to the far end, and a longer line only adds to it.
        left_m = np.union1d(length_m, np.linspace(0, length_m[-1], 20_001))
        least_a = np.minimum.accumulate(np.abs(self.constants.before(self.line.termination_ohm, left_m)[1]))
        return np.asarray(
            per_amp * least_a[np.searchsorted(left_m, length_m)] / np.abs(self._emf_v(length_m))
        )

    def needs_s(self) -> float:
        return self.settle_s

    def circuit(self) -> dict[str, Any]:
        amps = np.abs(self.current_a(np.linspace(*self.ends_m, 5001)))
        return super().circuit() | {"lumped": self._lumped, "current_ratio": float(amps.max() / amps.min())}
