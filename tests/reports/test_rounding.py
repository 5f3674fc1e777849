from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from reports.rounding import sentence, shown
from tests.reports.samples import measurement


@pytest.mark.parametrize(
    ("value", "uncertainty", "low", "high", "expected"),
    [
        (0.31234, 0.02371, None, 1.0, "0.312 ± 0.024 mm, limit ≤ 1 mm"),
        (1234.5, 99.7, 0.0, 5000.0, "1230 ± 100 mm, limit 0 to 5000 mm"),
        (5.0, 0.0, 5.0, 5.0, "5 mm, limit = 5 mm"),
        (1.00004, 0.024, None, 1.0, "1.00004 ± 0.02400 mm, limit ≤ 1 mm"),
        (0.97604, 0.024, None, 1.0, "0.97604 ± 0.02400 mm, limit ≤ 1 mm"),
        (-0.00001, 0.024, -1.0, None, "0.000 ± 0.024 mm, limit ≥ -1 mm"),
        (0.1, None, None, 0.1 + 0.2, "0.1 mm, limit ≤ 0.3 mm"),
        (None, None, None, 1.0, "no reading, limit ≤ 1 mm"),
        (2e-12, 0.0, None, None, "2e-12 mm"),
    ],
)
def test_examples(value, uncertainty, low, high, expected):
    assert sentence(measurement(value=value, uncertainty=uncertainty, low=low, high=high)) == expected


def decisions(value, spread, limit):
    value, spread, limit = (Fraction(str(each) or 0) for each in (value, spread, limit))
    return value <= limit, value + spread <= limit, value - spread > limit


@given(
    limit=st.floats(-1e6, 1e6),
    spread=st.floats(0, 10),
    edge=st.sampled_from([-1, 0, 1]),
    nudge=st.floats(-1, 1),
    scale=st.integers(0, 14),
)
def test_the_printed_figures_lead_to_the_same_verdict(limit, spread, edge, nudge, scale):
    value = limit + edge * spread + nudge / 10**scale
    printed = shown(measurement(value=value, uncertainty=spread, high=limit))
    assert decisions(printed.value, printed.uncertainty, printed.high) == decisions(value, spread, limit)
