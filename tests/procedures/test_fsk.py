import numpy as np
import pytest

from procedures.decoders.fsk import read_frames

BAUD = 1000.0
# Worked by long division: sync, number, and the remainder of the inverted number by x⁴ + x + 1.
ONE, TWO, FIFTEEN = "11100100 0001 0001", "11100100 0010 0100", "11100100 1111 0000"


def keyed(frames, rate_hz=5000.0, start_s=0.0033, offset_hz=0.0):
    bits = np.array([int(bit) for bit in "".join(frames).replace(" ", "")])
    time_s = np.arange(0, start_s + bits.size / BAUD + 0.003, 1 / rate_hz)
    half_turns = np.interp(time_s, start_s + np.arange(bits.size + 1) / BAUD, np.cumsum([0, *(2 * bits - 1)]))
    return time_s, np.exp(1j * np.pi * (half_turns + 2 * offset_hz * time_s))


def noise(size, sigma):
    return np.random.default_rng(0).normal(0, sigma / np.sqrt(2), 2 * size).view(complex)


@pytest.mark.parametrize(("rate_hz", "offset_hz"), [(5000, 0), (4310, 30), (9000, -30)])
def test_frames_are_read_and_timed_in_noise(rate_hz, offset_hz):
    time_s, signal = keyed([ONE, TWO, FIFTEEN] * 20, rate_hz, offset_hz=offset_hz)
    frames = read_frames(time_s, signal + noise(signal.size, 0.15), BAUD, 0.3)
    assert frames.numbers.tolist() == [1, 2, 15] * 20
    assert frames.ends_s == pytest.approx(0.0033 + 0.016 * np.arange(1, 61), abs=2.5e-4)


def test_any_one_wrong_bit_loses_only_its_frame():
    bits = TWO.replace(" ", "")
    for place in range(16):
        spoilt = bits[:place] + "10"[int(bits[place])] + bits[place + 1 :]
        assert read_frames(*keyed([ONE, spoilt, ONE]), BAUD, 0.3).numbers.tolist() == [1, 1]


def test_a_carrier_noise_or_a_whisper_gives_no_frames():
    time_s, signal = keyed([ONE] * 300)
    for phasors in (np.ones_like(signal), 0 * signal, noise(signal.size, 1.0), 0.2 * signal):
        assert read_frames(time_s, phasors, BAUD, 0.3).numbers.size == 0
