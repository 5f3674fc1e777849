"""Offsets and tilts: in any system, by the carriage or by hand, and the loss with sway in `phase-reversal`."""

import re
from pathlib import Path

import numpy as np
import pytest

from fixtures.files.datafile import InputError
from fixtures.physics.mounting import Mounting
from fixtures.physics.pose import Pose
from procedures.framework.plan import load_plan
from procedures.framework.replay import replay
from reports.record import HeatMap
from rig.simulation.models import dut_for
from tests.procedures.by_hand import run_by_hand, written

SHORT = Path(__file__).parents[2] / "benchmarks" / "short_plans"
SHORTER = {"block": 'setback_speed_m_s = 0.15\nfaults = ["cable_break"]'}
ONE_GAP = "gaps_mm = [15]\nspeed_m_s = 1.0\n"


def results(record):
    return {each.name: each for each in record.measurements}


def test_every_result_over_an_envelope_holds_the_truth_and_replays(run_plan, store, tmp_path):
    keys = "gaps_mm = [10, 30]\nspeed_m_s = 1.0\noffsets_mm = [-8, 0]\ntilts_deg = [2]"
    path = written(tmp_path, "phase-reversal", keys, "level_min_mv = { low = 100 }")
    record, plan = run_plan(path), load_plan(str(path))
    assert (record.outcome, record.not_tested) == ("PASS", [])
    truth = dut_for(plan.procedures[0].fixture, {}, 1).true_values(plan.data["procedures"]["phase-reversal"])
    assert truth.keys() == results(record).keys()
    for name, each in results(record).items():
        assert abs(each.value - truth[name]) <= 1.5 * each.uncertainty, name
    sway = results(record)["sway_loss_max_db"]
    assert re.search(r"gap 10 mm \(offset -8 mm", sway.where)
    assert sway.budget["offset"] > sway.budget["noise"]
    maps = [
        each for each in record.sections[0].exhibits if isinstance(each, HeatMap) and "Margin" in each.title
    ]
    assert [(each.x, each.y) for each in maps] == [([-8, 0], [10, 30])] * 2
    assert all(0 < cell < 100 for row in maps[0].values for cell in row)
    assert replay(store, record.run_id).measurements == record.measurements


def test_the_loss_with_sway_is_that_of_two_straight_wires(run_plan, store, tmp_path):
    """Midway between crossings 200 mm apart, the flux through the coil is nearly that of an endless pair."""

    def flux(offset_mm):
        edges = offset_mm + np.array([-10, 10])
        return abs(np.diff(np.log(((edges + 15) ** 2 + 15**2) / ((edges - 15) ** 2 + 15**2)))[0])

    limits = "sway_loss_max_db = { high = 1.0 }\nlevel_min_mv = { low = 5000 }"
    record = run_plan(written(tmp_path, "phase-reversal", ONE_GAP + "offsets_mm = [10]", limits))
    failed = {name: each for name, each in results(record).items() if each.verdict == "FAIL"}
    assert failed.keys() == {"sway_loss_max_db", "level_min_mv"}
    assert failed["sway_loss_max_db"].value == pytest.approx(20 * np.log10(flux(0) / flux(10)), abs=0.25)
    with pytest.raises(InputError, match="offsets_mm: differs"):  # or the replay would drop the failing pose
        replay(store, record.run_id, load_plan(str(written(tmp_path, "phase-reversal", ONE_GAP))))


def test_a_limit_on_sway_without_offsets_is_listed_as_not_tested(tmp_path):
    plan = load_plan(
        str(written(tmp_path, "phase-reversal", "offsets_mm = [0]", "sway_loss_max_db = { high = 1 }"))
    )
    assert [each.measurement for each in plan.not_tested] == ["sway_loss_max_db"]


def test_the_operator_sets_what_the_carriage_cannot(store, tmp_path):
    path = written(tmp_path, "phase-reversal", ONE_GAP + "offsets_mm = [8]\ntilts_deg = [-3]")
    record, asked = run_by_hand(path, store, axis=False)
    assert record.outcome == "PASS", record.message
    assert [re.findall(r"[+-]\d+|Centre|Level", each) for each in asked] == [
        ["+8", "-3"],
        ["Centre"],
        ["+8", "Level"],
        ["Centre"],
    ]


@pytest.mark.parametrize(
    ("keys", "why"), [("offsets_mm = [8]", "offset was set"), ("tilts_deg = [3]", "Tilt the")]
)
def test_a_pose_that_nobody_set_is_the_rigs_error(store, tmp_path, keys, why):
    path = written(tmp_path, "phase-reversal", ONE_GAP + keys)
    record, _ = run_by_hand(path, store, axis=False, set_pose=lambda _: Pose())
    assert record.outcome == "ERROR"
    assert why in record.message


