"""What a certificate discloses beyond its own results: the plan's control, the unit's history, and who signed."""

from collections.abc import Sequence

from reports.certificate import blocks
from reports.certificate.blocks import Block, Fact, heading, moment, notice
from reports.control.plans import Resolved, plan_changed
from reports.phrases import joined, say
from reports.record import Measurement, Record
from reports.signature import Role, Signature
from reports.signing import keys, personal
from reports.signing.manifest import Attempt, Manifest, Note

MOST_ATTEMPTS = 3
CONCESSION = say("CONCESSION")
CONCESSION_TITLE = say("Report of a concession")
_CHOICES = {"Ready": say("Ready"), "PASS": say("PASS"), "FAIL": say("FAIL")}
ROLES: dict[Role, str] = {
    "operator": say("Operator"),
    "approver": say("Approver"),
    "witness": say("Customer's witness"),
}


def conceded(record: Record) -> str:
    """The banner's conclusion, on concession."""
    return say(
        "The unit did not pass plan {name}, revision {revision}: the outcome is {outcome}. It is accepted on "
        "concession, with the deviations below. This is not a certificate of conformity.",
        name=record.plan_name,
        revision=record.plan_revision,
        outcome=blocks.VERDICTS[record.outcome or "ERROR"],
    )


def notices(record: Record, manifest: Manifest) -> list[Block]:
    """The gravest first."""
    found = []
    if later := manifest.later_failures:
        text = say(
            "LATER FAILURE. This unit has since been tested again, and did not pass: {runs}. "
            "This document does not show its present state.",
            runs=_attempts(later, record),
        )
        found.append(notice(text, "bad"))
    if later := manifest.later_doubts:
        text = say(
            "IN DOUBT. In a later test a result did not pass, and a rig error then ended the run: {runs}. "
            "The rig may be the cause. Do not release the unit until it has been tested again.",
            runs=_attempts(later, record),
        )
        found.append(notice(text, "bad"))
    if warning := plan_changed(record):
        found.append(notice(warning, "bad"))
    if concession := manifest.concession:
        titles = {each.name: each.title for each in record.measurements}
        text = say(
            "Concession by {name}, {when}, for: {deviations}. Reason: {reason}",
            name=concession.by,
            when=moment(concession.made, record.site),
            deviations=joined((titles.get(name, name) for name in concession.deviations), "; "),
            reason=concession.text,
        )
        found.append(notice(text, "doubt"))
    lines = []
    if earlier := manifest.earlier_failures:
        text = say("Earlier attempts that this unit did not pass: {runs}.", runs=_attempts(earlier, record))
        repairs = [note for each in earlier for note in each.repairs]
        lines += [text, *_repairs(repairs, record)]
    if earlier := manifest.earlier_doubts:
        text = say(
            "Earlier runs in which a result did not pass before a rig error, and which gave no verdict: {runs}.",
            runs=_attempts(earlier, record),
        )
        lines.append(text)
    if retest := record.retest:
        text = say(
            "PARTIAL RETEST. This run measured {measured} of the {total} results. The other {carried} passed "
            "before the repair, and are taken from run {runs}. Each result names its run, whose own "
            "report lists the equipment used.",
            measured=len(record.measurements) - len(retest.carried),
            total=len(record.measurements),
            carried=len(retest.carried),
            runs=joined(dict.fromkeys(retest.carried.values())),
        )
        lines.append(text)
    if manifest.repairs:
        lines += [say("The unit was repaired after this run."), *_repairs(manifest.repairs, record)]
    return found + ([notice(joined(lines, "\n"), "doubt")] if lines else [])


def _attempts(attempts: Sequence[Attempt], record: Record) -> str:
    named: list[str] = [
        say(
            "run {run} of plan {plan}, {outcome}, {when}",
            run=each.run_id,
            plan=each.plan,
            outcome=say("ABORTED after a failure")
            if each.outcome == "ABORTED"
            else blocks.VERDICTS.get(each.outcome, say("record damaged")),
            when=moment(each.started, record.site),
        )
        for each in reversed(attempts[-MOST_ATTEMPTS:])
    ]
    if more := len(attempts) - len(named):
        named.append(say("and {count} before those", count=more))
    return joined(named, "; ")


def _repairs(notes: Sequence[Note], record: Record) -> list[str]:
    lines: list[str] = [
        say(
            "Repair by {name}, {when}: {text}",
            name=each.by,
            when=moment(each.made, record.site),
            text=each.text,
        )
        for each in notes[-MOST_ATTEMPTS:]
    ]
    if more := len(notes) - len(lines):
        lines.append(say("{count} earlier repair notes are in the attached certificate.json.", count=more))
    return lines


def plan_facts(record: Record) -> list[Fact]:
    facts: list[Fact] = [(say("Plan digest"), Resolved.of(record).digest[:16])]
    if (control := record.control) is None:  # a survey, or a run from before there were releases
        return facts
    if control.released:
        released = say("{name}, {when}", name=control.released_by, when=moment(control.released, record.site))
        return [*facts, (say("Released by"), released)]
    return [*facts, (say("Released by"), say("not released"))]


def origin(result: Measurement, record: Record) -> str:
    """Which run a result of a partial retest came from."""
    if record.retest is None or result in record.self_test:
        return ""
    if earlier := record.retest.carried.get(result.name):
        return say("from earlier run {run}", run=earlier)
    return say("from this run, {run}", run=record.run_id)


def answers(record: Record) -> list[Block]:
    rows = [
        [
            each.question,
            _CHOICES.get(each.answer, each.answer),
            each.by or blocks.NOT_STATED,
            moment(each.time, record.site),
        ]
        for each in record.answers
    ]
    columns = say("Prompt"), say("Answer"), say("Answered by"), say("Time")
    return (
        [heading(say("Prompts and answers")), blocks.table(columns, rows, (3, 1, 1, 0), size=7.5)]
        if rows
        else []
    )


def signature_boxes(record: Record, manifest: Manifest) -> Block:
    """One for each role, with room for ink whether or not anyone has signed digitally."""
    boxes = []
    for role, title in ROLES.items():
        lines = [line for each in manifest.signatures if each.role == role for line in _signed(each, record)]
        unsigned = say("Not countersigned") if role == "approver" else say("Not signed digitally")
        boxes.append((title, lines or [unsigned]))
    return blocks.ink_boxes(boxes)


def _signed(signature: Signature, record: Record) -> list[str]:
    who = joined(filter(None, (signature.name, signature.capacity)))
    when = moment(signature.signed, record.site)
    lines: list[str] = [
        say("Countersigned by {name}, {when}", name=who, when=when)
        if signature.role == "approver"
        else say("Signed by {name}, {when}", name=who, when=when)
    ]
    if certificate := personal.certificate_of(signature):
        key = keys.fingerprint(certificate.public_key())[:16]
        lines.append(say("With the key of {holder}, {key}", holder=keys.holder(certificate), key=key))
    if signature.vouched_by:
        lines.append(say("In the presence of {name}", name=signature.vouched_by))
    return lines
