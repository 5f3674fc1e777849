"""A simulated shift at the station, in Chromium, with the slips of a real one.

    python -m tests.station.shift [--scans 200] [--seed 1]

The operator scans each unit until the screen shows its PASS. At the end, the store must hold each unit once, in
order, with the serial, order, plan, operator and reference tick that were meant. Exit status 1 if it does not.
"""

import argparse
import random
import sys
import tempfile
from collections import Counter
from contextlib import closing
from itertools import zip_longest
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from rig.station.accounts import Accounts
from tests.station.driving import (
    CHROMIUM_FLAGS,
    PASSWORD,
    Site,
    add_instant_plan,
    begin,
    ended,
    find_chromium,
)
from tests.station.scanner import ENDINGS, Scanner

OPERATORS = ("Operator 1", "Engineer 1")
PLANS = ("instant-a", "instant-b")
_AT_REST = "body:not(.offline) #serial:read-write:visible"


class Shift:
    def __init__(self, site, context, seed):
        self.site, self.context, self.random = site, context, random.Random(seed)
        self.meant, self.slips, self.rescans = [], Counter(), 0
        self.system = site.system()
        for name in PLANS:
            add_instant_plan(site, name)
        self.operator, self.order, self.reference = OPERATORS[0], "", False
        self._sign_in(context.new_page())
        self._open()
        self.job_changed(None)

    def work(self, scans):
        """Every slip comes once, in a random order, before any comes again."""
        slips = []
        for number in range(scans):
            slips = slips or self.random.sample(SLIPS, len(SLIPS))
            slip = slips.pop()
            self.slips[slip.__name__] += 1
            stem = self.random.choice(["SN-", "lr ", "7", "A/b_"])
            serial = f"{stem}{self.random.randrange(10 ** self.random.randint(1, 8))}.{number}"
            self.ending, self.key_ms = self.random.choice(list(ENDINGS)), self.random.uniform(1, 45)
            slip(self, serial)
            if not self._passed(serial):
                self.rescans += 1
                self.clean(serial)
                assert self._passed(serial), (
                    f"a clean scan of {serial!r} after {slip.__name__} was not tested"
                )
            self.meant.append((serial, self.order, self.plan, self.operator, self.reference))
            self.reference = False

    def wrong(self):
        """Pairs of what was meant and what is stored, wherever they differ."""
        store = self.site.station.store
        records = map(store.record, reversed(store.run_ids()))
        stored = [
            (r.job.serial, r.job.order, r.plan_name, r.job.operator, r.job.reference_unit) for r in records
        ]
        return [pair for pair in zip_longest(self.meant, stored) if pair[0] != pair[1]]

    def clean(self, serial):
        self._scan(serial)
        self._finish()

    def typed_by_hand(self, serial):
        self.scanner.type(serial, "Enter")

    def double_read(self, serial):
        self._scan(serial)
        self._scan(serial, after_ms=self.random.choice([2, 20, 150, 600]))
        self._finish()

    def stalled_scanner(self, serial):
        cut = self.random.randrange(1, len(serial))
        self.scanner.scan(serial[:cut], "none", self.key_ms)
        self._scan(serial[cut:], after_ms=self.random.uniform(100, 3000))
        self._finish()

    def stray_keys_first(self, serial):
        self.scanner.type("xq"[: self.random.randint(1, 2)])
        self._scan(serial, after_ms=self.random.uniform(500, 5000))
        self._finish()

    def wrong_barcode(self, serial):
        self.clean(self.random.choice([self.order, "PART#4471"]))
        expect(self.page.locator("#outcome")).to_have_text("NOT STARTED")
        self.clean(serial)

    def focus_elsewhere(self, serial):
        self.page.focus(self.random.choice(["#change-job", "#start", "text=Sign out", "text=History"]))
        self.clean(serial)

    def reload_in_mid_scan(self, serial):
        self.scanner.scan_across_a_reload(serial, self.random.randrange(1, len(serial)), self.ending)
        self._finish()

    def page_reopened(self, serial):
        self.page.close()
        self._open()
        self.clean(serial)

    def restart(self, serial):
        self.site.stop()
        expect(self.page.locator("#offline")).to_be_visible()
        self.clean(serial)
        self.site.start()
        self.page.wait_for_selector(_AT_REST)

    def operator_changed_in_another_tab(self, serial):
        self.operator = OPERATORS[self.operator == OPERATORS[0]]
        self._sign_in(self.context.new_page())
        expect(self.page.locator("#me")).to_have_text(self.operator)
        self.page.wait_for_selector(_AT_REST)
        self.clean(serial)

    def job_changed(self, serial):
        """The unit is scanned too soon, while the order's box still has the focus."""
        self.order, self.plan = f"PO-{self.random.randrange(10_000):04}", self.random.choice(PLANS)
        self.reference = self.random.random() < 0.3
        self.page.click("#change-job")
        if serial and self.random.random() < 0.5:
            self._scan(self.order)
        else:
            self.scanner.type(self.order)
        if serial:
            self._scan(serial)
        self.page.select_option("#plan", self.plan)
        self.page.set_checked("#reference", self.reference)
        self.page.click("#confirm-job")
        expect(self.page.locator("#job-order")).to_have_text(self.order)
        self.page.wait_for_selector(_AT_REST)

    def job_change_abandoned(self, serial):
        self.page.click("#change-job")
        self._scan("PO-OTHER")
        self.page.click("#cancel-job")
        self.clean(serial)

    def factory_system_cuts_in(self, serial):
        ended(self.system, begin(self.system, PLANS[0], f"MES {serial}", order="MES-1"))
        self.meant.append((f"MES {serial}", "MES-1", PLANS[0], "MES", False))
        expect(self.page.locator("#verdict-serial")).to_have_text(f"MES {serial}")
        self.clean(serial)

    def _scan(self, text, after_ms=None):
        self.scanner.scan(text, self.ending, self.key_ms, after_ms)

    def _finish(self):
        if self.ending == "none":
            self.scanner.press("Enter", 700)

    def _passed(self, serial):
        self.page.wait_for_selector(_AT_REST)
        return [self.page.text_content(each) for each in ("#outcome", "#verdict-serial")] == ["PASS", serial]

    def _sign_in(self, page):
        page.goto(f"{self.site.url}/sign-in?next=/account")
        page.fill("[name=name]", self.operator)
        page.fill("[name=password]", PASSWORD)
        page.get_by_role("button", name="Sign in").click()
        page.wait_for_selector("#me")
        page.close()

    def _open(self):
        self.page = self.context.new_page()
        self.page.goto(self.site.url)
        self.page.wait_for_selector(_AT_REST)
        self.scanner = Scanner(self.page)


