"""What is tested, to which drawing and under which conditions: the parts that documents have in common."""

from collections.abc import Mapping, Sequence
from typing import Any

from reports import omissions
from reports.certificate import blocks
from reports.certificate.blocks import NOT_STATED, Block, Fact
from reports.fixture_words import fixture_name
from reports.phrases import joined, say
from reports.record import OPERATOR_CHECKS, Chart, DecisionRule, Omission, Section, Setup

_MOST_MARKS = 24

_RULES = {
    "guard-band": say(
        "Guard bands as in ILAC-G8:09/2019, as wide as the expanded uncertainty U. A result passes "
        "if it is inside its limits by at least U, and fails if it is outside them by more than U. "
        "Between the two it is inconclusive."
    ),
    "simple": say(
        "Simple acceptance as in ILAC-G8:09/2019. A result passes if it is within its limits. No "
        "allowance is made for uncertainty, so the risk of a wrong decision reaches 50 % at a limit."
    ),
}


def decision_rule(rule: DecisionRule) -> list[Block]:
    scope = say(
        "The rule applies to every result for the unit, with the limits printed beside it. U is for a coverage "
        "probability of about 95 %, and the certificate gives each result's coverage factor k. Counts have none."
    )
    return [blocks.heading(say("Decision rule")), blocks.paragraph(joined((_RULES[rule], scope), " "))]


def revised(name: str, revision: str) -> str:
    return say("{name}, revision {revision}", name=name, revision=revision) if name and revision else name


def group_title(name: str) -> str:
    """The heading for steps that belong to no system."""
    known = {
        OPERATOR_CHECKS: say("Operator checks"),
        "own steps": say("Own steps"),
        "own phases": say("Own phases"),
        "self-test": say("Self-test of the rig"),
    }
    return known.get(name, name.capitalize())


def product_name(plan: Mapping[str, Any], tested: Sequence[Setup | Section]) -> str:
    """A plan that names no product is for whatever its procedures test."""
    titles = dict.fromkeys(each.title for each in tested if each.fixture)
    return plan.get("product", {}).get("name") or joined(titles, "; ") or NOT_STATED


def product(plan: Mapping[str, Any], tested: Sequence[Setup | Section], part: str = "") -> list[Fact]:
    stated = plan.get("product") or {}
    part = revised(part or stated.get("part_number", ""), stated.get("revision", ""))
    return [
        (say("Product"), product_name(plan, tested)),
        (say("Part number"), part or NOT_STATED),
    ]


def drawing(setup: Setup) -> str:
    return revised(setup.drawing_number, setup.drawing_revision) or say("unnumbered")


def not_tested(left_out: list[Omission], tested: Sequence[Setup | Section]) -> list[Block]:
    titles = {each.procedure: each.title for each in reversed(tested)}
    lines = [(titles.get(name, name), what, why) for name, what, why in omissions.lines(left_out)]
    if not lines:
        return []
    columns = say("Procedure"), say("What was left out"), say("Why")
    return [
        blocks.heading(blocks.styled(say("Not tested"), strong=True, tone="doubt")),
        blocks.table(columns, lines, (0, 3, 2), tints=["doubt"] * len(lines), size=6.5 if lines[8:] else 8),
    ]


def _span(low: float, high: float) -> str:
    if low == high:
        return f"{high:g}" if high else "–"
    return say("{low:g} to {high:g}", low=low, high=high)


def _poses(settings: Mapping[str, Any]) -> str:
    """The antenna's sideways offsets and its tilts, if the plan lists any."""
    offsets, tilts = (
        ", ".join(f"{x:g}" for x in sorted({0, *settings.get(key, ())}))
        for key in ("offsets_mm", "tilts_deg")
    )
    parts = [say("offsets {offsets} mm", offsets=offsets)] * (offsets != "0")
    return joined(parts + [say("tilts {tilts}°", tilts=tilts)] * (tilts != "0"), "; ")


def conditions(setups: Sequence[Setup], plan: Mapping[str, Any]) -> list[Block]:
    if not setups:
        return []
    columns = say("Procedure"), say("Drawing"), say("Carriers\n(kHz)"), say("Gap\n(mm)")
    rows = [
        [
            blocks.styled(each.title, under=_poses(plan.get("procedures", {}).get(each.procedure, {}))),
            drawing(each),
            ", ".join(f"{hz / 1e3:g}" for hz in each.carriers_hz) or "–",
            _span(each.gap_m[0] * 1e3, each.gap_m[1] * 1e3),
            *(f"{most:.3g}" if most else "–" for most in (each.speed_m_s, each.amplitude_v)),
        ]
        for each in setups
    ]
    greatest = say("Top carriage\nspeed (m/s)"), say("Top drive\n(V peak)")
    return [
        blocks.heading(say("Test conditions")),
        blocks.table((*columns, *greatest), rows, (3, 2.4, 1.6, 0, 0, 0), size=7.5),
    ]


def drawn(setup: Setup, plan: Mapping[str, Any]) -> list[Block]:
    """The drawing's number, its sketch, and the plain names that it gives to ports and outputs."""
    about: list[Fact] = [(say("Drawing"), drawing(setup)), (say("Fixture"), fixture_name(setup.fixture))]
    fixture = plan.get("procedures", {}).get(setup.procedure, {}).get("fixture", {})
    if names := fixture.get("names"):
        about.append((say("Names"), "; ".join(f"{key} = {name}" for key, name in names.items())))
    return [blocks.facts(about, sticky=True), *([_sketch(setup.sketch)] if setup.sketch else [])]


def _sketch(chart: Chart) -> Block:
    """Scaled to a unit square. Typst draws it, which is far quicker than a plot."""
    wires = [[(x, y) for x, y in zip(one.x, one.y, strict=True) if y is not None] for one in chart.series]
    along = [x for wire in wires for x, _ in wire] + [mark.at for mark in chart.marks]
    across = [y for wire in wires for _, y in wire]
    left, low = min(along), min(across)
    length, width = max(along) - left, max(across) - low

    def share(x: float) -> float:
        return round((x - left) / (length or 1), 4)

    marks = chart.marks[:: len(chart.marks) // _MOST_MARKS + 1]
    ticks: list[tuple[float, str]] = []
    for x in sorted({left, left + length, *(mark.at for mark in marks)}):
        if not ticks or share(x) - ticks[-1][0] > 0.008 * (len(ticks[-1][1]) + 1):  # or they would overlap
            ticks.append((share(x), f"{x:.7g}"))
    return {
        "kind": "sketch",
        "wires": [[(share(x), (y - low) / width if width else 0.5) for x, y in wire] for wire in wires],
        "names": [one.label for one in chart.series],
        "marks": [(share(mark.at), mark.label) for mark in marks],
        "ticks": ticks,
        "note": say(
            "From above, with positions in mm. The width of {width_mm:.4g} mm is not to scale.",
            width_mm=width,
        ),
    }
