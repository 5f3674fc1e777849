"""The DAQ driver, through the real nidaqmx, against the emulator."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval

from instruments.drivers.ni.daq import open_daq
from instruments.errors import RigError
from instruments.roles import Acquisition
from tests.instruments.ni_world import emulated, tone

PLAIN = Acquisition((0, 1), (1.0, 1.0), 100e3)
FULL = replace(PLAIN, encoder=True, lines=True)


@pytest.fixture
def bench():
    with emulated() as bench:
        yield bench


def volts(stream, block):
    return np.array([polyval(codes, line) for codes, line in zip(block.codes, stream.scaling, strict=True)])


def capture(daq, acquisition=PLAIN, samples=200):
    with daq.stream(acquisition) as stream:
        return stream.read(samples)


def test_the_card_says_what_it_is(bench):
    daq = bench.daq()
    assert (daq.identity.model, daq.identity.serial, daq.identity.emulated) == ("USB-6366", "0E006366", True)
    assert daq.rate_max_hz == 2e6


def test_channels_come_in_the_order_asked_without_gaps_and_within_half_a_step(bench):
    acquisition = Acquisition((5, 0, 2), (10.0, 1.0, 2.0), 1.3e6, divisor=1)
    with bench.daq().stream(acquisition) as stream:
        got = np.hstack([volts(stream, stream.read(count)) for count in (1, 0, 333, 4096)])
    assert stream.rate_hz == pytest.approx(100e6 / 76)
    times_s = np.arange(got.shape[1]) / stream.rate_hz
    for row, channel, step_v in zip(got, acquisition.channels, (320e-6, 32e-6, 64e-6), strict=True):
        assert np.abs(row - tone(channel, times_s)).max() == pytest.approx(step_v / 2, rel=0.05)


def test_each_stream_gets_its_own_settings(bench):
    daq = bench.daq()
    for change in ({}, {"channels": (3, 1)}, {"channels": (4,), "ranges_v": (5.0,)}, {"rate_hz": 2e6}, {}):
        acquisition = replace(FULL, **change)
        with daq.stream(acquisition) as stream:
            times_s = bench.world.now_s + np.arange(200) / acquisition.rate_hz
            got = volts(stream, stream.read(200))
        np.testing.assert_allclose(got, [tone(n, times_s) for n in acquisition.channels], atol=1e-4)
        assert bench.world.ranges_v == acquisition.ranges_v


def test_a_signal_past_the_range_clips(bench):
    bench.world.signal = lambda channel, times_s: np.full(len(times_s), (1.2, -1.2)[channel])
    assert capture(bench.daq()).codes[:, 0].tolist() == [32767, -32768]


def test_a_read_larger_than_grpc_allows_by_default(bench):
    bench.world.signal = lambda channel, times_s: np.full(len(times_s), 0.1 * channel)
    with bench.daq().stream(Acquisition(tuple(range(8)), (1.0,) * 8, 2e6)) as stream:
        block = stream.read(300_000)
    assert block.codes.shape == (8, 300_000)
    assert block.travel_m.size == block.lines.size == 0
    assert block.codes[7, -1] == pytest.approx(0.7 / 32e-6, rel=2e-3)


def test_slow_samples_go_with_the_analog_samples_stated(bench):
    daq = bench.daq()
    for divisor in (20, 1, 4, 7):
        start_m = daq.travel_m()
        with daq.stream(replace(FULL, divisor=divisor)) as stream:
            bench.world.move(2.0)
            blocks = [stream.read(divisor * count) for count in (1, 30, 9)]
            bench.world.move(0.0)
        assert stream.slow_first < divisor
        assert [(len(block.travel_m), len(block.lines)) for block in blocks] == [(1, 1), (30, 30), (9, 9)]
        numbers = stream.slow_first + divisor * np.arange(40)
        np.testing.assert_array_equal(np.hstack([block.lines for block in blocks]), numbers % 256)
        travel_m = np.hstack([block.travel_m for block in blocks])
        np.testing.assert_allclose(travel_m, start_m + 2.0 * numbers / 100e3, atol=1e-9)


def test_the_encoder_counts_whole_steps_between_streams_from_its_zero(bench):
    daq = bench.daq()
    bench.world.move(-0.1234567)
    bench.world.advance(1.0)
    assert daq.travel_m() == pytest.approx(-0.123457, abs=1e-10)
    daq.zero_encoder()
    bench.world.move(0.05)
    bench.world.advance(1.0)
    bench.world.move(0.0)
    np.testing.assert_allclose(capture(daq, FULL).travel_m, 0.05, atol=1e-10)


@pytest.mark.parametrize(
    ("wiring", "reading_m"),
    [
        ({"encoder_a": "PFI1", "encoder_b": "/Dev1/PFI0"}, -0.1),
        ({"encoder_a": "PFI4"}, 0.0),
        ({"encoder_step_m": 5e-6}, 0.5),
    ],
)
def test_a_bench_file_that_misdescribes_the_encoder_reads_wrong_as_it_would_on_hardware(
    bench, wiring, reading_m
):
    daq = bench.daq(**wiring)
    bench.world.move(0.1)
    bench.world.advance(1.0)
    assert daq.travel_m() == pytest.approx(reading_m)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"device": "Dev9"}, "Dev9.*no such device.*NI MAX"),
        ({"device": "Dev2"}, "no analog inputs"),
        ({"encoder_a": "PFI99"}, "does not exist.*PFI99"),
        ({"encoder_step_m": 0.0}, "step must be above zero"),
    ],
)
def test_a_wrong_card_or_wiring_is_refused(bench, settings, message):
    with pytest.raises(RigError, match=message):
        bench.daq(**settings)


def test_a_multiplexed_card_is_refused():
    with emulated(model="USB-6363") as bench, pytest.raises(RigError, match="6363 is multiplexed"):
        bench.daq()


def test_bad_settings_are_refused_before_sampling(bench):
    daq = bench.daq()
    for change, message in [
        ({"channels": (0, 8)}, "from 0 to 7"),
        ({"channels": (1, 1)}, "different"),
        ({"ranges_v": (1.0,)}, "as many ranges"),
        ({"ranges_v": (1.0, 11.0)}, "at most 10 V"),
        ({"rate_hz": 2.1e6}, "at most 2000000"),
        ({"rate_hz": float("nan")}, "above 0"),
        ({"divisor": 3}, "1, or 4 or more"),
        ({"divisor": 0}, "1, or 4 or more"),
    ]:
        with pytest.raises(RigError, match=message):
            capture(daq, replace(FULL, **change))
    assert bench.world.now_s == 0


def test_calls_out_of_turn_are_refused(bench):
    daq = bench.daq()
    with daq.stream(FULL) as stream:
        with pytest.raises(RigError, match="multiple of 20"):
            stream.read(30)
        for call in (daq.zero_encoder, lambda: capture(daq)):
            with pytest.raises(RigError, match="while a stream is running"):
                call()
        assert stream.read(20).lines.tolist() == [stream.slow_first]
    with pytest.raises(RigError, match="has ended"):
        stream.read(20)
    daq.close()
    daq.close()
    for call in (daq.travel_m, daq.zero_encoder, lambda: capture(daq)):
        with pytest.raises(RigError, match="closed"):
            call()


def test_sampling_stops_when_the_caller_fails(bench):
    daq = bench.daq()
    with pytest.raises(KeyboardInterrupt), daq.stream(FULL):
        raise KeyboardInterrupt
    assert not bench.world.sampling
    assert capture(daq, FULL).lines.size == 10


def test_tasks_left_by_a_killed_process_do_not_block_the_next_run(bench):
    link = bench.connect()
    abandoned = open_daq(link).stream(FULL)
    abandoned.__enter__().read(100)
    link.close()
    assert bench.world.sampling
    daq = bench.daq()
    assert not bench.world.sampling
    assert capture(daq, replace(FULL, divisor=10)).lines.size == 20


def test_a_slow_reader_overflows_and_the_stream_is_finished(bench):
    daq = bench.daq()
    with daq.stream(FULL) as stream:
        bench.world.advance(9.9)
        stream.read(20)
        bench.world.advance(0.5)
        with pytest.raises(RigError, match=r"overflowed.*-200279"):
            stream.read(20)
        with pytest.raises(RigError, match="has a gap"):
            stream.read(20)
    assert capture(daq, FULL).codes.shape == (2, 200)


def test_an_injected_overflow_waits_its_turn_and_strikes_once(bench):
    daq = bench.daq()
    bench.emulator.inject("daq-overflow", after=2)
    capture(daq, FULL)
    capture(daq, FULL)
    with pytest.raises(RigError, match="overflowed"):
        capture(daq, FULL)
    capture(daq, FULL)


def test_a_stalled_read_ends_at_the_deadline(bench):
    link = bench.connect()
    daq = open_daq(link)
    bench.emulator.inject("daq-stall")
    with daq.stream(PLAIN) as stream:
        link.timeout_s = 0.2
        with pytest.raises(RigError, match="no answer within"):
            stream.read(20)
        link.timeout_s = 20.0
    assert capture(daq).codes.shape == (2, 200)


def test_unplugged_cards_are_back_on_the_next_connection(bench):
    daq, board = bench.daq(), bench.board()
    board.switch({4: True})
    bench.emulator.inject("daq-unplugged")
    for call in (lambda: capture(daq, FULL), lambda: capture(daq), daq.travel_m, board.close):
        with pytest.raises(RigError, match="unplugged"):
            call()
    daq.close()
    assert bench.world.energised == {4}
    bench.board()
    assert not bench.world.energised
    assert capture(bench.daq(), FULL).lines.size == 10


def test_a_slipping_encoder_loses_counts_until_the_card_is_opened_again(bench):
    bench.emulator.inject("encoder-slip")
    for share in (0.995, 1.0):
        daq = bench.daq()
        daq.zero_encoder()
        for start_m in (0.0, 0.1):
            with daq.stream(FULL) as stream:
                bench.world.move(1.0)
                travel_m = stream.read(10_000).travel_m
                bench.world.move(0.0)
            true_m = start_m + (stream.slow_first + 20 * np.arange(500)) / 100e3
            np.testing.assert_allclose(travel_m, share * true_m, atol=1.01e-6)
        assert daq.travel_m() == pytest.approx(share * 0.2, abs=1e-6)
        daq.close()


def test_an_unknown_fault_is_refused(bench):
    with pytest.raises(ValueError, match="daq-overflow"):
        bench.emulator.inject("daq-overflaw")


def test_a_failure_in_the_world_arrives_with_its_text(bench):
    def broken(channel, times_s):
        raise ZeroDivisionError("no coil of 0 µH")

    daq = bench.daq()
    bench.world.signal = broken
    with pytest.raises(RigError, match="no coil of 0 µH"):
        capture(daq)
    bench.world.signal = lambda channel, times_s: times_s * np.nan
    with pytest.raises(RigError, match="invalid value"):
        capture(daq)
