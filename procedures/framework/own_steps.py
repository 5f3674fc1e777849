"""The steps that a plan adds to those of its systems: questions for the operator, and users' own steps."""

import inspect
from importlib.metadata import entry_points
from numbers import Integral
from types import UnionType

from fixtures.files.datafile import InputError, suggest
from procedures.acquisition.session import Session
from procedures.framework.catalog import load_entry_point
from procedures.framework.plan_file import Check, OwnStep
from procedures.framework.step import Step, StepData, StepResult
from procedures.framework.user_code import Code, UserFiles, installed_code
from procedures.metrology.measurement import Limit, MeasuredValue, MeasurementSpec
from reports.phrases import Phrase, say

_GROUP = "looprig.steps"


class OperatorCheck(Step):
    """A question that the operator answers with PASS or FAIL. It is recorded as 1 or 0."""

    def __init__(self, check: Check) -> None:
        self.title, self._question = check.name, check.question
        self.measures = (MeasurementSpec(check.name, check.question, limit=Limit(low=1, high=1)),)

    def acquire(self, bench: Session) -> None:
        bench.keep("answer", bench.ask(self._question, ("PASS", "FAIL")))

    def evaluate(self, data: StepData) -> StepResult:
        answer = data.readings["answer"]
        passed = MeasuredValue(
            int(answer == "PASS"), where=say("the operator answered {answer}", answer=Phrase(answer, {}))
        )
        return StepResult({self.title: passed})


def load_step(entry: OwnStep, field: str, files: UserFiles) -> tuple[Step, Code | None]:
    """A `[[steps]]` entry's step, made with its settings. `field` says where the entry is, for an error."""
    code: Code | None
    if entry.file is None:
        points = {point.name: point for point in entry_points(group=_GROUP)}
        if entry.step not in points:
            raise InputError(
                f"{field}.step: no installed package offers `{entry.step}`. Give its `file`, or install its "
                f"package. {suggest(entry.step, points) if points else ''}".strip()
            )
        kind = load_entry_point(points[entry.step])
        code, others = installed_code(points[entry.step].module), []
    else:
        module, code = files.load(entry.file, f"{field}.file")
        kind = getattr(module, entry.step, None)
        others = [name for name, value in vars(module).items() if _is_step(value)]
    if not _is_step(kind):
        raise InputError(
            f"{field}.step: `{entry.step}` is not a subclass of looprig.Step. {suggest(entry.step, others)}"
        )
    try:
        step: Step = kind(**entry.settings)  # type: ignore[operator]
    except Exception as error:
        where = code.locate(error) if code else error
        raise InputError(f"{field}: {where}. Mend the step, or its `settings`.") from None
    return step, code


def _is_step(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Step) and value is not Step


def check_declarations(step: Step, field: str) -> None:
    """Catch the slips that a class body allows, such as `(X)` for `(X,)`."""
    for name, kind in (("measures", MeasurementSpec), ("requires", str)):
        value = getattr(step, name)
        if not isinstance(value, tuple | list) or not all(isinstance(each, kind) for each in value):
            raise InputError(
                f"{field}: step `{step.title}`: `{name}` must be a tuple of {kind.__name__}. Write one of them "
                "with a comma, as in (ONE,)."
            )
    wanted: list[tuple[str, object, type | UnionType, str]] = [
        ("`title`", step.title, str, "text"),
        ("`captures`", step.captures, Integral, "a whole number"),
    ]
    for spec in step.measures:
        wanted += [
            (f"the `{key}` of `{spec.name}`", getattr(spec, key), str, "text")
            for key in ("name", "title", "unit")
        ]
        wanted += [
            (
                f"the `limit` of `{spec.name}`",
                spec.limit,
                Limit | None,
                "a Limit, such as looprig.Limit(low=0, high=1)",
            ),
            (f"the `since` of `{spec.name}`", spec.since, int, "a whole number"),
        ]
    for what, given, allowed, words in wanted:
        if not isinstance(given, allowed):
            raise InputError(f"{field}: step `{step.title}`: {what} is {given!r:.60}. Make it {words}.")
    # Calling one of these runs none of its body, so the step would seem to have acquired.
    lazy = inspect.isgeneratorfunction, inspect.iscoroutinefunction, inspect.isasyncgenfunction
    if any(is_lazy(step.acquire) for is_lazy in lazy):
        raise InputError(
            f"{field}: step `{step.title}`: `acquire` has `async` or `yield`. Make it a plain method."
        )
