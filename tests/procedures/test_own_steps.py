"""A user's own steps and systems, loaded from beside a plan."""

import json

import looprig
import numpy as np
import pytest

from fixtures.files.datafile import InputError
from procedures.framework.plan import load_plan
from procedures.framework.replay import _own_plan, replay
from procedures.framework.results import Results
from reports.export import stream
from reports.store import rows
from tests.plans import QUICK

STEPS = '''
from __future__ import annotations

from dataclasses import dataclass

import looprig as lr

SLOPE = lr.MeasurementSpec("slope_db", "Antenna's rise", "dB", lr.Limit(low=5.7, high=6.3))
FIRMWARE = lr.MeasurementSpec("firmware", "Firmware", limit=lr.Limit(matches=r"1\\.\\d"))
SEALED = lr.MeasurementSpec("sealed", "Seal intact", limit=lr.Limit(equals=True))


class AntennaSlope(lr.Step):
    measures = (SLOPE,)
    requires = ("generator", "digitizer", "carriage")

    def acquire(self, bench):
        bench.goto(0.1, 0.015)
        for hz in (30e3, 60e3):
            bench.play(lr.Sine(hz, 4.0))
            with bench.capture(f"sweep {hz:g}", lr.Listen({"antenna": 2, "line_current": 5}, (hz,), 1e3, 25e4)) as r:
                r.wait(0.05)

    def evaluate(self, data):
        from helper import decibels

        low, high = (abs((c.phasor("antenna") / c.phasor("line_current")).mean()) for c in data.captures.values())
        chart = lr.Chart(title="Rise", x_label="kHz", y_label="V/V", series=[lr.series("", [30, 60], [low, high])])
        return lr.StepResult({SLOPE: lr.MeasuredValue(decibels(high / low), {"gain": 0.02})}, [chart])


@dataclass
class Identity(lr.Step):
    """Reads the label."""

    firmware: object = "1.2"
    sealed: object = True

    measures = (FIRMWARE, SEALED)
    stop_on_fail = True

    def acquire(self, bench):
        bench.keep("label", [self.firmware, self.sealed])

    def evaluate(self, data):
        firmware, sealed = data.readings["label"]
        causes = ["The case has been opened."] * (not sealed)
        return lr.StepResult({FIRMWARE: firmware, SEALED: sealed}, [], causes, {"big.bin": bytes(70_000)})
'''
HELPER = "import math\n\ndef decibels(ratio):\n    return 20 * math.log10(ratio)\n"
ALONE = 'format = 1\nname = "own"\n'


def entry(step, extra=""):
    return f'[[steps]]\nfile = "my steps.py"\nstep = "{step}"\n{extra}\n'


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "my steps.py").write_text(STEPS, encoding="utf-8")
    (tmp_path / "helper.py").write_text(HELPER, encoding="utf-8")


def test_a_step_stands_among_the_built_in_ones_and_replays_from_its_captures(run_plan, store, tmp_path):
    plan = (
        QUICK + entry("AntennaSlope", 'before = "phase-reversal"') + entry("Identity", 'before = "self-test"')
    )
    record = run_plan(plan)
    assert record.outcome == "PASS", record.message
    assert [each.name for each in record.steps] == ["identity", "antenna-slope", "line-continuity", "sweeps"]
    found = {each.name: each for each in record.measurements}
    assert (found["slope_db"].value, found["slope_db"].uncertainty) == (pytest.approx(6.02, abs=0.05), 0.04)
    assert (found["firmware"].value, found["sealed"].value) == ("1.2", True)
    assert record.sections[0].exhibits[0].title == "Rise"
    again = replay(store, record.run_id)
    assert (again.measurements, again.sections, again.message) == (record.measurements, record.sections, "")

    (tmp_path / "helper.py").write_text(HELPER.replace("20", "10"), encoding="utf-8")
    changed = replay(store, record.run_id)
    assert (changed.outcome, "has changed since the run" in changed.message) == ("FAIL", True)
    assert changed.code.keys() == record.code.keys() and changed.code != record.code

    (tmp_path / "my steps.py").unlink()
    without = replay(store, record.run_id)
    assert (without.measurements, "keep their stored verdicts" in without.message) == (
        record.measurements,
        True,
    )


