"""An order's dossier: a summary of every unit, then each one's certificate."""

import io
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

from pypdf import PdfReader, PdfWriter

from reports import omissions
from reports.certificate import blocks, calibration, subject, trace, wording
from reports.certificate.blocks import NOT_STATED, Block, Cell, Fact, Tone, heading, moment, notice, paragraph
from reports.certificate.issuing import Issue, Issued, issue_document
from reports.certificate.order import Entry, Filed, Order, same_text
from reports.certificate.typeset import Attached
from reports.control.plans import Resolved
from reports.control.standing import WORDS
from reports.glyphs import one_line
from reports.phrases import joined, say
from reports.record import Record, Site
from reports.rounding import sentence
from reports.store.history import folded

_MOST_NAMED = 30  # serials in a notice


def dossier(order: Order, folder: Path, site: Site, language: str = "en") -> Issued:
    """Signed with the key of the data folder `folder`. It is headed by the laboratory of the order's latest run."""
    if records := _records(order):
        site = max(records, key=lambda each: each.started).site.model_copy(update={"station": site.station})
    printed = {
        each.certificate.edition.number: each.certificate for each in order.entries if each.certificate
    }
    earlier = {one.edition.number: one for each in order.entries for one in each.earlier}
    readers = {number: PdfReader(io.BytesIO(each.pdf)) for number, each in printed.items()}
    pages = {number: len(reader.pages) for number, reader in readers.items()}
    serials = {e.certificate.edition.number: e.standing.serial for e in order.entries if e.certificate}
    attached = [
        Attached(f"{number}.pdf", each.pdf, say("The signed original"), "supplement", "application/pdf")
        for number, each in (printed | earlier).items()
    ]

    def with_certificates(summary: bytes) -> bytes:
        writer = PdfWriter(clone_from=io.BytesIO(summary), keep_initial_header=True)
        for number, reader in readers.items():
            first = len(writer.pages)
            for page in reader.pages:
                writer.add_page(page, excluded_keys=("/Annots",))  # a signature holds only in its own file
            writer.add_outline_item(title=f"{one_line(serials[number])}: {number}", page_number=first)
        whole = io.BytesIO()
        writer.write(whole)
        return whole.getvalue()

    content = partial(_content, order, site, pages)
    return issue_document(
        folder, site, "dossier", content, _about(order), attached, with_certificates, language
    )


def _about(order: Order) -> dict[str, Any]:
    def filed(each: Filed | None) -> dict[str, str | None]:
        number, sha256 = (each.edition.number, each.edition.sha256) if each else (None, None)
        return {"certificate": number, "sha256": sha256}

    return {
        **{key: getattr(order.query, key) for key in ("order", "part", "lot")},
        "simulated": order.simulated,
        "accepted": all(each.may_ship for each in order.entries),
        "units": [
            {
                "serial": each.standing.serial,
                "plan": each.standing.plan,
                "standing": each.standing.state,
                "accepted": each.may_ship,
                "run_id": each.standing.run.run_id,
                "outcome": each.standing.run.outcome,
                "plan_changed": each.standing.run.plan_changed,
                **filed(each.certificate),
            }
            for each in order.entries
        ],
    }


def _records(order: Order) -> list[Record]:
    return [each.record for each in order.entries if each.record]


def _content(order: Order, site: Site, pages: dict[str, int], issue: Issue) -> dict[str, Any]:
    """`pages` gives the length of each certificate that is to follow, by its number."""
    units = order.units
    held = [unit for unit in units if not all(each.may_ship for each in unit)]
    conceded = [unit for unit in units if unit not in held and any(each.standing.concession for each in unit)]
    tone: Tone = "bad" if held else "doubt" if conceded else "good"
    status = say("NOT ACCEPTED") if held else say("CONCESSION") if conceded else say("ALL PASSED")
    counts = say(
        "Units tested: {units}. Passed: {passed}. Accepted on concession: {conceded}. Not accepted: {held}.",
        units=len(units),
        passed=len(units) - len(held) - len(conceded),
        conceded=len(conceded),
        held=len(held),
    )
    name = say("Order {order}", order=order.query.order)
    small_print = say(
        "This dossier shows the units that were tested under this order, as they stood when it was issued. It does "
        "not know how many were ordered. Their certificates follow, with their own page numbers, and “Page” above "
        "is the place in this file. The signed originals are attached to this PDF, with the reports of earlier "
        "attempts that did not pass."
    )
    capacities = say("Approved for the maker"), say("Accepted for the customer")
    printed = [
        blocks.banner(name, counts),
        *_notices(order, held),
        heading(say("The order")),
        _facts(order, site, issue),
        *_units(order, site, pages),
        *_concessions(order, site),
        *_attempts(order, site),
        *_plans(order),
        *_calibrations(order),
        *_rigs(order, site),
        blocks.together(
            heading(say("Authorisation")),
            blocks.facts([(say("Digital signature"), issue.signer)]),
            blocks.ink_boxes([(each, ()) for each in capacities]),
            paragraph(small_print, small=True),
            paragraph(
                say("Pages of certificates that follow: {count}", count=sum(pages.values())), centred=True
            ),
        ),
    ]
    title = say("Specimen test dossier") if order.simulated else say("Test dossier")
    return blocks.document(
        title, issue.number, site, printed, subject=name, status=status, tone=tone, simulated=order.simulated
    )


