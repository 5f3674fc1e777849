"""What the bench does for `phase-reversal`."""

from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field, field_validator

from fixtures.files.datafile import Spec
from fixtures.physics.parts import SOURCE_OHM
from fixtures.systems.phase_reversal import Drawing
from instruments.roles import Move, Sine
from procedures.acquisition.recorder import Listen, range_for, rate_for
from procedures.acquisition.session import Session
from procedures.framework.forecast import lost_reversal, require_readable
from procedures.framework.system import BenchRequirements

_SWEEP_S_MAX = 300.0


class Settings(Spec):
    carrier_hz: float = Field(30e3, ge=10e3, le=250e3)
    drive_v: float = Field(8.0, ge=0.1, le=10)
    gaps_mm: tuple[Annotated[float, Field(gt=0, le=200)], ...] = Field(
        (10, 15, 20, 25, 30), min_length=1, max_length=50
    )
    speed_m_s: float = Field(0.5, ge=0.02, le=5)

    @field_validator("gaps_mm")
    @classmethod
    def _each_once(cls, gaps_mm: tuple[float, ...]) -> tuple[float, ...]:
        if len({f"{gap:g}" for gap in gaps_mm}) < len(gaps_mm):
            raise ValueError("list each gap once")
        return gaps_mm


def line_volts(settings: Settings, drawing: Drawing) -> float:
    """Across the termination, as drawn."""
    line = drawing.line
    return settings.drive_v * line.termination_ohm / abs(SOURCE_OHM + line.loop_ohm(settings.carrier_hz))


def transfer_per_henry(settings: Settings, drawing: Drawing) -> complex:
    """The antenna's volts over the termination's, for each henry of one turn's coupling."""
    antenna = drawing.antenna
    return 2j * np.pi * settings.carrier_hz * antenna.turns * antenna.gain / drawing.line.termination_ohm


def _ends_m(drawing: Drawing) -> tuple[float, float]:
    ahead_mm = drawing.antenna.ahead_mm
    return (drawing.line.start_mm - ahead_mm) / 1e3, (drawing.line.end_mm - ahead_mm) / 1e3


def needs(settings: Settings, drawing: Drawing) -> BenchRequirements:
    start_m, end_m = _ends_m(drawing)
    if (end_m - start_m) / settings.speed_m_s > _SWEEP_S_MAX:
        raise ValueError(f"speed_m_s: one sweep would take over {_SWEEP_S_MAX:g} s. Raise it")
    return BenchRequirements(
        position_m=(start_m, end_m),
        gap_m=(min(settings.gaps_mm) / 1e3, max(settings.gaps_mm) / 1e3),
        speed_m_s=settings.speed_m_s,
        carriers_hz=(settings.carrier_hz,),
        rate_hz=rate_for(settings.carrier_hz),
        amplitude_v=settings.drive_v,
        set_by={
            "position_m": "the fixture's line.start_mm and line.end_mm",
            "gap_m": "gaps_mm",
            "speed_m_s": "speed_m_s",
            "carriers_hz": "carrier_hz",
            "rate_hz": "carrier_hz",
            "amplitude_v": "drive_v",
        },
    )


def forecast(settings: Settings, drawing: Drawing) -> None:
    trouble = partial(lost_reversal, drawing.line, drawing.antenna, _ends_m(drawing))
    require_readable("gaps_mm", sorted({min(settings.gaps_mm), max(settings.gaps_mm)}), trouble)


def probe_line(settings: Settings, drawing: Drawing, session: Session) -> None:
    session.play(Sine(settings.carrier_hz, settings.drive_v))
    listen = Listen({"line_current": 10.0}, (settings.carrier_hz,), 1e3, rate_for(settings.carrier_hz))
    with session.capture("line", listen) as recorder:
        recorder.wait(0.05)


def sweep(settings: Settings, drawing: Drawing, session: Session) -> None:
    start_m, end_m = _ends_m(drawing)
    coupling = drawing.antenna.coupling(drawing.line)
    peak_h = float(
        np.abs(coupling.exact(np.arange(start_m, end_m, 0.005), min(settings.gaps_mm) / 1e3)).max()
    )
    line_v = line_volts(settings, drawing)
    antenna_v = line_v * abs(transfer_per_henry(settings, drawing)) * peak_h
    listen = Listen(
        {"antenna": range_for(antenna_v), "line_current": range_for(line_v)},
        (settings.carrier_hz,),
        # A phasor every 0.2 mm, whatever the speed.
        bandwidth_hz=min(max(100.0, 1e3 * settings.speed_m_s), settings.carrier_hz / 5),
        rate_hz=rate_for(settings.carrier_hz),
        reference="line_current",
    )
    session.play(Sine(settings.carrier_hz, settings.drive_v))
    for gap_mm in settings.gaps_mm:
        session.goto(start_m, gap_mm / 1e3)
        for direction, to_m in (("forward", end_m), ("back", start_m)):
            with session.capture(
                f"sweep {gap_mm:g} mm {direction}", listen, gap_mm=gap_mm, direction=direction
            ) as recorder:
                recorder.travel(Move(to_m, gap_mm / 1e3, settings.speed_m_s))
