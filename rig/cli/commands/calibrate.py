"""`looprig calibrate`: measure the rig with its reference standard, or check that it has not changed."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rig.cli.commands.run import bench_from
from rig.cli.options import Commands, add_data, add_emulation, add_json, print_json, text
from rig.signals import stop_on_signals
from rig.status import STATUS

if TYPE_CHECKING:
    from reports.record import Correction


def register(commands: Commands) -> None:
    parser = commands.add_parser("calibrate", help="measure the rig with its reference standard")
    parser.add_argument(
        "plan",
        nargs="?",
        default="acceptance",
        metavar="PLAN",
        help="whose inputs are to be calibrated (default: acceptance)",
    )
    parser.add_argument(
        "--bench", type=Path, metavar="FILE", help="the instruments (default: an emulated bench)"
    )
    parser.add_argument(
        "--check", action="store_true", help="only check the calibration, as at the start of a shift"
    )
    parser.add_argument(
        "--chart",
        type=Path,
        metavar="FILE",
        help="with --check, draw the control chart as .png, .svg or .pdf",
    )
    parser.add_argument("--operator", default="", type=text, metavar="TEXT", help="who does it")
    add_data(parser)
    add_json(parser)
    add_emulation(parser.add_argument_group("without --bench"))
    parser.set_defaults(run=_calibrate)


def _calibrate(options: argparse.Namespace) -> int:
    with stop_on_signals() as abort:
        from fixtures.files.datafile import InputError
        from instruments.errors import Cancelled
        from procedures.framework.plan import load_plan
        from reports import calibrations
        from reports.store import Store
        from rig.cli.terminal import Progress
        from rig.run.calibration import Calibrator, failures

        if options.chart and not options.check:
            raise InputError("--chart draws the checks. Add --check, or leave it out.")
        plan = load_plan(options.plan)
        bench = bench_from(options, plan)
        try:
            with Store(options.data) as store, Progress(abort) as progress:
                calibrator = Calibrator(bench, store, progress, abort, progress, options.operator)
                found = calibrator.check() if options.check else calibrator.calibrate(plan)
        except Cancelled:
            return STATUS["ABORTED"]
    passed = not isinstance(found, calibrations.Check) or found.passed
    if options.json:
        print_json({"outcome": "PASS" if passed else "ERROR", **found.model_dump(mode="json")})
    elif isinstance(found, calibrations.Check):
        _print(found.results, "Change", "Limit")
        print(
            *failures(found),
            f"The check of calibration {found.calibration} {'passed' if passed else 'FAILED'}.",
            sep="\n",
        )
    else:
        _print(found.corrections, "Found", "Uncertainty")
        print(f"Stored as calibration {found.number} of {found.rig}.")
    if options.chart:
        from reports.certificate.plots import save

        save(calibrations.control_charts(calibrations.history(options.data, found.rig).checks), options.chart)
    return STATUS["PASS" if passed else "ERROR"]


def _print(results: "Sequence[Correction]", *columns: str) -> None:
    from rich.table import Table

    from reports.rounding import with_uncertainty
    from rig.cli.terminal import console

    table = Table("", *columns, "", box=None, pad_edge=False)
    for each in results:
        table.add_row(each.title, *with_uncertainty(each.value, each.uncertainty), each.unit)
    console().print(table)
