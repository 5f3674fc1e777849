"""What a certificate says: a record put into words, as blocks for `document.typ`."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from typing import Any

from reports import omissions
from reports.certificate import blocks, budgets, calibration, disclosures, subject, trace
from reports.certificate.blocks import NOT_STATED, Block, Cell, Fact, heading, moment, notice, paragraph
from reports.control.plans import Resolved
from reports.fixture_words import fixture_name
from reports.phrases import joined, say
from reports.record import Instrument, Measurement, Record, ReportItem, Section, Table
from reports.roles import role_name
from reports.rounding import sentence, shown
from reports.signing.manifest import Manifest

MOST_FINDINGS = 5
MOST_SURVEY_ROWS = 150  # typesetting takes a quarter of a megabyte for each row

_TITLES = {
    "PASS": say("Certificate of conformity"),
    "FAIL": say("Failure report"),
    "INCONCLUSIVE": say("Report of an inconclusive test"),
    "ERROR": say("Report of a test rig error"),
    "ABORTED": say("Report of an aborted test"),
}
_SETUP = {
    "seed": say("random seed"),
    "signal": say("antenna channel"),
    "reference": say("reference channel"),
    "carrier": say("carrier frequency"),
    "gap": say("gap"),
    "encoder": say("encoder channels"),
    "distance": say("distance channel"),
    "step": say("travel of one step"),
    "origin": say("origin"),
    "mark": say("known marks"),
    "between": say("judged between"),
    "rate": say("sample rate"),
}
_ACCURACIES = {
    "origin_mm": say("accuracy of the origin"),
    "step_percent": say("accuracy of the step (%)"),
    "mark_mm": say("accuracy of a mark"),
    "pitch_deg": say("accuracy of the antenna's pitch (°)"),
    "delay_ms": say("accuracy of the channels' timing (ms)"),
}
_KEYS = say("rig faults"), say("defects"), say("generator"), say("flawless"), say("toleranced"), say("lab")
SURVEY_CONCLUSIONS = {
    "PASS": say(
        "On this recorded pass, the installed line meets the limits below. This result does not cover "
        "what is listed under “Not tested”."
    ),
    "FAIL": say(
        "On this recorded pass, the installed line does not conform to its drawing and the limits below."
    ),
    "INCONCLUSIVE": say("This recorded pass does not show whether the installed line conforms."),
    "ERROR": say("This recording cannot support a verdict. The report says nothing for or against the line."),
    "ABORTED": say("The survey was stopped before its end, so the line has not been judged."),
}


def title(record: Record, manifest: Manifest | None = None) -> str:
    """Only a real unit's own passed test is called a certificate of conformity."""
    assert record.outcome is not None
    if manifest and manifest.concession:
        return disclosures.CONCESSION_TITLE
    if record.recording:
        return say("Line survey report")
    if record.outcome == "PASS":
        if record.replay_of:
            return say("Report of a second judgement")
        if record.job.reference_unit:
            return say("Report of a rig check")
        if record.is_simulated:
            return say("Specimen test certificate")
    return _TITLES[record.outcome]


def content(record: Record, record_json: bytes, manifest: Manifest, signer: str) -> dict[str, Any]:
    """Everything printed, in order."""
    assert record.outcome is not None
    sections, left_out = _sections(record), omissions.left_out(record)
    traced = trace.requirements(record.plan, record.measurements)
    conceded = manifest.concession is not None
    printed = [
        blocks.banner(record.job.serial, disclosures.conceded(record) if conceded else _conclusion(record)),
        *disclosures.notices(record, manifest),
        *notices(record, manifest),
        *trace.gaps(traced),
        *_findings(record),
        *_unit_and_test(record, manifest),
        *subject.not_tested(left_out, (*record.setups, *sections)),
        *subject.conditions(record.setups, record.plan),
        *_summary(record, sections),
        *subject.decision_rule(record.decision_rule),
        _authorisation(record, manifest, signer),
        blocks.END_OF_PAGE_ONE,
        *trace.table(traced, left_out, judged=_is_judged(record)),
        *(_recording(record) or _equipment(record)),
        *disclosures.answers(record),
        *_procedures(record, sections),
        *budgets.annex(record),
        _provenance(record, record_json, manifest),
    ]
    return blocks.document(
        title(record, manifest),
        manifest.number,
        record.site,
        printed,
        subject=record.job.serial,
        status=disclosures.CONCESSION if conceded else blocks.VERDICTS[record.outcome],
        tone="doubt" if conceded else blocks.tone_of(record.outcome),
        simulated=record.is_simulated,
    )