def _listed(texts: Iterable[str]) -> str:
    named = list(dict.fromkeys(each for each in texts if each and each is not NOT_STATED))
    if more := len(named[_MOST_NAMED:]):
        named[_MOST_NAMED:] = [say("and {count} more", count=more)]
    return joined(named) or NOT_STATED


def _notices(order: Order, held: Sequence[Sequence[Entry]]) -> list[Block]:
    found = []
    if held:
        serials = _listed(unit[0].standing.serial for unit in held)
        found.append(notice(say("Do not ship these units: {serials}.", serials=serials), "bad"))
    if changed := [each.standing.serial for each in order.entries if each.standing.run.plan_changed]:
        text = say(
            "These units were tested under a plan that had been changed without a new revision: {serials}.",
            serials=_listed(changed),
        )
        found.append(notice(text, "bad"))
    if order.simulated:
        found.append(
            notice(say("SIMULATED. No real unit was tested, and this is no evidence about any product."))
        )
    if order.query.part or order.query.lot:
        found.append(notice(say("This dossier covers only the part or lot named below."), "doubt"))
    if order.left_out:
        text = say(
            "Left out, since they have only rig checks, surveys or simulated runs under this order: {serials}.",
            serials=_listed(order.left_out),
        )
        found.append(notice(text, "doubt"))
    if uncalibrated := [e.standing.serial for e in order.entries if any(map(calibration.notices, e.sources))]:
        text = say(
            "The rig was not calibrated for these units, whose certificates say what was assumed: {serials}.",
            serials=_listed(uncalibrated),
        )
        found.append(notice(text, "plain"))
    if any(omissions.left_out(each) for each in _records(order)):
        found.append(notice(say("No result covers what is listed under “Plans” as not tested."), "doubt"))
    plans = {Resolved.of(each).digest: each for each in _records(order)}
    gaps = (trace.gaps(trace.requirements(each.plan, each.measurements)) for each in plans.values())
    return found + list({each["text"]: each for notices in gaps for each in notices}.values())


def _facts(order: Order, site: Site, issue: Issue) -> Block:
    records, query = _records(order), order.query
    what: list[Fact] = [
        (say("Order"), query.order or ""),
        (say("Customer"), _listed(each.job.customer for each in records)),
        (
            say("Product"),
            _listed(subject.product_name(each.plan, each.setups or each.sections) for each in records),
        ),
        (say("Part number"), query.part or _listed(each.job.part for each in records)),
    ]
    started = [each.standing.run.started for each in order.entries]
    when: list[Fact] = [
        (say("Lot"), query.lot or _listed(each.job.lot for each in records)),
        (say("First result"), moment(min(started), site)),
        (say("Last result"), moment(max(started), site)),
        (say("Issued"), moment(issue.time, site)),
    ]
    return blocks.facts(what, when)


def _remarks(entry: Entry, order: Order) -> str:
    standing, run = entry.standing, entry.standing.run
    found: list[str] = []
    if standing.state == "in doubt":
        found.append(say("A rig error ended the run, after these did not pass:"))
    if entry.record and not entry.may_ship:
        found += [
            each.title for each in entry.record.measurements if each.verdict in ("FAIL", "INCONCLUSIVE")
        ][:3]
    if run.population == "reference":
        found.append(say("Its last run was a rig check, which releases no unit"))
    if run.plan != standing.plan:
        found.append(say("Decided by a later run of plan {plan}", plan=run.plan))
    if not same_text(run.order, order.query.order or ""):
        found.append(say("Decided by a run under another order, or none"))
    last = standing.runs[-1] if standing.runs else run
    if last.run_id != run.run_id and last.outcome in ("ERROR", "ABORTED", "RUNNING"):
        found.append(say("A later run gave no verdict"))
    return joined(found, "\n")


def _serial_width(order: Order) -> float:
    """A column takes what its serials need, unless one is so long that it must wrap."""
    return (
        3
        if any(len(each.standing.serial) > 26 or len(each.standing.run.lot) > 26 for each in order.entries)
        else 0
    )


def _units(order: Order, site: Site, pages: dict[str, int]) -> list[Block]:
    """Those that are not accepted come first."""
    starts = dict(zip(pages, accumulate(pages.values(), initial=1), strict=False))
    rows, tints = [], []
    for entry in sorted(order.entries, key=lambda each: each.may_ship):
        standing, filed = entry.standing, entry.certificate
        tone: Tone = "bad" if not entry.may_ship else "doubt" if standing.concession else "good"
        state = say("Not released") if standing.may_ship and not entry.may_ship else WORDS[standing.state]
        plan = (
            subject.revised(entry.record.plan_name, entry.record.plan_revision)
            if entry.record
            else standing.plan
        )
        row: list[Cell] = [
            blocks.styled(standing.serial, under=standing.run.lot, strong=True),
            blocks.styled(state, under=_remarks(entry, order), strong=True, tone=tone),
            plan,
            blocks.styled(filed.edition.number if filed else "–", under=moment(standing.run.started, site)),
            (filed and filed.edition.approver) or say("Not countersigned"),
            blocks.page_past_end(starts[filed.edition.number]) if filed else "–",
        ]
        rows.append(row)
        tints.append("" if tone == "good" else tone)
    columns = (
        say("Serial and lot"),
        say("Standing"),
        say("Plan"),
        say("Document"),
        say("Approver"),
        say("Page"),
    )
    return [
        heading(say("Units")),
        blocks.table(
            columns, rows, (_serial_width(order), 3.6, 2.4, 0, 2.3, 0), right=(5,), tints=tints, size=7.5
        ),
    ]