def test_a_failed_step_before_power_stops_the_run_as_a_fail(run_plan, store):
    record = run_plan(
        QUICK + entry("Identity", 'before = "self-test"\nsettings = { sealed = false }'), certify=True
    )
    assert (record.outcome, record.self_test) == ("FAIL", [])
    assert [each.description for each in record.diagnoses] == ["The case has been opened."]
    assert store.certificate(record.run_id).is_file()
    exported = json.loads(b"".join(stream([record], "openhtf", store.load_attachment)))
    assert (exported["outcome"], record.openhtf["outcome"]) == ("FAIL", "FAIL")
    assert [each["description"] for each in exported["diagnoses"]][-1] == "The case has been opened."
    assert len(exported["phases"][2]["attachments"]["big.bin"]["data"]) > 90_000
    assert len(rows.to_json(record)) < 30_000


@pytest.mark.parametrize(
    ("settings", "outcome", "message"),
    [
        ('firmware = "2.0"', "FAIL", ""),
        ('firmware = "1.22"', "FAIL", ""),
        ("firmware = 1.2", "ERROR", "`firmware` is 1.2, but its limit is for a value that is matches"),
        ("sealed = 1", "ERROR", "`sealed` is 1"),
        ('sealed = "True"', "ERROR", "`sealed` is 'True'"),
    ],
)
def test_text_and_booleans_pass_only_as_themselves(run_plan, settings, outcome, message):
    record = run_plan(ALONE + entry("Identity", f"settings = {{ {settings} }}"))
    assert record.outcome == outcome
    assert message in record.message


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("FIRMWARE: firmware, ", "", "gave no value for ['firmware']"),
        ("FIRMWARE: firmware, ", "FIRMWARE: firmware, 'x': 1, ", "['x'], which are not in"),
        ('data.readings["label"]', "1 / 0", "my steps.py, line 46: ZeroDivisionError"),
        ('bench.keep("label", [self.firmware, self.sealed])', "raise SystemExit", "line 43: SystemExit"),
        ("return lr.StepResult({FIRMWARE", "lr.StepResult({FIRMWARE", "returned None"),
        (
            "FIRMWARE: firmware, ",
            "FIRMWARE: lr.MeasuredValue(__import__('numpy').complex64(1j)), ",
            "must be real",
        ),
        ("[], causes,", "[], 'Opened.',", "must be a list of sentences"),
    ],
)
def test_a_slip_in_a_step_is_an_error_that_names_it(run_plan, tmp_path, old, new, message):
    (tmp_path / "my steps.py").write_text(STEPS.replace(old, new), encoding="utf-8")
    record = run_plan(ALONE + entry("Identity"))
    assert (record.outcome, record.openhtf["outcome"]) == ("ERROR", "ERROR")
    assert message in record.message


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (entry("Identty"), "Did you mean `Identity`?"),
        (entry("Identity", "settings = { colour = 1 }"), "colour"),
        (entry("Identity", 'after = "phase-reversal/sweep"'), "Did you mean `phase-reversal/sweeps`?"),
        (entry("Identity", 'after = "self-test"\nbefore = "self-test"'), "Keep one"),
        (
            entry("Identity") + entry("Identity", "settings = { sealed = false }"),
            "two steps named `identity`",
        ),
        ('[[steps]]\nstep = "absent"\n', "no installed package offers `absent`"),
        ("[limits]\nslope_db = { high = 5 }\n" + entry("AntennaSlope"), "`low` (5.7) is above `high` (5)"),
    ],
)
def test_a_bad_entry_is_refused_with_the_fix(tmp_path, plan, message):
    (tmp_path / "plan.toml").write_text(QUICK + plan, encoding="utf-8")
    with pytest.raises(InputError, match=r"plan\.toml") as error:
        load_plan(str(tmp_path / "plan.toml"))
    assert message in str(error.value)


