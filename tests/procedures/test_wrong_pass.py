"""Each way in which bare OpenHTF gives a wrong PASS, tried here through a user's phase."""

import math
import textwrap
import threading

import pytest

from fixtures.files.datafile import InputError
from procedures.acquisition.events import RunObserver
from procedures.framework.plan import load_plan
from procedures.framework.replay import replay
from procedures.metrology.measurement import Limit, MeasuredValue, MeasurementSpec
from procedures.metrology.verdicts import apply_limits, decide, outcome_of
from procedures.metrology.worst_case import largest, smallest
from reports.record import Job
from rig.run.runner import Request, run
from rig.simulation.emulation import Emulation

PLAN = 'format = 1\nname = "own"\n[[phases]]\nfile = "own.py"\nfunction = "check"\n'
IN_RANGE = '@htf.measures(htf.Measurement("x").in_range(0, 1))'
SWEPT = IN_RANGE.replace(
    ".in_range(0, 1)", ".with_dimensions('Hz').dimension_pivot_validate(lambda v: v < 1)"
)
RETRIED = "@htf.PhaseOptions(repeat_on_measurement_fail=True)"
FIRST = "test.state.setdefault('first', test.measurements) is test.measurements"  # true in the first attempt


@pytest.fixture
def own(tmp_path):
    def own(body, decorators=IN_RANGE, plan=PLAN, arguments="test"):
        head = "import time\nimport openhtf as htf\nfrom procedures.plugs import RigPlug\n"
        source = f"{head}{decorators}\ndef check({arguments}):\n{textwrap.indent(body, '    ')}\n"
        (tmp_path / "own.py").write_text(source, encoding="utf-8")
        (tmp_path / "own.toml").write_text(plan, encoding="utf-8")
        return tmp_path / "own.toml"

    return own


@pytest.mark.parametrize(
    ("body", "decorators", "outcome"),
    [
        ("test.measurements.x = 0.5", IN_RANGE, "PASS"),
        ("test.measurements.x = 2", IN_RANGE, "FAIL"),
        ("pass", IN_RANGE, "ERROR"),
        ("test.measurements.x = 2\nreturn htf.PhaseResult.SKIP", IN_RANGE, "ERROR"),
        ("test.measurements.x = 2\nreturn htf.PhaseResult.REPEAT", IN_RANGE, "ERROR"),
        ("test.measurements.x = 0.5\nreturn htf.PhaseResult.FAIL_AND_CONTINUE", IN_RANGE, "FAIL"),
        ("test.measurements.x = 0.5\nreturn htf.PhaseResult.STOP", IN_RANGE, "FAIL"),
        ("return htf.PhaseResult.STOP", IN_RANGE, "FAIL"),
        ("return htf.PhaseResult.SKIP", IN_RANGE, "ERROR"),
        ("test.measurements.x = 0.4\ntest.measurements.x = 0.5", IN_RANGE, "PASS"),
        ("test.measurements.x = 0.5\ntest.measurements.x = 2", IN_RANGE, "FAIL"),
        (f"if {FIRST}: return htf.PhaseResult.REPEAT\ntest.measurements.x = 0.5", IN_RANGE, "PASS"),
        (f"test.measurements.x = 2 if {FIRST} else 0.5", f"{RETRIED}\n{IN_RANGE}", "ERROR"),
        ("test.measurements.x = 2", f"{RETRIED}\n{IN_RANGE}", "FAIL"),
        ("test.measurements.x = 2", f"@htf.PhaseOptions(stop_on_measurement_fail=True)\n{IN_RANGE}", "FAIL"),
        ("test.measurements.x = 0.5", IN_RANGE.replace("1)", "1).with_validator(lambda v: v > 0.6)"), "FAIL"),
        ("test.measurements.x = 104", IN_RANGE.replace("in_range(0, 1)", "within_percent(100, 5)"), "PASS"),
        ("test.measurements.x = 106", IN_RANGE.replace("in_range(0, 1)", "within_percent(100, 5)"), "FAIL"),
        ("test.measurements.x = True", IN_RANGE.replace("in_range(0, 1)", "equals(True)"), "PASS"),
        ("test.measurements.x = False", IN_RANGE.replace("in_range(0, 1)", "equals(True)"), "FAIL"),
        ("test.measurements.x = 'B'", IN_RANGE.replace("in_range(0, 1)", "matches_regex('A')"), "FAIL"),
        ("test.measurements.x[1] = 0.5\ntest.measurements.x[2] = 0.6", SWEPT, "PASS"),
        ("test.measurements.x[1] = 0.5\ntest.measurements.x[2] = 2", SWEPT, "FAIL"),
        ("test.measurements.x[1] = 2\ntest.measurements.x[1] = 0.5", SWEPT, "ERROR"),
        ("test.measurements.x = 2\ntest.measurements.x = 0.5", IN_RANGE, "ERROR"),
        ("test.measurements.x = 2", f"@htf.PhaseOptions(run_if=lambda: False)\n{IN_RANGE}", "ERROR"),
        ("test.measurements.x = 1.04", IN_RANGE.replace(".in_range", ".with_precision(1).in_range"), "FAIL"),
        (
            "test.measurements.x = 1.2",
            IN_RANGE.replace(".in_range", ".with_transform(lambda v: v / 2).in_range"),
            "PASS",
        ),
        ("test.measurements.x = float('inf')", IN_RANGE.replace("0, 1", "0"), "ERROR"),
        ("test.measurements.x = float('nan')", IN_RANGE, "ERROR"),
        ("test.measurements.x = True", IN_RANGE, "ERROR"),
        ("test.measurements.x = [0.5]", IN_RANGE, "ERROR"),
        ("test.measurements.x = 0.5\nraise SystemExit", IN_RANGE, "ERROR"),
    ],
)
def test_only_one_finite_value_inside_its_limits_passes(own, run_plan, body, decorators, outcome):
    assert run_plan(own(body, decorators)).outcome == outcome


