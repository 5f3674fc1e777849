"""The settings together with the drawing: where passes run, what is captured, and how the DUT is set up."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fixtures.physics.field import Coupling
from fixtures.systems.speed import Drawing
from instruments.roles import Move
from procedures.acquisition.capture import Capture
from procedures.acquisition.motion import run_up_m
from procedures.acquisition.recorder import Listen, range_for
from procedures.acquisition.session import Session
from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.budget import Budget
from procedures.systems.speed.settings import Settings, Setup

SETTLE_S = 0.03  # at the start of a capture, in which the DUT's outputs are not evaluated
BANDWIDTH_HZ = 1e3  # the most that a moved pass needs, which is for PSK
_LEAST_BANDWIDTH_HZ = 250.0
_HZ_PER_M_S = 500.0  # gives a phasor every 0.4 mm
_SAMPLES_A_GATE = 4000  # of the encoder and the clocked lines, between the two crossings
_SAMPLES_A_PULSE = 4


@dataclass(frozen=True)
class Nulls:
    """Where the drawing predicts the two nulls at one gap."""

    first_m: float
    second_m: float
    stretch: float  # the change in their distance over a change in gap
    width_m: float  # the level beside a null over its slope
    fade: float  # the relative change in the slope at a null over a change in gap
    slope_ratio: float  # that slope, over the one which the drawing gives off the bench

    @property
    def distance_m(self) -> float:
        return self.second_m - self.first_m


class Config:
    """Positions are the carriage's. `first_m` and `second_m` are those of the two crossings."""

    def __init__(self, settings: Settings, drawing: Drawing) -> None:
        self.settings, self.drawing = settings, drawing
        self.first_m, self.second_m = (float(x) for x in drawing.crossings_m)
        line = drawing.crossed
        lead_m = min(line.crossings_mm[0] - line.start_mm, line.end_mm - line.crossings_mm[1]) / 1e3
        self.reach_m = 0.85 * lead_m  # the furthest that a pass goes beyond a crossing
        self.margin_m = min((self.second_m - self.first_m) / 4, lead_m / 2)  # and the least
        self.static_m = self.first_m - self.margin_m  # where the carriage stands for measurements at rest
        receiver = drawing.receiver
        self.commanded_m_s = receiver.commanded_km_h / drawing.km_h(1.0)
        self.overspeed_m_s = self.commanded_m_s * (1 + receiver.overspeed_pct / 100)
        self._nulls: dict[float, Nulls] = {}
        self._mounting_terms: dict[tuple[BenchAccuracy, tuple[float, float]], Budget] = {}
        self._ranges_v: dict[str, float] = {}

    @property
    def gaps_mm(self) -> list[float]:
        settings = self.settings
        simulated = [settings.played_gap_mm] if settings.played_km_h else []
        return [*settings.gaps_mm, *(settings.changing_gap_mm or ()), *simulated]

    @cached_property
    def coupling(self) -> Coupling:
        """One turn's coupling to the crossed line, as drawn."""
        return self.drawing.antenna.coupling(self.drawing.crossed)

    def nulls(self, gap_m: float) -> Nulls:
        if gap_m not in self._nulls:
            first_m, second_m = self.drawing.nulls_m(gap_m).tolist()
            stretch = (float(np.ptp(self.drawing.nulls_m(gap_m + 1e-3))) - (second_m - first_m)) / 1e-3
            level, beside = self.drawing.coupling_h(
                "crossed", np.array([self.static_m, first_m - 1e-4]), gap_m
            )
            width_m = float(abs(level / beside)) * 1e-4
            slope, raised, as_drawn = (
                self._slope_ohm_m(*each)
                for each in (
                    (self.drawing, gap_m),
                    (self.drawing, gap_m + 1e-4),
                    (self.drawing.as_drawn, gap_m),
                )
            )
            fade = (raised / slope - 1) / 1e-4
            self._nulls[gap_m] = Nulls(first_m, second_m, stretch, width_m, fade, slope / as_drawn)
        return self._nulls[gap_m]

    def mounting_terms_m(self, accuracy: BenchAccuracy, gaps_m: tuple[float, float]) -> Budget:
        """What the mounting's corrections leave in the distance between the nulls, each at its own gap."""

        def distance_m(drawing: Drawing) -> float:
            return float(drawing.nulls_m(gaps_m[1])[1] - drawing.nulls_m(gaps_m[0])[0])

        if (accuracy, gaps_m) not in self._mounting_terms:
            self._mounting_terms[accuracy, gaps_m] = terms.mounting(accuracy, self.drawing, distance_m)
        return self._mounting_terms[accuracy, gaps_m]

    def _slope_ohm_m(self, drawing: Drawing, gap_m: float) -> float:
        """How steeply f2 on the crossed line, over the antenna current, passes through the first crossing."""
        before, after = (
            drawing.transfer_ohm("crossed", drawing.transmitter.f2_hz, self.first_m + x, gap_m)
            for x in (-1e-3, 1e-3)
        )
        return abs(after - before) / 2e-3

    def tones_hz(self, setup: Setup) -> tuple[float, ...]:
        """f2 is always tone 0."""
        transmitter = self.drawing.transmitter
        f1_hz = () if setup.arrangement == "c" else (transmitter.f1_hz(setup.m),)
        return (transmitter.f2_hz, *f1_hz)

    def relays(self, setup: Setup) -> dict[str, bool] | None:
        """The relays that set the receiver to this setup, or None if it cannot be so set."""
        return self.drawing.relays_for(setup.arrangement, setup.m)

    def receives(self, setup: Setup) -> bool:
        """Whether the DUT's own outputs can be evaluated in this setup."""
        return bool(self.drawing.wiring.clocked) and self.relays(setup) is not None

    @property
    def main_setup(self) -> Setup:
        """The setup for steps that use only one: the first in which the DUT's outputs can be tested."""
        return next(filter(self.receives, self.settings.setups), self.settings.setups[0])

    def listen(
        self, setup: Setup, signals: Iterable[str], speed_m_s: float, bandwidth_hz: float | None = None
    ) -> Listen:
        """What to capture of a pass at this speed. The bandwidth is by default the least that a moved pass needs."""
        ranges = {signal: self._range_v(signal) for signal in ("exciter", *signals)}
        if bandwidth_hz is None:
            for_f1_hz = {"none": 0.0, "am": 1.25 * self.settings.am_hz, "psk": BANDWIDTH_HZ}[setup.modulation]
            for_nulls_hz = _HZ_PER_M_S * speed_m_s * max(1.0, 10 / min(self.gaps_mm))
            bandwidth_hz = min(BANDWIDTH_HZ, max(_LEAST_BANDWIDTH_HZ, for_f1_hz, round(for_nulls_hz, -1)))
        for_gate_hz = _SAMPLES_A_GATE * speed_m_s / (self.second_m - self.first_m)
        for_pulses_hz = _SAMPLES_A_PULSE * 1e3 / self.drawing.receiver.pulse_ms
        rate_hz = self.settings.rate_hz
        return Listen(
            ranges,
            self.tones_hz(setup),
            bandwidth_hz,
            rate_hz,
            lines=bool(self.drawing.wiring.clocked),
            slow_rate_hz=min(max(for_gate_hz, for_pulses_hz, BANDWIDTH_HZ), rate_hz / 4),
            reference="exciter",
        )

    def _range_v(self, signal: str) -> float:
        if signal not in self._ranges_v:
            drawing, transmitter = self.drawing, self.drawing.transmitter
            peak_v = self.settings.drive_v  # two carriers, each halved by the 50 Ω input
            if signal == "antenna_current":
                peak_v *= transmitter.amps_per_volt * transmitter.monitor_ohm
            elif signal != "exciter":
                line = drawing.lines[signal]
                middle_m = ((line.start_mm + line.end_mm) / 2 - drawing.antenna.ahead_mm) / 1e3
                over_m = self.static_m if signal == "crossed" else middle_m
                ohm = drawing.transfer_ohm(signal, transmitter.f2_hz, over_m, min(self.gaps_mm) / 1e3)
                peak_v *= transmitter.amps_per_volt * abs(ohm)
            self._ranges_v[signal] = range_for(peak_v)
        return self._ranges_v[signal]

    def ends_m(self, bench: Session, speed_m_s: float) -> tuple[float, float]:
        """Where a pass starts and ends, so that the carriage is at this speed over both crossings."""
        beyond_m = min(
            self.reach_m, max(self.margin_m, run_up_m(speed_m_s, bench.limits) + self.margin_m / 2)
        )
        return round(self.first_m - beyond_m, 3), round(self.second_m + beyond_m, 3)

    def move(self, bench: Session, name: str, setup: Setup, listen: Listen, move: Move) -> Capture:
        """Capture one pass, from where the carriage stands."""
        notes = {
            "setup": setup.model_dump(),
            "from_m": [bench.position_m, bench.gap_m],
            "to_m": [move.position_m, move.gap_m],
            "speed_m_s": move.speed_m_s,
        }
        with bench.capture(name, listen, **notes) as recorder:
            recorder.wait(SETTLE_S)
            recorder.travel(move)
        return recorder.capture

    def is_before(self, bench: Session) -> bool:
        """Whether the carriage is nearer to the start of a forward pass than to its end."""
        return bench.position_m < (self.first_m + self.second_m) / 2

    def cross(self, bench: Session, name: str, setup: Setup, gap_m: float, speed_m_s: float) -> Capture:
        """Capture one pass from the nearer end of the section. Its direction is added to its name."""
        forward = self.is_before(bench)
        start_m, end_m = self.ends_m(bench, speed_m_s)[:: 1 if forward else -1]
        bench.goto(start_m, gap_m)
        name += " forward" if forward else " back"
        listen = self.listen(setup, setup.lines, speed_m_s)
        return self.move(bench, name, setup, listen, Move(end_m, gap_m, speed_m_s))


def setup_of(capture: Capture) -> Setup:
    return Setup.model_validate(capture.notes["setup"])
