"""Tests of the drivers against the instruments in a bench file.

    python -m rig.commissioning.hardware_tests bench.toml

They try, through the loop-back, what the drivers assume and no emulator can confirm. They use unittest, so that a
station needs nothing more installed.
"""

import argparse
import sys
import threading
import unittest
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from fixtures.files.datafile import InputError
from fixtures.physics.field import Floats
from instruments.errors import RigError
from instruments.roles import Arbitrary, Move, Sine, Waveform
from procedures.acquisition.bench import LOOPBACK_RELAY, Bench
from procedures.acquisition.capture import Capture
from procedures.acquisition.motion import fastest
from procedures.acquisition.recorder import RANGES_V
from procedures.acquisition.session import Session
from rig.bench.connection import Connection
from rig.bench.file import BenchFile, load_bench
from rig.bench.guard import Guard
from rig.bench.lock import UnsafeMark, holding
from rig.commissioning.listening import (
    CARRIER_HZ,
    DRIVE_V,
    INPUTS,
    TONE,
    Listener,
    harmonic_ratio,
    lopsided,
    volts,
)
from rig.commissioning.wiring import WIRING_ROLES, check_relays
from rig.run.runner import Unattended
from rig.signals import stop_on_signals
from rig.status import BAD_INPUT, STATUS

# Wrong units, byte orders and phases are gross errors. Fine ones are for a run's self-test.
_LEVEL, _RATIO = 0.03, 0.05


class _OnTheBench(unittest.TestCase):
    config: ClassVar[BenchFile]
    abort: ClassVar[threading.Event]
    inputs: ClassVar[int]
    stream_s: ClassVar[float]
    connection: ClassVar[Connection]
    bench: ClassVar[Bench]
    listener: ClassVar[Listener]
    session: ClassVar[Session]

    @classmethod
    def setUpClass(cls) -> None:
        cls.addClassCleanup(cls.close)
        cls.open()

    @classmethod
    def open(cls) -> None:
        cls.connection = Connection(cls.config, cls.abort, mark=UnsafeMark(cls.config))
        cls.bench = cls.connection.bench
        cls.listener = Listener(cls.bench, Unattended(), cls.abort)
        cls.session = cls.listener.session

    @classmethod
    def close(cls) -> None:
        if troubles := cls.connection.close():
            raise RigError("\n".join(troubles))

    def setUp(self) -> None:
        if self.abort.is_set():
            self.skipTest("stopped")
        self.addCleanup(lambda: self.session.rest())

    def looped(self, first: Waveform | None, second: Waveform | None = None, **how: Any) -> Capture:
        self.bench.switchboard.switch({LOOPBACK_RELAY: True})
        return self.listener.hear(first, second, **{"ranges_v": (5.0,) * self.inputs, **how})

    def assert_level(self, heard_v: Floats, played_v: float) -> None:
        np.testing.assert_allclose(heard_v, played_v, rtol=_LEVEL, err_msg="peak volts on ai0, ai1, ...")

    def assert_lopsided(self, capture: Capture) -> None:
        self.assert_level(volts(capture), DRIVE_V / 1.5)
        np.testing.assert_allclose(
            harmonic_ratio(capture), 0.5, atol=_RATIO, err_msg="second tone over first"
        )


