"""The downconverter against closed forms and a plain float64 mixer and filter."""

import subprocess
import sys
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from instruments.dsp import Downconverter
from instruments.dsp.lowpass import lowpass_taps, polyphase_rows
from instruments.dsp.matrix_bank import MatrixBank
from instruments.dsp.oscillator import Oscillators
from instruments.dsp.spectral_bank import SpectralBank

MANY_TONES = [1_000.5, *np.linspace(21_001.7, 470_000.3, 18), 499_100.0]

# Rate, tones and bandwidth that between them reach every path.
SETTINGS = {
    "no decimation": (96e3, [24_000.1], 11e3),
    "one stage": (100e3, [20e3, 31_234.5], 1e3),
    "two stages": (1e6, [50e3, 100_000.7], 2e3),
    "two stages, prime decimation": (999_983.3, [123_456.789], 1_570.0),
    "two stages, in pieces": (500e3, [40_000.3, 80e3, 200_001.0], 100.0),
    "two stages, very narrow": (2e6, [77_777.7], 19.99),
    "folded": (1e6, MANY_TONES[6:14], 2e3),
    "folded, odd pieces": (1e6, MANY_TONES[5:15], 823.0),
    "shared": (1e6, np.linspace(41e3, 118e3, 8), 2e3),
    "shared, short rows": (333e3, [41e3, 43e3, 45e3, 47_000.3, 50e3], 2e3),
    "fft": (1e6, MANY_TONES, 2e3),
    "fft, short rows": (1e6, MANY_TONES, 9.6e3),
}
every_path = pytest.mark.parametrize("setting", SETTINGS.values(), ids=SETTINGS)


def plain(core, samples):
    """Mix, filter and decimate one channel in float64, as in a textbook."""
    taps = lowpass_taps(core.rate_hz, core.bandwidth_hz)
    mixer = np.exp(-2j * np.pi * np.outer(core.tones_hz, np.arange(len(samples)) / core.rate_hz))
    mixed = np.pad(2 * samples.astype(float) * mixer, ((0, 0), (len(taps) - 1, 0)))
    ends = range(core.decimation - 1, len(samples), core.decimation)
    return np.array([mixed[:, end : end + len(taps)] @ taps[::-1] for end in ends]).T


def noise(channels, samples, seed=0):
    return np.random.default_rng(seed).integers(-32768, 32768, (channels, samples), dtype=np.int16)


def times_s(core, count):
    return core.first_output_s + np.arange(count) / core.output_rate_hz


def in_blocks(core, samples, cuts):
    return np.concatenate([core.process(block) for block in np.split(samples, cuts, axis=1)], axis=2)


def measured_response_db(core, tone):
    """Gain against offset, from the outputs for an impulse at each place in the output period."""
    decimation, phases = core.decimation, core.settling_outputs + 1
    impulses = np.eye(decimation, phases * decimation, dtype=np.float32)
    outputs = core.process(impulses)[:, tone]
    unmixed = (
        outputs * np.exp(2j * np.pi * core.tones_hz[tone] / core.rate_hz * np.arange(decimation))[:, None]
    )
    taps = unmixed[::-1].T.ravel() / 2
    size = 32 * len(taps)
    return np.fft.fftfreq(size, 1 / core.rate_hz), 20 * np.log10(np.abs(np.fft.fft(taps, size)) + 1e-12)


def assert_meets_specification(offsets_hz, gain_db, bandwidth_hz):
    flat = gain_db[np.abs(offsets_hz) <= bandwidth_hz]
    assert np.ptp(flat) < 0.05
    assert np.abs(flat).max() < 0.025
    assert gain_db[np.abs(offsets_hz) >= 4 * bandwidth_hz].max(initial=-np.inf) < -90


def test_the_pulse_meets_the_specification_at_every_rate():
    for rate_hz in [*np.arange(5, 40, 0.07), *np.geomspace(40, 5000, 40)]:
        taps = lowpass_taps(rate_hz, 1.0)
        size = 1 << (32 * len(taps)).bit_length()
        gain_db = 20 * np.log10(np.abs(np.fft.rfft(taps, size)) + 1e-12)
        assert_meets_specification(np.fft.rfftfreq(size, 1 / rate_hz), gain_db, 1.0)


