"""Captures are rounded far below their noise, and then stored exactly."""

import io
import json

import numpy as np
import pytest

from instruments.dsp import Downconverter
from procedures.acquisition.resolution import rounded
from reports.store.captures import pack, unpack

RATE_HZ, NO_LIMIT = 40e3, np.array(np.inf)
TIME_S = np.arange(80_000) / RATE_HZ


def heard(volts):
    core = Downconverter(RATE_HZ, [10e3], 500)
    return core.process(volts)[..., core.settling_outputs :]


def noise(seed=1):
    return np.random.default_rng(seed).normal(0, 1e-4, TIME_S.size)


def tone(hz):
    return np.cos(2 * np.pi * hz * TIME_S)


def stored(array):
    data = pack("capture", {}, {"array": array})
    back = unpack(data)[2]["array"]
    assert (back.dtype, back.shape, back.tobytes()) == (array.dtype, array.shape, array.tobytes())
    return len(data)


@pytest.mark.parametrize(
    "signal",
    [
        0 * TIME_S,
        9 * tone(10e3),
        tone(10_030) + tone(9_700),
        np.tanh(50 * np.sin(20 * TIME_S)) * tone(10e3),
        (TIME_S > 0.3) * 100 * noise(2),
    ],
    ids=["noise alone", "steady", "two tones off tune", "reversals", "louder noise later"],
)
def test_rounding_adds_under_a_part_in_768_to_the_least_noise(signal):
    exact, sigma_v = heard(signal + noise()), heard(noise()).real.std()
    kept = rounded(exact, NO_LIMIT)
    error = (kept - exact).view(np.float32)
    assert 0 < np.abs(error).max() <= sigma_v / 16
    assert error.var() < sigma_v**2 / 768
    assert abs(error.mean()) < sigma_v / 500
    assert kept.all()
    assert stored(kept) < exact.nbytes * 0.6


def test_data_that_looks_like_noise_is_held_to_the_converters_step():
    bits = np.random.default_rng(3).choice([-1.0, 1.0], TIME_S.size // 20).repeat(20)
    exact = heard(bits * tone(10e3) + noise())
    assert np.abs((rounded(exact, np.array(1e-5)) - exact).view(np.float32)).max() <= 0.5e-5


def test_each_trace_has_its_own_step_and_silence_or_brevity_costs_nothing():
    loud, faint = heard(1e4 * noise()), heard(1e-12 * noise(2))
    gated = np.where(np.arange(loud.size) < 300, 0, loud)
    exact = np.concatenate([loud, faint, 0 * loud, gated, np.full_like(loud, 3 + 1e-20j)])
    kept = rounded(exact, NO_LIMIT)
    assert np.abs(kept[1] - faint).max() < np.abs(faint).mean() / 10
    assert np.array_equal(kept[2:4], exact[2:4])
    assert np.abs(kept[4] - exact[4]).max() <= np.spacing(np.float32(3))
    assert np.array_equal(rounded(loud[..., :100], NO_LIMIT), loud[..., :100])
    stored(kept)


def test_an_encoder_and_its_lines_take_little_room():
    carriage_m = (np.rint(1e6 * np.sin(TIME_S / 3)) * 1e-6 + 1.8791234).round(9)
    assert stored(carriage_m) < carriage_m.nbytes / 25
    assert stored((TIME_S * 20).astype(np.uint8)) < 1500


@pytest.mark.parametrize(
    "array",
    [
        np.array([1e30, 1e-30, 1j], np.complex64),
        np.array([1e-45, 3e-45j], np.complex64),
        np.array([np.nan, np.inf, 1.0]),
        np.array([-0.0, 0.0, 1.0]),
        np.array([1e300, np.pi]),
        np.array([4e6, -4e6] * 50),
        np.arange(12.0).reshape(3, 4).T,
        np.arange(4.0).astype(">f8"),
        np.ones((3, 1), np.complex64),
        np.empty((2, 0), np.complex64),
        np.array([0, 255, 0], np.uint8),
        np.array(2.5),
        np.array(["text", "too"]),
    ],
)
def test_any_array_comes_back_bit_for_bit(array):
    stored(array)


@pytest.mark.parametrize(
    "change",
    [{"shape": [51]}, {"shape": [49]}, {"shape": [2**60]}, {"dtype": "O"}, {"traces": []}, {"traces": 3}],
)
def test_a_recipe_that_does_not_suit_its_bytes_is_refused(change):
    with np.load(io.BytesIO(pack("capture", {}, {"x": np.arange(50.0) ** 2}))) as archive:
        members = dict(archive)
    header = json.loads(members["header"].tobytes())
    header["coded"]["x"] |= change
    np.savez(
        spoilt := io.BytesIO(), **members | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    )
    with pytest.raises(ValueError, match="not a whole capture"):
        unpack(spoilt.getvalue())
