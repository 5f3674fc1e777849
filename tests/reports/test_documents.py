"""What was tested, the trace of requirements, the budgets' annex and the dossier, as a reader finds them."""

import base64
import hashlib
import io
import json
import re
import shutil
from pathlib import Path

import pytest
from PIL import Image
from pypdf import PdfReader

from reports.certificate import logo, order
from reports.certificate.editions import concede, issue
from reports.control.standing import note_repair
from reports.errors import NotUsable
from reports.record import Calibration, Job, Omission, PlanControl, Setup, Site, TermBasis
from tests.reports.samples import START, finished, keep, measurement, section
from tests.reports.test_certificate import pages


def picture(size=(900, 300), kind="PNG", mode="RGBA"):
    data = io.BytesIO()
    Image.new(mode, size, "navy").save(data, kind)
    return data.getvalue()


def test_page_one_says_what_was_tested_where_and_when(store, tmp_path):
    (tmp_path / "logo.png").write_bytes(picture())
    site = Site(station="S", zone="JST", utc_offset_s=9 * 3600, logo=logo.read(tmp_path / "logo.png"))
    (tmp_path / "logo.png").unlink()
    setup = Setup(
        procedure="phase-reversal",
        title="Phase reversal",
        fixture="pair",
        drawing_number="DWG-17",
        drawing_revision="D",
        carriers_hz=[30e3],
        gap_m=(0.01, 0.03),
        speed_m_s=0.5,
    )
    daq = finished().instruments[0].model_copy(update={"calibration_certificate": "CAL-0042"})
    plan = {"name": "p", "product": {"name": "Crossed line", "revision": "C"}}
    plan["procedures"] = {"phase-reversal": {"offsets_mm": [8, -8]}}
    job = Job(serial="A", part="IRL-200", lot="L-52")
    path = issue(store, keep(store, job=job, site=site, plan=plan, setups=[setup], instruments=[daq]).run_id)
    first, second = pages(path)
    expected = (
        "Crossed line",
        "IRL-200, revision C",
        "L-52",
        "offsets -8, 0, 8 mm DWG-17, revision D 30 10 to 30 0.5",
        "Page 1 of 2",
    )
    assert [words for words in expected if words not in first] == []
    assert "2026-03-02 18:30:00 JST (UTC+09:00)" in first  # 09:30 UTC
    assert "CAL-0042" in second and "Page 2 of 2" in second
    assert [each.image.size for each in PdfReader(path).pages[0].images] == [(425, 142)]


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        (b"<svg/>", "PNG or JPEG"),
        (picture()[:200], "PNG or JPEG"),
        (picture(kind="GIF", mode="P"), "PNG or JPEG"),
        (picture((6000, 6000), mode="1"), "pixels"),
        (b"0" * 6_000_000, "5 MB"),
    ],
    ids=["svg", "cut", "gif", "pixels", "bytes"],
)
def test_a_logo_that_cannot_be_used_is_refused_by_name(tmp_path, data, problem):
    (tmp_path / "logo.png").write_bytes(data)
    with pytest.raises(NotUsable, match=problem) as refusal:
        logo.read(tmp_path / "logo.png")
    assert "logo.png" in str(refusal.value)


def test_the_noisiest_logo_is_kept_small(tmp_path):
    Image.effect_noise((850, 330), 200).convert("CMYK").save(tmp_path / "logo.jpg")
    assert len(base64.b64decode(logo.read(tmp_path / "logo.jpg"))) < 75_000


def test_the_annex_prints_each_term_and_the_true_coverage_factor(store):
    # By hand: u = 0.05, and Welch–Satterthwaite gives 4 / 0.8⁴ = 9.77 degrees of freedom.
    basis = {
        "scatter": TermBasis(type="A", source="five repeats", dof=4),
        "scale": TermBasis(type="B", source="its sheet"),
    }
    result = measurement(
        budget={"scale": 0.03, "scatter": 0.04}, basis=basis, coverage_factor=2.29, uncertainty=0.1145
    )
    old = measurement("old_mm", budget={"encoder": 0.012})
    text = " ".join(pages(issue(store, keep(store, measurements=[result, old]).run_id)))
    assert "scatter A five repeats 0.040 4 scale B its sheet 0.030 ∞" in text
    assert "k = 2.29, so U = 0.11 mm 0.050 9.77" in text
    assert "0.31 ± 0.11 2.29 ≤ 1" in text
    assert "encoder – not stated 0.012 ∞" in text
    assert re.findall(r"k = 2(?![.\d])", text) == ["k = 2"]  # for the old result alone


