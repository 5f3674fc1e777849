"""What a system's `diagnose` is given and gives back, and how a failure is then shown in the record."""

import importlib
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Literal, Self

from procedures.framework.step import StepData
from reports.phrases import Phrase, joined, say
from reports.record import Chart, Diagnosis, Mark, Measurement, ReportItem

_LOG = logging.getLogger(__name__)
_MOST_CAUSES = 3
_MOST_MARKS = 3
_MARKS_APART_M = 0.03  # closer failures share a mark, or their labels would overlap
_EVERYWHERE = say("all along the line; worst: ")


@dataclass(frozen=True)
class Evidence:
    """All that a diagnosis may look at, once a procedure has ended with a FAIL."""

    settings: Any
    drawing: Any
    data: StepData  # every capture of the system's steps. A failed gate leaves the later ones out
    results: Mapping[str, Measurement]  # those that were measured, by name

    def failed(self, *names: str) -> bool:
        """Whether any of these measurements surely failed."""
        return any(self.results[name].verdict == "FAIL" for name in names if name in self.results)

    def passed(self, *names: str) -> bool:
        """Whether none of these failed or was in doubt. One that was not measured is passed over."""
        return all(self.results[name].verdict == "PASS" for name in names if name in self.results)

    def value(self, name: str) -> float:
        """NaN, for which every comparison is false, if there is no number."""
        number = self.results[name].number if name in self.results else None
        return float("nan") if number is None else number

    def limit(self, name: str) -> float:
        """The upper limit, or else the lower one. NaN if there is neither."""
        low, high = self.data.limits.get(name, (None, None))
        return next((each for each in (high, low) if each is not None), float("nan"))


@dataclass(frozen=True)
class Cause:
    """A fault as a repairer would name it. `whole` and `at` add the signs of it that this unit shows."""

    cause: str
    part: str
    confirm: str
    signs: str = ""
    extent: Literal["whole", "local", ""] = ""
    place: str = ""
    position_m: float | None = None
    everywhere: tuple[str, ...] = ()

    def whole(self, signs: str, *everywhere: str) -> Self:
        """A fault of the whole unit. `everywhere` names the measurements whose worst place is only chance."""
        return replace(self, signs=signs, extent="whole", everywhere=everywhere)

    def at(self, place: str, position_m: float | None, signs: str) -> Self:
        """A fault at one place."""
        return replace(self, signs=signs, extent="local", place=place, position_m=position_m)

    def recorded(self, procedure: str, *, first: bool) -> Diagnosis:
        extent = {
            "whole": say(", a fault of the whole unit"),
            "local": say(", at {place}", place=self.place),
            "": "",
        }[self.extent]
        signs = say(" Signs: {signs}.", signs=self.signs) if self.signs else ""
        return Diagnosis(
            procedure=procedure,
            description=say(
                "{which}: {cause}{extent}.{signs} Look at {part}. To confirm: {confirm}.",
                which=say("Likeliest cause") if first else say("Also possible"),
                cause=self.cause,
                extent=extent,
                signs=signs,
                part=self.part,
                confirm=self.confirm,
            ),
            cause=self.cause,
            part=self.part,
            confirm=self.confirm,
            extent=self.extent,
            place=self.place,
            position_m=self.position_m,
        )


Diagnose = Callable[[Evidence], Iterable[Cause]]


def diagnosed(
    procedure: str, diagnose: Diagnose | str, evidence: Evidence
) -> tuple[list[Diagnosis], list[Measurement]]:
    """The likeliest causes, and the failed results whose `where` must no longer point to one place.

    Nothing is raised: the unit has failed, whether or not its cause can be found.
    """
    why = say("the signals do not single one out")
    try:
        rules = importlib.import_module(diagnose).diagnose if isinstance(diagnose, str) else diagnose
        causes: list[Cause] = list(islice(rules(evidence), _MOST_CAUSES))
        found = [cause.recorded(procedure, first=not index) for index, cause in enumerate(causes)]
        spread = [evidence.results[n] for cause in causes for n in cause.everywhere if evidence.failed(n)]
    except (Exception, SystemExit) as error:
        _LOG.debug("no diagnosis", exc_info=error)
        found, spread, why = (
            [],
            [],
            say("the diagnosis itself failed ({kind}: {error})", kind=type(error).__name__, error=error),
        )
    unknown = say(
        "The cause is not known: {why}. Start from the failed results, and compare with a good unit.", why=why
    )
    return found or [Diagnosis(procedure=procedure, description=unknown)], [
        each.model_copy(update={"where": _EVERYWHERE + each.where, "position_m": None}) for each in spread
    ]


def unmarked(items: Sequence[ReportItem]) -> list[ReportItem]:
    """The items as they were before `marked`."""
    return [
        item.model_copy(
            update={
                "marks": [mark for mark in item.marks if not mark.failure],
                "note": _first_part(item.note) if "FAIL all along the line:" in item.note else item.note,
            }
        )
        if isinstance(item, Chart)
        else item
        for item in items
    ]


def _first_part(note: str) -> str:
    """What a chart's note was before `marked` added to it."""
    before = note.partition("FAIL all along the line:")[0].strip()
    parts = note.fields.values() if isinstance(note, Phrase) else ()
    return next((part for part in parts if part == before), before)


def marked(
    items: Sequence[ReportItem], results: Iterable[Measurement], diagnoses: Iterable[Diagnosis]
) -> list[ReportItem]:
    """A procedure's items, with its failure marked on each chart along the track.

    The mark is where the diagnosis puts the fault, or else where results failed.
    """
    failed = [each for each in results if each.verdict == "FAIL"]
    places_m = [each.position_m for each in diagnoses if each.position_m is not None]
    marks: list[Mark] = []
    for at_m in places_m or [each.position_m for each in failed if each.position_m is not None]:
        if len(marks) < _MOST_MARKS and all(abs(at_m - mark.at / 1e3) > _MARKS_APART_M for mark in marks):
            marks.append(Mark(axis="x", at=round(at_m * 1e3, 3), label=say("FAIL"), limit=True, failure=True))
    spread = joined((each.title for each in failed if each.where.startswith(_EVERYWHERE)), "; ")
    note = say("FAIL all along the line: {spread}.", spread=spread) if spread else ""
    return [
        item.model_copy(
            update={"marks": [*item.marks, *marks], "note": joined(filter(None, (item.note, note)), " ")}
        )
        if (marks or note) and isinstance(item, Chart) and _is_along_track(item)
        else item
        for item in items
    ]


def _is_along_track(chart: Chart) -> bool:
    label = chart.x_label.lower()
    return label.endswith("(mm)") and ("position" in label or label.startswith("crossing"))
