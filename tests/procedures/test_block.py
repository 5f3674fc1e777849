from dataclasses import replace
from itertools import product
from types import SimpleNamespace as Stub

import numpy as np
import pytest

from fixtures.files.datafile import InputError
from instruments.errors import RigError
from instruments.roles import CarriageLimits
from procedures.acquisition.capture import Capture
from procedures.framework.catalog import system_named
from procedures.framework.plan import load_plan
from procedures.framework.step import StepData
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.measurement import MeasuredValue
from procedures.systems.block.clearances import scatter_ms
from procedures.systems.block.decoding import DecodedPass
from procedures.systems.block.reach import Reach
from procedures.systems.block.routes import journeys
from rig.simulation.lab import mounting_in
from rig.simulation.models import dut_for

PLAN = """
format = 1
name = "short"
revision = "1"
extends = ["block"]
[procedures.block]
fixture = "three.toml"
gaps_mm = [20]
speeds_m_s = [1.0]
"""


@pytest.fixture(scope="module")
def three_blocks(tmp_path_factory):
    """A user's own shorter track with other numbers, run once: its plan, record and captures."""
    from reports.record import Job
    from reports.store import Store
    from rig.run.runner import Request, run
    from rig.simulation.emulation import Emulation

    folder = tmp_path_factory.mktemp("block")
    text = system_named("block").fixture.read_text(encoding="utf-8")
    text = text.replace("[0, 350, 700, 1050, 1400]", "[100, 400, 750, 1050]").replace(
        "[1, 2, 3, 4]", "[9, 0, 14]"
    )
    lines = [line for line in text.splitlines() if "_4 =" not in line]
    (folder / "three.toml").write_text("\n".join(lines), encoding="utf-8")
    (folder / "plan.toml").write_text(PLAN, encoding="utf-8")
    plan = load_plan(str(folder / "plan.toml"))
    with Store(folder / "data") as store:
        record = run(
            Request(plan, Job(serial="T-1"), Emulation(1), certify=False, keep_raw=False), store
        ).record
        stored = [store.load_capture(record.run_id, name) for name in store.capture_names(record.run_id)]
    captures = [Capture.from_stored(*each) for each in stored]
    return plan, record, {capture.name: capture for capture in captures if capture.line_numbers}


def failures(three_blocks, stage, spoil):
    """The names that do not pass when a stage is judged again on spoilt captures."""
    plan, _, captures = three_blocks
    limits = {name: (limit.low, limit.high) for name, limit in plan.limits.items()}
    evidence = StepData({name: spoil(capture) for name, capture in captures.items()}, BenchAccuracy(), limits)
    values = plan.procedures[0].steps[stage].evaluate(evidence).values
    figures = {spec.name: value for spec, value in values.items()}
    return {name for name, figure in figures.items() if plan.apply_limits(name, figure).verdict != "PASS"}


def held(line, level, between_m=(-1, 9)):
    def spoil(capture):
        bit = np.uint8(1 << capture.line_numbers[line])
        there = (capture.carriage_m > between_m[0]) & (capture.carriage_m < between_m[1])
        forced = capture.line_bits | bit if level else capture.line_bits & ~bit
        return replace(capture, line_bits=np.where(there, forced, capture.line_bits))

    return spoil


def test_three_blocks_pass_with_their_own_numbers(three_blocks):
    _, record, _ = three_blocks
    assert record.outcome == "PASS", [m for m in record.measurements if m.verdict != "PASS"]
    tables = {exhibit.title: exhibit for exhibit in record.sections[0].exhibits}
    assert [row[2].split()[0] for row in tables["Signals with the vehicle at rest"].rows] == ["9", "0", "14"]
    for row, boundary_mm in zip(tables["Check-in and check-out"].rows, (400, 750), strict=True):
        # At 1 m/s a frame is 16 mm, and the rear antenna is 150 mm behind the front one.
        assert -15 < float(row[2]) - boundary_mm < 32
        assert 32 < float(row[3]) - 150 - boundary_mm < 72


