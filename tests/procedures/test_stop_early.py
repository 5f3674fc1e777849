import pytest

PLAN = """
format = 1
name = "two"
extends = ["phase-reversal", "address"]
stop_early = true
[procedures.phase-reversal]
gaps_mm = [15]
speed_m_s = 1.0
"""


@pytest.mark.parametrize("defect", ["crossing-shift", "open-line"])
def test_a_run_ends_as_a_fail_with_its_diagnosis_and_measures_no_more(run_plan, defect):
    record = run_plan(PLAN, defect)
    assert (record.outcome, record.message, bool(record.diagnoses)) == ("FAIL", "", True)
    assert {each.verdict for each in record.measurements if each.procedure == "address"} == {"NOT_MEASURED"}
