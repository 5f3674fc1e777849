"""`looprig sync`: copy finished runs to the shared store."""

import argparse
import sys
from dataclasses import asdict
from pathlib import Path

from reports.errors import StoreError
from rig.cli.commands.runs import existing_store
from rig.cli.options import Commands, add_data, add_json, print_json
from rig.status import BAD_INPUT, STATUS


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "sync",
        help="copy finished runs to a shared PostgreSQL database and archive folder",
        epilog="Exit status: 0 all shared, 2 bad input or something left out, 3 the server or the archive failed.",
    )
    parser.add_argument("url", metavar="URL", help="as postgresql://USER@HOST/DATABASE")
    parser.add_argument(
        "--archive",
        required=True,
        type=folder,
        metavar="DIR",
        help="the folder that all stations copy files to",
    )
    add_data(parser)
    add_json(parser)
    parser.set_defaults(run=_sync)


def folder(value: str) -> Path:
    """A folder argument. An empty one, as from a variable that is not set, is refused: it would mean `.`."""
    if not value.strip() or "://" in value:
        raise argparse.ArgumentTypeError("give a folder's path")
    return Path(value)


def _sync(options: argparse.Namespace) -> int:
    from reports.glyphs import one_line
    from reports.sync import Progress, sync
    from rig.cli.terminal import console

    progress, trouble = Progress(), ""
    with existing_store(options.data) as store, console(stderr=True).status("Comparing") as spinner:

        def watch(now: Progress) -> None:
            nonlocal progress
            progress = now
            spinner.update(f"Runs copied: {now.runs_copied}")

        try:
            sync(store, options.url, options.archive, watch)
        except StoreError as error:
            trouble = str(error)
    for problem in progress.problems:
        print(one_line(f"Run {problem.run_id}: {problem.message}"), file=sys.stderr)
    if options.json:
        print_json(asdict(progress) | {"message": trouble})
    elif not trouble or progress.runs_copied or progress.certificates_copied:
        counts = {
            "Runs copied": progress.runs_copied,
            "Certificates copied": progress.certificates_copied,
            "Runs already shared": progress.runs_already_shared,
        }
        rare = {"Runs not yet finished": progress.runs_unfinished, "Left out": len(progress.problems)}
        rare["Copied without their captures, which were pruned"] = progress.runs_pruned
        counts |= {name: count for name, count in rare.items() if count}
        print(" ".join(f"{name}: {count}." for name, count in counts.items()))
    if trouble:
        print(
            f"looprig: {trouble}\nNothing is lost, and testing can go on. Sync again later.", file=sys.stderr
        )
        return STATUS["ERROR"]
    return BAD_INPUT if progress.problems else 0
