"""The written procedure: what a plan will do to each unit, for the customer to approve before any is tested."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from reports.certificate import blocks, subject, trace
from reports.certificate.blocks import NOT_STATED, Block, Cell, Fact, heading, paragraph
from reports.certificate.issuing import Issue
from reports.certificate.written import WrittenPlan, WrittenStep
from reports.phrases import joined, say
from reports.record import OPERATOR_CHECKS, PlanControl, Site
from reports.roles import role_name
from reports.rounding import shown


@dataclass(frozen=True)
class Equipment:
    """One instrument of the bench that is to be used."""

    roles: Sequence[str]
    driver: str
    serial: str
    calibration_certificate: str
    calibration_due: str


def content(
    plan: WrittenPlan, digest: str, control: PlanControl, site: Site, bench: Sequence[Equipment], issue: Issue
) -> dict[str, Any]:
    """Everything printed. `digest` is the plan's, which every certificate made under it repeats."""
    name = subject.revised(plan.resolved["name"], plan.resolved["revision"])
    traced = trace.requirements(plan.resolved, [each for step in plan.steps for each in step.limits])
    purpose = say(
        "This is how each unit will be tested and judged. It is not a result. A certificate follows this "
        "procedure only if it gives the same SHA-256 of the plan."
    )
    status, tone, standing = _standing(control, site)
    about: list[Fact] = [
        *subject.product(plan.resolved, plan.setups),
        (say("Plan"), name),
        (say("Plan SHA-256"), digest),
        *((say("Code SHA-256"), f"{sha256} ({source})") for source, sha256 in plan.code.items()),
        (say("Issued"), blocks.moment(issue.time, site)),
    ]
    capacities = (
        say("Prepared for the maker"),
        say("Approved for the maker"),
        say("Approved for the customer"),
    )
    printed = [
        blocks.banner(name, purpose),
        standing,
        *trace.gaps(traced),
        *subject.not_tested(plan.not_tested, plan.setups),
        heading(say("Scope")),
        blocks.facts(about),
        *subject.conditions(plan.setups, plan.resolved),
        *subject.decision_rule(plan.resolved["decision_rule"]),
        blocks.together(
            heading(say("Approval")),
            blocks.facts([(say("Digital signature"), issue.signer)]),
            blocks.ink_boxes([(each, ()) for each in capacities]),
        ),
        blocks.END_OF_PAGE_ONE,
        *trace.table(traced, plan.not_tested),
        *_equipment(plan, bench),
        *_steps(plan),
        blocks.together(
            paragraph(say("The plan, with every setting and drawing, is attached as plan.json."), small=True),
            blocks.end_mark(issue.number),
        ),
    ]
    return blocks.document(
        say("Test procedure"), issue.number, site, printed, subject=name, status=status, tone=tone
    )


def _standing(control: PlanControl, site: Site) -> tuple[str, blocks.Tone, Block]:
    if control.released_by:
        when = blocks.moment(control.released, site)
        text = say("This plan was released by {name}, {when}.", name=control.released_by, when=when)
        return say("RELEASED"), "plain", blocks.notice(text, "plain")
    if control.changed:
        text = say(
            "This revision has already been used or released with other content. Give it a new revision."
        )
        return say("CHANGED"), "bad", blocks.notice(joined((text, *control.changes), "\n"), "bad")
    return (
        say("FOR APPROVAL"),
        "doubt",
        blocks.notice(say("No approver has released this plan yet."), "doubt"),
    )


def _named(roles: Sequence[str]) -> str:
    return joined(map(role_name, roles)) or say("none")


def _equipment(plan: WrittenPlan, bench: Sequence[Equipment]) -> list[Block]:
    roles = list(dict.fromkeys(role for step in plan.steps for role in step.roles))
    if not roles:
        return []
    rule = say(
        "Before each run, every instrument's serial number and calibration date are checked against the bench's "
        "file. A fault of the rig ends the run as ERROR, which says nothing for or against the unit. Each "
        "certificate names the instruments that were used."
    )
    rows = [
        [_named(each.roles), each.driver]
        + [text or NOT_STATED for text in (each.serial, each.calibration_certificate, each.calibration_due)]
        for each in bench
    ]
    named = say("Role"), say("Driver"), say("Serial number")
    listed = blocks.table(
        (*named, say("Calibration certificate"), say("Calibration due")), rows, (3, 2, 2, 2, 0)
    )
    needed = blocks.facts([(say("Needed"), _named(roles))])
    return [heading(say("Test equipment"), 1), listed if rows else needed, paragraph(rule)]


def _value(setting: Any) -> str:
    if isinstance(setting, dict):
        return ", ".join(f"{key} = {_value(each)}" for key, each in setting.items())
    if isinstance(setting, list):
        separator = "\n" if any(isinstance(each, dict | list) for each in setting) else ", "
        return separator.join(map(_value, setting)) or say("none")
    if isinstance(setting, float):
        return f"{setting:.12g}"
    return setting if isinstance(setting, str) else say("not set") if setting is None else json.dumps(setting)


def _settings(settings: Mapping[str, Any]) -> list[Block]:
    pairs = [(key, _value(value)) for key, value in settings.items() if key != "fixture"]
    if not pairs:
        return []
    half = (len(pairs) + 1) // 2
    return [
        heading(say("Settings, as the plan names them")),
        blocks.facts(pairs[:half], pairs[half:], small=True),
    ]


def _steps(plan: WrittenPlan) -> list[Block]:
    setups, found = {each.procedure: each for each in plan.setups}, []
    for procedure, group in groupby(enumerate(plan.steps, 1), lambda pair: pair[1].procedure):
        setup = setups.get(procedure)
        found.append(heading(setup.title if setup else subject.group_title(procedure), 1))
        if setup:
            found += [paragraph(plan.methods[procedure], sticky=True), *subject.drawn(setup, plan.resolved)]
            found += _settings(plan.resolved["procedures"][procedure])
        for number, step in group:
            found += _step(number, step, plan.resolved.get("citations", {}))
    return found


def _step(number: int, step: WrittenStep, citations: Mapping[str, Sequence[str]]) -> list[Block]:
    is_check = step.procedure == OPERATOR_CHECKS
    lines = [
        say("The operator answers PASS or FAIL.") if is_check else step.description,
        say("Equipment: {roles}.", roles=_named(step.roles)) if step.roles else "",
        say("If this step fails, the later steps under this heading are not run.") if step.stops else "",
    ]
    rows: list[list[Cell]] = [
        [
            blocks.styled(each.title, under=each.name),
            blocks.styled(shown(each).limits, strong=True),
            each.unit,
            *([", ".join(citations.get(each.name, ())) or "–"] if citations else []),
        ]
        for each in step.limits
    ]
    columns = [say("Measurement"), say("Limits"), say("Unit"), *([say("Requirement")] if citations else [])]
    return [
        heading(say("Step {number}: {title}", number=number, title=step.title)),
        *([paragraph(joined(filter(None, lines), " "), sticky=bool(rows))] if any(lines) else []),
        *([blocks.table(columns, rows, (6, 2, 1, 2)[: len(columns)])] if rows else []),
    ]
