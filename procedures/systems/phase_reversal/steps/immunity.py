"""An interfering tone in a plain loop beside the line, raised until the reversals are miscounted.

A line and its antenna have no outputs of their own. So what errs is looprig's reference decoder, on their signal.
"""

import math
from functools import partial

import numpy as np

from fixtures.physics.field import Floats
from fixtures.physics.parts import SOURCE_OHM, Line
from fixtures.systems.phase_reversal import Drawing
from fixtures.systems.phase_reversal.stretch import bounds_m, midways_m, stretch_over
from instruments.errors import RigError
from instruments.roles import Move, Sine
from procedures.acquisition.capture import Capture
from procedures.acquisition.session import Session
from procedures.decoders.errors import NoSignal
from procedures.decoders.reversals import find_reversals, referenced
from procedures.framework.conditions import conditions
from procedures.framework.plotting import Rows
from procedures.framework.step import StepData, StepResult
from procedures.framework.track import SWEEP_ROLES, SystemStep, require_top_speed
from procedures.metrology import terms
from procedures.metrology.accuracy import rectangular
from procedures.metrology.budget import type_b
from procedures.metrology.discrepancies import reversals_per_crossing
from procedures.metrology.measurement import MeasuredValue, least_spec, no_value
from procedures.systems.phase_reversal.sections import sections
from procedures.systems.phase_reversal.settings import Settings, listening, transfer_per_henry
from reports.phrases import say

# Only a plan that asks for this step has it, so it can be required to give the limit.
IMMUNITY = least_spec(
    "immunity_min_db", say("Interference at the reference decoder's first error"), "dB", optional=True
)

_CARRIER_SHARE = 0.25  # of `drive_v`, which leaves the tone room to outgrow the carrier
_STEP_DB = 2.0
_LADDER_DB = np.arange(-40.0, 12.1, _STEP_DB)  # the tone's EMF over the carrier's
_FIRST_SHARE = 0.05  # the ladder is entered where the drawn tone is this much of the drawn signal
_CROSSINGS = 2
_ARRIVES_DB = 3.0  # how far the tone may be from the drawing's, against the carrier


