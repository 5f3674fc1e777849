"""A user's plain OpenHTF phase. It runs as under bare OpenHTF, and its results are read from its phase record.

It differs only where bare OpenHTF would pass a bad DUT: a failing value that is then replaced, repeated or
skipped, one that is rounded into its limits, and one that is infinite or a boolean where a number belongs.
"""

import copy
import functools
import math
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fixtures.files.datafile import InputError, parse, suggest
from instruments.errors import Cancelled, RigError
from procedures.acquisition.session import Session
from procedures.framework.htf import htf
from procedures.framework.htf_measurements import GuardBand
from procedures.framework.plan_file import UserPhase
from procedures.framework.plugs import RigPlug, RunPlugs
from procedures.framework.step import TRACK_ROLES, Step, StepData, StepResult
from procedures.framework.user_code import Code, UserFiles
from procedures.metrology.measurement import Limit, MeasuredValue, MeasurementSpec
from procedures.metrology.verdicts import Value, expectation
from reports.phrases import say
from reports.record import DecisionRule, Measurement

_RANGES = htf.util.validators.InRange, htf.util.validators.WithinPercent


@dataclass
class PhaseFindings:
    measurements: list[Measurement] = field(default_factory=list)
    skipped: list[MeasurementSpec] = field(default_factory=list)
    failure: str = ""  # why the phase failed the DUT, other than by a measurement