def _is_judged(record: Record) -> bool:
    return record.outcome not in ("ERROR", "ABORTED")


def _conclusion(record: Record) -> str:
    assert record.outcome is not None
    if record.recording:
        return SURVEY_CONCLUSIONS[record.outcome]
    unit = say("The simulated unit") if record.is_simulated else say("The unit")
    plan = say("plan {name}, revision {revision}", name=record.plan_name, revision=record.plan_revision)
    if record.outcome == "PASS" and omissions.left_out(record):
        return say(
            "{unit} meets the limits that were applied from {plan}, under the decision rule below. "
            "This result does not cover what is listed under “Not tested”.",
            unit=unit,
            plan=plan,
        )
    if record.outcome == "ERROR" and record.not_passed:
        return say(
            "The test rig failed, so the unit has not been judged. Some results had already not passed, and the "
            "rig may be the cause. Do not release the unit, even on an earlier certificate, until it is tested again."
        )
    if record.outcome == "ABORTED" and record.not_passed:
        return say(
            "The test was stopped before its end, but some results had already not passed. Do not release the unit."
        )
    return {
        "PASS": say(
            "{unit} meets every limit of {plan}, under the decision rule below.", unit=unit, plan=plan
        ),
        "FAIL": say("{unit} does not conform to {plan}.", unit=unit, plan=plan),
        "INCONCLUSIVE": say(
            "Conformity to {plan} is not shown: a result is too close to its limit to decide. "
            "Do not release the unit on this report.",
            plan=plan,
        ),
        "ERROR": say(
            "The test rig failed, so the unit has not been judged. This report says nothing for or "
            "against it. Test it again."
        ),
        "ABORTED": say(
            "The test was stopped before its end, so the unit has not been judged. Test it again."
        ),
    }[record.outcome]


def notices(record: Record, manifest: Manifest) -> list[Block]:
    """What page 1 says straight under the verdict."""
    found = [notice(record.message, "plain")] if record.message else []
    if record.is_simulated:
        text = say(
            "SIMULATED. No real unit was tested. The results come from emulated instruments and a model "
            "of the unit, and are no evidence about any product."
        )
        found.append(notice(text))
    found += calibration.notices(record)
    if record.replay_of:
        text = say(
            "The captures of run {run} were judged again; nothing was measured anew. "
            "That run's own report still stands.",
            run=record.replay_of,
        )
        found.append(notice(text))
    if record.recording:
        text = say(
            "The recorder was not looprig's. looprig has not checked the recorder, the antenna or the wheel, "
            "and takes on trust the set-up as stated and which line was recorded. This report releases no unit. "
            "Its times are those of the evaluation, not of the pass."
        )
        found.append(notice(text))
    if record.job.reference_unit:
        text = say("This is a reference unit, run to check the rig. It is not released by this report.")
        found.append(notice(text))
    if record.outcome != "ERROR":  # a faulty rig's readings must not blame the unit
        for each in record.diagnoses[:MOST_FINDINGS]:
            found.append(notice(say("Diagnosis: {description}", description=each.description)))
    if manifest.replaces:
        replaced = manifest.replaces
        if manifest.edition > 2:
            replaced = say("{number} (original: no. {run}-1)", number=replaced, run=manifest.run_id)
        text = say(
            "This document replaces no. {number}. The results are unchanged. Reason: {reason}",
            number=replaced,
            reason=manifest.reason,
        )
        found.append(notice(text))
    return found


