"""The plan file's format, and how one plan extends others."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from fixtures.files.datafile import InputError, Spec, check_format, parse, read_toml, suggest
from procedures.framework.catalog import SURVEY, Systems, load_fixture, plan_path, systems
from procedures.framework.system import System
from procedures.framework.user_code import Code, UserFiles
from procedures.metrology.measurement import Limit
from reports.record import DecisionRule, added_field

_FILES_MAX = 100  # in a plan and all that it extends

Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,79}$")]

Label = Annotated[str, Field(min_length=1, max_length=200)]


class Product(Spec):
    """What the plan is for, as its documents name it."""

    name: Label | None = added_field(None)
    part_number: Label | None = added_field(None)
    revision: Label | None = added_field(None)  # of the part


class Check(Spec):
    """A question that the operator answers with PASS or FAIL."""

    name: Name
    question: str = Field(min_length=1, max_length=500)


class Placed(Spec):
    """Where a plan's own step stands: by `self-test`, a procedure's name, or `procedure/step`. The default is last."""

    before: str | None = added_field(None)
    after: str | None = added_field(None)

    @model_validator(mode="after")
    def _in_one_place(self) -> Self:
        if self.before is not None and self.after is not None:
            raise ValueError("has both `before` and `after`. Keep one")
        return self


class OwnStep(Placed):
    """A subclass of `Step`: by its name in `file`, or else by its entry point in the group `looprig.steps`."""

    step: str = Field(min_length=1, max_length=200)
    file: str | None = None
    settings: dict[str, Any] = Field(default_factory=dict)  # keyword arguments for the class


class UserPhase(Placed):
    """A plain OpenHTF phase from a Python file."""

    file: str
    function: Name
    # Expanded, with k = 2, by measurement.
    uncertainty: dict[str, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    # The roles to open for it. Without this, a phase that takes RigPlug gets those of the built-in systems.
    requires: tuple[str, ...] | None = added_field(None)


class PlanFile(Spec):
    format: Literal[1]
    name: str = Field(min_length=1, max_length=200)
    revision: str = Field("1", min_length=1, max_length=50)
    extends: tuple[str, ...] = Field((), max_length=20)
    decision_rule: DecisionRule = "guard-band"
    serial_pattern: str = Field(".+", max_length=500)
    stop_early: bool = added_field(False)  # skip the rest of the run once a result has failed
    procedures: dict[str, dict[str, Any]] = Field(default_factory=dict)
    limits: dict[str, Limit] = Field(default_factory=dict)
    checks: tuple[Check, ...] = Field((), max_length=100)
    phases: tuple[UserPhase, ...] = Field((), max_length=100)
    steps: Annotated[tuple[OwnStep, ...], Field(max_length=100)] = added_field(())
    systems: Annotated[tuple[str, ...], Field(max_length=20)] = added_field(
        ()
    )  # files that each define SYSTEM
    product: Product = added_field(Product())
    # The text of each of the customer's requirements, by its number.
    requirements: Annotated[dict[Label, Annotated[str, Field(max_length=1000)]], Field(max_length=1000)] = (
        added_field({})
    )
    # The requirements that each measurement tests. A file gives them as `requirements`, in a limit or a check.
    citations: dict[str, Annotated[tuple[Label, ...], Field(max_length=50)]] = added_field({})

    @field_validator("serial_pattern")
    @classmethod
    def _compiles(cls, pattern: str) -> str:
        try:
            re.compile(pattern)
        except (re.error, OverflowError) as error:
            raise ValueError(f"is not a regular expression ({error}). Try one like 'LR-[0-9]{{6}}'") from None
        return pattern


def load_systems(
    paths: Sequence[str], source: object, files: UserFiles
) -> dict[str, tuple[System[Any, Any], Code]]:
    """The systems that a plan's `systems` key names, each with its code, by name."""
    found: dict[str, tuple[System[Any, Any], Code]] = {}
    for number, path in enumerate(paths, 1):
        module, code = files.load(path, field := f"{source}: systems[{number}]")
        if not isinstance(system := getattr(module, "SYSTEM", None), System):
            raise InputError(f"{field}: {path} has no `SYSTEM = looprig.System(...)`. Add it.")
        if (
            system.name in (*systems(), SURVEY)
            or found.setdefault(system.name, (system, code))[0] is not system
        ):
            raise InputError(f"{field}: there is already a system named `{system.name}`. Rename this one.")
    return found


