import os
import shutil
from contextlib import closing

import pytest
from argon2 import PasswordHasher

from rig.station import accounts
from tests.station.driving import CHROMIUM_FLAGS, PASSWORD, USERS, Site, find_chromium


@pytest.fixture(scope="session")
def staffed(tmp_path_factory):
    """An accounts file with a user in each role. Their hashes are cheap, to keep the tests quick."""
    folder = tmp_path_factory.mktemp("staff")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(accounts, "PasswordHasher", lambda: PasswordHasher(1, 8, 1))
        staff = accounts.Accounts(folder)
    for name, roles in USERS.items():
        staff.add_user(name, roles, PASSWORD)
    return folder / accounts.FILE


@pytest.fixture
def new_site(tmp_path):
    """Not yet started, and without users."""
    with closing(Site(tmp_path / "data")) as site:
        yield site


@pytest.fixture
def site(new_site, staffed):
    shutil.copy(staffed, new_site.data)
    return new_site.start()


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright

    if (path := find_chromium()) is None:
        reason = "no Chromium on the PATH: install Debian's `chromium` to run the browser tests"
        (pytest.fail if os.environ.get("LOOPRIG_REQUIRE_ALL") else pytest.skip)(reason)
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=CHROMIUM_FLAGS)


@pytest.fixture
def screen(browser, site):
    """Opens a touch screen of the smallest size, signed in as someone. A script error fails the test."""
    contexts, errors = [], []

    def screen(name="Operator 1", path="/"):
        contexts.append(browser.new_context(viewport={"width": 1024, "height": 600}, has_touch=True))
        if name:
            cookie, value = site.cookie(name)
            contexts[-1].add_cookies([{"name": cookie, "value": value, "url": site.url}])
        page = contexts[-1].new_page()
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("console", lambda note: "Content Security" in note.text and errors.append(note.text))
        page.on("request", lambda sent: sent.url.startswith((site.url, "data:")) or errors.append(sent.url))
        page.goto(site.url + path)
        return page

    yield screen
    for context in contexts:
        context.close()
    assert errors == []
