"""Calibrating an emulated rig in an imperfect laboratory, and what runs then make of it."""

import json
import shutil
import threading
from datetime import UTC, datetime, timedelta
from unittest.mock import Mock

import pytest
from pypdf import PdfReader

from fixtures.files.datafile import InputError
from fixtures.systems.standard import EMULATED, load_standard
from instruments.errors import Cancelled, RigError
from procedures.acquisition.events import RunObserver
from procedures.acquisition.session import Session
from procedures.calibration import acquire, measure
from procedures.framework.plan import load_plan
from procedures.framework.replay import replay
from reports import calibrations
from reports.record import Correction, Job
from reports.store import Store
from rig.bench.file import load_bench
from rig.run.calibration import Calibrator, for_run, objection, rig_name
from rig.run.runner import Request, Unattended, run
from rig.simulation.emulated_bench import EmulatedBench
from rig.simulation.emulation import Emulation
from rig.simulation.lab import parse_lab
from tests.plans import write_bench

HARSH = ("ordinary", "metal-bed=20", "mount-pitch=0.5", "home-shift=-0.8")
PLAN = 'format = 1\nname = "two-gaps"\nextends = "phase-reversal"\n[procedures.phase-reversal]\n'
PLAN += "gaps_mm = [10, 30]\nspeed_m_s = 1.0\ncarrier_hz = 87000\ndrive_v = 4.0\n"


def calibrator(bench, store, **options):
    return Calibrator(bench, store, Unattended(), threading.Event(), RunObserver(), **options)


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    """A data folder and a bench file, calibrated at 30 kHz in the HARSH laboratory with a bad unit on the bench."""
    folder = tmp_path_factory.mktemp("calibrated")
    with EmulatedBench(Emulation(7, {"crossing-shift": 5.0}, lab=parse_lab(HARSH))) as bench:
        config = load_bench(write_bench(folder / "bench.toml", bench.config))
        with Store(folder / "data") as store:
            return folder / "data", calibrator(config, store).calibrate(load_plan("phase-reversal"))


@pytest.fixture
def served(calibrated, tmp_path):
    """Serves that rig on another day, with any changes to its laboratory. Gives the options that name it."""
    shutil.copytree(calibrated[0], tmp_path / "data", dirs_exist_ok=True)
    (tmp_path / "plan.toml").write_text(PLAN, encoding="utf-8")
    benches = []

    def served(*lab, defects=None, **tables):
        benches.append(EmulatedBench(Emulation(2, defects or {}, lab=parse_lab([*HARSH, *lab]))).__enter__())
        return "--bench", write_bench(tmp_path / "bench.toml", benches[-1].config, **tables), "--json"

    yield served
    for each in benches:
        each.__exit__()


def page_one(data):
    return " ".join(PdfReader(next(data.rglob("*.pdf"))).pages[0].extract_text().split())


def test_each_imperfection_is_found_within_its_uncertainty(calibrated):
    found = {each.name: each for each in calibrated[1].corrections}
    true = {"home_mm": -0.8, "pitch_deg": 0.5, "bed_depth_mm": 20, "cable_pf": 200, "relay_ohm": 0.1}
    true |= {"gain_0_db": -0.0966, "phase_0_deg": -8.531}  # of 1 / (1 + j 30/200)
    for name, value in true.items():
        assert abs(found[name].value - value) <= found[name].uncertainty < abs(value), name
    assert calibrated[1].mounting["plate"]["metal"] == "aluminium"


def test_a_shifted_crossing_is_measured_at_another_carrier_and_replays_by_itself(served, looprig, tmp_path):
    options = served(defects={"crossing-shift": 0.6})
    status, out, _ = looprig("run", tmp_path / "plan.toml", "--serial", "A", *options)
    result = json.loads(out)
    crossing = next(each for each in result["measurements"] if each["name"] == "crossing_error_max_mm")
    assert status == 0
    assert abs(crossing["value"] - 0.6) <= crossing["uncertainty"] < 0.15
    assert "not calibrated" not in page_one(tmp_path / "data")
    (tmp_path / "data" / calibrations.FILE).unlink()
    with Store(tmp_path / "data") as store:
        stored = store.record(result["run_id"]).measurements
        assert replay(store, result["run_id"]).measurements == stored
    assert {"metal bed", "mount's pitch"} <= next(
        m for m in stored if m.name == crossing["name"]
    ).budget.keys()


