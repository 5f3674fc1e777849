"""`analyze tones` on short bursts of tones that lie close together, as DTMF's do."""

import json
import os

import numpy as np
import pytest
from scipy.io import wavfile

from rig.cli import main
from tests.instruments.scope_files import DATA

ROWS_HZ = {"r1": 697, "r2": 770, "r3": 852, "r4": 941}
COLUMNS_HZ = (1209, 1336, 1477)
RATE_HZ = 8000


@pytest.fixture
def analyze(capsys):
    def analyze(path, shortest_s=0.04):
        named = [f"{name}={tone_hz}" for name, tone_hz in ROWS_HZ.items()]
        options = ["--signal", "0", "--shortest", str(shortest_s), "--json", "--tone", *named]
        assert main(["analyze", "tones", str(path), *options]) == 0
        answer = json.loads(capsys.readouterr().out)
        return [each for each in answer["segments"] if each["tone"]], answer["warnings"]

    return analyze


def keyed(path, bursts, rng, on_s=0.1, off_s=0.1, noise=1e-3, column=0.0):
    """Writes bursts of (name, level) after 0.15 s of silence, and returns the time of each one's middle."""
    time_s = np.arange(int(RATE_HZ * (0.6 + len(bursts) * (on_s + off_s)))) / RATE_HZ
    signal = rng.normal(0, noise, len(time_s))
    middles_s = 0.15 + on_s / 2 + np.arange(len(bursts)) * (on_s + off_s)
    for (name, level), middle_s in zip(bursts, middles_s, strict=True):
        for tone_hz, peak in ((ROWS_HZ[name], level), (rng.choice(COLUMNS_HZ), column * level)):
            wave = peak * np.sin(2 * np.pi * (tone_hz * time_s + rng.random()))
            signal += wave * (np.abs(time_s - middle_s) < on_s / 2)
    wavfile.write(path, RATE_HZ, signal.astype(np.float32))
    return middles_s


def test_ten_bursts_are_all_listed(analyze):
    found, warnings = analyze(DATA / "tones_silently_dropped.wav")
    assert [each["tone"] for each in found] == ["r1"] * 3 + ["r2"] * 3 + ["r3"] * 3 + ["r4"]
    starts_s = 0.1 + 0.2 * np.arange(10)
    # One output of the demodulator lasts 11 ms.
    assert [each["start_s"] for each in found] == pytest.approx(starts_s, abs=0.011)
    assert [each["end_s"] for each in found] == pytest.approx(starts_s + 0.1, abs=0.016)
    assert warnings == []


@pytest.mark.parametrize("seed", range(int(os.environ.get("LOOPRIG_SEEDS", "8"))))
def test_any_dialled_number_is_read(analyze, tmp_path, seed):
    rng = np.random.default_rng(seed)
    names = rng.choice(list(ROWS_HZ)[: rng.integers(1, 5)], rng.integers(6, 20)).tolist()
    levels = dict(zip(ROWS_HZ, rng.uniform(0.2, 0.4, 4), strict=True))
    on_s, off_s = rng.uniform(0.06, 0.2), rng.uniform(0.07, 0.2)
    noise, column = rng.choice([0, 1e-3, 2e-2]), rng.choice([0, 1.3])
    bursts = [(name, levels[name]) for name in names]
    middles_s = keyed(tmp_path / "a.wav", bursts, rng, on_s, off_s, noise, column)
    found, warnings = analyze(tmp_path / "a.wav")
    assert [each["tone"] for each in found] == names
    assert [(each["start_s"] + each["end_s"]) / 2 for each in found] == pytest.approx(middles_s, abs=0.02)
    assert warnings == []


@pytest.mark.parametrize("weak", ["r1", "r3"])
def test_a_short_burst_too_weak_to_count_is_reported(analyze, tmp_path, weak):
    bursts = [("r1", 0.4), ("r2", 0.4), (weak, 0.02), ("r1", 0.4), ("r2", 0.4)]
    keyed(tmp_path / "a.wav", bursts, np.random.default_rng(0))
    found, (warning,) = analyze(tmp_path / "a.wav")
    assert len(found) == 4
    assert f"Tone {weak} is there at 0.6" in warning or f"Tone {weak} is there at 0.5" in warning
