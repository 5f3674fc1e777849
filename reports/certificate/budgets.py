"""The certificate's annex: every term of every uncertainty budget."""

import math

from reports.certificate import blocks
from reports.certificate.blocks import NOT_STATED, Block, Cell
from reports.phrases import say
from reports.record import Measurement, Record
from reports.rounding import shown

_INFINITE = "∞"


def coverage(result: Measurement) -> str:
    """The coverage factor, if the result has an uncertainty."""
    return f"{result.coverage_factor:.3g}" if result.uncertainty else "–"


def annex(record: Record) -> list[Block]:
    results = [each for each in record.measurements if each.budget and each.uncertainty]
    if not results:
        return []
    about = say(
        "Each term is a standard uncertainty u, in the unit of its result. A term of type A comes from the "
        "statistics of this run's own samples, and one of type B from a calibration, a data sheet or a derivation "
        "(JCGM 100:2008). ν is its degrees of freedom. The terms are taken as independent. The coverage factor k "
        "is Student's t for 95.45 % at the effective degrees of freedom, by the Welch–Satterthwaite formula."
    )
    title = blocks.heading(say("Annex: uncertainty budgets"), 1)
    return [title, blocks.paragraph(about, small=True, sticky=True), *map(_budget, results)]


def _degrees(dof: float | None) -> str:
    return _INFINITE if dof is None or dof > 1e6 else f"{dof:.0f}" if dof >= 100 else f"{dof:.3g}"


def _budget(result: Measurement) -> Block:
    combined = math.hypot(*result.budget.values())
    rows: list[list[Cell]] = []
    shares = 0.0
    for name, standard in sorted(result.budget.items(), key=lambda term: -abs(term[1])):
        if basis := result.basis.get(name):
            rows.append([name, basis.type, basis.source, f"{standard:#.2g}", _degrees(basis.dof)])
            shares += (standard / combined) ** 4 / basis.dof if basis.dof and combined else 0
        else:
            rows.append([name, "–", NOT_STATED, f"{standard:#.2g}", _INFINITE])
    expanded = say(
        "k = {k}, so U = {expanded} {unit}",
        k=coverage(result),
        expanded=shown(result).uncertainty,
        unit=result.unit,
    )
    total = say("Combined"), "", expanded, f"{combined:#.2g}", _degrees(1 / shares if shares else None)
    rows.append([blocks.styled(text, strong=True) for text in total])
    columns = say("Term"), say("Type"), say("Source"), "u", "ν"
    title = say("{title} ({name})", title=result.title, name=result.name)
    return blocks.together(
        blocks.table(columns, rows, (2.6, 0, 6.2, 1.1, 0.9), right=(3, 4), size=6.5, title=title)
    )