class Generator(_OnTheBench):
    def needs(self, ability: str) -> None:
        if not getattr(self.bench.generator.capabilities, ability):
            self.skipTest("this generator cannot do that")

    def test_amplitudes_are_peak_volts_into_an_open_circuit(self) -> None:
        for sine in (Sine(20e3, 0.2), Sine(60e3, 4.0), Sine(200e3, 1.0)):
            capture = self.looped(sine, tones_hz=(sine.frequency_hz,), rate_hz=500e3)
            self.assert_level(volts(capture), sine.amplitude_v)

    def test_off_is_silent(self) -> None:
        self.assert_level(volts(self.looped(TONE)), DRIVE_V)
        self.assertLess(volts(self.looped(None)).max(), DRIVE_V / 1000)

    def test_an_arbitrary_waveform_keeps_its_shape_and_polarity(self) -> None:
        self.needs("arbitrary_points_max")
        self.assert_lopsided(self.looped(lopsided()))

    def test_a_long_upload_arrives_whole(self) -> None:
        self.needs("arbitrary_points_max")
        short = lopsided()
        capture = self.looped(Arbitrary(np.tile(short.volts, 100), short.rate_hz), seconds=0.12)
        self.assert_lopsided(capture)
        self.assertLess(np.ptp(np.abs(capture.phasors[0, 0])), _LEVEL * DRIVE_V, "the level has gaps")

    def test_summed_sines_start_at_their_phases(self) -> None:
        self.needs("sums_channels")
        pair = (Sine(n * CARRIER_HZ, DRIVE_V / 1.5 / n, np.pi / 2) for n in (1, 2))
        self.assert_lopsided(self.looped(*pair, summed=True))

    def test_an_arbitrary_waveform_sums_with_a_sine_in_step(self) -> None:
        self.needs("sums_channels")
        self.needs("arbitrary_points_max")
        # The reconstruction filter delays the waveform by a few points and the sine not at all, so use many.
        first = Arbitrary(DRIVE_V / 1.5 * np.cos(2 * np.pi * np.arange(4000) / 2000), 2000 * CARRIER_HZ)
        self.assert_lopsided(self.looped(first, Sine(2 * CARRIER_HZ, DRIVE_V / 3, np.pi / 2), summed=True))


class Daq(_OnTheBench):
    def test_channels_come_in_order_each_with_its_own_scale(self) -> None:
        # One voltage on unlike ranges gives unlike codes, so a mix-up of channels shows as a wrong level.
        for ranges_v in (RANGES_V * 2, tuple(sorted(RANGES_V * 2, reverse=True))):
            self.assert_level(
                volts(self.looped(Sine(CARRIER_HZ, 0.5), ranges_v=ranges_v[: self.inputs])), 0.5
            )

    def test_the_reported_rate_is_the_true_one(self) -> None:
        capture = self.looped(TONE, rate_hz=333e3, seconds=0.2)  # no divisor of the card's clock gives this
        slope = np.polyfit(capture.time_s, np.unwrap(np.angle(capture.phasor("ai0"))), 1)[0]
        self.assertLess(abs(slope) / (2 * np.pi * CARRIER_HZ) * 1e6, self.config.tolerances.timebase_ppm + 2)

    def test_a_long_fast_stream_loses_no_sample(self) -> None:
        capture = self.looped(TONE, rate_hz=500e3, seconds=self.stream_s, tones_hz=(CARRIER_HZ,))
        self.assert_level(volts(capture), DRIVE_V)
        # One lost sample would turn the phase by 22°, spread over a few phasors.
        steps_rad = np.diff(np.unwrap(np.angle(capture.phasor("ai0"))))
        self.assertLess(np.degrees(np.abs(steps_rad - np.median(steps_rad)).max()), 1.0)


class Relays(_OnTheBench):
    def test_each_coil_closes_its_own_contact(self) -> None:
        problems = [each.message for each in check_relays(self.session)[1] if each.status == "problem"]
        self.assertEqual(problems, [])

    def test_opening_the_bench_releases_what_a_killed_run_left(self) -> None:
        if getattr(self.config.drivers["switchboard"], "server", None) is None:
            self.skipTest("a local card's tasks end with their process")
        abandoned = self.bench
        abandoned.switchboard.switch({LOOPBACK_RELAY: True})
        abandoned.generator.close()
        abandoned.carriage.close()
        self.open()
        self.assertFalse(any(self.bench.switchboard.contacts().values()))


