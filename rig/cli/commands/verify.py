"""`looprig verify`: check a certificate's signature, offline."""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rig.cli.commands.documents import show_statement
from rig.cli.options import Commands, add_data, add_json, print_json

if TYPE_CHECKING:
    from reports.signature import Signature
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
    for line in _warnings(facts, verified):
        print(one_line(line))
    facts["signatures"] = "; ".join(map(_in_words, facts["signatures"]))
    if stamp := facts["timestamp"]:
        facts["timestamp"] = f"{stamp['time']}, by {stamp['authority']} (key {stamp['fingerprint'][:16]})"
    for name, value in facts.items():
        if value:
            label = name.replace("_", " ").capitalize()
            print(f"  {label:<16}{'yes' if value is True else one_line(value)}")
    return 0


def _warnings(facts: dict[str, Any], verified: "Verified") -> Iterator[str]:
    """Takes out of `facts` those that must not be overlooked."""
    from reports.control.plans import plan_changed

    if concession := facts.pop("concession"):
        accepted = ", ".join(concession["deviations"])
        yield f"CONCESSION: the unit did not pass. {concession['by']} accepted {accepted}: {concession['text']}"
    if later := facts.pop("later_failures"):
        yield f"LATER FAILURE: the unit has since not passed run {', '.join(later)}."
    if later := facts.pop("later_doubts"):
        yield f"IN DOUBT: a result has since not passed, before a rig error ended run {', '.join(later)}."
    if earlier := facts.pop("earlier_doubts"):
        yield f"Earlier, a result did not pass before a rig error ended run {', '.join(earlier)}."
    if earlier := facts.pop("earlier_failures"):
        yield f"Earlier, the unit did not pass run {', '.join(earlier)}."
    if facts.pop("plan_changed"):
        yield plan_changed(verified.record)


def _signature(signature: "Signature") -> dict[str, Any]:
    from reports.signing import keys, personal

    certificate = personal.certificate_of(signature)
    said = signature.model_dump(mode="json", include={"role", "name", "capacity", "signed"})
    return said | {"fingerprint": certificate and keys.fingerprint(certificate.public_key())}


def _in_words(signature: dict[str, Any]) -> str:
    key = signature["fingerprint"] and f"own key {signature['fingerprint'][:16]}"
    return f"{signature['name']} ({', '.join(filter(None, (signature['role'], signature['capacity'], key)))})"


def _facts(verified: "Verified", data: Path) -> dict[str, Any]:
    from reports.certificate.wording import title
    from reports.control.plans import Resolved, plan_changed

    record, manifest = verified.record, verified.manifest
    replacement, failed_since, doubted_since = _since(verified, data)
    stamp = verified.timestamp
    return {
        "document": title(record, manifest),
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
        "replaced_by": replacement,
        "signer": verified.signer,
        "fingerprint": verified.fingerprint,
        "plan_digest": Resolved.of(record).digest,
        "plan_changed": bool(plan_changed(record)),
        "retest_of": record.retest and record.retest.of,
        "concession": manifest.concession and manifest.concession.model_dump(mode="json"),
        "earlier_failures": [each.run_id for each in manifest.earlier_failures],
        "later_failures": list(
            dict.fromkeys([*(each.run_id for each in manifest.later_failures), *failed_since])
        ),
        "earlier_doubts": [each.run_id for each in manifest.earlier_doubts],
        "later_doubts": list(
            dict.fromkeys([*(each.run_id for each in manifest.later_doubts), *doubted_since])
        ),
        "signatures": [_signature(each) for each in manifest.signatures],
        "timestamp": stamp and asdict(stamp) | {"time": stamp.time.isoformat()},
    }


def _since(verified: "Verified", data: Path) -> tuple[str | None, list[str], list[str]]:
    """What the data folder knows that the file cannot: the edition that replaces it, later failures and doubts."""
    from reports.control.standing import History
    from reports.errors import NotUsable, StoreError
    from reports.store import Store

    if not Store.exists(data):
        return None, [], []
    try:
        with Store(data) as store:
            editions = store.editions(verified.manifest.run_id)
            history = History.around(store, verified.record)
    except NotUsable:
        return None, [], []
    except StoreError as error:
        print(f"Whether a later edition replaces it is not known. {error}", file=sys.stderr)
        return None, [], []
    replaced = editions and editions[-1].edition > verified.manifest.edition
    later = history.after(verified.manifest.run_id)
    failed, doubted = ([each.run_id for each in of(later)] for of in (history.failures, history.unsettled))
    return editions[-1].number if replaced else None, failed, doubted
