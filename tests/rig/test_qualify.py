import json

import pytest

from procedures.metrology.measurement import Limit, MeasuredValue, MeasurementSpec
from procedures.metrology.verdicts import apply_limits
from rig.qualification.population import Trial, tally
from rig.qualification.repeatability import _of, repeatability
from rig.qualification.shortfalls import shortfalls
from tests.reports.samples import finished, measurement


def reading(value, uncertainty=0.1, **limit):
    figure = MeasuredValue(value, {"all": uncertainty / 2})
    return apply_limits(
        "p", MeasurementSpec("q", "Q"), figure, Limit(**(limit or {"high": 1.0})), "guard-band"
    )


def test_a_seeded_sample_has_no_escape_and_no_false_reject(looprig, store):
    status, out, _ = looprig("qualify", "--repeats", 3, "--units", 16, "--jobs", 1, "--json")
    result = json.loads(out)
    drawn = result["population"]
    assert (status, drawn["escapes"], drawn["false_rejects"], drawn["errors"]) == (0, [], [], [])
    assert min(drawn["outside_limits"], drawn["well_inside"]) >= 3
    assert drawn["coverage_pct"] >= 90  # of about 120 intervals; the documented command takes 2,300
    assert all(each["readings"] == 3 and each["capable"] for each in result["repeatability"])
    assert {run.population for run in store.runs()} <= {"reference", "training"}


@pytest.mark.parametrize(
    ("value", "true", "escapes", "false_rejects", "held"),
    [
        (0.5, 0.55, 0, 0, 1),
        (0.8, 1.01, 1, 0, 0),
        (0.8, None, 1, 0, 0),
        (1.2, 0.75, 0, 1, 0),
        (1.2, 0.9, 0, 0, 0),
    ],
)
def test_the_tally_notices_wrong_verdicts(value, true, escapes, false_rejects, held):
    measured = reading(value)
    total = tally([Trial(1, "p", {}, measured.verdict, "", [measured], {"q": true})])
    assert (len(total.escapes), len(total.false_rejects), total.held.total()) == (
        escapes,
        false_rejects,
        held,
    )


def test_repeatability_is_six_deviations_over_the_tolerance():
    two_sided = _of([reading(value, low=-1, high=1) for value in (0.3, 0.5, 0.7)])
    one_sided = _of([reading(value) for value in (0.49, 0.5, 0.51)])
    assert (two_sided.share_pct, two_sided.capable) == (pytest.approx(60), False)
    assert (one_sided.share_pct, one_sided.capable) == (pytest.approx(6), True)
    assert not _of([reading(0.5), reading(0.5), reading(None)]).capable


def unit(value, true, system="p", outcome=None):
    measured = reading(value)
    return Trial(1, system, {}, outcome or measured.verdict, "", [measured], {"q": true})


GOOD, BAD = unit(0.5, 0.5), unit(1.5, 1.5)


@pytest.mark.parametrize(
    ("repeats", "units", "said"),
    [
        (["PASS"] * 2, [GOOD, BAD], []),
        (["PASS"] * 2, None, []),
        (["FAIL"] * 2, None, ["gave 2 FAIL"]),
        (["PASS", "INCONCLUSIVE"], [GOOD, BAD], ["gave 1 PASS, 1 INCONCLUSIVE"]),
        (["PASS"] * 2, [BAD, BAD], ["inside its limits and passed"]),
        (["PASS"] * 2, [GOOD, GOOD], ["outside its limits and failed"]),
        ([], [unit(0.95, 0.5), unit(0.95, 1.5)], ["and passed", "and failed"]),
        ([], [unit(0.5, 0.5, outcome="ERROR")], ["not judged: 1", "and passed", "and failed"]),
        (["PASS"] * 2, [GOOD, BAD, unit(0.5, 0.5, outcome="ABORTED")], ["not judged: 1"]),
        ([], [GOOD, unit(1.5, 1.5, "other")], ["No good unit of other passed"]),
        ([], [GOOD, BAD, unit(0.5, 0.5, "other")], []),
    ],
)
def test_a_tester_is_qualified_only_on_evidence(repeats, units, said):
    reasons = shortfalls(repeats, [], units and tally(units), ["p", "other"])
    assert len(reasons) == len(said)
    assert all(words in reason for words, reason in zip(said, reasons, strict=True))


def test_a_plan_that_no_unit_can_pass_is_not_qualified(looprig, tmp_path):
    plan = tmp_path / "impossible.toml"
    plan.write_text(
        'format = 1\nname = "impossible"\nextends = "phase-reversal"\n'
        "[limits]\nlevel_error_max_db = { high = 1e-6 }\n",
        encoding="utf-8",
    )
    status, out, _ = looprig("qualify", plan, "--repeats", 0, "--units", 1, "--jobs", 1)
    assert (status, "NOT QUALIFIED" in out, "0 of 0" in out) == (1, True, False)
    assert "False rejects: not measured" in out


def test_results_that_are_not_numbers_or_have_no_limit_are_capable_if_their_verdict_is_steady():
    def run(text, flag, noted):
        values = {"text": text, "flag": flag, "noted": noted}
        results = [measurement(k, v, "PASS" if v else "FAIL", high=None) for k, v in values.items()]
        return finished(measurements=results)

    found = repeatability([run("v1.2", True, 21.0), run("v1.2", False, 23.0)])
    assert [(each.mean, each.capable) for each in found] == [(None, True), (None, False), (22.0, True)]