class Carriage(_OnTheBench):
    def setUp(self) -> None:
        super().setUp()
        self.addCleanup(self.bench.carriage.stop)
        self.session.home()
        self.far_m, self.gap_m = self.session.limits.position_m[0], self.session.gap_m

    def assert_in_step(self) -> None:
        apart_m = self.session.zero_m + self.bench.daq.travel_m() - self.bench.carriage.where()[0]
        self.assertLess(abs(apart_m) * 1e3, self.config.tolerances.following_mm, "encoder against motor, mm")

    def test_homing_repeats(self) -> None:
        for back_m in (0.05, 0.1, 0.2):
            self.session.goto(max(self.far_m, self.session.zero_m - back_m), self.gap_m)
            self.bench.carriage.home()
            self.session.dwell(0.2)
            apart_mm = abs(self.bench.daq.travel_m()) * 1e3 - self.config.encoder_step_um / 1e3
            self.assertLess(
                apart_mm, 2 * self.config.tolerances.home_mm, "more than tolerances.home_mm allows"
            )

    def test_top_speed_loses_no_step_and_no_count(self) -> None:
        top_m_s = self.session.limits.speed_max_m_s
        for to_m in (self.far_m, self.session.zero_m):
            move = Move(to_m, self.gap_m, top_m_s)
            capture = self.listener.hear(
                None, tones_hz=(CARRIER_HZ,), ranges_v=(10.0,), rate_hz=100e3, along=move
            )
            speeds_m_s = np.abs(np.diff(capture.carriage_m[::50])) * capture.slow_rate_hz / 50
            self.assertAlmostEqual(speeds_m_s.max() / top_m_s, 1, delta=0.05)
            self.assert_in_step()

    def test_a_stop_keeps_the_position(self) -> None:
        session = self.session
        session.start([fastest((session.position_m, self.gap_m), self.far_m, self.gap_m, session.limits)])
        self.listener.hear(None, ranges_v=(10.0,), seconds=0.3)
        self.bench.carriage.stop()
        session.dwell(0.2)
        self.assertTrue(self.far_m + 0.01 < self.bench.carriage.where()[0] < session.zero_m - 0.001)
        self.assert_in_step()


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m rig.commissioning.hardware_tests",
        description="Test the drivers against your instruments.",
    )
    parser.add_argument("bench", type=Path, metavar="FILE", help="the bench file")
    parser.add_argument(
        "--inputs",
        type=int,
        choices=range(1, INPUTS + 1),
        default=INPUTS,
        help="how many are wired, from ai0 up",
    )
    options = parser.parse_args(arguments)
    try:
        config = load_bench(options.bench)
        if lacking := [role for role in WIRING_ROLES if role not in config.roles]:
            raise InputError(
                f"{options.bench}: these tests need a whole bench, and this one lacks {', '.join(lacking)}. To "
                "test one driver alone, use looprig.DriverConformance."
            )
        config = config.for_roles(WIRING_ROLES)
        with holding(config), Guard(config) as guard:
            guard.wait_ready()
            return _run(config, options.inputs)
    except (InputError, RigError) as error:
        print(error, file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else STATUS["ERROR"]
    except (KeyboardInterrupt, EOFError):
        return STATUS["ABORTED"]


def _run(config: BenchFile, inputs: int) -> int:
    trial = Connection(config, mark=UnsafeMark(config))
    if problems := trial.problems + trial.close():
        raise RigError("\n".join(problems))
    emulated = [each.emulated for each in trial.instruments]
    if not all(emulated):
        input(
            "The relays will switch, and the carriage will run at top speed. Clear the track, then press Enter. "
        )
    _OnTheBench.config, _OnTheBench.inputs = config, inputs
    _OnTheBench.stream_s = 0.7 if all(emulated) else 60.0
    tests = map(unittest.defaultTestLoader.loadTestsFromTestCase, (Relays, Generator, Daq, Carriage))
    with stop_on_signals() as _OnTheBench.abort:
        result = unittest.TextTestRunner(verbosity=2).run(unittest.TestSuite(tests))
    if any(emulated):
        print("SIMULATED: this says nothing about hardware.", file=sys.stderr)
    return STATUS["ABORTED" if _OnTheBench.abort.is_set() else "PASS" if result.wasSuccessful() else "FAIL"]


if __name__ == "__main__":
    sys.exit(main())
