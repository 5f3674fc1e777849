"""`looprig procedure` and `looprig dossier`: the documents that come before an order's tests, and after them."""

import argparse
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from reports.errors import NotUsable
from rig.cli.commands.export import write_file
from rig.cli.commands.runs import add_shared, existing_store
from rig.cli.options import Commands, add_data, add_json, add_language, print_json, text

if TYPE_CHECKING:
    from reports.certificate.issuing import Issued
    from reports.signing.statement import Statement
    from reports.signing.verification import Signed


def register(commands: Commands) -> None:
    procedure = commands.add_parser(
        "procedure", help="write a plan's test procedure, for the customer to approve"
    )
    procedure.add_argument("plan", metavar="PLAN", help="a built-in plan or a file")
    procedure.add_argument(
        "--bench", type=Path, metavar="FILE", help="for the maker's name and logo, and the instruments"
    )
    procedure.set_defaults(run=_procedure)
    dossier = commands.add_parser(
        "dossier",
        help="write one signed PDF for an order, with every unit's standing and certificate",
        description="Exit status 0 means that the dossier was written, not that every unit passed.",
    )
    dossier.add_argument("--order", required=True, type=text, metavar="TEXT", help="exactly this order")
    for name in ("part", "lot"):
        dossier.add_argument(f"--{name}", type=text, metavar="TEXT", help=f"only the units of this {name}")
    add_shared(dossier)
    dossier.add_argument("--archive", type=Path, metavar="DIR", help="the shared store's files")
    dossier.set_defaults(run=_dossier)
    for parser in (procedure, dossier):
        parser.add_argument("--output", "-o", required=True, type=_pdf, metavar="FILE.pdf")
        add_language(parser)
        add_data(parser)
        add_json(parser)


def _pdf(name: str) -> Path:
    """So that a slip cannot overwrite a plan."""
    if not name.lower().endswith(".pdf"):
        raise argparse.ArgumentTypeError("end its name in .pdf")
    return Path(name)


def _procedure(options: argparse.Namespace) -> int:
    from procedures.framework.plan import load_plan
    from reports.store import Store
    from rig.bench.file import load_bench
    from rig.run.written_procedure import written_procedure

    with redirect_stdout(sys.stderr):  # a user's step may print as it is loaded
        plan = load_plan(options.plan)
    bench = load_bench(options.bench) if options.bench else None
    with Store(options.data) as store:
        return _deliver(written_procedure(plan, store, bench, options.language), options)


def _dossier(options: argparse.Namespace) -> int:
    from reports.certificate.dossier import dossier
    from reports.certificate.order import gather
    from reports.glyphs import one_line
    from reports.store import Query
    from rig.run.site import site_of

    if not options.order:
        raise NotUsable("--order is empty. Give the order's number.")
    if (is_shared := options.shared is not None) != (options.archive is not None):
        raise NotUsable("Give --shared and --archive together: the certificates are in the archive.")
    query = Query(order=options.order, part=options.part or None, lot=options.lot or None)
    with existing_store(options.archive or options.data, options.shared) as store:
        order = gather(store, query, may_issue=not is_shared)
    _deliver(dossier(order, options.data, site_of(), options.language), options)
    for each in order.entries:
        if not each.may_ship:
            print(f"Not accepted: {one_line(each.standing.serial)}", file=sys.stderr)
    return 0


def _deliver(issued: "Issued", options: argparse.Namespace) -> int:
    write_file([issued.pdf], options.output)
    if options.json:
        print_json({"file": str(options.output), "number": issued.statement.number, **issued.statement.about})
    else:
        print(options.output)
    return 0


def show_statement(statement: "Statement", signed: "Signed", *, as_json: bool) -> int:
    """What `looprig verify` says of a genuine procedure or dossier."""
    from reports.glyphs import one_line

    facts = {"document": f"Test {statement.kind}", "number": statement.number, **statement.about}
    facts |= {
        "issued": statement.issued.isoformat(),
        "signer": signed.signer,
        "fingerprint": signed.fingerprint,
    }
    if as_json:
        print_json({"valid": True, **facts})
        return 0
    print("Genuine: signed by a trusted key, and unchanged since.")
    if facts.pop("simulated", False):
        print("SIMULATED: no real unit was tested.")
    units = facts.pop("units", ())
    for name, value in facts.items():
        if value is not None:
            words = ("yes" if value else "no") if isinstance(value, bool) else one_line(str(value))
            print(f"  {name.replace('_', ' ').capitalize():<16}{words}")
    for unit in units:
        held = "" if unit["accepted"] else ", NOT ACCEPTED"
        held += ", PLAN CHANGED under a used revision" * unit.get("plan_changed", False)
        print(one_line(f"  {'Unit':<16}{unit['serial']} under {unit['plan']}: {unit['standing']}{held}"))
    return 0
