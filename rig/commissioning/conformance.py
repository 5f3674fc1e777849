"""The conformance suite: what looprig assumes of any driver, as tests that pytest collects from a subclass.

These try one driver alone. `hardware_tests` tries a whole bench's drivers against each other, through the loop-back.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fixtures.files.datafile import parse
from instruments.errors import RigError
from instruments.roles import FULL_SCALE, Acquisition, Arbitrary, Identity, MeterRequest, Move, Sine, members
from rig.bench.driver import Driver, OpenContext, same_serial

_DIVISOR, _RATE_HZ = 20, 100e3
_READS = (
    2000,
    20,
    4980,
    1000,
)  # uneven, so that a driver that loses or repeats samples between reads shows it


def _skip(why: str) -> None:
    from unittest import SkipTest

    raise SkipTest(why)


def _require(holds: object, rule: str) -> None:
    if not holds:
        raise AssertionError(rule)


def _refuses(what: str, call: Callable[[], object]) -> None:
    try:
        call()
    except RigError:
        return
    raise AssertionError(f"{what} must raise RigError")


class DriverConformance:
    """Subclass this as `TestSomething`, and set `driver` in the class or from an autouse fixture.

    The tests of each role that the driver fills are run, and the rest skipped. They play signals and switch
    relays, so disconnect the DUT.
    """

    driver: Driver
    may_move = False  # True lets a carriage home and move
    known_sine: Sine | None = None  # on a digitizer's channel 0: below 20 kHz, and from 0.1 to 9 V peak
    known_ohm: float | None = None  # across a meter's leads

    def ask(self, question: str) -> str:
        """Answers a meter's question to the operator."""
        return f"{self.known_ohm or 1} ohm"

    @contextmanager
    def _opened(self, role: str | None = None) -> Iterator[Any]:
        if role is not None and role not in self.driver.roles:
            _skip(f"the driver does not fill `{role}`")
        opened = self.driver.connect(OpenContext(None, lambda _: None))
        with ExitStack() as stack:
            for close in reversed(opened.closers):
                stack.callback(close)
            yield opened.instrument

    def test_it_has_every_method_of_its_roles(self) -> None:
        _require(
            isinstance(self.driver.roles, tuple) and self.driver.roles, "`roles` must be a tuple of names"
        )
        with self._opened() as instrument:
            missing = [
                name for role in self.driver.roles for name in members(role) if not hasattr(instrument, name)
            ]
        _require(not missing, f"the instrument lacks {missing}")

    def test_it_opens_again_with_the_same_identity(self) -> None:
        with self._opened() as instrument:
            first = instrument.identity
        with self._opened() as instrument:
            _require(instrument.identity == first, "the identity must not change between connections")
        _require(
            isinstance(first, Identity) and first.model, "`identity` must be an Identity that names a model"
        )
        _require(
            same_serial(first.serial, self.driver.serial), f"{first.serial!r} is not the driver's `serial`"
        )

    def test_its_settings_can_be_handed_to_the_guard_process(self) -> None:
        again = parse(type(self.driver), self.driver.model_dump(mode="json"), "the driver")
        _require(
            again.model_dump() == self.driver.model_dump(), "the settings must survive being written as JSON"
        )

    def test_closing_twice_is_harmless(self) -> None:
        with self._opened() as instrument:
            pass
        instrument.close()

    def test_a_closed_instrument_refuses_to_work(self) -> None:
        uses: dict[str, Callable[[Any], object]] = {
            "generator": lambda generator: generator.play(Sine(1e3, 0.1)),
            "digitizer": lambda digitizer: self._volts(digitizer, 10.0),
            "switchboard": lambda board: board.switch({board.relays[0]: True}),
            "carriage": lambda carriage: carriage.where(),
            "meter": self._resistance,
        }
        if not (roles := [role for role in uses if role in self.driver.roles]):
            _skip("looprig does not know the methods of a role of your own")
        with self._opened() as instrument:
            pass
        _refuses("Using a closed instrument", lambda: uses[roles[0]](instrument))

    def test_a_generator_plays_all_that_it_claims(self) -> None:
        with self._opened("generator") as generator:
            can, sine = generator.capabilities, Sine(1e3, 0.1, 1.0)
            plays: list[tuple[Any, Any, bool]] = [
                (sine, None, False),
                (None, sine, False),
                (sine, Sine(2e3, 0.2), can.sums_channels),
            ]
            if can.arbitrary_points_max:
                plays.append((Arbitrary(np.linspace(-0.1, 0.2, 1000), 1e5), sine, False))
            for first, second, summed in plays:
                generator.play(first, second, summed=summed)
                generator.confirm_outputs()
            generator.off()
            generator.confirm_outputs()

    def test_a_generator_refuses_rather_than_clips(self) -> None:
        with self._opened("generator") as generator:
            can, sine = generator.capabilities, Sine(1e3, 0.1)
            fast = Arbitrary(np.linspace(-0.1, 0.1, 1000), 2 * can.arbitrary_rate_max_hz + 1)
            _refuses("Too high a frequency", lambda: generator.play(Sine(2 * can.frequency_max_hz, 0.1)))
            _refuses("Too high an amplitude", lambda: generator.play(Sine(1e3, 1.1 * can.amplitude_max_v)))
            _refuses("A frequency that is not a number", lambda: generator.play(Sine(math.nan, 0.1)))
            _refuses("Too high a sample rate", lambda: generator.play(fast))
            if not can.sums_channels:
                _refuses("Summing without `sums_channels`", lambda: generator.play(sine, sine, summed=True))

    def _acquisition(self, digitizer: Any, range_v: float, **slow: bool) -> Acquisition:
        return Acquisition((0,), (range_v,), min(_RATE_HZ, digitizer.rate_max_hz), _DIVISOR, **slow)

    def _volts(self, digitizer: Any, range_v: float) -> tuple[NDArray[np.float64], float, bool]:
        """Channel 0's samples, their rate, and whether any clipped."""
        with digitizer.stream(self._acquisition(digitizer, range_v)) as stream:
            codes = np.concatenate([stream.read(count).codes[0] for count in _READS]).astype(np.float64)
            return codes * stream.scaling[0][1], stream.rate_hz, bool(np.abs(codes).max() >= FULL_SCALE)

    def test_a_digitizer_gives_the_samples_asked_for(self) -> None:
        has = {"encoder": "encoder" in self.driver.roles, "lines": "digital_inputs" in self.driver.roles}
        with self._opened("digitizer") as digitizer:
            for range_v, slow in ((10.0, dict.fromkeys(has, False)), (1.0, has)):
                asked = self._acquisition(digitizer, range_v, **slow)
                with digitizer.stream(asked) as stream:
                    _require(
                        stream.rate_hz >= asked.rate_hz * (1 - 1e-9), "the rate must be at least that asked"
                    )
                    _require(
                        stream.scaling[0][1] * FULL_SCALE >= range_v * 0.999, "the codes must span the range"
                    )
                    _require(stream.backlog() >= 0, "`backlog` must count samples")
                    _require(
                        not any(slow.values()) or stream.slow_first >= 0, "`slow_first` must be an index"
                    )
                    for count in _READS:
                        block, few = stream.read(count), count // _DIVISOR
                        _require(block.codes.dtype == np.int16, "codes must be int16")
                        _require(block.codes.shape == (1, count), f"read({count}) gave {block.codes.shape}")
                        _require(
                            block.travel_m.size == few * slow["encoder"], "wrong count of encoder samples"
                        )
                        _require(block.lines.size == few * slow["lines"], "wrong count of line samples")

    def test_a_digitizer_refuses_what_it_cannot_sample(self) -> None:
        with self._opened("digitizer") as digitizer, ExitStack() as stack:
            fast = Acquisition((0,), (10.0,), 2 * digitizer.rate_max_hz)
            absent = Acquisition((9999,), (10.0,), digitizer.rate_max_hz)
            _refuses("Too high a rate", lambda: stack.enter_context(digitizer.stream(fast)))
            _refuses("A channel that it lacks", lambda: stack.enter_context(digitizer.stream(absent)))

    def test_a_digitizer_hears_a_known_sine_without_gaps_and_shows_clipping(self) -> None:
        with self._opened("digitizer") as digitizer:
            if (sine := self.known_sine) is None:
                return _skip("set `known_sine` to check the scale, the rate and continuity")
            volts, rate_hz, _ = self._volts(digitizer, 10.0)
            narrow, _, clipped = self._volts(digitizer, sine.amplitude_v / 2)
        fits = []
        for error in np.linspace(-2e-4, 2e-4, 41):  # the two clocks may differ by this much
            angle = 2 * np.pi * sine.frequency_hz * (1 + error) * np.arange(volts.size) / rate_hz
            basis = np.column_stack([np.cos(angle), np.sin(angle), np.ones(volts.size)])
            weights = np.linalg.lstsq(basis, volts)[0]
            fits.append((np.abs(volts - basis @ weights).max(), math.hypot(*weights[:2])))
        worst_v, heard_v = min(fits)
        _require(
            worst_v < 0.05 * sine.amplitude_v + 0.005, "samples were lost or repeated, or the rate is wrong"
        )
        _require(
            abs(heard_v / sine.amplitude_v - 1) < 0.03, f"{sine.amplitude_v:g} V peak read as {heard_v:g} V"
        )
        _require(
            clipped or np.ptp(narrow) > 0.95 * np.ptp(volts), f"a clipped sample must read ±{FULL_SCALE}"
        )
        return None

    def test_an_encoder_reads_zero_once_zeroed(self) -> None:
        with self._opened("encoder") as encoder:
            encoder.zero_encoder()
            _require(abs(encoder.travel_m()) < 1e-5, "at rest, `travel_m` must read 0 after `zero_encoder`")

    def test_each_relay_follows_alone_and_closing_releases_it(self) -> None:
        with self._opened("switchboard") as board:
            for relay in board.relays:
                board.switch({other: other == relay for other in board.relays})
                on = [number for number, closed in board.contacts().items() if closed]
                _require(on == [relay], f"with relay {relay} energised, the contacts of {on} are closed")
            board.release_all()
            _require(not any(board.contacts().values()), "`release_all` must release every relay")
            _refuses("Switching a relay that it lacks", lambda: board.switch({9999: True}))
            board.switch({board.relays[0]: True})
        with self._opened() as board:
            _require(not any(board.contacts().values()), "a switchboard must open with every relay released")

    def test_a_carriage_moves_only_when_homed_and_within_its_limits(self) -> None:
        with self._opened("carriage") as carriage:
            if not self.may_move:
                _skip("set `may_move` once the track is clear")
            (low_m, high_m), gap_m = carriage.limits.position_m, carriage.limits.gap_m[1]
            move = Move(max(low_m, high_m - 0.02), gap_m, carriage.limits.speed_max_m_s / 10)
            _refuses("A move before homing", lambda: carriage.start([move]))
            carriage.home()
            _refuses(
                "A move past the limits",
                lambda: carriage.start([Move(high_m + 0.001, gap_m, move.speed_m_s)]),
            )
            carriage.start([move])
            carriage.wait()
            _require(
                np.allclose(carriage.where(), (move.position_m, gap_m), atol=1e-4), "it must arrive as sent"
            )

    def _resistance(self, meter: Any) -> Any:
        return meter.read(MeterRequest("resistance", 1e3, "the leads", self.ask))

    def test_a_meter_reads_within_the_accuracy_that_it_states(self) -> None:
        with self._opened("meter") as meter:
            reading = self._resistance(meter)
        if reading.value is not None:
            _require(
                math.isfinite(reading.value) and abs(reading.value) < 1e30, "an overload must read as None"
            )
            _require(0 < reading.accuracy < math.inf, "a reading must state its accuracy")
        if self.known_ohm is not None:
            near = reading.value is not None and abs(reading.value - self.known_ohm) <= reading.accuracy
            _require(near, f"{self.known_ohm:g} Ω read as {reading.value} ± {reading.accuracy:g}")
