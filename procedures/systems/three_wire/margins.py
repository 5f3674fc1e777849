"""Every loop's gain and phase: the amplifiers measured with their loops open, times the line's transfers."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import NamedTuple

from fixtures.systems.three_wire.drawing import INFORMATION, TONES
from instruments.roles import Sine
from procedures.acquisition.session import Session
from procedures.framework.step import FunctionStep, Step, StepData, StepResult
from procedures.metrology.accuracy import rectangular
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest, smallest
from procedures.systems.three_wire.passive import COUPLINGS, STATES, SWEPT_TONE, Transfers
from procedures.systems.three_wire.ratios import DWELL_S, Ratio, listen, ratio
from procedures.systems.three_wire.settings import Setup, sending
from reports.record import Table

QUANTITIES = (
    MeasurementSpec("resonator_error_max_hz", "Tuning error of the resonators", "Hz"),
    MeasurementSpec("absent_loop_gain_min_db", "Gain of the absent loop", "dB"),
    MeasurementSpec(
        "information_loop_gain_min_db", "Gain of the weakest information loop, at the working gaps", "dB"
    ),
    MeasurementSpec("fault_loop_gain_min_db", "Gain of the fault loops on a broken line", "dB"),
    MeasurementSpec("loop_phase_error_max_deg", "Phase error of the loops that must oscillate", "°"),
    MeasurementSpec("idle_loop_gain_max_db", "Gain of the loops that must not oscillate", "dB"),
    MeasurementSpec("fault_dominance_min_db", "Lead of a fault loop over its strongest rival", "dB"),
)

_SIDES = (-1, 1)  # each resonator is driven at its two half-power frequencies
_SETTLING_TIME_CONSTANTS = 8
_FAULTS = {"f01": "break_1", "f02": "break_1p"}
_ONE = Ratio(1)


def stage(setup: Setup) -> Step:
    captures = len(setup.settings.senders) * len(TONES) * len(_SIDES)
    return FunctionStep(
        "Loop margins", QUANTITIES, partial(_acquire, setup), partial(_judge, setup), captures
    )


def _acquire(setup: Setup, session: Session) -> None:
    drawing, drive_v = setup.drawing, setup.settings.drive_v
    most_v = drawing.levels.limit_v + drawing.levels.absent_limit_v
    signals = {"ground": most_v, "vehicle": most_v, "link": drive_v * abs(drawing.link.gain)}
    session.switch({"drive_amplifiers": True})
    for sender in setup.settings.senders:
        for tone, resonator in drawing.resonators(sender == "vehicle").items():
            session.switch(sending(sender, tone, closed=False))
            for side in _SIDES:
                frequency_hz = resonator.frequency_hz * (1 + side / (2 * resonator.q))
                session.play(Sine(frequency_hz, drive_v))
                session.dwell(_SETTLING_TIME_CONSTANTS / resonator.decay_per_s)
                name = f"amplifiers/{sender}/{tone}/{side:+d}"
                with session.capture(name, listen(setup, signals, frequency_hz)) as recorder:
                    recorder.wait(DWELL_S)


class Resonance(NamedTuple):
    """`offset_hz` is from the drawn frequency, and None if no resonance was found."""

    peak: Ratio
    offset_hz: Ratio | None = None
    half_width_hz: float = 0.0

    def at(self, offset_hz: Ratio | None) -> Ratio:
        if self.offset_hz is None or offset_hz is None:
            return self.peak
        return self.peak / (_ONE + (offset_hz - self.offset_hz) * Ratio(1j / self.half_width_hz))


class Loop(NamedTuple):
    kind: str  # absent, information, fault or idle
    where: str
    gain: Ratio
    pads: int = 1  # how many of its factors were measured through the pad
    position_m: float | None = None

    def decibels(self, line: Transfers) -> MeasuredValue:
        setup = line.setup
        more = {
            "pad": self.pads * rectangular(setup.drawing.harness.pad_tolerance_db),
            # tanh(x)/x is about 1 − x²/3.
            "compression": self.pads * rectangular(20 * math.log10(1 - setup.loading**2 / 3)),
        }
        return self.gain.decibels(line.evidence.accuracy, self.where, position_m=self.position_m, more=more)


@dataclass(frozen=True)
class Loops:
    """The loops with one end sending."""

    line: Transfers
    sender: str

    def _gains(self, tone: str, signal: str) -> list[Ratio]:
        setup, captures = self.line.setup, self.line.evidence.named(f"amplifiers/{self.sender}/{tone}/")
        pad = _ONE if signal == "link" else Ratio(10 ** (setup.drawing.harness.pad_db / 20))
        return [ratio(setup, capture, signal) * pad for capture in captures]

    def flat(self, tone: str, signal: str) -> Ratio:
        """The gain of a block that is broad at this tone."""
        below, above = self._gains(tone, signal)
        return (below + above) * Ratio(0.5)

    def resonance(self, tone: str, signal: str = "") -> Resonance:
        """A single pole's reciprocal gain is a straight line in frequency, so two points fix it."""
        signal = signal or (self.sender if tone in INFORMATION else "ground")
        below, above = self._gains(tone, signal)
        if max(below.relative_noise, above.relative_noise, (below - above).relative_noise) > 0.1:
            return Resonance(self.flat(tone, signal))
        drawn = self.line.setup.drawing.resonators(self.sender == "vehicle")[tone]
        reach_hz = drawn.frequency_hz / (2 * drawn.q)
        # Where the line reaches zero: the resonance's offset, and j times its half-width.
        pole = Ratio(reach_hz) * (above + below) / (above - below)
        if pole.value.imag <= 0:
            return Resonance(self.flat(tone, signal))
        peak = above * Ratio(
            1 + 1j * (reach_hz - pole.value.real) / pole.value.imag, pole.noise / pole.value.imag
        )
        return Resonance(peak, pole.real, pole.value.imag)

    def _repeater(self, tone: str) -> Ratio:
        return self.flat(tone, "ground" if self.sender == "vehicle" else "vehicle")

    def _ends(self, tone: str) -> tuple[Ratio, Ratio]:
        """The ground's gain and the vehicle's at an information tone."""
        sent, repeated = self.resonance(tone).peak, self._repeater(tone)
        return (sent, repeated) if self.sender == "ground" else (repeated, sent)

    def _leak(self, tone: str) -> Ratio:
        """The most that a healthy line returns to the ground station, by its imbalance and through the link."""
        through = self.line.at("empty", (3, 12), tone) * self.flat(tone, "link")
        return self.line.at("empty", (3, 4), tone).size + through.size

    def loops(self) -> Iterator[Loop]:
        at, sends = self.line.at, f"{self.sender} sends"
        absent = self.resonance("fa")
        link = self.resonance("fa", "link").at(absent.offset_hz)
        line = at("empty", (3, 12), "fa") * link * at("empty", (13, 4), "fa") + at("empty", (3, 4), "fa")
        yield Loop("absent", f"fa, {sends}", absent.peak * line)
        for tone in INFORMATION:
            yield self.information(tone, self.line.setup.gaps_m)
        for tone, state in _FAULTS.items():
            gain = self.resonance(tone).peak
            yield Loop("fault", f"{tone}, {STATES[state]}, {sends}", gain * at(state, (3, 4), tone))
            yield Loop("idle", f"{tone} on a healthy line, {sends}", gain * self._leak(tone))
        for tone in INFORMATION:
            ground, vehicle = self._ends(tone)
            yield Loop("idle", f"{tone} in an empty section, {sends}", ground * self._leak(tone))
            yield Loop("idle", f"{tone} from coil 7 to coil 6, {sends}", vehicle * at("empty", (7, 6), tone))

    def information(self, tone: str, gaps_m: Collection[float]) -> Loop:
        """The main loop where it is weakest. Its coupling scales along the track as the swept tone's does."""
        line, (ground, vehicle) = self.line, self._ends(tone)
        down, up = (
            line.at("occupied", path, tone) / line.at("occupied", path, SWEPT_TONE) for path in COUPLINGS
        )
        own = ground * line.at("empty", (3, 4), tone), vehicle * line.at("empty", (7, 6), tone)
        senders_own, repeaters_own = own if self.sender == "ground" else reversed(own)
        # The channels' errors cancel in this, or are already counted.
        relative = replace(down * up / (_ONE - repeaters_own), ratios=0)
        gains = {
            at: ground * vehicle * relative * trip + senders_own
            for at, trip in line.round_trips.items()
            if at[1] in gaps_m
        }
        (x, gap_m), gain = min(gains.items(), key=lambda each: each[1].db)
        where = f"{tone} at {x * 1e3:.0f} mm, gap {gap_m * 1e3:g} mm, {self.sender} sends"
        return Loop("information", where, gain, 2, x)

    def leads(self) -> Iterator[tuple[str, Ratio]]:
        """A running tone gives way only to one that grows with over twice its in-phase gain: 6 dB."""
        for tone, state in _FAULTS.items():
            rivals = {t: self._ends(t)[0] * self.line.at(state, (3, 4), t) for t in INFORMATION}
            # A broad repeater finds a frequency at which its phase suits. A resonator cannot.
            growth = {t: gain.real if self.sender == "ground" else gain.size for t, gain in rivals.items()}
            rival = max(growth, key=lambda t: growth[t].value.real)
            own = (self.resonance(tone).peak * self.line.at(state, (3, 4), tone)).real
            if own.value.real < own.noise:
                own = Ratio(own.noise, own.noise, own.ratios)
            lead = own / growth[rival] if growth[rival].value.real > 1 else own
            yield f"{tone} over {rival}, {STATES[state]}, {self.sender} sends", lead

    def tuning(self) -> Iterator[MeasuredValue]:
        timebase = rectangular(self.line.evidence.accuracy.timebase_ppm * 1e-6)
        for tone, signal in (*product(TONES, [""]), ("fa", "link")):
            offset_hz = self.resonance(tone, signal).offset_hz
            where = f"{'the far-end link' if signal else tone}, {self.sender} sends"
            if offset_hz is None:
                yield MeasuredValue(None, where=f"{where}: no resonance")
            else:
                budget = {
                    "noise": offset_hz.noise,
                    "timebase": timebase * self.line.setup.drawing.tones_hz[tone],
                }
                yield MeasuredValue(abs(offset_hz.value), budget, where)


