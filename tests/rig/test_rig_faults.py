"""A bad rig is ERROR: bounded, safe, stored, explained, and no obstacle to the next run."""

import _thread
import errno
import socket
import threading
from datetime import date

import numpy as np
import pytest

from instruments.drivers.generators.scpi_generator import ScpiGenerator
from instruments.emulators.generators.generator import Habits
from instruments.errors import RigError
from procedures.acquisition.events import RunObserver
from procedures.acquisition.tdms_writer import RawWriter
from procedures.framework.plan import load_plan
from procedures.metrology.accuracy import CALIBRATED, BenchAccuracy
from reports.errors import StoreError
from reports.languages import translate
from reports.record import Job
from rig.bench.connection import Connection
from rig.bench.file import load_bench
from rig.bench.lock import holding
from rig.run.recovery import recover
from rig.run.runner import Request, run
from rig.signals import stop_on_signals
from rig.simulation.emulation import RIG_FAULTS, Emulation
from rig.simulation.twin import sampler
from tests.languages import english_in
from tests.plans import QUICK, is_safe, write_bench

IMPATIENT = {"generator": {"timeout_s": 1.0}, "daq": {"timeout_s": 1.5}}


@pytest.fixture
def attempt(bench, quick, store, tmp_path):
    def attempt(observer=None, abort=None, keep_raw=False, **changes):
        config = load_bench(write_bench(tmp_path / "bench.toml", bench.config, **changes))
        request = Request(load_plan(str(quick)), Job(serial="R-1"), config, keep_raw, certify=False)
        return run(request, store, observer, abort=abort).record

    return attempt


@pytest.mark.parametrize("fault", RIG_FAULTS)
def test_a_fault_is_an_error_with_the_bench_safe_and_the_next_run_passes(fault, bench, attempt, store):
    bench.inject(fault)
    bench.generator.closing = True
    record = attempt(**IMPATIENT)
    assert record.outcome == "ERROR"
    assert len(record.message) > 40
    assert "itself failed" not in record.message
    assert "NOT BE SAFE" not in record.message
    assert store.record(record.run_id) == record
    assert not english_in(translate(store.record(record.run_id).message, "ja"))
    assert is_safe(bench)
    assert attempt().outcome == "PASS"


def test_a_generator_that_hangs_at_close_spoils_a_run_in_which_everything_passed(run_plan):
    record = run_plan(QUICK, rig_faults=["generator-hang-at-close"])
    assert {m.verdict for m in record.measurements} == {"PASS"}
    assert record.outcome == "ERROR"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"generator": {"serial": "MY123"}}, "generator.serial"),
        ({"daq": {"serial": "1A2B"}}, "daq.serial"),
        ({"daq": {"calibration_due": "2020-01-31"}}, "ran out on 2020-01-31"),
        ({"carriage": {"calibration_due": "2020-01-31"}}, "carriage.calibration_due"),
        ({"daq": {"encoder_step_um": 1.0, "device": "Dev7"}}, "Dev7"),
    ],
)
def test_an_instrument_that_cannot_be_vouched_for_blocks_the_run(attempt, store, changes, words):
    record = attempt(**changes)
    assert (record.outcome, store.capture_names(record.run_id)) == ("ERROR", [])
    assert words in record.message


def test_real_instruments_need_their_tolerances_stated(bench):
    connection = Connection(bench.config)
    connection.close()
    assert connection.objections(date.today()) == []
    connection.instruments = [each.model_copy(update={"emulated": False}) for each in connection.instruments]
    assert "does not state home_mm, encoder_ppm" in connection.objections(date.today())[0]
    stated = BenchAccuracy(**dict.fromkeys(CALIBRATED, 1.0))
    connection.config = bench.config.model_copy(update={"tolerances": stated})
    assert connection.objections(date.today()) == []


def test_every_unreachable_instrument_is_named_at_once(attempt):
    with socket.socket() as unused:  # bound but not listening, so connections are refused
        unused.bind(("127.0.0.1", 0))
        port = unused.getsockname()[1]
        record = attempt(
            generator={"address": f"TCPIP0::127.0.0.1::{port}::SOCKET"},
            carriage={"address": f"ASRLsocket://127.0.0.1:{port}::INSTR"},
            daq={"server": f"127.0.0.1:{port}"},
        )
    assert record.outcome == "ERROR"
    assert all(word in record.message.lower() for word in ("generator", "carriage", "dev1", "dev2")), (
        record.message
    )


