"""Issuing a run's certificate, and its later editions. An edition is never replaced on disk."""

import hashlib
import io
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from pypdf import PdfReader
from pypdf.errors import PyPdfError

from reports.certificate import wording
from reports.certificate.typeset import typeset
from reports.control import standing
from reports.control.deciding import following, now, required, same_person
from reports.control.plans import plan_changed
from reports.control.standing import History
from reports.errors import Damaged, NotUsable
from reports.languages import LANGUAGES
from reports.phrases import say
from reports.record import Record
from reports.signature import Role, Signature
from reports.signing import issuing, personal
from reports.signing.keys import SigningKey
from reports.signing.manifest import Manifest
from reports.store import Edition, Store, rows
from reports.store.decisions import Decision

LONGEST_NAME = 200  # of a signer, and of a capacity
MOST_WITNESSES = 3
NO_OPERATOR = say("This run names no operator, so nothing shows that someone other than the approver ran it.")
_TRANSLATED = say("issued in another language.")
_ADDED: dict[Role, str] = {
    "operator": say("operator's signature added."),
    "approver": say("countersignature added."),
    "witness": say("witness's signature added."),
}


def issue(store: Store, run_id: str, language: str | None = None) -> Path:
    """Make, sign and keep the certificate of a finished run. If it has one, return the newest.

    If that is not in `language`, add an edition that is, with the same signatures.
    """
    record = _finished(store, run_id)
    if not store.editions(record.run_id):
        try:
            return _add_edition(store, record, None, language=language)
        except NotUsable:
            if not store.editions(record.run_id):  # otherwise another process got there first
                raise
    newest = store.editions(record.run_id)[-1]
    checked_pdf(store, newest, "Restore it from a backup, or use `looprig certificate reissue`.")
    if language and language != language_of(store, record, newest):
        present = signatures(store, record.run_id)
        return _add_edition(store, record, newest, _TRANSLATED, present=present, language=language)
    return store.folder / newest.file


def language_of(store: Store, record: Record, edition: Edition | None) -> str:
    """The language that the PDF declares, or else the one that the run asked for."""
    if edition:
        with suppress(Damaged, PyPdfError):
            stated = PdfReader(io.BytesIO(checked_pdf(store, edition, ""))).root_object.get("/Lang")
            return str(stated) if stated in LANGUAGES else "en"
    return record.job.language if record.job.language in LANGUAGES else "en"


def checked_pdf(store: Store, edition: Edition, advice: str) -> bytes:
    """The edition's PDF, exactly as issued. Raises Damaged if it is not, with `advice` ending the message."""
    path = store.folder / edition.file
    with suppress(OSError):
        pdf = path.read_bytes()
        if hashlib.sha256(pdf).hexdigest() == edition.sha256:
            return pdf
    raise Damaged(f"Certificate {edition.number} is missing or damaged at {path}. {advice}")


def signatures(store: Store, run_id: str) -> list[Signature]:
    """Those on the newest edition, oldest first. A reissue has none, and a concession only its approver's."""
    made = {each.edition: each for each in store.decisions(run_id) if each.signature}
    found: list[Signature] = []
    for edition in reversed(store.editions(run_id)):
        if (decision := made.get(edition.edition)) and decision.signature:
            found.insert(0, decision.signature)
            if decision.kind != "concession":
                continue
        elif edition.reason == _TRANSLATED:
            continue
        elif edition.approver:  # countersigned by an earlier release
            found.insert(0, Signature(role="approver", name=edition.approver, signed=edition.issued))
        break
    return found


def countersign(store: Store, run_id: str, approver: str) -> Path:
    return sign(store, run_id, "approver", approver)


