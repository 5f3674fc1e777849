"""`looprig export`: runs as CSV, OpenHTF JSON, JUnit XML or ATML."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path

from reports.errors import Damaged, NotUsable
from rig.cli.commands.runs import FILTERS, add_filters, add_shared, existing_store, query_from, report_damage
from rig.cli.options import Commands, add_data

_BY_EXTENSION = {".csv": "csv", ".json": "openhtf", ".jsonl": "openhtf", ".xml": "junit", ".atml": "atml"}


def register(commands: Commands) -> None:
    parser = commands.add_parser("export", help="write runs as CSV, OpenHTF JSON, JUnit XML or ATML")
    parser.add_argument(
        "run_ids", nargs="*", metavar="RUN_ID", help="default: every run that the filters let through"
    )
    parser.add_argument(
        "--format",
        choices=("csv", "openhtf", "junit", "atml", "record"),
        help="default: by the output's extension, or else csv",
    )
    parser.add_argument("--output", "-o", type=Path, metavar="FILE", help="default: standard output")
    add_filters(parser)
    add_data(parser)
    add_shared(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from reports import export
    from reports.store import Query

    if arguments.run_ids and any(getattr(arguments, name) is not None for name in FILTERS):
        raise NotUsable("Give either run ids or filters, not both.")
    output = arguments.output
    kind = arguments.format or (_BY_EXTENSION.get(output.suffix.lower()) if output else "csv")
    if kind is None:
        raise NotUsable(f"Can't tell the format from the name {output}. Add --format.")
    query = query_from(arguments)
    damaged = []

    def left_out(error: Damaged) -> None:
        damaged.append(error)
        print(f"Left out: {error}", file=sys.stderr)

    with existing_store(arguments.data, arguments.shared) as store:
        # Named runs are all looked up before anything is written.
        named = [Query(run_id=store.whole_id(start)) for start in arguments.run_ids]
        listed = [run for each in named or [query] for run in reversed(store.runs(each))]
        write_file(
            export.stream(export.stored_runs(store, listed, left_out), kind, store.load_attachment), output
        )
    return report_damage(listed) or (2 if damaged else 0)


def write_file(pieces: Iterable[bytes], output: Path | None) -> None:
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
