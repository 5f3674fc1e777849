import json

import numpy as np
import pytest

from fixtures.dut_models.workshop import as_built
from fixtures.files.datafile import InputError
from procedures.framework.catalog import fixture_from, load_fixture
from procedures.framework.plan import load_plan
from procedures.metrology.measurement import Limit, MeasuredValue, count_spec, least_spec, size_spec
from procedures.metrology.verdicts import apply_limits
from rig.limits import good_units
from rig.limits.proposal import propose
from tests.plans import QUICK

SIZE, LEVEL, COUNT = size_spec("q", "Q"), least_spec("q", "Q"), count_spec("q", "Q")


def proposed(spec, values, limit, budget=0.05, **options):
    budgets = {"all": budget} if budget else {}
    units = [[apply_limits("", spec, MeasuredValue(v, budgets), limit, "guard-band")] for v in values]
    limits = {"q": limit} if limit else {}
    return propose(units, {"q": spec}, limits, limits, **{"guarded": True, "tighten": False, **options})[0]


def test_proposed_limits_pass_the_share_of_later_units_that_they_promise():
    rng, passed = np.random.default_rng(1), []
    for _ in range(400):
        found = proposed(LEVEL, rng.normal(50, 2, 6).tolist(), None)
        passed.append(np.mean(rng.normal(50, 2, 2000) - 0.1 >= found.limit.low))
    assert (found.change, found.yield_pct) == ("new", pytest.approx(99.87, abs=0.03))
    assert 99.6 < 100 * np.mean(passed) < 99.99


@pytest.mark.parametrize(
    ("spec", "values", "limit", "options", "change", "ends"),
    [
        (SIZE, [1, 1.1, 0.9, 1, 1], Limit(high=5), {}, "kept", (None, 5)),
        (SIZE, [1, 1.1, 0.9, 1, 1], Limit(low=0, high=5), {"tighten": True}, "tightened", (0, 1.62)),
        (SIZE, [1, 1.1, 0.9, 1, 1], Limit(high=1.2), {}, "loosened", (None, 1.62)),
        (LEVEL, [1, 1.1, 0.9, 1, 1], Limit(low=0.9, high=3), {"tighten": True}, "loosened", (0.38, 1.62)),
        (SIZE, [1, 1.1, None, 1, 1], Limit(high=5), {}, "unmet", (None, 5)),
        (COUNT, [0, 0, 1, 0, 0], Limit(high=0), {"budget": 0}, "unmet", (None, 0)),
    ],
)
def test_every_change_is_marked_and_a_count_of_errors_is_never_loosened(
    spec, values, limit, options, change, ends
):
    found = proposed(spec, values, limit, **options)
    assert (found.change, (found.limit.low, found.limit.high)) == (change, ends)


def test_a_workshop_keeps_to_the_tolerances_and_a_bad_one_is_named():
    data = load_fixture("phase-reversal").model_dump(mode="json")
    drawing = fixture_from(data | {"tolerances": {"line": {"crossings_mm": 0.5}}}, "f.toml")
    built = as_built(drawing, np.random.default_rng(1))
    errors_mm = np.subtract(built.line.crossings_mm, drawing.line.crossings_mm)
    assert np.abs(errors_mm).max() <= 0.5 < np.ptp(errors_mm) and built.antenna == drawing.antenna
    for keys, said in (
        ({"crosings_mm": 1}, "Did you mean `line.crossings_mm`"),
        ({"crossings_mm": 60}, "Narrow it"),
    ):
        with pytest.raises(InputError, match=said):
            fixture_from(data | {"tolerances": {"line": keys}}, "f.toml")


def test_limits_are_learnt_from_chosen_runs_and_no_file_is_lost(looprig, run_plan, store, tmp_path):
    record = run_plan(QUICK + "[limits]\nnull_depth_min_db = { low = 80 }\n")
    plan, out = tmp_path / "plan.toml", tmp_path / "learnt.toml"
    status, _, err = looprig("check", plan)
    assert (status, "a flawless unit would fail null_depth_min_db" in err) == (0, True)
    command = ("limits", plan, "--from-runs", "--serial-part", "T-", "--json", "-o")
    assert "5 or more are needed" in looprig(*command, out)[2]
    for number in range(2, 6):
        copy = record.model_copy(
            update={
                "run_id": f"{record.run_id[:-1]}{number}X",
                "job": record.job.model_copy(update={"serial": f"T-{number}"}),
            }
        )
        store.begin(copy.model_copy(update={"outcome": None, "finished": None}))
        store.finish(copy)
    status, text, _ = looprig(*command, out)
    assert (status, [e["name"] for e in json.loads(text)["limits"] if e["change"] != "kept"]) == (
        0,
        ["null_depth_min_db"],
    )
    assert "# LOOSENED from { low = 80 }" in out.read_text(encoding="utf-8")
    assert 45 < load_plan(str(out)).limits["null_depth_min_db"].low < 60
    assert (looprig(*command, out)[0], looprig(*command, plan)[0]) == (0, 2)


def test_a_model_that_cannot_be_built_is_only_a_warning_to_check(monkeypatch):
    monkeypatch.setattr(good_units, "dut_for", lambda *_: 1 / 0)
    assert "could not try the limits" in next(good_units.flawless_failures(load_plan("phase-reversal")))


def test_routine_says_what_it_leaves_out_of_every_system():
    left = load_plan("routine").not_tested
    assert {each.procedure for each in left} == set(load_plan("acceptance").systems)
    assert "Played speeds other than 300 km/h" in [each.what for each in left]
