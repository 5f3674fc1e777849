"""`looprig doctor`: check the install, the instruments and their wiring."""

import argparse
import sys
import threading
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from rig.cli.options import Commands, add_data, add_json, print_json
from rig.commissioning.findings import Finding
from rig.signals import stop_on_signals
from rig.status import BAD_INPUT, STATUS

if TYPE_CHECKING:
    from rig.run.clock import Today


def register(commands: Commands) -> None:
    parser = commands.add_parser("doctor", help="check the install, the instruments and their wiring")
    parser.add_argument(
        "--bench", type=Path, metavar="FILE", help="also open each instrument that this names"
    )
    parser.add_argument(
        "--wiring", action="store_true", help="also step through relays and inputs; this moves the carriage"
    )
    parser.add_argument(
        "--fixture",
        metavar="FIXTURE",
        help="with --wiring, trace the cables of this file or built-in fixture",
    )
    parser.add_argument(
        "--clock-is-right",
        action="store_true",
        help="judge calibrations by today's date, although stored runs are dated later",
    )
    add_data(parser)
    add_json(parser)

    def checked(options: argparse.Namespace) -> int:
        if (options.wiring and not options.bench) or (options.fixture and not options.wiring):
            parser.error("--wiring needs --bench FILE, and --fixture needs --wiring")
        return _examine(options)

    parser.set_defaults(run=checked)


@dataclass(frozen=True)
class _Terminal:
    """A run's prompts, without its progress bars."""

    abort: threading.Event

    def ask(self, question: str, choices: Sequence[str]) -> str:
        from rig.cli.terminal import Progress

        with Progress(self.abort) as prompts:
            return prompts.ask(question, choices)


def _examine(options: argparse.Namespace) -> int:
    from rig.commissioning.install import check_install

    findings: list[Finding] = []

    def report(finding: Finding) -> None:
        findings.append(finding)
        label = finding.status.upper() if finding.status == "problem" else finding.status
        # An instrument's own words may hold anything.
        message = "".join(each if each.isprintable() else " " for each in finding.message)
        print(
            f"{label:8}{finding.subject:15}{message}",
            file=sys.stderr if options.json else sys.stdout,
            flush=True,
        )

    for finding in check_install(options.data, has_bench=options.bench is not None):
        report(finding)
    status, day = 0, _store(options, report)
    if options.bench is None:
        report(Finding("note", "bench", "No instrument was checked. Add --bench FILE."))
    else:
        try:
            with stop_on_signals() as abort:
                status = _bench(options, report, abort, day)
        except ImportError as error:
            report(Finding("problem", "bench", f"Not checked ({error}). Mend the install first."))
    problems = sum(finding.status == "problem" for finding in findings)
    status = status or (STATUS["ERROR"] if problems else 0)
    if options.json:
        print_json({"ok": status == 0, "findings": [asdict(finding) for finding in findings]})
    elif status != STATUS["ABORTED"]:
        print(f"\n{problems or 'No'} problem{'s' * (problems != 1)} found.")
    return status


def _store(options: argparse.Namespace, report: Callable[[Finding], None]) -> "Today | None":
    """Check the database, if the data folder has runs. Returns the date by which a run would judge calibrations."""
    try:
        from reports.errors import StoreError
        from reports.store import Store
        from rig.run.clock import confirm_clock, today
    except ImportError as error:
        report(Finding("problem", "records", f"Not checked ({error}). Mend the install first."))
        return None
    try:
        if not Store.exists(options.data):
            return None
        with Store(options.data) as store:
            store.database.require_intact()
            report(
                Finding("ok", "records", "The database is whole. `looprig store check` reads every file too")
            )
            if options.clock_is_right:
                confirm_clock(store)
            day = today(store)
    except (StoreError, OSError) as error:
        report(Finding("problem", "records", str(error)))
        return None
    if day.warning:
        report(Finding("problem", "clock", day.warning))
    else:
        report(Finding("ok", "clock", f"Calibrations are judged by today's date, {day.day}"))
    return day


def _bench(
    options: argparse.Namespace,
    report: Callable[[Finding], None],
    abort: threading.Event,
    day: "Today | None",
) -> int:
    from fixtures.files.datafile import InputError
    from fixtures.physics.parts import beyond_a_bench, makers_figure
    from instruments.errors import Cancelled
    from procedures.framework.catalog import load_fixture
    from rig.bench.file import load_bench
    from rig.commissioning.bench_check import check_bench

    try:
        config = load_bench(options.bench)
        fixture = load_fixture(options.fixture) if options.fixture else None
        if fixture is not None and (too_large := beyond_a_bench(fixture)):
            raise InputError(f"{options.fixture}: is too large for a bench: {too_large}. Mount another.")
        if fixture is not None and (quoted := makers_figure(fixture)):
            raise InputError(f"{options.fixture}: {quoted}. Remove it.")
    except InputError as error:
        for line in str(error).splitlines():
            report(Finding("problem", "file", line))
        return BAD_INPUT
    try:
        check_bench(config, report, abort, _Terminal(abort) if options.wiring else None, fixture, day)
    except Cancelled:
        report(Finding("note", "bench", "Stopped before the end."))
        return STATUS["ABORTED"]
    return 0
