"""Captures made with a separate field model, and their known answers."""

import json

import numpy as np
import pytest
from scipy.io import wavfile

from procedures.decoders.reversals import find_reversals, referenced
from procedures.decoders.speed import measure_speed
from procedures.decoders.tones import segment_tones
from procedures.decoders.two_carrier import discriminate, second_carrier_hz
from tests.procedures.decoder_signals import demodulate


def load(shared, name, tones_hz, bandwidth_hz):
    rate_hz, samples = wavfile.read(shared / "captures" / name)
    answers = json.loads((shared / "captures" / "expected.json").read_text(encoding="utf-8"))
    return *demodulate(np.atleast_2d(samples.T) / 32768, rate_hz, tones_hz, bandwidth_hz), answers[name][
        "expected"
    ]


@pytest.mark.parametrize("bandwidth_hz", [500, 4000])
def test_reversals(shared, bandwidth_hz):
    time_s, phasors, expected = load(shared, "reversals.wav", [20e3], bandwidth_hz)
    found = find_reversals(time_s, referenced(phasors[0, 0], phasors[1, 0]))
    assert found.times_s == pytest.approx(expected["reversals_s"], abs=expected["within_s"])


@pytest.mark.parametrize("bandwidth_hz", [500, 4000])
@pytest.mark.parametrize(
    ("name", "f1_hz", "m", "f1_channel"), [("speed", 50e3, 2, 0), ("speed-qpsk", 60e3, 4, 1)]
)
def test_speed(shared, bandwidth_hz, name, f1_hz, m, f1_channel):
    time_s, phasors, expected = load(
        shared, f"{name}.wav", [f1_hz, second_carrier_hz(f1_hz, m)], bandwidth_hz
    )
    read = discriminate(phasors[f1_channel, 0], phasors[0, 1], m, f1_crossed=f1_channel == 0)
    speed = measure_speed(time_s, read, 0.3)
    assert speed.speed_m_s == pytest.approx(expected["speed_m_s"], rel=expected["within"])


@pytest.mark.parametrize("bandwidth_hz", [300, 1500])
def test_tones(shared, bandwidth_hz):
    tones = {"fault1": 43e3, "fault2": 49e3, "info1": 61e3, "info2": 67e3, "absent": 91e3}
    time_s, phasors, expected = load(shared, "tones.wav", list(tones.values()), bandwidth_hz)
    segments = segment_tones(time_s, np.abs(phasors[0]), list(tones))
    assert [one.tone for one in segments] == [one["tone"] for one in expected["segments"]]
    starts_s = [one["start_s"] for one in expected["segments"]]
    assert [one.start_s for one in segments] == pytest.approx(starts_s, abs=expected["within_s"])
