"""init, check, doctor and emulate, as a user meets them."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import pytest
from pypdf import PdfReader

from fixtures.files.datafile import InputError
from procedures.framework.catalog import load_fixture, systems
from procedures.framework.plan import load_plan
from procedures.framework.requirements import check_requirements
from rig.bench.connection import Connection
from rig.bench.file import load_bench
from rig.bench.lock import holding
from rig.commissioning import hardware_tests
from rig.commissioning.picture import fixture_charts
from rig.simulation.emulated_bench import EmulatedBench
from rig.simulation.emulation import Emulation
from tests.plans import is_safe, write_bench
from tests.rig import miswiring

DOCS = Path(__file__).resolve().parents[2] / "docs"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def edit(name, old, new):
    text = Path(name).read_text(encoding="utf-8")
    assert old in text
    Path(name).write_text(text.replace(old, new), encoding="utf-8")


def problems(out):
    return [each["message"] for each in json.loads(out)["findings"] if each["status"] == "problem"]


@contextmanager
def emulating(*arguments):
    command = [sys.executable, "-m", "rig", "emulate", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert any(line.startswith("Ready") for line in process.stdout)
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("system", systems())
def test_starter_files_pass_check_and_are_the_built_in_ones(looprig, system):
    assert looprig("init", "new folder", "--system", system)[0] == 0
    files = sorted(Path("new folder").iterdir())
    status, out, _ = looprig("check", *files, "--json", "--no-picture")
    assert status == 0
    assert [each["kind"] for each in json.loads(out)] == ["bench", "fixture", "plan"]
    own, built_in = load_plan("new folder/plan.toml"), load_plan(system)
    assert (own.limits, own.data["procedures"]) == (built_in.limits, built_in.data["procedures"])
    edit(files[1], f'name = "{load_fixture(system).name}"', 'name = "Mine"')
    assert load_plan("new folder/plan.toml").procedures[0].fixture.name == "Mine"
    assert all(any(chart.series[0].y) for chart in fixture_charts(load_fixture(system), 0.015))


def test_init_never_overwrites(looprig):
    Path("bench.toml").write_text("mine")
    assert "Kept bench.toml" in looprig("init")[1]
    Path("fixture.toml").unlink()
    Path("plan.toml").write_text("mine")
    status, _, err = looprig("init")
    assert (status, "plan.toml: already there" in err) == (2, True)
    assert {path.name: path.read_text() for path in Path().glob("*.toml")} == dict.fromkeys(
        ("bench.toml", "plan.toml"), "mine"
    )
    assert looprig("init", "plan.toml")[0] == 2
    assert "Did you mean `speed`" in looprig("init", "other", "--system", "sped")[2]


def test_a_starter_bench_names_no_host_and_no_card(looprig):
    looprig("init")
    config = load_bench(Path("bench.toml"))
    assert config.daq.server is None
    for name in (
        config.generator.address,
        config.carriage.address,
        config.daq.device,
        config.switchboard.device,
    ):
        assert name.startswith("CHANGE-ME")
    status, out, _ = looprig("doctor", "--bench", "bench.toml", "--json")
    assert status == 3
    assert problems(out)[0].startswith("Replace the placeholders in generator.address")


def test_check_draws_a_fixture_and_reports_every_bad_file(looprig):
    looprig("init")
    edit("plan.toml", "crossing_error_max_mm", "crosing_error_max_mm")
    edit("bench.toml", "gap_min_mm", "gap_minimum_mm")
    Path("other.toml").write_text("colour = 1")
    status, out, err = looprig(
        "check", "plan.toml", "fixture.toml", "bench.toml", "other.toml", "absent.toml"
    )
    assert status == 2
    assert "fixture.toml: a valid fixture" in out
    assert Path("fixture.toml.png").read_bytes().startswith(b"\x89PNG")
    for words in ("mean `crossing_error_max_mm`", "mean `gap_min_mm`", "is not a fixture", "no such file"):
        assert words in err


def test_doctor_reports_every_problem_at_once(looprig, bench):
    with socket.socket() as refusing:
        refusing.bind(("127.0.0.1", 0))
        path = write_bench(
            Path("bench.toml"),
            bench.config,
            generator={"serial": "MY123", "calibration_due": str(date.today() + timedelta(days=3))},
            daq={"calibration_due": "2020-01-01"},
            switchboard={"device": "Dev9"},
            carriage={"address": f"ASRLsocket://127.0.0.1:{refusing.getsockname()[1]}::INSTR"},
        )
        status, out, err = looprig("doctor", "--bench", path, "--data", path / "runs", "--json")
    assert status == 3
    said = ["cannot be written", "cannot be opened", "no such device", "names MY123", "ran out on 2020-01-01"]
    for words, problem in zip(said, problems(out), strict=True):
        assert words in problem
    assert "calibration runs out" in err


def test_doctor_leaves_a_bench_in_use_alone(looprig, bench):
    path = write_bench(Path("bench.toml"), bench.config)
    with holding(bench.config):
        status, out, _ = looprig("doctor", "--bench", path, "--json")
    assert (status, "in use" in problems(out)[0]) == (3, True)
    assert looprig("doctor", "--bench", "absent.toml")[0] == 2
    assert looprig("doctor", "--wiring")[0] == 2


def test_doctor_names_a_clash_even_though_it_breaks_the_install(tmp_path):
    site = tmp_path / "site"
    for distribution, package in (("instrumentkit", "instruments"), (None, "fixtures")):
        (site / package).mkdir(parents=True)
        (site / package / "__init__.py").touch()
        if distribution:
            (info := site / f"{distribution}-1.0.dist-info").mkdir()
            (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {distribution}\nVersion: 1.0\n")
            (info / "top_level.txt").write_text(package)
    command = [sys.executable, "-m", "rig", "doctor", "--bench", "bench.toml", "--data", "data", "--json"]
    done = subprocess.run(
        command, env={**os.environ, "PYTHONPATH": str(site)}, capture_output=True, text=True
    )
    clash, hidden, unchecked = problems(done.stdout)
    assert done.returncode == 3
    assert "distribution instrumentkit" in clash
    assert "hides looprig's `fixtures`" in hidden
    assert "Mend the install" in unchecked


def test_the_tutorial_gives_a_simulated_certificate_for_twelve_crossings(looprig):
    looprig("init")
    tutorial = (DOCS / "tutorials/own-plans.md").read_text(encoding="utf-8")
    Path("crossings.csv").write_text(re.search(r"```csv\n(.*?)```", tutorial, re.DOTALL)[1], encoding="utf-8")
    for name, block in zip(
        ("fixture.toml", "plan.toml"), re.findall(r"```toml\n(.*?)```", tutorial, re.DOTALL), strict=False
    ):
        text = Path(name).read_text(encoding="utf-8")
        for line in re.findall(r"(?m)^\w+ = .*", block):
            text, count = re.subn(rf"(?m)^{line.split()[0]} = .*", line, text)
            assert count == 1
        Path(name).write_text(text, encoding="utf-8")
    assert "12 crossings: 120, 240, 360.5" in looprig("check", "fixture.toml", "--no-picture")[1]
    with emulating() as process:
        status, out, _ = looprig(
            "doctor", "--bench", "emulated.toml", "--wiring", "--fixture", "fixture.toml"
        )
        assert (status, "both signals are on their inputs" in out) == (0, True)
        edit("emulated.toml", "format = 1", "format = 1 ")
        status, out, _ = looprig(
            "run", "plan.toml", "--serial", "L12-001", "--bench", "emulated.toml", "--json"
        )
        process.send_signal(signal.SIGINT)
        assert process.wait(10) == 0
    result = json.loads(out)
    assert (status, result["outcome"], result["simulated"]) == (0, "PASS", True)
    assert {each["name"]: each["high"] for each in result["measurements"]}["crossing_error_max_mm"] == 0.5
    assert all("SIMULATED" in page.extract_text() for page in PdfReader(result["certificate"]).pages)
    assert Path("emulated.toml").exists(), "a file that the user has edited is theirs"


def test_emulate_serves_other_clients_a_mounted_unit_in_real_time():
    import grpc
    import nidaqmx
    import pyvisa

    arguments = "--bench", "new/b.toml", "--generator", "rigol", "--fixture", "phase-reversal", "--real-time"
    with emulating(*arguments) as process:
        config = load_bench(Path("new/b.toml"))
        opened = pyvisa.ResourceManager("@py").open_resource(config.generator.address, read_termination="\n")
        with opened as generator, grpc.insecure_channel(config.daq.server) as channel:
            assert "DG1062Z" in generator.query("*IDN?")
            assert generator.query("OUTP1:IMP INF;:SOUR1:APPL:SIN 30000,8,0,0;:OUTP1 ON;:SYST:ERR?")[0] == "0"
            with nidaqmx.Task(grpc_options=nidaqmx.GrpcSessionOptions(channel, "")) as task:
                task.ai_channels.add_ai_voltage_chan("Dev1/ai1")
                task.timing.cfg_samp_clk_timing(100e3, samps_per_chan=50_000)
                began = time.monotonic()
                assert max(task.read(50_000)) == pytest.approx(2.0, rel=0.05)  # half of 4 V peak
                assert time.monotonic() - began > 0.45
        process.terminate()
        assert process.wait(10) == 0
    assert list(Path("new").iterdir()) == []


def test_emulate_passes_on_its_defects_and_faults(looprig, quick):
    with emulating("--defect", "open-line", "--rig-fault", "relay-stuck", "--seed", "4"):
        statuses = [looprig("run", quick, "--serial", "A", "--bench", "emulated.toml")[0] for _ in range(2)]
    assert statuses == [3, 1]


def test_emulate_never_replaces_a_real_bench_file(looprig):
    Path("bench.toml").write_text("format = 1")
    status, _, err = looprig("emulate", "--bench", "bench.toml")
    assert (status, "will not replace it" in err) == (2, True)
    assert Path("bench.toml").read_text() == "format = 1"
    assert looprig("emulate", "--rig-fault", "generator-hang-at-close")[0] == 2


def test_the_example_phase_runs_from_outside_the_package(run_plan, tmp_path):
    plan = shutil.copytree(DOCS / "examples", tmp_path / "mine") / "antenna-slope.toml"
    record = run_plan(plan)
    slope = record.measurements[-1]
    assert (record.outcome, slope.name, slope.unit, slope.uncertainty) == (
        "PASS",
        "antenna_slope_db",
        "dB",
        0.1,
    )
    assert slope.value == pytest.approx(6.02, abs=0.05)  # Faraday's law


@pytest.mark.parametrize(
    ("generator", "model", "settings", "said"),
    [
        ("rigol", "DG1022Z", "played_km_h = [1]", "the DG1022Z holds 2,000,000. Change played_km_h"),
        ("keysight", "33510B", "", "the 33510B takes none"),
    ],
)
def test_a_plan_that_the_generator_cannot_play_is_refused_before_it_starts(
    looprig, generator, model, settings, said
):
    Path("plan.toml").write_text(f'format = 1\nname = "p"\nextends = "speed"\n[procedures.speed]\n{settings}')
    bench, used = EmulatedBench(Emulation(generator=generator)), []
    bench.generator.IDENTITY = re.sub(",[^,]*", f",{model}", bench.generator.IDENTITY, count=1)
    bench.world.start = lambda *_: used.append("sampled")
    bench.world.drive_relay = lambda relay, on: on and used.append(relay)
    with bench:
        path = write_bench(Path("bench.toml"), bench.config)
        status, _, err = looprig("run", "plan.toml", "--serial", "A", "--bench", path)
        assert (status, used, is_safe(bench)) == (2, [], True)
    assert "needs an arbitrary waveform" in err
    assert said in err
    assert json.loads(looprig("runs", "--json")[1]) == []


def test_a_plan_that_needs_summing_is_refused_on_a_rigol():
    plan = load_plan("phase-reversal")
    (planned,) = plan.procedures
    summing = replace(
        plan, procedures=(replace(planned, requirements=replace(planned.requirements, sums_channels=True)),)
    )
    with (
        EmulatedBench(Emulation(generator="rigol")) as bench,
        closing(Connection(bench.config)) as connection,
    ):
        check_requirements(plan, connection.bench)
        with pytest.raises(InputError, match="summed at one output, which the DG1062Z cannot do"):
            check_requirements(summing, connection.bench)


def test_a_rigol_certifies_what_it_can(looprig, quick):
    with EmulatedBench(Emulation(generator="rigol")) as bench:
        path = write_bench(Path("bench.toml"), bench.config)
        assert looprig("run", quick, "--serial", "A", "--bench", path)[0] == 0


@pytest.mark.parametrize(
    ("generator", "ending"),
    [("keysight", "OK\n"), ("rigol", "OK (skipped=2)\n"), ("siglent", "OK (skipped=2)\n")],
)
def test_the_hardware_tests_pass_on_the_emulators(capsys, generator, ending):
    with EmulatedBench(Emulation(generator=generator)) as bench:
        status = hardware_tests.main([str(write_bench(Path("bench.toml"), bench.config))])
        report = capsys.readouterr().err
        assert status == 0, report
        assert is_safe(bench)
    assert f"{ending}SIMULATED" in report


def test_the_hardware_tests_fail_on_a_bad_bench(capsys, bench):
    miswiring.scale_input(bench.world, 1, -1)
    miswiring.scale_encoder(bench.world, 1.01)
    assert hardware_tests.main([str(write_bench(Path("bench.toml"), bench.config)), "--inputs", "2"]) == 1
    failed = re.findall(r"(?m)^(?:FAIL|ERROR): (\w+)", capsys.readouterr().err)
    assert {"test_summed_sines_start_at_their_phases", "test_a_stop_keeps_the_position"} <= set(failed)
    assert "test_off_is_silent" not in failed
    assert is_safe(bench)
