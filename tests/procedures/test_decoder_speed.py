from contextlib import suppress

import numpy as np
import pytest

from procedures.decoders.errors import NoSignal
from procedures.decoders.speed import measure_speed
from procedures.decoders.two_carrier import check_pair, discriminate, measure_lock, second_carrier_hz
from tests.procedures import decoder_signals as signals

TRACK = signals.line(0.015, signals.SPEED_CROSSINGS_M)
DISTANCE_M = float(np.ptp(TRACK.nulls_m))
TIME_S, POSITION_M = signals.travel(0.35, 0.95, speed_m_s=0.5)


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def carriers(rng, m=2, crossed=True, modulation=1, snr_db=40, unlocked_hz=0.0, wander_rad=0.0, leakage=0.03):
    """Both carriers' phasors, with the receiver's clock 2.3 Hz out at the difference frequency."""
    clock = 2 * np.pi * 2.3 * TIME_S + wander_rad * np.sin(9 * TIME_S)
    line = TRACK.curve(POSITION_M) + 1j * leakage
    f1 = (line if crossed else 1) * modulation * np.exp(1j * ((m - 1) * clock + rng.uniform(0, 7)))
    f2 = line * np.exp(1j * (m * clock + 2 * np.pi * unlocked_hz * TIME_S + rng.uniform(0, 7)))
    return tuple(carrier + signals.noise(rng, len(TIME_S), snr_db) for carrier in (f1, f2))


def test_pairs_that_cannot_work_are_refused():
    for pair in [(2, 1, True), (3, 1, True), (2, 2, False), (4, 2, False), (4, 4, False)]:
        check_pair(*pair)
    for pair, why in [((3, 1, False), "odd"), ((2, 4, False), "4-phase"), ((1, 1, True), "2 or more")]:
        with pytest.raises(ValueError, match=why):
            check_pair(*pair)
    assert second_carrier_hz(60e3, 4) == 80e3


@pytest.mark.parametrize(
    ("m", "crossed", "phases"), [(2, True, 1), (3, True, 1), (4, True, 1), (2, False, 2), (4, False, 4)]
)
@pytest.mark.parametrize(("wander_rad", "leakage"), [(0, 0.03), (1, 0.03), (0, 0.15)])
def test_speed_in_every_arrangement(rng, m, crossed, phases, wander_rad, leakage):
    if phases == 1:
        modulation = 1 + 0.9 * np.sin(2 * np.pi * 400 * TIME_S)
    else:
        symbols = np.exp(1j * signals.psk(rng, TIME_S, phases, 1200))
        modulation = np.convolve(symbols, [0.25, 0.5, 0.25], "same")
    pair = carriers(rng, m, crossed, modulation, wander_rad=wander_rad, leakage=leakage)
    read = discriminate(*pair, m, crossed)
    assert np.abs(read) == pytest.approx(np.abs(pair[1]))
    assert measure_speed(TIME_S, read, DISTANCE_M).speed_m_s == pytest.approx(0.5, rel=5e-4)


def test_the_stated_uncertainty_is_the_real_scatter(rng):
    scores = []
    for _ in range(60):
        speed = measure_speed(TIME_S, discriminate(*carriers(rng, snr_db=20), 2, True), DISTANCE_M)
        scores.append((speed.speed_m_s - 0.5) / speed.uncertainty_m_s)
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.25)


def test_carriers_may_return_with_a_new_phase(rng):
    f1, f2 = carriers(rng)
    on, jump = np.abs(POSITION_M - 0.65) > 0.03, np.where(POSITION_M > 0.65, np.exp(1.5j), 1)
    read = discriminate(f1 * on * jump, f2 * on * jump**2, 2, True)
    assert measure_speed(TIME_S, read, DISTANCE_M).speed_m_s == pytest.approx(0.5, rel=5e-4)


@pytest.mark.parametrize(("m", "crossed"), [(2, True), (4, False)])
@pytest.mark.parametrize("unlocked_hz", [0, 0.05, -3, 200])
def test_lock(rng, m, crossed, unlocked_hz):
    lock = measure_lock(TIME_S, *carriers(rng, m, crossed, unlocked_hz=unlocked_hz), m)
    assert lock.uncertainty_hz < 0.002
    assert lock.drift_hz == pytest.approx(-(m - 1) * unlocked_hz, abs=4 * lock.uncertainty_hz)


@pytest.mark.parametrize("unlocked_hz", [0.7, 3, 200])
def test_a_pair_out_of_lock_gives_no_speed(rng, unlocked_hz):
    read = discriminate(*carriers(rng, unlocked_hz=unlocked_hz), 2, True)
    with pytest.raises(NoSignal, match="not locked"):
        measure_speed(TIME_S, read, DISTANCE_M)


def test_a_slow_drift_never_gives_a_wrong_speed(rng):
    answers = []
    for unlocked_hz in np.linspace(0, 1.5, 60):
        read = discriminate(*carriers(rng, unlocked_hz=unlocked_hz), 2, True)
        with suppress(NoSignal):
            answers.append(measure_speed(TIME_S, read, DISTANCE_M).speed_m_s)
    assert len(answers) > 5
    assert answers == pytest.approx([0.5] * len(answers), rel=5e-4)


def test_a_missing_carrier_is_no_answer(rng):
    f1, f2 = carriers(rng)
    hiss, silence = signals.noise(rng, len(f1), 40), np.zeros(len(f1))
    for pair in [(f1, hiss), (hiss, f2), (silence, f2), (hiss, hiss[::-1])]:
        with pytest.raises(NoSignal, match="missing"):
            discriminate(*pair, 2, True)
        with pytest.raises(NoSignal, match="missing"):
            measure_lock(TIME_S, *pair, 2)


@pytest.mark.parametrize(("end_m", "count"), [(0.45, 0), (0.6, 1), (0.85, 3)])
def test_speed_needs_exactly_two_reversals(rng, end_m, count):
    t, x = signals.travel(0.35, end_m)
    with pytest.raises(NoSignal, match=f"has {count}"):
        measure_speed(t, signals.received(rng, signals.line().curve(x)), 0.2)


def test_a_stop_on_a_crossing_gives_no_speed(rng):
    x = np.interp(TIME_S, [0, 0.2, 0.5, 1.2], [0.4, TRACK.nulls_m[0], TRACK.nulls_m[0], 0.9])
    with pytest.raises(NoSignal, match="cannot be timed"):
        measure_speed(TIME_S, signals.received(rng, TRACK.curve(x)), DISTANCE_M)


@pytest.mark.parametrize("distance_m", [0, -1, np.nan, np.inf])
def test_the_distance_must_be_positive(distance_m):
    with pytest.raises(ValueError, match="distance"):
        measure_speed(TIME_S, TRACK.curve(POSITION_M), distance_m)


@pytest.mark.parametrize("seed", range(18))
def test_random_recordings_decode_blind(seed):
    trial = signals.random_trial(seed, most_samples=6e5)
    assert trial.crossing_error_m < 0.1e-3, trial.description
    assert abs(trial.speed_error) < 5e-4, trial.description
