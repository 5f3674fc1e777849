import asyncio
import io
import json

import pytest
from pypdf import PdfReader

from reports.certificate.editions import countersign, issue, reissue
from reports.errors import Damaged, NotUsable
from reports.record import Chart, Diagnosis, Job, Omission, Record, Series, Table
from reports.signing import keys
from reports.signing.verification import Rejected, verify
from tests.reports.samples import finished, keep, measurement, opening, section


def pages(path):
    return [" ".join(page.extract_text().split()) for page in PdfReader(path).pages]


def test_page_one_gives_what_a_record_of_release_0_1_left_out(store):
    omitted = Table(
        title="Not tested", columns=["What", "Why"], rows=[["Played passes", "left out by the plan"]]
    )
    record = keep(store, sections=[section(exhibits=[omitted])], plan={"limits": {"drift_mm": {"high": 1}}})
    first, *rest = pages(issue(store, record.run_id))
    assert "Played passes left out by the plan" in first
    assert "drift_mm the plan's limit was not applied" in first.replace("’", "'")
    assert "every limit" not in first
    assert "Played passes" in " ".join(rest)


def test_only_a_whole_test_meets_every_limit(store):
    drift = Omission(procedure="phase-reversal", what="Drift", why="one gap", measurement="drift_mm")
    whole, partial = (pages(issue(store, keep(store, not_tested=each).run_id))[0] for each in ([], [drift]))
    assert ("meets every limit" in whole, "Not tested" in whole) == (True, False)
    assert ("meets every limit" in partial, "Drift (drift_mm) one gap" in partial) == (False, True)


def test_a_run_cut_short_names_what_had_not_passed_and_a_rig_error_blames_no_unit(store):
    cause = Diagnosis(procedure="phase-reversal", description="A crossing is out of place.")
    found = {"measurements": [measurement(value=0.99, verdict="INCONCLUSIVE")], "diagnoses": [cause]}
    error, aborted = (
        pages(issue(store, keep(store, each, each, **found).run_id))[0] for each in ("ERROR", "ABORTED")
    )
    assert all("Do not release the unit" in each and "0.990 ± 0.024" in each for each in (error, aborted))
    assert (cause.description in error, cause.description in aborted) == (False, True)


def test_a_certificate_says_who_what_and_by_which_rule(store):
    job = Job(serial="AB/12", operator="Operator 1", customer="Customer 1", order="PO-7")
    record = keep(store, job=job, sections=[section()], self_test=[measurement("loop_back_gain")])
    path = issue(store, record.run_id)
    text = pages(path)
    for words in (
        "Certificate of conformity",
        "AB/12",
        "Operator 1",
        "Customer 1",
        "PO-7",
        "ILAC-G8",
        "revision 1",
    ):
        assert words in text[0]
    whole = " ".join(text)
    for words in (
        "PXIe-6366",
        "2027-01-31",
        "loop_back_gain",
        "0.310",
        "± 0.024",
        "≤ 1",
        "Level along the track",
    ):
        assert words in whole
    assert "SIMULATED" not in whole
    for number, page in enumerate(text, 1):
        assert f"Page {number} of {len(text)}" in page
        assert f"{record.run_id}-1" in page
    assert "End of document" in text[-1]
    reader = PdfReader(path)
    assert Record.model_validate_json(reader.attachments["record.json"][0]) == record
    assert (reader.xmp_metadata.pdfaid_part, reader.xmp_metadata.pdfaid_conformance) == ("3", "B")
    assert issue(store, record.run_id) == store.certificate(record.run_id) == path