def sign(
    store: Store,
    run_id: str,
    role: Role,
    name: str,
    capacity: str = "",
    key: SigningKey | None = None,
    vouched_by: str = "",
    language: str | None = None,
) -> Path:
    """Add an edition that has this signature as well as those of the newest.

    Without a `key` of the signer's own, the station's key vouches for the name, and the caller for who it is.
    """
    record = _finished(store, run_id)
    signature = _signature(record, role, name, capacity, vouched_by)
    decided = store.decisions(record.run_id)
    if refusal := why_not_sign(store, record):
        raise NotUsable(refusal)
    issue(store, record.run_id)
    newest, present = store.editions(record.run_id)[-1], signatures(store, record.run_id)
    for other in present:
        if other.role == role != "witness":
            done = "countersigned" if role == "approver" else "signed for the operator"
            raise NotUsable(f"Certificate {newest.number} is already {done}, by {other.name}.")
        if same_person(other.name, name):
            raise NotUsable(f"{other.name} has already signed certificate {newest.number}, as {other.role}.")
    if role == "witness" and sum(each.role == role for each in present) >= MOST_WITNESSES:
        raise NotUsable(f"A certificate has room for {MOST_WITNESSES} witnesses. Others can sign in ink.")
    decision = following(decided, "signature", record.run_id, signature.name, signature=signature)
    return _add_edition(store, record, newest, _ADDED[role], [*decided, decision], present, key, language)


def cautions(record: Record) -> list[str]:
    """What an approver should know before signing."""
    return [each for each in ("" if record.job.operator else NO_OPERATOR, plan_changed(record)) if each]


def why_not_sign(store: Store, record: Record) -> str:
    """Nobody may put a name to a document that would release a unit since failed, doubted or altered."""
    decided = store.decisions(record.run_id)
    concession = standing.concession_in(decided)
    if concession is None and any(each.kind == "concession" for each in decided):
        return f"{record.job.serial} was repaired after its concession. Retest it, and sign that run."
    if record.outcome != "PASS" and concession is None:
        return ""
    return _overturned(History.around(store, record), record)


def _overturned(history: History, record: Record) -> str:
    if later := history.overturning(record.replay_of or record.run_id, record.plan_name):
        return (
            f"{record.job.serial} has since been tested again and did not pass: run {later.run_id}, plan "
            f"{later.plan}, {later.outcome}. This earlier run can no longer be signed."
        )
    if later := history.doubting(record.replay_of or record.run_id):
        return (
            f"{record.job.serial} is in doubt: a result did not pass in run {later.run_id}, before a rig error "
            f"ended it. Test the unit again to plan {later.plan}."
        )
    return ""


def concede(
    store: Store,
    run_id: str,
    approver: str,
    deviations: Collection[str],
    reason: str,
    capacity: str = "",
    key: SigningKey | None = None,
) -> Path:
    """Accept a unit as it is, in an edition that the approver signs. The run's outcome stays what it was.

    `deviations` must name exactly the measurements that did not pass.
    """
    record = _finished(store, run_id)
    signature = _signature(record, "approver", approver, capacity)
    reason, decided = required(reason, "the reason for the concession"), store.decisions(record.run_id)
    if refusal := why_not_concede(store, record):
        raise NotUsable(refusal)
    wrong = [each.name for each in record.measurements if each.verdict != "PASS"]
    if set(deviations) != set(wrong):
        raise NotUsable(
            f"A concession must name every result that did not pass, and no other: {', '.join(wrong)}."
        )
    issue(store, record.run_id)
    said = {"text": reason, "deviations": wrong, "signature": signature}
    decided.append(following(decided, "concession", record.run_id, signature.name, **said))
    newest = store.editions(record.run_id)[-1]
    return _add_edition(store, record, newest, say("concession granted."), decided, [], key)


def why_not_concede(store: Store, record: Record) -> str:
    try:
        history = standing.require_open_failure(store, record)
    except NotUsable as error:
        return str(error)
    decided = store.decisions(record.run_id)
    unmeasured = sum(each.verdict == "NOT_MEASURED" for each in record.measurements)
    if unmeasured or record.outcome not in ("FAIL", "INCONCLUSIVE"):
        return (
            "The test did not reach its end, so not every deviation is known. Repair the unit and retest it."
        )
    if standing.repairs_in(decided):
        return (
            f"{record.job.serial} has been repaired since this run, which no longer describes it. Retest it."
        )
    if concession := standing.concession_in(decided):
        return f"Run {record.run_id} already has a concession, by {concession.by}."
    return _overturned(history, record)


