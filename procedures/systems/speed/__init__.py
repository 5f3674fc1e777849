"""Speed from the time between two crossings (JPS6118988B2). See docs/reference/systems/speed.md."""

from functools import partial
from pathlib import Path

from fixtures.systems.speed import FIXTURE, Drawing
from procedures.framework.forecast import lost_reversal, require_readable
from procedures.framework.step import Step
from procedures.framework.system import BenchRequirements, System
from procedures.systems.speed import changing_gap, exciter, meter, moved, played, rest
from procedures.systems.speed.passes import MovedPasses
from procedures.systems.speed.section import BANDWIDTH_HZ, Section
from procedures.systems.speed.settings import Settings
from procedures.systems.speed.untested import omissions

_METHOD = (
    "The vehicle's transmitter, excited by the generator, drives its antenna over a line with two "
    "crossings. The reference decoder times the two phase reversals of f2 and divides the distance between "
    "the nulls that the drawing predicts by that time. Arrangement (a) takes both carriers from the crossed "
    "line; (b) takes f1, with its data, from an uncrossed line; (c) sends f2 alone and takes its reference "
    "from the uncrossed line. Moved passes were made by the carriage and are judged against its encoder. "
    "Played passes, where listed, were not moved: the coupling measured on a slow pass was played through "
    "the antenna with the carriage at rest. Where the unit's own outputs are wired, they are compared with "
    "the reference decoder."
)


def _stages(settings: Settings, drawing: Drawing) -> list[Step]:
    section = _checked(settings, drawing)
    passes = MovedPasses(section)
    stages = [rest.stage(section), moved.speed_stage(section, passes)]
    if settings.overspeed_trials_pct:
        stages.append(moved.overspeed_stage(section, passes))
    if settings.changing_gap_mm:
        stages.append(changing_gap.stage(section, passes, settings.changing_gap_mm))
    if drawing.wiring.clocked:
        stages.append(moved.outputs_stage(section, passes))
    if played.plays(section):
        stages.append(played.stage(section))
    return stages


def _needs(settings: Settings, drawing: Drawing) -> BenchRequirements:
    section = _checked(settings, drawing)
    plays = played.plays(section)
    speeds_m_s = [*settings.speeds_m_s, *moved.trial_speeds_m_s(section)]
    speeds_m_s += [settings.changing_gap_speed_m_s] * bool(settings.changing_gap_mm)
    speeds_m_s += [settings.mapping_speed_m_s] * bool(plays)
    loops = [(setup, exciter.beats(section, setup)) for setup in settings.setups if setup.arrangement != "c"]
    loops += [(play.setup, play.beats) for play in plays]
    points_set_by = "played_km_h (raise its lowest speed) or setups" if plays else "setups"
    return BenchRequirements(
        position_m=(section.first_m - section.reach_m - 1e-3, section.second_m + section.reach_m + 1e-3),
        gap_m=(min(section.gaps_mm) / 1e3, max(section.gaps_mm) / 1e3),
        speed_m_s=max(speeds_m_s),
        carriers_hz=tuple(sorted({hz for setup in settings.setups for hz in section.tones_hz(setup)})),
        rate_hz=settings.rate_hz,
        amplitude_v=settings.drive_v * (2 if loops else 1),
        arbitrary_points=max((exciter.points(*loop) for loop in loops), default=0),
        set_by={
            "position_m": "the fixture's crossed.start_mm, crossed.end_mm and crossed.crossings_mm",
            "gap_m": "gaps_mm, changing_gap_mm or played_gap_mm",
            "speed_m_s": "speeds_m_s, overspeed_trials_pct, changing_gap_speed_m_s or mapping_speed_m_s",
            "carriers_hz": "the fixture's transmitter.f2_hz",
            "rate_hz": "rate_hz",
            "amplitude_v": "drive_v",
            "arbitrary_points": points_set_by,
        },
    )


