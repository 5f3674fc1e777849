"""The built-in carriage's switches and motors, which no `$` setting changes.

Lengths are true millimetres from each axis's home switch, in the order X, Y, Z.
"""

X, Y, Z = 0, 1, 2
FAR_SWITCH_MM = (-2200.5, -51.5, -56.5)
CENTRE_Y_MM = -26.0  # where the antennas are over the track's centre line
_BRAKING_MM_S2 = (6000.0, 600.0, 600.0)  # the most that each motor's torque can do
_POLE_PITCH_MM = (1.28, 0.08, 0.08)  # four full steps, at eight microsteps each
_TOUCH_MM = 1e-6


def on_a_switch(axis: int, position_mm: float) -> bool:
    """Both of an axis's switches share one pin, so Grbl cannot tell which end this is."""
    return not FAR_SWITCH_MM[axis] + _TOUCH_MM < position_mm < -_TOUCH_MM


def slip_mm(axis: int, speed_mm_s: float) -> float:
    """How far an axis slides, uncounted, when its steps stop dead at this speed.

    Stopping takes v²/2a. The rotor then settles on the nearest pole, so a short overshoot springs back.
    """
    overshoot_mm = speed_mm_s**2 / (2 * _BRAKING_MM_S2[axis])
    return round(overshoot_mm / _POLE_PITCH_MM[axis]) * _POLE_PITCH_MM[axis]
