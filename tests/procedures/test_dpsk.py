import numpy as np
import pytest

from instruments.dsp import Downconverter
from procedures.decoders import dpsk

BAUD = 1000.0


def textbook_ber(phases, eb_n0_db):
    """Gray-coded differential detection, from Pawula, Rice and Roberts' distribution of the phase error."""
    width = dpsk.bits_per_symbol(phases)
    es_n0 = width * 10 ** (eb_n0_db / 10)
    if phases == 2:
        return np.exp(-es_n0) / 2
    t = (np.arange(2000) + 0.5) / 2000 * np.pi - np.pi / 2
    inner = 1 - np.cos(np.pi / phases) * np.cos(t)
    return np.sin(np.pi / phases) / 2 * np.mean(np.exp(-es_n0 * inner) / inner) / width


def pattern(phases, symbols=250):
    return dpsk.closed(dpsk.prbs((symbols - 1) * dpsk.bits_per_symbol(phases)), phases)


@pytest.mark.parametrize("phases", [2, 4, 8])
def test_a_looped_waveform_comes_back_through_the_demodulator(phases):
    sent = pattern(phases, 100)
    played = dpsk.waveform(sent, phases, baud=BAUD, carrier_hz=30e3, peak_v=2.0, rate_hz=200e3)
    assert 1.9 < np.abs(played.volts).max() <= 2.0
    core = Downconverter(200e3, [30e3], dpsk.half_width_hz(BAUD))
    phasor = core.process(np.tile(played.volts, 3)[1234:])[0, 0, core.settling_outputs :]
    received = dpsk.demodulate(phasor, core.output_rate_hz, BAUD, phases)
    assert received.time_s.size > 280
    assert not dpsk.errors(received.bits, sent, phases).any()


@pytest.mark.parametrize(("phases", "eb_n0_db"), [(2, 6.0), (4, 8.0), (8, 11.5)])
def test_the_error_rate_is_within_half_a_decibel_of_the_textbook(phases, eb_n0_db):
    rng = np.random.default_rng(phases)
    sent, oversampling = pattern(phases), 5
    signal = np.tile(dpsk.envelope(sent, phases, 250 * oversampling), 200)[3:]
    rate_hz = oversampling * BAUD * (1 + 80e-6)  # the receiver's clock is out, and so is its tuning
    signal = signal * np.exp(2j * np.pi * 5.0 * np.arange(signal.size) / rate_hz)
    power = oversampling / (dpsk.bits_per_symbol(phases) * 10 ** (eb_n0_db / 10))
    signal += rng.normal(0, np.sqrt(power / 2), 2 * signal.size).view(complex)
    rate = dpsk.errors(dpsk.demodulate(signal, rate_hz, BAUD, phases).bits, sent, phases).mean()
    assert textbook_ber(phases, eb_n0_db + 0.5) < rate < textbook_ber(phases, eb_n0_db - 0.5)


def test_a_one_shifts_two_phases_by_half_a_turn():
    peaks = dpsk.envelope([0, 1, 0, 0, 1, 1, 0, 1], 2, 64)[::8]
    assert np.sign(peaks.real).tolist() == [1, -1, -1, -1, 1, -1, -1, 1]


@pytest.mark.parametrize(
    "signal", [np.zeros(5000), np.ones(5000), np.random.default_rng(0).normal(size=5000)]
)
def test_no_data_reads_as_errors(signal):
    received = dpsk.demodulate(signal, 5e3, BAUD, 4)
    assert dpsk.errors(received.bits, pattern(4), 4).mean() > 0.4


def test_too_short_a_capture_gives_no_bits():
    assert dpsk.demodulate(np.ones(20), 5e3, BAUD, 2).bits.size == 0


def test_a_loop_with_a_seam_is_refused():
    settings = {"baud": BAUD, "peak_v": 1.0, "rate_hz": 200e3}
    with pytest.raises(ValueError, match="cannot be looped"):
        dpsk.waveform([1, 0, 0], 2, carrier_hz=30e3, **settings)
    with pytest.raises(ValueError, match="no whole number of cycles"):
        dpsk.waveform([1, 0, 1], 2, carrier_hz=30.1e3, **settings)
