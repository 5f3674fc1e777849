"""What the bench does for `point-code`."""

from collections.abc import Iterator
from itertools import product
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from fixtures.files.datafile import Spec
from fixtures.physics.field import Floats
from fixtures.systems.point_code import Drawing
from instruments.roles import Move
from procedures.acquisition.equaliser import play_equalised
from procedures.acquisition.recorder import Listen, range_for, rate_for
from procedures.acquisition.session import Session
from procedures.decoders import dpsk
from procedures.decoders.point_code import find_codes
from procedures.framework.forecast import lost_reversal, require_readable
from procedures.framework.system import BenchRequirements
from procedures.systems.point_code import speeds, transmission

_WARM_UP_S = 0.1  # for the unit's receiver, before each pass
_LINE_RATE_HZ = 10e3
_PASS_S_MAX = 120.0


class Settings(Spec):
    drive_v: float = Field(8.0, ge=0.1, le=10)
    gaps_mm: tuple[Annotated[float, Field(gt=0, le=200)], ...] = Field((25, 10), min_length=1, max_length=20)
    data_speed_m_s: float = Field(0.4, ge=0.02, le=5)
    top_speed_m_s: float = Field(0.8, ge=0.05, le=5)
    # Anything gentler is a steady pass, which the certificate would describe as accelerating and braking.
    accelerating: float = Field(1.28, ge=1.1, le=1.5)
    braking: float = Field(0.70, ge=0.5, le=0.9)


def rounds(settings: Settings, drawing: Drawing) -> int:
    """Trips out and back at changing speed: enough for every gap and every turn."""
    return max(speeds.turns(drawing), len(settings.gaps_mm))


def _ends_m(drawing: Drawing) -> tuple[float, float]:
    """Halfway through the lobe beyond each outer crossing."""
    line, ahead_mm = drawing.line, drawing.antenna.ahead_mm
    start_mm, end_mm = (line.start_mm + line.crossings_mm[0]) / 2, (line.end_mm + line.crossings_mm[-1]) / 2
    return (start_mm - ahead_mm) / 1e3, (end_mm - ahead_mm) / 1e3


def _rate_hz(drawing: Drawing) -> float:
    # At 10/3 of f2, no second or third harmonic of either carrier aliases onto it.
    return rate_for(drawing.f2_hz)


def _means_m_s(settings: Settings, drawing: Drawing, direction: str, turn: int) -> Floats:
    factors = settings.accelerating, settings.braking
    return speeds.mean_speeds_m_s(drawing, direction, turn, factors, settings.top_speed_m_s)


def needs(settings: Settings, drawing: Drawing) -> BenchRequirements:
    start_m, end_m = _ends_m(drawing)
    if (end_m - start_m) / settings.data_speed_m_s > _PASS_S_MAX:
        raise ValueError(f"data_speed_m_s: one pass would take over {_PASS_S_MAX:g} s. Raise it")
    for turn in range(speeds.turns(drawing)):
        means = _means_m_s(settings, drawing, "forward", turn)
        if np.sum(np.diff(drawing.line.crossings_m) / means) > _PASS_S_MAX:
            raise ValueError(
                f"top_speed_m_s: one pass would take over {_PASS_S_MAX:g} s. Raise it, or bring `accelerating` "
                "and `braking` nearer to 1"
            )
    return BenchRequirements(
        position_m=(start_m, end_m),
        gap_m=(min(settings.gaps_mm) / 1e3, max(settings.gaps_mm) / 1e3),
        speed_m_s=max(settings.data_speed_m_s, settings.top_speed_m_s),
        carriers_hz=(drawing.f1_hz, drawing.f2_hz),
        rate_hz=_rate_hz(drawing),
        amplitude_v=settings.drive_v,
        arbitrary_points=transmission.points(drawing, min(drawing.phases)),
        set_by={
            "position_m": "the fixture's line.start_mm, line.end_mm and line.crossings_mm",
            "gap_m": "gaps_mm",
            "speed_m_s": "data_speed_m_s or top_speed_m_s",
            "carriers_hz": "the fixture's f1_hz or m",
            "rate_hz": "the fixture's f1_hz or m",
            "amplitude_v": "drive_v",
            "arbitrary_points": "the fixture's baud (higher), phases (more) or f1_hz (lower)",
        },
    )


def forecast(settings: Settings, drawing: Drawing) -> None:
    def trouble(gap_mm: float) -> str:
        lost = lost_reversal(drawing.line, drawing.antenna, _ends_m(drawing), gap_mm)
        return lost or _misread(settings, drawing, gap_mm)

    require_readable("gaps_mm", sorted({min(settings.gaps_mm), max(settings.gaps_mm)}), trouble)


