"""Finding a system, its default plan and its fixtures by name.

A package offers a system through the entry point group `looprig.systems`. The built-in ones load the same
way. `own` holds any further systems, which a plan has loaded from files beside it.
"""

import re
from collections.abc import Mapping
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import MappingProxyType
from typing import Any

from fixtures.files.crossing_list import with_crossing_lists
from fixtures.files.datafile import InputError, check_format, parse, read_toml, suggest
from fixtures.files.fixture import Fixture
from procedures.framework.system import System
from procedures.framework.user_code import Code, installed_code

Systems = Mapping[str, System[Any, Any]]
NO_SYSTEMS: Systems = MappingProxyType({})

# The system of `looprig survey`. Records and plans of limits name it, but it is not listed, as no bench runs it.
SURVEY = "survey"

_GROUP = "looprig.systems"
_BUILT_IN = Path(__file__).parents[1] / "systems"


def builtin_systems() -> list[str]:
    return sorted(plan.parent.name.replace("_", "-") for plan in _BUILT_IN.glob("*/plan.toml"))


@cache
def _entry_points() -> dict[str, EntryPoint]:
    """No package can take the name of a built-in system, whose limits would then change unseen."""
    found = {point.name: point for point in entry_points(group=_GROUP)}
    for name in builtin_systems():
        found[name] = EntryPoint(name, f"procedures.systems.{name.replace('-', '_')}:SYSTEM", _GROUP)
    found[SURVEY] = EntryPoint(SURVEY, "procedures.offline.survey.system:SYSTEM", _GROUP)
    return found


def systems(own: Systems = NO_SYSTEMS) -> list[str]:
    return sorted({*_entry_points(), *own} - {SURVEY})


def system_named(name: str, own: Systems = NO_SYSTEMS) -> System[Any, Any]:
    if name in own:
        return own[name]
    if name not in _entry_points():
        raise InputError(f"`{name}` is not an installed system. {suggest(name, systems(own))}")
    system = load_entry_point(_entry_points()[name])
    if not isinstance(system, System) or system.name != name:
        raise InputError(f"{_entry_points()[name].value} is not a System named `{name}`. Mend its package.")
    return system


def system_code(name: str) -> Code | None:
    """The package that holds an installed system, or None for a built-in one."""
    return installed_code(_entry_points()[name].module)


def load_entry_point(point: EntryPoint) -> object:
    try:
        return point.load()
    except Exception as error:
        raise InputError(
            f"`{point.name}` cannot be loaded from {point.value} ({type(error).__name__}: {error}). "
            "Mend or reinstall its package."
        ) from error


def builtin_plans() -> list[str]:
    """The plans that have a name: each system's default plan, and those that combine the built-in systems."""
    return sorted({*_entry_points(), *(path.stem for path in _BUILT_IN.glob("*.toml"))} - {SURVEY})


def plan_path(name: str, folder: Path = Path()) -> Path:
    """The file of a plan that is given by its name, or by its path from `folder`."""
    if name in _entry_points():
        if (plan := system_named(name).plan) is None:
            raise InputError(
                f"System `{name}` has no default plan. Write one with a [procedures.{name}] table."
            )
        return plan
    if name in builtin_plans():
        return _BUILT_IN / f"{name}.toml"
    if "\0" in name or (not re.search(r"[./\\]", name) and not (folder / name[:200]).is_file()):
        raise InputError(f"`{name}` is neither a built-in plan nor a file. {suggest(name, builtin_plans())}")
    return folder / name.replace("\\", "/")


def fixture_from(
    data: Mapping[str, Any], source: object, within: str = "", own: Systems = NO_SYSTEMS
) -> Fixture:
    if not isinstance(data, Mapping):
        raise InputError(
            f"{source}: {within}: is not a fixture. Give a built-in one's name or a file's path."
        )
    check_format(data, source)
    system = data.get("system")
    if system not in (*systems(own), SURVEY):
        raise InputError(f"{source}: system: {system!r} is not known. {suggest(str(system), systems(own))}")
    drawing: type[Fixture] = system_named(system, own).drawing
    return parse(drawing, data, source, within)


def load_fixture(name: str, folder: Path = Path(), own: Systems = NO_SYSTEMS) -> Fixture:
    """A system's default fixture by the system's name, or a file by its path from `folder`."""
    is_system = name in (*systems(own), SURVEY)
    path = system_named(name, own).fixture if is_system else folder / name.replace("\\", "/")
    if path is None:
        raise InputError(f"System `{name}` has no default fixture. Give the path of a fixture file.")
    return fixture_from(with_crossing_lists(read_toml(path), path), path, own=own)
