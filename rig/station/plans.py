"""The plans that a station offers. A request picks one by name, and never names a path."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from fixtures.files.datafile import InputError, suggest
from procedures.framework.catalog import builtin_plans
from procedures.framework.plan import Plan, load_plan
from reports.control.plans import Resolved
from reports.phrases import say
from reports.record import Record

FOLDER = "plans"


@dataclass(frozen=True)
class Offer:
    name: str
    revision: str = ""
    serial_pattern: str = ""
    problem: str = ""  # why it cannot be run
    resolved: Resolved | None = None


class Plans:
    """A file goes by its name without `.toml`, and is read again for every run.

    It hides a built-in plan of that name even when it cannot be read, so a slip in a file never brings
    other limits into force.
    """

    def __init__(self, data: Path, named: Sequence[str] = ()) -> None:
        self._folder = data / FOLDER
        self._named: dict[str, str] = {}
        for each in named:
            load_plan(each)
            name, source = (
                (each, each) if each in builtin_plans() else (Path(each).stem, str(Path(each).absolute()))
            )
            if self._named.setdefault(name, source) != source:
                raise InputError(
                    f"--plan {each}: another plan is also called {name}. Rename one of the files."
                )
        self.default = next(iter(self._named), "acceptance")

    def _sources(self) -> dict[str, str]:
        kept = {path.stem: str(path) for path in sorted(self._folder.glob("[!.]*.[tT][oO][mM][lL]"))}
        found = dict(self._named)
        for name, source in (*kept.items(), *((name, name) for name in builtin_plans())):
            if found.get(name, name) == name:
                found[name] = source
        return found

    def is_file(self, name: str) -> bool | None:
        """Whether the plan of that name is a file rather than built in. None if there is no such plan."""
        source = self._sources().get(name)
        if source is None or (source != name and not Path(source).is_file()):
            return None
        return source != name

    def load(self, name: str) -> Plan:
        sources = self._sources()
        if name not in sources:
            raise InputError(
                say("This station offers no plan {name!r}. {hint}", name=name, hint=suggest(name, sources))
            )
        return load_plan(sources[name])

    def used_by(self, record: Record) -> str:
        """The name under which exactly that run's plan is offered. A file's name need not be its plan's."""
        digest, sources = Resolved.of(record).digest, self._sources()
        for name in sorted(sources, key=lambda name: name != record.plan_name):
            offer = _builtin_offer(name) if sources[name] == name else _offer(name, sources[name])
            if offer.resolved and offer.resolved.digest == digest:
                return name
        raise InputError(
            say(
                "This station no longer offers plan {plan_name} exactly as run {run_id} used it. Test the "
                "whole unit again.",
                plan_name=record.plan_name,
                run_id=record.run_id,
            )
        )

    def offers(self) -> list[Offer]:
        return [
            _builtin_offer(name) if source == name else _offer(name, source)
            for name, source in self._sources().items()
        ]


@cache
def _builtin_offer(name: str) -> Offer:
    return _offer(name, name)


def _offer(name: str, source: str) -> Offer:
    try:
        plan = load_plan(source)
    except InputError as error:
        return Offer(name, problem=str(error))
    return Offer(name, plan.revision, plan.serial_pattern, resolved=Resolved(plan.data, plan.code))