@pytest.mark.parametrize("system", ["block", "point-code", "speed", "three-wire"])
def test_a_good_unit_of_any_system_passes_to_one_side(run_plan, store, tmp_path, system):
    keys = "offsets_mm = [3]\n" + SHORTER.get(system, "")
    record = run_plan(written(tmp_path, system, keys, extends=SHORT / f"{system}.toml"))
    assert record.outcome == "PASS", (record.message, [m for m in record.measurements if m.verdict != "PASS"])
    assert any(each.where.endswith("(offset +3 mm)") for each in record.measurements)
    if system == "three-wire":  # it corrects for a bench's mounting, and must not correct the offset away
        assert results(record)["information_loop_gain_min_db"].where.endswith("(offset +3 mm)")
    assert any("margin in each pose" in each.title for each in record.sections[0].exhibits)


def test_a_unit_that_is_too_weak_only_to_one_side_does_not_pass(run_plan, store, tmp_path):
    record = run_plan(
        written(tmp_path, "address", "offsets_mm = [12]", extends=SHORT / "address.toml"),
        "address-deaf-receiver=22",
    )
    failed = [each for each in record.measurements if each.verdict != "PASS"]
    assert failed
    assert all(each.where.endswith("(offset +12 mm)") for each in failed)
    assert replay(store, record.run_id).measurements == record.measurements


def test_taking_a_drawing_off_the_bench_leaves_the_plans_pose():
    on_bench = load_plan("speed").procedures[0].fixture.mounted(Mounting(pitch_deg=0.5, cable_pf=100))
    posed = Pose(8, -2).applied(on_bench)
    assert posed.mounting == Mounting(offset_mm=8, pitch_deg=-1.5, cable_pf=100)
    assert posed.as_drawn.antenna.mounting == Mounting(offset_mm=8, pitch_deg=-2)


def test_a_gate_passes_in_every_pose_before_any_later_step(tmp_path):
    steps = load_plan(str(written(tmp_path, "three-wire", "offsets_mm = [-3, 3]"))).procedures[0].steps
    assert [(each.title.partition(",")[0], each.stop_on_fail) for each in steps[:3]] == [
        ("Line and coils at low drive", False),
        ("Line and coils at low drive", False),
        ("Line and coils at low drive", True),
    ]
    assert [each.title.partition(": ")[2] for each in steps[3:]] == sorted(
        (each.title.partition(": ")[2] for each in steps[3:]), reverse=True
    )


@pytest.mark.parametrize(
    ("system", "keys", "why"),
    [
        ("phase-reversal", "offsets_mm = [15]", "offsets_mm: at \\+15 mm .* between the wires"),
        ("speed", "offsets_mm = [-20]", "offsets_mm: at -20 mm .* between the wires"),
        ("phase-reversal", "tilts_deg = [10]\ngaps_mm = [2.5]", "tilts_deg: .* within 1 mm of the wires"),
        ("address", "offsets_mm = [2, 2]", "repeated"),
        ("address", "offsets_mm = [1, 2, 3, 4, 5]\ntilts_deg = [1, 2, 3, 4, 5]", "36 pairs"),
        ("block", "offsets_mm = [40]", "held to -25 to 25 mm"),
        ("phase-reversal", "interferer_offset_hz = 2000", "only the rig's own filter"),
        ("phase-reversal", "interferer_offset_hz = 100", "limits.immunity_min_db: is missing"),
    ],
)
def test_what_cannot_be_judged_is_refused_with_the_reason(run_plan, tmp_path, system, keys, why):
    with pytest.raises(InputError, match=why):
        run_plan(written(tmp_path, system, keys))


def test_immunity_falls_as_the_gap_widens_and_needs_the_tone_to_arrive(run_plan, tmp_path, monkeypatch):
    def run(gap_mm):
        keys = f"gaps_mm = [{gap_mm}]\nspeed_m_s = 1.0\nspan_mm = [200, 350]\ninterferer_offset_hz = -200"
        return run_plan(written(tmp_path, "phase-reversal", keys, "immunity_min_db = { low = -1 }"))

    near, far = (results(run(gap_mm))["immunity_min_db"] for gap_mm in (10, 30))
    assert (near.verdict, far.verdict) == ("PASS", "FAIL")
    monkeypatch.setattr("fixtures.dut_models.phase_reversal.CrossedPair._interference", lambda *_: [])
    unplugged = run(30)
    assert unplugged.outcome == "ERROR"
    assert "interference loop" in unplugged.message