def test_a_pass_shows_the_requirements_that_it_does_not_cover(store):
    plan = {
        "name": "p",
        "requirements": {"4.1": "In place.", "4.2": "Upright.", "4.3": "Noted.", "7.3": "Insulated."},
        "citations": {"crossing_error_max_mm": ["4.1"], "drift_mm": ["4.1", "4.2"], "noted": ["4.3"]},
    }
    drift = Omission(procedure="phase-reversal", what="Drift", why="one gap", measurement="drift_mm")
    results = [measurement(), measurement("noted", high=None)]  # a value that nothing limits tests nothing
    first, *rest = pages(
        issue(store, keep(store, plan=plan, not_tested=[drift], measurements=results).run_id)
    )
    assert "Nothing in this test covers these requirements: 4.2, 4.3, 7.3." in first
    assert "tested only in part: 4.1." in first
    assert "0.310 ± 0.024 mm, limit ≤ 1 mm PASS 4.1 drift_mm one gap NOT TESTED" in " ".join(rest)


@pytest.fixture
def tested(store):
    minutes = iter(range(100))

    def tested(serial, outcome="PASS", *, simulated=False, **job):
        job = Job(serial=serial, **{"order": "PO-7", "lot": "L-1", **job})
        return keep(store, outcome=outcome, minute=next(minutes), job=job, simulated=simulated).run_id

    return tested


@pytest.fixture
def dossier(looprig, store, tmp_path):
    def dossier(*more):
        path = tmp_path / "dossier.pdf"
        status, out, err = looprig(
            "dossier", "--order", "PO-7", "-o", path, "--json", "--data", store.folder, *more
        )
        assert status == 0, err
        return path, json.loads(out)

    return dossier


def test_a_dossier_shows_each_units_standing_and_holds_its_certificate(looprig, store, tested, dossier):
    tested("GOOD")
    note_repair(store, tested("MENDED", "FAIL"), "Wire re-clamped.", "Fitter 1")
    tested("mended")
    concede(store, tested("WAIVED", "FAIL"), "Approver 1", ["crossing_error_max_mm"], "Letter 12.")
    tested("RELAPSED")
    tested("RELAPSED", "FAIL", order="")  # a failure counts under any order, and no later run hides it
    tested("RELAPSED", "ABORTED")
    tested("RELAPSED", simulated=True)
    tested("TRAINEE", simulated=True)
    tested("GOLDEN", reference_unit=True)
    tested("ELSEWHERE", order="PO-70")
    path, about = dossier()
    assert {each["serial"]: (each["standing"], each["accepted"]) for each in about["units"]} == {
        "GOOD": ("passed", True),
        "mended": ("retested", True),
        "WAIVED": ("concession", True),
        "RELAPSED": ("failed", False),
    }
    text = pages(path)
    for words in (
        "NOT ACCEPTED",
        "Units tested: 4. Passed: 2. Accepted on concession: 1. Not accepted: 1.",
        "Do not ship these units: RELAPSED.",
        "simulated runs under this order: GOLDEN, TRAINEE.",
    ):
        assert words in text[0]
    summary = " ".join(page for page in text if page.startswith("Test dossier"))
    assert all(
        words in summary for words in ("Letter 12.", "1.520 ± 0.024", "Wire re-clamped.", "2027-01-31")
    )
    attached = PdfReader(path).attachments
    for unit in about["units"]:
        (original,) = attached[f"{unit['certificate']}.pdf"]
        assert original == store.certificate(unit["run_id"]).read_bytes()
        assert hashlib.sha256(original).hexdigest() == unit["sha256"]
        page = int(re.search(rf"{unit['certificate']} .*?(?:countersigned|Approver 1) (\d+)", summary)[1])
        assert f"No. {unit['certificate']} Page 1 of" in text[page - 1]
    assert len(attached) == 6  # with document.json and MENDED's failure report

    status, out, _ = looprig("verify", path, "--json", "--data", store.folder)
    assert (status, json.loads(out)["units"]) == (0, about["units"])
    path.write_bytes(path.read_bytes().replace(b"RELAPSED", b"RELEASED", 1))
    assert looprig("verify", path, "--data", store.folder)[0] == 1


def test_a_dossier_says_all_passed_only_if_all_did(store, tested, dossier):
    tested("A")
    concede(store, tested("B", "FAIL", lot="L-2"), "Approver 1", ["crossing_error_max_mm"], "Letter 12.")
    tested("C", "FAIL", lot="L-3")
    tested("C", lot="L-3", reference_unit=True)  # which releases nothing
    tested("D", "ERROR", lot="L-4")
    statuses = [pages(dossier("--lot", f"L-{n}")[0])[0].split("PO-7 ")[1][:10] for n in (1, 2, 3, 4)]
    assert statuses == ["ALL PASSED", "CONCESSION", "NOT ACCEPT", "NOT ACCEPT"]


def test_a_dossier_holds_back_a_unit_in_doubt(store, dossier):
    spoilt = {"outcome": "ERROR", "measurements": [measurement(verdict="FAIL")]}
    keep(store, job=Job(serial="AFTER", order="PO-7"))
    for serial in ("AFTER", "BEFORE"):
        keep(store, serial, plan_name="other", **spoilt)
    keep(store, job=Job(serial="BEFORE", order="PO-7"))
    path, about = dossier()
    held = [(each["serial"], each["standing"]) for each in about["units"] if not each["accepted"]]
    assert held == [("AFTER", "in doubt"), ("BEFORE", "in doubt")]
    assert "Do not ship these units: AFTER, BEFORE." in pages(path)[0]


