"""What an operator's hands have done to the unit on the track, never quite exactly."""

import numpy as np

from fixtures.physics.pose import CENTRED, Pose

_SLIP_SHARE = 0.6  # of the tolerance that the operator was given


class Handling:
    """The centred, level pose and the line's datum have stops, so only other settings have errors."""

    def __init__(self, seed: int, tolerance: Pose, *, flawless: bool) -> None:
        self._rng, self._share = np.random.default_rng([seed, 14]), 0.0 if flawless else 1.0
        # Each is the error of a scale, and so the same at every setting.
        self._offset_mm, self._tilt_deg = (
            self._within(tolerance.offset_mm),
            self._within(tolerance.tilt_deg),
        )
        self.by_hand = CENTRED
        self.slid_m = 0.0  # the drawing's position that lies at the track's zero

    def _within(self, half_width: float) -> float:
        return self._share * float(self._rng.uniform(-half_width, half_width))

    def slide(self, to_m: float, within_m: float) -> None:
        self.slid_m = to_m and to_m + self._within(_SLIP_SHARE * within_m)

    def pose(self, axis_mm: float) -> Pose:
        """The antennas' true pose, with the carriage's sideways axis this far from the centre."""
        offset_mm, tilt_deg = self.by_hand.offset_mm + axis_mm, self.by_hand.tilt_deg
        return Pose(offset_mm and offset_mm + self._offset_mm, tilt_deg and tilt_deg + self._tilt_deg)
