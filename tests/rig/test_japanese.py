"""One record prints in either language, and no English sentence is left in the Japanese."""

import json
import pickle

import pytest

from instruments.errors import RigError
from instruments.phrases import say as driver_says
from procedures.framework.plan import load_plan
from reports.certificate import editions
from reports.languages import DOCUMENTS, extract, translate
from reports.phrases import joined, say
from reports.record import Record, Section, Table
from reports.store import rows
from tests.languages import english_in, text_of
from tests.plans import QUICK
from tests.reports.samples import finished, keep, measurement

GOVERNS = "英文を正文とする"


def stored(record):
    return rows.from_json(rows.to_json(record.with_phrases()))


def with_table(*cells):
    table = Table(title="", columns=[], rows=[list(cells)])
    return finished(sections=[Section(procedure="p", title="", method="", fixture="", exhibits=[table])])


def cells_of(record):
    return [translate(each, "ja") for each in record.sections[0].exhibits[0].rows[0]]


def test_every_template_is_translated_with_the_same_fields():
    """To mend this, run `python -m reports.languages.extract` and fill in the end of the .po file."""
    assert extract.problems(DOCUMENTS, "ja", extract.document_templates()) == []
    assert extract.problems(DOCUMENTS, "ja", ["never {written}"]) == ["not translated: never {written}"]


def test_a_stored_record_keeps_nested_fields_and_its_checksum():
    sweep = say("gap {gap_mm:g} mm, {direction}", gap_mm=30.0, direction=say("back"))
    where = say("no signal, {sweep}", sweep=sweep)
    record = stored(finished(measurements=[measurement(where=where, budget={say("noise"): 0.1})]))
    (result,) = record.measurements
    assert result.where == "no signal, gap 30 mm, back"
    assert translate(pickle.loads(pickle.dumps(result)).where, "ja") == "信号なし、間隙 30 mm、後退"
    assert [translate(term, "ja") for term in result.budget] == ["雑音"]
    assert rows.to_json(stored(record)) == rows.to_json(record)


def test_a_users_text_is_neither_translated_nor_formatted():
    typed = say("no signal, {sweep}", sweep="{sweep.__class__} back")
    record = stored(with_table(say("noise"), "noise", typed, joined([say("back")]), joined(["noise"])))
    assert cells_of(record) == ["雑音", "noise", "信号なし、{sweep.__class__} back", "後退", "noise"]


def test_a_drivers_error_keeps_the_instruments_reply():
    error = RigError(driver_says("cannot be reached ({error})", error=OSError("none")))
    assert cells_of(stored(with_table(str(error)))) == ["通信できない（none）"]


@pytest.mark.parametrize(
    "entry",
    [
        ["{a.__class__}", {"a": 1}],
        ["{a:999999999999}", {"a": 1}],
        ["{a}{a}", {"a": ["It stopped."]}],
        ["no signal, {sweep}", {"sweep": "other words than the English"}],
        ["{a:d}", {"a": None}],
        [1, 2, 3],
    ],
)
def test_a_stored_template_that_does_not_give_the_english_is_ignored(entry):
    content = json.loads(rows.to_json(finished(message="It stopped.")))
    record = Record.model_validate(content | {"phrases": {"texts": {"It stopped.": entry}}})
    assert translate(record.message, "ja") == "It stopped."


def test_an_older_record_prints_as_stored_and_a_translation_keeps_the_signatures(store):
    record = keep(store)
    editions.countersign(store, record.run_id, "Approver 1")
    japanese = editions.issue(store, record.run_id, "ja")
    text = text_of(japanese.read_bytes())
    assert record.measurements[0].title in text
    assert "判定ルール" in text and "承認署名" in text and GOVERNS in text
    assert editions.issue(store, record.run_id, "ja") == japanese == editions.issue(store, record.run_id)
    witnessed = text_of(editions.sign(store, record.run_id, "witness", "Witness 1").read_bytes())
    assert GOVERNS in witnessed and "Approver 1" in witnessed
    assert "Decision rule" in text_of(editions.issue(store, record.run_id, "en").read_bytes())


def test_no_english_sentence_is_left_in_an_orders_documents(looprig, tmp_path):
    (quick := tmp_path / "quick.toml").write_text(QUICK)
    ja = "--language", "ja"
    assert looprig("run", "routine", "--serial", "A", "--order", "7", "--seed", "1", *ja)[0] == 0
    assert looprig("run", quick, "--serial", "B", "--order", "7", "--defect", "missing-crossing", *ja)[0] == 1
    assert looprig("run", quick, "--serial", "C", "--order", "7", "--rig-fault", "relay-stuck", *ja)[0] == 3
    looprig("procedure", "acceptance", "-o", tmp_path / "procedure.pdf", *ja)
    looprig("dossier", "--order", "7", "-o", tmp_path / "dossier.pdf", *ja)  # it holds the certificates
    text = "\n".join(text_of((tmp_path / f"{name}.pdf").read_bytes()) for name in ("procedure", "dossier"))
    for wanted in (
        "試験要領書",
        "試験成績書綴",
        "交差点の欠落",
        "最も可能性の高い原因",
        "試験装置異常報告書",
        GOVERNS,
    ):
        assert wanted in text
    assert "[U+" not in text
    settings = [table | {"fixture": ""} for table in load_plan("acceptance").data["procedures"].values()]
    assert english_in(text, typed=json.dumps(settings)) == []
    assert english_in("台車 is not here") == ["is not here"]
