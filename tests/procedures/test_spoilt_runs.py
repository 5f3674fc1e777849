"""Good runs of each system, spoilt in ways that once passed. Most replay the kept store with altered captures."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from instruments.emulators.grbl import settings as grbl_settings
from procedures.acquisition.capture import Capture
from procedures.acquisition.recorder import Recorder
from procedures.framework.replay import replay
from procedures.metrology import deadlines
from reports.store import Query, Store


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept") / "data"
    with Store(shutil.copytree(Path(__file__).parents[1] / "rig" / "six-0.1", folder)) as store:
        yield store


@pytest.fixture
def spoilt(kept, monkeypatch):
    def spoilt(system, prefix, spoil):
        """Replay the system's good run, with `spoil` applied to each capture whose name has this prefix."""
        load = Capture.from_stored

        def altered(*parts):
            capture = load(*parts)
            return spoil(capture) if capture.name.startswith(prefix) else capture

        with monkeypatch.context() as patch:
            patch.setattr(Capture, "from_stored", altered)
            return replay(kept, kept.run_ids(Query(plan=f"short-{system}"))[-1])

    return spoilt


def failed(record):
    return {each.name: each.where for each in record.measurements if each.verdict == "FAIL"}


def forced(capture, line, when, high):
    bit = np.uint8(1 << capture.line_numbers[line])
    bits = capture.line_bits | bit if high else capture.line_bits & ~bit
    return replace(capture, line_bits=np.where(when, bits, capture.line_bits))


def delayed(capture, ending, by_s):
    """As if the computer had stalled before each event whose label has this ending."""
    events = ({**e, "time_s": e["time_s"] + by_s * e["label"].endswith(ending)} for e in capture.events)
    return replace(capture, events=tuple(events))


def scaled(capture, signal, factor):
    phasors = capture.phasors.copy()
    phasors[capture.signals.index(signal)] *= factor
    return replace(capture, phasors=phasors)


@pytest.mark.parametrize(
    ("system", "prefix", "setting"),
    [
        ("phase-reversal", "sweep", "speed_m_s"),
        ("address", "pass", "speeds_m_s"),
        ("block", "pass", "speeds_m_s"),
        ("block", "setback", "setback_speed_m_s"),
        ("block", "fault-transmitter_dead_1", "speeds_m_s"),
        ("three-wire", "pass/", "speed_m_s"),
        ("point-code", "data", "data_speed_m_s"),
        ("speed", "moved speed", "speeds_m_s"),
    ],
)
def test_a_pass_that_is_4_percent_slow_is_the_rigs_error(spoilt, system, prefix, setting):
    record = spoilt(system, prefix, lambda c: replace(c, slow_rate_hz=0.96 * c.slow_rate_hz))
    assert record.outcome == "ERROR"
    assert "m/s, not" in record.message
    assert f"`{setting}`" in record.message


def test_a_stepped_pass_slower_than_was_sent_is_the_rigs_error(spoilt):
    record = spoilt("point-code", "stepped", lambda c: replace(c, notes={**c.notes, "as_driven": True}))
    assert (record.outcome, "`top_speed_m_s`" in record.message) == ("ERROR", True)


@pytest.mark.parametrize(
    ("system", "settings", "mm_s2", "setting"),
    [
        ("three-wire", "", 1000, "speed_m_s"),
        ("point-code", "", 1000, "top_speed_m_s"),
        ("speed", "", 2000, "speeds_m_s"),
        ("phase-reversal", "speed_m_s = 1.2", 1000, "speed_m_s"),
        ("block", "speeds_m_s = [0.4]\nsetback_speed_m_s = 0.4", 1000, "setback_speed_m_s"),
    ],
)
def test_a_speed_beyond_the_carriages_acceleration_is_refused_before_any_pass(
    run_plan, store, monkeypatch, system, settings, mm_s2, setting
):
    monkeypatch.setitem(grbl_settings._BY_AXIS, 120, (mm_s2, 600.0, 600.0))
    record = run_plan(f'format = 1\nname = "p"\nextends = "{system}"\n[procedures.{system}]\n{settings}\n')
    assert record.outcome == "ERROR"
    assert "The carriage cannot" in record.message
    assert f"`{setting}`" in record.message
    assert not [n for n in store.capture_names(record.run_id) if "loop-back" not in n and "/line" not in n]


def test_a_chattering_block_alarm_does_not_last(spoilt):
    record = spoilt("block", "fault", lambda c: forced(c, "alarm", c.slow_time_s % 0.05 < 0.001, False))
    assert "not held" in failed(record)["block_faults_unreported"]


def test_a_stall_gives_a_block_alarm_no_more_time_and_costs_a_good_one_nothing(spoilt):
    def stalled(capture):
        held = {
            name: np.pad(getattr(capture, name), (0, 750), "edge") for name in ("carriage_m", "line_bits")
        }
        return delayed(replace(capture, **held), "alarm due", 0.15)

    def late(capture):
        longer = stalled(capture)
        return forced(longer, "alarm", longer.slow_time_s < capture.event_s("alarm due") + 0.05, False)

    assert spoilt("block", "fault-cable_break_1", stalled).outcome == "PASS"
    assert "alarm late" in failed(spoilt("block", "fault-cable_break_1", late))["block_faults_unreported"]