def test_an_exception_is_an_error_that_names_its_line(own, run_plan):
    record = run_plan(own("test.measurements.x = 0.5\n1 / 0"))
    assert record.outcome == "ERROR"
    assert "own.py, line 7: ZeroDivisionError" in record.message


@pytest.mark.parametrize("method", ["__init__", "tearDown"])
def test_a_plug_that_raises_is_an_error(own, run_plan, method):
    plug = f"class Meter(htf.BasePlug):\n    def {method}(self):\n        raise OSError('stuck')\n"
    plan = own(
        "test.measurements.x = 0.5", f"{plug}@htf.plug(meter=Meter)\n{IN_RANGE}", arguments="test, meter"
    )
    record = run_plan(plan)
    assert record.outcome == "ERROR"
    assert "stuck" in record.message


def test_a_phase_that_overruns_its_timeout_is_an_error(own, run_plan):
    plan = own("time.sleep(0.3)\ntest.measurements.x = 0.5", f"@htf.PhaseOptions(timeout_s=0.1)\n{IN_RANGE}")
    assert run_plan(plan).outcome == "ERROR"


def test_a_phase_that_ignores_the_abort_is_ended(own, store):
    abort = threading.Event()
    plan = load_plan(
        str(
            own(
                "rig.session._abort.set()\nwhile True: time.sleep(0.01)",
                f"@htf.plug(rig=RigPlug)\n{IN_RANGE}",
                arguments="test, rig",
            )
        )
    )
    request = Request(plan, Job(serial="1"), Emulation(), certify=False)
    assert run(request, store, abort=abort).record.outcome == "ABORTED"


def test_a_marginal_value_is_inconclusive_and_replays_without_the_phases_file(own, run_plan, store, tmp_path):
    record = run_plan(own("test.measurements.x = 0.95", plan=PLAN + "uncertainty = { x = 0.1 }\n"))
    (tmp_path / "own.py").unlink()
    assert record.outcome == "INCONCLUSIVE"
    assert replay(store, record.run_id).measurements == record.measurements


def test_a_plan_or_a_measurement_that_could_not_fail_is_refused(own):
    with pytest.raises(InputError, match=r"limits\.x: is missing"):
        load_plan(str(own("pass", '@htf.measures("x")')))
    with pytest.raises(InputError, match="measures nothing"):
        load_plan(str(own("pass", plan='format = 1\nname = "empty"\n')))


@pytest.mark.parametrize(("answer", "outcome"), [("PASS", "PASS"), ("FAIL", "FAIL"), (None, "ERROR")])
def test_a_visual_check_takes_the_operators_word_and_never_passes_unattended(own, store, answer, outcome):
    class Answering:
        def ask(self, question, choices):
            return answer

    plan = own("pass", plan='format = 1\nname = "look"\n[[checks]]\nname = "label"\nquestion = "Legible?"\n')
    request = Request(load_plan(str(plan)), Job(serial="1"), Emulation(), certify=False)
    assert run(request, store, operator=Answering() if answer else None).record.outcome == outcome


@pytest.mark.parametrize(
    ("value", "guarded", "simple"),
    [
        (0.75, "PASS", "PASS"),
        (0.76, "INCONCLUSIVE", "PASS"),
        (1.0, "INCONCLUSIVE", "PASS"),
        (1.25, "INCONCLUSIVE", "FAIL"),
        (1.26, "FAIL", "FAIL"),
        (-0.8, "INCONCLUSIVE", "PASS"),
        (-1.3, "FAIL", "FAIL"),
    ],
)
def test_decision_rules(value, guarded, simple):
    assert [decide(value, 0.25, Limit(low=-1, high=1), rule) for rule in ("guard-band", "simple")] == [
        guarded,
        simple,
    ]


@pytest.mark.parametrize(
    "figure",
    [
        None,
        MeasuredValue(None),
        MeasuredValue(math.inf),
        MeasuredValue(math.nan),
        MeasuredValue(5.0, {"noise": math.nan}),
    ],
)
def test_nothing_but_a_finite_result_with_a_finite_uncertainty_passes(figure):
    assert (
        outcome_of([apply_limits("p", MeasurementSpec("q", "Q"), figure, Limit(low=0), "simple")]) != "PASS"
    )


