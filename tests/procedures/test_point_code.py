import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from benchmarks import data_link
from fixtures.files.datafile import InputError
from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from procedures.decoders.start_stop import unframed
from procedures.framework.catalog import load_fixture, system_named
from procedures.framework.plan import load_plan
from procedures.metrology.error_rate import error_bound
from procedures.systems.point_code import dut_outputs, motion, stimulus
from procedures.systems.point_code.decoding import decode_pass
from procedures.systems.point_code.nulls import nulls_m, off_the_bench_m
from procedures.systems.point_code.settings import schedule
from rig.simulation.lab import mounting_in
from rig.simulation.models import dut_for

SHORT = """
format = 1
name = "short"
extends = "point-code"
[procedures.point-code]
fixture = "unit.toml"
gaps_mm = [{gap_mm}]
data_speed_m_s = 0.8
{more}
[limits]  # what so few bits can show
data_error_bound_2_phase = {{ high = 3e-3 }}
data_error_bound_4_phase = {{ high = 2e-3 }}
"""
ON_THE_VEHICLE = {"transmitter": '"vehicle"', "antenna": "0\ndata_line = 0\ncode_line = 1"}


def laid_out(code, short_mm):
    plain = "0" if code[0] == "1" else "1"
    crossings = np.cumsum([0, *(short_mm * (1 + int(bit)) for bit in 3 * plain + code + 3 * plain)])
    return {"code": f'"{code}"', "crossings_mm": str(crossings.tolist())}


@pytest.fixture
def plan(tmp_path):
    """A short plan for the built-in fixture with some of its values changed."""

    def plan(more="", gap_mm=25, without=(), **values):
        text = system_named("point-code").fixture.read_text(encoding="utf-8")
        for key, value in {"phases": "[8]", "baud": 1000, **values}.items():
            text = re.sub(rf"(?m)^{key} = .*", f"{key} = {value}", text)
        for key in without:
            text = re.sub(rf"(?m)^{key} = .*", "", text)
        (tmp_path / "unit.toml").write_text(text, encoding="utf-8")
        (tmp_path / "short.toml").write_text(SHORT.format(more=more, gap_mm=gap_mm), encoding="utf-8")
        return str(tmp_path / "short.toml")

    return plan


def values(record):
    return {m.name: m.value for m in record.measurements}


def failed(record):
    assert record.outcome in ("PASS", "FAIL"), record.message
    return {m.name for m in record.measurements if m.verdict != "PASS"}


def exhibit(record, title):
    return next(each for each in record.sections[0].exhibits if each.title == title)


def codes(record):
    """What the reference decoder and the unit read."""
    return {tuple(row[2:4]) for row in exhibit(record, "The code in each pass").rows}


def test_the_patents_code_comes_through_the_bench_with_the_margins_that_the_speeds_leave(
    run_plan, plan, store
):
    record = run_plan(plan(gap_mm=10))
    assert not failed(record)
    assert codes(record) == {("1010011", "1010011"), ("1100101", "1100101")}
    got = values(record)
    assert got["code_envelope_low"] == pytest.approx(2 / 3, abs=0.003)
    assert got["code_envelope_high"] == pytest.approx(4 / 3, abs=0.006)
    # 2/1.28 against 1.5, and 1/1.28 against 0.75.
    assert got["code_margin_after_short_pct"] == pytest.approx(4.17, abs=0.5)
    assert got["code_margin_after_long_pct"] == pytest.approx(4.17, abs=0.5)
    loaded = load_plan(plan(gap_mm=10))
    truth = dut_for(loaded.procedures[0].fixture, {}, 1).true_values(loaded.data["procedures"]["point-code"])
    known = [each for each in record.measurements if each.name in truth]
    assert len(known) == len(got) - 1 - sum(each.procedure == "self-test" for each in record.measurements)
    for each in known:
        low, high = np.broadcast_to(truth[each.name], 2)
        assert low - 2 * each.uncertainty <= each.value <= high + 2 * each.uncertainty, each
        assert set(each.basis) == set(each.budget)

    # Had the carriage kept a steady speed, the rig would be at fault.
    name = next(name for name in store.capture_names(record.run_id) if name.endswith("stepped 1"))
    capture = Capture.from_stored(*store.load_capture(record.run_id, name))
    unit = load_fixture("point-code")
    steady_m = np.linspace(capture.carriage_m[0], capture.carriage_m[-1], capture.carriage_m.size)
    with pytest.raises(RigError, match=r"factor of 1\.000 .* asks for 1\.280"):
        decode_pass(unit, replace(capture, carriage_m=steady_m))

    # A `code_valid` that never falls gives the right word, but could give no second one.
    latched = np.maximum.accumulate(capture.line("code_valid")).astype(np.uint8)
    stuck = replace(capture, line_bits=capture.line_bits | latched << capture.line_numbers["code_valid"])
    found = {
        spec.name: value
        for spec, value in dut_outputs.output_values(unit, [decode_pass(unit, stuck)]).items()
    }
    assert (found["code_outputs_missed"].value, found["code_outputs_extra"].value) == (0, 1)


