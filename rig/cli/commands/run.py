"""`looprig run`: test one unit."""

import argparse
import logging
import sys
import threading
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from reports.errors import NotUsable
from rig.cli.options import Commands, add_data, add_emulation, add_json, add_language, emulation_from, text
from rig.signals import stop_on_signals
from rig.status import STATUS

if TYPE_CHECKING:
    from procedures.framework.plan import Plan
    from rig.bench.file import BenchFile
    from rig.simulation.emulation import Emulation


def register(commands: Commands) -> None:
    parser = commands.add_parser("run", help="test a unit and issue its certificate")
    parser.add_argument(
        "plan",
        nargs="?",
        default="acceptance",
        metavar="PLAN",
        help="a built-in plan or a file (default: acceptance)",
    )
    parser.add_argument("--serial", required=True, type=text, metavar="TEXT", help="the unit's serial number")
    for name, meaning in (
        ("operator", "who runs the test"),
        ("customer", "for the certificate"),
        ("order", "the order number, for the certificate"),
        ("part", "the part number (default: the plan's)"),
        ("lot", "the lot or batch, for the certificate"),
        ("conditions", "ambient conditions and the unit's state, for the certificate"),
    ):
        parser.add_argument(f"--{name}", default="", type=text, metavar="TEXT", help=meaning)
    parser.add_argument(
        "--reference-unit", action="store_true", help="leave this run out of production figures"
    )
    parser.add_argument(
        "--bench", type=Path, metavar="FILE", help="the instruments (default: an emulated bench)"
    )
    parser.add_argument("--stop-early", action="store_true", help="end the run once a result has failed")
    parser.add_argument("--keep-raw", action="store_true", help="keep the raw samples as TDMS even on a pass")
    retest = parser.add_argument_group("after a repair")
    retest.add_argument(
        "--retest",
        action="store_true",
        help="repeat only what the unit's latest run did not pass, and what hangs on it",
    )
    retest.add_argument(
        "--repair", default="", type=text, metavar="TEXT", help="what was done, unless already noted"
    )
    retest.add_argument(
        "--also",
        action="append",
        default=[],
        metavar="NAME",
        help="a procedure, step or measurement to repeat too",
    )
    add_language(parser)
    add_data(parser)
    add_json(parser)
    add_emulation(parser.add_argument_group("without --bench"))
    parser.set_defaults(run=_run)


def _acknowledge(abort: threading.Event) -> None:
    """Show that Ctrl-C was heard, since a hung instrument may take seconds to give up on."""
    abort.wait()
    logging.getLogger(__name__).warning("Stopping, once the bench has been made safe.")


def bench_from(options: argparse.Namespace, plan: "Plan") -> "BenchFile | Emulation":
    from fixtures.files.datafile import InputError
    from rig.bench.file import load_bench

    if options.bench is None:
        return emulation_from(options, plan.systems)
    if options.seed is not None or options.defect or options.rig_fault or options.lab:
        raise InputError(
            "--seed, --defect, --lab and --rig-fault are for the bench that `run` emulates itself. Leave out "
            "--bench, or give them to `looprig emulate`."
        )
    return load_bench(options.bench)


def _run(options: argparse.Namespace) -> int:
    with stop_on_signals() as abort:
        from procedures.framework.plan import load_plan
        from reports.record import Job
        from reports.store import Store
        from rig.cli import terminal

        # What a user's phase prints is progress, and must not land in the JSON.
        with redirect_stdout(sys.stderr):
            plan = load_plan(options.plan)
        bench = bench_from(options, plan)
        plan.check_serial(options.serial)
        job = Job(**{name: getattr(options, name) for name in Job.model_fields})

        from reports.changes import computer_account
        from rig.cli.commands.certificate import unlock_key
        from rig.run.control import Retesting
        from rig.run.recovery import safe_despite_store
        from rig.run.runner import Request, run

        if (options.repair or options.also) and not options.retest:
            raise NotUsable(
                "--repair and --also go with --retest. Before a whole test, use `looprig unit repair`."
            )
        retest = Retesting(options.repair, job.operator or computer_account(), options.also)
        request = Request(
            plan,
            job,
            bench,
            options.keep_raw or None,
            stop_early=options.stop_early,
            retest=retest if options.retest else None,
        )
        with safe_despite_store(options.data):
            unlock_key(options.data)
            store = Store(options.data)
        threading.Thread(target=_acknowledge, args=(abort,), daemon=True).start()
        with redirect_stdout(sys.stderr), store, terminal.Progress(abort) as progress:
            ended = run(request, store, progress, progress, abort)
        terminal.show(ended.record, ended.certificate, as_json=options.json, trouble=ended.error)
    return STATUS["ERROR" if ended.error or not ended.record.outcome else ended.record.outcome]
