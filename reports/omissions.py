"""What a run left untested, as the certificate, the screens, the terminal and the JSON give it."""

from typing import NamedTuple

from reports.phrases import joined, say
from reports.record import Omission, Record, Table

_OLD_TABLE = "Not tested"  # the title of the exhibit in which release 0.1 listed some omissions
_MOST_TITLES = 3  # more measurements than this with one reason are given by name alone, to fit on page one


class Line(NamedTuple):
    """All that one procedure left out for one reason."""

    procedure: str
    what: str
    why: str


def left_out(record: Record) -> list[Omission]:
    """Release 0.1 kept no list. For its records, read the sections' tables and find the limits without a result."""
    if record.not_tested:
        return record.not_tested
    tabled = [
        Omission(procedure=section.procedure, what=row[0], why=row[-1])
        for section in record.sections
        for exhibit in section.exhibits
        if isinstance(exhibit, Table) and exhibit.title == _OLD_TABLE
        for row in exhibit.rows
    ]
    measured = {each.name for each in record.measurements}
    return tabled + [
        Omission(procedure="", what=name, why=say("the plan's limit was not applied"), measurement=name)
        for name in record.plan.get("limits", ())
        if name not in measured
    ]


def names(record: Record) -> list[str]:
    """The measurements that were left out: `not_tested` in the JSON."""
    return [each.measurement for each in left_out(record) if each.measurement]


def lines(omissions: list[Omission]) -> list[Line]:
    groups: dict[tuple[str, str], list[Omission]] = {}
    for each in omissions:
        groups.setdefault((each.procedure, each.why), []).append(each)
    return [Line(procedure, _listed(group), why) for (procedure, why), group in groups.items()]


def sentences(omissions: list[Omission]) -> list[str]:
    return [
        f"{line.procedure}{': ' * bool(line.procedure)}{line.what} — {line.why}" for line in lines(omissions)
    ]


def _listed(group: list[Omission]) -> str:
    brief = sum(bool(each.measurement) for each in group) > _MOST_TITLES

    def words(each: Omission) -> str:
        if each.measurement in ("", each.what):
            return each.what
        return each.measurement if brief else say("{title} ({name})", title=each.what, name=each.measurement)

    return joined(map(words, group), "; ")
