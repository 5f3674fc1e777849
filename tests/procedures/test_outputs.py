import pytest

from procedures.metrology.dut_outputs import compare


def test_missed_extra_and_latest_are_told_apart():
    found = compare([1, 2, 3, 4], [0.99, 2.2, 2.25, 3.6, 4.1], early_s=0.05, late_s=0.3)
    assert found.missed_s.tolist() == [3]
    assert found.extra_s.tolist() == [2.25, 3.6]
    assert found.latest == pytest.approx((2, 0.2))


def test_one_edge_cannot_answer_two_events():
    assert compare([1.0, 1.1], [1.15], early_s=0, late_s=1).missed_s.size == 1


def test_a_silent_output_has_no_delay():
    found = compare([1, 2], [], early_s=0, late_s=1)
    assert found.latest is None
    assert found.missed_s.size == 2


def test_edges_without_events_are_all_extra():
    found = compare([], [1, 2], early_s=1, late_s=1)
    assert found.latest is None
    assert found.extra_s.size == 2
