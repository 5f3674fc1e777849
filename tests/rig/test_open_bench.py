"""Benches of users' own drivers, benches that lack an instrument, and the meter."""

import json
import math
import subprocess
import sys
import tomllib
from dataclasses import replace
from datetime import date

import pytest

from fixtures.files.datafile import InputError
from procedures.framework.catalog import load_fixture, systems
from procedures.framework.plan import load_plan
from procedures.framework.replay import replay
from procedures.metrology.accuracy import CALIBRATED, BenchAccuracy
from reports.record import Job
from rig.bench.connection import Connection
from rig.bench.file import bench_from, load_bench
from rig.bench.lock import UnsafeMark
from rig.run.runner import Request, run
from rig.simulation.emulation import Emulation
from tests.plans import QUICK, write_bench
from tests.station.driving import until

DRIVERS = """
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import looprig as lr


class Tester:
    identity = lr.Identity("Acme", "HV1", "77", "1.0", emulated=False)

    def __init__(self, state):
        self.state = Path(state)
        self.off()

    def apply(self, volts):
        self.state.write_text("on")
        return volts / 2e9

    def off(self):
        self.state.write_text("off")

    def close(self):
        pass


class Hipot(lr.Driver):
    roles = ("hipot",)
    address: str

    def open(self):
        return Tester(self.address)


class Scope:
    identity = lr.Identity("Acme", "S2", "5", "1.0", emulated=True)
    rate_max_hz = 1e6

    def __init__(self, volts, short):
        self.volts, self.short = volts, short

    @contextmanager
    def stream(self, acquisition):
        self.ranges_v, self.rate_hz, self.taken = acquisition.ranges_v, acquisition.rate_hz, 0
        self.scaling = lr.Block.scaling(self.ranges_v)
        yield self

    def backlog(self):
        return 0

    def read(self, samples):
        time_s = (self.taken + np.arange(samples - self.short)) / self.rate_hz
        self.taken += samples
        return lr.Block.from_volts([self.volts * np.sin(2e4 * np.pi * time_s)], self.ranges_v)

    def close(self):
        pass


class ScopeDriver(lr.Driver):
    roles, energises = ("digitizer",), False
    volts: float = 0.5
    short: int = 0

    def open(self):
        return Scope(self.volts, self.short)


class NoCarriage(Hipot):
    roles = ("carriage",)
"""
STEPS = """
import time

import looprig as lr

VALUE = lr.MeasurementSpec("value", "Value", limit=lr.Limit(low=0.4, high=0.6))
OHMS = lr.MeasurementSpec("line_ohm", "Line", "Ω", lr.Limit(low=50, high=52))
COIL = lr.MeasurementSpec("coil_uh", "Coil", "µH", lr.Limit(low=80, high=200))


class Leakage(lr.Step):
    measures, requires = (VALUE,), ("hipot",)

    def acquire(self, bench):
        bench.keep("ua", bench.instrument("hipot").apply(1000) * 1e6)

    def evaluate(self, data):
        return lr.StepResult({VALUE: lr.MeasuredValue(data.readings["ua"])})


class Stuck(Leakage):
    def acquire(self, bench):
        super().acquire(bench)
        time.sleep(120)


class Misspelt(Leakage):
    requires = ("hipott", "generatr", "meter")


class Undeclared(Leakage):
    def acquire(self, bench):
        bench.play(lr.Sine(1e4, 1))


class Level(lr.Step):
    measures, requires = (VALUE,), ("digitizer",)

    def acquire(self, bench):
        with bench.capture("level", lr.Listen({"ai0": 1.0}, (1e4,), 1e3, 1e5)) as recorder:
            self.during(recorder)

    def during(self, recorder):
        recorder.wait(0.05)

    def evaluate(self, data):
        return lr.StepResult({VALUE: lr.MeasuredValue(abs(data.captures["level"].phasor("ai0").mean()))})


class Placed(Level):
    requires = ("digitizer", "carriage")

    def acquire(self, bench):
        bench.goto(1.8, 0.05)
        super().acquire(bench)


class Swept(Placed):
    def during(self, recorder):
        recorder.travel(lr.Move(1.7, 0.05, 0.5))


class Handled(Placed):
    def acquire(self, bench):
        super().acquire(bench)
        bench.ask("Take the unit off.")


class Line(lr.Step):
    measures, requires = (OHMS,), ("meter",)

    def acquire(self, bench):
        bench.measure(OHMS, across="line")

    def evaluate(self, data):
        return lr.StepResult({spec: data.measured(spec) for spec in self.measures})


class LineAndCoil(Line):
    measures = OHMS, COIL

    def acquire(self, bench):
        super().acquire(bench)
        bench.measure(COIL, across="antenna", frequency_hz=30e3)
"""
DUE = {"calibration_due": "2099-01-01"}
SCOPE = {"driver": "ScopeDriver", "file": "drivers.py", "serial": "5", **DUE}
TYPED = {"driver": "typed", "maker": "Acme", "model": "M1", "serial": "9", **DUE}
TYPED |= {"accuracy_percent": 0.5, "accuracy_ohm": 0.1}