def test_a_power_cut_that_a_stall_made_longer_passes_only_an_output_that_did_not_need_it(spoilt):
    def longer(capture):
        return delayed(capture, "power off", -0.2)

    def prompt(capture):
        return longer(replace(capture, line_bits=capture.line_bits * (capture.slow_time_s > 0.2)))

    def slow(capture):
        return longer(forced(capture, "clear_2", capture.slow_time_s < 0.15, True))

    assert spoilt("block", "power-1", prompt).outcome == "PASS"
    assert "late with the end of a power cut" in spoilt("block", "power-1", slow).message


def test_a_late_reading_of_the_vehicles_outputs_cannot_pass(spoilt):
    record = spoilt("three-wire", "breaks/", lambda c: delayed(c, "early", 0.15))
    assert (record.outcome, "ms late with its reading" in record.message) == ("ERROR", True)


def test_a_stalled_capture_is_taken_again_so_slow_outputs_still_fail(run_plan, monkeypatch):
    inputs, stalls = Recorder.inputs, []

    def stalled(recorder, label):
        if label.endswith("early") and not stalls:
            stalls.append(label)
            recorder._session.bench.carriage.wait(0.15)
        inputs(recorder, label)

    monkeypatch.setattr(Recorder, "inputs", stalled)
    settings = 'gaps_mm = [10]\nsenders = ["ground"]\nwidest_gap_mm = { ground = 10 }\nspeed_m_s = 1.2\n'
    settings += 'breaks = ["wire-1", "wire-1p", "wire-2"]\n'
    plan = f'format = 1\nname = "p"\nextends = "three-wire"\n[procedures.three-wire]\n{settings}'
    record = run_plan(plan, "slow-vehicle-outputs")
    assert (record.outcome, stalls) == ("FAIL", ["wire-1 early"])
    assert list(failed(record)) == ["fault_output_errors"]
    assert failed(record)["fault_output_errors"].startswith("wire 1 open, occupied, ground sends f1")


def test_a_computer_that_is_always_late_keeps_its_last_try():
    done = []

    def take(on_time):
        on_time(0.1)
        done.append("kept")

    deadlines.retake_if_late(take, lambda: done.append("reset"))
    assert done == ["reset"] * 3 + ["kept"]


def test_a_block_shown_clear_under_the_parked_vehicle_fails(spoilt):
    record = spoilt("block", "rest-2", lambda c: forced(c, "clear_2", abs(c.slow_time_s - 0.1) < 0.01, True))
    assert "at rest" in failed(record)["block_power_false_clears"]


def test_a_count_output_that_sticks_at_the_last_crossing_fails(spoilt):
    record = spoilt(
        "address", "pass", lambda c: forced(c, "count", c.slow_time_s > c.edges_s("count")[-1], True)
    )
    assert "still high" in failed(record)["count_pulses_extra"]


def test_an_extra_crossing_that_only_the_comparison_antenna_passes_is_counted(spoilt):
    def crossed(capture):
        return scaled(
            capture, "comparison", np.tanh((capture.position_m[-1] - 0.04 - capture.position_m) / 0.01)
        )

    assert (
        "under the comparison antenna" in failed(spoilt("address", "pass", crossed))["address_count_errors"]
    )


def test_a_line_current_that_falls_after_it_was_checked_fails(spoilt):
    record = spoilt("phase-reversal", "sweep", lambda c: replace(c, phasors=c.phasors / 2))
    assert "the line current changed" in failed(record)["level_error_max_db"]


def test_a_twist_in_the_uncrossed_line_fails_arrangement_b(spoilt):
    record = spoilt("speed", "moved speed", lambda c: scaled(c, "uncrossed", np.sign(c.position_m - 0.35)))
    assert "the uncrossed line reverses near 3" in failed(record)["speed_error_max_pct"]


def test_an_inverted_overspeed_alarm_fails_however_short_the_lead_in(spoilt, monkeypatch):
    monkeypatch.setattr("procedures.systems.speed.dut_outputs._EARLY", 0.9)  # as on a very long section

    def inverted(capture):
        return replace(
            capture, line_bits=capture.line_bits ^ np.uint8(1 << capture.line_numbers["overspeed"])
        )

    record = spoilt("speed", "moved overspeed 1", inverted)
    assert "high on plain track" in failed(record)["speed_alarm_errors"]


def test_the_self_test_finds_one_input_range_out_of_calibration(run_plan, monkeypatch):
    begin = Recorder.__init__

    def miscalibrated(recorder, session, name, listen, stack):
        begin(recorder, session, name, listen, stack)
        recorder._scale *= 1.26 if set(listen.signals.values()) == {1.0} else 1

    monkeypatch.setattr(Recorder, "__init__", miscalibrated)
    record = run_plan("phase-reversal")
    assert (record.outcome, "on the ±1 V range" in record.message) == ("ERROR", True)
