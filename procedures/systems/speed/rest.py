"""At rest: the antenna current, each line's level, the carriers' lock, and f1's harmonic on f2."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from procedures.acquisition.recorder import RANGES_V
from procedures.acquisition.session import Session
from procedures.decoders.errors import NoSignal
from procedures.decoders.noise import noise_density
from procedures.decoders.two_carrier import measure_lock
from procedures.framework.step import FunctionStep, Step, StepData, StepResult
from procedures.metrology.accuracy import DB_PER_NEPER, BenchAccuracy, rectangular
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.worst_case import largest
from procedures.systems.speed import exciter
from procedures.systems.speed.section import Section, setup_of
from procedures.systems.speed.settings import Setup
from reports.record import Table

CURRENT = MeasurementSpec("speed_antenna_current_error_db", "Antenna current against the drawing", "dB")
LEVEL = MeasurementSpec("speed_line_level_error_db", "Line level at rest against the drawing", "dB")
DRIFT = MeasurementSpec("carrier_drift_hz", "Drift of f2 from its lock to f1", "Hz")
HARMONIC = MeasurementSpec("speed_harmonic_dbc", "Second harmonic of f1 on f2, with m = 2", "dBc")
QUANTITIES = (CURRENT, LEVEL, DRIFT, HARMONIC)

_DWELL_S = 0.3
_EXCITER_DRIFT_HZ = 1e-3


def stage(section: Section) -> Step:
    ms = sorted({setup.m for setup in section.settings.setups if setup.arrangement != "c"})
    setups = [Setup(arrangement="a", m=m) for m in ms] or [Setup(arrangement="c")]
    quantities = (CURRENT, LEVEL) + (DRIFT,) * bool(ms) + (HARMONIC,) * (2 in ms)
    acquire, judge = partial(_acquire, section, setups), partial(_judge, section)
    return FunctionStep(
        "Transmitter and lines at rest", quantities, acquire, judge, len(setups) + (2 in ms), gate=True
    )


def _acquire(section: Section, setups: list[Setup], session: Session) -> None:
    session.goto(section.rest_m, section.settings.gaps_mm[0] / 1e3)
    signals = ["antenna_current", *_lines(section)]
    for setup in setups:
        # On the widest range a unit with too much gain fails here, before it can clip and spoil the run.
        listen = section.listen(setup, signals, 200.0)
        listen = replace(listen, signals={**listen.signals, **dict.fromkeys(signals, RANGES_V[-1])})
        waveforms = {f"rest {setup.m}": exciter.waveform(section, setup)}
        if setup == Setup(arrangement="a", m=2):
            beats = exciter.beats(section, setup)
            waveforms["f1 alone"] = exciter.loop(section, setup, beats, exciter.STEADY, 0 * exciter.STEADY)
        for name, waveform in waveforms.items():
            exciter.play(section, session, setup, waveform)
            with session.capture(name, listen, setup=setup.model_dump()) as recorder:
                recorder.wait(_DWELL_S)


def _lines(section: Section) -> list[str]:
    return sorted({line for setup in section.settings.setups for line in setup.lines})


def _judge(section: Section, evidence: StepData) -> StepResult:
    captures = evidence.named("rest")
    for capture in captures:
        exciter.confirm(section, capture)
    levels = [level for capture in captures for level in _levels(section, capture, evidence.accuracy)]
    figures = {q.name: largest(figure for of, figure, _ in levels if of == q) for q in (CURRENT, LEVEL)}
    rows = [[figure.where, text] for _, figure, text in levels]
    if drifts := [_drift(capture) for capture in captures if len(capture.tones_hz) == 2]:
        figures[DRIFT.name] = largest(drifts)
    if "f1 alone" in evidence.captures:
        alone = evidence.captures["f1 alone"]
        exciter.confirm_level(section, alone, 1, exciter.STEADY)
        (own, _), (share, noise) = (_harmonic(evidence, signal) for signal in ("exciter", "crossed"))
        if DB_PER_NEPER * math.log(own) > evidence.accuracy.distortion_dbc:
            raise RigError(
                f"The rig's own second harmonic of f1 is {DB_PER_NEPER * math.log(own):.0f} dBc, and with m = 2 "
                f"it falls on f2. The bench allows {evidence.accuracy.distortion_dbc:g} dBc. Lower the "
                "plan's drive_v, or have the generator serviced."
            )
        # The rig's harmonic adds to the unit's in an unknown phase, so it may hide its own size.
        budget = {
            "rig's own harmonic": DB_PER_NEPER * math.log1p(own / share / math.sqrt(2)),
            "noise": DB_PER_NEPER * math.log1p(noise),
        }
        figures[HARMONIC.name] = MeasuredValue(
            DB_PER_NEPER * math.log(share), budget, "on the crossed line", section.rest_m
        )
        rows.append(
            ["second harmonic of f1 at the exciter: the rig's own", f"{DB_PER_NEPER * math.log(own):.1f} dBc"]
        )
        rows.append(
            ["second harmonic of f1 on the crossed line", f"{DB_PER_NEPER * math.log(share):.1f} dBc"]
        )
    note = (
        f"With the carriage at {section.rest_m * 1e3:.0f} mm and a gap of {section.settings.gaps_mm[0]:g} mm."
    )
    table = Table(title="At rest", columns=["Signal", "Measured"], rows=rows, note=note)
    return StepResult(figures, [table])


def harmonic_share(evidence: StepData) -> float:
    """What f1's second harmonic adds to f2 on the crossed line, from rig and unit together, over f2."""
    return _harmonic(evidence, "crossed")[0]


