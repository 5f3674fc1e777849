"""A step of your own. slope-step.toml adds it to a plan."""

import math

import looprig as lr

RISE = lr.MeasurementSpec("antenna_rise_db", "Antenna's rise from 30 to 60 kHz", "dB")
TONES_HZ = (30e3, 60e3)
SIGNALS = {"antenna": 2.0, "line_current": 5.0}  # names from the fixture file, with ranges in volts


class AntennaSlope(lr.Step):
    """A coil's voltage doubles with the frequency, unless it resonates or its amplifier is too slow."""

    measures = (RISE,)
    requires = ("generator", "digitizer", "carriage")

    def acquire(self, bench: lr.Session) -> None:
        bench.goto(position_m=0.1, gap_m=0.015)  # clear of the crossings
        for tone_hz in TONES_HZ:
            bench.play(lr.Sine(tone_hz, amplitude_v=4.0))
            listen = lr.Listen(SIGNALS, (tone_hz,), bandwidth_hz=1e3, rate_hz=250e3)
            with bench.capture(f"{tone_hz:g} Hz", listen) as recorder:
                recorder.wait(0.05)

    def evaluate(self, data: lr.StepData) -> lr.StepResult:
        captures = [data.captures[f"{tone_hz:g} Hz"] for tone_hz in TONES_HZ]
        gains = [abs((each.phasor("antenna") / each.phasor("line_current")).mean()) for each in captures]
        # Two channels at two frequencies make four gain errors, which add in quadrature.
        budget = {"channel gains": 2 * lr.rectangular(data.accuracy.gain_db)}
        rise = lr.MeasuredValue(20 * math.log10(gains[1] / gains[0]), budget)
        points = lr.series("measured", TONES_HZ, gains, "points")
        chart = lr.Chart(title="Antenna over line", x_label="Hz", y_label="V/V", series=[points])
        return lr.StepResult({RISE: rise}, items=[chart])
