"""The station in Japanese. With LOOPRIG_SCREENSHOTS=FOLDER, each page is kept there as a picture, in both languages."""

import base64
import getpass
import io
import os
import platform
import re
from contextlib import nullcontext
from pathlib import Path

import pytest
from playwright.sync_api import expect
from pypdf import PdfReader

from fixtures.files.datafile import InputError
from procedures.offline.survey.setup import setup_from
from reports.certificate import drawing_ahead
from reports.control.standing import standings
from reports.languages import extract
from reports.store import Query
from rig.run import runner
from rig.simulation.emulation import RIG_FAULTS, known_defects
from rig.simulation.lab import IMPERFECTIONS
from rig.station import markup
from rig.station.extract import templates
from rig.station.language import DOMAIN, for_screen, told
from rig.station.views import bare_verdict
from tests.station.driving import PASSWORD, answer_all, begin, prompt_of
from tests.station.test_control import submit
from tests.station.using import choice, expect_verdict, scan

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorials" / "an-order.md"
SHOTS = os.environ.get("LOOPRIG_SCREENSHOTS")
# All text that a page holds, shown yet or not, and what it has ready for a tooltip, a toast or a screen reader.
TEXTS = """() => {
  const found = [], walker = document.createTreeWalker(document.documentElement, NodeFilter.SHOW_TEXT);
  for (let node; (node = walker.nextNode()); )
    if (!node.parentElement.closest("script, code, #capture")) found.push(node.data);
  for (const name of ["title", "placeholder", "aria-label", "alt", "label", "data-done", "data-confirm"])
    for (const each of document.querySelectorAll(`[${name}]`)) found.push(each.getAttribute(name));
  return found;
}"""
# What is not English: paths, names with a digit, a hyphen or an underscore, units, formats, and this test's own text.
NOT_ENGLISH = re.compile(
    r"(Operator|Engineer|Approver|label) 1|\S*/\S+|`.*?`|[\w.]*[-_\d][\w.-]*|looprig|OpenHTF|JUnit|OpenAPI|English|"
    r"Enter|JSON|XML|CSV|ATML|TOML|HTTP|API|RFC|DAQ|kHz|dBV|dBc|Cpk|Ppk|pfx|pem|ppm|rms",
    re.ASCII,
)


def english_in(texts, names=()):
    """Even one word counts, unless it is among the names of plans, instruments and the like."""
    named = "|".join(
        rf"(?<![\w-]){re.escape(each)}(?![\w-])" for each in sorted(names, key=len, reverse=True) if each
    )
    bare = (NOT_ENGLISH.sub(" ", re.sub(named or "$^", "", each, flags=re.ASCII)) for each in texts)
    return sorted({each.strip() for each in bare if re.search("[A-Za-z]{3}", each)})


def language_of(pdf):
    return PdfReader(io.BytesIO(pdf)).root_object["/Lang"]


class Blank(dict):
    def pop(self, *_):
        return '<svg xmlns="http://www.w3.org/2000/svg" width="600" height="9"/>'


