"""Every system's good unit passes its full built-in plan, and every defect fails a measurement that it names."""

import pytest

from benchmarks.diagnosis import judged
from procedures.framework.catalog import load_fixture, systems
from procedures.framework.plan import load_plan
from procedures.framework.replay import replay
from rig.simulation.models import defects_for, defects_of

DEFECTS = [
    pytest.param(system, d, id=f"{system}:{d.name}")
    for system in systems()
    for d in defects_for(load_fixture(system))
]


@pytest.mark.parametrize("system", systems())
def test_a_good_unit_passes_and_replays_exactly(system, run_plan, store):
    record = run_plan(system, seed=7)
    assert record.outcome == "PASS", (record.message, [m for m in record.measurements if m.verdict != "PASS"])
    again = replay(store, record.run_id)
    assert (again.outcome, again.measurements, again.sections) == (
        "PASS",
        record.measurements,
        record.sections,
    )


@pytest.mark.parametrize(("system", "defect"), DEFECTS)
def test_a_defect_fails_a_measurement_that_it_names(system, defect, run_plan):
    record = run_plan(system, defect.name)
    failed = {m.name: m for m in record.measurements if m.verdict == "FAIL"}
    assert record.outcome == "FAIL", record.message
    assert set(defect.caught_by) <= {m.name for m in record.measurements}
    assert any(name in failed and failed[name].where for name in defect.caught_by), list(failed)
    assert judged(defect.name, record.diagnoses) == "right", record.diagnoses


def test_acceptance_holds_every_procedure_with_its_own_limits():
    acceptance = load_plan("acceptance")
    assert sorted(planned.name for planned in acceptance.procedures) == systems()
    for system in systems():
        assert load_plan(system).limits.items() <= acceptance.limits.items()


def test_defect_names_are_unique():
    names = [defect.name for system in systems() for defect in defects_of(system)]
    assert len(names) == len(set(names))
