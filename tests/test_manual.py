"""The manual's links lead somewhere, and its tutorials do what they say."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import looprig as lr
import pytest
from pypdf import PdfReader

from tests.postgres import unavailable
from tests.reports.test_pdfa import broken_rules

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def prose(page):
    return re.sub(r"(?s)```.*?```", "", page.read_text(encoding="utf-8"))


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"))


def links(page):
    """Each relative link, as its file and its anchor."""
    for target in re.findall(r'(?:\]\(|src=")([^)"\s]+)', prose(page)):
        if not re.match(r"[a-z]+:", target):
            file, _, anchor = target.partition("#")
            yield (page.parent / file).resolve() if file else page, anchor


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_and_anchor_resolves():
    found = [(page, *link) for page in PAGES for link in links(page)]
    broken = [
        f"{page.relative_to(ROOT)}: {file.name}#{anchor}"
        for page, file, anchor in found
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert len(found) > 100 and broken == []


def test_every_source_path_exists():
    pattern = r"[` ]((?:rig|procedures|instruments|fixtures|reports|tests|benchmarks)/[\w./-]+)"
    paths = {path for page in PAGES for path in re.findall(pattern, page.read_text(encoding="utf-8"))}
    assert paths and [path for path in paths if "my_line" not in path and not (ROOT / path).exists()] == []


def test_the_index_lists_every_page():
    listed = {file for file, _ in links(DOCS / "README.md")}
    assert [page for page in PAGES if page.name != "README.md" and page not in listed] == []


def test_the_python_reference_has_every_public_name():
    code = " ".join(re.findall(r"`([^`]+)`", prose(DOCS / "reference/python.md")))
    assert set(lr.__all__) - set(re.findall(r"\w+", code)) == set()


@pytest.fixture
def follow(looprig, tmp_path, monkeypatch):
    """Run a page's commands in an empty folder. Each must print what its comment says, or else succeed."""
    monkeypatch.chdir(tmp_path)

    def follow(page):
        for line in "".join(blocks(page, "console")).splitlines():
            command, _, said = line.partition("# ")
            if "RUN_ID" in command:
                command = command.replace("RUN_ID", lr.find_runs(data="runs")[0].run_id)
            status, out, err = looprig(*shlex.split(command)[1:])
            assert status == {"FAIL": 1, "ERROR": 3}.get(said.rpartition(" ")[2], 0), err
            assert said in out

    return follow


def test_the_first_run(follow):
    follow("tutorials/first-run.md")
    assert [each.outcome for each in lr.find_runs(data="runs")] == ["ERROR", "FAIL", "PASS"]


def test_writing_a_step(follow):
    page = "tutorials/write-a-step.md"
    code, (plan, tighter) = "\n".join(blocks(page, "python")), blocks(page, "toml")
    assert (DOCS / "examples/slope_step.py").read_text(encoding="utf-8").endswith(code)
    assert (DOCS / "examples/slope-step.toml").read_text(encoding="utf-8") == plan
    for name, text in {"slope_step.py": code, "slope-step.toml": plan, "tighter.toml": tighter}.items():
        Path(name).write_text(text, encoding="utf-8")
    follow(page)
    run = lr.open_run(lr.find_runs(data="runs")[0].run_id, data="runs")
    assert run.measurements["antenna_rise_db"].value == pytest.approx(6.02, abs=0.05)  # Faraday's law
    assert "Antenna over line" in "".join(each.extract_text() for each in PdfReader(run.certificate).pages)


def test_an_order_from_procedure_to_dossier(follow, looprig):
    page = "tutorials/an-order.md"
    Path("irl-200.toml").write_text(blocks(page, "toml")[0], encoding="utf-8")
    follow(page)
    documents = sorted(Path().rglob("*.pdf"))
    checked = {
        path.name: json.loads(looprig("verify", path, "--json", "--data", "runs")[1]) for path in documents
    }
    assert len(checked) == 9 and all(each["valid"] for each in checked.values())
    units = checked["dossier.pdf"]["units"]
    assert [(each["standing"], each["outcome"]) for each in units] == [
        ("passed", "PASS"),
        ("retested", "PASS"),
        ("concession", "FAIL"),
    ]
    retest = lr.open_run(units[1]["run_id"], data="runs").record
    assert "addresses_missed" in retest.retest.carried
    assert "crossing_error_max_mm" not in retest.retest.carried
    text = "".join(each.extract_text() for each in PdfReader("dossier.pdf").pages)
    assert "".join(text.split()).count(checked["procedure.pdf"]["digest"]) == 3
    if not shutil.which("verapdf"):
        unavailable("veraPDF is not installed")
    assert broken_rules(documents) == {path.name: [] for path in documents}


def test_a_long_line_with_sway_and_proposed_limits(follow, monkeypatch):
    page = "tutorials/a-long-line.md"
    for name, text in zip(("xl-2400-line.toml", "xl-2400.toml"), blocks(page, "toml"), strict=True):
        Path(name).write_text(text, encoding="utf-8")
    monkeypatch.setattr(os, "cpu_count", lambda: 1)  # other tests have the other cores
    follow(page)
    failed, passed = (lr.open_run(each.run_id, data="runs").record for each in lr.find_runs(data="runs"))
    assert {"sway_loss_max_db", "level_min_mv"} <= {each.name for each in passed.measurements}
    crossing = next(each for each in failed.measurements if each.name == "crossing_error_max_mm")
    assert (crossing.verdict, crossing.position_m) == ("FAIL", pytest.approx(2.11))
    assert crossing.value == pytest.approx(2.0, abs=crossing.uncertainty)


def test_the_notebook_page_runs_as_a_script(tmp_path):
    script = "\n".join(blocks("how-to/python.md", "python"))
    script = (
        f"import matplotlib\nmatplotlib.use('agg')\n{script}\nprint(matplotlib.pyplot.gca().get_xlabel())"
    )
    done = subprocess.run([sys.executable, "-X", "utf8", "-c", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.startswith(b"FAIL") and done.stdout.strip().endswith(b"Position [m]"), done.stderr
