"""Each oscillating loop's gain and phase: the amplifiers' open-loop gains times the line's transfers."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

from fixtures.systems.three_wire.drawing import INFORMATION, TONES
from procedures.metrology import terms
from procedures.metrology.accuracy import rectangular
from procedures.metrology.budget import type_b
from procedures.metrology.measurement import MeasuredValue, no_value
from procedures.metrology.ratio import Ratio
from procedures.systems.three_wire.laboratory import COUPLINGS, SWEPT_TONE, Corrections
from procedures.systems.three_wire.transfers import STATES, Transfers, ratio
from procedures.systems.three_wire.wording import SENDS, at_place
from reports.phrases import joined, say

_FAULTS = {"f01": "break_1", "f02": "break_1p"}
_ONE = Ratio(1)


class Resonance(NamedTuple):
    """A resonator's gain at its peak. `offset_hz` is from the drawn frequency, or None if no peak was found."""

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
    gap_m: float | None = None  # if it runs through the coils

    def corrections(self, line: Transfers) -> Corrections:
        lab, accuracy = line.config.lab, line.data.accuracy
        if self.gap_m is not None:
            return lab.corrections(accuracy, COUPLINGS, self.gap_m)
        if self.kind == "absent":
            return lab.corrections(accuracy, ((3, 12), (13, 4)))
        return lab.corrections(accuracy, ((3, 4),), state="break_1" if self.kind == "fault" else "")

    def phase_error(self, line: Transfers) -> MeasuredValue:
        return self.gain.phase_error(
            line.data.accuracy, self.where, self.position_m, self.corrections(line).degrees
        )

    def decibels(self, line: Transfers) -> MeasuredValue:
        config, accuracy = line.config, line.data.accuracy
        # tanh(x)/x is about 1 − x²/3.
        compression_db = 20 * math.log10(1 - config.loading**2 / 3)
        more: terms.Budget = {
            say("pad"): type_b(
                self.pads * rectangular(config.drawing.harness.pad_tolerance_db),
                say("the fixture's pad_tolerance_db, rectangular"),
            ),
            say("compression"): type_b(
                self.pads * rectangular(compression_db),
                say("the limiter's law at the drive used, rectangular"),
            ),
        }
        more |= self.corrections(line).db
        if self.gap_m is not None:
            more |= terms.gap(accuracy, config.lab.db_per_mm(self.gap_m))
        return self.gain.decibels(accuracy, self.where, position_m=self.position_m, more=more)


