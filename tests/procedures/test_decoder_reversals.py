import numpy as np
import pytest

from procedures.decoders.errors import NoSignal
from procedures.decoders.noise import density_without_tones, noise_density
from procedures.decoders.reversals import find_reversals, referenced
from tests.procedures.decoder_signals import RATE_HZ, Line, line, noise, received, travel, true_density


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def found_m(time_s, position_m, phasors, **options):
    return np.interp(find_reversals(time_s, phasors, **options).times_s, time_s, position_m)


def follow(waypoints_s, waypoints_m):
    time_s = np.arange(0, waypoints_s[-1], 1 / RATE_HZ)
    return time_s, np.interp(time_s, waypoints_s, waypoints_m)


@pytest.mark.parametrize("snr_db", [0, 30, 70])
def test_noise_is_measured_under_the_signal(rng, snr_db):
    _, x = travel(0.1, 1.2)
    measured = noise_density(received(rng, line().curve(x), snr_db))
    assert measured == pytest.approx(true_density(snr_db), rel=0.1)


@pytest.mark.parametrize("cycles_per_output", [-0.08, 0.06, 0.08, 0.1])
def test_a_stray_tone_where_the_noise_is_read_is_not_taken_for_noise(rng, cycles_per_output):
    _, x = travel(0.1, 1.2)
    tone = 0.01 * np.exp(2j * np.pi * cycles_per_output * np.arange(x.size))
    measured = density_without_tones(received(rng, line().curve(x), 60) + tone)
    assert measured == pytest.approx(true_density(60), rel=0.2)


def test_the_test_noise_has_its_stated_level(rng):
    assert np.sqrt(np.mean(np.abs(noise(rng, 100_000, 20)) ** 2)) == pytest.approx(0.1, rel=0.01)


def test_referenced_keeps_the_volts_and_drops_the_drift():
    drift = np.exp(1j * np.linspace(0, 40, 100))
    reference = 3 * drift
    reference[5] = 0
    expected = np.full(100, 0.2j)
    expected[5] = 0
    assert referenced(0.2j * drift, reference) == pytest.approx(expected)


@pytest.mark.parametrize("gap_m", [0.01, 0.03])
@pytest.mark.parametrize("ends_m", [(0.1, 1.2), (1.2, 0.1)])
@pytest.mark.parametrize("leakage", [0, 0.3])
def test_finds_the_nulls_and_not_the_wires(rng, gap_m, ends_m, leakage):
    t, x = travel(*ends_m)
    found = found_m(t, x, received(rng, line(gap_m).curve(x), 50, leakage))
    assert np.sort(found) == pytest.approx(line(gap_m).nulls_m, abs=0.02e-3)


def test_describes_the_signal(rng):
    t, x = travel(0.1, 1.2)
    found = find_reversals(t, 0.25 * np.exp(2.5j) * (np.sign(line().curve(0.1)) * line().curve(x) + 0.1j))
    assert found.axis_rad == pytest.approx(2.5, abs=0.002)
    assert found.plateau_v == pytest.approx(0.25, rel=0.1)
    assert list(found.directions) == [-1, 1, -1, 1, -1, 1, -1]


def test_the_stated_uncertainty_is_the_real_scatter(rng):
    t, x = travel(0.1, 1.2)
    scores = []
    for _ in range(25):
        found = find_reversals(t, received(rng, line().curve(x), 20))
        scores.append((found.times_s - np.interp(line().nulls_m, x, t)) / found.uncertainties_s)
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.15)


def test_the_gap_may_change_the_level_several_fold(rng):
    track = Line(0.008, (0.2, 0.3, 0.5, 0.7, 0.8, 0.9, 1.1), gap_change_m=lambda x: 0.03 * np.abs(x))
    t, x = travel(0.1, 1.2)
    assert abs(track.curve(0.1) / track.curve(1.0)) > 4
    assert found_m(t, x, received(rng, track.curve(x), 55)) == pytest.approx(track.nulls_m, abs=0.1e-3)


def test_acceleration_does_not_move_a_null(rng):
    t = np.arange(0, 1.48, 1 / RATE_HZ)
    x = 0.16 + 0.47 * t**2
    assert found_m(t, x, received(rng, line().curve(x), 50)) == pytest.approx(line().nulls_m, abs=0.03e-3)


@pytest.mark.parametrize("gap_m", [0.01, 0.03])
def test_the_fringe_beyond_the_ends_is_no_reversal(rng, gap_m):
    t, x = travel(-0.25, 1.55)
    assert line(gap_m).curve(-0.05) * line(gap_m).curve(0.1) < 0
    assert len(find_reversals(t, received(rng, line(gap_m).curve(x), 50))) == 7


@pytest.mark.parametrize("snr_db", [10, 60])
def test_a_fade_to_nothing_is_no_reversal(rng, snr_db):
    t, x = travel(0.1, 1.2)
    fade = 1 - np.exp(-(((x - 0.6) / 0.02) ** 4))
    assert len(find_reversals(t, received(rng, fade * line().curve(x), snr_db))) == 7


@pytest.mark.parametrize("offset_hz", [100, 300, 1900])
def test_an_interfering_tone_is_averaged_out(rng, offset_hz):
    t, x = travel(0.1, 1.2)
    phasors = received(rng, line().curve(x), 60) + 0.02 * np.exp(2j * np.pi * offset_hz * t)
    assert found_m(t, x, phasors) == pytest.approx(line().nulls_m, abs=0.05e-3)


