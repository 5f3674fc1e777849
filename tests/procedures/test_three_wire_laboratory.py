"""Three-wire results taken over a metal bed, referred back, against the same unit run in free space."""

import numpy as np
import pytest

from fixtures.dut_models.three_wire import true_behaviour, unit
from fixtures.dut_models.three_wire.true_behaviour import TrueBehaviour
from procedures.framework.catalog import load_fixture
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.measurement import MeasuredValue
from procedures.systems.three_wire.laboratory import COUPLINGS, Changeover, Laboratory
from procedures.systems.three_wire.settings import Settings
from rig.simulation.lab import mounting_in
from rig.simulation.models import dut_for

DRAWING = load_fixture("three-wire")
LAB = Laboratory(DRAWING.mounted(mounting_in({"metal-bed": 40, "relay-resistance": 0.1})))


def widest_pass(drawing, gap_mm):
    behaviour = TrueBehaviour(dut_for(drawing, {}, 5).typical, drawing, Settings().model_dump())
    behaviour._pass("ground", "f2", gap_mm, widest=True)
    return [behaviour._found[f"widest_gap_{name}"][0] for name in ("level_min_v", "absent_depth_max_mm")]


def test_a_bed_fails_a_good_unit_at_the_drawn_gap_and_not_at_the_equivalent_one():
    level_v, depth_mm = widest_pass(DRAWING, 30)
    assert widest_pass(LAB.mounted, 30)[0] < 0.55 < level_v  # the built-in limit

    seen_v, seen_mm = widest_pass(LAB.mounted, 1e3 * LAB.gap_m(0.03))
    referred_v = LAB.level(MeasuredValue(seen_v), BenchAccuracy(), "vehicle", "ground", "f2", 0.03).value
    referred_mm = LAB.entry(MeasuredValue(seen_mm), "ground", "f2", 0.03).value
    assert seen_v - level_v > 0.03 and depth_mm - seen_mm > 5  # both flatter the unit
    assert referred_v == pytest.approx(level_v, abs=0.012)
    assert referred_mm == pytest.approx(depth_mm, abs=6)


NEAR = Laboratory(DRAWING.mounted(mounting_in({"metal-bed": 20})))


def leaving(lab):
    """Positions, and the ground's level of the vehicle's f3 at each, on the way out at 1 m/s."""
    running, x = true_behaviour._Running(dut_for(lab.mounted, {}, 5).typical()), np.arange(1.0, 1.65, 1e-4)
    seen = true_behaviour._Stretch(
        running, lab.mounted, x, 1e3 * lab.gap_m(0.02), ["select_f3", "vehicle_sends"]
    )
    return x, np.abs(seen.phasor("ground", "f3"))


def test_where_a_tone_ends_over_a_near_bed_is_referred_to_free_space(monkeypatch):
    monkeypatch.setattr(true_behaviour, "_STEP_S", 1e-4)
    monkeypatch.setattr(unit, "_KNOT", 0.005)
    (x, free_v), (_, seen_v) = leaving(Laboratory(DRAWING)), leaving(NEAR)
    for level_v in (0.5, 0.3):  # at which the tone ends, and absent is released
        true_m, seen_m = (x[each > level_v][-1] for each in (free_v, seen_v))
        fell = MeasuredValue(1e3 * (1.5 - seen_m), position_m=seen_m)
        shift_mm, _ = NEAR.fading_mm(fell, level_v, 1.0, "vehicle", "f3", 0.02)
        assert shift_mm == pytest.approx(1e3 * (seen_m - true_m), abs=1)
        assert level_v < 0.5 or abs(shift_mm) > 3


def test_the_sag_of_a_level_towards_the_ends_is_that_of_free_space():
    (x, free_v), (_, seen_v) = leaving(Laboratory(DRAWING)), leaving(NEAR)
    due, loop = (x > 1.2) & (x < 1.35), ("ground", "vehicle", "f3", 0.02)
    lowest = MeasuredValue(NEAR.along(seen_v[due], x[due], *loop).min())
    assert NEAR.level(lowest, BenchAccuracy(), *loop).value == pytest.approx(free_v[due].min(), abs=0.003)


def test_the_time_that_a_near_bed_saves_a_repair_is_in_the_budget():
    def recovery_ms(lab):
        settings = Settings().model_dump() | {"breaks": ["wire-1"]}
        settings["break_gap_mm"] = 1e3 * lab.gap_m(0.01, COUPLINGS[1:])
        behaviour = TrueBehaviour(dut_for(lab.mounted, {}, 5).typical, lab.mounted, settings)
        behaviour._breaks("ground", "f1", occupied=True)
        return behaviour._found["fault_recovery_max_ms"][0]

    seen_ms, change = recovery_ms(NEAR), Changeover("ground", 0.01, (("break_1",), "f01"), ((), "f1"))
    (standard_ms,) = NEAR.changeover_ms(change, seen_ms / 1e3, seen_ms / 1e3, 0.0).values()
    assert standard_ms == pytest.approx(recovery_ms(Laboratory(DRAWING)) - seen_ms, rel=0.3)
    assert Laboratory(DRAWING).changeover_ms(change, 0.1, 0.1, 0.0) == {}