def test_a_missing_figure_is_the_worst():
    for pick in (largest, smallest):
        assert pick([MeasuredValue(1.0), MeasuredValue(None), MeasuredValue(-1.0)]).value is None
        assert math.isnan(pick([MeasuredValue(1.0), MeasuredValue(math.nan)]).value)
        assert pick([]).value is None
    assert outcome_of([]) == "ERROR"


@pytest.mark.parametrize(
    ("pick", "sign", "limit"), [(largest, 1, Limit(high=1)), (smallest, -1, Limit(low=-1))]
)
@pytest.mark.parametrize(
    ("noise", "verdict", "where"),
    [(0.05, "PASS", "sure"), (0.15, "INCONCLUSIVE", "noisy"), (math.nan, "INCONCLUSIVE", "noisy")],
)
def test_a_reading_in_its_guard_band_cannot_hide_behind_a_worse_but_surer_one(
    pick, sign, limit, noise, verdict, where
):
    sure, noisy = (
        MeasuredValue(sign * 0.9, {"noise": 0.01}, "sure"),
        MeasuredValue(sign * 0.8, {"noise": noise}, "noisy"),
    )
    for worst in (pick([sure, noisy]), pick([pick([noisy, sure]), MeasuredValue(0.0)])):
        result = apply_limits("p", MeasurementSpec("q", "Q"), worst, limit, "guard-band")
        assert (result.verdict, result.where) == (verdict, where)
    failed = pick([MeasuredValue(sign * 1.1, {"gain": 0.01}), noisy])
    assert apply_limits("p", MeasurementSpec("q", "Q"), failed, limit, "guard-band").verdict == "FAIL"


def test_an_abort_ends_a_run_whose_plug_never_starts(own, store, monkeypatch):
    monkeypatch.setattr("procedures.framework.executor._PATIENCE_S", 0.2)
    plug = "class Meter(htf.BasePlug):\n    def __init__(self):\n        time.sleep(600)\n"
    plan = own("pass", f"{plug}@htf.plug(meter=Meter)\n{IN_RANGE}", arguments="test, meter")
    abort = threading.Event()

    class Aborting(RunObserver):
        def started(self, record, stages):
            abort.set()

    request = Request(load_plan(str(plan)), Job(serial="1"), Emulation(), certify=False)
    assert run(request, store, Aborting(), abort=abort).record.outcome == "ABORTED"


@pytest.mark.parametrize(
    ("pick", "sign", "limit"), [(largest, 1, Limit(high=1)), (smallest, -1, Limit(low=-1))]
)
def test_a_sure_failure_is_not_softened_by_a_worse_but_vaguer_reading(pick, sign, limit):
    sure, vague = (
        MeasuredValue(sign * 1.1, {"noise": 0.005}, "sure"),
        MeasuredValue(sign * 1.2, {"noise": 0.25}, "vague"),
    )
    for worst in (pick([sure, vague]), pick([pick([vague, sure]), MeasuredValue(sign * 1.3, {"gain": 1.0})])):
        result = apply_limits("p", MeasurementSpec("q", "Q"), worst, limit, "guard-band")
        assert (result.verdict, result.where, result.value) == ("FAIL", "sure", sign * 1.1)


def test_a_lower_limit_on_the_largest_reading_is_not_held_against_the_others():
    worst = largest([MeasuredValue(0.1, {"gain": 0.005}), MeasuredValue(0.55, {"gain": 0.25})])
    assert (
        apply_limits("p", MeasurementSpec("q", "Q"), worst, Limit(low=0.5, high=9), "guard-band").value
        == 0.55
    )


def test_a_measurement_reads_back_as_it_was_set(own, run_plan):
    declared = '@htf.measures(htf.Measurement("a").in_range(0, 100), htf.Measurement("x").in_range(0, 1))'
    record = run_plan(
        own("test.measurements.a = 60.0\ntest.measurements.x = test.measurements.a - 10", declared)
    )
    assert (record.outcome, record.measurements[1].value) == ("FAIL", 50)


def test_a_phase_that_run_if_leaves_out_is_not_run_and_is_named_as_not_tested(own, run_plan, store):
    other = "@htf.measures(htf.Measurement('y').in_range(0, 1), 'note')\ndef other(test):\n"
    other += "    test.measurements.y, test.measurements.note = 0.5, 7\n"
    plan = PLAN + '[[phases]]\nfile = "own.py"\nfunction = "other"\n'
    path = own("1 / 0", f"{other}@htf.PhaseOptions(run_if=lambda: False)\n{IN_RANGE}", plan)
    record = run_plan(path)
    for each in (record, replay(store, record.run_id), replay(store, record.run_id, load_plan(str(path)))):
        assert (each.outcome, [left.measurement for left in each.not_tested]) == ("PASS", ["x"])