def _judge(setup: Setup, evidence: StepData) -> StepResult:
    line, tolerances = Transfers(setup, evidence), evidence.accuracy
    ways = [Loops(line, sender) for sender in setup.settings.senders]
    loops = [loop for way in ways for loop in way.loops()]

    def gains(kind: str) -> list[MeasuredValue]:
        return [loop.decibels(line) for loop in loops if loop.kind == kind]

    sounding = [loop for loop in loops if loop.kind != "idle"]
    figures = {
        "resonator_error_max_hz": largest(figure for way in ways for figure in way.tuning()),
        "absent_loop_gain_min_db": smallest(gains("absent")),
        "information_loop_gain_min_db": smallest(gains("information")),
        "fault_loop_gain_min_db": smallest(gains("fault")),
        "loop_phase_error_max_deg": largest(
            loop.gain.phase_error(tolerances, loop.where, loop.position_m) for loop in sounding
        ),
        "idle_loop_gain_max_db": largest(gains("idle")),
        "fault_dominance_min_db": smallest(
            lead.decibels(tolerances, where) for way in ways for where, lead in way.leads()
        ),
    }
    idle = sorted((loop for loop in loops if loop.kind == "idle"), key=lambda loop: -loop.gain.db)[:4]
    table = Table(
        title="Loop gains at resonance",
        columns=["Loop", "Must", "Gain (dB)", "Phase (°)"],
        rows=[
            [loop.where, "oscillate", f"{loop.gain.db:+.1f}", f"{loop.gain.degrees:+.0f}"]
            for loop in sounding
        ]
        + [[loop.where, "stay quiet", f"{loop.gain.db:+.1f}", "any"] for loop in idle],
        note="Each information loop is shown where it is weakest. Of the loops that must stay quiet, the four "
        "strongest are shown.",
    )
    return StepResult(figures, [table])