@pytest.mark.parametrize(
    ("more", "judged"),
    [
        ("", ["data 2-phase", "stepped 1", "stepped 2"]),
        ("gaps_mm = [10, 25]\ndata_speed_m_s = 0.5", ["data 2-phase", "stepped 1", "stepped 2"]),
        ("data_speed_m_s = 0.1", ["data 2-phase", "data 4-phase", "data 8-phase"]),
        ("stepped_passes = 1", ["data 2-phase", "data 4-phase", "stepped 1"]),
    ],
)
def test_data_rides_on_a_stepped_pass_only_at_the_widest_gap_and_for_as_many_bits(tmp_path, more, judged):
    path = tmp_path / "p.toml"
    path.write_text(
        f'format = 1\nname = "p"\nextends = "point-code"\n[procedures.point-code]\n{more}', encoding="utf-8"
    )
    loaded = load_plan(str(path))
    passes = schedule(loaded.procedures[0].settings, loaded.procedures[0].fixture)
    assert [(p.name, p.phases, p.gap_mm) for p in passes if p.judges_data] == list(
        zip(judged, (2, 4, 8), [25] * 3, strict=True)
    )
    left_out = " ".join(each.what for each in loaded.not_tested)
    assert ("1 of 4 stepped passes" in left_out and "gap of 10 mm" in left_out) == ("stepped" in more)


def test_a_shifted_crossing_is_referred_back_from_a_pitched_mount_over_a_bed():
    drawing, moved_m = load_fixture("point-code"), 0.008 * (np.arange(14) == 4)
    mounted = drawing.mounted(mounting_in({"metal-bed": 20, "mount-pitch": 0.5}))
    found_m, free_m = (nulls_m(each, 25, moved_m)[::-1] for each in (mounted, drawing))
    assert np.abs(found_m - free_m).max() > 200e-6
    assert off_the_bench_m(mounted, found_m, 25) == pytest.approx(free_m, abs=1e-6)


def test_the_transmitter_on_the_vehicle_with_m_of_2(run_plan, plan):
    record = run_plan(plan(m=2, phases="[2]", f1_hz=30000, without=["antenna"], **ON_THE_VEHICLE))
    assert not failed(record)
    assert ("1010011", "1010011") in codes(record)


def test_a_longer_register_framed_by_short_intervals_with_m_of_4(run_plan, plan):
    unit = laid_out("0100010010", 70) | {"m": 4, "phases": "[4]", "f1_hz": 30000}
    record = run_plan(plan("top_speed_m_s = 0.8", gap_mm=12, **unit))
    assert not failed(record)
    assert codes(record) == {("0100010010", "0100010010"), ("0100100010", "0100100010")}


def test_a_shifted_crossing_narrows_the_envelope_by_its_share_of_the_intervals(run_plan, plan):
    record = run_plan(plan(gap_mm=10), "code-crossing-shift=-3")
    assert values(record)["code_envelope_high"] == pytest.approx(4 / 3 * 197 / 103 / 2, abs=0.006)
    assert values(record)["code_envelope_low"] == pytest.approx(2 / 3 * 103 / 197 * 2, abs=0.003)
    assert "code_envelope_low" in failed(record)
    assert values(record)["code_position_error_max_mm"] == pytest.approx(3, abs=0.05)
    assert values(record)["code_level_error_db"] < 0.5


def test_a_bad_receiver_fails_on_a_good_line_and_only_when_the_speed_changes(run_plan, plan):
    record = run_plan(plan(), "code-threshold-off=1.6")
    assert failed(record) <= {"code_outputs_missed", "code_outputs_extra"}
    table = exhibit(record, "The code in each pass")
    assert table.flagged
    assert all(table.rows[row][0].startswith("stepped") for row in table.flagged)


