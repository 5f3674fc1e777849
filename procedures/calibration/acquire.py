"""What the rig reads from the reference standard: sweeps along it, and each amplifier's response at rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fixtures.files.datafile import Spec
from fixtures.physics.field import Complexes, Floats
from fixtures.systems.standard import CROSSINGS_MIN, Standard
from instruments.errors import RigError
from instruments.roles import Move, Sine
from procedures.acquisition.capture import Capture
from procedures.acquisition.recorder import Listen, range_for, rate_for
from procedures.acquisition.session import Session
from procedures.decoders.reversals import referenced
from procedures.framework.system import System
from reports.phrases import joined, say

# For the emulated bench, which builds whatever is mounted from its system's model.
SYSTEM = System(
    name="standard",
    title="Reference standard",
    method="",
    settings=Spec,
    drawing=Standard,
    steps=lambda *_: (),
    model="fixtures.dut_models.standard",
)

BESIDE_M = np.array([-0.035, -0.010, -0.003, 0.003, 0.010, 0.035])  # where each crossing's signal is read
_GAPS_M = np.array([0.010, 0.020, 0.035])
_LADDER_HZ = np.geomspace(5e3, 300e3, 8)
_SPEED_M_S, _RUN_UP_M, _DRIVE_V, _LISTEN_S = 0.5, 0.07, 8.0, 0.03
_PATCH_M = 0.0012  # each point is a parabola through the samples this far to either side


@dataclass(frozen=True, eq=False)
class Profile:
    """The antenna's volts over the termination's, beside each crossing at each gap."""

    frequency_hz: float
    crossings_m: Floats
    gaps_m: Floats
    ratios: Complexes  # [gap, crossing, BESIDE_M]


@dataclass(frozen=True, eq=False)
class Ladder:
    """The same ratio at one place and several frequencies, through one input's amplifier."""

    position_m: float
    gap_m: float
    frequencies_hz: Floats
    ratios: Complexes
    with_series: complex  # at the highest frequency, with the standard's resistor in the coil's lead
    contact_ohm: float


def gaps_m(session: Session) -> Floats:
    low_m, high_m = session.limits.gap_m
    gaps = _GAPS_M + max(0.0, low_m + 0.001 - _GAPS_M[0])
    if gaps[-1] > high_m:
        raise RigError(
            say(
                "Calibrating needs gaps of {gaps:g} to {gaps2:g} mm, and the carriage reaches {high_mm:g} "
                "mm. Check `home_gap_mm` in the bench file.",
                gaps=gaps[0] * 1000.0,
                gaps2=gaps[-1] * 1000.0,
                high_mm=high_m * 1000.0,
            )
        )
    return np.asarray(gaps)


def crossings_in_reach(session: Session, standard: Standard) -> Floats:
    (low_m, high_m), crossings_m = session.limits.position_m, standard.line.crossings_m
    reached = crossings_m[(crossings_m - _RUN_UP_M >= low_m) & (crossings_m + _RUN_UP_M <= high_m)]
    if reached.size < CROSSINGS_MIN:
        raise RigError(
            say(
                "The carriage passes {size} of the standard's crossings, and {crossings_min} are needed. "
                "Check the standard's `line.crossings_mm` and the bench file's `home_position_mm`.",
                size=reached.size,
                crossings_min=CROSSINGS_MIN,
            )
        )
    return np.asarray(reached)


def mount(session: Session, standard: Standard) -> None:
    """Have the standard put on the bench, or only its leads moved if it is there already."""
    if session.bench.changer is None:
        parts = [connections(standard), say("Then stand clear of the carriage.")]
        if not isinstance(session.fixture, Standard):
            session.goto(session.position_m, session.limits.gap_m[1])
            parts.insert(0, say("Mount the reference standard."))
        session.ask(joined(parts, " "), ("Ready",))
    session.mount(standard, ask=False)


def connections(standard: Standard) -> str:
    """The inputs follow the plan that was calibrated, so the standard's file alone does not give them."""
    return say(
        "Connect the standard's coil to the amplifier of input {antenna}, its termination to input "
        "{line_current} and its relay contact to input {contact}.",
        **standard.wiring.analog,
    )