def test_the_run_agrees_with_the_unit_as_built(three_blocks):
    plan, record, _ = three_blocks
    truth = dut_for(plan.procedures[0].fixture, {}, 1).true_values(plan.data["procedures"]["block"])
    known = [each for each in record.measurements if each.name in truth]
    assert len(known) == 21
    for each in known:
        chance = 16 * ("lag" in each.name) + ("lead" in each.name)  # a frame or a bit, at 1 m/s
        low, high = np.broadcast_to(truth[each.name], 2)
        assert (
            low - chance - 1.5 * each.uncertainty <= each.value <= high + chance + 1.5 * each.uncertainty
        ), each
        assert set(each.basis) == set(each.budget)


def test_scatter_leaves_out_what_the_boundary_the_gap_and_the_speed_explain():
    rng, runs = np.random.default_rng(0), list(product((10, 20, 30), (0.4, 0.7, 1.1), range(3)))
    crossings = [(Stub(capture=Stub(notes={"gap_mm": gap, "speed_m_s": v})), block) for gap, v, block in runs]

    def scatter(deviation_ms):
        distances = [9 * block + gap**0.5 + v * rng.normal(48, deviation_ms) for gap, v, block in runs]
        return scatter_ms(crossings, [MeasuredValue(each) for each in distances])

    assert scatter(0).value == pytest.approx(0, abs=1e-9)
    found = [scatter(6) for _ in range(300)]
    assert 0.95 < np.mean([abs(each.value - 6) < each.uncertainty for each in found]) < 0.995


def test_the_full_plan_crosses_every_boundary_at_every_gap_and_speed():
    procedure = load_plan("block").procedures[0]
    limits = CarriageLimits((-0.3, 1.899), (0.005, 0.059), 1.2, 6.0, 0.06, 0.6)
    planned = list(journeys(procedure.settings, procedure.fixture, limits))
    assert sorted(tuple(each.notes.values()) for each in planned) == list(
        product((10, 20, 30), (0.4, 0.7, 1.1))
    )
    for each in planned:
        run_up_m = each.notes["speed_m_s"] ** 2 / 12
        assert each.start_m + run_up_m <= 0.301
        assert max(move.position_m for leg in each.legs for move in leg) - run_up_m > 1.175 + 0.06


def test_a_plan_says_which_faults_it_leaves_out_and_must_test_supervision(tmp_path):
    path = tmp_path / "plan.toml"
    path.write_text(PLAN.replace('fixture = "three.toml"', 'faults = ["check_dead"]'), encoding="utf-8")
    left_out = " ".join(each.measurement or each.what for each in load_plan(str(path)).not_tested)
    assert all(
        words in left_out for words in ("cable break 4", "Gaps other than 20", "block_check_in_scatter_ms")
    )
    assert "check dead" not in left_out
    path.write_text(PLAN.replace('fixture = "three.toml"', 'faults = ["transmitter_dead"]'), encoding="utf-8")
    with pytest.raises(InputError, match=r"faults.*Add one of cable_break"):
        load_plan(str(path))


def test_a_millisecond_of_clear_under_the_vehicle_fails(three_blocks):
    blink = held("clear_2", True, (0.500, 0.501))
    assert failures(three_blocks, 1, blink) >= {"block_false_clears", "block_outputs_extra"}
    assert "block_fault_false_clears" in failures(three_blocks, 2, blink)


def test_over_a_bed_the_nose_is_allowed_only_what_the_bed_delays_it(three_blocks):
    plan, _, captures = three_blocks
    free = plan.procedures[0].fixture
    over_bed = free.mounted(mounting_in({"metal-bed": 40}))
    late_mm, _ = Reach(over_bed, BenchAccuracy()).bench_effect(1, 20, rear=False)
    assert 1 < late_mm < 5

    def false_clears(drawing, until_mm):
        capture = held("clear_2", True, (0.39, 0.4 + until_mm / 1e3))(captures["pass-1"])
        return len(DecodedPass(capture, drawing, "").false_clears(Reach(drawing, BenchAccuracy())))

    assert [false_clears(*each) for each in ((free, 0.9), (over_bed, 0.9), (over_bed, late_mm + 0.5))] == [
        1,
        0,
        1,
    ]


