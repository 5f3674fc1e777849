"""`looprig qualify`: test the tester."""

import argparse
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack, redirect_stdout
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from rig.cli.options import Commands, add_data, add_json, print_json, text
from rig.signals import stop_on_signals
from rig.status import STATUS

if TYPE_CHECKING:
    from procedures.framework.plan import Plan
    from reports.record import Record
    from rig.qualification.population import Tally
    from rig.qualification.repeatability import Repeatability

T = TypeVar("T")


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "qualify", help="measure the tester's repeatability, escapes and false rejects"
    )
    parser.add_argument(
        "plan", nargs="?", default="phase-reversal", metavar="PLAN", help="default: %(default)s"
    )
    parser.add_argument(
        "--repeats", type=_count(0), default=10, metavar="N", help="runs of one unit (default: 10)"
    )
    parser.add_argument("--serial", type=text, default="reference", metavar="TEXT", help="that unit's serial")
    parser.add_argument(
        "--bench", type=Path, metavar="FILE", help="the instruments (default: an emulated bench)"
    )
    add_data(parser)
    add_json(parser)
    emulated = parser.add_argument_group("without --bench")
    emulated.add_argument("--units", type=_count(0), metavar="N", help="random units to draw (default: 30)")
    emulated.add_argument(
        "--seed", type=_count(0), default=1, metavar="N", help="of the first unit (default: 1)"
    )
    emulated.add_argument(
        "--jobs", type=_count(1), metavar="N", help="processes (default: one for each core)"
    )
    parser.set_defaults(run=_qualify)


def _count(least: int) -> Callable[[str], int]:
    def count(value: str) -> int:
        if not (value.isdecimal() and len(value) <= 6 and int(value) >= least):
            raise argparse.ArgumentTypeError(f"give a whole number from {least} to 999999")
        return int(value)

    return count


def _qualify(options: argparse.Namespace) -> int:
    from fixtures.files.datafile import InputError
    from procedures.framework.plan import load_plan
    from rig.qualification.repeatability import repeatability
    from rig.qualification.shortfalls import shortfalls

    with redirect_stdout(sys.stderr):  # a plan's own phases may print
        plan = load_plan(options.plan)
    if options.units and (options.bench or not plan.procedures):
        raise InputError(
            "--units draws emulated units for a plan's procedures. Leave it out, or leave out --bench."
        )
    units = options.units if options.units is not None else 0 if options.bench or not plan.procedures else 30
    if options.repeats == 1 or not (options.repeats or units):
        raise InputError("--repeats: give 2 or more, or 0 together with --units.")
    records = _repeat(options, plan) if options.repeats else []
    if records and records[-1].outcome in ("ERROR", "ABORTED"):
        from rig.cli.terminal import show

        show(records[-1], None, as_json=options.json)
        return STATUS[records[-1].outcome]
    scatter = repeatability(records)
    population = _draw(options, plan, units) if units else None
    reasons = shortfalls(
        [str(each.outcome) for each in records], scatter, population, list(plan.data.get("procedures", ()))
    )
    qualified = not reasons
    simulated = not records or records[0].is_simulated
    if options.json:
        print_json(
            {
                "plan": plan.name,
                "qualified": qualified,
                "reasons": reasons,
                "simulated": simulated,
                "repeatability": [asdict(each) for each in scatter],
                "population": population and vars(population) | {"coverage_pct": population.coverage_pct},
            }
        )
    else:
        _print(scatter, population)
        if not records:
            print("Not tried: repeatability, and the plan's checks and own phases.")
        if population is None:
            print("Not tried: escapes and false rejects, which need random emulated units.")
        for reason in reasons:
            print(reason)
        print(f"{'Qualified' if qualified else 'NOT QUALIFIED'}{' (SIMULATED)' * simulated}")
    return 0 if qualified else 1


def _tracked(items: Iterable[T], total: int, what: str) -> Iterable[T]:
    from rich.progress import track

    from rig.cli.terminal import console

    return track(items, what, total=total, console=console(stderr=True))


def _repeat(options: argparse.Namespace, plan: "Plan") -> "list[Record]":
    """Test one DUT repeatedly, and store the runs as a reference unit's. A run without a verdict ends the series."""
    from reports.record import Job
    from reports.store import Store
    from rig.bench.file import load_bench
    from rig.cli.terminal import Progress
    from rig.run.runner import Request, run
    from rig.simulation.emulated_bench import EmulatedBench
    from rig.simulation.emulation import Emulation

    records = []
    with ExitStack() as stack:
        stack.enter_context(redirect_stdout(sys.stderr))
        abort = stack.enter_context(stop_on_signals())
        if options.bench:
            config = load_bench(options.bench)
        else:
            config = stack.enter_context(EmulatedBench(Emulation(options.seed))).config
        store = stack.enter_context(Store(options.data))
        request = Request(plan, Job(serial=options.serial, reference_unit=True), config, certify=False)
        for _ in range(options.repeats):
            with Progress(abort) as progress:
                records.append(run(request, store, progress, progress, abort).record)
            if records[-1].outcome in ("ERROR", "ABORTED"):
                break
    return records


def _draw(options: argparse.Namespace, plan: "Plan", units: int) -> "Tally":
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    from rig.qualification.population import tally, trial

    one, seeds = partial(trial, plan.data), range(options.seed, options.seed + units)
    if options.jobs == 1:
        return tally(_tracked(map(one, seeds), units, "Random units"))
    # gRPC does not survive a fork.
    pool = ProcessPoolExecutor(options.jobs, get_context("spawn"))
    try:
        return tally(_tracked(pool.map(one, seeds), units, "Random units"))
    finally:
        pool.shutdown(cancel_futures=True)


def _print(scatter: "list[Repeatability]", population: "Tally | None") -> None:
    from rich.table import Table

    from rig.cli.terminal import console

    def number(value: float | None, digits: int) -> str:
        return "–" if value is None else f"{value:.{digits}g}"

    out = console()
    if scatter:
        table = Table("Repeatability", "Mean", "Deviation", "% of tolerance", "", box=None, pad_edge=False)
        for each in scatter:
            figures = number(each.mean, 4), number(each.deviation, 2), number(each.share_pct, 2)
            table.add_row(each.name, *figures, "" if each.capable else "NOT CAPABLE")
        out.print(table, "", sep="\n")
    if population is None:
        return
    table = Table("Interval holds the true value", "Times", "Of", box=None, pad_edge=False)
    for name, count in population.intervals.items():
        table.add_row(name, str(population.held[name]), str(count))
    out.print(table, f"In all: {number(population.coverage_pct, 3)} %", "", sep="\n")
    out.print(
        f"{population.units} random units: "
        + ", ".join(f"{n} {o}" for o, n in population.outcomes.most_common())
    )
    for label, found, among, kind in (
        ("Escapes", population.escapes, population.outside_limits, "outside the limits"),
        (
            "False rejects",
            population.false_rejects,
            population.well_inside,
            "inside by twice the uncertainty",
        ),
        ("Not judged", population.errors, population.units, "drawn"),
    ):
        share = f"{len(found)} of {among} {kind}" if among else f"not measured, as no unit was {kind}"
        out.print(f"{label}: {share}", *(f"  {each}" for each in found), sep="\n", soft_wrap=True)