@dataclass(frozen=True)
class Loops:
    """The loops with one end as the sender, from the captures of the first two steps."""

    line: Transfers
    sender: str

    def _gains(self, tone: str, signal: str) -> list[Ratio]:
        config, captures = self.line.config, self.line.data.named(f"amplifiers/{self.sender}/{tone}/")
        pad = _ONE if signal == "link" else Ratio(10 ** (config.drawing.harness.pad_db / 20))
        return [ratio(config, capture, signal) * pad for capture in captures]

    def flat(self, tone: str, signal: str) -> Ratio:
        """The gain of a block that is broad at this tone."""
        below, above = self._gains(tone, signal)
        return (below + above) * Ratio(0.5)

    def resonance(self, tone: str, signal: str = "") -> Resonance:
        """A resonator's peak and tuning. A single pole's 1/gain is linear in frequency, so two points fix both."""
        signal = signal or (self.sender if tone in INFORMATION else "ground")
        below, above = self._gains(tone, signal)
        if max(below.relative_noise, above.relative_noise, (below - above).relative_noise) > 0.1:
            return Resonance(self.flat(tone, signal))
        drawn = self.line.config.drawing.resonators(self.sender == "vehicle")[tone]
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
        """The worst-case transfer of a healthy, empty line back to the ground station: its imbalance plus the link."""
        through = self.line.at("empty", (3, 12), tone) * self.flat(tone, "link")
        return self.line.at("empty", (3, 4), tone).size + through.size

    def loops(self) -> Iterator[Loop]:
        at, sends = self.line.at, SENDS[self.sender]
        absent = self.resonance("fa")
        link = self.resonance("fa", "link").at(absent.offset_hz)
        line = at("empty", (3, 12), "fa") * link * at("empty", (13, 4), "fa") + at("empty", (3, 4), "fa")
        yield Loop("absent", joined(["fa", sends]), absent.peak * line)
        for tone in INFORMATION:
            yield self.information(tone, self.line.config.gaps_m)
        for tone, state in _FAULTS.items():
            gain = self.resonance(tone).peak
            yield Loop("fault", joined([tone, STATES[state], sends]), gain * at(state, (3, 4), tone))
            yield Loop(
                "idle",
                say("{tone} on a healthy line, {sends}", tone=tone, sends=sends),
                gain * self._leak(tone),
            )
        for tone in INFORMATION:
            ground, vehicle = self._ends(tone)
            yield Loop(
                "idle",
                say("{tone} in an empty section, {sends}", tone=tone, sends=sends),
                ground * self._leak(tone),
            )
            yield Loop(
                "idle",
                say("{tone} from coil 7 to coil 6, {sends}", tone=tone, sends=sends),
                vehicle * at("empty", (7, 6), tone),
            )

    def information(self, tone: str, gaps_m: Collection[float]) -> Loop:
        """The main loop where it is weakest. Its coupling scales along the track as the swept tone's does."""
        line, (ground, vehicle) = self.line, self._ends(tone)
        down, up = (
            line.at("occupied", path, tone) / line.at("occupied", path, SWEPT_TONE) for path in COUPLINGS
        )
        own = ground * line.at("empty", (3, 4), tone), vehicle * line.at("empty", (7, 6), tone)
        senders_own, repeaters_own = own if self.sender == "ground" else reversed(own)
        # The digitizer's channel errors cancel in this ratio, or are counted in the other factors.
        relative = replace(down * up / (_ONE - repeaters_own), ratios=0)
        gains = {
            at: ground * vehicle * relative * trip + senders_own
            for at, trip in line.round_trips.items()
            if at[1] in gaps_m
        }
        (x, gap_m), gain = min(gains.items(), key=lambda each: each[1].db)
        where = joined([at_place(tone, x, gap_m), SENDS[self.sender]])
        return Loop("information", where, gain, 2, x, gap_m)

    def leads(self) -> Iterator[tuple[str, Ratio]]:
        """Each fault loop's gain over that of the information loop that competes most strongly on a broken line.

        A running tone gives way only to one with over twice its in-phase gain, which is a lead of 6 dB.
        """
        for tone, state in _FAULTS.items():
            rivals = {t: self._ends(t)[0] * self.line.at(state, (3, 4), t) for t in INFORMATION}
            # A broad repeater finds a frequency at which its phase suits. A resonator cannot.
            growth = {t: gain.real if self.sender == "ground" else gain.size for t, gain in rivals.items()}
            rival = max(growth, key=lambda t: growth[t].value.real)
            own = (self.resonance(tone).peak * self.line.at(state, (3, 4), tone)).real
            if own.value.real < own.noise:
                own = replace(own, value=own.noise)
            lead = own / growth[rival] if growth[rival].value.real > 1 else own
            over = say("{tone} over {rival}", tone=tone, rival=rival)
            yield joined([over, STATES[state], SENDS[self.sender]]), lead

    def tuning(self) -> Iterator[MeasuredValue]:
        """Each resonator's distance from its drawn frequency."""
        for tone, signal in (*product(TONES, [""]), ("fa", "link")):
            offset_hz = self.resonance(tone, signal).offset_hz
            where = joined([say("the far-end link") if signal else tone, SENDS[self.sender]])
            if offset_hz is None:
                yield no_value(say("{where}: no resonance", where=where))
            else:
                budget = terms.timebase(self.line.data.accuracy, self.line.config.drawing.tones_hz[tone])
                budget |= terms.noise(offset_hz.noise, offset_hz.dof)
                yield MeasuredValue(abs(offset_hz.value), budget, where)
