"""`looprig runs`: the history of a data folder or of the shared store."""

import argparse
import sys
from dataclasses import asdict
from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from reports.errors import NotUsable
from rig.cli.options import Commands, add_data, add_json, print_json
from rig.status import BAD_INPUT

if TYPE_CHECKING:
    from reports.store import Query, RunSummary, Store

TABLE_ROWS = 50
FILTERS = (
    "serial",
    "serial_part",
    "since",
    "until",
    "plan",
    "outcome",
    "station",
    "population",
    "order",
    "part",
    "lot",
)


def register(commands: Commands) -> None:
    parser = commands.add_parser("runs", help="list stored runs, newest first")
    add_filters(parser)
    parser.add_argument(
        "--limit", type=int, metavar="N", help=f"at most N runs (default: {TABLE_ROWS}, or all with --json)"
    )
    parser.add_argument("--offset", type=int, default=0, metavar="N", help="skip the newest N")
    add_data(parser)
    add_shared(parser)
    add_json(parser)
    parser.set_defaults(run=run)


def add_shared(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--shared", metavar="URL", help="read the shared store instead of the data folder")


def add_filters(parser: argparse.ArgumentParser, plan_flag: str = "--plan") -> None:
    group = parser.add_argument_group("which runs")
    group.add_argument("--serial", metavar="TEXT", help="exactly this serial")
    group.add_argument("--serial-part", metavar="TEXT", help="serials that contain this, in either case")
    group.add_argument("--since", type=when, metavar="DATE", help="started on or after, as 2026-03-31")
    group.add_argument("--until", type=when, metavar="DATE", help="started on or before")
    group.add_argument(plan_flag, dest="plan", metavar="NAME", help="run under the plan of this name")
    group.add_argument(
        "--outcome", type=str.upper, help="PASS, FAIL, INCONCLUSIVE, ERROR, ABORTED or RUNNING"
    )
    for name, meaning in (("order", "order"), ("part", "part number"), ("lot", "lot")):
        group.add_argument(f"--{name}", metavar="TEXT", help=f"exactly this {meaning}")
    group.add_argument("--station", metavar="NAME")
    group.add_argument(
        "--population", metavar="KIND", help="production, training, reference, replay or survey"
    )


def query_from(arguments: argparse.Namespace, limit: int | None = None, offset: int = 0) -> "Query":
    from reports.store import Query

    return Query(**{name: getattr(arguments, name) for name in FILTERS}, limit=limit, offset=offset)


def existing_store(folder: Path, shared: str | None = None) -> "Store":
    """For commands that only make sense on stored runs, so that a mistyped folder is not created."""
    from reports.store import Store
    from rig.run.recovery import safe_despite_store

    if shared is not None:
        return Store(folder, shared, create=False)
    if not Store.exists(folder):
        raise NotUsable(f"There are no runs in {folder}. Name the data folder with --data.")
    with safe_despite_store(folder):
        return Store(folder)


def when(text: str) -> date | datetime:
    try:
        return date.fromisoformat(text) if len(text) <= 10 else datetime.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a date. Write it as 2026-03-31, or as 2026-03-31T14:00 with a time."
        ) from None


def run(arguments: argparse.Namespace) -> int:
    from reports.store import Store
    from rig.run.recovery import recover

    if arguments.data.is_file():
        raise NotUsable(f"--data must name a folder, but {arguments.data} is a file.")
    limit = TABLE_ROWS if arguments.limit is None and not arguments.json else arguments.limit
    query = query_from(arguments, limit, arguments.offset)
    found, total = [], 0
    shared = arguments.shared is not None
    if shared or Store.exists(arguments.data):
        with existing_store(arguments.data, arguments.shared) as store:
            if not shared:  # only a run's own station can tell that it was cut off
                recover(store)
            found, total = store.runs(query), store.count(query)
    if arguments.json:
        print_json(
            [
                asdict(each)
                | {
                    "started": each.started.isoformat(),
                    "finished": each.finished and each.finished.isoformat(),
                }
                for each in found
            ]
        )
    elif not total:
        print(f"No runs found in {'the shared store' if shared else arguments.data}.")
    else:
        _print_table(found, stations=shared)
        if len(found) < total:
            print(f"{len(found)} of {total} runs. Use --limit and --offset for more.")
    return report_damage(found)


def report_damage(found: "list[RunSummary]") -> int:
    """Name the runs whose listing does not match their record. Returns the exit status."""
    from reports.store.history import DAMAGED
    from reports.store.listing import damage

    if damaged := [each.run_id for each in found if each.outcome == DAMAGED]:
        print(damage(damaged), file=sys.stderr)
    return BAD_INPUT if damaged else 0


def _print_table(found: "list[RunSummary]", *, stations: bool) -> None:
    """One line a run however narrow the terminal, so that ids can be copied and lines searched."""
    from rich.cells import cell_len

    from reports.glyphs import one_line

    rows = [["Run", "Started", *["Station"] * stations, "Serial", "Plan", "Attempt", "Outcome", "Notes"]]
    for each in found:
        notes = ["SIMULATED"] if each.simulated else []
        notes += [each.population] if each.population in ("reference", "replay", "survey") else []
        notes += ["ON CONCESSION"] * each.concession + ["PLAN CHANGED"] * each.plan_changed
        notes += ["partial retest"] * bool(each.retest_of)
        notes += [f"approved by {each.approver}"] if each.approver else []
        started = f"{each.started.astimezone():%Y-%m-%d %H:%M}"
        cells = (
            each.run_id,
            started,
            *[each.station] * stations,
            each.serial,
            each.plan,
            str(each.attempt),
            each.outcome,
            ", ".join(notes),
        )
        rows.append([one_line(cell) for cell in cells])
    widths = [min(40, max(map(cell_len, column))) for column in zip(*rows, strict=True)]
    for row in rows:
        padded = (cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        print("  ".join(padded).rstrip())
