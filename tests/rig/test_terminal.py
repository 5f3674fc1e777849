"""`looprig run` with the terminals and pipes that it meets in a factory."""

import json
import os
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

from procedures.acquisition.events import StepInfo
from reports.record import Job
from rig.cli.terminal import Progress

CHECK = 'format = 1\nname = "look"\n[[checks]]\nname = "label"\nquestion = "Legible?"\n'
PHASE = """
import openhtf as htf
print("loading")
@htf.measures(htf.Measurement("x").in_range(0, 1))
def check(test):
    print("measuring")
    test.measurements.x = 0.5
"""
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX terminals and pipes")


@pytest.fixture
def start(tmp_path):
    def start(plan, **streams):
        (tmp_path / "plan.toml").write_text(plan, encoding="utf-8")
        arguments = ["run", tmp_path / "plan.toml", "--serial", "1", "--data", tmp_path / "data"]
        return subprocess.Popen([sys.executable, "-m", "rig", *arguments], **streams)

    return start


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.py").write_text(PHASE, encoding="utf-8")
    plan = tmp_path / "own.toml"
    plan.write_text('format = 1\nname = "own"\n[[phases]]\nfile = "own.py"\nfunction = "check"\n', "utf-8")
    return plan


@posix
def test_keys_pressed_before_a_question_do_not_answer_it(start):
    keyboard, terminal = os.openpty()
    os.write(keyboard, b"p\n")
    with start(CHECK, stdin=terminal, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        shown = b""
        while b"[PASS/FAIL]" not in shown:
            shown += (more := process.stderr.read1())
            assert more
        os.write(keyboard, b"f\n")
        process.communicate()
    os.close(keyboard)
    os.close(terminal)
    assert process.returncode == 1


@posix
def test_under_nohup_and_unheard_a_question_is_an_error_that_is_stored(start, store):
    """nohup leaves an input that cannot be read; the pipe's reader has gone, as `head` does."""
    reader, writer = os.pipe()
    os.close(reader)
    with Path(os.devnull).open("wb") as unreadable, os.fdopen(writer, "wb") as pipe:
        process = start(CHECK, stdin=unreadable, stdout=pipe, stderr=pipe)
    try:
        assert process.wait(120) == 3
    finally:
        process.kill()
    assert "Nobody answered" in store.record(store.run_ids()[0]).message


def test_what_a_phase_prints_stays_out_of_the_json_and_a_failed_certificate_is_in_it(
    looprig, own, monkeypatch
):
    def broken(*_):
        raise RuntimeError("no fonts")

    monkeypatch.setattr("reports.certificate.editions.issue", broken)
    status, out, err = looprig("run", own, "--serial", "1", "--json")
    result = json.loads(out)
    assert (status, result["outcome"], result["certificate"]) == (3, "PASS", None)
    assert "no fonts" in result["message"]
    assert "loading" in err
    assert "measuring" in err


def test_a_stage_without_captures_is_announced_once(capsys):
    record = SimpleNamespace(run_id="1", job=Job(serial="1"), plan_name="p", simulated=True)
    with Progress(threading.Event()) as progress:
        progress.started(record, [StepInfo("speed", "Summary", 0)])
        progress.progress(0, 0)
        progress.progress(0, 0)
    assert capsys.readouterr().err.count("Summary") == 1


def test_what_a_phase_prints_stays_out_of_the_json_of_qualify_and_replay(own, tmp_path):
    def answer(*arguments):
        command = [sys.executable, "-m", "rig", *arguments, "--data", tmp_path / "data", "--json"]
        return json.loads(subprocess.run(command, capture_output=True, check=False).stdout)

    assert answer("qualify", own, "--repeats", "2")["plan"] == "own"
    assert answer("replay", "--all", "--plan", own, "--jobs", "1")
