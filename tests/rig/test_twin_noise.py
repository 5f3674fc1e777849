import numpy as np

from rig.simulation.twin.noise import Noise


def test_noise_drawn_ahead_is_the_generators_own_stream():
    ahead, direct = Noise(np.random.default_rng(5)), np.random.default_rng(5)
    for shape in [(3, 1001), (1, 0), (2, 1_300_000), (8, 77)]:
        taken = ahead.take(*shape)
        assert np.array_equal(taken, direct.standard_normal(shape, dtype=np.float32))
        taken *= 0