def test_an_output_that_never_clears_fails(three_blocks):
    assert "block_outputs_missed" in failures(three_blocks, 1, held("clear_3", False))
    assert "block_fault_response_max_ms" in failures(three_blocks, 2, held("clear_3", False))


@pytest.mark.parametrize("level", [False, True])
def test_a_stuck_alarm_fails(three_blocks, level):
    assert failures(three_blocks, 2, held("alarm", level)) == {"block_faults_unreported"}


def test_an_alarm_that_only_blinks_or_comes_late_fails(three_blocks):
    def only(from_s, to_s):
        def spoil(capture):
            if not capture.name.startswith("fault"):
                return capture
            since_s = capture.slow_time_s - capture.event_s("alarm due")
            high = ((since_s > from_s) & (since_s < to_s)).astype(np.uint8) << capture.line_numbers["alarm"]
            return replace(capture, line_bits=held("alarm", False)(capture).line_bits | high)

        return spoil

    def late(capture):
        return only(0.01 if capture.name == "fault-cable_break_2" else -0.1, 9)(capture)

    assert not failures(three_blocks, 2, only(-0.1, 9))
    assert failures(three_blocks, 2, only(-0.1, -0.09)) == {"block_faults_unreported"}
    assert failures(three_blocks, 2, late) == {"block_faults_unreported"}


def test_an_output_that_stays_clear_without_power_fails(three_blocks):
    assert failures(three_blocks, 0, held("clear_3", True, (0.1, 0.4))) == {"block_power_false_clears"}


def test_a_controller_that_misses_a_tail_backing_over_a_later_boundary_fails(three_blocks):
    def forgets(capture):
        past = np.maximum.accumulate(capture.carriage_m) > 0.945
        clear = past.astype(np.uint8) << capture.line_numbers["clear_2"]
        return replace(capture, line_bits=capture.line_bits | clear) if capture.name == "setback" else capture

    assert "block_false_clears" in failures(three_blocks, 1, forgets)


def test_a_fault_relay_that_breaks_nothing_is_the_rigs_fault(three_blocks):
    def unbroken(capture):
        if capture.name != "fault-cable_break_2":
            return capture
        return replace(capture, phasors=np.broadcast_to(capture.phasors[..., :1], capture.phasors.shape))

    with pytest.raises(RigError, match=r"cable_break_2.*no fault was injected"):
        failures(three_blocks, 2, unbroken)


def test_a_speed_that_the_carriage_cannot_reach_by_a_boundary_is_not_certified(run_plan, tmp_path):
    text = system_named("block").fixture.read_text(encoding="utf-8").replace("[0, 350,", "[100, 350,")
    (tmp_path / "three.toml").write_text(text, encoding="utf-8")
    record = run_plan(PLAN)
    assert record.outcome == "ERROR"
    assert "Lengthen the first block by 33.3 mm" in record.message


def test_silent_cables_fail_every_stage(three_blocks):
    def silence(capture):
        return replace(capture, phasors=0 * capture.phasors)

    assert len(failures(three_blocks, 0, silence)) == 6
    assert failures(three_blocks, 1, silence) >= {"block_order_errors", "block_switch_errors"}
    assert "block_fault_output_errors" in failures(three_blocks, 2, silence)


def test_an_unwired_fault_contact_is_the_rigs_fault(three_blocks):
    with pytest.raises(RigError, match="fault_contact"):
        failures(three_blocks, 2, held("fault_contact", False))


def test_a_rate_too_low_for_the_carriers_is_refused(tmp_path):
    path = tmp_path / "plan.toml"
    path.write_text(PLAN.replace('fixture = "three.toml"', "rate_hz = 100000"), encoding="utf-8")
    with pytest.raises(InputError, match=r"rate_hz.*at least 122000"):
        load_plan(str(path))
