"""`looprig survey` as a user runs it, with its report, replay and comparison."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path

import pytest
from pypdf import PdfReader

from procedures.offline.survey.report import stored_crossings
from reports import quality
from reports.store import Query, Store
from tests.procedures.survey_passes import Site, record, surveyed

SITE = Site(rate_hz=48_000, carrier_hz=14_000, step=0.002, route=((0, 1), (3, 17)))
FULL_SIZE = Path(__file__).parents[1] / "data/xl-full-size-line.toml"


def command(site, folder, **flags):
    (folder / "line.toml").write_text(site.fixture())
    flags = site.flags() | {"fixture": folder / "line.toml", "serial": "Q-1", "tolerance": 20} | flags
    named = [f"--{name}={value}" for name, value in flags.items() if value is not None]
    return "survey", record(site, folder / "pass.wav"), *named, "--json"


def test_the_quay_is_within_2_mm_and_within_its_uncertainty(looprig, shared, monkeypatch):
    monkeypatch.chdir(shared / "surveys")
    expected = json.loads(Path("expected.json").read_text(encoding="utf-8"))
    status, out, _ = looprig(*expected["command"].split()[1:], "--json")
    assert (status, json.loads(out)["outcome"]) == (1, expected["outcome"])
    for found, true_mm in zip(json.loads(out)["crossings"], expected["error_mm"], strict=True):
        assert abs(found["error_mm"] - true_mm) <= min(2, found["uncertainty_mm"])


def test_a_full_size_survey_is_signed_stored_apart_and_replays_without_its_recording(looprig, tmp_path):
    drawn = tuple(1.5 + 1.4 * n for n in range(16))
    built = tuple(x + 0.012 * (n == 6) for n, x in enumerate(drawn))
    site = replace(
        SITE, drawn=drawn, built=built, end=24, spacing=0.4, crossing=0.15, coil=(0.35, 0.25), gap=0.25
    )
    status, out, _ = looprig(*command(replace(site, route=((0, -1), (4, 25))), tmp_path, fixture=FULL_SIZE))
    first = json.loads(out)
    assert (status, first["outcome"]) == (0, "PASS")
    assert first["crossings"][6]["error_mm"] == pytest.approx(12, abs=2)
    sha256 = hashlib.sha256((tmp_path / "pass.wav").read_bytes()).hexdigest()
    assert first["recording_sha256"] == sha256
    (tmp_path / "pass.wav").unlink()

    assert looprig("verify", first["certificate"])[0] == 0
    words = " ".join(" ".join(page.extract_text() for page in PdfReader(first["certificate"]).pages).split())
    for phrase in (
        "Line survey report",
        "The recorder was not looprig's",
        "releases no unit",
        "Map of the line",
    ):
        assert phrase in words
    assert sha256 in words.replace(" ", "")
    assert "Certificate of conformity" not in words
    with Store(tmp_path / "data") as store:
        assert [each.population for each in store.runs()] == ["survey"]
        assert quality.measurands(store, Query()) == []

    again = json.loads(looprig("replay", first["run_id"], "--json")[1])
    assert [again[key] == first[key] for key in ("crossings", "measurements", "omissions")] == [True] * 3
    limits = tmp_path / "tight.toml"
    limits.write_text("format = 1\nname = 't'\nextends = ['survey']\nlimits.crossing_error_max_mm.high = 6")
    assert looprig("check", limits)[0] == 0
    status, out, _ = looprig("replay", first["run_id"], "--plan", limits, "--json")
    assert (status, json.loads(out)["crossings"][6]["result"]) == (1, "out of tolerance")
    assert looprig("replay", "--all", "--plan", limits)[0] == 1
    assert looprig("replay", first["run_id"], "--plan", "phase-reversal")[0] == 2
    assert "looprig survey" in looprig("run", limits, "--serial", "Q-1")[2]


def test_a_refused_recording_is_an_error_with_a_report_and_replays_as_one(looprig, tmp_path):
    status, out, err = looprig(*command(replace(SITE, level=1.2), tmp_path))
    found = json.loads(out)
    assert (status, found["outcome"], found["crossings"]) == (3, "ERROR", [])
    assert "clipping" in err
    assert "cannot support a verdict" in PdfReader(found["certificate"]).pages[0].extract_text()
    assert looprig("replay", found["run_id"])[0] == 3


def test_an_unreached_crossing_cannot_pass_by_another_decision_rule(looprig, tmp_path):
    run_id = surveyed(replace(SITE, route=((0, 1), (3, 14))), tmp_path).run_id
    (tmp_path / "p.toml").write_text("format = 1\nname = 'p'\nextends = ['survey']\ndecision_rule = 'simple'")
    assert looprig("replay", run_id, "--plan", tmp_path / "p.toml")[0] == 4


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ({"signal": "9"}, "there is no channel '9'"),
        ({"reference": "0"}, "given twice"),
        ({"encoder": "2"}, "--encoder: give two"),
        ({"encoder": None}, "either --encoder"),
        ({"step": None}, "--step"),
        ({"step": "1,5"}, "--step: should be a valid number, not '1,5'"),
        ({"origin": "nan"}, "--origin"),
        ({"carrier": "30000"}, "too high for 48000 S/s"),
        ({"tolerance": "nan"}, "--tolerance"),
        ({"mark": "1s=5"}, "two marks"),
        ({"mark": "soon=5"}, "neither a time"),
        ({"accuracy": "pitch=1"}, "pitch_deg"),
        ({"fixture": "speed"}, 'system = "phase-reversal"'),
        ({"serial": ""}, "serial"),
    ],
)
def test_bad_input_names_its_flag_and_stores_nothing(looprig, tmp_path, flags, said):
    status, _, err = looprig(*command(replace(SITE, route=((0, 1), (0.1, 1.2))), tmp_path, **flags))
    assert status == 2
    assert said in err
    with Store(tmp_path / "data") as store:
        assert store.runs() == []


def test_two_surveys_show_what_has_moved(looprig, tmp_path):
    before = surveyed(SITE, tmp_path)
    same = surveyed(replace(SITE, seed=1, route=((0, 17), (3, 1))), tmp_path)
    assert looprig("survey-compare", before.run_id, same.run_id)[0] == 0
    after = surveyed(replace(SITE, seed=2, built=(2, 3, 5.015, 7, 8, 9, 10, 11, 15, 16)), tmp_path)
    status, out, _ = looprig(
        "survey-compare", before.run_id, after.run_id, "--json", "--plot", tmp_path / "m.png"
    )
    found = json.loads(out)
    changed = {each["drawn_mm"]: each["change"] for each in found["crossings"] if each["change"] != "none"}
    assert (status, changed) == (1, {5000: "moved", 13_000: "gone"})
    assert found["crossings"][2]["moved_mm"] == pytest.approx(15, abs=2)
    assert found["new_extra_crossings_mm"] == stored_crossings(after)["extra_crossings_mm"] != []
    assert (tmp_path / "m.png").is_file()
    assert "drawn at 5000 mm has moved by +1" in looprig("survey-compare", before.run_id, after.run_id)[1]
    short = surveyed(replace(SITE, route=((0, 1), (3, 14))), tmp_path)
    assert looprig("survey-compare", before.run_id, short.run_id)[0] == 4
    other = surveyed(replace(SITE, drawn=SITE.drawn[:-1]), tmp_path)
    assert "not of one line" in looprig("survey-compare", before.run_id, other.run_id)[2]
