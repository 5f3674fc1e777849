"""An OpenHTF phase of your own. antenna-slope.toml adds it to a plan."""

import math

import openhtf as htf

from instruments.roles import Sine
from procedures.plugs import RigPlug
from procedures.recorder import Listen


def transfer(session, frequency_hz):
    """The antenna's volts over the line's, at one frequency."""
    session.play(Sine(frequency_hz, amplitude_v=4.0))
    listen = Listen(
        signals={"antenna": 2.0, "line_current": 5.0},  # names from the fixture file, with ranges in volts
        tones_hz=(frequency_hz,),
        bandwidth_hz=1000,
        rate_hz=250_000,
    )
    with session.capture(f"slope {frequency_hz} Hz", listen) as recorder:
        recorder.wait(0.05)
    return abs((recorder.capture.phasor("antenna") / recorder.capture.phasor("line_current")).mean())


@htf.measures(
    htf.Measurement("antenna_slope_db")
    .doc("Antenna's rise from 30 to 60 kHz")
    .with_units("dB")
    .in_range(5.7, 6.3)
)
@htf.plug(rig=RigPlug)
def antenna_slope(test, rig):
    """A coil's voltage doubles with the frequency, unless it resonates or its amplifier is too slow."""
    rig.session.goto(position_m=0.1, gap_m=0.015)  # clear of the crossings
    rise = transfer(rig.session, 60_000) / transfer(rig.session, 30_000)
    test.measurements.antenna_slope_db = 20 * math.log10(rise)
