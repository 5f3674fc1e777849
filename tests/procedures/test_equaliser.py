"""Arbitrary waveforms reach the unit as they were meant, whatever the generator's reconstruction filter."""

import threading
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest

from fixtures.files.fixture import Fixture, Wiring
from instruments.drivers.generators import keysight
from instruments.emulators.generators.keysight import KeysightEmulator
from instruments.emulators.world import Playing, Reconstruction
from instruments.errors import RigError
from instruments.roles import Arbitrary
from procedures.acquisition.equaliser import play_equalised
from procedures.acquisition.events import RunObserver
from procedures.acquisition.session import Session
from rig.bench.connection import Connection
from rig.simulation.emulated_bench import EmulatedBench
from rig.simulation.emulation import Emulation
from rig.simulation.twin.sources import Distortion, Source
from tests.procedures.test_speed import short

FILTERS = [Reconstruction(4), Reconstruction(2), Reconstruction()]
CARRIERS_HZ = (45e3, 60e3)


def carriers(each_v):
    time_s = np.arange(1600) / 240e3
    return Arbitrary(each_v * np.cos(2 * np.pi * np.outer(CARRIERS_HZ, time_s)).sum(axis=0), 240e3)


def tones(playing):
    found = Source(playing, Distortion(1.0, 0, 0)).tones(np.array([playing.since_s]))
    return {round(tone.frequency_hz): tone.phasor[0] for tone in found if tone.phasor[0]}


def fit(monkeypatch, reconstruction, points=1_000_000):
    monkeypatch.setitem(KeysightEmulator.FILTERS, "NORM", reconstruction)
    monkeypatch.setitem(
        keysight.MODELS, "33522B", replace(keysight.MODELS["33522B"], arbitrary_points_max=points)
    )


@contextmanager
def on_the_bench():
    with EmulatedBench(Emulation(3)) as bench, closing(Connection(bench.config)) as connection:
        session = Session(connection.bench, RunObserver(), None, threading.Event(), pytest.fail)
        session.fixture = Fixture.model_construct(wiring=Wiring(analog={"any": 2}))
        yield bench, session


def test_the_twin_plays_a_hold_as_the_staircase_that_it_is():
    waveform = Arbitrary(np.sin(np.pi / 2 * np.arange(400) + 0.3), 240e3)
    fine = 4096
    stairs = 2 * np.fft.rfft(np.repeat(waveform.volts[:4], fine), norm="forward")
    heard = tones(Playing(waveform, 0.0, Reconstruction()))
    assert sorted(heard) == [60_000 * n for n in range(1, 17, 2)]
    for hz, phasor in heard.items():
        assert phasor == pytest.approx(stairs[hz // 60_000], rel=0.005)


@pytest.mark.parametrize("reconstruction", [*FILTERS, Reconstruction(6, 0.24)])
def test_levels_and_the_carriers_lock_are_restored_with_no_memory_to_spare(monkeypatch, reconstruction):
    fit(monkeypatch, reconstruction, points=1600)
    with on_the_bench() as (bench, session):
        session.play(carriers(2.0))
        assert abs(tones(*bench.generator.playing(1))[60_000]) < 0.91 * 2.0
        play_equalised(session, carriers(2.0), carriers(2.0), CARRIERS_HZ, 200e3)
        assert not any(session.bench.switchboard.contacts().values())
        for output in (1, 2):
            heard = tones(*bench.generator.playing(output))
            f1, f2 = heard[45_000], heard[60_000]
            assert 20 * np.log10(np.abs([f1, f2]) / 2.0) == pytest.approx([0, 0], abs=0.02)
            assert np.angle(f1**4 / f2**3, deg=True) == pytest.approx(0, abs=1.0)  # no delay changes this


def test_the_full_drive_is_played_if_memory_allows_and_is_otherwise_refused_by_name(monkeypatch):
    with on_the_bench() as (bench, session):
        play_equalised(session, carriers(5.0), None, CARRIERS_HZ, 200e3)
        assert abs(tones(*bench.generator.playing(1))[60_000]) == pytest.approx(5.0, rel=0.006)
    fit(monkeypatch, Reconstruction(4), points=1600)
    with on_the_bench() as (bench, session), pytest.raises(RigError, match="Lower the plan's drive_v by"):
        play_equalised(session, carriers(5.0), None, CARRIERS_HZ, 200e3)


@pytest.mark.parametrize("reconstruction", FILTERS)
def test_speed_passes_with_memory_nearly_full(run_plan, monkeypatch, reconstruction):
    fit(monkeypatch, reconstruction, points=125_000)
    record = run_plan(short(played_km_h="[40]"))
    assert record.outcome == "PASS", record.message
