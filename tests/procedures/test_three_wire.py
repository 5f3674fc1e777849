"""The three-wire plan on the emulated bench, cut down to one gap and three breaks."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import procedures
from fixtures.files.datafile import InputError
from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from procedures.framework.catalog import load_fixture
from procedures.framework.plan import load_plan
from procedures.framework.step import StepData
from procedures.metrology.accuracy import BenchAccuracy
from procedures.systems.three_wire import SYSTEM
from procedures.systems.three_wire.settings import Settings
from procedures.systems.three_wire.steps import max_gap
from rig.simulation.models import dut_for
from tests.fixtures.three_wire_bench import equal_gains

DRAWING = load_fixture("three-wire")
SHORT = {
    "gaps_mm": [15],
    "widest_gap_mm": {"ground": 15},
    "senders": ["ground"],
    "breaks": ["wire-1", "wire-1p", "wire-2"],
}


def plan(**changes):
    text = (Path(procedures.__file__).parent / "systems" / "three_wire" / "plan.toml").read_text(
        encoding="utf-8"
    )
    for key, value in (SHORT | changes).items():
        text = re.sub(rf"(?m)^{key} = .*$", f"{key} = {value!r}".replace(":", " ="), text)
    return text


def failed(record):
    assert record.outcome == "FAIL", record.message
    return {m.name: m for m in record.measurements if m.verdict == "FAIL"}


def test_a_good_unit_and_captures_spoilt_afterwards(run_plan, store):
    record = run_plan(plan(), seed=3)
    assert record.outcome == "PASS", record.message
    results = {m.name: m for m in record.measurements}

    # The margins are those of the unit as it was built.
    built = dut_for(DRAWING, {}, 3).built
    broken = [
        r.gain * built.transfers(r.frequency_hz, np.zeros((2, 3)), [relay])[1, 0]
        for r, relay in zip(built.parts.faults, ("break_1", "break_1p"), strict=True)
    ]
    gain = results["fault_loop_gain_min_db"]
    assert gain.value == pytest.approx(20 * np.log10(np.abs(broken).min()), abs=gain.uncertainty)
    assert results["absent_loop_gain_min_db"].value == pytest.approx(15.7, abs=0.8)
    assert results["information_loop_gain_min_db"].value == pytest.approx(17.9, abs=1.0)

    exhibits = {exhibit.title: exhibit for exhibit in record.sections[-1].exhibits}
    chart, table = exhibits["Tone against time"], exhibits["Truth table: injected breaks"]
    assert [mark.label for mark in chart.marks] == [
        "entry",
        "wire 1 open",
        "wire 1' open",
        "wire 2 open",
        "exit",
    ]
    tones = [chart.y_names[int(y)] for y in chart.series[0].y[:-1]]
    assert [tone for tone in tones if tone != "silence"] == ["fa", "f1", "f01", "f1", "f02", "f1", "f1", "fa"]
    assert ["wire 1' open", "occupied", "ground", "f02: D12 + D22", "f02: D12 + D22"] in [
        r[:5] for r in table.rows
    ]
    assert not table.flagged
    assert ["f02", "47", "wire 1' broken", "D22", "D12"] in exhibits["Key to the tones and outputs"].rows
    assert [each.what for each in record.not_tested[:2]] == [
        "The vehicle as sender",
        "Injected break: 1 and 1' open",
    ]

    # Nearly every interval holds the value that the unit has by its own circuit and time constants.
    truth = dut_for(DRAWING, {}, 3).true_values(record.plan["procedures"]["three-wire"])
    assert {name for name in results if name not in truth} == {name for name in results if "spread" in name}
    misses = {
        n: abs(m.value - truth[n]) / m.uncertainty for n, m in results.items() if n in truth and m.uncertainty
    }
    assert sum(miss > 1 for miss in misses.values()) <= 3 and max(misses.values()) < 3, misses
    assert all(
        set(m.basis) == set(m.budget) and "growth from noise" not in m.budget for m in results.values()
    )
    assert results["absent_start_max_ms"].basis["repeats"].dof == 3

    stored = [
        Capture.from_stored(*store.load_capture(record.run_id, n)) for n in store.capture_names(record.run_id)
    ]
    steps = SYSTEM.steps(Settings(**SHORT), DRAWING)

    def evaluated(step, spoil):
        data = StepData({c.name: spoil(c) for c in stored}, BenchAccuracy(), {}, version=SYSTEM.version)
        return steps[step].evaluate(data).values

    def deaf(capture):
        return replace(capture, phasors=capture.phasors * 0, line_bits=capture.line_bits & 1)

    # A rig that hears nothing must not take that for the silence of a broken wire 2, or of an occupied section.
    assert evaluated(4, deaf)["fault_silence_max_pct"].value is None
    assert evaluated(2, deaf)["absent_while_occupied_passes"].value is None
    assert evaluated(3, deaf)["information_tone_errors"].value == 4 + 3  # each tone, and the repeats

    def blip(capture):
        """D41 for a millisecond, while the fault tone takes over from the information tone."""
        if capture.name != "breaks/ground/occupied/f1":
            return capture
        during = np.abs(capture.slow_time_s - capture.edges_s("contact")[0] - 0.01) < 5e-4
        return replace(capture, line_bits=capture.line_bits | during.astype(np.uint8) << 1)

    assert "D41 at times" in evaluated(4, blip)["fault_output_errors"].where

    def stray(capture):
        """D34 for a moment as the vehicle enters with f1 selected."""
        if not capture.name.startswith("pass/ground/f1"):
            return capture
        during = np.abs(capture.carriage_m) < 5e-4
        return replace(capture, line_bits=capture.line_bits | during.astype(np.uint8) << 7)

    assert "D34 at times" in evaluated(3, stray)["information_tone_errors"].where

    with pytest.raises(RigError, match="contact"):
        evaluated(4, lambda capture: replace(capture, line_bits=capture.line_bits & 0xFE))
    with pytest.raises(RigError, match="source"):
        evaluated(0, deaf)


def test_equal_gains_fail_because_a_break_is_never_shown(run_plan, tmp_path):
    (tmp_path / "equal.toml").write_text(equal_gains(), encoding="utf-8")
    wrong = failed(run_plan(plan(fixture="equal.toml")))
    assert wrong["fault_dominance_min_db"].value < 6
    assert "wire 1 open, empty, ground sends f1: heard f1, not f01" in wrong["fault_state_errors"].where
    assert wrong["fault_permissive_max_ms"].value is None


def test_a_unit_that_is_sound_at_the_working_gaps_can_fail_at_the_widest(run_plan):
    record = run_plan(plan(widest_gap_mm={"ground": 30}), "weak-vehicle-gain=4")
    wrong = failed(record)
    assert set(wrong) == {spec.name for spec in max_gap.MEASURES if spec.since == 1}
    assert wrong["widest_gap_absent_depth_max_mm"].value > 700


def test_slow_vehicle_outputs_fail_and_a_resistive_break_is_timed_apart(run_plan):
    record = run_plan(plan(breaks=[*SHORT["breaks"], "partial-1"]), "slow-vehicle-outputs")
    wrong, results = failed(record), {m.name: m for m in record.measurements}
    assert set(wrong) == {"fault_output_errors"}
    assert "D01 for 150 ms" in wrong["fault_output_errors"].where
    assert "resistive, occupied" in results["fault_masking_max_ms"].where
    assert results["fault_permissive_max_ms"].value < results["fault_masking_max_ms"].value


def test_a_howl_between_the_tones_fails_and_nothing_else_shows_it(run_plan):
    record = run_plan(plan(), "howling-repeater")
    wrong = failed(record)
    assert set(wrong) == {"howl_power_max_pct"}
    assert "on the vehicle" in wrong["howl_power_max_pct"].where
    truth = dut_for(DRAWING, {"howling-repeater": None}, 1).true_values(
        record.plan["procedures"]["three-wire"]
    )
    assert wrong["howl_power_max_pct"].value == pytest.approx(truth["howl_power_max_pct"], rel=0.02)
    assert "howls" in record.diagnoses[0].description


def test_a_dead_vehicle_fails_because_it_reads_absent(run_plan):
    wrong = failed(run_plan(plan(), "weak-vehicle-gain=100"))
    assert wrong["absent_while_occupied_passes"].value == 4
    assert wrong["absent_entry_depth_max_mm"].value is None


@pytest.mark.parametrize(
    ("defect", "name"),
    [
        ("reversed-crossed-coil", "transfer_phase_error_max_deg"),
        ("reactive-imbalance", "mode_isolation_min_db"),
        ("open-centre-wire", "through_loss_max_db"),
    ],
)
def test_a_bad_line_or_coil_fails_before_the_unit_is_powered(run_plan, store, defect, name):
    record = run_plan(plan(), defect)
    assert name in failed(record)
    assert {m.name: m.verdict for m in record.measurements}["absent_loop_gain_min_db"] == "NOT_MEASURED"
    assert not [
        name for name in store.capture_names(record.run_id) if "amplifiers" in name or "breaks" in name
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"breaks": ["wire-1", "wire-2"]}, "wire-1p"),
        ({"gaps_mm": [15, 15.0]}, "repeated"),
        ({"senders": []}, "senders"),
        ({"inside_mm": 740}, "inside_mm"),
        ({"outside_mm": 50}, "outside_mm"),
        ({"drive_v": 5}, "into their limiters"),
        ({"vehicle_release_s": 1}, "longer than settle_s"),
    ],
)
def test_a_plan_that_would_prove_too_little_is_refused(tmp_path, changes, message):
    path = tmp_path / "plan.toml"
    path.write_text(plan(**changes), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_plan(str(path))