class Immunity(SystemStep[Settings, Drawing]):
    """At the widest gap, centred, over the closest pair of crossings that the bench reaches from the datum."""

    title = say("Immunity")
    measures = (IMMUNITY,)
    requires = SWEEP_ROLES
    captures = 10

    @property
    def _tone_hz(self) -> float:
        return self.settings.carrier_hz + (self.settings.interferer_offset_hz or 0.0)

    def in_words(self) -> str:
        settings = self.settings
        what = say(
            "A tone of {tone_khz:g} kHz in a loop beside the line rises by {step_db:g} dB a sweep, until "
            "crossings are miscounted.",
            tone_khz=self._tone_hz / 1e3,
            step_db=_STEP_DB,
        )
        return conditions(
            what,
            gaps_mm=[max(settings.gaps_mm)],
            speeds_m_s=[settings.speed_m_s],
            carriers_hz=[settings.carrier_hz],
            drive_v=_CARRIER_SHARE * settings.drive_v,
        )

    def acquire(self, bench: Session) -> None:
        settings, drawing, gap_mm = self.settings, self.drawing, max(self.settings.gaps_mm)
        reached = sections(drawing, stretch_over(drawing, settings.span_mm), bench.limits.position_m)[
            0
        ].crossings
        pairs = [
            reached[index : index + _CROSSINGS] for index in range(max(1, len(reached) - _CROSSINGS + 1))
        ]
        crossings = min(pairs, key=lambda pair: float(np.ptp(drawing.line.crossings_m[pair])))
        ends_m = list(bounds_m(drawing, crossings))
        require_top_speed(settings.speed_m_s, bench.limits, ends_m[1] - ends_m[0], "speed_m_s")
        carrier = Sine(settings.carrier_hz, _CARRIER_SHARE * settings.drive_v)
        x = np.linspace(ends_m[0], ends_m[1], 50)
        tone_share = float(
            self._drawn_v(drawing.interference_loop, x).max() / self._drawn_v(drawing.line, x).max()
        )
        # The ladder ends at an error long before the tone could reach the range of a sweep at full drive.
        listen = listening(settings, drawing, min(settings.gaps_mm))
        bench.goto(ends_m[0], gap_mm / 1e3)
        first_db = min(20 * math.log10(_FIRST_SHARE / tone_share), 0.0)
        for tone_db in _LADDER_DB[first_db - _STEP_DB < _LADDER_DB].tolist():
            tone_v = carrier.amplitude_v * 10 ** (tone_db / 20)
            bench.play(carrier, Sine(self._tone_hz, tone_v))
            notes = {"tone_v": tone_v, "crossings": [crossings.start, crossings.stop]}
            with bench.capture(f"immunity {tone_db:+g} dB", listen, **notes) as recorder:
                recorder.travel(Move(ends_m[1], gap_mm / 1e3, settings.speed_m_s))
            ends_m.reverse()
            if self._error(recorder.capture):
                break

    def _drawn_v(self, line: Line, position_m: Floats) -> Floats:
        """The antenna's level for each volt of EMF that drives the line, or the loop."""
        settings, drawing = self.settings, self.drawing
        at_hz = (
            settings if line is drawing.line else settings.model_copy(update={"carrier_hz": self._tone_hz})
        )
        per_henry = abs(transfer_per_henry(at_hz, drawing)) * drawing.line.termination_ohm
        henries = drawing.antenna.coupling(line).exact(position_m, max(settings.gaps_mm) / 1e3)
        return np.asarray(np.abs(per_henry * henries / (SOURCE_OHM + line.loop_ohm(at_hz.carrier_hz))))

    def _error(self, capture: Capture) -> str:
        """What the decoder got wrong in one sweep, or ""."""
        drawn_m = (
            self.drawing.line.crossings_m[slice(*capture.notes["crossings"])]
            - self.drawing.antenna.ahead_mm / 1e3
        )
        try:
            found = find_reversals(
                capture.time_s, referenced(capture.phasor("antenna"), capture.phasor("line_current"))
            )
        except NoSignal:
            return say("the decoder lost the carrier")
        if set(reversals_per_crossing(capture.position_at(found.times_s), drawn_m)) == {1}:
            return ""
        return say("{found} reversals for {drawn} crossings", found=len(found), drawn=drawn_m.size)

    def evaluate(self, data: StepData) -> StepResult:
        captures = data.named("immunity")
        exposure_db = partial(self._exposure_db, range(*captures[0].notes["crossings"]))
        referred_db = exposure_db(self.drawing) - exposure_db(self.drawing.as_drawn)
        errors = [self._error(capture) for capture in captures]
        levels_db = [self._level_db(capture) + referred_db for capture in captures]
        rows = Rows([say("Loop current over line current (dB)"), say("Reference decoder")])
        for level_db, error in zip(levels_db, errors, strict=True):
            rows.add(f"{level_db:.1f}", error or say("no error"))
        note = say(
            "A tone of {tone_hz:g} Hz in a plain loop along the line, at a gap of {gap_mm:g} mm. "
            "The unit has no outputs of its own: the errors are those of looprig's reference decoder, "
            "and another receiver's may differ.",
            tone_hz=self._tone_hz,
            gap_mm=max(self.settings.gaps_mm),
        )
        table = rows.table(say("Immunity to an interfering tone"), note)
        if errors[0]:
            why = say(
                "{error} with the weakest tone, of {level_db:.1f} dB", error=errors[0], level_db=levels_db[0]
            )
            return StepResult({IMMUNITY: no_value(why)}, [table])
        self._require_tone(captures[-2 if errors[-1] else -1])
        budget = terms.absolute_level_db(data.accuracy, amplified=False)
        budget |= terms.mounting(data.accuracy, self.drawing, exposure_db)
        if not errors[-1]:
            where = say("at least this: the strongest tone caused no error")
            return StepResult({IMMUNITY: MeasuredValue(levels_db[-1], budget, where)}, [table])
        budget[say("step of level")] = type_b(
            rectangular(_STEP_DB / 2), say("half a step of the tone, rectangular")
        )
        return StepResult({IMMUNITY: MeasuredValue(sum(levels_db[-2:]) / 2, budget, errors[-1])}, [table])

    def _exposure_db(self, crossings: range, drawing: Drawing) -> float:
        """The antenna's coupling to the loop over that to the line. A metal bed weakens the wider loop more."""
        x, gap_m = midways_m(drawing, crossings)[0], max(self.settings.gaps_mm) / 1e3
        loop_h, line_h = (
            drawing.antenna.coupling(each).exact(x, gap_m)[0]
            for each in (drawing.interference_loop, drawing.line)
        )
        return 20 * math.log10(abs(loop_h / line_h))

    def _level_db(self, capture: Capture) -> float:
        """The loop's current, from its drive and its drawing, over the line's as measured."""
        loop_a = capture.notes["tone_v"] / abs(
            SOURCE_OHM + self.drawing.interference_loop.loop_ohm(self._tone_hz)
        )
        line_a = float(np.abs(capture.phasor("line_current")).mean()) / self.drawing.line.termination_ohm
        return 20 * math.log10(loop_a / max(line_a, 1e-12))

    def _require_tone(self, capture: Capture) -> None:
        """A loop that is unplugged or out of place would make any unit seem immune."""
        drawing, x = self.drawing, capture.position_m
        knots_m = np.linspace(x.min(), x.max(), 100)
        tone, signal = (
            np.interp(x, knots_m, self._drawn_v(line, knots_m))
            for line in (drawing.interference_loop, drawing.line)
        )
        heard = referenced(capture.phasor("antenna"), capture.phasor("line_current"))
        window = np.hanning(x.size)
        beat = np.exp(-2j * np.pi * (self._tone_hz - self.settings.carrier_hz) * capture.time_s)
        tone_gain = abs(np.sum(heard * beat * window)) / (capture.notes["tone_v"] * np.sum(tone * window))
        signal_gain = np.abs(heard).sum() / (_CARRIER_SHARE * self.settings.drive_v * signal.sum())
        if abs(off_db := 20 * math.log10(max(tone_gain / signal_gain, 1e-6))) > _ARRIVES_DB:
            raise RigError(
                say(
                    "The interfering tone reaches the antenna {off_db:+.0f} dB from what is drawn. Check "
                    "that generator output 2 drives the interference loop, and that the loop lies as the "
                    "fixture's [interferer] says.",
                    off_db=off_db,
                )
            )
