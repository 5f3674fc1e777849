"""When can an occupied block show clear? The search allows only the cases that are demonstrated below it."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from procedures.decoders.block import follow
from procedures.systems.block.decoding import decode_cable
from tests.fixtures.block_track import DRAWING, STEP_S, drive

FORWARD_M_S, BACKWARD_M_S = 3.0, 0.15  # up to these, no delay can show
JAM_S, ECHO_S = 0.004, 0.07  # the longest that a faster vehicle goes unseen, nose first and tail first
FAULTS = [name for name in DRAWING.wiring.relays if name != "power"]
# Carriage positions at which the nose, the tail or the rear antenna is on a boundary.
MARKS_M = [boundary + behind for boundary in (0.35, 0.7, 1.05) for behind in (0.0, 0.125, 0.15)]


@dataclass
class Case:
    start_m: float
    moves: list
    fault: str | None = None
    during_s: tuple = (0.0, np.inf)
    gap_m: float = 0.02
    seed: int = 0

    def trip(self, **options):
        return drive(**vars(self), **options)


def random_case(seed):
    """Moves at 30 mm/s to 100 m/s between places near the boundaries, with stops, and one fault or none."""
    rng = np.random.default_rng(seed)
    block, reverses = int(rng.integers(4)), rng.random() < 0.6
    here_m = start_m = DRAWING.berth_m(block)[block < 3]
    moves = []
    for _ in range(rng.integers(2, 7)):
        near = [mark_m for mark_m in MARKS_M if -0.3 * reverses < mark_m - here_m < 0.3] or [here_m]
        target_m = np.clip(rng.choice(near) + rng.normal(0, 0.03), 0.2, 1.35)
        speed_m_s = 10 ** rng.uniform(-1.5, 2)
        distance_m = float(np.clip(target_m - here_m, -0.3 * speed_m_s * reverses, 0.3 * speed_m_s))
        here_m += distance_m
        moves += [(here_m, abs(distance_m) / speed_m_s + 1e-9), (here_m, rng.choice([1e-9, 0.02, 0.1]))]
    nearby = [name for name in FAULTS if not name[-1].isdigit() or abs(int(name[-1]) - 1.5 - block) < 2]
    fault = str(rng.choice(nearby)) if rng.random() < 0.85 else None
    from_s = rng.random() ** 3 * sum(seconds for _, seconds in moves)
    during_s = (from_s, from_s + rng.choice([np.inf, np.inf, 0.2, 0.03]))
    return Case(start_m, [*moves, (here_m, 0.1)], fault, during_s, rng.choice([0.01, 0.02, 0.03]), seed)


# Drawn through a seed: field by field, Hypothesis favours small values, and so vehicles that cross nothing.
CASES = st.integers(0, 2**32).map(random_case)


def reference_clear(case, trip):
    emf_v = trip.emf_v[1].copy()
    if case.fault and case.fault.startswith("receiver_dead"):
        emf_v[
            int(case.fault[-1]) - 1, (trip.time_s >= case.during_s[0]) & (trip.time_s < case.during_s[1])
        ] = 0
    started = trip.time_s > -0.02
    cables = [decode_cable(trip.time_s[started], each[started], DRAWING) for each in emf_v]
    clear = np.zeros_like(trip.clear)
    clear[:, started] = follow(trip.time_s[started], cables, DRAWING.track.numbers, DRAWING.radio.baud).clear
    return clear


def lapses(trip, clear, drawing=DRAWING):
    """(block, first index, last index + 1) of each spell in which a block is clear with the body in it."""
    wrong = clear & (drawing.intrusion_m(trip.position_m) > 0)
    return [
        (block, first, end)
        for block, row in enumerate(wrong)
        for first, end in np.flatnonzero(np.diff(row, prepend=False, append=False)).reshape(-1, 2)
    ]


def known(case, trip, block, first, end):
    fault = case.fault if case.during_s[0] <= trip.time_s[end - 1] else None
    lasted_s = (end - first) * STEP_S
    speed_m_s = np.diff(trip.position_m[max(first - round(ECHO_S / STEP_S), 0) : first + 1]) / STEP_S
    if fault == "vehicle_transmitter_dead":
        return True
    if trip.position_m[first] < DRAWING.boundaries_m[block] + 0.05:
        return speed_m_s.max() > FORWARD_M_S and lasted_s < JAM_S
    number_lost = fault in (
        "vehicle_receiver_dead",
        f"transmitter_dead_{block + 1}",
        f"receiver_dead_{block + 2}",
        f"cable_break_{block + 2}",
    )
    if number_lost and speed_m_s.min() < 0:
        return True
    return speed_m_s.min() < -BACKWARD_M_S and lasted_s < ECHO_S


@settings(max_examples=80)
@given(CASES)
def test_an_occupied_block_shows_clear_only_in_the_known_cases(case):
    trip = case.trip()
    for clear in (trip.clear, reference_clear(case, trip)):
        assert [lapse for lapse in lapses(trip, clear) if not known(case, trip, *lapse)] == []


@pytest.mark.parametrize("defect", ["block-no-supervision", "block-early-release", "block-slow-controller"])
def test_the_search_finds_an_unsafe_controller(defect):
    def unsafe(case):
        trip = case.trip(defects=[defect])
        return not all(known(case, trip, *lapse) for lapse in lapses(trip, trip.clear))

    assert any(unsafe(random_case(seed)) for seed in range(100))


@pytest.mark.parametrize("fault", [name for name in FAULTS if name != "vehicle_transmitter_dead"])
def test_a_forward_run_is_safe_under_every_other_fault(fault):
    trip = drive(0.3, [(1.35, 1.05 / FORWARD_M_S)], fault=fault, gap_m=0.01)
    assert lapses(trip, trip.clear) == []


@pytest.mark.parametrize("seed", range(10))
def test_setting_back_slowly_at_the_largest_gap_is_safe_and_raises_no_alarm(seed):
    trip = drive(0.53, [(0.46, 0.07 / BACKWARD_M_S)], gap_m=0.03, seed=seed)
    assert lapses(trip, trip.clear) == []
    assert not trip.alarm.any()


def exposed(case):
    """The blocks that the unit and the reference both end by showing clear with the vehicle in them."""
    trip = case.trip()
    both = trip.clear & reference_clear(case, trip)
    return [block for block, _, end in lapses(trip, both) if end == trip.time_s.size], bool(trip.alarm[-1])


def test_hazard_a_vehicle_with_a_dead_transmitter_enters_the_next_block_unseen():
    assert exposed(Case(0.3, [(0.6, 0.4)], "vehicle_transmitter_dead")) == ([1], True)


def test_hazard_a_vehicle_that_is_silent_from_power_up_raises_no_alarm():
    assert exposed(Case(0.3, [(0.3, 0.5)], "vehicle_transmitter_dead", (-1, np.inf))) == ([0], False)


@pytest.mark.parametrize(
    "fault", ["vehicle_receiver_dead", "transmitter_dead_1", "receiver_dead_2", "cable_break_2"]
)
def test_hazard_the_tail_backs_into_a_block_while_its_number_cannot_get_through(fault):
    moves = [(0.45, 0.7), (0.45, 0.1)]
    assert exposed(Case(0.55, moves)) == ([], False)
    assert exposed(Case(0.55, moves, fault)) == ([0], True)


@pytest.mark.parametrize(("start_m", "speed_m_s", "longest_s"), [(0.3, 100.0, JAM_S), (0.55, -1.0, ECHO_S)])
def test_hazard_a_fast_vehicle_outruns_detection(start_m, speed_m_s, longest_s):
    trip = drive(start_m, [(0.42, (0.42 - start_m) / speed_m_s), (0.42, 0.1)])
    ((_, first, end),) = lapses(trip, trip.clear)
    assert (end - first) * STEP_S < longest_s


def test_hazard_with_the_rear_antenna_at_the_tail_a_dead_transmitter_checks_out_early():
    flush = DRAWING.model_copy(update={"vehicle": DRAWING.vehicle.model_copy(update={"tail_mm": -150.0})})
    trip = drive(0.3, [(0.495, 0.2), (0.495, 0.5)], fault="transmitter_dead_1", drawing=flush)
    assert [(block, end) for block, _, end in lapses(trip, trip.clear, flush)] == [(0, trip.time_s.size)]
    assert not trip.alarm[-1]
    assert lapses(trip, trip.clear) == []


def test_hazard_a_transmitter_that_sends_the_next_number_checks_its_own_block_out():
    trip = drive(0.3, [(0.76, 0.4), (0.76, 0.1)], defects=["block-wrong-number"])
    assert [block for block, _, _ in lapses(trip, trip.clear)] == [1]
