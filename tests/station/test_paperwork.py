"""An order at the station: its part and lot, the filters, the procedure and the dossier."""

from playwright.sync_api import expect

from reports.record import Job
from tests.reports.samples import keep
from tests.reports.test_certificate import pages
from tests.station.test_record_pages import download
from tests.station.using import expect_verdict, scan

PLAN = """
format = 1
name = "label"
product.part_number = "IRL-200"
[[checks]]
name = "label"
question = "Is the label legible?"
"""


def pdf(page, label):
    with page.expect_download() as started:
        page.get_by_role("button", name=label).click()
    return pages(started.value.path())


def test_an_order_from_the_procedure_to_the_dossier(site, screen):
    (site.data / "plans").mkdir(exist_ok=True)
    (site.data / "plans" / "label.toml").write_text(PLAN, encoding="utf-8")
    keep(site.station.store, job=Job(serial="OTHER", order="PO-8", part="IRL-200", lot="L-1"))
    page = screen()
    page.click("#change-job")
    page.select_option("#plan", "label")
    for name, text in {"order": "PO-7", "part": "IRL-300", "lot": "L-52"}.items():
        page.fill(f"#{name}", text)
    page.click("#confirm-job")
    expect(page.locator("#job-refusal")).to_contain_text("is for part 'IRL-200'")
    page.fill("#part", "")
    page.click("#confirm-job")
    expect(page.locator("#job-rest")).to_have_text("Lot L-52")
    scan(page, "SN-1")
    page.locator("#choices").get_by_role("button", name="FAIL").click()
    expect_verdict(page, "FAIL", "SN-1")

    page.goto(f"{site.url}/history?part=IRL-200")
    expect(page.locator("tbody tr")).to_have_count(2)
    page.get_by_label("Lot").fill("L-52")
    assert download(page, "ATML").count("<trc:TestResults ") == 1
    page.get_by_role("button", name="Search").click()
    expect(page.locator("tbody tr")).to_have_count(1)
    page.get_by_role("link", name="Procedure and dossier").click()
    assert "Is the label legible?" in " ".join(pdf(page, "Download the procedure"))
    assert "Do not ship these units: SN-1." in pdf(page, "Download the dossier")[0]
    page.get_by_label("Order").fill("<b>")
    page.get_by_role("button", name="Download the dossier").click()
    expect(page.locator("#problem")).to_contain_text("under order '<b>'")

    listed = page.request.get(f"{site.url}/api/runs?order=PO-7").json()
    assert [(each["serial"], each["part"], each["lot"]) for each in listed] == [("SN-1", "IRL-200", "L-52")]
