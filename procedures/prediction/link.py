"""One path of a signal between a line and an antenna, at one gap, and the limits that follow from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fixtures.physics.field import Complexes, Floats
from fixtures.physics.transmission import DB_PER_NEPER, Constants
from procedures.prediction.validity import LOSS_DB_MAX

SEARCHED_M = 20_000.0  # the longest line that is tried
_FLOOR_DB = -200.0
_ALONG_A_PIECE = (1 - np.cos(np.linspace(0, np.pi, 33))) / 2  # closest together at the nulls


@dataclass(frozen=True)
class Conditions:
    """What a drawing does not say. None takes the drawing's own figure, or else a usual one."""

    carrier_hz: float | None = None
    drive_v: float | None = None  # peak EMF
    least_mv: float | None = None  # that the receiver needs
    bandwidth_hz: float | None = None  # of the receiver's demodulated signal


class Link(ABC):
    """Positions are the carriage's, in rising order."""

    name: str
    hz: float
    drive_v: float | None  # the peak EMF behind the levels, unless the drawing has its own transmitters
    least: float  # the level that the receiver needs
    level_key = "level_mv"
    ends_m: tuple[float, float]  # with the antenna over each end of the line
    nulls_m: Floats  # about where the signal changes sign
    judged_m: Floats  # where it must reach `least`
    constants: Constants
    warnings: list[str]
    speed_criterion: str
    event_m = np.inf  # any shorter stretch that the receiver must resolve

    @abstractmethod
    def coupling_h(self, position_m: Floats) -> Complexes:
        """One turn's."""

    @abstractmethod
    def current_a(self, position_m: Floats) -> Complexes:
        """The line's under the antenna, for 1 V behind 50 Ω."""

    @abstractmethod
    def level(self, position_m: Floats, coupling_h: Complexes) -> Floats: ...

    @abstractmethod
    def weakest_by_length(self, length_m: Floats) -> Floats:
        """The weakest judged level on a line of this kind of each length, in rising order."""

    @abstractmethod
    def needs_s(self) -> float:
        """For how long the receiver needs its least level. 0 if that does not depend on the vehicle."""

    def circuit(self) -> dict[str, Any]:
        """The line's figures, for the report."""
        each, gamma = self.constants, self.constants.propagation_per_m
        return {
            "impedance_ohm": each.impedance_ohm,
            "velocity_factor": each.velocity_factor,
            "loss_db_km": 1e3 * DB_PER_NEPER * gamma.real,
            "wavelength_mm": 2e3 * np.pi / gamma.imag,
            "delay_s": self.length_m * gamma.imag / (2 * np.pi * self.hz),
            "resistance_ohm_m": each.ohm_m,
            "inductance_h_m": each.henry_m,
            "capacitance_f_m": each.farad_m,
        }

    @property
    def length_m(self) -> float:
        return self.ends_m[1] - self.ends_m[0]

    @cached_property
    def judged(self) -> Floats:
        """The level at `judged_m`."""
        return self.level(self.judged_m, self.coupling_h(self.judged_m))

    def margin_db(self, level: Floats) -> Floats:
        return np.asarray(20 * np.log10(np.maximum(level / self.least, 10 ** (_FLOOR_DB / 20))))

    def speed_m_s(self) -> float | None:
        """The shortest stretch with enough level around a judged place, over the time that the receiver needs."""
        if self.judged.min() <= self.least:
            return 0.0
        if not self.needs_s():
            return None
        edges = np.concatenate([self.ends_m[:1], self.nulls_m, self.ends_m[1:]])
        pieces = edges[:-1, None] + np.diff(edges)[:, None] * _ALONG_A_PIECE
        x = np.unique(np.concatenate([pieces.ravel(), self.judged_m, np.linspace(*self.ends_m, 501)]))
        spare = self.level(x, self.coupling_h(x)) - self.least
        at = np.flatnonzero((spare[:-1] > 0) != (spare[1:] > 0))
        through = x[at] + (x[at + 1] - x[at]) * spare[at] / (spare[at] - spare[at + 1])
        breaks = np.sort(np.concatenate([edges, through]))
        stretch_m = np.diff(breaks)[np.searchsorted(breaks, self.judged_m) - 1].min()
        return float(min(stretch_m, self.event_m) / self.needs_s())

    @cached_property
    def by_length(self) -> tuple[Floats, Floats]:
        """Lengths 0.5 % apart, the drawn one among them, and the least margin in dB at each."""
        most_m = min(
            SEARCHED_M, LOSS_DB_MAX / DB_PER_NEPER / max(self.constants.propagation_per_m.real, 1e-9)
        )
        steps = np.arange(-920, max(1, np.log(most_m / self.length_m) / np.log(1.005)))
        length_m = self.length_m * 1.005**steps
        margin_db = self.margin_db(self.weakest_by_length(length_m))
        margin_db[steps == 0] = self.margin_db(self.judged).min()
        return length_m, margin_db

    def longest_m(self) -> float | None:
        """The length at which a growing line first loses its margin. Standing waves may give it back further on.

        0 if no length has any, and None if it is never lost.
        """
        length_m, margin_db = self.by_length
        works = margin_db > 0
        if not (lost := np.flatnonzero(works[:-1] & ~works[1:])).size:
            return None if works.any() else 0.0
        last = lost[0]
        return float(np.interp(0, -margin_db[last : last + 2], length_m[last : last + 2]))


def inside_m(ends_m: tuple[float, float], clear_m: float) -> Floats:
    """Places along a plain line, this far or a quarter of its length from its ends, and at most a metre apart."""
    length_m = ends_m[1] - ends_m[0]
    clear_m = min(clear_m, length_m / 4)
    return np.linspace(ends_m[0] + clear_m, ends_m[1] - clear_m, max(201, int(length_m) + 1))