def _harmonic(evidence: StepData, signal: str) -> tuple[float, float]:
    """The harmonic over f2, and its relative standard uncertainty."""
    alone = evidence.captures["f1 alone"]
    # Against f1 doubled the harmonic stands still, so it can be averaged far below the noise.
    steady = alone.phasor(signal, 0) * np.exp(-2j * np.angle(alone.phasor("exciter", 1)))
    noise_v = math.sqrt(noise_density(steady) / steady.size) if steady.any() else 1e-12
    harmonic_v = max(float(abs(steady.mean())), noise_v)
    return harmonic_v / _level(evidence.captures["rest 2"], signal, 0)[0], noise_v / harmonic_v


def _level(capture: Capture, signal: str, tone: int) -> tuple[float, float]:
    """A carrier's peak volts, and their standard uncertainty in dB."""
    level = np.abs(capture.phasor(signal, tone)) + 1e-12
    independent = level.size * capture.noise_bandwidth_hz / capture.rate_hz
    return float(level.mean()), float(DB_PER_NEPER * level.std() / level.mean() / math.sqrt(independent))


def _levels(
    section: Section, capture: Capture, bench: BenchAccuracy
) -> Iterator[tuple[MeasurementSpec, MeasuredValue, str]]:
    drawing, gap_m = section.drawing, section.settings.gaps_mm[0] / 1e3
    gains = math.sqrt(2) * rectangular(bench.gain_db)
    for tone, hz in enumerate(capture.tones_hz):
        carrier = f"f{2 - tone} = {hz / 1e3:g} kHz" + (
            f", m = {setup_of(capture).m}" * (len(capture.tones_hz) - 1)
        )
        monitor_v, noise = _level(capture, "antenna_current", tone)
        amps = monitor_v / drawing.transmitter.monitor_ohm
        off_db = DB_PER_NEPER * math.log(
            amps / (_level(capture, "exciter", tone)[0] * drawing.transmitter.amps_per_volt)
        )
        figure = MeasuredValue(
            abs(off_db), {"channel gains": gains, "noise": noise}, f"antenna current, {carrier}"
        )
        yield CURRENT, figure, f"{amps * 1e3:.1f} mA peak ({off_db:+.2f} dB)"
        for line in _lines(section):
            volts, noise = _level(capture, line, tone)
            ohm, raised_ohm = (
                abs(drawing.transfer_ohm(line, hz, section.rest_m, gap))
                for gap in (gap_m, gap_m + bench.gap_mm / 1e3)
            )
            off_db = DB_PER_NEPER * math.log(volts / (amps * ohm))
            budget = {
                "channel gains": gains,
                "gap": rectangular(DB_PER_NEPER * math.log(raised_ohm / ohm)),
                "noise": noise,
            }
            figure = MeasuredValue(abs(off_db), budget, f"{line} line, {carrier}", section.rest_m)
            yield LEVEL, figure, f"{volts * 1e3:.1f} mV peak ({off_db:+.2f} dB)"


def _drift(capture: Capture) -> MeasuredValue:
    m = setup_of(capture).m
    try:
        own = measure_lock(capture.time_s, capture.phasor("exciter", 1), capture.phasor("exciter", 0), m)
    except NoSignal as error:
        raise exciter.undelivered(capture, f"no steady pair of carriers ({error})") from None
    if abs(own.drift_hz) > _EXCITER_DRIFT_HZ + 4 * own.uncertainty_hz:
        raise exciter.undelivered(capture, f"carriers that drift apart at {own.drift_hz:.3g} Hz")
    try:
        lock = measure_lock(
            capture.time_s, capture.phasor("antenna_current", 1), capture.phasor("antenna_current", 0), m
        )
    except NoSignal as error:
        return MeasuredValue(None, where=f"antenna current, m = {m}: {error}")
    # The compared phase holds f2's m − 1 times.
    budget = {
        "noise": lock.uncertainty_hz / (m - 1),
        "exciter": math.hypot(own.drift_hz, own.uncertainty_hz) / (m - 1),
    }
    return MeasuredValue(abs(lock.drift_hz) / (m - 1), budget, f"antenna current, m = {m}")