class Reader:
    """Looks at pages, and gathers the English that is left in them."""

    def __init__(self, site):
        self.site, self.left = site, {}
        self.names = {each.name for each in site.station.plans.offers()} | {
            getpass.getuser(),
            platform.node(),
        }
        self.names |= {
            "Keysight Technologies",
            "National Instruments",
            "Grbl",
            "ordinary",
            "basic",  # the address drawing's variant
            *known_defects(),
            *RIG_FAULTS,
            *IMPERFECTIONS,
        }
        for procedure in site.station.plans.load("irl-200").procedures:
            drawing = procedure.fixture
            wired = (*drawing.wiring.analog, *drawing.wiring.relays, *drawing.wiring.static)
            self.names |= {
                drawing.name,
                *drawing.outline().wires,
                *(each.replace("_", " ") for each in wired),
            }

    def look(self, page, name):
        assert page.get_attribute("html", "lang") == "ja"
        assert page.evaluate("document.documentElement.scrollWidth") == 1024, name
        expect(page.locator("#by-model")).to_be_in_viewport()
        texts = page.evaluate(TEXTS)
        for source in page.eval_on_selector_all("main img", "all => all.map((each) => each.src)")[:1]:
            inline = source.partition("base64,")[2]
            svg = base64.b64decode(inline).decode() if inline else page.request.get(source).text()
            assert "<text" not in svg and "NotoSansCJK" in svg  # outlines, which need no font
            texts += re.findall("<!-- (.*?) -->", svg)
        if english := english_in(texts, self.names):
            self.left[name] = english
        if SHOTS:
            self.keep(page, f"{name}-ja")
            self.english.goto(page.url)
            self.keep(self.english, f"{name}-en")

    def keep(self, page, name):
        page.evaluate(
            "Promise.all([...document.images].map((each) => (each.loading = 'eager', each.decode())))"
        )
        page.evaluate("scrollTo(0, 0)")
        page.wait_for_timeout(400)
        page.evaluate("document.fonts.ready")
        page.screenshot(path=Path(SHOTS) / f"{name}.png", full_page=True)

    def visit(self, page, path, name):
        page.goto(self.site.url + path)
        self.look(page, name)


