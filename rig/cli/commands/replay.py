"""`looprig replay`: evaluate stored captures again, for one run or for all that match a query."""

import argparse
import sys
from contextlib import closing, redirect_stdout
from typing import TYPE_CHECKING

from reports.errors import NotUsable, StoreError
from rig.cli.commands.runs import FILTERS, add_filters, add_shared, existing_store, query_from
from rig.cli.commands.sync import folder
from rig.cli.options import Commands, add_data, add_json, print_json
from rig.status import STATUS

if TYPE_CHECKING:
    from procedures.framework.plan import Plan
    from reports.store import RunSummary, Store
    from rig.replay.report import Report

_DIED = "Judging it ended the worker's process, perhaps for want of memory."


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "replay",
        help="judge stored runs again, without changing them",
        epilog="Exit status: for RUN_ID, as `run`. For a query, 0 no verdict would change, 1 some would, "
        "4 some runs could not be judged, 3 the store or the cluster failed, 2 bad input or no such runs.",
    )
    parser.add_argument(
        "run_id", nargs="?", metavar="RUN_ID", help="one run; for many, give filters or --all"
    )
    parser.add_argument(
        "--plan", dest="limits", metavar="FILE", help="take the limits and the decision rule from this plan"
    )
    parser.add_argument("--all", action="store_true", help="every run that the filters, if any, let through")
    add_filters(parser, plan_flag="--plan-name")
    workers = parser.add_mutually_exclusive_group()
    workers.add_argument("--jobs", type=int, metavar="N", help="processes (default: one for each core)")
    workers.add_argument("--cluster", metavar="ADDRESS", help="use this Dask scheduler, as tcp://HOST:PORT")
    add_data(parser)
    add_shared(parser)
    parser.add_argument("--archive", type=folder, metavar="DIR", help="the shared store's files")
    add_json(parser)
    parser.set_defaults(run=_replay)


def _check(options: argparse.Namespace) -> None:
    many = options.all or any(getattr(options, name) is not None for name in FILTERS)
    if many == (options.run_id is not None):
        raise NotUsable("Give either a run's id, or filters or --all.")
    if not many and (options.jobs is not None or options.cluster is not None):
        raise NotUsable("--jobs and --cluster are for many runs. Leave them out, or give filters or --all.")
    if options.jobs is not None and options.jobs < 1:
        raise NotUsable("--jobs must be 1 or more.")
    if (options.shared is None) != (options.archive is None):
        raise NotUsable("Give --shared and --archive together: the captures are in the archive.")
    if options.archive is not None and not options.archive.is_dir():
        raise NotUsable(f"There is no folder {options.archive}. Mount the share, or correct --archive.")


def _replay(options: argparse.Namespace) -> int:
    _check(options)

    from procedures.framework.plan import load_plan
    from procedures.framework.replay import replay
    from rig.cli import terminal
    from rig.run.recovery import recover

    with redirect_stdout(sys.stderr):  # a plan's own phases may print as they load
        plan = None if options.limits is None else load_plan(options.limits, to_run=False)
    with existing_store(options.archive or options.data, options.shared) as store:
        if options.shared is None:
            recover(store)
        if options.run_id is not None:
            with redirect_stdout(sys.stderr):  # and so may a user's step as it evaluates
                record = replay(store, options.run_id, plan)
            terminal.show(record, None, as_json=options.json)
            return STATUS[record.outcome or "ERROR"]
        report = _replay_many(store, plan, options)
    if options.json:
        print_json(report.as_json())
    else:
        print(report.as_text())
    if report.message:
        print(f"looprig: {report.message}", file=sys.stderr)
    return report.status


def _replay_many(store: "Store", plan: "Plan | None", options: argparse.Namespace) -> "Report":
    from rich.progress import track

    from reports.store.history import DAMAGED
    from reports.store.listing import damage
    from rig.cli.terminal import console
    from rig.replay.archive import VERDICTS, Replayer, ReplayResult
    from rig.replay.report import Report
    from rig.workers import in_processes, on_cluster

    runs = store.runs(query_from(options))[::-1]
    if not runs:
        raise NotUsable("No runs match, so nothing was judged. Try the filters with `looprig runs`.")
    report = Report(len(runs), without_verdict=sum(run.outcome in ("ERROR", "ABORTED") for run in runs))
    report.not_judged += [(run, "It has not ended.") for run in runs if run.outcome == "RUNNING"]
    report.not_judged += [(run, str(damage([run.run_id]))) for run in runs if run.outcome == DAMAGED]
    runs = [run for run in runs if run.outcome in VERDICTS]
    replayer, run_ids = Replayer.of(store.folder, options.shared, plan), [run.run_id for run in runs]
    if options.cluster is None:
        results = in_processes(replayer, run_ids, options.jobs)
    else:
        results = on_cluster(replayer, run_ids, options.cluster)
    screen, done = console(stderr=True), 0
    try:
        with closing(results):
            for judged in track(
                results, "Judging", len(runs), console=screen, transient=True, disable=not screen.is_terminal
            ):
                run, result = runs[done], judged or ReplayResult(None, reason=_DIED)
                if result.outcome not in (None, run.outcome) and _retested(store, run):
                    report.retested.add(run.run_id)
                report.add(run, result)
                done += 1
    except StoreError as error:
        if not done:
            raise
        report.message = str(error)
        for run in runs[done:]:
            report.add(run, ReplayResult(None, reason="The replay stopped before it."))
    return report


def _retested(store: "Store", run: "RunSummary") -> bool:
    from reports.store import Query
    from rig.replay.archive import VERDICTS

    unit = Query(serial=run.serial, plan=run.plan, population=run.population)
    return any(other.attempt > run.attempt and other.outcome in VERDICTS for other in store.runs(unit))
