"""Partial retests, concessions and released plans, through the command line."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
from pypdf import PdfReader

from fixtures.files.datafile import InputError
from procedures.framework.plan import load_plan
from procedures.framework.replay import replay
from procedures.framework.retest import carried_over
from reports import quality
from reports.record import Calibration, Job
from reports.store import Query
from rig.run.control import Retesting
from rig.run.runner import Request, run
from rig.simulation.emulation import Emulation
from tests.reports.samples import START
from tests.reports.test_order_and_damage import alter

BLOCK = Path(__file__).parents[2] / "benchmarks" / "short_plans" / "block.toml"

# A system whose unit is a JSON file. `Ratio` reads what `Supply` acquired; `Timing` does so only if told to.
SYSTEM = """
import json
from pathlib import Path

import looprig as lr


def unit():
    return json.loads(Path(__file__).with_name("unit.json").read_text())


class Reading(lr.Step):
    def __init__(self):
        self.measures = (lr.MeasurementSpec(self.title.lower(), self.title),)

    def acquire(self, bench):
        bench.keep(self.title, unit().get(self.title, 1))

    def evaluate(self, data):
        table = lr.Table(title=self.title, columns=["read"], rows=[[str(data.readings[self.title])]])
        return lr.StepResult({self.measures[0]: self.value(data)}, [table])

    def value(self, data):
        return data.readings[self.title]


class Gate(Reading):
    stop_on_fail = True


class Supply(Reading):
    pass


class Ratio(Reading):
    def value(self, data):
        return data.readings["Ratio"] / data.readings["Supply"]


class Noise(Reading):
    pass


class Timing(Reading):
    def value(self, data):
        return data.readings["Noise"] if data.readings["Timing"] == "as noise" else data.readings["Timing"]


