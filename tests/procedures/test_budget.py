"""The arithmetic of budgets, against GTC, the GUM Tree Calculator of New Zealand's Measurement Standards Laboratory."""

import math
import pickle

import pytest
from GTC import reporting, type_a, ureal
from hypothesis import given
from hypothesis import strategies as st

from procedures.metrology import budget
from procedures.metrology.measurement import Limit, MeasuredValue, MeasurementSpec
from procedures.metrology.verdicts import apply_limits

TERMS = st.tuples(
    st.floats(1e-4, 1e3), st.sampled_from([1, 2, 4, 9.5, 32, 400, math.inf]), st.floats(0.01, 50)
)


@given(st.lists(TERMS, min_size=1, max_size=8))
def test_a_budget_combines_as_gtc_combines_it(terms):
    ours = {
        str(index): budget.times(budget.Term(u, "A", "repeats", dof), -sensitivity)
        for index, (u, dof, sensitivity) in enumerate(terms)
    }
    theirs = sum(-sensitivity * ureal(0, u, dof) for u, dof, sensitivity in terms)
    assert 1 / budget.effective_dof(ours) == pytest.approx(1 / theirs.df, abs=1e-9)
    k = reporting.k_factor(max(1, theirs.df), 100 * budget.COVERAGE)
    assert MeasuredValue(0.0, ours).uncertainty == pytest.approx(k * theirs.u, rel=2e-5)


def test_the_mean_of_repeats_has_the_uncertainty_and_freedom_that_gtc_gives():
    repeats = [10.3, 10.1, 10.6, 10.2]
    ours, theirs = budget.standard_error(repeats, "four repeats"), type_a.estimate(repeats)
    assert (ours, ours.dof) == pytest.approx((theirs.u, theirs.df))


def test_few_repeats_widen_the_guard_band_and_the_record_says_why():
    spec, limit = MeasurementSpec("delay_ms", "Delay"), Limit(high=13)
    few = pickle.loads(pickle.dumps(budget.type_a(1.0, 2, "three repeats")))
    doubtful = apply_limits("", spec, MeasuredValue(10, {"scatter": few}), limit, "guard-band")
    sure = apply_limits("", spec, MeasuredValue(10, {"scatter": 1.0}), limit, "guard-band")
    assert (doubtful.verdict, sure.verdict) == ("INCONCLUSIVE", "PASS")
    assert doubtful.coverage_factor == pytest.approx(4.53, abs=0.005)  # the GUM's table G.2
    assert doubtful.basis["scatter"].model_dump() == {"type": "A", "source": "three repeats", "dof": 2}
