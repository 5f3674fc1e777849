"""Limits that would not mean what their author thinks."""

import pytest

from fixtures.files.datafile import InputError
from procedures.framework.plan import load_plan, plan_from
from procedures.metrology.measurement import Limit, MeasuredValue


@pytest.fixture
def limited(tmp_path):
    def limited(line, system="phase-reversal"):
        path = tmp_path / "plan.toml"
        path.write_text(f'format = 1\nname = "p"\nextends = "{system}"\n[limits]\n{line}\n', encoding="utf-8")
        return str(path)

    return limited


@pytest.mark.parametrize("low", [0, -1])
def test_a_low_that_adds_nothing_to_high_has_no_guard_band(limited, low):
    plan = load_plan(limited(f"level_error_max_db = {{ low = {low}, high = 1 }}"))
    values = (MeasuredValue(value, {"noise": 0.05}) for value in (0.01, 1.2))
    assert [plan.apply_limits("level_error_max_db", value).verdict for value in values] == ["PASS", "FAIL"]
    assert not plan.not_tested
    assert plan_from(plan.data, "stored", only=plan.required).limits["level_error_max_db"] == Limit(high=1)


def test_unequal_ends_on_a_size_are_refused_but_a_stored_run_keeps_them(limited):
    with pytest.raises(InputError, match=r"limits.level_error_max_db: .*without its sign.*high = 0.5"):
        load_plan(limited("level_error_max_db = { low = -0.5, high = 3 }"))
    plan = load_plan(limited("line_current_error_db = { low = -0.5, high = 3 }"))  # this one has a sign
    plan.data["limits"]["level_error_max_db"] = {"low": -0.5, "high": 3}
    assert plan_from(plan.data, "stored", only=plan.required).limits["level_error_max_db"].low == -0.5


@pytest.mark.parametrize("name", ["crossing_error_max_mm", "crossing_count_error"])
@pytest.mark.parametrize("low", [0, -1])
def test_a_limit_that_no_size_can_fail_is_refused(name, low):
    data = load_plan("phase-reversal").data
    data["limits"][name] = {"low": low}
    with pytest.raises(InputError, match=f"limits.{name}: .*cannot fail"):
        plan_from(data, "plan")


@pytest.mark.parametrize(
    ("line", "system", "said"),
    [
        ("information_level_min_v = { high = 0.97 }", "three-wire", "only the smallest reading"),
        ("crossing_error_max_mm = { low = 0.3 }", "phase-reversal", "only the largest reading"),
    ],
)
def test_a_limit_on_the_unwatched_side_is_listed_as_not_tested(looprig, limited, line, system, said):
    status, out, _ = looprig("check", limited(line, system))
    (listed,) = (each for each in out.splitlines() if "not tested" in each)
    assert status == 0
    assert said in listed
    assert line.split()[0] in listed
