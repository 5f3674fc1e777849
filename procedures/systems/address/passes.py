"""What the bench does for `address`: one forward pass at each gap and speed."""

from typing import Annotated

import numpy as np
from pydantic import Field, field_validator

from fixtures.files.datafile import Spec
from fixtures.physics.field import Floats
from fixtures.physics.parts import SOURCE_OHM
from fixtures.systems.address import Drawing
from instruments.errors import RigError
from instruments.roles import CarriageLimits, Move, Sine
from procedures.acquisition.motion import run_up_m
from procedures.acquisition.recorder import Listen, range_for, rate_for
from procedures.acquisition.session import Session
from procedures.framework.system import BenchRequirements

_PASS_S_MAX = 300.0
_CLEAR_S = 0.02


class Settings(Spec):
    drive_v: float = Field(8.0, ge=0.1, le=10)
    gaps_mm: tuple[Annotated[float, Field(gt=0, le=200)], ...] = Field(
        (10, 20, 30), min_length=1, max_length=20
    )
    speeds_m_s: tuple[Annotated[float, Field(ge=0.02, le=5)], ...] = Field(
        (0.2, 0.6, 1.2), min_length=1, max_length=20
    )

    @field_validator("gaps_mm", "speeds_m_s")
    @classmethod
    def _each_once(cls, values: tuple[float, ...]) -> tuple[float, ...]:
        if len({f"{value:g}" for value in values}) < len(values):
            raise ValueError("list each value once")
        return values


def drawn_volts(settings: Settings, drawing: Drawing, gap_m: float) -> tuple[Floats, dict[str, Floats]]:
    """Positions along a pass, and each signal's level there as drawn."""
    line, hz = drawing.line, drawing.carrier_hz
    amps = settings.drive_v / abs(SOURCE_OHM + line.loop_ohm(hz))
    x = np.arange(*drawing.pass_m, 0.005)
    volts = {
        name: 2 * np.pi * hz * amps * coil.turns * coil.gain * np.abs(coil.coupling(line).exact(x, gap_m))
        for name, coil in drawing.antennas.placed().items()
    }
    return x, {**volts, "line_current": np.full(x.size, amps * line.termination_ohm)}


def needs(settings: Settings, drawing: Drawing) -> BenchRequirements:
    start_m, end_m = drawing.pass_m
    if (end_m - start_m) / min(settings.speeds_m_s) > _PASS_S_MAX:
        raise ValueError(f"speeds_m_s: the slowest pass would take over {_PASS_S_MAX:g} s. Raise its speed")
    return BenchRequirements(
        position_m=(start_m, end_m),
        gap_m=(min(settings.gaps_mm) / 1e3, max(settings.gaps_mm) / 1e3),
        speed_m_s=max(settings.speeds_m_s),
        carriers_hz=(drawing.carrier_hz,),
        rate_hz=rate_for(drawing.carrier_hz),
        amplitude_v=settings.drive_v,
        set_by={
            "position_m": "the fixture's line.start_mm and line.end_mm",
            "gap_m": "gaps_mm",
            "speed_m_s": "speeds_m_s",
            "carriers_hz": "the fixture's carrier_hz",
            "rate_hz": "the fixture's carrier_hz",
            "amplitude_v": "drive_v",
        },
    )


def _check_run_up(speed_m_s: float, drawing: Drawing, limits: CarriageLimits) -> None:
    """A pass certifies a speed only if every crossing is taken at it."""
    (start_m, end_m), crossings_m = drawing.pass_m, drawing.line.crossings_m
    for key, room_m in (("start_mm", crossings_m[0] - start_m), ("end_mm", end_m - crossings_m[-1])):
        if (lack_m := run_up_m(speed_m_s, limits) - room_m) > 1e-6:
            raise RigError(
                f"The carriage cannot take every crossing at {speed_m_s:g} m/s. Lengthen the line at its `{key}` "
                f"by {lack_m * 1e3:.3g} mm or more, or lower `speeds_m_s` in the plan."
            )


def acquire(settings: Settings, drawing: Drawing, session: Session) -> None:
    _check_run_up(max(settings.speeds_m_s), drawing, session.limits)
    start_m, end_m = drawing.pass_m
    _, volts = drawn_volts(settings, drawing, min(settings.gaps_mm) / 1e3)
    ranges = {name: range_for(float(levels.max())) for name, levels in volts.items()}
    clears = "clear" in drawing.wiring.relays
    session.play(Sine(drawing.carrier_hz, settings.drive_v))
    for gap_mm in settings.gaps_mm:
        for speed_m_s in settings.speeds_m_s:
            listen = Listen(
                ranges,
                (drawing.carrier_hz,),
                # A phasor every 0.3 mm, whatever the speed.
                bandwidth_hz=min(max(100.0, 670 * speed_m_s), drawing.carrier_hz / 5),
                rate_hz=rate_for(drawing.carrier_hz),
                lines=bool(drawing.wiring.clocked),
                reference="line_current",
            )
            session.goto(start_m, gap_mm / 1e3)
            if clears:
                session.switch({"clear": True})
            name = f"pass {gap_mm:g} mm {speed_m_s:g} m/s"
            with session.capture(name, listen, gap_mm=gap_mm, speed_m_s=speed_m_s) as recorder:
                recorder.wait(_CLEAR_S)
                if clears:
                    recorder.switch("cleared", {"clear": False})
                recorder.mark("start")
                recorder.travel(Move(end_m, gap_mm / 1e3, speed_m_s))
