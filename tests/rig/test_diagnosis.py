"""A FAIL's causes, its marks on the plots, and one run laid over another. test_defects.py checks every cause."""

from pathlib import Path

from procedures.diagnosis import phase_reversal
from procedures.framework.replay import replay
from reports.overlay import overlay

PLAN = Path(__file__).parents[2] / "benchmarks/short_plans/phase-reversal.toml"


def test_a_fault_of_the_whole_unit_points_to_no_crossing(run_plan, store):
    record = run_plan(PLAN, "shorted-turns")
    level = next(each for each in record.measurements if each.name == "level_error_max_db")
    assert (record.diagnoses[0].extent, level.position_m) == ("whole", None)
    assert level.where.startswith("all along the line")
    assert record.openhtf["diagnoses"][-1]["description"] == record.diagnoses[-1].description
    again = replay(store, record.run_id)
    assert (again.diagnoses, again.measurements) == (record.diagnoses, record.measurements)


def test_an_exception_in_a_diagnosis_keeps_the_fail(run_plan, monkeypatch):
    monkeypatch.setattr(phase_reversal, "diagnose", lambda seen: 1 / 0)
    record = run_plan(PLAN, "open-line")
    assert (record.outcome, record.diagnoses[0].cause) == ("FAIL", "")
    assert "not known" in record.diagnoses[0].description


def test_a_local_fault_is_marked_and_laid_over_a_good_unit(run_plan, store, looprig, tmp_path):
    bad, good = run_plan(PLAN, "crossing-shift"), run_plan(PLAN)
    assert good.diagnoses == []
    table, levels, *_ = overlay(bad, good)
    assert [mark.at for mark in levels.marks if mark.failure] == [700]
    assert [each.y for each in levels.series if each.backdrop] == [
        each.y for each in good.sections[0].exhibits[0].series if not each.backdrop
    ]
    assert table.flagged[0] == 0 and table.rows[0][0].startswith("Crossing position")
    out = tmp_path / "overlay.svg"
    status, printed, _ = looprig("overlay", bad.run_id, good.run_id, "--out", out, "--data", store.folder)
    assert status == 0 and "Difference" in printed and "Other run" in out.read_text(encoding="utf-8")
    status, _, problem = looprig("overlay", bad.run_id, "--data", store.folder)
    assert status == 2 and "reference unit" in problem
