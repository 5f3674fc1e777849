"""The trace from each requirement to the limits that cite it and, after a run, to their results."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from reports.certificate import blocks
from reports.certificate.blocks import Block, Cell, Tone
from reports.phrases import joined, say
from reports.record import Measurement, Omission
from reports.rounding import limits_with_unit, sentence


class Requirement(NamedTuple):
    name: str
    text: str
    results: list[Measurement]  # of the measurements that cite it
    left_out: list[str]  # the names of those that cite it, but are not made or have no limit


def requirements(plan: Mapping[str, Any], results: Sequence[Measurement]) -> list[Requirement]:
    """From a resolved plan. A requirement that is cited but not listed has no text."""
    texts, citations = plan.get("requirements", {}), plan.get("citations", {})
    made = {each.name: each for each in results if each.has_limit}
    found = []
    for name in dict.fromkeys([*texts, *(name for cited in citations.values() for name in cited)]):
        citing = [measurement for measurement, cited in citations.items() if name in cited]
        tested = [made[each] for each in citing if each in made]
        found.append(Requirement(name, texts.get(name, ""), tested, [c for c in citing if c not in made]))
    return found


def gaps(traced: Sequence[Requirement]) -> list[Block]:
    """Notices for page 1."""
    found = []
    if untested := [each.name for each in traced if not each.results]:
        found.append(say("Nothing in this test covers these requirements: {names}.", names=joined(untested)))
    if partly := [each.name for each in traced if each.results and each.left_out]:
        found.append(say("These requirements are tested only in part: {names}.", names=joined(partly)))
    return [blocks.notice(text, "doubt") for text in found]


def table(
    traced: Sequence[Requirement], left_out: Sequence[Omission], *, judged: bool | None = None
) -> list[Block]:
    """`judged` says whether the run ended in a verdict. It is None before there is a run."""
    if not traced:
        return []
    reasons = {each.measurement: each.why for each in left_out}
    rows: list[list[Cell]] = []
    tints: list[Tone] = []
    for requirement in traced:
        lines: list[tuple[Cell, str, str]] = [
            (
                blocks.styled(each.title, under=each.name),
                limits_with_unit(each) if judged is None else sentence(each),
                "" if judged is None else each.verdict,
            )
            for each in requirement.results
        ]
        lines += [(name, reasons.get(name, "–"), "NOT_TESTED") for name in requirement.left_out]
        nothing = say("No limit cites this requirement."), "–", "NOT_TESTED"
        for index, (what, figures, verdict) in enumerate(lines or [nothing]):
            first = blocks.styled(requirement.name, under="" if index else requirement.text, strong=not index)
            rows.append([first, what, figures, verdict and blocks.badge(verdict, judged=bool(judged))])
            tints.append(blocks.tint_of(verdict))
    last = (say("Limits"), "") if judged is None else (say("Result"), say("Verdict"))
    return [
        blocks.heading(say("Trace of requirements"), 1),
        blocks.table(
            (say("Requirement"), say("Measurement"), *last), rows, (4, 4, 3, 0), tints=tints, size=7.5
        ),
    ]
