"""`looprig defects`: what can be wrong with an emulated unit, or with its laboratory."""

import argparse
from dataclasses import asdict

from rig.cli.options import Commands, add_json, print_json


def register(commands: Commands) -> None:
    parser = commands.add_parser("defects", help="list the defects that an emulated unit can be given")
    parser.add_argument("--lab", action="store_true", help="list only the imperfections that `--lab` takes")
    add_json(parser)
    parser.set_defaults(run=_list)


def _list(options: argparse.Namespace) -> int:
    from rig.simulation.emulation import known_defects

    if options.lab:
        return _list_lab(options)
    found = known_defects().values()
    if options.json:
        print_json(
            [
                {
                    "name": defect.name,
                    "plan": defect.plan(system),
                    "caught_by": defect.caught_by,
                    "description": defect.description,
                    "size": defect.size,
                    "unit": defect.unit,
                }
                for system, defect in found
            ]
        )
        return 0
    from rich.table import Table

    from rig.cli.terminal import console

    table = Table("Defect", "Plan", "What is wrong", "Caught by", box=None, pad_edge=False)
    for column in table.columns:
        column.overflow = "fold"
    for system, defect in found:
        size = "" if defect.size is None else f"={defect.size:g} {defect.unit}"
        table.add_row(
            defect.name + size, defect.plan(system), defect.description, "\n".join(defect.caught_by)
        )
    console().print(table, "")
    return _list_lab(options)


def _list_lab(options: argparse.Namespace) -> int:
    from rig.simulation.lab import IMPERFECTIONS, ORDINARY

    if options.json:
        print_json([asdict(each) for each in IMPERFECTIONS.values()])
        return 0
    from rich.table import Table

    from rig.cli.terminal import console

    table = Table("--lab", "What is imperfect in the laboratory", box=None, pad_edge=False)
    for each in IMPERFECTIONS.values():
        table.add_row(f"{each.name}={each.size:g} {each.unit}", each.description)
    table.add_row(ORDINARY, "All of them at these sizes, with the aluminium bed")
    console().print(table)
    return 0