class PlainPhase(Step):
    """Stands among a plan's steps, but OpenHTF calls the phase itself, and a replay keeps its stored values."""

    is_plain_phase = True

    def __init__(self, entry: UserPhase, descriptor: Any, code: Code, stated: Mapping[str, Limit]) -> None:
        self.title, self.code = descriptor.name, code
        self._descriptor, self._uncertainty, self._stated = descriptor, entry.uncertainty, stated
        uses_rig = any(isinstance(p.cls, type) and issubclass(p.cls, RigPlug) for p in descriptor.plugs)
        self.requires = (TRACK_ROLES if uses_rig else ()) if entry.requires is None else entry.requires
        self.measures = tuple(self._spec(each) for each in descriptor.measurements)
        self.validated = {
            each.name: bool(each.validators or each.conditional_validators)
            for each in descriptor.measurements
        }

    def acquire(self, bench: Session) -> None:
        raise TypeError("OpenHTF calls a plain phase itself")

    def evaluate(self, data: StepData) -> StepResult:
        raise TypeError("a plain phase is read from its phase record")

    def _spec(self, declared: Any) -> MeasurementSpec:
        """A range validator becomes a limit, with a guard band, unless the plan states another."""
        where, limit = f"{self.code.source}: {self.title}: measurement `{declared.name}`", None
        if declared.dimensions and (declared.name in self._stated or declared.name in self._uncertainty):
            raise InputError(f"{where}: has dimensions, so the plan cannot limit it. Give it a validator.")
        ranges = list(filter(_is_range, declared.validators))
        if ranges and declared.name not in self._stated and not declared.dimensions:
            lows, highs = ([getattr(each, end) for each in ranges] for end in ("minimum", "maximum"))
            ends = {"low": _tightest(max, lows), "high": _tightest(min, highs)}
            limit = parse(Limit, ends, where)
        unit = (declared.units.suffix or "") if declared.units else ""
        return MeasurementSpec(declared.name, declared.docstring or declared.name, unit, limit)

    def for_run(
        self, plugs: RunPlugs, limits: Mapping[str, Limit], rule: DecisionRule, history: dict[str, list[Any]]
    ) -> Any:
        """A copy of the phase for one run. `history` gets every value that is set, in every attempt."""
        phase = htf.PhaseDescriptor.wrap_or_copy(self._descriptor)
        phase.plugs = [type(p)(p.name, plugs.bound(p.cls), p.update_kwargs) for p in phase.plugs]
        phase.measurements = copy.deepcopy(phase.measurements)
        for each in phase.measurements:
            each.transform_fn = _noting(each.transform_fn, history.setdefault(each.name, []))
            if each.name in self._stated:
                each.validators = [v for v in each.validators if not _is_range(v)]
            if each.name in self._stated or (each.name in self._uncertainty and each.name in limits):
                each.with_validator(GuardBand(limits[each.name], rule, self._uncertainty.get(each.name, 0.0)))
        return phase

    def read(
        self,
        attempts: Sequence[Any],
        history: Mapping[str, list[Any]],
        diagnoses: Sequence[Any],
        apply_limits: Callable[[str, Value | None], Measurement],
    ) -> PhaseFindings:
        """What the phase found, from the record of each attempt. Raises RigError if that cannot be trusted."""
        if not attempts:  # `run_if` said no
            return PhaseFindings(skipped=list(self.measures))
        last = attempts[-1]
        self._require_an_end(last)
        found = PhaseFindings(
            failure="; ".join(d.description or d.result.name for d in diagnoses if d.is_failure)
        )
        ending = last.result.phase_result.name
        for spec in self.measures:
            taken = last.measurements[spec.name]
            counts = taken.measured_value.is_value_set and not last.result.is_skip
            result = self._measurement(taken, apply_limits) if counts else None
            if result is None or result.verdict == "PASS":
                self._refuse_hidden_failure(attempts, spec.name, history[spec.name])
            if result is not None:
                found.measurements.append(result)
            elif last.result.is_skip or taken.outcome.name == "SKIPPED":
                found.skipped.append(spec)
            elif ending == "CONTINUE" and not found.failure:
                raise self._misbehaved(
                    say("never set `{name}`. Set it, or return PhaseResult.SKIP", name=spec.name)
                )
        stopped_itself = last.options.stop_on_measurement_fail and any(
            each.verdict != "PASS" for each in found.measurements
        )
        if ending not in ("CONTINUE", "SKIP") and not stopped_itself:
            found.failure = found.failure or say("the phase returned {ending}", ending=ending)
        return found

    def _require_an_end(self, attempt: Any) -> None:
        result, timeout_s = attempt.result, attempt.options.timeout_s
        if isinstance(error := getattr(result.phase_result, "exc_val", None), RigError | Cancelled):
            raise error
        if error is not None:
            raise RigError(
                say("Phase `{title}` failed at {locate}.", title=self.title, locate=self.code.locate(error))
            )
        # OpenHTF looks at its clock only every three seconds.
        taken_s = (attempt.end_time_millis - attempt.start_time_millis) / 1e3
        if result.is_timeout or taken_s > (timeout_s or math.inf):
            raise self._misbehaved(
                say("took over its timeout of {timeout_s:g} s. Find out why", timeout_s=timeout_s or 180)
            )
        if result.is_aborted:
            raise self._misbehaved(say("ended without returning. Do not call sys.exit in a phase"))
        if result.is_repeat:
            raise self._misbehaved(say("asked to be repeated more often than its repeat_limit allows"))

    def _measurement(
        self, taken: Any, apply_limits: Callable[[str, Value | None], Measurement]
    ) -> Measurement:
        value = taken.measured_value.value
        for each in [point[-1] for point in value] if taken.dimensions else [value]:
            if each is None or (isinstance(each, numbers.Real) and not math.isfinite(each)):
                raise self._misbehaved(
                    say("set `{name}` to {each}. Set it to a finite number", name=taken.name, each=repr(each))
                )
        if taken.dimensions:
            result = apply_limits(taken.name, say("{count} points", count=len(value)))
            passed = taken.outcome.name == "PASS"
            others = list(taken.validators)
        else:
            result = self._limited(taken.name, value, apply_limits)
            others = [v for v in taken.validators if not _is_the_limit(v, result)]
            passed = all(validator(value) for validator in others)
        expected = "; ".join(filter(None, [result.expected, *map(_in_words, others)]))
        return result.model_copy(
            update={"expected": expected, "verdict": result.verdict if passed else "FAIL"}
        )

    def _limited(
        self, name: str, value: Any, apply_limits: Callable[[str, Value | None], Measurement]
    ) -> Measurement:
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            stated = (
                {say("stated in the plan"): self._uncertainty[name] / 2} if name in self._uncertainty else {}
            )
            value = MeasuredValue(float(value), stated)
        elif not isinstance(value, str | bool | np.bool_):
            value = repr(value)
        try:
            return apply_limits(name, value)
        except TypeError as error:
            raise self._misbehaved(say("set a measurement wrongly: {error}", error=error)) from None

    def _refuse_hidden_failure(self, attempts: Sequence[Any], name: str, values: Sequence[Any]) -> None:
        """Bare OpenHTF forgets a failing value that is set again, or whose phase is repeated or skipped."""
        taken = [attempt.measurements[name] for attempt in attempts]
        if taken[-1].dimensions:
            replaced = len(values) > sum(len(each.measured_value.value_dict) for each in taken)
            hidden = replaced and taken[-1].validators
        else:
            hidden = any(
                not _passes(validator, value) for value in values for validator in taken[-1].validators
            )
        if hidden or any(each.outcome.name == "FAIL" for each in taken):
            raise self._misbehaved(
                say(
                    "set `{name}` to a value that may fail, and then replaced, repeated or skipped it. "
                    "Set only the value that is to count",
                    name=name,
                )
            )

    def _misbehaved(self, problem: str) -> RigError:
        return RigError(
            say(
                "Phase `{title}` in {source} {problem}.",
                title=self.title,
                source=self.code.source,
                problem=problem,
            )
        )