SYSTEM = lr.System(
    name="box", title="Box", method="Reads a file.", settings=lr.Spec, drawing=lr.Fixture,
    steps=lambda *_: [Gate(), Supply(), Ratio(), Noise(), Timing()], fixture=Path(__file__).with_name("drawing.toml"),
)
"""
NAMES = ("gate", "supply", "ratio", "noise", "timing")


class Shop:
    def __init__(self, folder, looprig):
        self.folder, self.looprig, self.plan = folder, looprig, folder / "box.toml"
        (folder / "box.py").write_text(SYSTEM, encoding="utf-8")
        (folder / "drawing.toml").write_text(
            'format = 1\nname = "box"\nsystem = "box"\n[wiring]\nanalog = {}\n'
        )
        self.write_plan()

    def write_plan(self, high=5, revision="1"):
        limits = "".join(f"{name} = {{ high = {high} }}\n" for name in NAMES)
        head = f'format = 1\nname = "box"\nrevision = "{revision}"\nsystems = ["box.py"]\n[procedures.box]\n'
        self.plan.write_text(f"{head}[limits]\n{limits}", encoding="utf-8")

    def run(self, *options, serial="A-1", **unit):
        """The JSON of a run, or else the reason why it was refused."""
        (self.folder / "unit.json").write_text(json.dumps(unit))
        status, out, err = self.looprig("run", self.plan, "--serial", serial, "--json", *options)
        return err if status == 2 else json.loads(out) | {"status": status}

    def retest(self, *options, **unit):
        return self.run("--retest", "--repair", "Replaced R7", "--operator", "Op", *options, **unit)

    def ask(self, *arguments):
        status, out, err = self.looprig(*arguments, "--json")
        return err if status == 2 else json.loads(out)

    def standing(self):
        return self.ask("unit", "status", "a-1")[0]["standing"]


@pytest.fixture
def shop(tmp_path, looprig, monkeypatch):
    monkeypatch.setattr("rig.bench.changer.Changer.mount", lambda *_: None)  # a file needs no twin
    return Shop(tmp_path, looprig)


def text(pdf, pages=slice(1)):
    return " ".join(" ".join(page.extract_text() for page in PdfReader(pdf).pages[pages]).split())


def test_a_retest_repeats_what_failed_and_what_hangs_on_it_and_says_so(shop, store):
    first = shop.run("--order", "PO-7", Supply=9, Noise=2)
    assert (first["outcome"], shop.standing()) == ("FAIL", "failed")
    assert "no repair note" in shop.run("--retest")
    second = shop.retest(serial="ａ-１", Noise=99, Ratio=7)  # Noise is not measured again
    assert (second["outcome"], second["carried"]) == (
        "FAIL",
        dict.fromkeys(("noise", "timing"), first["run_id"]),
    )
    third = shop.retest("--also", "timing", Timing=3)
    assert (third["status"], third["carried"]) == (0, {"noise": first["run_id"]})
    assert [each["value"] for each in third["measurements"]] == [1, 1, 1, 2, 3]
    record = store.record(third["run_id"])
    assert [table.rows[0][0] for table in record.sections[0].exhibits] == ["1", "1", "1", "2", "3"]
    assert (record.job.order, shop.standing()) == ("PO-7", "retested")

    page_one = text(third["certificate"])
    assert all(
        each in page_one for each in (first["run_id"], second["run_id"], "Replaced R7", "PARTIAL RETEST")
    )
    assert f"noise · from earlier run {first['run_id']}" in text(third["certificate"], slice(None))
    assert replay(store, third["run_id"]).measurements == record.measurements
    shop.write_plan(high=1.5)
    stricter = replay(store, third["run_id"], load_plan(str(shop.plan)))
    assert [each.name for each in stricter.measurements if each.verdict == "FAIL"] == ["noise", "timing"]

    training = Query(population="training")
    figures = quality.first_pass_yield(store, training)
    assert (figures.units, figures.failed, figures.passed_on_retest) == (1, 1, 1)
    assert len(quality.capability(store, "noise", training, retests=True).recent) == 1
    assert shop.looprig("store", "check")[0] == 0


def test_what_a_gate_skipped_is_measured_and_old_data_is_never_mixed_with_new(shop):
    shop.run(Gate=9)
    assert shop.retest(Timing=9)["carried"] == {}
    mixed = shop.retest(Timing="as noise")  # it now wants a reading from before the repair
    assert (mixed["outcome"], shop.standing()) == ("ERROR", "failed")
    assert "box/noise" in mixed["message"]
    assert shop.retest("--also", "box/noise", Timing="as noise", Noise=9)["outcome"] == "FAIL"
    assert set(shop.retest()["carried"]) == {"supply", "ratio"}


def test_a_result_that_failed_before_a_rig_error_is_not_taken_from_an_older_run(shop):
    shop.run(Noise=9)
    spoilt = shop.run(Supply=9, Timing=[])
    assert spoilt["outcome"] == "ERROR"
    assert shop.retest(Supply=9)["outcome"] == "FAIL"


def test_a_retest_needs_the_same_calibration(shop, store):
    shop.run(Noise=9)
    empty = {key: {} for key in ("standard", "settings", "mounting", "accuracy", "amplifiers")}
    figures = {"home_mm": 0, "gap_mm": 0, "frequency_hz": 3e4, "span_mm": (0, 1), "corrections": []}
    made = Calibration(number=1, rig="Rig 1", time=START, by="", **empty, **figures)
    request = Request(load_plan(str(shop.plan)), Job(serial="A-1"), Emulation(), retest=Retesting("R7", "Op"))
    with pytest.raises(InputError, match="calibration is not the one"):
        run(replace(request, calibration=made), store)


def test_a_retest_needs_the_same_unit_the_same_plan_and_an_intact_record(shop, store):
    failed = shop.run("--lot", "L1", Noise=9)["run_id"]
    assert "no failure" in shop.retest(serial="A-2")
    assert "another unit" in shop.retest("--lot", "L2")
    assert "no procedure, step or measurement" in shop.retest("--also", "nois")
    shop.write_plan(high=10)
    assert "no longer exactly" in shop.retest()
    shop.write_plan()
    (shop.folder / "box.py").write_text(f"{SYSTEM}# edited\n", encoding="utf-8")
    assert "no longer exactly" in shop.retest()
    (shop.folder / "box.py").write_text(SYSTEM, encoding="utf-8")
    assert (store.count(), store.decisions(failed)) == (1, [])
    alter(store.folder, f"UPDATE records SET body = x'00' WHERE final AND run_id = '{failed}'")
    assert "can't be read" in shop.retest()


def test_a_concession_names_its_deviations_and_is_never_a_pass(shop, store):
    run_id = shop.run("--operator", "Op", Noise=6, Timing=6)["run_id"]

    def concede(*accepted, approver="Ap"):
        named = [each for name in accepted for each in ("--accept", name)]
        return shop.ask(
            "unit", "concede", run_id, "--approver", approver, "--reason", "Agreed, letter 12", *named
        )

    assert "noise, timing" in concede("noise")
    assert "someone else" in concede("noise", "timing", approver="OP")
    pdf = concede("noise", "timing")["certificate"]
    assert "already has" in concede("noise", "timing")
    assert shop.standing() == "concession"
    assert all(
        each in text(pdf) for each in ("CONCESSION", "Agreed, letter 12", "not a certificate of conformity")
    )
    assert "PASS" not in text(pdf)
    verified, (listed,) = shop.ask("verify", pdf), shop.ask("runs")
    assert (verified["outcome"], verified["concession"]["deviations"]) == ("FAIL", ["noise", "timing"])
    assert (listed["outcome"], listed["concession"]) == ("FAIL", True)
    assert "CONCESSION: the unit did not pass" in shop.looprig("verify", pdf)[1]
    assert quality.first_pass_yield(store, Query(population="training")).final == 0
    assert "CONCESSION" in text(
        shop.ask("certificate", "reissue", run_id, "--reason", "Address")["certificate"]
    )

    assert shop.looprig("unit", "repair", run_id, "--note", "Opened", "--by", "Op")[0] == 0
    assert (shop.standing(), shop.ask("runs")[0]["concession"]) == ("failed", False)
    assert "CONCESSION" not in text(store.certificate(run_id))
    assert "repaired" in concede("noise", "timing")
    run_id = shop.run(Gate=9)["run_id"]
    assert "not every deviation is known" in concede(*NAMES)


def test_a_changed_plan_is_flagged_and_only_released_ones_need_run(shop):
    first = shop.run(Noise=9)
    assert shop.looprig("plan", "require-release", "on")[0] == 0
    assert "is not released" in shop.run()
    shop.write_plan(high=10)
    assert "limits.noise.high from 5.0 to 10.0" in shop.ask("plan", "release", shop.plan, "--approver", "Ap")
    shop.looprig("plan", "require-release", "off")
    loosened = shop.run(Noise=9)
    assert (first["plan_changed"], loosened["plan_changed"], loosened["outcome"]) == (False, True, "PASS")
    page_one = text(loosened["certificate"])
    assert all(each in page_one for each in ("PLAN CHANGED", "5.0 to 10.0", first["run_id"], "not released"))
    assert loosened["plan_digest"][:16] in page_one
    assert "PLAN CHANGED" in shop.looprig("runs")[1]
    assert "PLAN CHANGED" in shop.looprig("verify", loosened["certificate"])[1]

    shop.looprig("plan", "require-release", "on")
    shop.write_plan(high=10, revision="2")
    assert shop.ask("plan", "release", shop.plan, "--approver", "Ap")["released_by"] == "Ap"
    assert "Released by Ap" in text(shop.run()["certificate"])
    shop.write_plan(high=11, revision="2")
    assert "has been changed" in shop.run()
    shop.write_plan(high=10, revision="2")
    shop.looprig("plan", "withdraw", "box", "--revision", "2", "--approver", "Ap", "--reason", "Superseded")
    assert "is not released" in shop.run()


def test_a_plan_has_one_digest_wherever_its_files_lie(shop, tmp_path_factory):
    elsewhere = Shop(tmp_path_factory.mktemp("elsewhere"), shop.looprig)
    assert len({each.ask("plan", "status", each.plan)["digest"] for each in (shop, elsewhere)}) == 1


def test_a_built_in_system_is_retested_by_step(store, run_plan):
    failed, plan = run_plan(BLOCK, "block-power-up-glitch"), load_plan(str(BLOCK))
    assert list(carried_over(plan, failed)) == ["block/check-in-and-check-out", "block/injected-faults"]
    request = Request(
        plan, Job(serial="T-1"), Emulation(), False, False, retest=Retesting("New firmware", "Op")
    )
    retested = run(request, store).record
    assert (failed.outcome, retested.outcome, len(retested.steps)) == ("FAIL", "PASS", 1)
    assert [each.name for each in retested.measurements] == [each.name for each in failed.measurements]
    assert len(retested.sections[0].exhibits) == len(failed.sections[0].exhibits)
    assert replay(store, retested.run_id).measurements == retested.measurements