@pytest.mark.parametrize("rate_hz", [9.7, 54.0, 395.0, 400.0, 507.0, 635.0, 800.0, 1200.0, 2003.0, 5000.0])
def test_the_whole_converter_meets_the_specification_up_to_half_the_rate(rate_hz):
    core = Downconverter(rate_hz, [0.1 * rate_hz, 0.2371 * rate_hz], 1.0)
    assert_meets_specification(*measured_response_db(core, 1), 1.0)


@pytest.mark.parametrize("tones_hz", [[250e3], [250e3, *MANY_TONES]], ids=["matrix", "fft"])
def test_real_tones_are_passed_or_stopped(tones_hz):
    passed_hz = np.linspace(-2e3, 2e3, 9)
    stopped_hz = np.r_[8e3:30e3:730, 10e3:249e3:20e3, -8e3:-30e3:-730, -250e3]
    core = Downconverter(1e6, tones_hz, 2e3)
    angles = 2 * np.pi * np.outer(250e3 + np.r_[passed_hz, stopped_hz], np.arange(25_000) / 1e6)
    levels = np.abs(core.process(np.cos(angles))[:, 0, core.settling_outputs :])
    assert np.abs(20 * np.log10(levels[: len(passed_hz)])).max() < 0.05
    assert levels[len(passed_hz) :].max() < 1e-4


@every_path
def test_a_tone_gives_its_peak_amplitude_and_phase(setting):
    core = Downconverter(*setting)
    tone = len(core.tones_hz) // 2
    angles = 2 * np.pi * core.tones_hz[tone] / core.rate_hz * np.arange(300 * core.decimation)
    phasors = core.process(3 * np.cos(angles + 0.7))
    assert phasors.shape == (1, len(core.tones_hz), 300)
    assert phasors.dtype == np.complex64
    assert core.output_rate_hz == core.rate_hz / core.decimation >= 5 * core.bandwidth_hz
    np.testing.assert_allclose(phasors[0, tone, core.settling_outputs :], 3 * np.exp(0.7j), rtol=5e-5)


@every_path
def test_outputs_describe_the_stated_times(setting):
    core = Downconverter(*setting)
    tone, offset_hz = len(core.tones_hz) // 2, -0.3 * core.bandwidth_hz
    angles = 2 * np.pi * (core.tones_hz[tone] + offset_hz) / core.rate_hz * np.arange(40 * core.decimation)
    turned = core.process(np.cos(angles))[0, tone] * np.exp(-2j * np.pi * offset_hz * times_s(core, 40))
    assert core.first_output_s < 0
    assert np.abs(np.angle(turned[core.settling_outputs :])).max() < 5e-5


@every_path
def test_exactly_the_settling_outputs_depend_on_what_came_before(setting):
    core = Downconverter(*setting)
    samples = np.zeros(40 * core.decimation)
    samples[10 * core.decimation - 1] = 1
    touched = np.flatnonzero(core.process(samples)[0, 0, 10:])
    assert touched[-1] + 1 == core.settling_outputs


@every_path
def test_every_path_matches_plain_float64(setting):
    core = Downconverter(*setting)
    samples = noise(1, min(2_100 * core.decimation, 210_000) + 3)
    np.testing.assert_allclose(core.process(samples)[0], plain(core, samples[0]), rtol=0, atol=2e-5 * 32768)


@pytest.mark.parametrize("name", ["folded", "fft"])
def test_chunks_within_a_long_block_join_up(name):
    core, samples = Downconverter(*SETTINGS[name]), noise(1, 1_500_000)
    whole = core.process(samples)
    core.reset()
    pieces = in_blocks(core, samples, range(10_007, 1_500_000, 10_007))
    np.testing.assert_allclose(whole, pieces, rtol=0, atol=2e-5 * 32768)


@pytest.mark.parametrize("count", [1, 56, 57, 58, 114, 300])
def test_the_fft_matches_the_matrix_for_any_number_of_rows(count):
    lowpass, cycles = polyphase_rows(lowpass_taps(1e6, 10e3), 20), np.array(MANY_TONES) / 1e6
    rows = noise(count, 20).astype(np.float32) / 32768
    expected = MatrixBank(lowpass, cycles).convolve(rows)
    np.testing.assert_allclose(SpectralBank(lowpass, cycles).convolve(rows), expected, rtol=0, atol=1e-5)