def _misread(settings: Settings, drawing: Drawing, gap_mm: float) -> str:
    """How the code is lost at this gap because close crossings push each other's nulls out of place, or ""."""
    crossings_m, gaps_mm = speeds.crossings_m(drawing, "forward"), settings.gaps_mm
    shifts_m = drawing.antenna.coupling(drawing.line).nulls_m(crossings_m, gap_mm / 1e3) - crossings_m
    every = range(rounds(settings, drawing))
    turns = [turn for turn in every if gaps_mm[turn % len(gaps_mm)] == gap_mm] or list(every)
    for turn, (direction, late_m) in product(turns, (("forward", shifts_m), ("back", -shifts_m[::-1]))):
        means = _means_m_s(settings, drawing, direction, turn)
        passed_s = np.append(0, np.cumsum(np.abs(np.diff(speeds.crossings_m(drawing, direction))) / means))
        beside = np.pad(means, 1, mode="edge")  # a crossing is passed at the slower of the speeds beside it
        nulls_s = passed_s + late_m / np.minimum(beside[:-1], beside[1:])
        # A change of speed beyond the code's rule misreads at any gap, and is left for the run to show.
        if _reads(drawing, direction, passed_s) and not _reads(drawing, direction, nulls_s):
            moved_mm = np.abs(shifts_m).max() * 1e3
            return f"its nulls lie up to {moved_mm:.1f} mm off, so the code is misread as the speed changes"
    return ""


def _reads(drawing: Drawing, direction: str, reversals_s: Floats) -> bool:
    codes = find_codes(np.unique(reversals_s), len(drawing.code), "long" if drawing.plain == "0" else "short")
    return [code.bits for code in codes] == [speeds.as_met(drawing.code, direction)]


def _listen(settings: Settings, drawing: Drawing, gap_mm: float) -> Listen:
    along_m = np.arange(*_ends_m(drawing), 0.02)
    peak_v = transmission.carrier_v(drawing, settings.drive_v) * sum(
        abs(drawing.volts_per_henry(line, drawing.f2_hz))
        * float(np.abs(drawing.antenna.coupling(line).exact(along_m, gap_mm / 1e3)).max())
        for line in (drawing.line, drawing.data_line)
    )
    return Listen(
        # Twice the drawn peak, so that noise or a wrong gain fails the unit rather than clips.
        dict.fromkeys(drawing.signals, range_for(2 * peak_v)),
        (drawing.f1_hz, drawing.f2_hz),
        dpsk.half_width_hz(drawing.baud),
        _rate_hz(drawing),
        lines=bool(drawing.wiring.clocked),
        slow_rate_hz=_LINE_RATE_HZ,
    )


def _directions(drawing: Drawing, session: Session) -> Iterator[tuple[str, float, float]]:
    """Each pass's direction, start and end, setting out from whichever end is nearer."""
    start_m, end_m = _ends_m(drawing)
    while True:
        yield (
            ("forward", start_m, end_m)
            if session.position_m < (start_m + end_m) / 2
            else ("back", end_m, start_m)
        )


def _run(
    session: Session, name: str, listen: Listen, start_m: float, moves: list[Move], **notes: Any
) -> None:
    session.goto(start_m, moves[0].gap_m)
    resets = "reset" in session.fixture.wiring.relays
    if resets:
        session.switch({"reset": True})
    with session.capture(name, listen, gap_mm=round(moves[0].gap_m * 1e3, 6), **notes) as recorder:
        recorder.wait(_WARM_UP_S)
        if resets:
            recorder.switch("reset released", {"reset": False})
        recorder.mark("set off")
        recorder.travel(*moves)


def _transmit(settings: Settings, drawing: Drawing, session: Session, phases: int) -> None:
    first, second = transmission.waveforms(drawing, phases, settings.drive_v)
    play_equalised(session, first, second, (drawing.f1_hz, drawing.f2_hz), _rate_hz(drawing))


def send_data(settings: Settings, drawing: Drawing, session: Session) -> None:
    gap_mm = max(settings.gaps_mm)
    listen = _listen(settings, drawing, gap_mm)
    for phases, (direction, start_m, end_m) in zip(
        drawing.phases, _directions(drawing, session), strict=False
    ):
        _transmit(settings, drawing, session, phases)
        moves = [Move(end_m, gap_mm / 1e3, settings.data_speed_m_s)]
        _run(session, f"data {phases}-phase", listen, start_m, moves, direction=direction, phases=phases)


def change_speed(settings: Settings, drawing: Drawing, session: Session) -> None:
    phases = max(drawing.phases)  # the hardest on the reference
    _transmit(settings, drawing, session, phases)
    for number, (direction, start_m, end_m) in zip(
        range(2 * rounds(settings, drawing)), _directions(drawing, session), strict=False
    ):
        turn = number // 2
        gap_mm = settings.gaps_mm[turn % len(settings.gaps_mm)]
        means = _means_m_s(settings, drawing, direction, turn)
        _run(
            session,
            f"stepped {number + 1}",
            _listen(settings, drawing, gap_mm),
            start_m,
            _legs(session, speeds.crossings_m(drawing, direction), means, end_m, gap_mm / 1e3),
            direction=direction,
            phases=phases,
            means_m_s=means.tolist(),
        )


def _legs(session: Session, crossings_m: Floats, means_m_s: Floats, end_m: float, gap_m: float) -> list[Move]:
    cruising = speeds.cruising_speeds_m_s(np.abs(np.diff(crossings_m)), means_m_s, session.limits)
    changes = np.flatnonzero(np.diff(cruising))
    moves = [Move(float(crossings_m[index + 1]), gap_m, float(cruising[index])) for index in changes]
    return [*moves, Move(end_m, gap_m, float(cruising[-1]))]
