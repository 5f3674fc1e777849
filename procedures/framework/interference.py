"""Listening for what the rig's own motors put into the antennas' inputs. Too much is an ERROR, never a FAIL."""

import numpy as np

from fixtures.files.fixture import Fixture
from fixtures.physics.field import Floats
from instruments.errors import RigError
from instruments.roles import Move
from procedures.acquisition.capture import Capture
from procedures.acquisition.recorder import Listen, rate_for
from procedures.acquisition.session import Session
from procedures.framework.self_test import NAME
from procedures.framework.system import BenchRequirements
from procedures.metrology.measurement import Limit, MeasuredValue, MeasurementSpec
from procedures.metrology.verdicts import apply_limits
from reports.fixture_words import fixture_name
from reports.phrases import say
from reports.record import Measurement

SPEC = MeasurementSpec("moving_interference_mv", say("Interference while the carriage moves"), "mV")
_BANDWIDTH_HZ = 2e3  # to each side of each carrier
_WINDOW_S, _JOG_M, _JOG_M_S = 0.03, 0.01, 0.2
_TRIES = 3


def listen_while_moving(session: Session, fixture: Fixture, needs: BenchRequirements) -> Measurement | None:
    """The strongest tone near a carrier that comes with a short move, with the generator off.

    None if the bench or the fixture has no means to tell. A unit may send tones of its own, so only what is absent
    at rest counts, and only if it is there on each of a few moves.
    """
    signals = [name for name in fixture.amplified if name in fixture.wiring.analog]
    if not (signals and needs.carriers_hz and session.homed and "encoder" in session.bench):
        return None
    carriers_hz = tuple(sorted(set(needs.carriers_hz)))
    rate_hz = min(rate_for(carriers_hz[-1]), session.bench.digitizer.rate_max_hz)
    listen = Listen(
        dict.fromkeys(signals, 10.0), carriers_hz, min(_BANDWIDTH_HZ, carriers_hz[0] / 5), rate_hz
    )
    limit_mv, added_v = session.bench.tolerances.interference_mv, np.array(np.inf)
    for _ in range(_TRIES):
        capture = _jog(session, listen)
        added_v = np.minimum(added_v, _added_by_moving(capture))
        if added_v.max() * 1e3 <= limit_mv:
            break
    signal, carrier, index = np.unravel_index(added_v.argmax(), added_v.shape)
    hz = carriers_hz[carrier] + np.fft.fftfreq(added_v.shape[-1], 1 / capture.rate_hz)[index]
    where = say(
        "{khz:.2f} kHz on `{signal}` of {fixture}",
        khz=hz / 1e3,
        signal=signals[signal],
        fixture=fixture_name(fixture.name),
    )
    found = MeasuredValue(max(0.0, float(added_v.max())) * 1e3, where=where)
    return apply_limits(NAME, SPEC, found, Limit(high=limit_mv), "simple").model_copy(
        update={"uncertainty": None}
    )


def refuse_interference(heard: Measurement) -> None:
    if heard.verdict != "PASS":
        raise RigError(
            say(
                "The rig interferes with its own inputs while the carriage moves, so the unit was not judged: "
                "{mv:.3g} mV at {where}, against a limit of {limit:g} mV. Screen and earth the motor cables, and "
                "lead them away from the antennas' cables.",
                mv=heard.value,
                where=heard.where,
                limit=heard.high,
            )
        )


def _jog(session: Session, listen: Listen) -> Capture:
    here_m, gap_m, (low_m, high_m) = session.position_m, session.gap_m, session.limits.position_m
    away_m = here_m + (_JOG_M if here_m + _JOG_M < high_m else -_JOG_M)
    speed_m_s = min(_JOG_M_S, session.limits.speed_max_m_s)
    with session.unrecorded(), session.capture("interference", listen) as recorder:
        recorder.wait(_WINDOW_S + 0.01)
        recorder.travel(Move(max(away_m, low_m), gap_m, speed_m_s), Move(here_m, gap_m, speed_m_s))
        recorder.wait(_WINDOW_S)
    return recorder.capture


def _added_by_moving(capture: Capture) -> Floats:
    """[signal, carrier, frequency]: the peak volts while moving, less twice the most that is near there at rest."""
    size = round(_WINDOW_S * capture.rate_hz)
    window = np.hanning(size)

    def spectrum(first: int) -> Floats:
        piece = capture.phasors[..., first : first + size] * window
        return np.asarray(np.abs(np.fft.fft(piece, 4 * size)) / window.sum())

    away_m = np.abs(capture.position_m - capture.position_m[0])
    halfway = int(np.argmax(away_m > away_m.max() / 2))
    at_rest = np.maximum(spectrum(0), spectrum(capture.phasors.shape[-1] - size))
    nearby = np.max([np.roll(at_rest, shift, axis=-1) for shift in range(-8, 9)], axis=0)
    return np.asarray(spectrum(max(0, halfway - size // 2)) - 2 * nearby)