def test_a_click_is_no_reversal(rng):
    t, x = travel(0.1, 1.2)
    level = line().curve(x)
    level[10_000:10_003] *= -30
    assert found_m(t, x, received(rng, level)) == pytest.approx(line().nulls_m, abs=0.05e-3)


@pytest.mark.parametrize(("leaves_to_m", "count"), [(0.65, 1), (0.35, 0)])
@pytest.mark.parametrize("dither_m", [0, 0.2e-3, 1.5e-3])
@pytest.mark.parametrize("snr_db", [15, 60])
def test_resting_on_a_crossing_counts_once_or_not_at_all(rng, leaves_to_m, count, dither_m, snr_db):
    null = line().nulls_m[2]
    t, x = follow([0, 0.3, 2.3, 2.6], [0.35, null, null, leaves_to_m])
    x += dither_m * np.sin(2 * np.pi * 9 * t) * (t > 0.3) * (t < 2.3)
    found = find_reversals(t, received(rng, line().curve(x), snr_db, leakage=0.1))
    assert len(found) == count
    assert all((found.times_s > 0.29) & (found.times_s < 2.31) & (found.uncertainties_s > 0.01))


def test_going_back_over_a_crossing_counts_each_pass(rng):
    t, x = follow([0, 0.4, 0.8], [0.4, 0.6, 0.4])
    assert found_m(t, x, received(rng, line().curve(x))) == pytest.approx(
        [line().nulls_m[2]] * 2, abs=0.05e-3
    )


def test_a_dropout_over_a_crossing_is_counted_with_its_doubt(rng):
    t, x = travel(0.35, 0.65)
    found = find_reversals(t, received(rng, line().curve(x) * ((x < 0.49) | (x > 0.53)), leakage=0))
    assert len(found) == 1
    assert 0.3 < abs(found.times_s[0] - 0.3) / found.uncertainties_s[0] < 2


def test_a_signal_under_the_noise_is_found_by_smoothing(rng):
    t, x = travel(0.1, 1.2, speed_m_s=0.05)
    assert found_m(t, x, received(rng, line().curve(x), -6)) == pytest.approx(line().nulls_m, abs=1e-3)


@pytest.mark.parametrize("idle", ["noise", "zeros", "leakage"])
def test_a_brief_pass_in_a_long_capture(rng, idle):
    _, x = travel(0.1, 1.2, speed_m_s=10)
    phasors = noise(rng, 400_000, 40) * (idle != "zeros") + 0.1j * (idle == "leakage")
    phasors[300_000 : 300_000 + len(x)] = line().curve(x) + 0.1j + noise(rng, len(x), 40)
    found = find_reversals(np.arange(len(phasors)) / RATE_HZ, phasors)
    assert 0.1 + 10 * (found.times_s - 30) == pytest.approx(line().nulls_m, abs=0.1e-3)


def test_an_instant_step_is_timed_to_an_output():
    t = np.arange(1000) / RATE_HZ
    assert find_reversals(t, np.sign(t - 0.04005)).times_s == pytest.approx([0.04005], abs=0.5 / RATE_HZ)


def test_a_steady_carrier_has_no_reversals(rng):
    found = find_reversals(np.arange(5000), received(rng, np.full(5000, 0.5)))
    assert len(found) == 0
    assert found.plateau_v == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize("count", [10, 64, 300, 5000, 200_000])
def test_noise_is_no_answer(rng, count):
    for _ in range(min(100, 200_000 // count)):
        with pytest.raises(NoSignal):
            find_reversals(np.arange(count), noise(rng, count, 0))


def test_silence_smoothed_noise_and_a_turning_phase_are_no_answer(rng):
    t = np.arange(20_000) / RATE_HZ
    smoothed = np.convolve(noise(rng, len(t), 0), np.hanning(101), "same")
    for phasors in (np.zeros(len(t)), smoothed, np.exp(2j * np.pi * 1.3 * t) + noise(rng, len(t), 40)):
        with pytest.raises(NoSignal):
            find_reversals(t, phasors)


def test_overrides(rng):
    t, x = travel(0.35, 0.65)
    weak_after = received(rng, line().curve(x) * np.where(x > 0.5, 0.1, 1), 50)
    assert len(find_reversals(t, weak_after)) == 0
    assert len(find_reversals(t, weak_after, threshold_v=0.05)) == 1
    with pytest.raises(NoSignal, match="threshold of 2 V"):
        find_reversals(t, weak_after, threshold_v=2)
    burst = received(rng, np.where(np.abs(t - 0.3) < 0.001, -1, 1))
    assert len(find_reversals(t, burst)) == 2
    assert len(find_reversals(t, burst, smoothing_s=0.01)) == 0


@pytest.mark.parametrize(
    ("time_s", "phasors", "options", "message"),
    [
        (np.arange(100), np.ones(99), {}, "expected 100"),
        (np.arange(100), np.ones((2, 100)), {}, "one channel"),
        (np.arange(100), np.full(100, np.nan), {}, "NaN"),
        (-np.arange(100), np.ones(100), {}, "increase"),
        (np.arange(100), np.ones(100), {"threshold_v": -1}, "threshold_v"),
    ],
)
def test_bad_input_is_named(time_s, phasors, options, message):
    with pytest.raises(ValueError, match=message):
        find_reversals(time_s, phasors, **options)