def test_an_order_from_procedure_to_dossier_leaves_no_english(site, screen, monkeypatch):
    # The certificates' plots are tested elsewhere, and would be much of this test's time.
    monkeypatch.setattr(runner, "drawing_ahead", lambda *_: nullcontext())
    monkeypatch.setattr(drawing_ahead, "_ready", Blank())
    plan = re.search("```toml\n(.*?)```", TUTORIAL.read_text(encoding="utf-8"), re.S)[1]
    plan += '[[checks]]\nname = "label_1"\nquestion = "銘板は<b>読める</b>か？"\n'
    (site.data / "plans" / "irl-200.toml").write_text(plan, encoding="utf-8")
    site.station.accounts.change_user("Operator 1", ["operator", "engineer"])
    reader, store, english = Reader(site), site.station.store, screen("Engineer 1")
    reader.english = screen("Operator 1") if SHOTS else None

    approver = screen(None, "/sign-in?next=/control")
    approver.click("#language")
    approver.fill("[name=name]", "Approver 1")
    submit(approver, "main form", "氏名またはパスワードが違います。", password="a guess")
    reader.look(approver, "sign-in")
    submit(approver, "main form", "未承認", password=PASSWORD)
    approver.wait_for_load_state()  # the text comes before the style sheet that declares the font
    assert (
        approver.evaluate("document.fonts.load('1em \"Station Japanese\"', '試').then((all) => all.length)")
        == 1
    )
    operator = screen("Operator 1", "/account")
    if not SHOTS:  # the font has been shown to load, and each page would read its 33 MB again
        for page in (operator, approver, english):
            page.route("**/language/font/*", lambda route: route.abort())
    operator.goto(f"{site.url}/language/ja")

    def download(kind):
        with approver.expect_download() as sent:
            approver.click(f"form[action$={kind}] button")
        return sent.value.path().read_bytes()

    approver.select_option("#release select", label="irl-200、改訂 A")
    submit(approver, "#release", "Approver 1 が発行承認", password=PASSWORD)
    submit(approver, "#rule", "発行承認済みの試験計画だけ", password=PASSWORD)
    reader.look(approver, "release")
    reader.visit(approver, "/documents?plan=irl-200&order=PO-7", "documents")
    assert language_of(download("procedure")) == "ja"
    scan(operator, "A0-01")
    expect_verdict(operator, "未開始", "A0-01")
    reader.look(operator, "not-started")

    operator.click("#change-job")
    operator.select_option("#plan", "irl-200")
    operator.fill("#order", "PO-7")
    operator.select_option("#job-form [name=language]", "ja")
    reader.look(operator, "job")
    operator.click("#confirm-job")

    def finish(serial, outcome, in_english):
        """Two screens follow the run, each in its own language."""
        expect(operator.locator("#question")).to_have_text("銘板は<b>読める</b>か？", timeout=200_000)
        expect(english.locator("#left-label")).to_have_text("Waiting for your answer")
        reader.look(operator, f"prompt-{outcome}")
        choice(operator, re.compile("^合格")).click()
        expect_verdict(operator, outcome, serial)
        expect_verdict(english, in_english, serial)
        reader.look(operator, f"verdict-{serial}-{in_english}")
        return f"/runs/{site.station.runs.last.record.run_id}"

    def test(serial, defect, *outcomes):
        site.station.bench.train(defect, "", None)
        scan(operator, serial)
        return finish(serial, *outcomes)

    passed = test("A1-01", "", "合格", "PASS")
    deviant = test("A3-01", "crossing-shift=1.5", "不合格", "FAIL")
    failed = test("A2-01", "crossing-shift=3", "不合格", "FAIL")
    site.station.bench.train("", "", None)
    operator.goto(site.url + failed)
    submit(operator, "#after-failure form", "Operator 1 による修理", note="交差点を<i>戻した</i>")
    expect(operator.locator("#after-failure")).to_contain_text("交差点を<i>戻した</i>")
    reader.look(operator, "failed")
    operator.click("a[href$=retest]")
    submit(operator, "main form", "それは A2-01 のラベルではありません", serial="A1-01")
    reader.look(operator, "retest")
    operator.fill("[name=serial]", "A2-01")
    operator.click("main form button")
    retested = finish("A2-01", "合格", "PASS")

    operator.goto(site.url + retested)
    submit(operator, "#operator-signs", "試験員", capacity="試験員", password=PASSWORD)
    operator.click("#witness > summary")
    submit(operator, "#witness form", "立会者は別の人", name="Operator 1", password=PASSWORD)
    submit(operator, "#witness form", "検査員甲", name="検査員甲")
    reader.look(operator, "retested")
    approver.goto(site.url + passed)
    submit(approver, "#countersign", "Approver 1 が承認署名", password=PASSWORD)
    assert language_of(approver.request.get(f"{approver.url}/certificate").body()) == "ja"
    submit(approver, "#other-language", "日本語版を発行")
    assert language_of(approver.request.get(f"{approver.url}/certificate").body()) == "en"
    approver.goto(site.url + deviant)
    approver.click("#concede > summary")
    approver.check("#concede [name=accept]")
    submit(approver, "#concede form", "現状のまま受け入れました", reason="書簡 12 による", password=PASSWORD)
    reader.look(approver, "concession")
    assert [each.state for each in standings(store, Query(order="PO-7"))] == [
        "passed",
        "retested",
        "concession",
    ]
    approver.goto(f"{site.url}/documents")
    assert language_of(download("dossier")) == "ja"

    for name, path in {
        "history": "/history",
        "quality": "/quality?population=training",
        "no-quality": "/quality",
        "capability": "/quality?population=training&name=crossing_error_max_mm",
        "overlay": f"{failed}/overlay?other={passed[6:]}",
        "refused": f"{passed}/overlay",
        "bad-date": "/history?since=x",
        **{name: f"/{name}" for name in ("changes", "survey", "people", "account", "control", "nowhere")},
        "calibration": "/bench/calibration",
        "bench": "/bench",
    }.items():
        reader.visit(operator, path, name)
    operator.click("#take button")
    expect(operator.locator("#place")).to_contain_text("位置不明")
    reader.look(operator, "manual")
    operator.click("#release")
    expect(operator.locator("#ended")).to_contain_text("手動操作を終了しました。出力はオフ")
    assert not reader.left, "\n".join(f"{name}: {texts}" for name, texts in reader.left.items())


