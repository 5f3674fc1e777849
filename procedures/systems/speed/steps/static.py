"""At rest: the antenna current, each line's level, the carriers' lock, and f1's harmonic on f2."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from fixtures.systems.speed import Drawing
from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from procedures.acquisition.recorder import RANGES_V
from procedures.acquisition.session import Session
from procedures.decoders.errors import NoSignal
from procedures.decoders.two_carrier import measure_lock
from procedures.framework.conditions import conditions
from procedures.framework.plotting import Rows
from procedures.framework.step import StepData, StepResult
from procedures.framework.track import require_run_up
from procedures.metrology import terms
from procedures.metrology.accuracy import DB_PER_NEPER, BenchAccuracy
from procedures.metrology.budget import type_a, type_b
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec, no_value, size_spec
from procedures.metrology.worst_case import largest
from procedures.systems.speed import stimulus
from procedures.systems.speed.config import Config, setup_of
from procedures.systems.speed.decoding import carrier_level, harmonic
from procedures.systems.speed.plots import LINE_NAMES
from procedures.systems.speed.settings import Setup
from procedures.systems.speed.steps import SpeedStep
from reports.phrases import joined, say

CURRENT = size_spec("speed_antenna_current_error_db", say("Antenna current against the drawing"), "dB")
LEVEL = size_spec("speed_line_level_error_db", say("Line level at rest against the drawing"), "dB")
DRIFT = size_spec("carrier_drift_hz", say("Drift of f2 from its lock to f1"), "Hz")
HARMONIC = MeasurementSpec("speed_harmonic_dbc", say("Second harmonic of f1 on f2, with m = 2"), "dBc")
MEASURES = (CURRENT, LEVEL, DRIFT, HARMONIC)

_DWELL_S = 0.3
_EXCITER_DRIFT_HZ = 1e-3  # the most by which the generator's own carriers may drift apart
_LOCK_DOF = 45  # of a straight line through the blocks that `measure_lock` fits
_OWN_HARMONIC = say("the harmonic measured at the exciter, added in any phase")
_OWN_DRIFT = say("the drift measured at the exciter")


class StaticSignals(SpeedStep):
    title = say("Transmitter and lines at rest")
    stop_on_fail = True

    def __post_init__(self) -> None:
        ms = sorted({setup.m for setup in self.settings.setups if setup.arrangement != "c"})
        self._setups = [Setup(arrangement="a", m=m) for m in ms] or [Setup(arrangement="c")]
        self.measures = (CURRENT, LEVEL) + (DRIFT,) * bool(ms) + (HARMONIC,) * (2 in ms)
        self.captures = len(self._setups) + (2 in ms)

    def in_words(self) -> str:
        what = say("The transmitter sends unmodulated carriers, with the antenna at rest over the lines.")
        return conditions(what, gaps_mm=self.settings.gaps_mm[:1], drive_v=self.settings.drive_v)

    def acquire(self, bench: Session) -> None:
        config = self.config
        rooms_m = {"the crossed line beyond its crossings": config.reach_m}
        require_run_up(max(self.settings.speeds_m_s), bench.limits, "crossing", rooms_m)
        bench.goto(config.static_m, config.settings.gaps_mm[0] / 1e3)
        signals = ["antenna_current", *_lines(config)]
        for setup in self._setups:
            # On the widest range a DUT with too much gain fails here, before it can clip and spoil the run.
            listen = config.listen(setup, signals, 0.0, 200.0)
            listen = replace(listen, signals={**listen.signals, **dict.fromkeys(signals, RANGES_V[-1])})
            waveforms = {f"rest {setup.m}": stimulus.waveform(config, setup)}
            if setup == Setup(arrangement="a", m=2):
                beats = stimulus.beats(config, setup)
                waveforms["f1 alone"] = stimulus.loop(
                    config, setup, beats, stimulus.STEADY, 0 * stimulus.STEADY
                )
            for name, waveform in waveforms.items():
                stimulus.play(config, bench, setup, waveform)
                with bench.capture(name, listen, setup=setup.model_dump()) as recorder:
                    recorder.wait(_DWELL_S)

    def evaluate(self, data: StepData) -> StepResult:
        config = self.config
        captures = data.named("rest")
        for capture in captures:
            stimulus.confirm(config, capture)
        levels = [level for capture in captures for level in _levels(config, capture, data.accuracy)]
        results = {q.name: largest(result for of, result, _ in levels if of == q) for q in (CURRENT, LEVEL)}
        rows = Rows([say("Signal"), say("Measured")])
        for spec, level, text in levels:
            rows.add(level.where, text, flagged=data.flags({spec: level}))
        if drifts := [_drift(capture, data.accuracy) for capture in captures if len(capture.tones_hz) == 2]:
            results[DRIFT.name] = largest(drifts)
        if "f1 alone" in data.captures:
            alone = data.captures["f1 alone"]
            stimulus.confirm_level(config, alone, 1, stimulus.STEADY)
            (own, _), (share, noise) = (harmonic(data, signal) for signal in ("exciter", "crossed"))
            own_dbc, dbc = DB_PER_NEPER * math.log(own), DB_PER_NEPER * math.log(share)
            if own_dbc > data.accuracy.distortion_dbc:
                raise RigError(
                    say(
                        "The rig's own second harmonic of f1 is {own_dbc:.0f} dBc, and with m = 2 it "
                        "falls on f2. The bench allows {distortion_dbc:g} dBc. Lower the plan's drive_v, "
                        "or have the generator serviced.",
                        own_dbc=own_dbc,
                        distortion_dbc=data.accuracy.distortion_dbc,
                    )
                )
            # The rig's harmonic adds to the DUT's in an unknown phase, so it may hide as much as its own size.
            budget: terms.Budget = {
                say("rig's own harmonic"): type_b(
                    DB_PER_NEPER * math.log1p(own / share / math.sqrt(2)), _OWN_HARMONIC
                )
            }
            dof = terms.independent_samples(alone.time_s.size, alone) - 1
            budget |= terms.noise(DB_PER_NEPER * math.log1p(noise), dof)
            budget |= terms.generator(data.accuracy, DB_PER_NEPER)  # it grows in proportion to the drive
            value = results[HARMONIC.name] = MeasuredValue(
                dbc, budget, say("on the crossed line"), config.static_m
            )
            rows.add(say("second harmonic of f1 at the exciter: the rig's own"), f"{own_dbc:.1f} dBc")
            rows.add(
                say("second harmonic of f1 on the crossed line"),
                f"{dbc:.1f} dBc",
                flagged=data.flags({HARMONIC: value}),
            )
        note = say(
            "With the carriage at {x_mm:.0f} mm and a gap of {gap_mm:g} mm.",
            x_mm=config.static_m * 1e3,
            gap_mm=self.settings.gaps_mm[0],
        )
        return StepResult(results, [rows.table(say("At rest"), note)])


def _lines(config: Config) -> list[str]:
    return sorted({line for setup in config.settings.setups for line in setup.lines})


def _levels(
    config: Config, capture: Capture, accuracy: BenchAccuracy
) -> Iterator[tuple[MeasurementSpec, MeasuredValue, str]]:
    """For each carrier, the antenna current and each line's level against the drawing, with a table's text."""
    drawing, gap_m = config.drawing, config.settings.gaps_mm[0] / 1e3
    gains = terms.gain_ratio_db(accuracy)
    unamplified = terms.gain_ratio_db(accuracy.model_copy(update={"amplifier_db": 0.0}))
    for tone, hz in enumerate(capture.tones_hz):
        carrier = f"f{2 - tone} = {hz / 1e3:g} kHz" + (
            f", m = {setup_of(capture).m}" * (len(capture.tones_hz) - 1)
        )
        monitor_v, noise = carrier_level(capture, "antenna_current", tone)
        amps = monitor_v / drawing.transmitter.monitor_ohm
        off_db = DB_PER_NEPER * math.log(
            amps / (carrier_level(capture, "exciter", tone)[0] * drawing.transmitter.amps_per_volt)
        )
        result = MeasuredValue(abs(off_db), unamplified | noise, joined([say("antenna current"), carrier]))
        yield CURRENT, result, say("{ma:.1f} mA peak ({db:+.2f} dB)", ma=amps * 1e3, db=off_db)
        for line in _lines(config):
            volts, noise = carrier_level(capture, line, tone)
            ohm, raised_ohm = (
                abs(drawing.transfer_ohm(line, hz, config.static_m, gap))
                for gap in (gap_m, gap_m + accuracy.gap_mm / 1e3)
            )
            off_db = DB_PER_NEPER * math.log(volts / (amps * ohm))
            budget = gains | terms.gap_db(ohm, raised_ohm) | noise
            budget |= terms.mounting(
                accuracy, drawing, partial(_transfer_db, line, hz, config.static_m, gap_m)
            )
            result = MeasuredValue(
                abs(off_db),
                budget,
                say("{line} line, {carrier}", line=LINE_NAMES[line], carrier=carrier),
                config.static_m,
            )
            yield LEVEL, result, say("{mv:.1f} mV peak ({db:+.2f} dB)", mv=volts * 1e3, db=off_db)


def _transfer_db(line: str, hz: float, position_m: float, gap_m: float, drawing: Drawing) -> float:
    return DB_PER_NEPER * math.log(abs(drawing.transfer_ohm(line, hz, position_m, gap_m)))


def _drift(capture: Capture, accuracy: BenchAccuracy) -> MeasuredValue:
    """How fast f2 drifts from its lock to f1 in the antenna. Raises RigError if the generator's carriers drift."""
    m = setup_of(capture).m
    where = say("antenna current, m = {m}", m=m)
    try:
        own = measure_lock(capture.time_s, capture.phasor("exciter", 1), capture.phasor("exciter", 0), m)
    except NoSignal as error:
        raise stimulus.undelivered(
            capture, say("no steady pair of carriers ({error})", error=error)
        ) from None
    if abs(own.drift_hz) > _EXCITER_DRIFT_HZ + 4 * own.uncertainty_hz:
        raise stimulus.undelivered(
            capture, say("carriers that drift apart at {drift_hz:.3g} Hz", drift_hz=own.drift_hz)
        )
    try:
        lock = measure_lock(
            capture.time_s, capture.phasor("antenna_current", 1), capture.phasor("antenna_current", 0), m
        )
    except NoSignal as error:
        return no_value(joined([where, str(error)], ": "))
    # The lock compares (m − 1) times f2's phase with m times f1's, so f2's own drift is m − 1 times smaller.
    budget = terms.noise(lock.uncertainty_hz / (m - 1), _LOCK_DOF)
    budget[say("exciter")] = type_a(
        math.hypot(own.drift_hz, own.uncertainty_hz) / (m - 1), _LOCK_DOF, _OWN_DRIFT
    )
    drift_hz = abs(lock.drift_hz) / (m - 1)
    return MeasuredValue(drift_hz, budget | terms.timebase(accuracy, drift_hz), where)
