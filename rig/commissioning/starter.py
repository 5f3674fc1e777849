"""The files that a new user starts from: a bench, and copies of a built-in fixture and plan."""

import os
import re
from pathlib import Path

from fixtures.files.datafile import InputError, suggest
from fixtures.systems.block import LEAKY_FIXTURE
from procedures.framework.catalog import plan_path, system_named, systems
from rig.bench.file import BenchFile

PLACEHOLDER = "CHANGE-ME"
_OTHER_FIXTURES = {"block-leaky": LEAKY_FIXTURE}  # by the built-in plan that tests each

_FIXTURE_HEAD = """\
# Your unit's drawing. After each edit, run `looprig check fixture.toml` and look at the picture.
# A list of crossings can come from a spreadsheet: crossings_mm = "crossings.csv"
#
"""
_PLAN_HEAD = """\
# What is measured, and what passes. `looprig check plan.toml` checks it, and this runs it:
#   looprig run plan.toml --serial A-001 --bench bench.toml
#
"""
_PLAN_NAME = """\
name = "my-{system}"
revision = "1"                  # raise it whenever a limit changes: the certificate names it
decision_rule = "guard-band"    # a result must clear its limit by its uncertainty; "simple" does not ask that
# serial_pattern = 'A-[0-9]{{3}}' # refuses a mistyped serial
"""
_PLAN_FOOT = """
# A question for the operator, answered PASS or FAIL before anything moves.
# [[checks]]
# name = "label_fitted"
# question = "Is the rating label fitted and legible?"
"""


def starter_files(system: str) -> dict[str, str]:
    """The text of each file, by its name."""
    if system not in (known := [*systems(), *_OTHER_FIXTURES]):
        raise InputError(f"--system {system}: unknown system. {suggest(system, known)}")
    if (fixture := _OTHER_FIXTURES.get(system) or system_named(system).fixture) is None:
        raise InputError(f"--system {system}: it has no default fixture to start from. See its own manual.")
    plan = plan_path(system).read_text(encoding="utf-8")
    plan = re.sub(r"(?m)^revision = .*\n", "", plan, count=1)
    plan = re.sub(r"(?m)^name = .*\n", _PLAN_NAME.format(system=system), plan, count=1)
    plan = re.sub(r"(?m)^fixture = .*", 'fixture = "fixture.toml"        # its path from this file', plan)
    return {
        "bench.toml": Path(__file__).with_name("bench.toml").read_text(encoding="utf-8"),
        "fixture.toml": _FIXTURE_HEAD + fixture.read_text(encoding="utf-8"),
        "plan.toml": _PLAN_HEAD + plan + _PLAN_FOOT,
    }


def write_starter(folder: Path, system: str) -> dict[Path, bool]:
    """Each file, and whether it was written. A bench file that is there is kept; any other stops it all."""
    files = {folder / name: text for name, text in starter_files(system).items()}
    there = [path for path in files if os.path.lexists(path)]
    if clashes := [str(path) for path in there if path.name != "bench.toml"]:
        raise InputError(
            f"{' and '.join(clashes)}: already there, so nothing was written. Name a new folder: `looprig init DIR`."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            if path not in there:
                with path.open("x", encoding="utf-8") as file:
                    file.write(text)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error}). Name another folder.") from None
    return {path: path not in there for path in files}


def placeholders(config: BenchFile) -> list[str]:
    """The keys of a bench file that are still as `looprig init` wrote them."""
    tables = {name: table for name, table in config.model_dump().items() if isinstance(table, dict)}
    return [
        f"{name}.{key}"
        for name, table in tables.items()
        for key, value in sorted(table.items())
        if PLACEHOLDER in str(value)
    ]
