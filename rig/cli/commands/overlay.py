"""`looprig overlay`: lay one stored run over another, or over a golden unit."""

import argparse
from pathlib import Path

from rig.cli.commands.runs import add_shared, existing_store
from rig.cli.options import Commands, add_data


def register(commands: Commands) -> None:
    about = "lay a run's plots and results over another run's, or over a golden unit's"
    parser = commands.add_parser("overlay", help=about, description=about)
    parser.add_argument("run_id", metavar="RUN_ID")
    parser.add_argument(
        "other", nargs="?", metavar="OTHER_ID", help="default: the latest reference unit that passed the plan"
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="also write the plots, as .pdf, .png or .svg"
    )
    add_data(parser)
    add_shared(parser)
    parser.set_defaults(run=_overlay)


def _overlay(options: argparse.Namespace) -> int:
    from rich.table import Table as Grid

    from reports.glyphs import one_line
    from reports.overlay import golden, overlay
    from reports.record import Table
    from rig.cli.terminal import console

    with existing_store(options.data, options.shared) as store:
        record = store.record(options.run_id)
        items = overlay(record, store.record(options.other) if options.other else golden(store, record))
    for table in (each for each in items if isinstance(each, Table)):
        grid = Grid(*table.columns, box=None, pad_edge=False)
        for index, row in enumerate(table.rows):
            grid.add_row(*map(one_line, row), style="bold red" if index in table.flagged else None)
        console().print(grid, one_line(table.note))
    if options.out:
        from reports.certificate import plots

        plots.save(items, options.out)
        print(f"Plots: {options.out}")
    return 0