def _findings(record: Record) -> list[Block]:
    """What page one leads with: the results that decided the outcome."""
    words, found = {
        "FAIL": (
            say("What failed, and where"),
            [each for each in record.measurements if each.verdict == "FAIL"],
        ),
        "INCONCLUSIVE": (say("What could not be decided"), record.not_passed),
        "ERROR": (say("Not passed before the rig's error, and so in doubt"), record.not_passed),
    }.get(record.outcome or "", (say("Not passed before the test ended"), record.not_passed))
    if record.outcome == "ERROR" and (
        checks := [each for each in record.self_test if each.verdict == "FAIL"]
    ):
        words, found = say("Checks of the rig that failed"), checks
    if not found:
        return []
    rows = [
        [blocks.styled(each.title, under=each.name, strong=True), sentence(each), _where(each)]
        for each in found[:MOST_FINDINGS]
    ]
    more = len(found) - len(rows)
    note = say("And {count} more, marked in the results that follow.", count=more) if more else ""
    columns = say("Measurement"), say("Result"), say("Where")
    return [heading(words), blocks.table(columns, rows, (1.2, 1.1, 1.2), note=note)]


def _unit_and_test(record: Record, manifest: Manifest) -> list[Block]:
    job, site = record.job, record.site
    unit: list[Fact] = [
        *subject.product(record.plan, record.setups or record.sections, job.part),
        (say("Serial number"), job.serial),
        (say("Lot"), job.lot or NOT_STATED),
        (say("Customer"), job.customer or NOT_STATED),
        (say("Order"), job.order or NOT_STATED),
        (say("Conditions"), job.conditions or NOT_STATED),
    ]
    test: list[Fact] = [
        (say("Plan"), subject.revised(record.plan_name, record.plan_revision)),
        *disclosures.plan_facts(record),
        (say("Operator"), job.operator or NOT_STATED),
        (say("Station"), ", ".join(filter(None, (site.station, site.location)))),
        (say("Started"), moment(record.started, site)),
        (say("Finished"), moment(record.finished, site)),
        (say("Issued"), moment(manifest.issued, site)),
    ]
    return [heading(say("Unit and test")), blocks.facts(unit, test)]


def _summary(record: Record, sections: Sequence[Section]) -> list[Block]:
    rows: dict[str, list[Cell]] = {}
    for index, section in enumerate(sections):
        own = [each for each in record.measurements if each.procedure == section.procedure]
        counts = Counter(each.verdict for each in own)
        figures = [str(counts[each] or "–") for each in ("PASS", "FAIL", "INCONCLUSIVE", "NOT_MEASURED")]
        row = [section.title, *figures, _overall(own, record), blocks.page_of(f"section-{index}")]
        rows.setdefault(section.procedure, row)
    counted = say("Passed"), say("Failed"), say("Inconclusive"), say("Not measured")
    columns = say("Procedure"), *counted, say("Verdict"), say("Page")
    summary = blocks.table(
        columns, list(rows.values()), (1, 0, 0, 0, 0, 0, 0), right=(1, 2, 3, 4, 6), size=7.5
    )
    return [
        heading(say("Summary by procedure")),
        summary if rows else paragraph(say("Nothing was measured.")),
    ]


def _authorisation(record: Record, manifest: Manifest, signer: str) -> Block:
    small_print = say(
        "The results relate only to the item tested, as it was at the time. Its serial number, part number, lot, "
        "customer, order and conditions are given as entered at the station. This document makes no claim of "
        "accreditation. Reproduce it only in full. The signed PDF is the original: check it with “looprig verify” "
        "or a PDF reader."
    )
    return blocks.together(
        heading(say("Authorisation")),
        blocks.facts([(say("Digital signature"), signer)]),
        disclosures.signature_boxes(record, manifest),
        paragraph(small_print, small=True),
    )


