"""The emulator as any nidaqmx program would see it, without our drivers in between."""

import grpc
import nidaqmx
import numpy as np
import pytest
from nidaqmx.constants import AcquisitionType, LineGrouping
from nidaqmx.stream_readers import AnalogMultiChannelReader, AnalogUnscaledReader
from nidaqmx.system import System

from instruments.emulators.ni.server import DaqEmulator
from instruments.errors import RigError
from instruments.roles import Acquisition
from tests.instruments.ni_world import emulated, tone


@pytest.fixture
def bench():
    with (
        emulated() as bench,
        grpc.insecure_channel(bench.emulator.address, [("grpc.enable_http_proxy", 0)]) as channel,
    ):
        bench.options = nidaqmx.GrpcSessionOptions(channel, "")
        bench.task = lambda: nidaqmx.Task(grpc_options=bench.options)
        yield bench


def analog(bench, mode=AcquisitionType.CONTINUOUS, rate_hz=100e3):
    task = bench.task()
    task.ai_channels.add_ai_voltage_chan("Dev1/ai0:1", min_val=-0.7, max_val=0.7)
    task.timing.cfg_samp_clk_timing(rate_hz, sample_mode=mode, samps_per_chan=100)
    return task


def tones(first, count):
    return [tone(channel, (first + np.arange(count)) / 100e3) for channel in (0, 1)]


def status(call):
    with pytest.raises(nidaqmx.DaqError) as caught:
        call()
    return caught.value.error_code


def test_devices_can_be_listed(bench):
    devices = System.remote(bench.options).devices
    assert [(device.name, len(device.di_lines)) for device in devices] == [("Dev1", 24), ("Dev2", 96)]


def test_a_finite_task_starts_and_stops_by_itself(bench):
    with analog(bench, AcquisitionType.FINITE) as task:
        assert task.ai_channels[1].ai_rng_high == 1.0
        np.testing.assert_allclose(task.read(nidaqmx.constants.READ_ALL_AVAILABLE), tones(0, 100), atol=17e-6)
        assert not bench.world.sampling


def test_a_finite_task_can_be_waited_for_and_not_read_past_its_end(bench):
    with analog(bench, AcquisitionType.FINITE) as task:
        task.start()
        task.wait_until_done()
        assert task.is_task_done()
        assert task.in_stream.avail_samp_per_chan == 100
        np.testing.assert_allclose(task.read(60), tones(0, 60), atol=17e-6)
        assert status(lambda: task.read(60)) == -200278


def test_scaled_and_unscaled_readers_share_one_stream(bench):
    with analog(bench) as task:
        volts, codes = np.empty((2, 50)), np.empty((2, 50), np.int16)
        AnalogMultiChannelReader(task.in_stream).read_many_sample(volts, 50)
        AnalogUnscaledReader(task.in_stream).read_int16(codes, 50)
        np.testing.assert_allclose(volts, tones(0, 50), atol=17e-6)
        np.testing.assert_allclose(codes * 32e-6, tones(50, 50), atol=2e-4)


def test_one_sample_on_demand(bench):
    bench.world.advance(0.25e-3)
    with bench.task() as task:
        task.ai_channels.add_ai_voltage_chan("Dev1/ai0")
        assert task.read() == pytest.approx(0.1, abs=1e-4)


def test_tasks_on_different_clocks_can_be_read_before_the_analog_one(bench):
    with analog(bench) as task, bench.task() as divider, bench.task() as lines, bench.task() as encoder:
        divider.co_channels.add_co_pulse_chan_ticks(
            "Dev1/ctr3", "/Dev1/ai/SampleClock", initial_delay=8, low_ticks=2, high_ticks=3
        )
        divider.timing.cfg_implicit_timing(AcquisitionType.CONTINUOUS)
        lines.di_channels.add_di_chan("Dev1/port0")
        lines.timing.cfg_samp_clk_timing(20e3, "Ctr3InternalOutput")
        encoder.ci_channels.add_ci_lin_encoder_chan("Dev1/ctr0")
        encoder.timing.cfg_samp_clk_timing(100e3, "/Dev1/ai/SampleClock")
        assert status(lambda: lines.read(1)) == -200284
        for each in (divider, encoder, task):
            each.start()
        assert lines.read(2) + lines.read(2) == [7, 12, 17, 22]
        assert len(encoder.read(30)) == 30
        np.testing.assert_allclose(task.read(40), tones(0, 40), atol=17e-6)


def test_outputs_hold_their_level_until_the_card_is_reset(bench):
    with bench.task() as task:
        task.do_channels.add_do_chan("Dev2/port1")
        task.write(0b101)
    with bench.task() as task:
        task.do_channels.add_do_chan("Dev2/port0/line2:3", line_grouping=LineGrouping.CHAN_PER_LINE)
        task.write([False, True])
    assert bench.world.energised == {3, 8, 10}
    bench.world.advance(0.01)
    with bench.task() as task:
        task.di_channels.add_di_chan("Dev2/port4")
        assert task.read() == 0b101
        System.remote(bench.options).devices["Dev2"].reset_device()
        assert status(task.read) == -88709
    assert not bench.world.energised


def test_mistakes_get_the_drivers_status_codes(bench):
    with bench.task() as task:
        add = task.ai_channels.add_ai_voltage_chan
        assert status(lambda: add("Dev1/ai8")) == -200170
        assert status(lambda: add("Dev3/ai0")) == -200220
        assert status(lambda: add("Dev1/ai0", max_val=12.0)) == -200077
    with analog(bench, rate_hz=3e6) as task:
        assert status(task.start) == -200332


def test_another_programs_task_reserves_the_card_until_it_ends(bench):
    daq, acquisition = bench.daq(), Acquisition((3,), (1.0,), 1e5, encoder=True)
    with analog(bench) as other:
        other.start()
        with pytest.raises(RigError, match="reserved by another program"), daq.stream(acquisition):
            pass
    with daq.stream(acquisition) as stream:
        assert stream.read(20).codes.shape == (1, 20)


def test_a_port_in_use_is_refused(bench):
    second = DaqEmulator(bench.world, bench.world, int(bench.emulator.address.split(":")[1]))
    with pytest.raises(RigError, match="another port"):
        second.start()