def read_plan(path: Path, files: UserFiles | None = None) -> dict[str, Any]:
    """A plan's data, with what it extends merged in and its fixtures loaded, so that it stands alone.

    Each file is merged once, after everything that it extends. So an ancestor that two parents share cannot
    come in again with the second parent and undo the first.
    """
    layers: dict[Path, tuple[Path, dict[str, Any]]] = {}

    def visit(file: Path, chain: tuple[Path, ...]) -> None:
        data, bases = _read_one(file)
        chain = (*chain, file.resolve())
        for base in bases:
            key = Path(os.path.realpath(base))
            if key in chain:
                circle = " → ".join(each.name for each in (*chain[chain.index(key) :], key))
                raise InputError(
                    f"{file}: extends: the plans extend each other in a circle ({circle}). Remove one link."
                )
            if key not in layers:
                if len(layers) + len(chain) >= _FILES_MAX:
                    raise InputError(
                        f"{path}: extends: over {_FILES_MAX} files make up the plan. Merge some."
                    )
                visit(base, chain)
        layers[chain[-1]] = file, data

    visit(path, ())
    paths = [each for _, data in layers.values() for each in data["systems"]]
    own = {name: pair[0] for name, pair in load_systems(paths, path, files or UserFiles()).items()}
    for file, data in layers.values():
        for system, settings in data.get("procedures", {}).items():
            if system not in (*systems(own), SURVEY):
                raise InputError(
                    f"{file}: procedures.{system}: unknown procedure. {suggest(system, systems(own))}"
                )
            if "fixture" in settings:
                settings["fixture"] = _fixture(settings["fixture"], file, system, own)
    return reduce(_merge, (data for _, data in layers.values()), {})


def _read_one(path: Path) -> tuple[dict[str, Any], list[Path]]:
    """What one plan file says itself, and the files that it extends."""
    data = read_toml(path)
    check_format(data, path)
    if isinstance(data.get("extends"), str):
        data["extends"] = [data["extends"]]
    if type(data.get("revision")) is int:
        data["revision"] = str(data["revision"])
    _gather_citations(data, path)
    own = parse(PlanFile, data, path)
    data = {key: value for key, value in data.items() if key != "extends"} | {"revision": own.revision}

    def beside(name: str) -> str:
        return str((path.parent / name.replace("\\", "/")).absolute())

    for entry in (*data.get("phases", ()), *data.get("steps", ())):
        if "file" in entry:
            entry["file"] = beside(entry["file"])
    data["systems"] = [beside(name) for name in own.systems]
    try:
        return data, [plan_path(base, path.parent) for base in own.extends]
    except InputError as error:
        raise InputError(f"{path}: extends: {error}") from None


def _gather_citations(data: dict[str, Any], path: Path) -> None:
    """Move each `requirements` key out of its limit or check. A limit that gives nothing else stays as it was."""
    limits, checks, citations = data.get("limits"), data.get("checks"), data.setdefault("citations", {})
    tables = [(f"limits.{name}", name, each) for name, each in limits.items()] if type(limits) is dict else []
    for number, each in enumerate(checks if isinstance(checks, list) else [], 1):
        tables += [(f"checks[{number}]", str(each.get("name")), each)] if isinstance(each, dict) else []
    for field, name, table in tables:
        if isinstance(table, dict) and isinstance(citations, dict) and "requirements" in table:
            cited = [given] if isinstance(given := table.pop("requirements"), str) else given
            if not (isinstance(cited, list) and all(isinstance(each, str) for each in cited)):
                raise InputError(
                    f'{path}: {field}.requirements: give their numbers in quotes, as in ["4.1"].'
                )
            citations[name] = cited
            if not table and field.startswith("limits"):
                del data["limits"][name]


def _fixture(name: object, plan: Path, system: str, own: Systems) -> dict[str, Any]:
    field = f"{plan}: procedures.{system}.fixture"
    if not isinstance(name, str):
        raise InputError(f"{field}: give a built-in fixture's name or a file's path, in quotes.")
    try:
        return load_fixture(name, plan.parent, own).model_dump(mode="json")
    except InputError as error:
        raise InputError(f"{error}\n(named in {field})") from None


def _merge(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Settings and the ends of limits are replaced one by one; checks, steps and phases are added."""
    merged = {**base, **over}
    for group in ("procedures", "limits"):
        old, new = base.get(group, {}), over.get(group, {})
        merged[group] = {name: {**old.get(name, {}), **new.get(name, {})} for name in {**old, **new}}
    for group in ("product", "requirements", "citations"):
        merged[group] = {**base.get(group, {}), **over.get(group, {})}
    for group in ("checks", "phases", "steps", "systems"):
        old = base.get(group, [])
        merged[group] = old + [entry for entry in over.get(group, []) if entry not in old]
    return merged
