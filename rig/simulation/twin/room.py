"""What an imperfect laboratory does to the rig's motion, amplifiers and relays.

What it does to the unit's own fields and circuits is in the mounted drawing: see `lab.mounting_in`.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from fixtures.dut_models.model import Tone
from fixtures.physics.field import Floats
from rig.simulation.lab import RAIL_HALF_M, RAIL_MIDDLE_M, Lab

SPUR_HZ = 30_310.0  # a stepper driver's chopper
_SHAKE_HZ = 47.0  # the antenna arm's resonance
_FULL_SHAKE_M_S = 0.05  # slower than this, the arm shakes in proportion
_CYCLE_S = 1200.0  # of the air conditioning
_GAIN_PER_K = 200e-6  # two resistors of 100 ppm/K, drifting apart
_SCALE_PER_K = 11e-6  # a steel encoder tape
_BOUNCES = (0.0, 0.3, 0.55, 0.8, 1.0)  # a contact makes and breaks in turn at these shares of the bounce time


class Room:
    def __init__(self, lab: Lab, seed: int) -> None:
        self._lab = lab
        self.home_shift_m = lab.get("home-shift", 0.0) / 1e3
        self._along_rad, self._up_rad, self._cycle_rad = np.random.default_rng([seed, 13]).uniform(
            0, 2 * np.pi, 3
        )

    def speed_m_s(self, step_s: float, *axes_m: Floats) -> Floats | None:
        """How fast the motors run at each instant, or None if none does or nothing depends on it."""
        if not (self._lab.get("vibration") or self._lab.get("stepper-spur")):
            return None
        moved_m = np.abs(np.diff(axes_m)).sum(axis=0)
        return np.append(moved_m, moved_m[-1]) / step_s if moved_m.any() else None

    def carried(
        self, time_s: Floats, position_m: Floats, gap_m: Floats, speed_m_s: Floats | None
    ) -> tuple[Floats, Floats]:
        """Where the antennas are, when the motors put the carriage here."""
        if bow_mm := self._lab.get("rail-bow"):
            gap_m = gap_m - bow_mm / 1e3 * (1 - ((position_m - RAIL_MIDDLE_M) / RAIL_HALF_M) ** 2)
        if speed_m_s is not None and (shake_um := self._lab.get("vibration")):
            peak_m = shake_um / 1e6 * np.minimum(speed_m_s / _FULL_SHAKE_M_S, 1.0)
            turn = 2 * np.pi * _SHAKE_HZ * time_s
            position_m = position_m + peak_m * np.sin(turn + self._along_rad)
            gap_m = gap_m + peak_m * np.sin(turn + self._up_rad)
        return position_m, gap_m

    def scale_ratio(self, now_s: float) -> float:
        """What the encoder reads over the true position. A warm tape is long, so it reads short."""
        return 1 - _SCALE_PER_K * self._warmth_k(now_s)

    def amplify(
        self,
        analog: Mapping[str, Sequence[Tone]],
        amplified: Collection[str],
        now_s: float,
        speed_m_s: Floats | None,
    ) -> Mapping[str, Sequence[Tone]]:
        """The unit's signals as they reach the DAQ."""
        gain, pole_hz = 1 + _GAIN_PER_K * self._warmth_k(now_s), self._lab.get("amplifier-pole", np.inf)
        heard = dict(analog)
        for name in amplified:
            tones = list(analog.get(name, ()))
            if gain != 1 or pole_hz < np.inf:
                tones = [
                    Tone(t.frequency_hz, t.phasor * (gain / (1 + 1j * t.frequency_hz / pole_hz)))
                    for t in tones
                ]
            if speed_m_s is not None and (spur_mv := self._lab.get("stepper-spur")):
                tones.append(Tone(SPUR_HZ, np.where(speed_m_s > 0, complex(spur_mv / 1e3), 0j)))
            heard[name] = tones
        return heard

    def landings(self, first_s: float, energised: bool) -> list[tuple[float, bool]]:
        """When a relay's contact changes, and to what, from its first touch until it is still."""
        bounce_s = self._lab.get("relay-bounce", 0.0) / 1e3
        shares = _BOUNCES if bounce_s else _BOUNCES[:1]
        return [(first_s + share * bounce_s, energised != index % 2) for index, share in enumerate(shares)]

    def _warmth_k(self, now_s: float) -> float:
        return self._lab.get("thermal-drift", 0.0) * float(
            np.sin(2 * np.pi * now_s / _CYCLE_S + self._cycle_rad)
        )
