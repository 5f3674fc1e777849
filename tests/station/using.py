"""What an operator does on the Test screen, and sees there."""

from playwright.sync_api import expect

from tests.station.scanner import Scanner


def set_job(page, plan, order="", reference=False):
    page.click("#change-job")
    page.select_option("#plan", plan)
    page.fill("#order", order)
    page.set_checked("#reference", reference)
    page.click("#confirm-job")
    expect(page.locator("#job-form")).to_be_hidden()
    expect(page.locator("#job-plan")).to_have_text(plan)


def scanner_at(page):
    """One for each page, so that its clock only runs forwards."""
    if not hasattr(page, "scanner"):
        page.scanner = Scanner(page)
    return page.scanner


def scan(page, serial, plan=None):
    expect(page.locator("#serial")).to_be_visible()
    if plan and page.text_content("#job-plan") != plan:
        set_job(page, plan)
    page.focus("#change-job")  # a scanner types wherever the focus is
    scanner_at(page).scan(serial)


def expect_verdict(page, outcome, serial):
    expect(page.locator("#verdict-serial")).to_have_text(serial)
    expect(page.locator("#outcome")).to_have_text(outcome)
    expect(page.locator("#outcome")).to_be_in_viewport(ratio=0.9)


def choice(page, name):
    return page.locator("#choices").get_by_role("button", name=name)
