from xml.etree import ElementTree

import pytest


def test_a_layout_is_drawn_with_its_dimensions_and_passes_on_the_bench(looprig, run_plan, tmp_path):
    status, out, warnings = looprig("layout", tmp_path / "quai é.toml", "--drawing", tmp_path / "quay.svg")
    assert (status, warnings) == (0, "")
    texts = [element.text for element in ElementTree.parse(tmp_path / "quay.svg").findall(".//{*}text")]
    assert {"a", "i", "10000", "11111", "135", "30"} <= set(texts)
    assert (texts.count("100"), texts.count("200")) == (8, 3)

    record = run_plan(out[out.index("format = 1") :] + "gaps_mm = [30]\nspeeds_m_s = [1.2]\n")
    assert record.outcome == "PASS", record.message
    read = [row[3] for row in record.sections[0].exhibits[2].rows if not row[0].startswith("#")]
    assert len(set(read)) == 9


@pytest.mark.parametrize(
    ("variant", "why"), [("upright", "has a margin of"), ("level-only", "receiver misreads")]
)
def test_a_section_that_cannot_read_at_the_plans_gaps_draws_a_warning(
    looprig, run_plan, tmp_path, variant, why
):
    arguments = "--short", 40, "--variant", variant, "--drawing", tmp_path / "s.svg"
    status, out, warnings = looprig("layout", tmp_path / "s.toml", *arguments)
    assert status == 0
    assert "gap of 30 mm" in warnings
    assert why in warnings
    assert "gap of 10 mm" not in warnings
    assert run_plan(out[out.index("format = 1") :] + "gaps_mm = [30]\nspeeds_m_s = [1.2]\n").outcome == "FAIL"


@pytest.mark.parametrize(
    ("arguments", "fix"),
    [(("--addresses", 1, "--start", 1500), "--start -380"), (("--short", 400, "--addresses", 2), "fewer")],
)
def test_a_section_beyond_the_emulated_bench_draws_a_warning(looprig, tmp_path, arguments, fix):
    status, _, warnings = looprig("layout", tmp_path / "s.toml", "--drawing", tmp_path / "s.svg", *arguments)
    assert status == 0
    assert "from -300 to 1899 mm" in warnings
    assert fix in warnings


@pytest.mark.parametrize("there", ["s.toml", "s.pdf"])
def test_nothing_is_overwritten_or_left_half_done(looprig, tmp_path, there):
    (tmp_path / there).write_text("mine", encoding="utf-8")
    status, _, error = looprig("layout", tmp_path / "s.toml", "--addresses", 2)
    assert status == 2
    assert f"{there}: already exists" in error
    assert {path.name: path.read_text(encoding="utf-8") for path in tmp_path.iterdir()} == {there: "mine"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--addresses", 0), "--addresses: give from 1"),
        (("--addresses", 32, "--stages", 5), "--stages: give from 6"),
        (("--long", 100), "--long: 100 mm must be more"),
        (("--short", "nan"), "plain number"),
        (("--short", 0), "--short: give from"),
        (("--addresses", 190), "mm, past the"),
        (("--drawing", "s.dxf"), "End it in .pdf"),
    ],
)
def test_an_impossible_layout_is_refused(looprig, tmp_path, arguments, message):
    status, _, error = looprig("layout", tmp_path / "s.toml", *arguments)
    assert status == 2
    assert message in error
    assert not list(tmp_path.iterdir())
