"""The first step: an open or shorted line fails here, before the carriage moves."""

import math

import numpy as np

from fixtures.systems.phase_reversal import Drawing
from instruments.roles import Sine
from procedures.acquisition.capture import Capture
from procedures.acquisition.recorder import Listen, rate_for
from procedures.acquisition.session import Session
from procedures.framework.conditions import conditions
from procedures.framework.step import StepData, StepResult
from procedures.framework.track import LOOPBACK_ROLES, SystemStep
from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.systems.phase_reversal.settings import Settings, line_volts
from reports.phrases import say

LINE_CURRENT = MeasurementSpec("line_current_error_db", say("Line current against the drawing"), "dB")


class LineContinuity(SystemStep[Settings, Drawing]):
    title = say("Line continuity")
    measures = (LINE_CURRENT,)
    requires = LOOPBACK_ROLES
    stop_on_fail = True

    def in_words(self) -> str:
        what = say("The line is driven and its current is measured, with the carriage at rest.")
        return conditions(what, carriers_hz=[self.settings.carrier_hz], drive_v=self.settings.drive_v)

    def acquire(self, bench: Session) -> None:
        settings = self.settings
        bench.play(Sine(settings.carrier_hz, settings.drive_v))
        listen = Listen({"line_current": 10.0}, (settings.carrier_hz,), 1e3, rate_for(settings.carrier_hz))
        with bench.capture("line", listen) as recorder:
            recorder.wait(0.05)

    def evaluate(self, data: StepData) -> StepResult:
        return StepResult({LINE_CURRENT.name: self.line_current(data.captures["line"], data.accuracy)})

    def line_current(self, capture: Capture, accuracy: BenchAccuracy) -> MeasuredValue:
        phasors = capture.phasor("line_current")
        # Phasors this far apart share no noise, so their product holds the carrier's power alone, however weak.
        lag = math.ceil(8 * capture.rate_hz / capture.noise_bandwidth_hz)
        power = abs(np.mean(phasors[lag:] * np.conj(phasors[:-lag])))
        volts, drawn_v = max(math.sqrt(power), 1e-9), line_volts(self.settings, self.drawing)
        noise = terms.noise_db(np.abs(phasors), volts, terms.independent_samples(phasors.size, capture))
        budget = noise | terms.absolute_level_db(accuracy, amplified=False)
        where = say(
            "{volts:.3g} V across the termination, {drawn_v:.3g} V expected", volts=volts, drawn_v=drawn_v
        )
        if volts < drawn_v / 10:
            where = say("{levels}: the line is open or shorted", levels=where)
        return MeasuredValue(20 * math.log10(volts / drawn_v), budget, where)
