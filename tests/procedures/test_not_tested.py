"""What a plan or a fixture's wiring leaves out is said, and a plan that no unit could pass is refused."""

import copy
import json
from dataclasses import replace

import pytest

from fixtures.files.datafile import InputError
from procedures.framework.plan import load_plan, plan_from
from procedures.framework.replay import replay
from reports import omissions
from reports.store import rows
from rig.station import views

CLOSE = """
format = 1
system = "phase-reversal"
name = "Close crossings"
[line]
end_mm = 700
crossings_mm = {crossings}
[wiring.analog]
antenna = 0
line_current = 1
"""


def plan_file(folder, system, settings):
    path = folder / "plan.toml"
    text = f'format = 1\nname = "p"\nextends = "{system}"\n[procedures.{system}]\n{settings}\n'
    path.write_text(text, encoding="utf-8")
    return str(path)


def changed(system, change):
    data = copy.deepcopy(load_plan(system).data)
    change(data["procedures"][system])
    return plan_from(data, "test")


def setting(**values):
    return lambda table: table.update(values)


def unwire(*lines):
    def change(table):
        fixture = table["fixture"]
        for line in lines or list(fixture["wiring"]["clocked"]):
            del fixture["wiring"]["clocked"][line]
        for address in fixture.get("addresses", {}).values():
            if address["output"] not in fixture["wiring"]["clocked"]:
                address["output"] = None

    return change


def unwire_one_address(table):
    unwire(next(iter(table["fixture"]["addresses"].values()))["output"])(table)


def test_the_built_in_plans_leave_nothing_out():
    assert load_plan("acceptance").not_tested == []


@pytest.mark.parametrize(
    ("system", "change", "said"),
    [
        ("phase-reversal", setting(gaps_mm=[10]), "one gap"),
        ("phase-reversal", setting(gaps_mm=[10, 10.001]), "too near"),
        ("phase-reversal", setting(gaps_mm=[20, 21, 22]), "too near"),
        ("address", unwire(), "address_outputs_missed"),
        ("address", unwire("count"), "count_pulses_missed"),
        ("address", unwire_one_address, "The receiver's output for address"),
        ("point-code", unwire(), "code_outputs_missed"),
        ("point-code", unwire("reversal"), "code_pulses_missed"),
        ("point-code", lambda table: table["fixture"].update(phases=[2]), "data_error_bound_8_phase"),
        ("speed", unwire(), "full_speed_missed"),
        ("speed", unwire("gate"), "speed_reading_error_max_pct"),
        ("speed", unwire("reversal"), "The unit's reversal output"),
        ("speed", setting(setups=[{"arrangement": "c"}], played_km_h=[]), "carrier_drift_hz"),
        ("speed", setting(changing_gap_mm=None), "speed_changing_gap_error_pct"),
        ("speed", setting(changing_gap_mm=[10, 10.01]), "The effect of a changing gap"),
        ("speed", setting(played_km_h=[5]), "A missed overspeed alarm"),
        ("speed", setting(played_km_h=[300]), "A false overspeed alarm"),
        ("three-wire", setting(senders=["ground"]), "The vehicle as sender"),
        ("three-wire", setting(breaks=["wire-1", "wire-1p", "wire-2"]), "fault_masking_max_ms"),
        ("three-wire", setting(widest_gap_mm={"ground": 20, "vehicle": 20}), "widest_gap_errors"),
    ],
)
def test_every_limit_is_either_applied_or_named_with_its_own_reason(system, change, said):
    plan = changed(system, change)
    assert said in " ".join(omissions.sentences(plan.not_tested))
    assert {each.measurement for each in plan.not_tested} - {""} == set(plan.limits) - set(plan.required)
    assert not [each for each in plan.not_tested if "these settings" in each.why]


def test_a_measurement_that_a_procedure_forgets_to_list_is_still_named():
    planned = changed("phase-reversal", setting(gaps_mm=[10])).procedures[0]
    silent = replace(planned, system=replace(planned.system, omissions=lambda *_: ()))
    assert [each.measurement for each in silent.not_tested] == [
        "null_drift_max_mm",
        "sway_loss_max_db",
        "immunity_min_db",
    ]


def test_a_run_and_its_replay_say_what_was_not_tested(looprig, tmp_path):
    plan = plan_file(tmp_path, "phase-reversal", "gaps_mm = [10, 10.001]")
    status, out, _ = looprig("run", plan, "--serial", "W1", "--defect", "tilted-coil", "--json")
    result = json.loads(out)
    assert (status, result["not_tested"]) == (0, ["null_drift_max_mm"])
    assert "null_drift_max_mm" not in [each["name"] for each in result["measurements"]]
    assert json.loads(looprig("replay", result["run_id"], "--json")[1])["not_tested"] == result["not_tested"]
    assert "NOT TESTED: phase-reversal: Drift" in looprig("replay", result["run_id"])[1]
    assert "not tested: phase-reversal: Drift" in looprig("check", plan)[1]


def test_the_screen_qualifies_a_partial_pass_and_a_replay_drops_an_empty_one(run_plan, store, tmp_path):
    record = run_plan(plan_file(tmp_path, "phase-reversal", "gaps_mm = [10]"))
    shown = views.verdict(record, certified=False)
    assert "not tested" in shown["meaning"]
    assert "null_drift_max_mm" in shown["not_tested"][0]

    drift = record.measurements[-1].model_copy(update={"name": "null_drift_max_mm"})
    old = record.model_copy(update={"not_tested": [], "measurements": [*record.measurements, drift]})
    assert b"not_tested" not in rows.to_json(old)  # as release 0.1 wrote and hashed it

    class Earlier:
        database = store.database
        capture_names, load_capture = store.capture_names, store.load_capture
        record = staticmethod(lambda run_id: old)

    again = replay(Earlier, record.run_id)
    assert (again.measurements, again.not_tested) == (record.measurements, record.not_tested)


@pytest.mark.parametrize(("crossings", "widest_mm"), [([200, 300, 500, 520], 25), ([200, 212, 500], 12)])
def test_a_gap_too_wide_for_close_crossings_is_refused_and_the_advised_one_passes(
    run_plan, tmp_path, crossings, widest_mm
):
    (tmp_path / "line.toml").write_text(CLOSE.format(crossings=crossings), encoding="utf-8")
    settings = 'fixture = "line.toml"\ngaps_mm = {}'
    with pytest.raises(InputError, match=f"gaps_mm: at a gap of 30 mm.*within {widest_mm} mm"):
        load_plan(plan_file(tmp_path, "phase-reversal", settings.format([10, 30])))
    assert run_plan(plan_file(tmp_path, "phase-reversal", settings.format([widest_mm]))).outcome == "PASS"


@pytest.mark.parametrize("system", ["address", "point-code"])
def test_other_lines_refuse_a_gap_at_which_their_crossings_are_lost(tmp_path, system):
    with pytest.raises(InputError, match="gaps_mm: at a gap of 200 mm, a unit built exactly as drawn"):
        load_plan(plan_file(tmp_path, system, "gaps_mm = [10, 200]"))


def test_a_point_code_whose_nulls_push_each_other_too_far_is_refused():
    def crowd(table):
        line = table["fixture"]["line"]
        line["crossings_mm"] = [mm / 4 for mm in line["crossings_mm"]]
        table["gaps_mm"] = [20]

    with pytest.raises(InputError, match=r"gaps_mm: at a gap of 20 mm.*the code is misread"):
        changed("point-code", crowd)