def test_no_other_plan_order_or_rig_check_hides_a_failure(looprig, store, dossier):
    def ran(serial, plan, outcome="PASS", order="PO-7", **job):
        job = Job(serial=serial, order=order, **job)
        return keep(store, outcome=outcome, minute=store.count(), job=job, plan_name=plan).run_id

    def waive(run_id):
        concede(store, run_id, "Approver 1", ["crossing_error_max_mm"], "Letter 12.")

    ran("HALF", "a", "FAIL")
    waive(ran("HALF", "b", "FAIL"))
    first = ran("BOTH", "a", "FAIL")
    waive(ran("BOTH", "b", "FAIL"))
    waive(first)
    ran("BEFORE", "b", "FAIL", order="")
    ran("BEFORE", "a")
    ran("CHECK", "a")
    ran("CHECK", "b", "FAIL", order="")
    ran("CHECK", "b", order="", reference_unit=True)
    ran("CLEARED", "b", "FAIL", order="")
    ran("CLEARED", "b", order="")
    ran("CLEARED", "a")
    ran("WIDE", "a", "FAIL", order="ｐｏ-７ ")
    path, about = dossier()
    assert {(each["serial"], each["plan"]): each["standing"] for each in about["units"]} == {
        ("HALF", "a"): "failed",
        ("HALF", "b"): "concession",
        ("BOTH", "a"): "concession",
        ("BOTH", "b"): "concession",
        ("BEFORE", "a"): "retested",
        ("BEFORE", "b"): "failed",
        ("CHECK", "a"): "failed",
        ("CLEARED", "a"): "retested",
        ("WIDE", "a"): "failed",
    }
    assert len({each["run_id"] for each in about["units"]}) == 9
    assert "Do not ship these units: BEFORE, CHECK, HALF, WIDE." in pages(path)[0]
    assert looprig("unit", "status", "CHECK", "--data", store.folder)[1].count(": Failed") == 2


def test_verify_names_a_dossiers_unit_whose_plan_had_changed(looprig, store, dossier):
    keep(store, job=Job(serial="A", order="PO-7"), control=PlanControl(changed=True))
    path, about = dossier()
    assert about["units"][0]["plan_changed"]
    assert "passed, PLAN CHANGED" in looprig("verify", path, "--data", store.folder)[1]


def test_a_dossier_cites_the_rigs_calibration_or_says_that_there_was_none(store, dossier):
    standard = {
        "name": "Reference line",
        "serial": "R1",
        "certificate": "CAL-9",
        "calibration_due": "2027-05-01",
    }
    empty = {"settings": {}, "corrections": [], "mounting": {}, "accuracy": {}, "amplifiers": {}}
    figures = {"home_mm": 0, "gap_mm": 0, "frequency_hz": 3e4, "span_mm": (0, 1)}
    made = Calibration(number=4, rig="Rig 1", time=START, by="", standard=standard, **empty, **figures)
    for serial, calibration in (("A-10", None), ("A-9", made)):
        job = Job(serial=serial, order="PO-7")
        keep(store, job=job, calibration=calibration, sections=[section(exhibits=[])])
    path, about = dossier()
    first = pages(path)[0]
    assert "say what was assumed: A-10." in first
    assert "Rig 1 No. 4, 2026-03-02 09:30:00 UTC Reference line, serial R1, certificate CAL-9" in first
    assert [each["serial"] for each in about["units"]] == ["A-9", "A-10"]


def test_a_dossier_is_refused_with_the_reason(looprig, store, tested, tmp_path, monkeypatch):
    def refusal(number="PO-7", name="d.pdf"):
        status, _, err = looprig("dossier", "--order", number, "-o", tmp_path / name, "--data", store.folder)
        assert (status, (tmp_path / name).exists()) == (2, False)
        return err

    certificate = issue(store, tested("A"))
    assert "No unit has been tested under order 'PO-8'" in refusal("PO-8")
    assert "empty" in refusal(" ")
    assert ".pdf" in refusal(name="plan.toml")
    with monkeypatch.context() as patch:
        patch.setattr(order, "LARGEST_MB", 0.001)
        assert "each lot" in refusal()
    certificate.write_bytes(certificate.read_bytes() + b" ")
    assert "missing or damaged" in refusal()


def test_records_of_release_0_1_still_print(looprig, tmp_path):
    data = shutil.copytree(Path(__file__).with_name("store-0.1"), tmp_path / "old")
    run_id = next(data.rglob("*.pdf")).parent.name
    status, out, err = looprig("certificate", "reissue", run_id, "--reason", "New layout.", "--data", data)
    assert status == 0, err
    assert "Part number not stated" in pages(out.strip())[0]
