"""Whether a channel was clipped: at its format's full scale, or at a scope's unstated range."""

import numpy as np

from instruments.recordings.model import Channel, Samples

_FEWEST_AT_FULL_SCALE = 3
_FEWEST_ON_A_FLAT_TOP = 12
# A sine spends at most 2.4 times as long on its highest code as on the next.
_PILE_UP = 4
_FEWEST_PHASES = 6


class ClipMeter:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self.clipped = 0  # samples so far
        self._first_s = 0.0
        self.peak = 0.0

    def measured(self, samples: Samples, start_s: float, rate_hz: float) -> Samples:
        """The samples, with any marked as over range brought down to the greatest that are not."""
        low, high = float(samples.min()), float(samples.max())
        if np.isinf([low, high]).any():
            over = np.isinf(samples)
            low, high = (float(pick(samples[~over], initial=0)) for pick in (np.min, np.max))
            self._count(np.flatnonzero(over), start_s, rate_hz)
            samples = np.clip(samples, low, high)
        elif low < high:
            for extreme in (low, high):
                at = np.flatnonzero(samples == extreme)
                at_rail = extreme in (self._channel.rails or ()) and len(at) >= _FEWEST_AT_FULL_SCALE
                if at_rail or _is_flat_top(samples, at, extreme == high):
                    self._count(at, start_s, rate_hz)
        self.peak = max(self.peak, -low, high)
        return samples

    def warnings(self) -> list[str]:
        if not self.clipped:
            return []
        return [
            f"Channel {self._channel.name!r} shows clipping in {self.clipped} samples, from "
            f"{self._first_s:.4g} s. That distorts levels and can move crossings: record on a wider range."
        ]

    def _count(self, at: np.ndarray, start_s: float, rate_hz: float) -> None:
        first_s = start_s + at[0] / rate_hz
        self._first_s = min(self._first_s, first_s) if self.clipped else first_s
        self.clipped += len(at)


def _is_flat_top(samples: Samples, at: np.ndarray, is_high: bool) -> bool:
    """Clipping piles samples on one value. So does a clean tone locked to the clock, but at one phase."""
    if len(at) < _FEWEST_ON_A_FLAT_TOP:
        return False
    others = np.delete(samples, at)
    runner_up = others.max() if is_high else others.min()
    if len(at) <= _PILE_UP * np.count_nonzero(others == runner_up):
        return False
    following = samples[np.minimum(at + 1, len(samples) - 1)]
    return len(np.unique(np.rint(following / np.ptp(samples) * 200))) >= _FEWEST_PHASES
