import re
from dataclasses import replace

import numpy as np
import pytest

from procedures.acquisition.capture import Capture
from procedures.framework.carriage_speed import mean_speed_m_s
from procedures.framework.catalog import system_named
from procedures.framework.plan import load_plan
from procedures.framework.step import StepData
from procedures.metrology.accuracy import BenchAccuracy
from rig.simulation.models import dut_for

PLAN = """
format = 1
name = "short"
extends = "address"
[procedures.address]
fixture = "unit.toml"
gaps_mm = {gaps_mm}
speeds_m_s = [1.2]
"""


@pytest.fixture
def run_unit(run_plan, tmp_path):
    def run_unit(*defects, variant="basic", gaps_mm=(30,), edit=str):
        text = (
            system_named("address").fixture.read_text(encoding="utf-8").replace('= "basic"', f'= "{variant}"')
        )
        if variant == "level-only":
            text = text.replace("comparison_mm = 150", "comparison_mm = 100")
        (tmp_path / "unit.toml").write_text(edit(text), encoding="utf-8")
        return run_plan(PLAN.format(gaps_mm=list(gaps_mm)), *defects)

    return run_unit


def failed(record):
    return {m.name: m for m in record.measurements if m.verdict != "PASS"}


@pytest.mark.parametrize("variant", ["basic", "swapped", "upright", "level-only"])
def test_the_register_reads_11001_at_crossing_e_and_the_unit_says_so_there(run_unit, variant):
    record = run_unit(variant=variant, gaps_mm=(10, 30))
    assert record.outcome == "PASS", (record.message, failed(record))
    _, timing, crossings, _ = record.sections[0].exhibits
    assert [row[3] for row in crossings.rows[:7]] == [
        "00000",
        "00000",
        "10000",
        "01000",
        "00100",
        "10010",
        "11001",
    ]
    assert crossings.rows[6][:2] == ["e", "900"]
    # Swapped antennas take the bit while the reference is still 30 mm short of the crossing.
    early_mm = 30 if variant == "swapped" else 0
    output = timing.series[timing.y_names.index("Unit: e")]
    assert output.x[1:-1] == pytest.approx([900 - early_mm, 1000 - early_mm], abs=5)


@pytest.mark.parametrize("variant", ["basic", "upright"])
def test_a_misplaced_crossing_is_named_and_not_blamed_on_the_antennas(run_unit, variant):
    bad = failed(run_unit("address-crossing-shift=-2", variant=variant, gaps_mm=(10,)))
    assert list(bad) == ["address_position_error_max_mm"]
    error = bad["address_position_error_max_mm"]
    assert error.value == pytest.approx(2, abs=error.uncertainty)
    assert error.where.startswith("crossing e at 900 mm, -")


@pytest.mark.parametrize("variant", ["swapped", "level-only"])
def test_a_stray_twist_reads_an_address_on_plain_track(run_unit, variant):
    false = failed(run_unit("address-stray-twist", variant=variant))["addresses_false"]
    assert "crossing #1 at -100 mm, read 10000, the address of a" in false.where


@pytest.mark.parametrize(
    ("defect", "names"),
    [
        ("dead-register-stage", {"address_outputs_missed"}),
        ("address-slow-receiver", {"count_pulse_offset_max_mm", "address_output_offset_max_mm"}),
    ],
)
def test_a_bad_receiver_on_a_good_line_fails_only_its_own_outputs(run_unit, defect, names):
    assert set(failed(run_unit(defect))) == names


