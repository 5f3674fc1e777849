"""`import looprig`, as a script or a notebook uses it."""

import asyncio
import json
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import looprig as lr
import numpy as np
import pytest

from rig.simulation.emulated_bench import EmulatedBench
from rig.simulation.emulation import Emulation
from tests.plans import QUICK, is_safe, write_bench

ASKING = 'format = 1\nname = "asking"\n[[checks]]\nname = "label"\nquestion = "Legible?"\n'
ATTACHING = """
import looprig as lr

class Label(lr.Step):
    measures = (lr.MeasurementSpec("mass_kg", "Mass", "kg", lr.Limit(high=2)),)

    def acquire(self, bench):
        bench.keep("mass", 1.5)

    def evaluate(self, data):
        print("evaluating")
        files = {"small.txt": b"abc", "big.bin": bytes(range(256)) * 400}
        return lr.StepResult({"mass_kg": data.readings["mass"]}, attachments=files)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LOOPRIG_DATA", str(tmp_path / "data"))
    Path("quick.toml").write_text(QUICK, encoding="utf-8")
    Path("asking.toml").write_text(ASKING, encoding="utf-8")


def test_importing_it_loads_nothing_heavy():
    script = "import looprig, sys; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    heavy = {"openhtf", "scipy", "sqlalchemy", "matplotlib", "nidaqmx", "pyvisa", "xarray", "pytest", "rich"}
    assert "numpy" in loaded.split() and not heavy & set(loaded.split())


def test_a_notebook_runs_a_bad_dut_and_finds_its_crossing_in_the_capture():
    async def cell():  # a notebook's cells run inside an event loop
        return lr.run("quick.toml", "A-1", defects=["crossing-shift=1.5"], customer="Harbour")

    run = asyncio.run(cell())
    assert (run.outcome, bool(run), run.simulated, run.message) == ("FAIL", False, True, "")
    assert run.certificate.is_file()
    assert (
        lr.open_run(lr.find_runs(serial="A-1")[0].run_id).record.model_dump_json()
        == run.record.model_dump_json()
    )
    worst = run.measurements["crossing_error_max_mm"]

    sweep = list(run.captures.values())[-1].to_xarray()
    assert sweep.phasor.dims == ("signal", "tone", "time")
    assert [sweep[name].units for name in ("phasor", "tone", "time", "position")] == ["V", "Hz", "s", "m"]
    antenna = sweep.phasor.sel(signal="antenna", tone=30e3)
    near = antenna[abs(antenna.position - worst.position_m) < 0.01]
    null_m = float(near.position[np.argmin(abs(near.values))])
    drawn_mm = np.array(run.record.plan["procedures"]["phase-reversal"]["fixture"]["line"]["crossings_mm"])
    assert abs(drawn_mm - null_m * 1e3).min() == pytest.approx(1.5, abs=0.3)

    Path("loose.toml").write_text(QUICK + "[limits]\ncrossing_error_max_mm = { high = 2 }", encoding="utf-8")
    assert run.replay().measurements == run.measurements
    loose = run.replay("loose.toml")
    assert (loose.outcome, loose.certificate, lr.open_run(run.run_id).outcome) == ("PASS", None, "FAIL")


def test_every_capture_of_release_0_1_has_named_axes_and_reading_changes_nothing():
    data = shutil.copytree(Path(__file__).with_name("six-0.1"), "kept")
    before = Path(data, "records.sqlite").read_bytes()
    with_lines = 0
    for listed in lr.find_runs(data=data, outcome="PASS"):
        run = lr.open_run(listed.run_id, data=data)
        assert run.captures and (run.readings, dict(run.attachments)) == ({}, {})
        for capture in run.captures.values():
            dataset = capture.to_xarray()
            assert np.array_equal(dataset.phasor.sel(signal=capture.signals[-1])[0], capture.phasors[-1, 0])
            assert np.array_equal(dataset.position, capture.position_m)
            for name in dataset.line.values if "lines" in dataset else ():
                assert np.array_equal(dataset.lines.sel(line=name), capture.line(name))
                with_lines += 1
    assert with_lines and Path(data, "records.sqlite").read_bytes() == before


def test_readings_and_attachments_are_reachable_and_a_print_stays_out_of_the_json(looprig):
    Path("label.py").write_text(ATTACHING, encoding="utf-8")
    plan = 'format = 1\nname = "own"\n[[steps]]\nfile = "label.py"\nstep = "Label"\n'
    Path("own.toml").write_text(plan, encoding="utf-8")
    run_id = json.loads(looprig("run", "own.toml", "--serial", "A-1", "--json")[1])["run_id"]
    run = lr.open_run(run_id)
    assert (run.readings, list(run.captures)) == ({"own steps/label/mass": 1.5}, [])
    assert dict(run.attachments) == {
        "own steps: Label/small.txt": b"abc",
        "own steps: Label/big.bin": bytes(range(256)) * 400,
    }
    assert json.loads(looprig("replay", run_id, "--json")[1])["outcome"] == "PASS"


@pytest.mark.parametrize(
    ("ask", "outcome", "message"),
    [
        (lambda *_: "PASS", "PASS", ""),
        (lambda *_: "FAIL", "FAIL", ""),
        (lambda *_: True, "ERROR", "must return one of PASS, FAIL"),
        (lambda *_: 1 / 0, "ERROR", "ZeroDivisionError"),
        (None, "ERROR", "Nobody is there"),
    ],
)
def test_the_caller_answers_for_the_operator(ask, outcome, message):
    run = lr.run(lr.load_plan(Path("asking.toml")), "A-1", ask=ask, certify=False)
    assert (run.outcome, bool(run), run.certificate) == (outcome, outcome == "PASS", None)
    assert message in run.message


def test_ctrl_c_stores_an_aborted_run_and_then_stops_the_script():
    released, handler = threading.Event(), signal.getsignal(signal.SIGINT)

    def interrupt(*_):
        signal.raise_signal(signal.SIGINT)
        released.wait(30)

    with pytest.raises(KeyboardInterrupt):
        lr.run("asking.toml", "A-1", ask=interrupt, certify=False)
    assert (
        lr.run("asking.toml", "A-2", ask=interrupt, certify=False, abort=threading.Event()).outcome
        == "ABORTED"
    )
    released.set()
    assert [each.outcome for each in lr.find_runs()] == ["ABORTED"] * 2
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"serial": 17}, "serial: 17 is not text"),
        ({"serial": " "}, "The serial must have"),
        ({"order": "x" * 501}, "order: is over 500"),
        ({"seed": -1}, "seed"),
        ({"defects": "crossing-shfit"}, "crossing-shift"),
        ({"defects": {"crossing-shift": 0.1}}, "NAME=SIZE"),
        ({"bench": "absent.toml"}, "no such file"),
        ({"bench": "absent.toml", "defects": "crossing-shift"}, "emulates itself"),
        ({"data": "quick.toml"}, "is a file"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_stored(options, message):
    with pytest.raises(lr.InputError, match=message):
        lr.run("quick.toml", **{"serial": "A-1", **options})
    with pytest.raises(lr.InputError, match="no runs"):
        lr.find_runs()


def test_a_script_runs_on_a_bench_file_and_shows_progress(capsys):
    with EmulatedBench(Emulation()) as bench:
        path = write_bench(Path("bench.toml"), bench.config)
        run = lr.run("quick.toml", "A-1", bench=path, progress=True, certify=False)
        assert is_safe(bench)
    out, err = capsys.readouterr()
    assert (run.passed, run.simulated, run.record.emulation, out) == (True, True, {}, "")
    assert "phase-reversal: Sweeps" in err
