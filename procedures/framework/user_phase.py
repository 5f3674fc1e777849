"""A user's own OpenHTF phase, held to the rules of the built-in ones.

Bare OpenHTF passes a measurement that was skipped, set twice, rounded into its limits, infinite, or not a
number at all. Here each value is taken as it is set, and judged like any other.
"""

import functools
import math
import numbers
import runpy
import time
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fixtures.files.datafile import InputError, parse, suggest
from instruments.errors import Cancelled, RigError
from procedures.framework.htf import htf
from procedures.framework.plan_file import UserPhase
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.verdicts import Limit
from procedures.plugs import RigPlug, with_plug


@dataclass(frozen=True)
class LoadedPhase:
    name: str
    file: str
    descriptor: Any
    quantities: tuple[MeasurementSpec, ...]
    limits: Mapping[str, Limit]  # from its `in_range` validators; the plan's own come first
    uncertainty: Mapping[str, float]

    def as_phase(
        self,
        values: dict[str, list[object]],
        plug: type[RigPlug],
        guarded: Callable[[Callable[[], None]], Any],
    ) -> Any:
        """The phase for one run. It appends to `values` whatever it sets, and `guarded` takes its errors."""
        inner = with_plug(self._watched(values), plug)
        outer = htf.PhaseDescriptor.wrap_or_copy(inner, requires_state=True)
        # OpenHTF passes the plugs by name; `inner` fetches them again for itself.
        outer.func = lambda state, **_: guarded(lambda: self._call(inner, state))
        return outer

    def _call(self, phase: Any, state: Any) -> None:
        began = time.monotonic()
        try:
            result = phase(state)
        except (RigError, Cancelled):
            raise
        except (Exception, SystemExit) as error:  # OpenHTF ends a phase with a SystemExit too
            raise RigError(f"Phase `{self.name}` failed at {_describe(error, self.file)}.") from None
        if result not in (None, htf.PhaseResult.CONTINUE):
            raise self._misbehaved(
                f"returned {result!r}. Return nothing, and let a measurement fail the unit"
            )
        # OpenHTF looks at its clock only every three seconds.
        if time.monotonic() - began > (phase.options.timeout_s or math.inf):
            raise self._misbehaved(f"took over its timeout of {phase.options.timeout_s:g} s. Find out why")

    def _misbehaved(self, problem: str) -> RigError:
        return RigError(f"Phase `{self.name}` in {self.file} {problem}.")

    def _watched(self, values: dict[str, list[object]]) -> Any:
        """A copy of the phase that is never skipped or repeated."""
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

    def figure(self, name: str, values: list[object]) -> MeasuredValue:
        if len(values) != 1:
            raise self._misbehaved(f"set `{name}` {len(values)} times. Set each measurement exactly once")
        value = values[0]
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise self._misbehaved(f"set `{name}` to {value!r:.60}. Set it to a finite number")
        budget = {"stated in the plan": self.uncertainty[name] / 2} if name in self.uncertainty else {}
        return MeasuredValue(float(value), budget)


def _noting(declared: Any, values: list[object]) -> Callable[[object], object]:
    transform = declared.transform_fn
    if isinstance(transform, functools.partial) and transform.func is round:
        transform = None  # `with_precision`: rounding is for display only

    def note(value: object) -> object:
        values.append(transform(value) if transform else value)
        return values[-1]

    return note


def _describe(error: BaseException, file: str) -> str:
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
        raise InputError(f"{source}: phases.file: {_describe(error, entry.file)}. Mend it.") from None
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
        quantities.append(MeasurementSpec(declared.name, declared.docstring or declared.name, unit or ""))
        if ranges:
            limits[declared.name] = parse(Limit, {"low": ranges[0].minimum, "high": ranges[0].maximum}, where)
    declared_names = [quantity.name for quantity in quantities]
    for name in entry.uncertainty:
        if name not in declared_names:
            raise InputError(f"{source}: phases.uncertainty.{name}: unknown. {suggest(name, declared_names)}")
    return LoadedPhase(entry.function, entry.file, descriptor, tuple(quantities), limits, entry.uncertainty)
