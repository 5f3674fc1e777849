import re
from dataclasses import replace

import numpy as np
import pytest

from fixtures.dut_models.parts import with_crossings
from fixtures.files.datafile import InputError
from instruments.drivers.generators.scpi_generator import ScpiGenerator
from instruments.drivers.grbl.carriage import GrblCarriage
from instruments.roles import Arbitrary
from procedures.acquisition.session import Session
from procedures.framework.catalog import load_fixture, system_named
from procedures.framework.plan import load_plan
from procedures.framework.replay import replay
from rig.simulation.models import dut_for

SHORT = {
    "setups": '[{ arrangement = "a" }]',
    "gaps_mm": "[20]",
    "speeds_m_s": "[1.0]",
    "changing_gap_speed_m_s": "1.0",
    "mapping_speed_m_s": "1.0",
    "played_km_h": "[300]",
}


def short(**settings):
    lines = "\n".join(f"{name} = {value}" for name, value in (SHORT | settings).items())
    return f'format = 1\nname = "short"\nextends = "speed"\n[procedures.speed]\n{lines}\n'


def fixture_until(tmp_path, table):
    """The built-in fixture without this table and those after it."""
    text = system_named("speed").fixture.read_text(encoding="utf-8")
    (tmp_path / "unit.toml").write_text(text[: text.index(table)], encoding="utf-8")
    return '"unit.toml"'


def value(record, name):
    return next(m.value for m in record.measurements if m.name == name)


def failed(record):
    return {m.name for m in record.measurements if m.verdict != "PASS"}


def exhibit(record, title):
    return next(e for e in record.sections[0].exhibits if title in e.title)


def test_every_pass_reads_the_distance_as_built_and_a_replay_agrees(run_plan, store):
    record = run_plan("speed", "speed-distance=0.2", seed=3)
    assert record.outcome == "PASS"
    drawing = load_fixture("speed")
    built = drawing.model_copy(update={"crossed": with_crossings(drawing.crossed, [200, 500.2])})
    chart = exhibit(record, "Speed error")
    assert len(chart.series) == 5
    for setup in chart.series:
        assert set(setup.x) == {10, 20, 30}
        true = [
            100 * (np.ptp(drawing.nulls_m(gap / 1e3)) / np.ptp(built.nulls_m(gap / 1e3)) - 1)
            for gap in setup.x
        ]
        assert setup.y == pytest.approx(true, abs=0.01)

    moved = [
        store.load_capture(record.run_id, name)[0]
        for name in store.capture_names(record.run_id)
        if "moved speed" in name
    ]
    made = {
        (str(c["notes"]["setup"]), c["notes"]["to_m"][1], c["notes"]["speed_m_s"], c["name"].split()[-1])
        for c in moved
    }
    assert len({each[1:] for each in made}) == 3 * 3 * 2  # every gap at every speed, both ways
    assert [len({(each[0], each[n]) for each in made}) for n in (1, 2, 3)] == [5 * 3, 5 * 3, 5 * 2]

    flags = [row[-1] for row in exhibit(record, "Overspeed").rows]
    assert flags == ["clear", "clear", "overspeed", "overspeed"]

    widening, narrowing, steady = (
        [float(c) for c in row[1:]] for row in exhibit(record, "level method").rows
    )
    for phase, level in (widening, narrowing):
        assert phase == pytest.approx(steady[0], abs=0.01)
        assert abs(level) > 0.5
    assert abs(steady[1]) < 0.1

    played = exhibit(record, "decoder: played passes").rows
    assert {round(float(row[1].split()[0])) for row in played} == {5, 40, 100, 200, 300}
    for row in played:  # the played coupling is the measured one, so it has the built distance too
        assert float(row[2]) == pytest.approx(float(row[1].split()[0]) * 300 / 300.2, rel=3e-4, abs=0.006)
    assert not record.not_tested
    truth = dut_for(drawing, {"speed-distance": 0.2}, 3).true_values(record.plan["procedures"]["speed"])
    for each in (each for each in record.measurements if each.unit):
        assert each.value == pytest.approx(truth[each.name], abs=1.5 * each.uncertainty), each.name
    assert replay(store, record.run_id).measurements == record.measurements


@pytest.mark.parametrize(
    ("defect", "name"),
    [("speed-slow-receiver", "full_speed_late_mm"), ("speed-long-pulse", "full_speed_missed")],
)
def test_some_receivers_fail_only_at_full_speed(run_plan, defect, name):
    record = run_plan(short(played_km_h="[200, 300]"), defect)
    assert failed(record) == {name}
    assert "played at 300 km/h" in next(m.where for m in record.measurements if m.name == name)


