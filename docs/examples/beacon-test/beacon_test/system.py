"""The system `beacon`, and its step."""

from dataclasses import dataclass
from pathlib import Path

import looprig as lr
import numpy as np
from pydantic import Field

from beacon_test.drawing import Drawing

FREQUENCY = lr.MeasurementSpec("beacon_frequency_error_pct", "Frequency against the drawing", "%")
LEVEL = lr.MeasurementSpec("beacon_level_v", "Level in the pickup loop, peak", "V")
RATE_HZ, BANDWIDTH_HZ, RANGE_V = 250e3, 5e3, 2.0
SILENT_V = 0.02  # below this, there is no tone to measure


class Settings(lr.Spec):
    listen_s: float = Field(0.1, ge=0.02, le=10)


@dataclass
class Emission(lr.Step):
    """The frequency is the slope of the phasor's angle, and the level is its mean size."""

    drawn_hz: float
    listen_s: float

    measures = (FREQUENCY, LEVEL)
    requires = ("digitizer",)

    def acquire(self, bench: lr.Session) -> None:
        listen = lr.Listen({"pickup": RANGE_V}, (self.drawn_hz,), BANDWIDTH_HZ, RATE_HZ)
        with bench.capture("tone", listen) as recorder:
            recorder.wait(self.listen_s)

    def evaluate(self, data: lr.StepData) -> lr.StepResult:
        capture = data.captures["tone"]
        phasor, time_s = capture.phasor("pickup"), capture.time_s
        volts, spread_v = float(abs(phasor).mean()), float(abs(phasor).std())
        if volts < SILENT_V:
            nothing = lr.MeasuredValue(None, where=f"no tone within {BANDWIDTH_HZ:g} Hz of the drawing's")
            return lr.StepResult({FREQUENCY: nothing, LEVEL: nothing})
        noise_v = spread_v / np.sqrt(np.ptp(time_s) * capture.noise_bandwidth_hz)  # of the mean
        pct_per_rad_s = 100 / (2 * np.pi * self.drawn_hz)
        error_pct = np.polyfit(time_s, np.unwrap(np.angle(phasor)), 1)[0] * pct_per_rad_s
        noise_pct = noise_v / volts / time_s.std() * pct_per_rad_s
        clock_pct = lr.rectangular(data.accuracy.timebase_ppm) / 1e4
        gain_v = lr.rectangular(volts * (10 ** (data.accuracy.gain_db / 20) - 1))
        frequency = lr.MeasuredValue(error_pct, {"timebase": clock_pct, "noise": noise_pct})
        level = lr.MeasuredValue(volts, {"gain": gain_v, "noise": noise_v})
        return lr.StepResult({FREQUENCY: frequency, LEVEL: level})


SYSTEM = lr.System(
    name="beacon",
    title="Trackside beacon",
    method="The powered beacon's field is sampled in a pickup loop, and demodulated at the drawn frequency.",
    settings=Settings,
    drawing=Drawing,
    steps=lambda settings, drawing: [Emission(drawing.frequency_hz, settings.listen_s)],
    requirements=lambda settings, drawing: lr.BenchRequirements(rate_hz=RATE_HZ),
    plan=Path(__file__).with_name("plan.toml"),
    fixture=Path(__file__).with_name("fixture.toml"),
    model="beacon_test.model",
)
