import json
import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.diagnosis import judged
from fixtures.files.datafile import InputError
from fixtures.systems.block import LEAKY_FIXTURE
from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from procedures.framework.catalog import load_fixture
from procedures.framework.plan import load_plan
from procedures.framework.replay import replay
from procedures.framework.step import StepData
from procedures.metrology.accuracy import BenchAccuracy
from procedures.systems.block.steps.leaky_cable import ISOLATION, MEASURES
from rig.qualification import matrix
from rig.qualification.laboratory import Laboratory
from rig.qualification.population import draw_defects
from rig.simulation.models import defects_of, dut_for

CABLE_DEFECTS = [each for each in defects_of("block") if each.only]
SHORT = """
format = 1
name = "short"
extends = "block-leaky"
[procedures.block]
fixture = "unit.toml"
gaps_mm = [{gap_mm}]
speeds_m_s = [1.1]
faults = ["cable_break"]
"""


@pytest.fixture
def plan(tmp_path):
    """A short plan for three of the built-in cables, with some values changed."""

    def plan(more="", gap_mm=20, **values):
        text = re.sub(r"(?m)^\w+_4 = .*", "", LEAKY_FIXTURE.read_text(encoding="utf-8"))
        for key, value in {"boundaries_mm": [0, 350, 700, 1050], "numbers": [7, 0, 3], **values}.items():
            text = re.sub(rf"(?m)^{key} = .*", "" if value is None else f"{key} = {value}", text)
        (tmp_path / "unit.toml").write_text(text + more, encoding="utf-8")
        (tmp_path / "short.toml").write_text(SHORT.format(gap_mm=gap_mm), encoding="utf-8")
        return str(tmp_path / "short.toml")

    return plan


def test_a_good_unit_passes_near_its_true_values_and_replays(plan, run_plan, store):
    record, loaded = run_plan(plan(), seed=3), load_plan(plan())
    assert record.outcome == "PASS", (record.message, [m for m in record.measurements if m.verdict != "PASS"])
    truth = dut_for(loaded.procedures[0].fixture, {}, 3).true_values(loaded.data["procedures"]["block"])
    results = {m.name: m for m in record.measurements}
    for name in (spec.name for spec in MEASURES):
        assert abs(results[name].number - truth[name]) < 1.5 * results[name].uncertainty < 1.5, name
    assert replay(store, record.run_id).measurements == record.measurements

    stored = (store.load_capture(record.run_id, name) for name in store.capture_names(record.run_id))
    captures = {each.name: each for each in (Capture.from_stored(*each) for each in stored)}
    limits = {name: (limit.low, limit.high) for name, limit in loaded.limits.items()}

    def judge(spoilt):
        return loaded.procedures[0].steps[1].evaluate(StepData(captures | spoilt, BenchAccuracy(), limits))

    with pytest.raises(RigError, match="did not change when relay `hybrid_port`"):
        judge({"hybrid-leaked": captures["hybrid-sent"]})
    silent = judge({name: replace(each, phasors=0 * each.phasors) for name, each in captures.items()})
    assert [each.value for each in silent.values.values()] == [None] * len(MEASURES)


@pytest.mark.parametrize("defect", CABLE_DEFECTS, ids=lambda each: each.name)
def test_a_cables_defect_fails_what_it_names(defect, plan, run_plan):
    record = run_plan(plan(), defect.name)
    failed = {m.name for m in record.measurements if m.verdict == "FAIL"}
    assert failed >= set(defect.caught_by), record.message
    assert (ISOLATION.name in failed) == (ISOLATION.name in defect.caught_by)
    assert judged(defect.name, record.diagnoses) == "right", record.diagnoses


def test_loops_know_nothing_of_the_cable(looprig):
    names, loops = {each.name for each in CABLE_DEFECTS}, load_plan("block")
    assert "leaky_cable" not in loops.data["procedures"]["block"]["fixture"]
    assert not loops.not_tested
    assert names.isdisjoint(name for _, name in matrix.defects(Laboratory(loops.data)))
    assert names <= {name for _, name in matrix.defects(Laboratory(load_plan("block-leaky").data))}
    drawing, rng = load_fixture("block"), np.random.default_rng(0)
    assert names.isdisjoint(name for _ in range(50) for name in draw_defects(drawing, rng))
    status, _, error = looprig("run", "block", "--serial", "B-1", "--defect", "block-lossy-cable")
    assert status
    assert "Run plan block-leaky" in " ".join(error.split())
    listed = json.loads(looprig("defects", "--json")[1])
    assert {each["name"] for each in listed if each["plan"] == "block-leaky"} == names


def test_predict_does_not_take_the_cable_for_a_loop(looprig):
    status, _, error = looprig("predict", str(LEAKY_FIXTURE), "--gap", "20")
    assert status
    assert "only loops can be predicted" in " ".join(error.split())


def test_init_writes_a_plan_for_the_cable(looprig, tmp_path):
    assert looprig("init", str(tmp_path / "mine"), "--system", "block-leaky")[0] == 0
    assert {spec.name for spec in MEASURES} <= set(load_plan(str(tmp_path / "mine/plan.toml")).required)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hybrid_port": None}, "hybrid_port: is missing"),
        ({"slot_pitch_mm": 200}, "gives block 1 2 slots"),
        ({"slot_db": -20, "loss_db_m": 0.1}, "the slots alone take"),
        ({"gain_db": "60\nturns = 9"}, "a dipole, not a coil"),
        ({"more": '[plate]\nmetal = "steel"\ndepth_mm = 20'}, "without reflections"),
        ({"transmitter_ma": 20}, "the echo fades"),
        ({"squelch_mv": 200}, "the number fades"),
        ({"transmitter_ma": 300}, "heard in block 2 too"),
    ],
)
def test_a_drawing_that_cannot_work_is_refused(plan, changes, message):
    with pytest.raises(InputError, match=message):
        load_plan(plan(**changes))