@pytest.mark.parametrize(
    ("outcome", "changes", "expected"),
    [
        ("FAIL", {}, ["Failure report", "crossing 3 at 500.0 mm", "1.520 ± 0.024 mm"]),
        ("INCONCLUSIVE", {}, ["inconclusive test", "0.990 ± 0.024 mm"]),
        ("ERROR", {"message": "Check the cable.", "measurements": [measurement()]}, ["cable", "NOT JUDGED"]),
        ("ABORTED", {"measurements": [], "instruments": []}, ["aborted test", "Nothing was measured"]),
        ("PASS", {"replay_of": "run-0"}, ["second judgement", "run-0"]),
        ("PASS", {"job": Job(serial="R", reference_unit=True)}, ["reference unit"]),
    ],
)
def test_nothing_else_looks_like_a_certificate_of_conformity(store, outcome, changes, expected):
    text = pages(issue(store, keep(store, outcome=outcome, **changes).run_id))
    assert [words for words in expected if words not in text[0]] == []
    assert "Certificate of conformity" not in " ".join(text)
    assert outcome == "PASS" or "PASS" not in text[0]


def test_one_emulated_instrument_marks_every_page(store):
    instrument = finished().instruments[0].model_copy(update={"emulated": True})
    results = [measurement(f"result_{index}") for index in range(60)]
    text = pages(issue(store, keep(store, instruments=[instrument], measurements=results).run_id))
    assert len(text) > 2
    assert all("SIMULATED" in page and "No real unit was tested" in page for page in text)
    assert "Certificate of conformity" not in text[0]
    assert all(each.name in " ".join(text) for each in results)


def test_any_text_is_printed_as_it_is_or_as_code_points(store):
    serial = "#panic() *b* $x$ \x1d\u202e\udcff \U00016fe4"  # few systems can draw the last
    chart = Chart(title="plot \U00016fe4", x_label="", y_label="", series=[])
    record = keep(store, serial, sections=[section(exhibits=[chart])])
    path = issue(store, record.run_id)
    text = pages(path)
    assert "#panic() *b* $x$" in text[0]
    assert "[U+001D][U+202E][U+DCFF] [U+16FE4]" in text[0]
    assert "plot [U+16FE4]" in " ".join(text)
    assert verify(path, keys.trusted(store.folder)).record.job.serial == serial


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_plot_that_cannot_be_drawn_does_not_cost_the_certificate(store):
    series = [Series(label="", x=[0, 1], y=[-1.7e308, 1.7e308])]
    chart = Chart(title="Huge", x_label="", y_label="", series=series)
    record = keep(store, sections=[section(exhibits=[chart])])
    assert "Huge could not be drawn" in " ".join(pages(issue(store, record.run_id)))


def test_an_open_run_has_no_certificate(store):
    record = finished()
    store.begin(opening(record))
    with pytest.raises(NotUsable, match="not finished"):
        issue(store, record.run_id)
    assert store.certificate(record.run_id) is None


def test_countersigning_and_reissuing_keep_every_edition(store):
    run_id = keep(store).run_id
    first = issue(store, run_id)
    original = first.read_bytes()
    for nobody in ("Operator 1", " ＯPERATOR  1 ", " "):
        with pytest.raises(NotUsable):
            countersign(store, run_id, nobody)

    async def from_a_server():
        return countersign(store, run_id, "Approver 1")

    second = asyncio.run(from_a_server())
    trusted = keys.trusted(store.folder)
    assert verify(second, trusted).manifest.approver == store.runs()[0].approver == "Approver 1"
    assert "Countersigned by Approver 1" in pages(second)[0]
    with pytest.raises(NotUsable, match="already countersigned"):
        countersign(store, run_id, "Approver 2")

    third = reissue(store, run_id, "The customer's copy was lost.")
    for words in (
        f"replaces no. {run_id}-2",
        f"original: no. {run_id}-1",
        "copy was lost",
        "Not countersigned",
    ):
        assert words in pages(third)[0]
    assert json.loads(PdfReader(third).attachments["certificate.json"][0])["number"] == f"{run_id}-3"
    assert (store.certificate(run_id), first.read_bytes()) == (third, original)

    pdf = second.read_bytes()
    end = sum(PdfReader(io.BytesIO(pdf)).get_fields()["Station"]["/V"]["/ByteRange"][2:])
    third.write_bytes(pdf[:end])
    with pytest.raises(Rejected, match="countersignature is missing"):
        verify(third, trusted)
    with pytest.raises(Damaged, match="reissue"):
        issue(store, run_id)