def test_only_tones_near_each_other_share_their_shapes():
    banks = {name: type(Downconverter(*each)._design.matrix).__name__ for name, each in SETTINGS.items()}
    assert [name for name, bank in banks.items() if bank == "SharedBank"] == ["shared", "shared, short rows"]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    rate_hz=st.floats(1e3, 3e6),
    ratio=st.floats(5.001, 3_000),
    tones=st.lists(st.floats(0.001, 0.499), min_size=1, max_size=3),
    cuts=st.lists(st.integers(0, 6_000), max_size=8),
)
def test_any_settings_and_blocks_match_plain_float64(rate_hz, ratio, tones, cuts):
    core = Downconverter(rate_hz, np.array(tones) * rate_hz, rate_hz / ratio)
    samples = noise(1, 6_000)
    phasors = in_blocks(core, samples, sorted(cuts))
    np.testing.assert_allclose(phasors[0], plain(core, samples[0]), rtol=0, atol=2e-5 * 32768)


@every_path
def test_blocks_of_any_sizes_equal_one_piece(setting):
    core = Downconverter(*setting)
    samples = noise(2, 700 * core.decimation + 50)
    whole = core.process(samples)
    core.reset()
    cuts = sorted([0, 1, 2, 2, 3, *(core.decimation * n + d for n in (4, 5, 9, 400) for d in (-1, 0, 1))])
    # Short blocks of many tones go by matrix, long ones by FFT, and the two differ in the stop band.
    tolerance = 2e-5 if core.tones_hz == tuple(MANY_TONES) else 1e-6
    np.testing.assert_allclose(in_blocks(core, samples, cuts), whole, rtol=0, atol=tolerance * 32768)


@every_path
def test_threads_change_nothing(setting):
    samples = noise(3, 60_001)
    alone = in_blocks(Downconverter(*setting), samples, [29_999])
    np.testing.assert_array_equal(in_blocks(Downconverter(*setting, threads=2), samples, [29_999]), alone)


@pytest.mark.parametrize("dtype", ["<i2", ">i2", "i4", "f4", "f8"])
def test_any_real_type_and_memory_layout_is_read(dtype):
    samples = noise(2, 1_050)
    interleaved = samples.T.astype(dtype, order="C").T
    interleaved.flags.writeable = False
    expected = Downconverter(1e6, [50e3], 2e3).process(samples)
    np.testing.assert_array_equal(Downconverter(1e6, [50e3], 2e3).process(interleaved), expected)


def test_the_caller_may_reuse_its_buffer_and_streams_do_not_share_state():
    samples = noise(1, 3_000).astype(np.float32)
    core, other = Downconverter(1e6, [50e3], 2e3), Downconverter(1e6, [50e3], 2e3)
    buffer, parts = np.empty((1, 150), np.float32), []
    for block in np.split(samples, 20, axis=1):
        buffer[:] = block
        parts.append(core.process(buffer))
        other.process(noise(1, 77))
    np.testing.assert_allclose(np.concatenate(parts, axis=2)[0], plain(core, samples[0]), rtol=0, atol=0.5)


def test_noise_bandwidth_predicts_the_noise_in_the_phasors():
    core = Downconverter(100e3, [25e3], 2e3)
    phasors = core.process(np.random.default_rng(1).standard_normal(1_000_000))
    assert np.mean(np.abs(phasors) ** 2) == pytest.approx(4 * core.noise_bandwidth_hz / 100e3, rel=0.02)


def test_an_image_in_the_transition_band_ripples_about_the_right_phasor():
    core = Downconverter(100e3, [1.25e3], 1e3)
    phasors = core.process(np.cos(2 * np.pi * 1.25e3 / 100e3 * np.arange(20_200)))[0, 0, 10:]
    assert np.abs(phasors - 1).min() > 0.1
    assert phasors.mean() == pytest.approx(1, abs=1e-4)