@pytest.mark.parametrize(
    ("tolerance", "check"),
    [
        ({"gain_db": 1e-4}, "loopback_gain_spread_db"),
        ({"phase_deg": 1e-4}, "loopback_phase_spread_deg"),
        ({"generator_db": 1e-4}, "loopback_gain_error_db"),
        ({"timebase_ppm": 1.0}, "clock_offset_ppm"),
        ({"distortion_dbc": -90}, "distortion_dbc"),
        ({"noise_uv_rthz": 1.0}, "noise_floor_uv_rthz"),
    ],
)
def test_a_rig_worse_than_its_bench_file_says_fails_the_self_test(attempt, tolerance, check):
    record = attempt(tolerances=tolerance)
    assert record.outcome == "ERROR"
    assert check in [m.name for m in record.self_test if m.verdict == "FAIL"]
    assert {m.verdict for m in record.measurements} == {"NOT_MEASURED"}


def test_the_self_test_measures_the_noise_that_the_twin_adds(attempt):
    noise = next(m.value for m in attempt().self_test if m.name == "noise_floor_uv_rthz")
    assert noise == pytest.approx(sampler._PICKUP_V_RTHZ * 1e6, rel=0.2)


def test_a_clipped_capture_is_never_judged(run_plan, tmp_path):
    from procedures.framework.catalog import system_named

    hot = (
        system_named("phase-reversal")
        .fixture.read_text(encoding="utf-8")
        .replace("gain_db = 40", "gain_db = 75")
    )
    (tmp_path / "hot.toml").write_text(hot, encoding="utf-8")
    record = run_plan(QUICK + 'fixture = "hot.toml"\n')
    assert record.outcome == "ERROR"
    assert "clipped on `antenna`" in record.message


def test_two_runs_cannot_hold_one_bench(attempt, bench):
    with holding(bench.config):
        record = attempt()
    assert (record.outcome, record.instruments) == ("ERROR", [])
    assert "in use" in record.message


def test_an_abort_in_mid_sweep_leaves_the_bench_safe(attempt, bench):
    abort = threading.Event()

    class Impatient(RunObserver):
        live = True

        def trace(self, trace):
            if trace.capture.startswith("sweep") and trace.position_m[-1] > 0.4:
                assert not is_safe(bench)
                abort.set()

    record = attempt(Impatient(), abort)
    assert record.outcome == "ABORTED"
    assert is_safe(bench)
    assert attempt().outcome == "PASS"


