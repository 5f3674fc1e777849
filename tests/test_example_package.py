"""docs/examples/beacon-test, installed apart from looprig and used through its entry points."""

import ast
import json
import math
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import looprig as lr
import pytest
from pypdf import PdfReader

EXAMPLE = Path(__file__).resolve().parents[1] / "docs" / "examples" / "beacon-test"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    offline = "--no-deps", "--no-index", "--no-build-isolation", "--disable-pip-version-check"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *offline, "--target", folder, EXAMPLE], check=True
    )
    return folder


@pytest.fixture(autouse=True)
def installed(site, tmp_path, monkeypatch):
    """Only other processes see the package, so that no other test finds a seventh system."""
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep if "PYTHONPATH" in os.environ else None)
    monkeypatch.setenv("LOOPRIG_DATA", str(tmp_path / "data"))
    monkeypatch.chdir(tmp_path)


def command(*arguments, typed=""):
    line = [sys.executable, "-m", "rig", *arguments, "--json"]
    done = subprocess.run(line, input=typed, capture_output=True, encoding="utf-8")
    assert done.stdout, done.stderr
    return json.loads(done.stdout)


def failed(result):
    return [each["name"] for each in result["measurements"] if each["verdict"] != "PASS"]


@contextmanager
def stand_in(*arguments):
    """Writes bench.toml for it, and gives what the operator types: the meter's reading, then Ready."""
    line = [sys.executable, "-m", "beacon_test.stand_in", "--port", "0", *arguments]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as server:
        try:
            port, shown = re.search(r"port (\d+).* show (.*)", server.stdout.readline()).groups()
            bench = (EXAMPLE / "bench.toml").read_text(encoding="utf-8").replace("5599", port)
            Path("bench.toml").write_text(bench, encoding="utf-8")
            yield f"{shown}\nReady\n"
        finally:
            server.kill()


def test_a_good_beacon_is_certified_with_its_meter_and_replays():
    with stand_in() as typed:
        result = command("run", "beacon", "--serial", "B1", "--bench", "bench.toml", typed=typed)
    assert (result["outcome"], result["simulated"]) == ("PASS", True), result["message"]
    values = {each["name"]: each["value"] for each in result["measurements"]}
    # ωMV/R, from the fixture file. The parts scatter by 0.5 %.
    assert values["beacon_level_v"] == pytest.approx(5e-6 / math.sqrt(100e-6 * 100e-9) / 2, rel=0.006)

    pages = [" ".join(page.extract_text().split()) for page in PdfReader(result["certificate"]).pages]
    assert all("SIMULATED" in page for page in pages)
    assert re.search(r"(?i)meter.{0,40}LCR-1.{0,20}M-4711.{0,60}2099-06-30", " ".join(pages))
    assert "LAN Scope 2" in " ".join(pages)

    again = command("replay", result["run_id"])
    assert (again["measurements"], again["message"]) == (result["measurements"], "")
    run = lr.open_run(result["run_id"])
    assert list(run.record.code) == ["package beacon_test"]
    assert [each.role for each in run.record.instruments] == ["digitizer", "meter"]
    assert set(run.captures["beacon/tone"].to_xarray().variables) == {"phasor", "signal", "tone", "time"}


def test_a_dry_joint_fails_by_the_digitizers_samples_alone():
    with stand_in("--defect", "dry-joint") as typed:
        result = command("run", "beacon", "--serial", "B2", "--bench", "bench.toml", typed=typed)
    assert (result["outcome"], failed(result)) == ("FAIL", ["beacon_level_v"])


def test_its_model_runs_on_the_emulated_bench_with_the_emulated_meter():
    result = command("run", "beacon", "--serial", "B3", "--defect", "missing-turns")
    assert failed(result) == ["beacon_frequency_error_pct", "coil_inductance_uh"], result["message"]
    error_pct, _, henries_uh = (each["value"] for each in result["measurements"])
    # 48 turns of 50: L goes as their square, and the frequency as their inverse.
    assert (error_pct, henries_uh) == pytest.approx((100 * (50 / 48 - 1), 100 * (48 / 50) ** 2), abs=0.6)


def test_its_driver_passes_the_conformance_suite(monkeypatch):
    monkeypatch.delenv("PYTEST_ADDOPTS", raising=False)  # which would change what is printed
    shutil.copy(EXAMPLE / "test_scope.py", ".")  # away from the source, so that the installed copy is tested
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-v", "test_scope.py"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
    assert set(re.findall(r"::test_a_digitizer\w+ (\w+)", done.stdout)) == {"PASSED"}


def test_it_imports_only_looprig_and_its_steps_are_short():
    allowed = {"looprig", "beacon_test", "numpy", "pydantic", *sys.stdlib_module_names}
    steps = []
    for path in (EXAMPLE / "beacon_test").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if isinstance(node, ast.ImportFrom) else [n.name for n in node.names]
                assert {name.partition(".")[0] for name in names} <= allowed, path
            elif isinstance(node, ast.ClassDef) and "lr.Step" in map(ast.unparse, node.bases):
                steps.append(node.end_lineno - node.lineno + 1)
    assert len(steps) == 2 and max(steps) < 40