def test_two_plans_keep_their_own_helpers_of_one_name(tmp_path):
    plans = []
    for name in ("a", "b"):
        (tmp_path / name / "lib").mkdir(parents=True)
        (tmp_path / name / "lib" / "names.py").write_text(f"NAME = {name!r}\n", encoding="utf-8")
        (tmp_path / name / "lib" / "__init__.py").write_text("from .names import NAME\n", encoding="utf-8")
        (tmp_path / name / "json.py").write_text("raise ImportError\n", encoding="utf-8")
        source = STEPS + "\n    def whose(self):\n        import json, lib\n        return lib.NAME\n"
        (tmp_path / name / "my steps.py").write_text(source, encoding="utf-8")
        (tmp_path / name / "plan.toml").write_text(ALONE + entry("Identity"), encoding="utf-8")
        plans.append(load_plan(str(tmp_path / name / "plan.toml")))
    assert [plan.steps[0].step.whose() for plan in plans] == ["a", "b"]
    assert len({sha256 for plan in plans for sha256 in plan.code.values()}) == 2


SYSTEM = """
from dataclasses import replace

import looprig as lr
from procedures.systems.phase_reversal import SYSTEM as BASE

VOLTS = lr.MeasurementSpec("volts", "Line voltage", "V")
RIPPLE = lr.MeasurementSpec("ripple", "Ripple", "V", since=2)
VERSION = 1


class Line(lr.Step):
    measures = (VOLTS, RIPPLE)[:VERSION]
    requires = ("generator", "digitizer")

    def acquire(self, bench):
        bench.play(lr.Sine(30e3, 4.0))
        with bench.capture("line", lr.Listen({"line_current": 5.0}, (30e3,), 1e3, 250e3)) as recorder:
            recorder.wait(0.05)

    def evaluate(self, data):
        volts = abs(data.captures["line"].phasor("line_current"))
        return lr.StepResult(dict(zip(self.measures, (volts.mean(), volts.std()))))


SYSTEM = replace(
    BASE, name="mine", version=VERSION, steps=lambda *_: [Line()], measures=(), omissions=lambda *_: (), plan=None
)
"""


def test_a_newer_system_with_one_more_measurement_runs_older_plans_and_replays_older_runs(
    run_plan, store, tmp_path
):
    drawing = load_plan("phase-reversal").procedures[0].system.fixture.read_text(encoding="utf-8")
    (tmp_path / "line.toml").write_text(
        drawing.replace('system = "phase-reversal"', 'system = "mine"'), encoding="utf-8"
    )
    (tmp_path / "mine.py").write_text(SYSTEM, encoding="utf-8")
    plan = ALONE + 'systems = ["mine.py"]\n[procedures.mine]\nfixture = "line.toml"\n'
    plan += "[limits]\nvolts = { low = 1.9, high = 2.1 }\n"
    old = run_plan(plan)
    assert (old.outcome, old.systems) == ("PASS", {"mine": 1}), old.message

    (tmp_path / "mine.py").write_text(SYSTEM.replace("VERSION = 1", "VERSION = 2"), encoding="utf-8")
    again = replay(store, old.run_id)
    assert (again.outcome, again.measurements) == ("PASS", old.measurements)
    assert [each.measurement for each in again.not_tested] == ["", "ripple"]
    new = run_plan(plan)
    assert (new.outcome, [each.measurement for each in new.not_tested]) == ("PASS", ["ripple", ""])
    assert new.not_tested[1].why == "the plan uses no switchboard"
    (tmp_path / "plan.toml").write_text(plan + "ripple = { high = 1e-9 }\n", encoding="utf-8")
    assert replay(store, old.run_id, load_plan(str(tmp_path / "plan.toml"))).outcome == "FAIL"
    unable = SYSTEM.replace("VERSION = 1", "VERSION = 2").replace(
        "volts.std())", "volts.std())[: data.version]"
    )
    (tmp_path / "mine.py").write_text(unable, encoding="utf-8")
    assert replay(store, old.run_id, load_plan(str(tmp_path / "plan.toml"))).outcome == "ERROR"