def test_a_disk_that_fills_during_a_capture_is_an_error(attempt, bench, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(RawWriter, "write", full)
    record = attempt(keep_raw=None)
    assert record.outcome == "ERROR"
    assert "Free space" in record.message
    assert is_safe(bench)


def test_a_last_capture_that_cannot_be_stored_is_an_error(attempt, store, monkeypatch):
    last = [name for name in store.capture_names(attempt().run_id) if "sweep" in name][-1]

    def save(run_id, name, *rest, real=store.save_capture):
        if name == last:
            raise StoreError("No space left on device")
        real(run_id, name, *rest)

    monkeypatch.setattr(store, "save_capture", save)
    record = attempt()
    assert (record.outcome, record.message) == ("ERROR", "No space left on device")


@pytest.mark.parametrize(
    ("keep_raw", "kept"), [(None, {"phase-reversal"}), (True, {"phase-reversal", "address"})]
)
def test_raw_samples_are_kept_for_a_procedure_that_fails_or_on_request(run_plan, store, keep_raw, kept):
    plan = """
        format = 1
        name = "two"
        extends = ["address", "phase-reversal"]
        [procedures]
        address = { gaps_mm = [20], speeds_m_s = [1.2] }
        phase-reversal = { gaps_mm = [15], speed_m_s = 1.0 }
        [limits]
        crossing_error_max_mm = { high = 0.000001 }
    """
    assert run_plan(plan, keep_raw=keep_raw).outcome != "PASS"
    assert {file.parent.name for file in store.folder.rglob("*.tdms")} == kept


def test_a_pass_that_cannot_be_stored_is_an_error_now_and_never_a_pass_later(attempt, store, monkeypatch):
    def full(_):
        raise StoreError("database or disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(store, "finish", full)
        record = attempt()
    assert record.outcome == "ERROR"
    assert "could not be saved" in record.message
    attempt()
    assert store.record(record.run_id).outcome == "ABORTED"


def test_a_spoilt_run_stops_the_carriage_before_it_turns_to_the_generator(attempt, bench, monkeypatch):
    moving = []

    class Failing(RunObserver):
        live = True

        def trace(self, trace):
            if trace.capture.startswith("sweep") and trace.position_m[-1] > 0.4:
                monkeypatch.setattr(ScpiGenerator, "off", off)
                raise RigError("spoilt")

    def off(generator, real=ScpiGenerator.off):
        x_mm, _ = bench.stage.axes_mm(bench.world.now_s + np.array([0.01, 5.0]))
        moving.append(bool(np.ptp(x_mm)))
        real(generator)

    assert attempt(Failing()).message == "spoilt"
    assert moving[0] is False


def test_ctrl_c_is_heard_where_no_signal_interrupts_a_lock(attempt):
    """`interrupt_main` only flags the signal, which is all that Windows does."""

    class Interrupting(RunObserver):
        def progress(self, stage, steps_done):
            if (stage, steps_done) == (1, 0):
                _thread.interrupt_main()
                heard.append(abort.wait(10))

    heard = []
    with stop_on_signals() as abort:
        assert attempt(Interrupting(), abort).outcome == "ABORTED"
    assert heard == [True]


def test_a_run_that_is_listed_is_ended_even_if_it_cannot_start(attempt, store, monkeypatch):
    def full(_):
        raise StoreError("No space left on device")

    monkeypatch.setattr(store, "raw_folder", full)
    record = attempt(keep_raw=None)
    assert (store.record(record.run_id).outcome, record.message) == ("ERROR", "No space left on device")


def test_stopping_a_run_that_has_already_failed_keeps_its_raw_samples(store, quick):
    abort = threading.Event()

    class Stopping(RunObserver):
        def measured(self, measurement):
            abort.set()

    request = Request(
        load_plan(str(quick)), Job(serial="1"), Emulation(1, {"open-line": None}), certify=False
    )
    assert run(request, store, Stopping(), abort=abort).record.outcome == "ABORTED"
    assert list(store.folder.rglob("*.tdms"))


def test_the_lock_on_a_bench_does_not_depend_on_the_temporary_folder(bench, tmp_path, monkeypatch):
    with holding(bench.config):
        monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
        with pytest.raises(RigError, match="in use"), holding(bench.config):
            pass


def test_one_address_given_twice_is_not_a_bench_in_use(attempt, bench):
    record = attempt(carriage={"address": bench.config.generator.address, "timeout_s": 0.05})
    assert record.outcome == "ERROR"
    assert "in use" not in record.message


def test_a_recovery_that_cannot_reach_the_bench_says_so_aloud(attempt, store, monkeypatch, caplog):
    def refuse(*_, **__):
        raise PermissionError("read-only")

    with monkeypatch.context() as patch:
        patch.setattr(store, "finish", lambda _: None)
        attempt(daq={"serial": "1A2B"})
    monkeypatch.setattr("rig.bench.lock.FileLock", refuse)
    (closed,) = recover(store)
    assert "could not be made safe" in closed.message
    assert "switch it off by hand" in caplog.text


def test_a_generator_whose_output_trips_in_mid_sweep_does_not_fail_the_unit(attempt, bench):
    class Tripping(RunObserver):
        live = True

        def trace(self, trace):
            if trace.capture.startswith("sweep") and trace.position_m[-1] > 0.4:
                with bench.world.lock:
                    bench.generator._on.clear()

    record = attempt(Tripping())
    assert record.outcome == "ERROR"
    assert "overloaded" in record.message


def test_a_record_that_fits_only_without_its_raw_samples_says_so(attempt, store, monkeypatch):
    def finish(record, real=store.finish):
        if list(store.folder.rglob("*.tdms")):
            raise StoreError("database or disk is full")
        real(record)

    monkeypatch.setattr(store, "finish", finish)
    record = attempt(keep_raw=True)
    assert (record.outcome, store.record(record.run_id)) == ("ERROR", record)
    assert "saved only without" in record.message


def test_the_bench_files_delay_reaches_a_generator_that_drops_hurried_commands(bench, tmp_path):
    bench.generator.habits = Habits(deaf_s=0.02)
    slowed = write_bench(tmp_path / "bench.toml", bench.config, generator={"command_delay_s": 0.12})
    connection = Connection(load_bench(slowed))
    assert (connection.problems, connection.close()) == ([], [])
