"""`looprig check`: validate a user's files, and draw each fixture."""

import argparse
import math
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from rig.cli.options import Commands, add_data, add_json, print_json
from rig.status import BAD_INPUT


def register(commands: Commands) -> None:
    parser = commands.add_parser("check", help="check bench, fixture and plan files, and draw each fixture")
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="TOML, or a CSV of crossings")
    parser.add_argument(
        "--gap", type=_gap_mm, default=15.0, metavar="MM", help="for the predicted signal (default: 15)"
    )
    parser.add_argument("--no-picture", action="store_true", help="do not draw a fixture to FILE.png")
    add_data(parser)
    add_json(parser)
    parser.set_defaults(run=_check)


def _gap_mm(text: str) -> float:
    try:
        gap_mm = float(text)
    except ValueError:
        gap_mm = math.nan
    if not 2 <= gap_mm <= 2000:
        raise argparse.ArgumentTypeError("give a number of millimetres from 2 to 2000")
    return gap_mm


def _examine(path: Path, options: argparse.Namespace) -> dict[str, Any]:
    from rig.commissioning.file_check import check_file

    with redirect_stdout(sys.stderr):  # a plan's own phases may print as they load
        checked = check_file(path, options.data)
    picture = None
    if checked.fixture is not None and not options.no_picture and checked.fixture.outline().wires:
        from reports.certificate.plots import save
        from reports.errors import NotUsable
        from rig.commissioning.picture import fixture_charts

        try:
            save(fixture_charts(checked.fixture, options.gap / 1e3), f"{path}.png")
            picture = f"{path}.png"
        except NotUsable as error:
            checked.problems.append(f"{error} Copy the file to another folder, or give --no-picture.")
    return {
        "file": checked.file,
        "kind": checked.kind,
        "ok": not checked.problems,
        "facts": checked.facts,
        "problems": checked.problems,
        "warnings": checked.warnings,
        "picture": picture,
    }


def _check(options: argparse.Namespace) -> int:
    from reports.glyphs import one_line

    results = [_examine(path, options) for path in options.files]
    if options.json:
        print_json(results)
    for result in results:
        if result["ok"] and not options.json:
            print(one_line(f"{result['file']}: a valid {result['kind']}"))
            for fact in result["facts"] + [f"drawn in {result['picture']}"] * bool(result["picture"]):
                print(one_line(f"  {fact}"), flush=True)
        for warning in result["warnings"]:
            print(one_line(f"Warning: {result['file']}: {warning}"), file=sys.stderr)
        for problem in result["problems"]:
            print(one_line(problem), file=sys.stderr)
    return 0 if all(result["ok"] for result in results) else BAD_INPUT