def _is_range(validator: Any) -> bool:
    """OpenHTF makes `equals(True)` into a range too, but that is for a boolean."""
    return isinstance(validator, _RANGES) and not isinstance(validator.minimum, bool)


def _tightest(pick: Callable[[list[float]], float], ends: Sequence[Any]) -> float | None:
    finite = [float(end) for end in ends if end is not None and math.isfinite(end)]
    return pick(finite) if finite else None


def _is_the_limit(validator: Any, result: Measurement) -> bool:
    """Whether `result`'s own limit already says all that this validator does."""
    if _is_range(validator) and result.number is not None:
        low, high = validator.minimum, validator.maximum
        return (low is None or (result.low is not None and result.low >= low)) and (
            high is None or (result.high is not None and result.high <= high)
        )
    return isinstance(validator, GuardBand)


def _passes(validator: Callable[[Any], Any], value: Any) -> bool:
    try:
        return bool(validator(value))
    except Exception:
        return False


def _in_words(validator: Any) -> str:
    """OpenHTF makes `equals("1.2")` into a regular expression, and prints a function as its address."""
    if isinstance(wanted := getattr(validator, "minimum", None), bool):
        return expectation(Limit(equals=wanted))
    pattern = getattr(validator, "regex", "")
    text = re.sub(r"(?s)\\(.)", r"\1", pattern[1:-1])
    if pattern == f"^{re.escape(text)}$":
        return f"= {text}"
    return say("passes {kind}", kind=validator.__name__) if hasattr(validator, "__name__") else str(validator)


def _noting(transform: Callable[[Any], Any] | None, values: list[Any]) -> Callable[[Any], Any]:
    if isinstance(transform, functools.partial) and transform.func is round:
        transform = None  # `with_precision`: rounding is for display only

    def note(value: Any) -> Any:
        values.append(transform(value) if transform else value)
        return values[-1]

    return note


def load_phase(entry: UserPhase, field: str, files: UserFiles, stated: Mapping[str, Limit]) -> PlainPhase:
    """`stated` holds the plan's own limits, and `field` says where the entry is, for an error."""
    module, code = files.load(entry.file, f"{field}.file")
    function = getattr(module, entry.function, None)
    if isinstance(function, type) or not callable(function):
        phases = [name for name, value in vars(module).items() if isinstance(value, htf.PhaseDescriptor)]
        raise InputError(
            f"{field}.function: {entry.file} has no phase `{entry.function}`. {suggest(entry.function, phases)}"
        )
    try:
        phase = PlainPhase(entry, htf.PhaseDescriptor.wrap_or_copy(function), code, stated)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{field}: a range of phase `{entry.function}` has an end that is not a number ({error}). Give it "
            "numbers, or fill in its template with `with_args`."
        ) from None
    for name in entry.uncertainty:
        if name not in phase.validated:
            raise InputError(f"{field}.uncertainty.{name}: unknown. {suggest(name, phase.validated)}")
    return phase
