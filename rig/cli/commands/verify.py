"""`looprig verify`: check a certificate's signature, offline."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rig.cli.commands.documents import show_statement
from rig.cli.options import Commands, add_data, add_json, print_json

if TYPE_CHECKING:
    from reports.signing.verification import Verified


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "verify",
        help="check that a certificate is genuine and unchanged",
        description="Exit status 0 means that the document is genuine, not that the unit passed.",
    )
    parser.add_argument("pdf", type=Path, metavar="PDF")
    parser.add_argument(
        "--key",
        type=Path,
        action="append",
        metavar="FILE",
        help="accept only this public key, rather than those of the data folder; may be repeated",
    )
    add_data(parser)
    add_json(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from reports.glyphs import one_line
    from reports.signing import keys
    from reports.signing.verification import Rejected, as_certificate, as_statement, signed_document

    if arguments.key:
        trusted = {keys.fingerprint(keys.read_public(path)) for path in arguments.key}
    else:
        trusted = keys.trusted(arguments.data)
    try:
        signed = signed_document(arguments.pdf, trusted)
        if statement := as_statement(signed):
            return show_statement(statement, signed, as_json=arguments.json)
        verified = as_certificate(signed)
    except Rejected as rejection:
        if arguments.json:
            print_json({"valid": False, "reason": str(rejection)})
        else:
            print(f"REJECTED: {rejection}")
        return 1
    facts = _facts(verified, arguments.data)
    if arguments.json:
        print_json({"valid": True, **facts})
        return 0
    print("Genuine: signed by a trusted key, and unchanged since.")
    if facts.pop("simulated"):
        print("SIMULATED: no real unit was tested.")
    for name, value in facts.items():
        if value:
            label = name.replace("_", " ").capitalize()
            print(f"  {label:<16}{'yes' if value is True else one_line(value)}")
    return 0


def _facts(verified: "Verified", data: Path) -> dict[str, Any]:
    from reports.certificate.wording import title

    record, manifest = verified.record, verified.manifest
    return {
        "document": title(record),
        "number": manifest.number,
        "run_id": record.run_id,
        "serial": record.job.serial,
        "plan": record.plan_name,
        "outcome": record.outcome,
        "simulated": record.is_simulated,
        "reference_unit": record.job.reference_unit,
        "replay_of": record.replay_of,
        "operator": record.job.operator,
        "station": record.site.station,
        "started": record.started.isoformat(timespec="seconds"),
        "issued": manifest.issued.isoformat(),
        "approver": manifest.approver or None,
        "replaces": manifest.replaces or None,
        "replaced_by": _replacement(verified, data),
        "signer": verified.signer,
        "fingerprint": verified.fingerprint,
    }


def _replacement(verified: "Verified", data: Path) -> str | None:
    """The later edition that replaces this certificate, if the data folder holds one."""
    from reports.errors import NotUsable, StoreError
    from reports.store import Store

    if not Store.exists(data):
        return None
    try:
        with Store(data) as store:
            editions = store.editions(verified.manifest.run_id)
    except NotUsable:
        return None
    except StoreError as error:
        print(f"Whether a later edition replaces it is not known. {error}", file=sys.stderr)
        return None
    return editions[-1].number if editions and editions[-1].edition > verified.manifest.edition else None
