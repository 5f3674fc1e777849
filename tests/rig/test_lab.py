"""The imperfect laboratory, and real parts in it."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from fixtures.dut_models.model import Response, Tone
from fixtures.files.datafile import InputError
from fixtures.physics.plate import Plate
from procedures.framework.catalog import load_fixture
from rig.simulation.emulated_bench import EmulatedBench
from rig.simulation.emulation import Emulation
from rig.simulation.lab import IMPERFECTIONS, mounting_in, parse_lab
from rig.simulation.twin.room import SPUR_HZ, Room
from tests.plans import QUICK


def test_ordinary_is_everything_and_a_named_size_overrides_it():
    assert set(parse_lab(["ordinary"])) == set(IMPERFECTIONS) - {"steel-bed"}
    for order in (1, -1):
        lab = parse_lab(["ordinary", "steel-bed=25", "vibration=0"][::order])
        assert mounting_in(lab).plate == Plate(metal="steel", depth_mm=25, thickness_mm=5)
        assert (lab["vibration"], lab["home-shift"]) == (0, 0.3)


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        (["metalbed"], "Did you mean `metal-bed`"),
        (["metal-bed=2"], "from 5 to 1000"),
        (["home-shift=nan"], "give a number"),
        (["ordinary=2"], "has no size"),
        (["metal-bed", "steel-bed"], "one bed"),
    ],
)
def test_a_bad_laboratory_is_refused(texts, words):
    with pytest.raises(InputError, match=words):
        parse_lab(texts)


def test_every_size_in_range_can_be_mounted():
    for end in (0, 1):
        lab = parse_lab(f"{n}={each.sizes[end]}" for n, each in IMPERFECTIONS.items() if n != "metal-bed")
        assert mounting_in(lab).plate.depth_mm == lab["steel-bed"]


def test_the_listing_names_them_all(looprig):
    assert [each["name"] for each in json.loads(looprig("defects", "--lab", "--json")[1])] == list(
        IMPERFECTIONS
    )


def test_the_pitch_is_the_slope_of_the_rail():
    lab, x = parse_lab(["rail-bow=0.5"]), np.linspace(-0.1, 1.9, 201)
    _, gap = Room(lab, 1).carried(x, x, np.full(x.size, 0.02), None)
    held = mounting_in(lab)
    assert (gap[0], gap[100], gap[-1]) == pytest.approx((0.02, 0.0195, 0.02))
    nose_up_deg = -(held.pitch_deg + held.pitch_deg_m * x)
    assert nose_up_deg == pytest.approx(np.degrees(np.gradient(gap, x, edge_order=2)), abs=1e-9)


def test_drift_follows_the_clock():
    room, tones = Room(parse_lab(["thermal-drift=2"]), 1), {"antenna": [Tone(3e4, np.ones(1))]}
    times_s = np.arange(0, 1200.0, 10)
    gains = np.array(
        [room.amplify(tones, ["antenna"], t, None)["antenna"][0].phasor[0].real for t in times_s]
    )
    assert np.ptp(gains) == pytest.approx(800e-6, rel=0.01)
    assert [1 - room.scale_ratio(t) for t in times_s] == pytest.approx((gains - 1) * 11 / 200)


class Probe:
    """A unit that notes what reaches it, and gives 1 V at 100 kHz on both its signals."""

    step_s = idle_step_s = 1e-4

    def __init__(self):
        self.seen = []

    def respond(self, stimulus):
        self.seen.append(stimulus)
        tones = [Tone(1e5, np.ones(stimulus.time_s.size, dtype=complex))]
        return Response({"antenna": tones, "line_current": tones})


def probed(monkeypatch, system, *lab, speed_mm_s=0.0):
    probe = Probe()
    monkeypatch.setattr("rig.simulation.emulated_bench.dut_for", lambda *_: probe)
    world = EmulatedBench(Emulation(flawless=True, lab=parse_lab(lab))).world
    world.stage = SimpleNamespace(axes_mm=lambda t: (speed_mm_s * t, 0 * t), offset_mm=lambda: None)
    drawing = load_fixture(system)
    world.mount(drawing)
    return world, probe, drawing.wiring


@pytest.mark.parametrize("speed_mm_s", [0, 500])
def test_the_amplifier_and_the_spur_are_on_antenna_signals_alone(monkeypatch, speed_mm_s):
    lab = "amplifier-pole=1e5", "stepper-spur=20", "vibration", "home-shift=2"
    world, probe, wiring = probed(monkeypatch, "phase-reversal", *lab, speed_mm_s=speed_mm_s)
    world.start((wiring.analog["antenna"], wiring.analog["line_current"]), (10.0, 10.0), 1e6, 0, 100)
    volts = world.take(100_000).volts
    heard, spur = (
        volts @ np.exp(-2j * np.pi * hz * np.arange(100_000) / 1e6) / 50_000 for hz in (1e5, SPUR_HZ)
    )
    assert heard == pytest.approx([1 / (1 + 1j), 1], abs=1e-3)
    assert np.abs(spur) == pytest.approx([0.02 * bool(speed_mm_s), 0], abs=1e-4)
    stimulus = probe.seen[0]
    astray_m = stimulus.position_m - (1.9 + speed_mm_s / 1e3 * stimulus.time_s) - 0.002
    assert (np.abs(astray_m).max(), np.ptp(stimulus.gap_m) / 2) == pytest.approx(
        [1e-5 * bool(speed_mm_s)] * 2, abs=1e-7
    )


@pytest.mark.parametrize(("lab", "changes"), [((), 1), (("relay-bounce",), 5)])
def test_the_unit_sees_a_relay_bounce(monkeypatch, lab, changes):
    world, probe, wiring = probed(monkeypatch, "block", *lab)
    for _ in range(100):  # a driver writes the whole port again and again
        world.drive_relay(wiring.relays["power"], True)
        world.advance(1e-4)
    world.static_input(0)  # the unit is brought up to the present when it is read
    assert np.count_nonzero(np.diff([each.relays["power"] for each in probe.seen])) == changes
    assert world.relay_contact(wiring.relays["power"])


def test_an_uncalibrated_bench_shows_its_laboratory(looprig, tmp_path):
    (tmp_path / "quick.toml").write_text(QUICK)
    lab = "--lab", "amplifier-pole", "--lab", "home-shift=0.6"
    out = looprig("run", tmp_path / "quick.toml", "--serial", "1", "--data", tmp_path / "d", "--json", *lab)[
        1
    ]
    values = {each["name"]: each["value"] for each in json.loads(out)["measurements"]}
    assert values["antenna_phase_error_deg"] == pytest.approx(np.degrees(np.arctan(0.15)), abs=0.4)
    assert values["crossing_error_max_mm"] == pytest.approx(0.6, abs=0.07)


@pytest.mark.parametrize(
    ("antenna", "tables"),
    [
        ("tuning_nf = 26\nq = 20\ncore_permeability = 10\ngain_db = -5", ""),
        ("bandwidth_hz = 6e4\nwinding_pf = 5000\nstray_pf = 1", "[line.feeder]\nlength_mm = 3e5"),
        ("", '[plate]\nmetal = "steel"\ndepth_mm = 10\nthickness_mm = 2'),
    ],
)
def test_a_good_unit_with_real_parts_passes(run_plan, tmp_path, antenna, tables):
    wiring = load_fixture("phase-reversal").wiring.analog
    (tmp_path / "own.toml").write_text(
        f'format = 1\nsystem = "phase-reversal"\nname = "own"\ndrawing_number = "D-1"\n'
        f"[wiring.analog]\nantenna = {wiring['antenna']}\nline_current = {wiring['line_current']}\n"
        f"[line]\nend_mm = 700\ncrossings_mm = [200, 300, 500]\n[antenna]\n{antenna}\n{tables}\n"
    )
    record = run_plan(QUICK + 'fixture = "own.toml"\ncarrier_hz = 30000\n')
    values = {each.name: each.value for each in record.measurements}
    assert record.outcome == "PASS", values
    assert values["antenna_phase_error_deg"] < 0.6
    assert values["hysteresis_max_mm"] < 0.04
    assert values["level_error_max_db"] < 0.35