def test_every_text_has_a_translation_with_the_same_fields():
    wanted = templates()
    assert {"Sign out", "Making the bench safe…", "The two passwords differ.", "bench|Release"} <= set(wanted)
    assert extract.problems(DOMAIN, "ja", wanted) == []


def test_a_template_is_reworded_around_its_fields_and_tags():
    source = '<p title="Hi">{% if a > 1 %}By <bdi>{{ x.name }}</bdi>, {{ x.day | local }}{% endif %}</p>'
    known = {"Hi": "やあ", "By {name}, {day}": "{day}に{name}"}
    expected = '<p title="やあ">{% if a > 1 %}{{ x.day | local }}に<bdi>{{ x.name }}</bdi>{% endif %}</p>'
    assert markup.reworded(source, known.get) == expected
    assert markup.reworded(source, {}.get) == source


def test_a_users_text_in_a_refusal_is_not_translated():
    assert (
        told("Run 7 already has a concession, by Operator.", "ja")
        == "試験 7 は、すでに Operator が特別採用しています。"
    )
    assert told("No catalogue has this.", "ja") == "No catalogue has this."
    assert english_in(["試験 Stop", "1.2 mm、A1-01"]) == ["試験 Stop"]


@pytest.mark.parametrize(
    "slip",
    [
        {"gap": "wide"},
        {"gap": "1"},
        {"gap": "9000"},
        {"rate": "0"},
        {"encoder": "2"},
        {"encoder": ""},
        {"step": ""},
        {"between": "9,1"},
        {"mark": "2s"},
        {"mark": "2s=1"},
        {"mark": "2s=1 2s=1"},
        {"mark": "x=1 2s=1"},
    ],
)
def test_a_slip_in_a_surveys_form_is_explained_in_japanese(slip):
    typed = {"signal": "0", "reference": "1", "carrier": "14k", "gap": "200", "encoder": "2,3", "step": "2"}
    typed |= {"origin": "0", **slip}
    marks = typed.pop("mark", "").split()
    with pytest.raises(InputError) as refused:
        setup_from(typed, marks, [])
    said = told(str(refused.value), "ja")
    assert "--" not in said and english_in([said], ["wide"]) == []


def test_a_refusal_that_has_no_translation_is_introduced_in_japanese(site):
    client = site.start(language="ja").client("Operator 1")
    (site.data / "plans" / "visual.toml").write_text("format = ", encoding="utf-8")
    page = client.get("/documents/procedure?plan=visual", headers={"Accept": "text/html"}).text
    assert page.count("理由は英語の原文のみです") == page.count("not valid TOML") == 1
    verdict = bare_verdict("NOT STARTED", "A", "No catalogue has this.")
    assert for_screen(verdict, "ja")["message"].endswith("技術者に見せてください：\nNo catalogue has this.")


def test_the_default_language_is_for_pages_and_certificates_and_the_api_stays_english(site):
    client = site.start(language="ja").client("Operator 1")
    assert '<html lang="ja">' in client.get("/history").text
    run = begin(client)
    assert prompt_of(client, run)["choices"] == ["PASS", "FAIL"]
    assert client.get("/api/runs/none").json() == {"detail": "There is no run 'none'."}
    assert answer_all(client, run, "PASS", "PASS")["outcome"] == "PASS"
    assert language_of(client.get(f"{run}/certificate").content) == "ja"
    assert client.get("/language/en", params={"next": "//elsewhere"}).headers["location"] == "/"
    assert '<html lang="en">' in client.get("/history").text


def test_the_first_account_is_made_in_japanese(new_site):
    site = new_site.start(language="ja")
    page = site.client().get("/setup", params={"code": site.station.setup_code}).text
    assert "最初のアカウントの作成" in page
    assert english_in(re.sub("<script.*?</script>|<[^>]*>", "\n", page).splitlines()) == []