def test_without_calibration_the_same_laboratory_fails_a_good_unit_and_page_one_says_why(looprig, tmp_path):
    (plan := tmp_path / "plan.toml").write_text(PLAN, encoding="utf-8")
    assert looprig("run", plan, "--serial", "A", *(f"--lab={each}" for each in HARSH))[0] == 1
    assert "free space was assumed" in page_one(tmp_path / "data")


def test_a_failed_check_bars_runs_until_one_passes(served, looprig, tmp_path):
    moved = served("home-shift=-0.6")
    status, out, _ = looprig("calibrate", "--check", *moved)
    assert (status, json.loads(out)["results"][0]["value"]) == (3, pytest.approx(0.2, abs=0.06))
    status, out, _ = looprig("run", tmp_path / "plan.toml", "--serial", "A", *moved)
    assert (status, "Position is out by" in json.loads(out)["message"]) == (3, True)
    mended = served()
    assert looprig("calibrate", "--check", "--chart", tmp_path / "checks.svg", *mended)[0] == 0
    assert "Pitch of the mount" in (tmp_path / "checks.svg").read_text(encoding="utf-8")
    bench = load_bench(mended[1])
    found, now = calibrations.history(tmp_path / "data", rig_name(bench)), datetime.now(UTC)
    assert [each.passed for each in found.checks] == [False, True]
    assert objection(found, bench, now) == ""
    assert "overdue" in objection(found, bench, now + timedelta(hours=25))
    assert "overdue" in objection(found, bench, now - timedelta(hours=1))
    assert "has run out" in objection(found, bench, now + timedelta(days=366))


@pytest.mark.parametrize(
    ("plan", "tables", "said"),
    [
        ("address", {}, "was not calibrated. Run `looprig calibrate` with this plan"),
        (
            "phase-reversal",
            {"carriage": {"home_position_mm": 1900.5}},
            "carriage.home_position_mm has changed",
        ),
        ("phase-reversal", {"calibration": {"check_hours": 1e-9}}, "overdue"),
    ],
)
def test_a_calibration_that_does_not_hold_makes_a_run_an_error(served, tmp_path, plan, tables, said):
    request = Request(load_plan(plan), Job(serial="A"), load_bench(served(**tables)[1]), certify=False)
    with Store(tmp_path / "data") as store:
        record = run(request, store).record
    assert (record.outcome, said in record.message) == ("ERROR", True), record.message


def test_the_standards_own_errors_are_not_taken_for_a_distant_bed(store):
    standard = load_standard().model_copy(update={"serial": "EMULATED-5"})  # it is near its tolerances
    made = calibrator(Emulation(10**9 + 5), store, standard=standard).calibrate(load_plan("phase-reversal"))
    assert "plate" not in made.mounting and made.accuracy["bed_per_m2"] > 50


def test_a_log_cut_short_cannot_hide_a_failed_check(calibrated, tmp_path):
    data, calibration = shutil.copytree(calibrated[0], tmp_path / "data"), calibrated[1]
    whole = (data / calibrations.FILE).read_bytes()
    failed = calibrations.Check(
        rig=calibration.rig, calibration=1, time=datetime.now(UTC), by="", problem="Cut."
    )
    calibrations.add(data, failed)
    (data / calibrations.FILE).write_bytes(whole)
    assert "ends at entry 1" in objection(
        calibrations.history(data, calibration.rig), Emulation(), failed.time
    )


