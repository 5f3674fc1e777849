"""How repeated tries of a three-wire event become one result."""

import pytest

from procedures.metrology.measurement import Limit, MeasuredValue, size_spec
from procedures.metrology.verdicts import apply_limits
from procedures.systems.three_wire.tries import Try, spread, worst_condition, worst_mean


def tries(**conditions):
    return [
        Try(name, MeasuredValue(ms, {"rig": 0.1}, name)) for name, each in conditions.items() for ms in each
    ]


def verdict(result, high):
    return apply_limits("", size_spec("t", "t"), result, Limit(high=high), "guard-band").verdict


def test_the_mean_of_the_repeated_condition_has_students_uncertainty():
    made = tries(slow=[54, 50, 48, 48], quick=[20])
    result = worst_mean(made, 2)
    assert result.value == 50
    assert result.uncertainty == pytest.approx(3.307 * 8**0.5 / 2, rel=0.01)  # t for 3 degrees of freedom
    assert spread(made).value == 6


def test_no_try_beyond_the_limit_hides_in_a_mean():
    result = worst_mean(tries(slow=[61, *[50] * 19]), 2)
    assert result.value + result.uncertainty < 60
    assert (verdict(result, 60), verdict(result, 70)) == ("INCONCLUSIVE", "PASS")
    assert worst_mean(tries(repeated=[50, 51, 52], other=[70]), 2).value == 70


def test_a_try_without_a_value_fails_and_is_not_repeated():
    made = tries(sound=[50, 51, 52], dead=[None])
    assert worst_condition(made) is None
    assert verdict(worst_mean(made, 2), 60) == "FAIL"


def test_an_undecided_run_of_version_1_stays_undecided():
    assert verdict(worst_mean(tries(once=[75]), 1), 80) == "INCONCLUSIVE"