def test_phase_holds_through_an_hour_of_samples():
    # 100,003 is prime, so the tone repeats each second and no sooner.
    rate_hz, tone_hz = 100_003, 31_417
    second = np.cos(2 * np.pi * (tone_hz * np.arange(rate_hz) % rate_hz) / rate_hz + 1).astype(np.float32)
    core = Downconverter(rate_hz, [tone_hz], 200)
    core.process(second)
    worst = max(np.abs(core.process(second) - np.exp(1j)).max() for _ in range(3_599))
    assert worst < 2e-5


def test_the_oscillator_is_exact_after_a_century():
    rate_hz, tone_hz, first = 1_999_999.7, 123_456.789, 10_000 * 86_400 * 36_525
    outputs = np.ones((1, 1, 2_500), np.complex64)
    Oscillators([tone_hz], rate_hz, 199).mix(outputs, first)
    turns = [float(Fraction(tone_hz) / Fraction(rate_hz) * 199 * (first + k) % 1) for k in range(2_500)]
    np.testing.assert_allclose(outputs[0, 0], np.exp(-2j * np.pi * np.array(turns)), rtol=0, atol=3e-7)


def test_nothing_accumulates_in_a_stream():
    core, block = Downconverter(1e6, [50e3, 100e3], 2e3), noise(2, 10_007)
    tracemalloc.start()
    try:
        kept = []
        for _ in range(2):
            for _ in range(100):
                core.process(block)
            kept.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert kept[1] - kept[0] < 20_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((float("nan"), [1e3], 100), "rate_hz must be a finite number"),
        ((0, [1e3], 100), "rate_hz must be a finite number"),
        ((None, [1e3], 100), "rate_hz must be a finite number"),
        ((1e5, [1e3], float("inf")), "bandwidth_hz must be a finite number"),
        ((1e5, [1e3], -1), "bandwidth_hz must be a finite number"),
        ((1e5, [1e3], 20_001), "too wide .* at most 20000 Hz"),
        ((1e5, [1e3], 1e-300), "too narrow .* at least 0.02 Hz"),
        ((1e5, [], 100), "1 to 1024 tones"),
        ((1e5, 1e3, 100), "list of frequencies"),
        ((1e5, "123", 100), "list of frequencies"),
        ((1e5, [1e3, float("nan")], 100), "tones_hz must be a finite number"),
        ((1e5, [0], 100), "tones_hz must be a finite number above zero"),
        ((1e5, [1e3, 50e3], 100), "50000 Hz is not below half"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Downconverter(*arguments)


@pytest.mark.parametrize("threads", [0, 1.5])
def test_a_bad_thread_count_is_refused(threads):
    with pytest.raises(ValueError, match="threads must be"):
        Downconverter(1e5, [1e3], 100, threads=threads)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (np.zeros((3, 500)), "3 channels, but earlier ones had 2"),
        (np.zeros((2, 500), complex), "real numbers"),
        (np.zeros((2, 2, 500)), "shaped"),
        (np.zeros((0, 500)), "shaped"),
        (np.zeros((5_000, 2)), "transpose"),
        (np.full((2, 500), np.nan), "NaN"),
    ],
)
def test_a_refused_block_leaves_the_stream_as_it_was(block, message):
    core, samples = Downconverter(1e6, [50e3], 2e3), noise(2, 2_000)
    expected = in_blocks(core, samples, [1_050])[..., 10:]
    core.reset()
    core.process(samples[:, :1_050])
    with pytest.raises(ValueError, match=message):
        core.process(block)
    np.testing.assert_array_equal(core.process(samples[:, 1_050:]), expected)


@every_path
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bad", [np.nan, -np.inf, 1e300])
def test_one_bad_sample_anywhere_is_refused(setting, bad):
    core = Downconverter(*setting, threads=2)
    for place in (0, 100 * core.decimation, -2, -1):
        samples = np.zeros((2, 250 * core.decimation + 1))
        samples[1, place] = bad
        with pytest.raises(ValueError, match="NaN, infinite or too large"):
            core.process(samples)


def test_reset_allows_another_number_of_channels():
    core = Downconverter(1e6, [50e3], 2e3)
    core.process(noise(2, 150))
    core.reset()
    assert core.process(noise(3, 50)).shape == (3, 1, 0)


def test_a_few_tones_need_no_scipy():
    code = (
        "import sys; from instruments.dsp import Downconverter; "
        "Downconverter(1e6, [5e4], 2e3).process([0.0] * 1000); sys.exit('scipy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
