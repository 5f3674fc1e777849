"""Before a run: whether the settings of `speed` suit the drawing, what they need, and what they leave out."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import get_args

from fixtures.systems.speed import Drawing
from fixtures.systems.speed.drawing import Arrangement
from procedures.framework.forecast import lost_reversal, require_readable
from procedures.framework.system import BY_PLAN, UNWIRED, BenchRequirements, LeftOut
from procedures.framework.track import single_sweeps, track_requirements
from procedures.systems.speed import dut_outputs, stimulus
from procedures.systems.speed.config import BANDWIDTH_HZ, Config
from procedures.systems.speed.dut_outputs import CARRIAGE, SIMULATED
from procedures.systems.speed.settings import Settings
from procedures.systems.speed.steps import carriage_passes, changing_gap, simulated_passes, static
from procedures.systems.speed.steps.overspeed import FLAG_ERRORS, trial_speeds_m_s
from procedures.systems.speed.steps.simulated_passes import FEWEST_OUTPUTS_A_NULL, bandwidth_hz, null_s
from reports.phrases import say

# A change of gap that alters the level by less than this is lost among the differences between good DUTs.
_LEAST_FADE_DB = 1.0


def omissions(settings: Settings, drawing: Drawing) -> Iterator[LeftOut]:
    config = Config(settings, drawing)
    yield from _of_setups(settings)
    yield from single_sweeps(settings.gaps_mm, settings.speeds_m_s)
    if len(set(settings.played_km_h)) == 1 and simulated_passes.simulations(config):
        yield say("Played speeds other than {km_h:g} km/h", km_h=settings.played_km_h[0]), BY_PLAN
    if not settings.overspeed_trials_pct:
        yield FLAG_ERRORS, say("the plan has no overspeed trials")
    yield from _of_changing_gap(config)
    yield from _of_outputs(config)
    yield from _of_simulated_alarm(config)


def _of_setups(settings: Settings) -> Iterator[LeftOut]:
    for arrangement in get_args(Arrangement):
        if all(setup.arrangement != arrangement for setup in settings.setups):
            yield say("Arrangement ({arrangement})", arrangement=arrangement), BY_PLAN
    ms = {setup.m for setup in settings.setups if setup.arrangement != "c"}
    if not ms:
        yield static.DRIFT, say("no setup sends f1")
    if len(ms) == 1:
        yield say("Carriers with m other than {m}", m=min(ms)), BY_PLAN
    if ms and all(setup.modulation != "am" for setup in settings.setups):
        yield say("Speech as AM on f1"), BY_PLAN
    if 2 not in ms:
        yield static.HARMONIC, say("no setup sends f1 with m = 2")
    if not any(setup.carries_data for setup in settings.setups):
        yield carriage_passes.BIT_ERRORS, say("no setup sends PSK in arrangement (b)")


def _of_changing_gap(config: Config) -> Iterator[LeftOut]:
    if not (gaps_mm := config.settings.changing_gap_mm):
        yield changing_gap.ERROR, BY_PLAN
        return
    drawing = config.drawing
    first, last = (
        abs(drawing.transfer_ohm("crossed", drawing.transmitter.f2_hz, config.static_m, gap_mm / 1e3))
        for gap_mm in gaps_mm
    )
    if abs(20 * math.log10(first / last)) < _LEAST_FADE_DB:
        why = say(
            "from {first:g} to {last:g} mm the level changes by under {db:g} dB",
            first=gaps_mm[0],
            last=gaps_mm[1],
            db=_LEAST_FADE_DB,
        )
        yield say("The effect of a changing gap"), why


def _of_outputs(config: Config) -> Iterator[LeftOut]:
    wired = config.drawing.wiring.clocked
    for line in config.drawing.optional["clocked"]:
        if line not in wired:
            yield say("The unit's {line} output", line=line), UNWIRED
    for measures in (CARRIAGE, SIMULATED):
        yield from ((spec, UNWIRED) for spec in measures if spec not in measures.wired(config))
    if SIMULATED.late not in SIMULATED.wired(config):
        yield dut_outputs.SCATTER, UNWIRED
    if wired and not config.settings.played_km_h:
        for spec in (*SIMULATED.wired(config), dut_outputs.SCATTER):
            yield spec, say("the plan has no played_km_h")
    for setup in config.settings.setups:
        if wired and not config.receives(setup):
            yield (
                say("The unit's outputs in {setup}", setup=setup.label),
                say("the fixture cannot set the receiver to it"),
            )


def _of_simulated_alarm(config: Config) -> Iterator[LeftOut]:
    """A missed alarm can show only at a speed above the threshold, and a false alarm only below it."""
    simulations = simulated_passes.simulations(config)
    if not simulations or "overspeed" not in config.drawing.wiring.clocked:
        return
    clear = [
        simulation.speed_m_s
        for simulation in simulations
        if dut_outputs.is_clear_of_threshold(config, simulation.speed_m_s)
    ]
    km_h = config.drawing.km_h(config.overspeed_m_s)
    if not any(speed > config.overspeed_m_s for speed in clear):
        yield (
            say("A missed overspeed alarm in played passes"),
            say("no played speed is clearly above the threshold of {km_h:g} km/h", km_h=km_h),
        )
    if not any(speed < config.overspeed_m_s for speed in clear):
        yield (
            say("A false overspeed alarm in played passes"),
            say("no played speed is clearly below the threshold of {km_h:g} km/h", km_h=km_h),
        )


def requirements(settings: Settings, drawing: Drawing) -> BenchRequirements:
    config = checked_config(settings, drawing)
    simulations = simulated_passes.simulations(config)
    speeds_m_s = [*settings.speeds_m_s, *trial_speeds_m_s(config)]
    speeds_m_s += [settings.changing_gap_speed_m_s] * bool(settings.changing_gap_mm)
    speeds_m_s += [settings.mapping_speed_m_s] * bool(simulations)
    loops = [(setup, stimulus.beats(config, setup)) for setup in settings.setups if setup.arrangement != "c"]
    loops += [(simulation.setup, simulation.beats) for simulation in simulations]
    points = max((stimulus.points(*loop) for loop in loops), default=0)
    ends_m = config.first_m - config.reach_m - 1e-3, config.second_m + config.reach_m + 1e-3
    carriers_hz = sorted({hz for setup in settings.setups for hz in config.tones_hz(setup)})
    needs = track_requirements(
        position_m=(ends_m, "the fixture's crossed.start_mm, crossed.end_mm and crossed.crossings_mm"),
        gaps_mm=(config.gaps_mm, "gaps_mm, changing_gap_mm or played_gap_mm"),
        speeds_m_s=(
            speeds_m_s,
            "speeds_m_s, overspeed_trials_pct, changing_gap_speed_m_s or mapping_speed_m_s",
        ),
        carriers_hz=(carriers_hz, "the fixture's transmitter.f2_hz"),
        rate_hz=(settings.rate_hz, "rate_hz"),
        amplitude_v=settings.drive_v * (2 if loops else 1),
        arbitrary_points=(
            points,
            "played_km_h (raise its lowest speed) or setups" if simulations else "setups",
        ),
    )

    def equalised_v(memory: int) -> float:
        return max(stimulus.least_peak_v(config, each.setup, each.beats, memory) for each in simulations)

    return replace(needs, equalised_v=equalised_v) if simulations else needs


def forecast(settings: Settings, drawing: Drawing) -> None:
    """Refuse a gap at which a flawless DUT would lose a reversal on the shortest pass that is made."""
    config = Config(settings, drawing)
    span_m = config.static_m, config.second_m + config.margin_m
    problem = partial(lost_reversal, drawing.crossed, drawing.antenna, span_m)
    require_readable("gaps_mm", [max(settings.gaps_mm)], problem)
    require_readable("changing_gap_mm", settings.changing_gap_mm or (), problem)
    require_readable(
        "played_gap_mm", [settings.played_gap_mm] if simulated_passes.simulations(config) else [], problem
    )


def checked_config(settings: Settings, drawing: Drawing) -> Config:
    config, f2_hz = Config(settings, drawing), drawing.transmitter.f2_hz
    if settings.rate_hz < (least_hz := 2 * f2_hz + 5 * BANDWIDTH_HZ):
        raise ValueError(f"rate_hz: is too low for f2 = {f2_hz:g} Hz. Use at least {least_hz:g}")
    for setup in settings.setups:
        if setup.arrangement != "a" and not drawing.uncrossed:
            raise ValueError(f"setups: {setup.label} needs an uncrossed line. Add one to the fixture")
        if setup.arrangement != "c" and stimulus.beat_hz(config, setup) < 5 * BANDWIDTH_HZ:
            raise ValueError(
                f"setups: in {setup.label} the carriers are under {5 * BANDWIDTH_HZ:g} Hz apart. Lower m"
            )
    if config.margin_m < (max_gap_m := max(config.gaps_mm) / 1e3):
        raise ValueError(
            f"gaps_mm: at {max_gap_m * 1e3:g} mm the nulls run into each other or the line's ends. "
            f"Keep every gap within {config.margin_m * 1e3:.0f} mm"
        )
    if drawing.wiring.clocked and not any(map(config.receives, settings.setups)):
        raise ValueError(
            "setups: the fixture wires the receiver's outputs, but cannot set it to any of these. Add "
            f"arrangement ({drawing.receiver.arrangement}) with m = {drawing.receiver.m}, or wire the relays"
        )
    _check_trials(config)
    _check_simulations(config)
    return config


def _check_trials(config: Config) -> None:
    trials, threshold_pct = config.settings.overspeed_trials_pct, config.drawing.receiver.overspeed_pct
    if not trials and "overspeed" not in config.drawing.wiring.clocked:
        return
    dead_band_pct = 1.5 * dut_outputs.ALARM_DEAD_BAND * (100 + threshold_pct)
    offsets = [trial - threshold_pct for trial in trials]
    if not min(offsets, default=0) < 0 < max(offsets) or min(map(abs, offsets)) < dead_band_pct:
        raise ValueError(
            f"overspeed_trials_pct: the fixture's threshold is {threshold_pct:g} %. List a trial on each "
            f"side of it, and none from {threshold_pct - dead_band_pct:.1f} to {threshold_pct + dead_band_pct:.1f}"
        )


def _check_simulations(config: Config) -> None:
    simulations = simulated_passes.simulations(config)
    if config.settings.played_km_h and config.drawing.wiring.clocked and not simulations:
        raise ValueError(
            "played_km_h: a pass can be played only in arrangement (a) or (b), as in (c) the reference would "
            "reverse too. Add such a setup that the receiver can be set to, or remove played_km_h"
        )
    for simulation in simulations:
        if 5 * bandwidth_hz(config, simulation) * null_s(config, simulation) < FEWEST_OUTPUTS_A_NULL:
            raise ValueError(
                f"played_km_h: at {config.drawing.km_h(simulation.speed_m_s):.0f} km/h a null is too brief to "
                f"time in {simulation.setup.label}. Lower the speed, or widen played_gap_mm"
            )