@pytest.mark.parametrize(
    ("lab", "spacing_mm", "said"),
    [
        ("steel-bed=8", 30, "A metal bed lies 8.0 mm under"),
        ("rail-bow=1.8", 30, "Shim the rail"),
        ("vibration=0", 22, ""),
    ],
)
def test_a_rig_that_cannot_be_corrected_is_refused_with_the_reason(store, monkeypatch, lab, spacing_mm, said):
    from fixtures.dut_models import standard as model

    def built(stated, *rest):
        return model.BuiltStandard(
            stated.model_copy(update={"line": stated.line.model_copy(update={"spacing_mm": spacing_mm})}),
            *rest,
        )

    monkeypatch.setattr(model, "build", built)
    bench, plan = Emulation(lab=parse_lab([lab])), load_plan("phase-reversal")
    said = said or "check that the file is this standard's"
    with pytest.raises(RigError, match=said):
        calibrator(bench, store).calibrate(plan)
    assert calibrations.history(store.folder, rig_name(bench)).calibration is None
    record = run(Request(plan, Job(serial="A"), bench, certify=False), store).record
    assert (record.outcome, said in record.message) == ("ERROR", True)
    assert "until it is mended and `looprig calibrate` accepts it" in record.message


@pytest.mark.parametrize("error", [Cancelled(), RigError("The DAQ does not answer.")])
def test_a_first_calibration_that_is_stopped_or_breaks_down_bars_nothing(store, monkeypatch, error):
    monkeypatch.setattr(measure, "calibrate", Mock(side_effect=error))
    with pytest.raises(type(error)):
        calibrator(Emulation(), store).calibrate(load_plan("phase-reversal"))
    assert for_run(store.folder, Emulation(), load_plan("phase-reversal"), {"digitizer"}) is None


def test_a_calibration_clears_a_first_refusal(calibrated, tmp_path):
    made = calibrated[1]
    about = {"rig": made.rig, "calibration": 0, "time": made.time, "by": ""}
    calibrations.add(tmp_path, calibrations.Check(**about, problem="Shim the rail.", refused=True))
    assert "Shim" in objection(calibrations.history(tmp_path, made.rig), Emulation(), made.time)
    assert objection(calibrations.history(tmp_path, "another rig"), Emulation(), made.time) == ""
    calibrations.add(tmp_path, made)
    assert objection(calibrations.history(tmp_path, made.rig), Emulation(), made.time) == ""


def test_a_standard_that_is_out_of_date_or_badly_drawn_is_refused(store, tmp_path):
    text = EMULATED.read_text(encoding="utf-8")
    (path := tmp_path / "standard.toml").write_text(text.replace("2099-", "2019-"), encoding="utf-8")
    with pytest.raises(RigError, match="ran out on 2019-12-31"):
        calibrator(Emulation(), store, standard=load_standard(path)).calibrate(load_plan("phase-reversal"))
    path.write_text(text.replace("-180, -40,", "-80, -40,"), encoding="utf-8")
    with pytest.raises(InputError, match=r"standard\.toml: line\.crossings_mm: list 5 or more"):
        load_standard(path)


def test_a_motor_that_interferes_is_an_error_that_names_the_frequency(store):
    bench = Emulation(lab=parse_lab(["stepper-spur=20"]))
    record = run(Request(load_plan("phase-reversal"), Job(serial="A"), bench, certify=False), store).record
    assert (record.outcome, "30.31 kHz on `antenna`" in record.message) == ("ERROR", True)
    assert record.self_test[-1].value == pytest.approx(20, rel=0.1)
    assert {each.verdict for each in record.measurements} == {"NOT_MEASURED"}


def test_a_check_does_not_clear_a_refused_calibration(calibrated, tmp_path):
    data, calibration = shutil.copytree(calibrated[0], tmp_path / "data"), calibrated[1]
    about = {"rig": calibration.rig, "calibration": 1, "time": datetime.now(UTC), "by": ""}

    def barred():
        return objection(calibrations.history(data, calibration.rig), Emulation(), datetime.now(UTC))

    calibrations.add(data, calibrations.Check(**about, problem="Input 3 is dead.", refused=True))
    fine = calibration.corrections[0].model_copy(update={"value": 0.0})
    calibrations.add(data, calibrations.Check(**about, results=(fine,)))
    assert "Input 3 is dead" in barred()
    calibrations.add(data, calibration.model_copy(update={"number": 2}))
    assert barred() == ""