def test_noise_on_the_bench_gives_the_textbooks_error_rate_and_no_receiver_is_needed(run_plan, plan):
    outputs = ["reversal", "code_valid", "code_clock", "code_data", "reset"]
    record = run_plan(plan(without=outputs, baud=2000), "noisy-data-link=10")
    assert {"data_error_bound_8_phase", "data_frames_lost_pct"} <= failed(record)
    assert "code_pulses_missed" not in values(record)
    _, bits, errors, *_ = exhibit(record, "Data link while crossing").rows[0]
    unit = load_fixture("point-code")
    henries = unit.antenna.coupling(unit.data_line).exact(0.85, 0.025)[0]
    peak_v = 8 * abs(unit.volts_per_henry(unit.data_line, unit.f1_hz)) * henries
    eb_n0 = (peak_v * stimulus.data_rms(8)) ** 2 / 2 / (3 * unit.baud) / (10e-6 * unit.antenna.gain) ** 2
    assert abs(data_link.loss_db(8, 10 * np.log10(eb_n0), int(errors) / int(bits))) < 1


@pytest.mark.parametrize("code", ["11", "1010011", "10000001", "1" + "0" * 15 + "1"])
def test_every_interval_is_met_both_faster_and_slower(plan, tmp_path, code):
    plan(**laid_out(code, 60))
    unit = load_fixture("unit.toml", tmp_path)
    passes = np.array(
        [motion.mean_speeds_m_s(unit, "back", turn, (1.28, 0.7), 0.8) for turn in range(motion.turns(unit))]
    )
    changes = (passes[:, 1:] / passes[:, :-1])[:, 2 : 3 + len(code)]
    assert changes.max(axis=0) == pytest.approx(1.28)
    assert changes.min(axis=0) == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"m": 4, "f1_hz": 60000}, "8-phase PSK does not drop out with m = 4.* by 180°"),
        ({"m": 6, "phases": "[2, 4]"}, "4-phase PSK does not drop out with m = 6"),
        ({"m": 3, "phases": "[2]"}, "m: 3 is odd.*cannot be seen"),
        ({"f1_hz": 71000}, "f1_hz: .*multiple of 7000 Hz from 35000"),
        ({"code": '"1010010"'}, "code: write it in 0"),
        ({"code": '"1100101"'}, "the intervals spell 0001010011000"),
        ({"crossings_mm": [*range(0, 1200, 100), 1250]}, "the interval after 1100 is 150 mm"),
        ({"crossings_mm": [0, 100]}, "at least 12 crossings"),
        ({"transmitter": '"vehicle"'}, "wire `data_line` and `code_line`"),
        ({"without": ["code_clock"]}, "wire all of"),
        ({"without": ["reset"]}, "wiring.relays.reset: is missing"),
        ({"more": "accelerating = 1"}, r"accelerating: .*1\.1"),
        ({"more": "phases = [2]"}, "phases: the fixture has no 2-phase"),
        ({"more": "braking = 1"}, r"braking: .*0\.9"),
        ({"more": "top_speed_m_s = 0.05\nbraking = 0.5"}, "top_speed_m_s: one pass would take over"),
    ],
)
def test_what_cannot_work_is_refused_at_load(plan, changes, why):
    with pytest.raises(InputError, match=why):
        load_plan(plan(**changes))


@pytest.mark.parametrize("phases", [2, 4, 8])
def test_the_message_is_whole_frames(phases):
    frames = unframed(stimulus.message(phases))
    assert list(frames) == list(range(0, 500, 10))
    assert None not in frames.values()


def test_the_bound_leaves_a_chance_of_five_per_cent_and_nothing_received_proves_nothing():
    assert binom.cdf(5, 5000, error_bound(10, 10_000)) == pytest.approx(0.05)
    assert error_bound(0, 6000) == pytest.approx(1e-3, rel=0.01)
    assert error_bound(0, 0) == error_bound(10, 10) == 1


@pytest.mark.parametrize(("phases", "eb_n0_db"), [(2, 6), (4, 8), (8, 11)])
def test_the_error_rate_is_within_a_decibel_of_the_textbook(phases, eb_n0_db):
    errors, bits = data_link.measure(phases, eb_n0_db, 300)
    assert abs(data_link.loss_db(phases, eb_n0_db, errors / bits)) < 1


def test_speeds_that_the_ramps_put_out_of_reach_are_named_as_not_tested(run_plan):
    record = run_plan(
        'format = 1\nname = "p"\nextends = "point-code"\n[procedures.point-code]\ngaps_mm = [20]\ntop_speed_m_s = 1.2'
    )
    (left_out,) = record.not_tested
    assert record.outcome == "PASS", record.message
    assert re.fullmatch(r"The code from (0\.[89]|1\.[01])\d to 1\.2 m/s", left_out.what)
