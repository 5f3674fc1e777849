"""`looprig defects`: what can be wrong with an emulated unit."""

import argparse

from rig.cli.options import Commands, add_json, print_json


def register(commands: Commands) -> None:
    parser = commands.add_parser("defects", help="list the defects that an emulated unit can be given")
    add_json(parser)
    parser.set_defaults(run=_list)


def _list(options: argparse.Namespace) -> int:
    from rig.simulation.emulation import known_defects

    found = known_defects().values()
    if options.json:
        print_json(
            [
                {
                    "name": defect.name,
                    "plan": system,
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
        table.add_row(defect.name + size, system, defect.description, "\n".join(defect.caught_by))
    console().print(table)
    return 0
