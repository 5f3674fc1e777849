"""Measurements with the generator driving: the line's transfers, as complex ratios to the drive."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.parts import SOURCE_OHM
from fixtures.systems.three_wire.drawing import INFORMATION, PORT_SIGNALS, TONES
from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from procedures.acquisition.recorder import Listen, range_for
from procedures.framework.step import StepData
from procedures.metrology import terms
from procedures.metrology.ratio import Ratio
from procedures.systems.three_wire.laboratory import COUPLINGS, SWEPT_TONE
from procedures.systems.three_wire.settings import BREAKS, Config
from procedures.systems.three_wire.wording import SECTION
from reports.phrases import say

DWELL_S = 0.06
_BANDWIDTH_HZ = 200.0


def listen_driven(config: Config, signals: Mapping[str, float], frequency_hz: float) -> Listen:
    """One tone on `source` and on `signals`, which gives the highest level that each can reach."""
    peaks_v = {"source": config.settings.drive_v, **signals}
    ranges = {name: range_for(peak_v) for name, peak_v in peaks_v.items()}
    return Listen(
        ranges, (frequency_hz,), _BANDWIDTH_HZ, config.rate_hz, slow_rate_hz=1e3, reference="source"
    )


def ratio(
    config: Config, capture: Capture, signal: str, chosen: NDArray[np.bool_] | slice = slice(None)
) -> Ratio:
    """The mean of a signal over `source`, in all of a capture or a part."""
    source, port_ohm = capture.phasor("source")[chosen], config.drawing.section.port_ohm
    least_v = config.settings.drive_v * port_ohm / (port_ohm + SOURCE_OHM)  # with the port shorted
    if np.abs(source).min() < least_v / 2:
        raise RigError(
            say(
                "The generator's drive did not reach `source` in capture `{name}`. Check the cable from "
                "output 1 to the fixture, and the one from `source` to the DAQ.",
                name=capture.name,
            )
        )
    each = capture.phasor(signal)[chosen] / source
    independent = terms.independent_samples(each.size, capture)
    return Ratio(complex(each.mean()), float(each.std() / math.sqrt(2 * independent)), 1, 2 * independent - 2)


# The line's states: the break relay that is energised, if any, and the words for it on the certificate.
STATES = {**SECTION, "break_1": BREAKS["wire-1"].title, "break_1p": BREAKS["wire-1p"].title}
_BIN_M = 0.025
_S21 = Ratio(2)  # a matched port has half of `source` on it


class Spot(NamedTuple):
    """One capture with the carriage at rest: the state of the line, the port driven and the tone."""

    state: str
    port: int
    tone: str

    @property
    def name(self) -> str:
        return f"driven/{self.state}/{self.port}/{self.tone}"

    @property
    def dwell_s(self) -> float:
        """The leakage between the coils is faint, and has little margin, so it is given longer."""
        return DWELL_S * (2.5 if (self.state, self.port) == ("empty", 7) else 1)

    @property
    def heard(self) -> tuple[int, ...]:
        """The ports to which a transfer is wanted."""
        if self.state == "occupied":
            return (dict(COUPLINGS)[self.port],)
        return {3: (4, 12) if self.state == "empty" else (4,), 13: (4,), 7: (6,)}[self.port]


SPOTS = (
    *(Spot("empty", 3, tone) for tone in TONES),
    Spot("empty", 13, "fa"),
    *(Spot("empty", 7, tone) for tone in INFORMATION),
    *(Spot(state, 3, tone) for state in ("break_1", "break_1p") for tone in TONES[:-1]),
    *(Spot("occupied", port, tone) for port, _ in COUPLINGS for tone in INFORMATION),
)


def spot_m(config: Config, state: str) -> float:
    """Where the vehicle stands while the line is in this state."""
    return config.middle_m if state == "occupied" else config.outside_m[0]


@dataclass(frozen=True)
class Transfers:
    """The transfers (S21) between the line's and the coils' ports, from the first step's captures.

    Each is referred from the bench's conditions to the drawing's.
    """

    config: Config
    data: StepData
    _known: dict[tuple[object, ...], Any] = field(default_factory=dict)

    def at(self, state: str, path: tuple[int, int], tone: str) -> Ratio:
        if (key := (state, path, tone)) not in self._known:
            config, capture = self.config, self.data.captures[Spot(state, path[0], tone).name]
            place = config.drawing.tones_hz[tone], spot_m(config, state), config.gaps_m[0]
            referred = Ratio(complex(config.lab.transfer_ratio(path, *place, state)))
            self._known[key] = _S21 * referred * ratio(config, capture, PORT_SIGNALS[path[1]])
        return cast(Ratio, self._known[key])

    def along(self, gap_m: float, path: tuple[int, int]) -> dict[float, Ratio]:
        """A transfer at `SWEPT_TONE` by position, over the section's tested length."""
        if (gap_m, path) not in self._known:
            self._known[gap_m, path] = self._along(gap_m, path)
        return cast(dict[float, Ratio], self._known[gap_m, path])

    def _along(self, gap_m: float, path: tuple[int, int]) -> dict[float, Ratio]:
        capture = self.data.captures[f"coupling/{gap_m * 1e3:g}/{path[0]}"]
        first_m, last_m = self.config.inside_m
        width_m = max(_BIN_M, 20 * self.config.settings.speed_m_s / capture.rate_hz, (last_m - first_m) / 200)
        edges_m = np.linspace(first_m, last_m, max(1, round((last_m - first_m) / width_m)) + 1)
        bins = np.digitize(capture.position_m, edges_m)
        places_m = (edges_m[:-1] + edges_m[1:]) / 2
        ratios = self.config.lab.transfer_ratio(
            path, self.config.drawing.tones_hz[SWEPT_TONE], places_m, gap_m
        )
        seen = [ratio(self.config, capture, PORT_SIGNALS[path[1]], bins == n) for n in range(1, edges_m.size)]
        # The noise is the same all along, and one place has too few samples to size it for the worst of many.
        counts = np.bincount(bins, minlength=edges_m.size)[1 : edges_m.size]
        pooled = math.sqrt(np.mean(counts * np.square([each.noise for each in seen])))
        dof = sum(each.dof for each in seen)
        return {
            float(x): _S21
            * Ratio(complex(referred))
            * replace(each, noise=pooled / math.sqrt(count), dof=dof)
            for x, referred, each, count in zip(places_m, ratios, seen, counts, strict=True)
        }

    @cached_property
    def round_trips(self) -> dict[tuple[float, float], Ratio]:
        """The product of both couplings at `SWEPT_TONE`, by position and gap."""
        products: dict[tuple[float, float], Ratio] = {}
        for gap_m in self.config.swept_gaps_m:
            down, up = (self.along(gap_m, path) for path in COUPLINGS)
            products |= {(x, gap_m): down[x] * up[x] for x in down}
        return products
