import numpy as np
from scipy import stats

from rig.simulation.twin.noise import Noise


def noise(seed=5):
    return Noise(np.random.Generator(np.random.SFC64(seed)))


def test_samples_are_normal_and_a_seed_repeats_them():
    samples = noise().take(3, 333_333)
    assert np.array_equal(samples, noise().take(3, 333_333))
    assert abs(samples.mean()) < 4e-3
    assert abs(samples.std() - 1) < 3e-3
    assert stats.kstest(samples[0], "norm").pvalue > 0.01
    assert abs(stats.kurtosis(samples.ravel())) < 0.02


def test_no_stretch_resembles_another_at_any_lag():
    source = noise()
    (first, second), later = source.take(2, 2**18), source.take(2**18)
    for other, skipped in ((first, 1), (second, 0), (later, 0)):
        correlation = np.fft.irfft(np.fft.rfft(first) * np.fft.rfft(other).conj()) / np.sqrt(first.size)
        assert np.abs(correlation[skipped:]).max() < 5.5


def test_sums_of_samples_have_a_normal_distributions_tails():
    sums = noise().take(2_000_000, 8).sum(axis=1) / np.sqrt(8)
    expected = 2 * stats.norm.sf(4) * sums.size
    assert abs(np.count_nonzero(np.abs(sums) > 4) - expected) < 3 * np.sqrt(expected)