SLIPS = [
    Shift.clean,
    Shift.typed_by_hand,
    Shift.double_read,
    Shift.double_read,
    Shift.stalled_scanner,
    Shift.stray_keys_first,
    Shift.wrong_barcode,
    Shift.focus_elsewhere,
    Shift.reload_in_mid_scan,
    Shift.page_reopened,
    Shift.restart,
    Shift.operator_changed_in_another_tab,
    Shift.job_changed,
    Shift.job_change_abandoned,
    Shift.factory_system_cuts_in,
]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scans", type=int, default=200, help="how many units are scanned")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    expect.set_options(timeout=60_000)
    with (
        tempfile.TemporaryDirectory() as data,
        closing(Site(Path(data))) as site,
        sync_playwright() as playwright,
    ):
        for name in OPERATORS:
            Accounts(site.data).add_user(name, ["operator"], PASSWORD)
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=CHROMIUM_FLAGS)
        shift = Shift(
            site.start(), browser.new_context(viewport={"width": 1024, "height": 600}), options.seed
        )
        shift.work(options.scans)
        wrong = shift.wrong()
    for name, count in sorted(shift.slips.items()):
        print(f"{count:4} {name.replace('_', ' ')}")
    print(f"{len(shift.meant)} runs meant, {shift.rescans} units scanned again, {len(wrong)} stored wrongly.")
    for meant, stored in wrong:
        print(f"meant {meant}, stored {stored}")
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main())
