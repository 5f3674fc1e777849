"""Ctrl-C, SIGTERM and a kill, sent to a real process in the middle of a sweep."""

import json
import signal
import subprocess
import sys
import time

import pytest

from benchmarks import outputs_off
from benchmarks.kills import campaign
from rig.simulation.emulated_bench import EmulatedBench
from rig.simulation.emulation import Emulation
from tests.plans import QUICK, is_safe, write_bench
from tests.station.driving import until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture
def sweeping(tmp_path):
    plan = tmp_path / "slow.toml"
    plan.write_text(QUICK.replace("speed_m_s = 1.0", "speed_m_s = 0.02"), encoding="utf-8")
    with EmulatedBench(Emulation(pace=8)) as bench:
        file = write_bench(tmp_path / "bench.toml", bench.config)
        arguments = ["run", plan, "--serial", "S-1", "--bench", file, "--data", tmp_path / "data", "--json"]
        command = [sys.executable, "-m", "rig", *arguments]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
            assert any("Sweeps" in line for line in process.stderr)
            while not (bench.generator.playing(1) and 0.002 < bench.world.scale_m() < 0.2):
                assert process.poll() is None
                time.sleep(0.01)
            yield process, bench
            process.kill()


@pytest.mark.parametrize("signals", [["SIGINT"], ["SIGINT", "SIGINT"], ["SIGTERM"]], ids="+".join)
def test_a_signal_ends_the_run_as_aborted_with_the_bench_safe(sweeping, signals, store):
    process, bench = sweeping
    for name in signals:
        process.send_signal(getattr(signal, name))
        time.sleep(0.03)
    out, err = process.communicate()
    assert (process.returncode, json.loads(out)["outcome"]) == (130, "ABORTED")
    assert "Traceback" not in err
    assert [run.outcome for run in store.runs()] == ["ABORTED"]
    assert is_safe(bench)


def test_after_a_kill_the_guard_makes_the_bench_safe_and_the_next_start_closes_the_run(sweeping, looprig):
    process, bench = sweeping
    assert [run["outcome"] for run in json.loads(looprig("runs", "--json")[1])] == ["RUNNING"]
    with bench.world.lock:  # which holds the guard up, to show that it has none of the run's pipes
        assert not is_safe(bench)
        process.kill()
        process.communicate(timeout=1.5)
    until(lambda: is_safe(bench))
    assert [run["outcome"] for run in json.loads(looprig("runs", "--json")[1])] == ["ABORTED"]


def test_a_sample_of_the_kills_with_the_outputs_on(tmp_path):
    kills = outputs_off.campaign(tmp_path, kills=3)
    assert [kill.owner for kill in kills] == ["run", "manual control", "doctor --wiring"]
    assert all(kill.safe_after_s is not None for kill in kills)


def test_a_sample_of_the_kill_campaign(tmp_path):
    assert campaign(tmp_path, kills=3).total() == 3
