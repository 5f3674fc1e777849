"""`looprig qualify`: test the tester."""

import argparse
import sys
from contextlib import ExitStack, redirect_stdout
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

from rig.cli.options import Commands, add_data, add_json, add_lab, add_workers, count, print_json, text
from rig.signals import stop_on_signals
from rig.status import STATUS

if TYPE_CHECKING:
    from procedures.framework.plan import Plan
    from reports.record import Record
    from rig.qualification.laboratory import Laboratory

_UNITS_PER_CALIBRATION, _CALIBRATIONS_MAX = 25, 12


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "qualify", help="measure the tester's repeatability, escapes and false rejects"
    )
    parser.add_argument(
        "plan", nargs="?", default="phase-reversal", metavar="PLAN", help="default: %(default)s"
    )
    parser.add_argument(
        "--repeats", type=count(0), metavar="N", help="runs of one unit (default: 10, or 2 in a gauge study)"
    )
    parser.add_argument("--serial", type=text, default="reference", metavar="TEXT", help="that unit's serial")
    parser.add_argument(
        "--bench", type=Path, metavar="FILE", help="the instruments (default: an emulated bench)"
    )
    add_data(parser)
    add_json(parser)
    gauge = parser.add_argument_group("a gauge R&R study, in place of one unit's repeats")
    gauge.add_argument("--parts", type=_names, default=[], metavar="A,B,...", help="the units' serials")
    gauge.add_argument(
        "--operators", type=_names, default=[], metavar="A,B,...", help="who mounts each in turn"
    )
    emulated = parser.add_argument_group("without --bench")
    emulated.add_argument("--units", type=count(0), metavar="N", help="random units to draw (default: 30)")
    emulated.add_argument(
        "--matrix", action="store_true", help="show which step catches each catalogued defect"
    )
    emulated.add_argument(
        "--seed", type=count(0), default=1, metavar="N", help="of the first unit (default: 1)"
    )
    add_lab(emulated)
    add_workers(emulated)
    parser.set_defaults(run=_qualify)


def _names(value: str) -> list[str]:
    names = [each.strip() for each in text(value).split(",")]
    if len(names) < 2 or not all(names) or len(set(names)) < len(names):
        raise argparse.ArgumentTypeError("give two or more different ones, with commas between them")
    return names


def _settle(options: argparse.Namespace, plan: "Plan") -> None:
    """Fill in the defaults. Asking for a matrix or a gauge study leaves out what was not asked for."""
    from fixtures.files.datafile import InputError

    can_emulate, special = plan.procedures and not options.bench, options.matrix or options.parts
    for name in ("units", "matrix", "lab"):
        if getattr(options, name) and not can_emulate:
            raise InputError(
                f"--{name} is for emulated units of a plan's procedures. Leave it out, or leave out --bench."
            )
    if bool(options.parts) != bool(options.operators):
        raise InputError("A gauge study needs both --parts and --operators. Give the other.")
    if options.parts and not (can_emulate or options.bench):
        raise InputError("--parts: this plan has no procedure whose units can be emulated. Give --bench.")
    if options.units is None:
        options.units = 30 if can_emulate and not special else 0
    if options.repeats is None:
        options.repeats = 2 if options.parts else 0 if special else 10
    if options.repeats == 1 or not (
        options.repeats or (not options.parts and (options.units or options.matrix))
    ):
        raise InputError("--repeats: give 2 or more, or 0 together with --units.")
    for serial in options.parts:
        plan.check_serial(serial)


def _qualify(options: argparse.Namespace) -> int:
    from procedures.framework.plan import load_plan
    from rig.cli import qualification
    from rig.cli.batches import each_of
    from rig.qualification import gauge, matrix
    from rig.qualification.findings import Findings
    from rig.qualification.laboratory import Laboratory
    from rig.qualification.population import trial
    from rig.qualification.repeatability import repeatability
    from rig.simulation.lab import parse_lab

    with redirect_stdout(sys.stderr):  # a plan's own phases may print
        plan = load_plan(options.plan)
    _settle(options, plan)
    laboratory = Laboratory(plan.data, parse_lab(options.lab))
    if laboratory.lab:
        days = range(
            options.seed, options.seed + min(1 + options.units // _UNITS_PER_CALIBRATION, _CALIBRATIONS_MAX)
        )
        made = each_of(options, laboratory.calibrate, days, "Calibrations")
        laboratory = replace(laboratory, calibrations=tuple(made))
    if options.parts and not options.bench:
        places = list(product(*map(range, (options.repeats, len(options.operators), len(options.parts)))))
        records = each_of(
            options, partial(gauge.emulated_trial, laboratory, options.seed), places, "Gauge study"
        )
    else:
        records = _repeat(options, plan, laboratory) if options.repeats else []
    if spoilt := [each for each in records if each.outcome in ("ERROR", "ABORTED")]:
        from rig.cli.terminal import show

        show(spoilt[0], None, as_json=options.json)
        return STATUS[str(spoilt[0].outcome)]
    found = Findings(plan.name, laboratory.systems, laboratory.lab, not records or records[0].is_simulated)
    if options.parts:
        found.gauge = gauge.study(
            [each.measurements for each in records], len(options.parts), len(options.operators)
        )
    else:
        found.repeats, found.scatter = [str(each.outcome) for each in records], repeatability(records)
    if options.matrix:
        found.matrix = each_of(
            options, partial(matrix.row, laboratory, options.seed), matrix.defects(laboratory), "Defects"
        )
    seeds = range(options.seed, options.seed + options.units)
    found.trials = each_of(options, partial(trial, laboratory), seeds, "Random units")
    if options.json:
        print_json(found.as_json())
    else:
        qualification.show(found)
    return 1 if found.reasons else 0


def _repeat(options: argparse.Namespace, plan: "Plan", laboratory: "Laboratory") -> "list[Record]":
    """Test one DUT or a gauge study's parts, and store the runs as reference units'. One without a verdict ends it."""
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
            config = stack.enter_context(
                EmulatedBench(Emulation(options.seed, lab=laboratory.lab), plan.systems)
            ).config
        store = stack.enter_context(Store(options.data))
        for _, name, serial in product(
            range(options.repeats), options.operators or [""], options.parts or [options.serial]
        ):
            job = Job(serial=serial, operator=name, reference_unit=True)
            request = Request(plan, job, config, certify=False, calibration=laboratory.calibration_for(0))
            with Progress(abort) as progress:
                if options.parts and config.emulator is None:
                    progress.ask(
                        f"{name}: take the last unit off, and mount and connect {serial}.", ("Ready",)
                    )
                records.append(run(request, store, progress, progress, abort).record)
            if records[-1].outcome in ("ERROR", "ABORTED"):
                break
    return records
