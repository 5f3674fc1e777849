"""A user's own OpenHTF phase, held to the rules of the built-in ones.

Bare OpenHTF passes a measurement that was skipped, set twice, rounded into its limits, infinite, or not a
number at all. Here each value is taken as it is set, and judged like any other.
"""

import functools
import math
import numbers
import runpy
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fixtures.datafile import InputError, parse, suggest
from instruments.errors import RigError
from procedures.htf import htf
from procedures.plan_file import UserPhase
from procedures.procedure import Figure, Quantity
from procedures.verdicts import Limit


@dataclass(frozen=True)
class LoadedPhase:
    name: str
    file: str
    descriptor: Any
    quantities: tuple[Quantity, ...]
    limits: Mapping[str, Limit]  # from its `in_range` validators; the plan's own come first
    uncertainty: Mapping[str, float]

    def watched(self, values: dict[str, list[object]]) -> Any:
        """A copy of the phase that appends to `values` whatever it sets, and is never skipped or repeated."""
        phase = htf.PhaseDescriptor.wrap_or_copy(self.descriptor)
        phase.options = htf.PhaseOptions(
            name=self.name, timeout_s=phase.options.timeout_s, requires_state=phase.options.requires_state
        )
        phase.measurements = [
            htf.Measurement(declared.name).with_transform(
                _noting(declared, values.setdefault(declared.name, []))
            )
            for declared in self.descriptor.measurements
        ]
        return phase

    def figure(self, name: str, values: list[object]) -> Figure:
        problem = None
        if len(values) != 1:
            problem = f"set `{name}` {len(values)} times. Set each measurement exactly once"
        elif (
            isinstance(values[0], bool)
            or not isinstance(values[0], numbers.Real)
            or not math.isfinite(values[0])
        ):
            problem = f"set `{name}` to {values[0]!r:.60}. Set it to a finite number"
        else:
            budget = {"stated in the plan": self.uncertainty[name] / 2} if name in self.uncertainty else {}
            return Figure(float(values[0]), budget)
        raise RigError(f"Phase `{self.name}` in {self.file} {problem}.")


def _noting(declared: Any, values: list[object]) -> Callable[[object], object]:
    transform = declared.transform_fn
    if isinstance(transform, functools.partial) and transform.func is round:
        transform = None  # `with_precision`: rounding is for display only

    def note(value: object) -> object:
        values.append(transform(value) if transform else value)
        return 0

    return note


def describe_failure(error: BaseException, file: str) -> str:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    return f"{file}{f', line {lines[-1]}' if lines else ''}: {type(error).__name__}: {error}"


def load_phase(entry: UserPhase, source: str) -> LoadedPhase:
    if not Path(entry.file).is_file():
        raise InputError(
            f"{source}: phases.file: there is no {entry.file}. Give its path from the plan's folder."
        )
    try:
        names = runpy.run_path(entry.file, run_name="looprig_phases")
    except (Exception, SystemExit) as error:
        raise InputError(f"{source}: phases.file: {describe_failure(error, entry.file)}. Mend it.") from None
    phases = {name: value for name, value in names.items() if isinstance(value, htf.PhaseDescriptor)}
    if entry.function not in phases or not phases[entry.function].measurements:
        raise InputError(
            f"{source}: phases.function: {entry.file} has no `{entry.function}` decorated with "
            f"@htf.measures. {suggest(entry.function, phases)}"
        )
    descriptor = phases[entry.function]
    quantities, limits = [], {}
    for declared in descriptor.measurements:
        where = f"{entry.file}: {entry.function}: measurement `{declared.name}`"
        ranges = [v for v in declared.validators if isinstance(v, htf.util.validators.InRange)]
        if (
            declared.dimensions
            or declared.conditional_validators
            or len(declared.validators) > len(ranges[:1])
        ):
            raise InputError(f"{where}: must be a single number, with one `in_range` or a limit in the plan.")
        unit = declared.units.suffix if declared.units else ""
        quantities.append(Quantity(declared.name, declared.docstring or declared.name, unit or ""))
        if ranges:
            limits[declared.name] = parse(Limit, {"low": ranges[0].minimum, "high": ranges[0].maximum}, where)
    declared_names = [quantity.name for quantity in quantities]
    for name in entry.uncertainty:
        if name not in declared_names:
            raise InputError(f"{source}: phases.uncertainty.{name}: unknown. {suggest(name, declared_names)}")
    return LoadedPhase(entry.function, entry.file, descriptor, tuple(quantities), limits, entry.uncertainty)
