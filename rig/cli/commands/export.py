"""`looprig export`: runs as CSV, OpenHTF JSON or JUnit XML."""

import argparse
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from reports.errors import Damaged, NotUsable
from rig.cli.commands.runs import FILTERS, add_filters, add_shared, existing_store, query_from, report_damage
from rig.cli.options import Commands, add_data

if TYPE_CHECKING:
    from reports.record import Record

_BY_EXTENSION = {".csv": "csv", ".json": "openhtf", ".jsonl": "openhtf", ".xml": "junit"}


def register(commands: Commands) -> None:
    parser = commands.add_parser("export", help="write runs as CSV, OpenHTF JSON or JUnit XML")
    parser.add_argument(
        "run_ids", nargs="*", metavar="RUN_ID", help="default: every run that the filters let through"
    )
    parser.add_argument(
        "--format",
        choices=("csv", "openhtf", "junit", "record"),
        help="default: by the output's extension, or else csv",
    )
    parser.add_argument("--output", "-o", type=Path, metavar="FILE", help="default: standard output")
    add_filters(parser)
    add_data(parser)
    add_shared(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from reports import export

    if arguments.run_ids and any(getattr(arguments, name) is not None for name in FILTERS):
        raise NotUsable("Give either run ids or filters, not both.")
    output = arguments.output
    kind = arguments.format or (_BY_EXTENSION.get(output.suffix.lower()) if output else "csv")
    if kind is None:
        raise NotUsable(f"Can't tell the format from the name {output}. Add --format.")
    query = query_from(arguments)
    damaged = []

    with existing_store(arguments.data, arguments.shared) as store:

        def readable(run_ids: Iterable[str]) -> "Iterator[Record]":
            for run_id in run_ids:
                try:
                    yield store.record(run_id)
                except Damaged as error:
                    damaged.append(run_id)
                    print(f"Left out: {error}", file=sys.stderr)

        # Named runs are all looked up before anything is written.
        named = [store.record(run_id) for run_id in arguments.run_ids]
        listed = [] if named else store.runs(query)
        records = named or readable(each.run_id for each in reversed(listed))
        _write(export.stream(records, kind, store.load_attachment), output)
    return report_damage(listed) or (2 if damaged else 0)


def _write(pieces: Iterable[bytes], output: Path | None) -> None:
    from reports.disk import replacing

    if output is None:
        sys.stdout.buffer.writelines(pieces)
        sys.stdout.buffer.flush()
        return
    if output.exists() and not output.is_file():
        raise NotUsable(f"{output} is not an ordinary file. Name one, or leave --output out.")
    try:
        with replacing(output) as scratch, scratch.open("wb") as file:
            file.writelines(pieces)
    except OSError as error:
        raise NotUsable(f"Can't write {output}: {error.strerror}.") from error