def test_a_pulse_that_ends_before_the_second_crossing_is_not_failed_by_the_next_loop(run_plan):
    assert run_plan(short(), "speed-long-pulse=30").outcome == "PASS"


def test_a_carrier_that_turns_far_during_a_played_null_is_not_the_rigs_error(run_plan):
    # This seed's clocks differ by almost 3 Hz at f2.
    record = run_plan(short(played_km_h="[5]"), "speed-missing-crossing", seed=19)
    assert record.outcome == "FAIL", record.message


def test_each_setup_can_be_run_both_ways_at_every_gap(run_plan):
    setups = '[{ arrangement = "a" }, { arrangement = "c" }]'
    plan = short(
        setups=setups, gaps_mm="[10, 20]", played_km_h="[]", changing_gap_mm="[]", each_setup_both_ways="true"
    )
    record = run_plan(plan)
    assert [sorted(each.x) for each in exhibit(record, "Speed error").series] == [[10, 10, 20, 20]] * 2
    assert "speed_changing_gap_error_pct" in [each.measurement for each in record.not_tested]


def test_a_slow_clock_raises_a_false_alarm(run_plan):
    record = run_plan(short(), "speed-clock-error=-3")
    assert failed(record) == {"speed_alarm_errors"}
    assert "false alarm" in next(m.where for m in record.measurements if m.verdict == "FAIL")


@pytest.mark.parametrize(("pct", "wrong"), [(0.9, "missed alarm"), (-0.9, "false alarm"), (0.4, None)])
def test_a_plan_from_release_0_1_catches_a_clock_that_is_0_9_percent_out(run_plan, pct, wrong):
    plan = short(played_km_h="[]", overspeed_trials_pct="[0, 20]").replace('extends = "speed"\n', "")
    limits = load_plan("speed").limits.items()
    plan += "[limits]\n" + "".join(f"{n} = {{ high = {x.high} }}\n" for n, x in limits if "scatter" not in n)
    record = run_plan(plan, f"speed-clock-mistrimmed={pct}")
    assert failed(record) == ({"speed_alarm_errors"} if wrong else set())
    assert all(wrong in m.where for m in record.measurements if m.verdict == "FAIL")


def test_a_slow_loop_that_is_caught_too_late_is_recorded_again(run_plan, store, monkeypatch):
    play = Session.play

    def and_stall(bench, *waveforms):
        play(bench, *waveforms)
        bench.dwell(0.4)

    monkeypatch.setattr(Session, "play", and_stall)
    record = run_plan(short(played_km_h="[6, 300]"))
    assert record.outcome == "PASS", record.message
    assert {"speed/played 1 once", "speed/played 1"} <= set(store.capture_names(record.run_id))


def test_an_inverted_alarm_fails_although_its_edges_come_on_time(run_plan):
    record = run_plan(short(), "speed-inverted-alarm")
    assert failed(record) == {"speed_alarm_errors", "full_speed_alarm_errors"}
    assert "high on plain track" in next(m.where for m in record.measurements if m.verdict == "FAIL")


@pytest.mark.parametrize("gain_db", [12, -120])
def test_a_transmitter_far_too_strong_or_dead_fails_and_is_not_the_rigs_error(run_plan, gain_db):
    record = run_plan(short(), f"speed-transmitter-gain={gain_db}")
    assert record.outcome == "FAIL", record.message
    assert "speed_antenna_current_error_db" in failed(record)


def test_a_noisy_receivers_jitter_is_its_own_and_not_the_rigs_uncertainty(run_plan):
    plan = short(played_gap_mm="30")
    quiet, noisy = (run_plan(plan, f"speed-noisy-receiver={size}") for size in (0.5, 120))
    assert value(noisy, "full_speed_scatter_mm") > 2 * max(value(quiet, "full_speed_scatter_mm"), 0.05)
    doubts = [
        next(m.uncertainty for m in r.measurements if m.name == "full_speed_late_mm") for r in (quiet, noisy)
    ]
    assert doubts[1] < 1.2 * doubts[0]


def test_the_drift_of_a_free_carrier_is_its_offset(run_plan):
    record = run_plan(short(setups='[{ arrangement = "b", m = 4 }]'), "unlocked-carriers=-0.05")
    assert record.outcome == "FAIL"
    assert value(record, "carrier_drift_hz") == pytest.approx(0.05, abs=0.001)


def test_an_odd_m_works_on_one_line_and_unwired_outputs_are_not_claimed(run_plan, tmp_path):
    fixture = fixture_until(tmp_path, "[wiring.clocked]")
    record = run_plan(short(fixture=fixture, setups='[{ arrangement = "a", m = 3 }]'), "speed-deaf-receiver")
    assert record.outcome == "PASS"
    assert value(record, "speed_error_max_pct") < 0.05
    assert not [
        m for m in record.measurements if re.match("full_speed|speed_(outputs|alarm|reading|harm)", m.name)
    ]
    untested = {each.what for each in record.not_tested}
    assert {"Arrangement (b)", "The unit's gate output"} <= untested
    assert "full_speed_missed" in [each.measurement for each in record.not_tested]