class Answers:
    def __init__(self, *answers):
        self.answers, self.questions = list(answers), []

    def ask(self, question, choices):
        self.questions.append(question)
        return self.answers.pop(0)


@pytest.fixture
def hipot(tmp_path):
    return {"driver": "Hipot", "file": "drivers.py", "address": str(tmp_path / "hv"), "serial": "77", **DUE}


@pytest.fixture
def files(tmp_path):
    (tmp_path / "drivers.py").write_text(DRIVERS, encoding="utf-8")
    (tmp_path / "steps.py").write_text(STEPS, encoding="utf-8")

    def files(step, head='format = 1\nname = "p"\n', **tables):
        (tmp_path / "plan.toml").write_text(f'{head}[[steps]]\nfile = "steps.py"\nstep = "{step}"\n')
        return tmp_path / "plan.toml", write_bench(
            tmp_path / "bench.toml", bench_from({"format": 1}, ""), **tables
        )

    return files


@pytest.fixture
def attempt(files, store):
    def attempt(step, operator=None, **tables):
        plan, bench = files(step, **tables)
        request = Request(load_plan(str(plan)), Job(serial="1"), load_bench(bench), certify=False)
        return run(request, store, operator=operator).record

    return attempt


def table_of(bench, name):
    return bench.config.drivers[name].model_dump(mode="json", exclude_none=True)


def test_a_role_of_your_own_is_identified_used_and_left_off(attempt, hipot, tmp_path):
    unreachable = {"address": "ASRL/absent::INSTR", **DUE}
    record = attempt("Leakage", hipot=hipot, carriage=unreachable)
    assert (record.outcome, record.is_simulated, record.not_tested) == ("PASS", False, [])
    assert [(i.role, i.model, i.calibration_due) for i in record.instruments] == [
        ("hipot", "HV1", date(2099, 1, 1))
    ]
    assert str(tmp_path / "drivers.py") in record.code
    assert (tmp_path / "hv").read_text() == "off"


@pytest.mark.parametrize(
    ("step", "change", "words"),
    [
        ("Leakage", {"calibration_due": "2020-01-01"}, "hipot.calibration_due"),
        ("Leakage", {"serial": "78"}, "hipot.serial"),
        ("Undeclared", {}, 'Add "generator" to its `requires`'),
    ],
)
def test_a_role_of_your_own_is_held_to_the_same_rules(attempt, hipot, step, change, words):
    record = attempt(step, hipot=hipot | change)
    assert (record.outcome, words in record.message) == ("ERROR", True), record.message


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"77", "1.0"', "77, None", "four texts"),
        ("return Tester(self.address)", "raise SystemExit(1)", "called sys.exit(1)"),
        ('self.state.write_text("off")', 'self.state.write_text("off"); self.once.pop()', "drivers.py, line"),
    ],
)
def test_a_slip_in_a_driver_is_an_error_that_names_it(attempt, hipot, tmp_path, old, new, words):
    source = DRIVERS.replace(old, new).replace("class Tester:", "class Tester:\n    once = [1]")
    (tmp_path / "drivers.py").write_text(source, encoding="utf-8")
    record = attempt("Leakage", hipot=hipot)
    assert (record.outcome, words in record.message) == ("ERROR", True), record.message