def _forecast(settings: Settings, drawing: Drawing) -> None:
    """Over the shortest pass that is made."""
    section = Section(settings, drawing)
    span_m = section.rest_m, section.second_m + section.margin_m
    trouble = partial(lost_reversal, drawing.crossed, drawing.antenna, span_m)
    require_readable("gaps_mm", [max(settings.gaps_mm)], trouble)
    require_readable("changing_gap_mm", settings.changing_gap_mm or (), trouble)
    require_readable("played_gap_mm", [settings.played_gap_mm] if played.plays(section) else [], trouble)


def _checked(settings: Settings, drawing: Drawing) -> Section:
    section, f2_hz = Section(settings, drawing), drawing.transmitter.f2_hz
    if settings.rate_hz < (least_hz := 2 * f2_hz + 5 * BANDWIDTH_HZ):
        raise ValueError(f"rate_hz: is too low for f2 = {f2_hz:g} Hz. Use at least {least_hz:g}")
    for setup in settings.setups:
        if setup.arrangement != "a" and not drawing.uncrossed:
            raise ValueError(f"setups: {setup.label} needs an uncrossed line. Add one to the fixture")
        if setup.arrangement != "c" and exciter.beat_hz(section, setup) < 5 * BANDWIDTH_HZ:
            raise ValueError(
                f"setups: in {setup.label} the carriers are under {5 * BANDWIDTH_HZ:g} Hz apart. Lower m"
            )
    if section.margin_m < (widest_m := max(section.gaps_mm) / 1e3):
        raise ValueError(
            f"gaps_mm: at {widest_m * 1e3:g} mm the nulls run into each other or the line's ends. "
            f"Keep every gap within {section.margin_m * 1e3:.0f} mm"
        )
    if drawing.wiring.clocked and not any(map(section.receives, settings.setups)):
        raise ValueError(
            "setups: the fixture wires the receiver's outputs, but cannot set it to any of these. Add "
            f"arrangement ({drawing.receiver.arrangement}) with m = {drawing.receiver.m}, or wire the relays"
        )
    _check_trials(section)
    _check_plays(section)
    return section


def _check_trials(section: Section) -> None:
    trials, threshold_pct = section.settings.overspeed_trials_pct, section.drawing.receiver.overspeed_pct
    if not trials and "overspeed" not in section.drawing.wiring.clocked:
        return
    doubt_pct = 1.5 * meter.ALARM_DOUBT * (100 + threshold_pct)
    offsets = [trial - threshold_pct for trial in trials]
    if not min(offsets, default=0) < 0 < max(offsets) or min(map(abs, offsets)) < doubt_pct:
        raise ValueError(
            f"overspeed_trials_pct: the fixture's threshold is {threshold_pct:g} %. List a trial on each "
            f"side of it, and none from {threshold_pct - doubt_pct:.1f} to {threshold_pct + doubt_pct:.1f}"
        )


def _check_plays(section: Section) -> None:
    plays = played.plays(section)
    if section.settings.played_km_h and section.drawing.wiring.clocked and not plays:
        raise ValueError(
            "played_km_h: a pass can be played only in arrangement (a) or (b), as in (c) the reference would "
            "reverse too. Add such a setup that the receiver can be set to, or remove played_km_h"
        )
    for play in plays:
        if (
            5 * played.bandwidth_hz(section, play) * played.null_s(section, play)
            < played.FEWEST_OUTPUTS_A_NULL
        ):
            raise ValueError(
                f"played_km_h: at {section.drawing.km_h(play.speed_m_s):.0f} km/h a null is too brief to "
                f"time in {play.setup.label}. Lower the speed, or widen played_gap_mm"
            )


SYSTEM = System(
    name="speed",
    version=1,
    title="Speed",
    method=_METHOD,
    drawing=Drawing,
    fixture=FIXTURE,
    plan=Path(__file__).with_name("plan.toml"),
    model="fixtures.dut_models.speed",
    settings=Settings,
    measures=(*rest.QUANTITIES, *moved.QUANTITIES, changing_gap.ERROR, *meter.MOVED.all, *meter.PLAYED.all),
    steps=_stages,
    requirements=_needs,
    omissions=omissions,
    forecast=_forecast,
)
