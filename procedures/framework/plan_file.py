"""The plan file's format, and how one plan extends others."""

import os
import re
from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from fixtures.files.datafile import InputError, Spec, check_format, parse, read_toml, suggest
from procedures.framework.catalog import load_fixture, plan_path, systems
from procedures.metrology.verdicts import Limit
from reports.record import DecisionRule

_FILES_MAX = 100  # in a plan and all that it extends

Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,79}$")]


class Check(Spec):
    """A question that the operator answers with PASS or FAIL."""

    name: Name
    question: str = Field(min_length=1, max_length=500)


class UserPhase(Spec):
    """An OpenHTF phase from a Python file, run after the procedures."""

    file: str
    function: Name
    uncertainty: dict[str, Annotated[float, Field(ge=0)]] = Field(
        default_factory=dict
    )  # k = 2, by measurement


class PlanFile(Spec):
    format: Literal[1]
    name: str = Field(min_length=1, max_length=200)
    revision: str = Field("1", min_length=1, max_length=50)
    extends: tuple[str, ...] = Field((), max_length=20)
    decision_rule: DecisionRule = "guard-band"
    serial_pattern: str = Field(".+", max_length=500)
    procedures: dict[str, dict[str, Any]] = Field(default_factory=dict)
    limits: dict[str, Limit] = Field(default_factory=dict)
    checks: tuple[Check, ...] = Field((), max_length=100)
    phases: tuple[UserPhase, ...] = Field((), max_length=100)

    @field_validator("serial_pattern")
    @classmethod
    def _compiles(cls, pattern: str) -> str:
        try:
            re.compile(pattern)
        except (re.error, OverflowError) as error:
            raise ValueError(f"is not a regular expression ({error}). Try one like 'LR-[0-9]{{6}}'") from None
        return pattern


def read_plan(path: Path) -> dict[str, Any]:
    """A plan's data, with what it extends merged in and its fixtures loaded, so that it stands alone.

    Each file is merged once, after everything that it extends. So an ancestor that two parents share cannot
    come in again with the second parent and undo the first.
    """
    layers: dict[Path, dict[str, Any]] = {}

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
        layers[chain[-1]] = data

    visit(path, ())
    return reduce(_merge, layers.values(), {})


def _read_one(path: Path) -> tuple[dict[str, Any], list[Path]]:
    """What one plan file says itself, and the files that it extends."""
    data = read_toml(path)
    check_format(data, path)
    if isinstance(data.get("extends"), str):
        data["extends"] = [data["extends"]]
    if type(data.get("revision")) is int:
        data["revision"] = str(data["revision"])
    own = parse(PlanFile, data, path)
    data = {key: value for key, value in data.items() if key != "extends"} | {"revision": own.revision}
    for system, settings in data.get("procedures", {}).items():
        if system not in systems():
            raise InputError(f"{path}: procedures.{system}: unknown procedure. {suggest(system, systems())}")
        if "fixture" in settings:
            settings["fixture"] = _fixture(settings["fixture"], path, system)
    for phase in data.get("phases", ()):
        phase["file"] = str((path.parent / phase["file"].replace("\\", "/")).absolute())
    try:
        return data, [plan_path(base, path.parent) for base in own.extends]
    except InputError as error:
        raise InputError(f"{path}: extends: {error}") from None


def _fixture(name: object, plan: Path, system: str) -> dict[str, Any]:
    field = f"{plan}: procedures.{system}.fixture"
    if not isinstance(name, str):
        raise InputError(f"{field}: give a built-in fixture's name or a file's path, in quotes.")
    try:
        return load_fixture(name, plan.parent).model_dump(mode="json")
    except InputError as error:
        raise InputError(f"{error}\n(named in {field})") from None


def _merge(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Settings and the ends of limits are replaced one by one; checks and phases are added."""
    merged = {**base, **over}
    for group in ("procedures", "limits"):
        old, new = base.get(group, {}), over.get(group, {})
        merged[group] = {name: {**old.get(name, {}), **new.get(name, {})} for name in {**old, **new}}
    for group in ("checks", "phases"):
        old = base.get(group, [])
        merged[group] = old + [entry for entry in over.get(group, []) if entry not in old]
    return merged