def test_a_missing_role_is_refused_before_anything_is_opened(attempt, hipot, tmp_path):
    with pytest.raises(InputError) as caught:
        attempt("Misspelt", hipot=hipot)
    for words in ("Did you mean `hipot`", "Did you mean `generator`", "Add a [meter] table"):
        assert words in str(caught.value)
    assert not (tmp_path / "hv").exists()


def test_the_guard_switches_a_users_instrument_off_when_the_run_is_killed(files, hipot, tmp_path):
    plan, bench = files("Stuck", hipot=hipot)
    command = ["run", plan, "--serial", "1", "--bench", bench, "--data", tmp_path / "data"]
    state = tmp_path / "hv"
    with subprocess.Popen([sys.executable, "-m", "rig", *command]) as process:
        try:
            until(lambda: state.exists() and state.read_text() == "on", 90)
        finally:
            process.kill()
    until(lambda: state.read_text() == "off" and not UnsafeMark(load_bench(bench)).warning(), 30)


def test_an_instrument_left_unsafe_is_switched_off_by_a_run_that_does_not_use_it(
    attempt, files, hipot, tmp_path
):
    mark = UnsafeMark(load_bench(files("Level", hipot=hipot)[1]))
    mark.set()
    record = attempt("Level", hipot=hipot, digitizer=SCOPE)
    assert (record.outcome, [each.role for each in record.instruments]) == ("PASS", ["digitizer"])
    assert ((tmp_path / "hv").read_text(), mark.warning()) == ("off", None)


def test_a_plain_digitizer_runs_and_is_disclosed_as_unproved(attempt, store):
    record = attempt("Level", digitizer=SCOPE)
    assert (record.outcome, record.is_simulated) == ("PASS", True)
    assert record.measurements[0].value == pytest.approx(0.5, rel=1e-3)
    assert [each.what for each in record.not_tested] == ["Loop-back check of the digitizer"]
    again = replay(store, record.run_id)
    assert (again.measurements, again.not_tested) == (record.measurements, record.not_tested)


@pytest.mark.parametrize(
    ("change", "words"), [({"volts": 1.5}, "clipped"), ({"short": 1}, "Mend the driver")]
)
def test_a_digitizer_that_clips_or_loses_samples_is_an_error(attempt, change, words):
    record = attempt("Level", digitizer=SCOPE | change)
    assert (record.outcome, words in record.message) == ("ERROR", True), record.message


def test_without_an_encoder_a_sweep_is_an_error_and_a_stop_is_disclosed(attempt, bench):
    tables = {"digitizer": SCOPE, "carriage": table_of(bench, "carriage")}
    assert "without an encoder" in attempt("Swept", **tables).message
    record = attempt("Placed", **tables)
    assert record.outcome == "PASS"
    assert "the motor's own count" in record.not_tested[1].why
    assert bench.world.scale_m() == pytest.approx(1.88, abs=0.004)  # parked
    assert attempt("Handled", Answers("done"), **tables).outcome == "PASS"
    assert bench.world.scale_m() == pytest.approx(1.8, abs=0.001)


@pytest.mark.parametrize("system", systems())
def test_every_built_in_plan_has_the_whole_self_test(system):
    assert load_plan(system).roles >= {"generator", "digitizer", "switchboard", "carriage"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[digitizer]\ndriver = "ni-dac"', "Did you mean `ni-daq`"),
        ('[digitizer]\ndriver = "Scope"\nfile = "drivers.py"', "NoCarriage, ScopeDriver."),
        ('[digitizer]\ndriver = "X"\nfile = "absent.py"', "from the bench file's folder"),
        ('[digitizer]\ndriver = "ScopeDriver"\nfile = "drivers.py"\nvolt = 1', "Did you mean `volts`"),
        ('[hipot]\ndriver = "Hipot"\nfile = "drivers.py"', "hipot.calibration_due: is missing"),
        ('[generator]\ndriver = "grbl"', "[generator] is not one of them"),
        ('[encoder]\ndriver = "ni-daq"', "shares the digitizer's clock"),
        ("[metre]\nserial = 1", "Did you mean `meter`"),
        ("meter = 1", "should be a table"),
    ],
)
def test_a_bad_table_names_its_fix(files, tmp_path, text, words):
    with pytest.raises(InputError) as caught:
        bench_from(tomllib.loads(f"format = 1\n{text}"), "bench.toml", tmp_path)
    assert words in str(caught.value)