def test_a_refusal_is_logged_as_one_and_a_failed_check_outlives_a_stop(served, tmp_path, monkeypatch):
    def stop(*_):
        raise Cancelled

    def refuse(*_):
        raise measure.Uncorrectable("Input 3 is dead.")

    bench = load_bench(served()[1])
    out = Correction(name="home_mm", title="Position", value=1.0, unit="mm", uncertainty=0.1)
    monkeypatch.setattr(measure, "check", lambda *_: [calibrations.Change(out)])
    monkeypatch.setattr(measure, "calibrate", refuse)
    monkeypatch.setattr(Session, "park", stop)
    with Store(tmp_path / "data") as store:
        with pytest.raises(Cancelled):
            calibrator(bench, store).check()
        assert calibrations.history(store.folder, rig_name(bench)).last_check.failures == [out]
        with pytest.raises(RigError):
            calibrator(bench, store).calibrate(load_plan("phase-reversal"))
        assert calibrations.history(store.folder, rig_name(bench)).refusal == "Input 3 is dead."


def test_a_drift_that_passes_the_check_is_within_the_uncertainty_of_runs(served, looprig, tmp_path):
    options = served("home-shift=-0.87", defects={"crossing-shift": 0.6})
    status, out, _ = looprig("calibrate", "--check", *options)
    position, warning = json.loads(out)["results"][0], json.loads(out)["warning_limits"]["home_mm"]
    assert (status, position["uncertainty"]) == (0, pytest.approx(1.5 * warning))
    assert warning < abs(position["value"])
    result = json.loads(looprig("run", tmp_path / "plan.toml", "--serial", "A", *options)[1])
    crossing = next(each for each in result["measurements"] if each["name"] == "crossing_error_max_mm")
    assert abs(crossing["value"] - 0.6) <= crossing["uncertainty"] > 2 * abs(position["value"])
    with Store(tmp_path / "data") as store:
        assert replay(store, result["run_id"]).measurements == store.record(result["run_id"]).measurements


def test_every_amplifier_is_checked_and_its_failure_outlasts_a_check_that_skips_it(
    calibrated, served, tmp_path
):
    made, bench = calibrated[1], load_bench(served()[1])
    sound = made.amplifiers["0"]  # the emulated amplifiers are alike
    drifted = [(hz, 1.03 * real, 1.03 * imaginary) for hz, real, imaginary in sound]
    amplifiers = {"0": sound, "3": sound, "4": drifted}
    calibrations.add(tmp_path / "data", made.model_copy(update={"number": 2, "amplifiers": amplifiers}))
    with Store(tmp_path / "data") as store:
        check = calibrator(bench, store).check()
    assert [each.name for each in check.failures] == ["level_4_db"]
    calibrations.add(store.folder, check.model_copy(update={"results": check.results[:6]}))
    found = calibrations.history(store.folder, made.rig)
    assert found.last_check.passed and "Level on input 4 is out" in objection(found, bench, check.time)
    charts = calibrations.control_charts(found.checks)
    assert [len(each.marks) for each in charts] == [4] * 5 + [2] + [4] * 4


def test_an_operator_is_told_the_inputs_from_the_first_mounting_on():
    session = Mock(fixture=None, **{"bench.changer": None, "limits.gap_m": (0.005, 0.06)})
    acquire.mount(session, load_standard().on_input(2))
    assert session.goto.call_args.args[1] == 0.06
    asked = session.ask.call_args.args[0]
    assert asked.startswith("Mount") and "amplifier of input 2" in asked and "contact to input 0" in asked


def test_a_renamed_rig_is_warned_that_it_has_lost_its_calibration(served, tmp_path, caplog):
    bench = load_bench(served(site={"station": "renamed"})[1])
    assert for_run(tmp_path / "data", bench, load_plan("phase-reversal"), {"digitizer"}) is None
    assert "has no calibration" in caplog.text