def test_a_receiver_is_judged_only_in_the_arrangements_that_it_can_be_set_to(run_plan, tmp_path):
    fixture = fixture_until(tmp_path, "[wiring.relays]")
    record = run_plan(short(fixture=fixture, setups='[{ arrangement = "c" }, { arrangement = "a" }]'))
    assert record.outcome == "PASS"
    assert [row[1] for row in exhibit(record, "decoder: moved passes").rows] == ["not judged", "9"]


@pytest.mark.parametrize(
    ("points", "spoil", "message"),
    [
        ((0, 200), lambda v: v / 4, "No reconstruction filter explains"),
        ((200, 2000), lambda v: v + 0.002 * v**2, "rig's own second harmonic"),
        ((200, 2000), lambda v: v / 2, "dB from the plan's drive"),
        ((20_000, 10**6), lambda v: v * np.linspace(0.7, 1, v.size), "a pass unlike the one sent"),
    ],
)
def test_a_stimulus_that_was_not_delivered_is_the_rigs_error(run_plan, monkeypatch, points, spoil, message):
    play = ScpiGenerator.play

    def faulty(generator, first, *others, **options):
        if isinstance(first, Arbitrary) and points[0] < first.volts.size < points[1]:
            first = replace(first, volts=spoil(first.volts))
        play(generator, first, *others, **options)

    monkeypatch.setattr(ScpiGenerator, "play", faulty)
    record = run_plan(short())
    assert record.outcome == "ERROR"
    assert message in record.message
    assert "FAIL" not in {m.verdict for m in record.measurements}


def test_a_carriage_that_runs_slow_is_the_rigs_error(run_plan, monkeypatch):
    start = GrblCarriage.start

    def slowly(carriage, moves):
        start(carriage, [replace(move, speed_m_s=0.98 * move.speed_m_s) for move in moves])

    monkeypatch.setattr(GrblCarriage, "start", slowly)
    record = run_plan(short())
    assert record.outcome == "ERROR"
    assert "0.977 m/s, not 1.000 m/s" in record.message  # Grbl's step timer loses 0.3 % more


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"setups": '[{ arrangement = "b", m = 3 }]'}, "m = 3 is odd"),
        (
            {"setups": '[{ arrangement = "b", modulation = "psk", phases = 4 }]'},
            "does not drop out with m = 2",
        ),
        ({"setups": '[{ arrangement = "b", m = 4, modulation = "psk", phases = 8 }]'}, "a multiple of 8"),
        ({"setups": '[{ arrangement = "c", modulation = "am" }]'}, "no f1 to carry it"),
        ({"setups": '[{ arrangement = "a", m = 6 }]'}, "cannot set it to any of these"),
        ({"setups": '[{ arrangement = "c" }]'}, "played_km_h: a pass can be played only"),
        ({"overspeed_trials_pct": "[0, 2]"}, "a trial on each side"),
        ({"overspeed_trials_pct": "[]"}, "a trial on each side"),
        ({"overspeed_trials_pct": "[0, 5.2]"}, "none from 4.2 to 5.8"),
        ({"rate_hz": "100000"}, "rate_hz: is too low"),
        ({"gaps_mm": "[100]"}, "Keep every gap within 75 mm"),
        ({"changing_gap_mm": "[20, 20]"}, "does not change"),
        (
            {"setups": '[{ arrangement = "a", m = 4 }]', "played_km_h": "[600]", "played_gap_mm": "5"},
            "too brief",
        ),
    ],
)
def test_a_plan_that_cannot_work_is_refused_with_the_reason(tmp_path, settings, message):
    (tmp_path / "plan.toml").write_text(short(**settings), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_plan(str(tmp_path / "plan.toml"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[200, 500]", "[200, 350, 500]", "exactly two crossings"),
        ("uncrossed = 3", "", "wiring.analog.uncrossed"),
        ("end_mm = 750", "end_mm = 400", "whole length"),
        ("start_mm = 450", "start_mm = 200", "beyond first_loop"),
        ('"a"\nm = 2', '"b"\nm = 3', "odd m"),
    ],
)
def test_a_fixture_that_cannot_work_is_refused_with_the_reason(tmp_path, old, new, message):
    text = system_named("speed").fixture.read_text(encoding="utf-8")
    (tmp_path / "unit.toml").write_text(text.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_fixture("unit.toml", tmp_path)