def test_an_instrument_that_lacks_part_of_its_role_is_refused(files, hipot):
    connection = Connection(load_bench(files("Level", carriage=hipot | {"driver": "NoCarriage"})[1]))
    assert "without `limits`, `home`" in connection.problems[0]


@pytest.mark.parametrize(
    ("roles", "stated", "words"),
    [
        ({"generator"}, {}, "does not state generator_db."),
        ({"generator"}, {"generator_db": 0.1}, None),
        ({"carriage"}, {"gap_mm": 0.1, "home_mm": 0.039}, "a motor step of 0.04 mm"),
        ({"carriage"}, {"gap_mm": 0.1, "home_mm": 0.04}, None),
        (
            {"carriage", "digitizer"},
            {name: 1 for name in CALIBRATED if name != "encoder_ppm"},
            "encoder_ppm.",
        ),
    ],
)
def test_real_instruments_need_only_the_tolerances_of_their_roles(bench, roles, stated, words):
    config = bench.config.for_roles(roles).model_copy(update={"tolerances": BenchAccuracy(**stated)})
    connection = Connection(config, roles=roles)
    connection.close()
    connection.instruments = [each.model_copy(update={"emulated": False}) for each in connection.instruments]
    assert [words in each for each in connection.objections(date.today())] == [True] * bool(words)


def test_the_meter_reads_the_twins_circuit_and_replays(files, store):
    plan = load_plan(str(files("LineAndCoil", QUICK)[0]))
    plan = replace(plan, steps=(replace(plan.steps[-1], within=plan.procedures[0]),))

    def read(**defects):
        record = run(Request(plan, Job(serial="1"), Emulation(defects=defects), certify=False), store).record
        assert [each.role for each in record.instruments] == ["meter"]
        return record, *(next(m for m in record.measurements if m.name == n) for n in ("line_ohm", "coil_uh"))

    record, line, coil = read()
    drawn = load_fixture("phase-reversal").line
    copper_ohm = 1.72e-8 * 2 * (drawn.end_mm - drawn.start_mm) / 1e3 / (math.pi * (drawn.wire_mm / 2e3) ** 2)
    assert line.value == pytest.approx(drawn.termination_ohm + copper_ohm, rel=0.002)
    assert line.uncertainty == pytest.approx(2 * (0.001 * line.value + 0.005) / math.sqrt(3))
    assert (line.verdict, coil.verdict) == ("PASS", "PASS")
    assert [m for m in replay(store, record.run_id).measurements if m.name in ("line_ohm", "coil_uh")] == [
        line,
        coil,
    ]
    _, broken, shorted = read(**{"open-line": None, "shorted-turns": None})
    assert (broken.verdict, broken.value, "open circuit" in broken.where) == ("FAIL", None, True)
    assert shorted.value < (45 / 50) ** 2 * coil.value


def test_on_a_real_bench_the_operator_moves_the_meters_leads(attempt, bench):
    operator = Answers("Ready", "Ready")
    record = attempt("LineAndCoil", operator, meter=table_of(bench, "meter"))
    assert ["“line”" in operator.questions[0], "“antenna”" in operator.questions[1]] == [True, True]
    assert (record.outcome, record.is_simulated) == ("FAIL", True)  # the emulated leads touch nothing


def test_a_typed_reading_is_asked_again_until_it_is_clear_and_says_that_it_was_typed(attempt, store):
    operator = Answers("51", "５１，２ Ω")
    record = attempt("Line", operator, meter=TYPED)
    (line,) = record.measurements
    assert (record.outcome, line.value, record.is_simulated) == ("PASS", 51.2, False)
    assert line.uncertainty == pytest.approx(2 * math.hypot(0.356, 0.05) / math.sqrt(3))
    assert "Type the unit too" in operator.questions[1]
    assert "typed by the operator" in line.where
    assert "typed by the operator" in json.dumps(record.instruments[0].model_dump(mode="json"))
    assert replay(store, record.run_id).measurements == record.measurements


def test_a_quantity_of_unstated_accuracy_is_an_error(attempt):
    record = attempt("LineAndCoil", Answers("51 ohm"), meter=TYPED)
    assert (record.outcome, "meter.accuracy_uh" in record.message) == ("ERROR", True)
