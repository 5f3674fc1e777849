"""A run is a real OpenHTF test, and a user's plain phase behaves as under bare OpenHTF."""

import base64
import json
import threading
from pathlib import Path

import pytest

from instruments.errors import Cancelled
from procedures.framework.plan import load_plan
from procedures.framework.replay import replay
from reports.export import stream
from reports.record import Job
from rig.run.runner import Request, run
from rig.simulation.emulation import Emulation
from tests.plans import QUICK

PLANS = Path(__file__).parents[1] / "data" / "phases"


def exported(record):
    return json.loads(b"".join(stream([record], "openhtf")))


def test_the_export_is_openhtfs_own_record(run_plan):
    record = run_plan(QUICK)
    data = exported(record)
    phases = {phase["name"]: phase for phase in data["phases"]}
    assert list(phases)[1:] == [
        "self-test",
        "phase-reversal: Line continuity: acquire",
        "phase-reversal: Line continuity",
        "phase-reversal: Sweeps: acquire",
        "phase-reversal: Sweeps",
        "rest",
    ]
    times = [phase[end] for phase in phases.values() for end in ("start_time_millis", "end_time_millis")]
    assert times == sorted(times) and times[0] < times[-1]
    sweeps = phases["phase-reversal: Sweeps"]
    measured = sweeps["measurements"]["crossing_error_max_mm"]
    stored = next(each for each in record.measurements if each.name == "crossing_error_max_mm")
    assert (measured["measured_value"], measured["validators"]) == (stored.value, ["x <= 1.0"])
    assert measured["looprig"]["uncertainty"] == stored.uncertainty
    budgets = json.loads(base64.b64decode(sweeps["attachments"]["uncertainty-budgets.json"]["data"]))
    assert budgets["crossing_error_max_mm"] == stored.budget
    assert [(each["name"], each["outcome"]) for each in data["subtests"]] == [("phase-reversal", "PASS")]


def test_a_failed_gate_is_a_fail_at_a_checkpoint(run_plan):
    record = run_plan(QUICK + "[limits]\nline_current_error_db = { low = 5, high = 6 }")
    outcomes = [phase["outcome"] for phase in record.openhtf["phases"]]
    assert (record.outcome, record.openhtf["outcome"]) == ("FAIL", "FAIL")
    assert outcomes[2:] == ["PASS", "FAIL", "SKIP", "SKIP", "PASS", "PASS"]
    assert record.openhtf["checkpoints"][0]["result"]["phase_result"] == "FAIL_SUBTEST"
    assert [each["result"] for each in record.openhtf["diagnoses"]] == [
        "line_current_error_db failed",
        "phase-reversal: diagnosis: not known",
    ]


def test_a_gate_in_its_guard_band_fails_the_validator_but_stops_nothing(run_plan):
    value = run_plan(QUICK).measurements[0].value
    record = run_plan(QUICK + f"[limits]\nline_current_error_db = {{ high = {value + 0.01} }}")
    data = exported(record)
    assert (record.outcome, data["outcome"], data["marginal"]) == ("INCONCLUSIVE", "FAIL", True)
    assert [phase["outcome"] for phase in data["phases"]][2:] == ["PASS", "FAIL", "PASS", "PASS", "PASS"]


def test_a_derived_measurement_fails(run_plan):
    record = run_plan(PLANS / "imbalance.toml")
    assert (record.outcome, record.measurements[2].value) == ("FAIL", 50)


def test_a_diagnosed_failure_is_a_fail_with_its_diagnosis(run_plan, store):
    record = run_plan(PLANS / "diagnosed.toml")
    assert (record.outcome, record.diagnoses[0].description) == ("FAIL", "The coil is open")
    again = replay(store, record.run_id, load_plan(str(PLANS / "diagnosed.toml")))
    assert (again.outcome, again.measurements, again.diagnoses) == (
        "FAIL",
        record.measurements,
        record.diagnoses,
    )


def test_a_phase_finds_the_carriage_homed(run_plan):
    assert run_plan(PLANS / "move.toml").outcome == "PASS"


def test_text_any_unit_attachments_and_logs_are_kept(run_plan, store):
    record = store.record(run_plan(PLANS / "insulation.toml", certify=True).run_id)
    firmware, insulation = record.measurements
    assert (record.outcome, firmware.value, firmware.expected, insulation.unit) == (
        "PASS",
        "1.2",
        "= 1.2",
        "MΩ",
    )
    phase = next(each for each in record.openhtf["phases"] if each["name"] == "identify")
    assert base64.b64decode(phase["attachments"]["tester.txt"]["data"]) == b"500 V, 60 s"
    assert "insulation tester answered" in [each["message"] for each in record.openhtf["log_records"]]
    assert replay(store, record.run_id).measurements == record.measurements


class Typist:
    def __init__(self, answer):
        self.answer, self.asked, self.withdrawn = answer, [], threading.Event()

    def ask(self, question, choices):
        self.asked.append((question, choices))
        if self.answer is None and self.withdrawn.wait(30):
            raise Cancelled
        return self.answer

    def withdraw(self):
        self.withdrawn.set()


def run_with(plan, operator, store):
    request = Request(load_plan(str(plan)), Job(serial="1"), Emulation(), certify=False)
    return run(request, store, operator=operator).record


@pytest.mark.parametrize(("typed", "outcome"), [("1.5", "PASS"), ("2.5", "FAIL"), ("one", "ERROR")])
def test_a_prompt_reaches_the_operator(store, typed, outcome):
    operator = Typist(typed)
    assert run_with(PLANS / "typed.toml", operator, store).outcome == outcome
    assert operator.asked == [("Loop resistance in ohms?", ())]


def test_a_prompt_that_times_out_is_withdrawn(store, tmp_path):
    source = (PLANS / "phases.py").read_text(encoding="utf-8").replace("text_input=True", "timeout_s=0.1")
    (tmp_path / "phases.py").write_text(source, encoding="utf-8")
    (tmp_path / "typed.toml").write_bytes((PLANS / "typed.toml").read_bytes())
    record = run_with(tmp_path / "typed.toml", operator := Typist(None), store)
    assert (record.outcome, operator.withdrawn.is_set()) == ("ERROR", True)
    assert "did not answer in time" in record.message


def test_a_failure_diagnosed_before_a_repeat_stands_as_under_bare_openhtf(run_plan, tmp_path):
    source = """
import openhtf as htf

class Found(htf.DiagResultEnum):
    LOOSE = "loose"

attempts = []

@htf.PhaseDiagnoser(Found)
def diagnose(phase):
    return htf.Diagnosis(Found.LOOSE, "A loose joint", is_failure=True) if len(attempts) == 1 else None

@htf.PhaseOptions(repeat_on_measurement_fail=True)
@htf.diagnose(diagnose)
@htf.measures(htf.Measurement("x").in_range(0, 1))
def wiggle(test):
    attempts.append(1)
    test.measurements.x = 0.5
"""
    (tmp_path / "wiggle.py").write_text(source, encoding="utf-8")
    record = run_plan('format = 1\nname = "w"\n[[phases]]\nfile = "wiggle.py"\nfunction = "wiggle"\n')
    assert [phase["name"] for phase in record.openhtf["phases"]].count("wiggle") == 2
    assert (record.outcome, record.measurements[-1].where) == ("FAIL", "A loose joint")