def test_a_local_fade_and_a_last_address_that_drops_out_both_fail(run_unit, store, tmp_path):
    def ending_at_e(text):
        """The plain crossing after e becomes the line's last, and has the address."""
        text = text.replace(", 1200, 1400, 1600]", "]")
        return text.replace('crossing_mm = 900, bits = "11001"', 'crossing_mm = 1000, bits = "01100"')

    record = run_unit(edit=ending_at_e)
    assert record.outcome == "PASS", record.message
    name = next(name for name in store.capture_names(record.run_id) if name.startswith("address/"))
    capture = Capture.from_stored(*store.load_capture(record.run_id, name))
    # Wires pinched together from 800 to 900 mm cost each antenna 3 dB there: 0.1 dB over the whole pass.
    over_m = capture.position_m + np.array([[0], [-0.03], [0.15], [np.inf]])
    fade = np.where((over_m > 0.8) & (over_m < 0.9), 0.708, 1)[:, None, :]
    dropped = (capture.carriage_m > 1.1).astype(np.uint8) << capture.line_numbers["address_5"]
    spoilt = replace(capture, phasors=capture.phasors * fade, line_bits=capture.line_bits & ~dropped)
    plan = load_plan(str(tmp_path / "plan.toml"))
    figures = (
        plan.procedures[0].steps[0].evaluate(StepData({capture.name: spoilt}, BenchAccuracy(), {})).values
    )
    bad = {
        spec.name: value
        for spec, value in figures.items()
        if plan.apply_limits(spec.name, value).verdict != "PASS"
    }
    assert set(bad) == {"address_level_error_max_db", "address_outputs_missed"}
    assert bad["address_level_error_max_db"].value == pytest.approx(3, abs=0.4)
    assert bad["address_level_error_max_db"].position_m == pytest.approx(0.85, abs=0.01)


def test_an_antenna_set_back_so_far_that_it_meets_one_more_null_is_measured(run_unit):
    spacing = failed(run_unit("comparison-misplaced=-12.34", gaps_mm=(10,)))["address_spacing_error_max_mm"]
    assert spacing.value == pytest.approx(12.34, abs=0.02)


def test_a_dead_line_passes_nothing(run_unit):
    record = run_unit("address-open-line")
    assert {m.verdict for m in record.measurements} == {"FAIL"}


def test_a_unit_without_a_receiver_is_judged_by_the_decoder_alone(run_unit):
    record = run_unit(edit=lambda text: re.sub(r', output = "\w+"', "", text.split("[wiring.clocked]")[0]))
    assert record.outcome == "PASS"
    assert not [m.name for m in record.measurements if "pulse" in m.name or "output" in m.name]
    assert "not certified" in record.sections[0].exhibits[-1].note


def test_a_speed_that_the_carriage_cannot_reach_by_the_first_crossing_is_not_certified(run_unit):
    record = run_unit(edit=lambda text: text.replace("start_mm = -330", "start_mm = -270"))
    assert record.outcome == "ERROR"
    assert "`start_mm` by 30 mm" in record.message


@pytest.mark.parametrize(("variant", "window_mm"), [("basic", (0, 30)), ("swapped", (-30, 0))])
def test_a_slow_pass_is_slow_at_every_crossing_and_agrees_with_the_unit_as_built(
    run_plan, store, tmp_path, variant, window_mm
):
    text = system_named("address").fixture.read_text(encoding="utf-8")
    (tmp_path / "unit.toml").write_text(text.replace('= "basic"', f'= "{variant}"'), encoding="utf-8")
    defects = {"address-crossing-shift": 0.5, "comparison-misplaced": 1.0, "address-slow-receiver": 5.0}
    record = run_plan(
        PLAN.format(gaps_mm=[20]).replace("[1.2]", "[0.2]"), *(f"{n}={x}" for n, x in defects.items())
    )
    capture = Capture.from_stored(*store.load_capture(record.run_id, store.capture_names(record.run_id)[-1]))
    plan = load_plan(str(tmp_path / "plan.toml"))
    drawing = plan.procedures[0].fixture
    for x_mm in drawing.line.crossings_mm:
        stretch_m = (x_mm + window_mm[0] - 5) / 1e3, (x_mm + window_mm[1] + 4) / 1e3
        assert mean_speed_m_s(capture, stretch_m) == pytest.approx(0.2, rel=0.01)
    assert capture.time_s[-1] < 0.6 * np.ptp(drawing.pass_m) / 0.2

    truth = dut_for(drawing, defects, 1).true_values(plan.data["procedures"]["address"])
    assert truth["address_position_error_max_mm"] == pytest.approx(0.5, abs=0.02)
    for each in record.measurements:
        assert each.value == pytest.approx(truth[each.name], abs=1.5 * (each.uncertainty or 0)), each.name
