"""`looprig store`: back up, restore, prune, rebuild and check a data folder, and read its change log."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from reports.errors import NotUsable
from rig.cli.commands.runs import existing_store, when
from rig.cli.options import Commands, add_data, add_json, print_json
from rig.status import BAD_INPUT

_NAMED_AT_MOST = 10

Report = Callable[[str], None]
# An action gives its problems to the report, and returns its JSON and its lines of text.
Action = Callable[[argparse.Namespace, Report], tuple[dict[str, Any], list[str]]]


def register(commands: Commands) -> None:
    parser = commands.add_parser("store", help="back up, restore, prune, rebuild or check the data folder")
    actions = parser.add_subparsers(metavar="ACTION", required=True)

    def add(name: str, summary: str, action: Action) -> argparse.ArgumentParser:
        epilog = (
            "Exit status: 0 done and sound, 2 bad input or damage named, 3 the disk or the database failed."
        )
        added = actions.add_parser(name, help=summary, description=summary, epilog=epilog)
        add_data(added)
        add_json(added)
        added.set_defaults(run=lambda options: _perform(action, options))
        return added

    backup = add("backup", "write the data folder to one file, even while tests run", _backup)
    backup.add_argument("file", type=Path, metavar="FILE.zip")
    backup.add_argument(
        "--with-key", action="store_true", help="include the private key, which can sign as this station"
    )
    restore = add("restore", "unpack a backup into a new or empty data folder", _restore)
    restore.add_argument("file", type=Path, metavar="FILE.zip")
    prune = add("prune", "remove old runs' captures, and keep their records and certificates", _prune)
    prune.add_argument(
        "--before",
        required=True,
        type=when,
        metavar="DATE",
        help="runs that began before this, as 2026-03-31",
    )
    prune.add_argument("--yes", action="store_true", help="remove them; without this they are only counted")
    add("rebuild", "make the database again from the run folders", _rebuild)
    add("check", "read every record and file, and name what is damaged", _check)
    add("log", "list who changed accounts, keys, plans and calibrations", _log)


def _perform(action: Action, options: argparse.Namespace) -> int:
    from reports.glyphs import one_line

    problems: list[str] = []

    def report(problem: str) -> None:
        problems.append(problem)
        print(one_line(problem), file=sys.stderr)

    facts, lines = action(options, report)
    if options.json:
        print_json(facts | {"ok": not problems, "problems": problems})
    else:
        for line in [*lines, *[f"Problems: {len(problems)}, named above."] * bool(problems)]:
            print(one_line(line))
    return BAD_INPUT if problems else 0


def _check(options: argparse.Namespace, report: Report) -> tuple[dict[str, Any], list[str]]:
    from reports.disk import space_warning
    from reports.maintenance.check import check

    runs, warning = check(options.data, report), space_warning(options.data)
    return {"runs": runs, "warning": warning}, [f"Runs checked: {runs}.", *filter(None, [warning])]


def _backup(options: argparse.Namespace, report: Report) -> tuple[dict[str, Any], list[str]]:
    from reports.maintenance.backup import backup
    from reports.maintenance.check import check
    from reports.store import Store

    with Store(options.data, create=False) as store:  # an older store is saved as it is
        made = backup(store, options.file, report, with_key=options.with_key)
    check(options.data, report)  # damage must be known before an older, sound backup is thrown away
    key = (
        "It holds the private key: whoever reads it can sign as this station."
        if made.private_key
        else "It does not hold the private key. Keep one backup made with --with-key somewhere safe."
    )
    return made.model_dump(mode="json"), [
        f"Saved {made.runs} runs, in {made.files} files, as {options.file}.",
        key,
    ]


def _restore(options: argparse.Namespace, report: Report) -> tuple[dict[str, Any], list[str]]:
    from reports.maintenance.backup import PRIVATE_KEY
    from reports.maintenance.check import check
    from reports.maintenance.restore import restore

    made = restore(options.file, options.data, report)
    runs = check(options.data, report)
    lines = [
        f"Restored {runs} runs to {options.data}, as they were at {made.made.astimezone():%Y-%m-%d %H:%M}."
    ]
    if not made.private_key:
        lines.append(
            f"The backup has no private key. Put {PRIVATE_KEY} back before testing. Otherwise the station makes "
            "a new key, and customers will need its public part."
        )
    return made.model_dump(mode="json"), lines


def _prune(options: argparse.Namespace, report: Report) -> tuple[dict[str, Any], list[str]]:
    from reports.maintenance.prune import prune

    with existing_store(options.data) as store:
        done = prune(store, options.before, report, remove=options.yes)
    what = f"the captures and raw samples of {done.runs} runs: {done.files} files, {done.bytes / 1e6:.1f} MB."
    lines = [f"Removed {what}", "Records and certificates are kept."]
    if not options.yes:
        lines = [
            f"Nothing was removed. With --yes, this removes {what}",
            "Records and certificates stay, but those runs can no longer be replayed. Back up or sync first.",
        ]
    return asdict(done) | {"removed": options.yes}, lines


def _rebuild(options: argparse.Namespace, report: Report) -> tuple[dict[str, Any], list[str]]:
    from reports.maintenance.rebuild import rebuild
    from rig.run.recovery import runs_under_way

    def require_idle() -> None:
        if running := runs_under_way(options.data):
            raise NotUsable(f"Run {running[0]} is under way. Wait for it to end, and stop the station.")

    done = rebuild(options.data, report, require_idle)
    lines = [f"Rebuilt the database with {done.runs} runs and {done.certificates} certificates."]
    for run_ids, doubt in (
        (done.passes_without_certificate, "These passes rest on checksums alone, with no signed certificate"),
        (done.order_unconfirmed, "No ledger confirms the order of these runs"),
    ):
        more = f" and {len(run_ids) - _NAMED_AT_MOST} more" if len(run_ids) > _NAMED_AT_MOST else ""
        lines += [f"{doubt}: {', '.join(run_ids[:_NAMED_AT_MOST])}{more}."] * bool(run_ids)
    lines += [f"The files that it replaced are in {done.replaced}."] * bool(done.replaced)
    return asdict(done), lines


def _log(options: argparse.Namespace, report: Report) -> tuple[dict[str, Any], list[str]]:
    from reports import changes

    if not options.data.is_dir():
        raise NotUsable(f"There is no data folder {options.data}. Name it with --data.")
    found = list(changes.read(options.data, report))
    lines = [
        f"{each.time.astimezone():%Y-%m-%d %H:%M:%S}  {each.kind} {each.subject}: {each.action}  [{each.who}]"
        for each in found
    ]
    return {"changes": [each.model_dump(mode="json") for each in found]}, lines or ["No change is logged."]
