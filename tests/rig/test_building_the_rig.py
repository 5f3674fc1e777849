"""The pages about the bench agree with the fixtures, the drivers and the bench file."""

import re
import tomllib
from pathlib import Path

import pytest

from fixtures.files.datafile import Spec, parse
from instruments.drivers.grbl.settings import parse_settings, settings_problems
from instruments.drivers.ni import wiring
from procedures.framework.catalog import load_fixture, systems
from procedures.metrology.accuracy import BenchAccuracy
from rig.bench import builtin
from rig.bench import file as bench_file
from rig.commissioning.starter import starter_files

DOCS = Path(__file__).resolve().parents[2] / "docs"
PAGE = (DOCS / "how-to/building-the-rig.md").read_text(encoding="utf-8")
TERMINALS = {
    "analog": {n: f"Dev1/ai{n}" for n in range(8)},
    "clocked": {n: f"Dev1/port0/line{n}" for n in range(8)},
    "static": wiring.default_inputs("Dev2"),
    "relays": wiring.default_coils("Dev2"),
}


@pytest.mark.parametrize("group", TERMINALS)
def test_the_wiring_tables_are_the_built_in_fixtures(group):
    lines = re.search(rf"(?m)^\| {group.title()} \| Terminal.*\n(\|.*\n)+", PAGE)[0].splitlines()
    head, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    assert all(row[1] == TERMINALS[group][int(row[0])] for row in rows)
    documented = {
        system: {row[column]: int(row[0]) for row in rows if row[column]}
        for column, system in enumerate(head[2:], 2)
    }
    wired = {system: getattr(load_fixture(system).wiring, group) for system in systems()}
    assert documented == {system: signals for system, signals in wired.items() if signals}


def test_the_grbl_settings_satisfy_the_driver():
    assert settings_problems(parse_settings(PAGE.splitlines())) == []


def test_the_reference_names_every_key_of_the_bench_file():
    page = (DOCS / "reference/bench.md").read_text(encoding="utf-8")
    tables = [each for each in vars(bench_file).values() if isinstance(each, type) and issubclass(each, Spec)]
    keys = {key for table in (*tables, *builtin.BUILT_IN.values()) for key in table.model_fields}
    assert [key for key in keys if not re.search(rf"[`.\[]{key}\b", page)] == []
    parse(
        builtin.NiSwitchboardDriver,
        tomllib.loads(re.search(r"(?s)```toml(.*?)```", page)[1])["switchboard"],
        "",
    )


def test_the_starter_bench_holds_the_default_tolerances():
    starter = tomllib.loads(starter_files("phase-reversal")["bench.toml"])
    assert bench_file.bench_from(starter, "").tolerances == BenchAccuracy()
