"""`looprig init`: write bench, fixture and plan files to edit."""

import argparse
from pathlib import Path

from rig.cli.options import Commands


def register(commands: Commands) -> None:
    parser = commands.add_parser("init", help="write bench, fixture and plan files to edit")
    parser.add_argument(
        "folder", nargs="?", type=Path, default=Path(), metavar="DIR", help="where (default: here)"
    )
    parser.add_argument(
        "--system",
        default="phase-reversal",
        metavar="NAME",
        help="the built-in fixture and plan to start from (default: %(default)s)",
    )
    parser.set_defaults(run=_write)


def _write(options: argparse.Namespace) -> int:
    from rig.commissioning.starter import write_starter

    for path, written in write_starter(options.folder, options.system).items():
        print(f"Wrote {path}" if written else f"Kept {path}, which was already there")
    print("Edit them. Then, in that folder:")
    print("  looprig check fixture.toml plan.toml bench.toml")
    print("  looprig run plan.toml --serial A-001    (emulated, until you add --bench bench.toml)")
    return 0
