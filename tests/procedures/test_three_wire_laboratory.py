"""Three-wire results taken over a metal bed, referred back, against the same unit run in free space."""

import pytest

from fixtures.dut_models.three_wire.true_behaviour import TrueBehaviour
from procedures.framework.catalog import load_fixture
from procedures.metrology.accuracy import BenchAccuracy
from procedures.metrology.measurement import MeasuredValue
from procedures.systems.three_wire.laboratory import Laboratory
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