def sweep(session: Session, standard: Standard, frequency_hz: float, gaps: Floats) -> Profile:
    """There and back at each gap, so that any lag cancels."""
    crossings_m = crossings_in_reach(session, standard)
    ends_m = [crossings_m[0] - _RUN_UP_M, crossings_m[-1] + _RUN_UP_M]
    if abs(session.position_m - ends_m[1]) < abs(session.position_m - ends_m[0]):
        ends_m.reverse()
    speed_m_s = min(_SPEED_M_S, session.limits.speed_max_m_s)
    listen = _drive(session, standard, frequency_hz, ("antenna", "line_current"), 1e3 * speed_m_s)
    ratios = np.zeros((gaps.size, crossings_m.size, BESIDE_M.size), dtype=np.complex128)
    for index, gap_m in enumerate(gaps.tolist()):
        session.goto(ends_m[0], gap_m)
        for to_m in ends_m[::-1]:
            with session.capture(f"standard {gap_m * 1e3:g} mm", listen) as recorder:
                recorder.travel(Move(to_m, gap_m, speed_m_s))
            ratios[index] += _at(recorder.capture, crossings_m[:, None] + BESIDE_M) / 2
    session.silence()
    return Profile(frequency_hz, crossings_m, gaps, ratios)


def ladder(session: Session, standard: Standard, gap_m: float, frequencies_hz: Sequence[float]) -> Ladder:
    """Midway between two crossings, where the level hardly depends on the position."""
    crossings_m = crossings_in_reach(session, standard)
    position_m = float(crossings_m[crossings_m.size // 2 :][:2].mean())
    session.goto(position_m, gap_m)

    def read(hz: float, signal: str = "antenna") -> complex:
        listen = _drive(session, standard, hz, (signal, "line_current"), 1e3)
        with session.capture(f"standard {hz:.0f} Hz", listen) as recorder:
            recorder.wait(_LISTEN_S)
        return complex(_ratio(recorder.capture, signal).mean())

    contact_ohm = read(frequencies_hz[0], "contact").real * standard.line.termination_ohm
    ratios = np.array([read(hz) for hz in frequencies_hz])
    session.switch({"series": True})
    session.dwell(_LISTEN_S)
    with_series = read(frequencies_hz[-1])
    session.rest()
    return Ladder(position_m, gap_m, np.array(frequencies_hz), ratios, with_series, contact_ohm)


def ladder_hz(session: Session) -> list[float]:
    most_hz = min(session.bench.digitizer.rate_max_hz / rate_for(1.0), _LADDER_HZ[-1])
    return [float(round(hz, -2)) for hz in np.geomspace(_LADDER_HZ[0], most_hz - 50, _LADDER_HZ.size)]


def _drive(
    session: Session, standard: Standard, hz: float, signals: Sequence[str], bandwidth_hz: float
) -> Listen:
    """Play a tone that keeps the antenna's signal near 2 V or less, and say how to listen to it."""
    line, coil = standard.line, standard.antenna
    peak_h = float(np.abs(coil.coupling(line).exact(line.crossings_m[1] + BESIDE_M, _GAPS_M[0])).max())
    amps_per_v = 1 / (50 + line.termination_ohm)
    per_volt = 2 * np.pi * hz * coil.turns * coil.gain * peak_h * amps_per_v
    drive_v = min(_DRIVE_V, 2 / per_volt)
    session.play(Sine(hz, drive_v))
    peaks_v = {
        "antenna": 1.5 * per_volt * drive_v,
        "line_current": drive_v * amps_per_v * line.termination_ohm,
    }
    ranges = {signal: range_for(peaks_v.get(signal, 0.5)) for signal in signals}
    return Listen(ranges, (hz,), min(bandwidth_hz, hz / 5), rate_for(hz), reference="line_current")


def _ratio(capture: Capture, signal: str) -> Complexes:
    line = capture.phasor("line_current")
    if (line_v := float(np.abs(line).mean())) < 0.01:
        raise RigError(say("No current flows in the standard's line. Check its leads and its relay contact."))
    return np.asarray(referenced(capture.phasor(signal), line) / line_v)


def _at(capture: Capture, places_m: Floats) -> Complexes:
    ratio, found = _ratio(capture, "antenna"), []
    for place_m in places_m.ravel():
        near = np.abs(capture.position_m - place_m) < _PATCH_M
        found.append(np.polyfit((capture.position_m[near] - place_m) / _PATCH_M, ratio[near], 2)[-1])
    return np.reshape(found, places_m.shape)