def _recording(record: Record) -> list[Block]:
    """What a survey's report gives in place of the test equipment."""
    if (source := record.recording) is None:
        return []
    file = say(
        "{name} ({format}, {size_bytes:,} bytes, {duration_s:.6g} s at {rate_hz:,.9g} S/s)",
        **source.model_dump(include={"name", "format", "size_bytes", "duration_s", "rate_hz"}),
    )
    stated = {key: value for key, value in source.setup.items() if value not in (None, [])}
    stated |= {
        _ACCURACIES.get(key) or say("accuracy of {key}", key=key.replace("_", " ")): value
        for key, value in stated.pop("accuracy", {}).items()
    }
    setup = say("{settings}. Lengths are in mm, and frequencies in Hz.", settings=_in_words(stated))
    about = [(say("File"), file), ("SHA-256", source.sha256), (say("As stated"), setup)]
    return [heading(say("Recording"), 1), blocks.facts(about)]


def _equipment(record: Record) -> list[Block]:
    rows = [instrument_row(each, record) for each in record.instruments]
    named = say("Role"), say("Instrument"), say("Serial number"), say("Firmware")
    columns = *named, say("Calibration certificate"), say("Calibration due")
    listed = blocks.table(columns, rows, (0, 2, 1.1, 1.1, 1.3, 1.2), size=7.5)
    return [
        heading(say("Test equipment"), 1),
        listed if rows else paragraph(say("No instrument was identified.")),
        *calibration.table(record),
        heading(say("Self-test of the rig")),
        _results(record.self_test, record)
        if record.self_test
        else paragraph(say("No self-test was recorded.")),
    ]


def instrument_row(instrument: Instrument, record: Record) -> list[str]:
    name = " ".join(dict.fromkeys((instrument.maker, instrument.model))).strip()
    number = instrument.calibration_certificate or NOT_STATED
    return [
        role_name(instrument.role),
        name,
        instrument.serial,
        instrument.firmware,
        number,
        _due(instrument, record),
    ]


def _due(instrument: Instrument, record: Record) -> str:
    """When the instrument's calibration runs out, and whether it had by the time of the run."""
    day = instrument.calibration_due
    if day is None:
        return say("emulated") if instrument.emulated else NOT_STATED
    if instrument.emulated:
        return say("{day} (emulated)", day=blocks.day(day))
    return say("{day} (EXPIRED)", day=blocks.day(day)) if day < record.started.date() else blocks.day(day)


def _provenance(record: Record, record_json: bytes, manifest: Manifest) -> Block:
    about: list[Fact] = [
        (say("Run"), record.run_id),
        (say("Software"), f"looprig {record.software_version}"),
        *((say("Code SHA-256"), f"{sha256} ({source})") for source, sha256 in record.code.items()),
        (say("Plan SHA-256"), Resolved.of(record).digest),
        (say("Record SHA-256"), hashlib.sha256(record_json).hexdigest()),
        *([(say("Simulation"), _in_words(record.emulation))] if record.emulation else []),
    ]
    attached = say(
        "The whole record, with unrounded values and uncertainty budgets, is attached to this PDF as record.json."
    )
    return blocks.together(
        heading(say("Record")),
        blocks.facts(about, small=True),
        paragraph(attached, small=True),
        blocks.end_mark(manifest.number),
    )


def _key(key: str) -> str:
    """A key of the emulation or of a survey's set-up."""
    words = key.replace("_", " ")
    return _SETUP.get(key) or next((each for each in (*_KEYS, key) if each == words), words)