def note_repair(store: Store, run_id: str, text: str, by: str) -> Decision:
    """As `standing.note_repair`. If that ends a concession, a new edition replaces the one that granted it."""
    run_id = store.whole_id(run_id)
    conceded = standing.concession_in(store.decisions(run_id))
    if conceded:
        issuing.current_key(store.folder, "")  # a locked key must stop the note too
    note = standing.note_repair(store, run_id, text, by)
    if conceded:
        _add_edition(
            store, store.record(run_id), store.editions(run_id)[-1], say("a repair ended the concession.")
        )
    return note


def reissue(store: Store, run_id: str, reason: str, language: str | None = None) -> Path:
    """Add an edition that cites the one it replaces. A concession carries over, but no signature does."""
    record = _finished(store, run_id)
    reason = required(reason, "the reason for the reissue")
    if reason == _TRANSLATED:
        raise NotUsable("To change only the language, use `looprig certificate issue --language`.")
    editions = store.editions(record.run_id)
    if not editions:
        raise NotUsable(
            f"Run {record.run_id} has no certificate to replace. Use `looprig certificate issue`."
        )
    return _add_edition(store, record, editions[-1], reason, language=language)


def _finished(store: Store, run_id: str) -> Record:
    record = store.record(run_id)
    if record.outcome is None:
        raise NotUsable(f"Run {record.run_id} has not finished, so it can't have a certificate yet.")
    return record


def _signature(record: Record, role: Role, name: str, capacity: str, vouched_by: str = "") -> Signature:
    name, operator = required(name, f"the {role}'s name"), record.job.operator
    if max(len(name), len(capacity)) > LONGEST_NAME:
        raise NotUsable(f"Give the name and the capacity in up to {LONGEST_NAME} characters each.")
    if role == "operator" and operator and not same_person(name, operator):
        raise NotUsable(f"{operator} ran this test, so nobody else can sign as its operator.")
    if role != "operator" and same_person(name, operator):
        raise NotUsable(
            f"{name} ran this test, so someone else must {'approve' if role == 'approver' else role} it."
        )
    return Signature(role=role, name=name, capacity=capacity.strip(), signed=now(), vouched_by=vouched_by)


def _add_edition(
    store: Store,
    record: Record,
    previous: Edition | None,
    reason: str = "",
    decided: list[Decision] | None = None,
    present: Collection[Signature] = (),
    own_key: SigningKey | None = None,
    language: str | None = None,
) -> Path:
    """The last of `decided`, if they are given, is the new decision that this edition is made for."""
    key, record_json = issuing.current_key(store.folder, record.site.station), rows.to_json(record)
    edition, history = previous.edition + 1 if previous else 1, History.around(store, record)
    decision = decided[-1] if decided else None
    decided = decided or store.decisions(record.run_id)
    concession, signed = standing.concession_in(decided), list(present)
    if decision and (signature := decision.signature):
        signed.append(
            personal.with_key(signature, own_key, record_json, concession) if own_key else signature
        )
        decision = decision.model_copy(update={"edition": edition, "signature": signed[-1]})
    tested = record.replay_of or record.run_id
    manifest = Manifest(
        number=f"{record.run_id}-{edition}",
        run_id=record.run_id,
        edition=edition,
        issued=now(),
        approver=next((each.name for each in signed if each.role == "approver"), ""),
        replaces=previous.number if previous else "",
        reason=reason,
        chain=issuing.chain_of(key),
        signatures=signed,
        concession=concession,
        repairs=standing.repairs_in(decided),
        earlier_failures=standing.attempts(store, history.failures(history.before(tested))),
        later_failures=standing.attempts(store, history.failures(history.after(tested))),
        earlier_doubts=standing.attempts(store, history.doubts(history.before(tested))),
        later_doubts=standing.attempts(store, history.unsettled(history.after(tested))),
        language=language or language_of(store, record, previous),
    )
    signer = say("{name}, key {fingerprint}", name=key.name, fingerprint=key.fingerprint[:16])
    content = wording.content(record, record_json, manifest, signer)
    pdf = typeset(content, record_json, manifest)
    if own_key:
        from reports.signing import pades

        pdf = pades.sign(
            pdf, own_key, pades.OWN_KEY_FIELD, signed[-1].name, signed[-1].capacity or signed[-1].role
        )
    pdf = issuing.signed(pdf, store.folder, key, manifest.approver)
    return store.add_certificate(
        record.run_id, edition, pdf, manifest.issued, manifest.approver, reason, decision
    )
