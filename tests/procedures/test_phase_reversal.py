import numpy as np
import pytest

from fixtures.dut_models.parts import with_crossings
from procedures.framework.plan import load_plan
from rig.simulation.models import build_dut

SHORT = """
format = 1
name = "short"
extends = "phase-reversal"
[procedures.phase-reversal]
gaps_mm = [10, 30]
speed_m_s = 1.0
"""


def result(record, name):
    return next(m for m in record.measurements if m.name == name)


@pytest.mark.parametrize(("seed", "shift_mm"), [(1, 0.0), (2, 0.4), (3, -3.0)])
def test_every_crossing_is_measured_within_50_um_at_every_gap(run_plan, seed, shift_mm):
    record = run_plan("phase-reversal", f"crossing-shift={shift_mm}", seed=seed)
    chart = next(e for e in record.sections[0].exhibits if e.title.startswith("Crossing position"))
    assert len(chart.series) == 5
    for gap in chart.series:
        assert np.abs(np.array(gap.y) - [0, 0, 0, shift_mm, 0, 0, 0]).max() < 0.05


def test_a_failure_says_which_crossing_and_by_how_much(run_plan):
    record = run_plan(SHORT, "crossing-shift=-1.5")
    assert [m.name for m in record.measurements if m.verdict != "PASS"] == ["crossing_error_max_mm"]
    error = result(record, "crossing_error_max_mm")
    assert error.where.startswith("crossing 4 at 700 mm, -1.5")
    assert error.position_m == 0.7


def test_a_crossing_on_the_limit_is_inconclusive_unless_the_rule_is_simple(run_plan):
    assert run_plan("phase-reversal", "crossing-shift=1.0").outcome == "INCONCLUSIVE"
    simple = SHORT.replace("[procedures", 'decision_rule = "simple"\n[procedures')
    assert run_plan(simple, "crossing-shift=1.0").outcome in ("PASS", "FAIL")


def test_a_tilt_shows_as_drift_with_the_gap(run_plan):
    # 2° moves every null by 0.16 mm at a 10 mm gap and by 0.5 mm at 30 mm.
    record = run_plan(SHORT, "tilted-coil=2")
    assert result(record, "null_drift_max_mm").value == pytest.approx(0.34, abs=0.06)
    assert result(record, "crossing_error_max_mm").verdict == "PASS"


def test_play_in_the_mount_is_hysteresis_and_not_a_crossing_error(run_plan):
    record = run_plan(SHORT, "loose-antenna=0.4")
    assert result(record, "hysteresis_max_mm").value == pytest.approx(0.4, abs=0.02)
    assert result(record, "crossing_error_max_mm").value < 0.05


def test_a_dropout_between_crossings_fails_and_is_located(run_plan):
    record = run_plan(SHORT, "bad-contact=6")
    assert [m.name for m in record.measurements if m.verdict != "PASS"] == ["plateau_error_max_db"]
    dip = result(record, "plateau_error_max_db")
    assert (dip.value, dip.position_m) == (pytest.approx(6, abs=0.3), pytest.approx(0.1, abs=0.002))


def test_an_open_line_fails_the_unit_without_sweeping(run_plan, store):
    record = run_plan(SHORT, "open-line")
    assert record.outcome == "FAIL"
    assert result(record, "crossing_error_max_mm").verdict == "NOT_MEASURED"
    assert not [name for name in store.capture_names(record.run_id) if "sweep" in name]


def test_the_same_seed_gives_the_same_values_and_another_does_not(run_plan):
    first, again, other = (run_plan(SHORT, seed=seed).measurements for seed in (5, 5, 6))
    assert first == again != other


def test_one_gap_makes_no_claim_about_drift(run_plan):
    record = run_plan(SHORT.replace("[10, 30]", "[15]"), "tilted-coil=5")
    names = {m.name for m in record.measurements if m.value is not None}
    assert "crossing_error_max_mm" in names
    assert "null_drift_max_mm" not in names


def test_a_line_of_one_crossing_can_lose_it():
    drawing = load_plan("phase-reversal").procedures[0].fixture
    drawing = drawing.model_copy(update={"line": with_crossings(drawing.line, [500.0])})
    unit = build_dut(drawing, {"missing-crossing": None}, np.random.default_rng(1))
    assert not unit.line.line.crossings_mm