def test_a_reader_keeps_fields_that_it_does_not_know(run_plan):
    data = json.loads(rows.to_json(run_plan(ALONE + entry("Identity"))))
    data["weather"] = {"humidity_pct": 40}
    data["measurements"][0]["degrees_of_freedom"] = 9
    assert json.loads(rows.to_json(rows.from_json(json.dumps(data).encode()))) == data


def test_a_package_upgraded_under_a_running_station_keeps_the_hash_of_the_code_that_runs(
    tmp_path, monkeypatch
):
    (tmp_path / "upgraded-1.dist-info").mkdir()
    (tmp_path / "upgraded-1.dist-info" / "METADATA").write_text(
        "Name: upgraded\nVersion: 1\n", encoding="utf-8"
    )
    points = "[looprig.steps]\nidentity = upgraded:Identity\n"
    (tmp_path / "upgraded-1.dist-info" / "entry_points.txt").write_text(points, encoding="utf-8")
    (tmp_path / "plan.toml").write_text(ALONE + '[[steps]]\nstep = "identity"\n', encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    plans = []
    for source in (STEPS, STEPS.replace('"1.2"', '"1.30"')):
        (tmp_path / "upgraded.py").write_text(source, encoding="utf-8")
        plans.append(load_plan(str(tmp_path / "plan.toml")))
    assert [plan.steps[0].step.firmware for plan in plans] == ["1.2", "1.2"]
    assert plans[0].code == plans[1].code != {}


def test_a_step_that_uses_up_its_readings_leaves_the_records_whole(run_plan, store, tmp_path):
    source = STEPS.replace('= data.readings["label"]', '= [data.readings["label"].pop(0) for _ in "ab"]')
    (tmp_path / "my steps.py").write_text(source, encoding="utf-8")
    record = run_plan(ALONE + entry("Identity"))
    assert record.steps[0].readings == {"label": ["1.2", True]}
    assert replay(store, record.run_id).outcome == "PASS"


SMALL = """
import looprig as lr

X = lr.MeasurementSpec("x", "X", "V", lr.Limit(high=1))


class Small(lr.Step):
    measures = (X,)
    volts, seen = 0.0, []

    def acquire(self, bench):
        pass

    def evaluate(self, data):
        return lr.StepResult({X: self.volts})
"""


@pytest.mark.parametrize("slip", ["self.volts = 5.0", "self.seen.append(5)", "Small.volts = 5.0"])
def test_a_step_that_keeps_a_value_on_itself_is_an_error_in_every_run(tmp_path, slip):
    """Its run would FAIL on 5 V, and its replay would PASS on the default."""
    (tmp_path / "my steps.py").write_text(SMALL.replace("pass", slip), encoding="utf-8")
    (tmp_path / "plan.toml").write_text(ALONE + entry("Small"), encoding="utf-8")
    plan = load_plan(str(tmp_path / "plan.toml"))
    for _ in range(2):
        run = looprig.run(plan, "A", data=tmp_path / "runs", certify=False)
        assert (run.outcome, run.replay().outcome) == ("ERROR", "ERROR")
        assert "`bench.keep`" in run.message


def test_arithmetic_in_place_in_an_added_step_does_not_reach_the_systems_captures(tmp_path):
    source = SMALL.replace("return", 'data.captures["line"].phasors[:] *= 2; return')
    (tmp_path / "my steps.py").write_text(source, encoding="utf-8")
    text = QUICK + entry("Small", 'after = "phase-reversal/line-continuity"')
    (tmp_path / "plan.toml").write_text(text, encoding="utf-8")
    plan = load_plan(str(tmp_path / "plan.toml"))
    empty = np.zeros(0)
    capture = looprig.Capture(
        "line", {}, ("a",), (1.0,), np.ones((1, 1, 4)), 0, 1, 1, empty, empty, {}, 0, 1, ()
    )
    results = Results(plan, looprig.BenchAccuracy())
    results.evaluation(plan.steps[1], {"line": capture}, {})
    results.evaluation(plan.steps[2], {}, {})()
    assert (results.by_name["x"].verdict, capture.phasors.max()) == ("PASS", 1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lr.Limit(high=1)", "(0, 1)", "the `limit` of `x` is (0, 1)"),
        ('"V"', "None", "the `unit` of `x` is None"),
        ("volts, seen = 0.0, []", "title = None", "`title` is None"),
        ("volts, seen = 0.0, []", "captures = '2'", "`captures` is '2'"),
        ("def acquire", "async def acquire", "plain method"),
        ("pass", "yield", "plain method"),
    ],
)
def test_a_slip_in_a_declaration_is_refused_as_the_plan_loads(tmp_path, old, new, message):
    (tmp_path / "my steps.py").write_text(SMALL.replace(old, new), encoding="utf-8")
    (tmp_path / "plan.toml").write_text(ALONE + entry("Small"), encoding="utf-8")
    with pytest.raises(InputError, match=r"plan\.toml") as error:
        load_plan(str(tmp_path / "plan.toml"))
    assert message in str(error.value)