def _concessions(order: Order, site: Site) -> list[Block]:
    rows: dict[str, list[Cell]] = {}
    for entry in order.entries:
        if (concession := entry.standing.concession) and entry.record:
            results = [each for each in entry.record.measurements if each.name in concession.deviations]
            deviations = joined((joined((each.title, sentence(each)), ": ") for each in results), "\n")
            granted = blocks.styled(concession.by, under=moment(concession.made, site))
            rows[entry.record.run_id] = [entry.standing.serial, deviations, concession.text, granted]
    columns = say("Serial number"), say("Deviation"), say("Reason"), say("Granted by")
    listed = blocks.table(columns, list(rows.values()), (_serial_width(order), 4, 4, 0), size=7.5)
    return [heading(say("Concessions")), listed if rows else paragraph(say("There are none."))]


def _outcome(outcome: str) -> Cell:
    if outcome in ("ERROR", "ABORTED"):
        return blocks.styled(blocks.VERDICTS[outcome], under=say("after a result did not pass"), strong=True)
    return blocks.badge(outcome) if outcome in blocks.VERDICTS else WORDS["damaged"]


def _attempts(order: Order, site: Site) -> list[Block]:
    rows: dict[str, list[Cell]] = {}
    for entry in order.entries:
        for each in sorted((*entry.standing.failures, *entry.standing.doubts), key=lambda one: one.started):
            repairs = (say("{text} ({name})", text=note.text, name=note.by) for note in each.repairs)
            rows[each.run_id] = [
                entry.standing.serial,
                blocks.styled(each.run_id, under=moment(each.started, site)),
                _outcome(each.outcome),
                joined(repairs, "\n") or "–",
            ]
    columns = say("Serial number"), say("Run"), say("Outcome"), say("Repair")
    listed = blocks.table(columns, list(rows.values()), (_serial_width(order), 0, 0, 5), size=7.5)
    return [
        heading(say("Runs that did not pass, and repairs")),
        listed if rows else paragraph(say("There are none.")),
    ]


def _plans(order: Order) -> list[Block]:
    """A row for each plan, and a further one wherever its release or what it left out differed."""
    used: Counter[tuple[str, ...]] = Counter()
    for record in {each.run_id: each for each in _records(order)}.values():
        lines = omissions.lines(omissions.left_out(record))
        released = (record.control and record.control.released_by) or say("not released")
        name, left_out = (
            subject.revised(record.plan_name, record.plan_revision),
            (each.what for each in lines),
        )
        used[name, Resolved.of(record).digest[:16], released, joined(left_out, "; ") or "–"] += 1
    columns = say("Plan"), say("Plan digest"), say("Released by"), say("Not tested"), say("Units")
    rows = [[*facts, str(count)] for facts, count in used.items()]
    return [heading(say("Plans")), blocks.table(columns, rows, (2, 0, 1.5, 3.5, 0), right=(4,), size=7.5)]


def _calibrations(order: Order) -> list[Block]:
    used: dict[tuple[str, ...], set[str]] = {}
    for record in (record for entry in order.entries for record in entry.sources):
        for each in record.instruments:
            role, name, serial, _, number, due = wording.instrument_row(each, record)
            used.setdefault((role, name, serial, number, due), set()).add(folded(record.job.serial))
    named = say("Role"), say("Instrument"), say("Serial number")
    columns = *named, say("Calibration certificate"), say("Calibration due"), say("Units")
    rows = [[*facts, str(len(serials))] for facts, serials in used.items()]
    listed = blocks.table(columns, rows, (0, 2, 1, 0, 0, 0), right=(5,), size=7.5)
    return [heading(say("Calibrations")), listed if rows else paragraph(say("No instrument was identified."))]


def _rigs(order: Order, site: Site) -> list[Block]:
    """Each calibration of a rig as a whole that the results rest on."""
    used: dict[tuple[str, ...], set[str]] = {}
    for record in (record for entry in order.entries for record in entry.sources):
        if made := record.calibration:
            used.setdefault((made.rig, *calibration.cited(made, site)), set()).add(folded(record.job.serial))
    columns = say("Rig"), say("Calibration"), say("Reference standard"), say("Units")
    rows = [[*facts, str(len(serials))] for facts, serials in used.items()]
    return [blocks.table(columns, rows, (1, 2, 3, 0), right=(3,), size=7.5)] if rows else []