def _in_words(choices: dict[str, Any]) -> str:
    def words(value: Any) -> str:
        if isinstance(value, bool):
            return say("yes") if value else say("no")
        if isinstance(value, float):
            return f"{value:.12g}"
        if isinstance(value, dict):
            value = [key if size is None else f"{key} = {size}" for key, size in value.items()]
        return (joined(map(words, value)) or say("none")) if isinstance(value, list | tuple) else str(value)

    made = {_key(key): value for key, value in choices.items() if value is not None}
    return joined((joined((key, words(value)), ": ") for key, value in made.items()), "; ")


def _where(result: Measurement) -> str:
    if result.where or result.position_m is None:
        return result.where
    return say("at {x_mm:.1f} mm along the track", x_mm=result.position_m * 1e3)


def _results(results: Sequence[Measurement], record: Record) -> Block:
    rows = []
    for each in results:
        figures = shown(each)
        rows.append(
            [
                blocks.styled(
                    each.title,
                    under=joined(
                        filter(None, (each.name, _where(each), disclosures.origin(each, record))), " · "
                    ),
                ),
                blocks.styled(figures.value or "–", strong=True),
                f"± {figures.uncertainty}" if figures.uncertainty else "–",
                budgets.coverage(each),
                figures.limits,
                each.unit,
                blocks.badge(each.verdict, judged=_is_judged(record)),
            ]
        )
    columns = say("Measurement"), say("Result"), "U", "k", say("Limits"), say("Unit"), say("Verdict")
    tints = [blocks.tint_of(each.verdict) for each in results]
    return blocks.table(columns, rows, (1, 0, 0, 0, 0, 0, 0), right=(1,), tints=tints)


def _overall(results: Sequence[Measurement], record: Record) -> Cell:
    verdicts = {each.verdict for each in results}
    if not (_is_judged(record) and verdicts):
        return blocks.badge("NOT_JUDGED")
    worst = next(each for each in ("FAIL", "NOT_MEASURED", "INCONCLUSIVE", "PASS") if each in verdicts)
    return blocks.badge("INCOMPLETE" if worst == "NOT_MEASURED" else worst)


def _shortened(item: ReportItem) -> ReportItem:
    """A long line's table, cut to the rows that show something wrong."""
    if not isinstance(item, Table) or len(item.rows) <= MOST_SURVEY_ROWS:
        return item
    rows = [item.rows[index] for index in item.flagged[:MOST_SURVEY_ROWS]]
    note = say(
        "{flagged:,} of the {rows:,} rows need attention, and {printed} are printed. "
        "The attached record holds every row.",
        flagged=len(item.flagged),
        rows=len(item.rows),
        printed=len(rows),
    )
    return item.model_copy(update={"rows": rows, "flagged": list(range(len(rows))), "note": note})


def _sections(record: Record) -> list[Section]:
    """A procedure that has results but never wrote its section is listed too, so no result is left out."""
    sections = list(record.sections)
    for name in dict.fromkeys(each.procedure for each in record.measurements):
        if all(section.procedure != name for section in sections):
            sections.append(Section(procedure=name, title=subject.group_title(name), method="", fixture=""))
    return sections


def _procedures(record: Record, sections: Sequence[Section]) -> list[Block]:
    found, listed = [], set()
    setups = {each.procedure: each for each in record.setups}
    for index, section in enumerate(sections):
        own = [each for each in record.measurements if each.procedure == section.procedure]
        found.append(heading(section.title, 1, badge=_overall(own, record), anchor=f"section-{index}"))
        if section.method:
            found.append(paragraph(section.method, sticky=True))
        if setup := setups.pop(section.procedure, None):
            found += subject.drawn(setup, record.plan)
        elif section.fixture:
            found.append(blocks.facts([(say("Fixture"), fixture_name(section.fixture))], sticky=True))
        if own and section.procedure not in listed:
            if not _is_judged(record):
                caution = say("For information only: the run did not end in a verdict.")
                found.append(paragraph(caution, small=True, sticky=True))
            found.append(_results(own, record))
        found += [blocks.exhibit(_shortened(each) if record.recording else each) for each in section.exhibits]
        listed.add(section.procedure)
    return found