def test_a_place_given_as_a_number_does_not_cost_the_record(run_plan, store, tmp_path):
    source = SMALL.replace("X: self.volts", "X: lr.MeasuredValue(0.5, {1: 0.1}, where=3)")
    (tmp_path / "my steps.py").write_text(source, encoding="utf-8")
    record = store.record(run_plan(ALONE + entry("Small")).run_id)
    assert (record.outcome, record.measurements[0].where) == ("PASS", "3")


PHASE = """
import openhtf as htf

@htf.measures(htf.Measurement("x").in_range(0, 1), htf.Measurement("label"))
def read(test):
    test.measurements.x, test.measurements.label = 0.5, "1.2"
"""
PHASE_PLAN = ALONE + '[[phases]]\nfile = "phase.py"\nfunction = "read"\n'


@pytest.mark.parametrize("ends", ['"a", "z"', '"{a}", "{b}", type=int'])
def test_a_phase_whose_range_is_not_of_numbers_is_refused(tmp_path, ends):
    (tmp_path / "phase.py").write_text(PHASE.replace("0, 1", ends), encoding="utf-8")
    (tmp_path / "plan.toml").write_text(PHASE_PLAN, encoding="utf-8")
    with pytest.raises(InputError, match=r"phases\[1\]: a range"):
        load_plan(str(tmp_path / "plan.toml"))


def test_a_replay_does_not_pass_over_a_new_limit_that_is_of_another_kind(run_plan, store, tmp_path):
    (tmp_path / "phase.py").write_text(PHASE, encoding="utf-8")
    record = run_plan(PHASE_PLAN)
    (tmp_path / "plan.toml").write_text(PHASE_PLAN + "[limits]\nlabel = { low = 1.3 }\n", encoding="utf-8")
    with pytest.raises(InputError, match=r"limits\.label"):
        replay(store, record.run_id, load_plan(str(tmp_path / "plan.toml")))


def test_the_exports_say_what_a_passed_run_did_not_test(run_plan, tmp_path):
    skipped = PHASE.replace("@htf.measures", "@htf.PhaseOptions(run_if=lambda: False)\n@htf.measures")
    (tmp_path / "phase.py").write_text(skipped, encoding="utf-8")
    record = run_plan(PHASE_PLAN + entry("Identity"))
    exported = json.loads(b"".join(stream([record], "openhtf")))
    assert (exported["outcome"], exported["metadata"]["looprig"]["not_tested"]) == ("PASS", ["x", "label"])
    assert b"".join(stream([record], "junit")).count(b"not tested: its phase skipped it") == 2


def test_no_file_is_run_on_the_word_of_a_shared_store(run_plan, store, tmp_path):
    record = run_plan(ALONE + entry("Identity"))
    (tmp_path / "my steps.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\n{STEPS}", encoding="utf-8")
    plan, notes = _own_plan(record, is_shared=True)
    assert (plan.steps, "--plan" in notes[0], (tmp_path / "ran").exists()) == ((), True, False)
