"""Catching a user's step that carries a value on itself from `acquire` to `evaluate`, or from run to run.

A replay makes the step afresh and never calls `acquire`, so such a step would judge its default value there, and
could pass a DUT that failed. A plan that is loaded once and run often would likewise judge the last DUT's value.
"""

from functools import cached_property
from weakref import WeakKeyDictionary

from instruments.errors import RigError
from procedures.framework.plan import PlannedStep
from procedures.framework.posed_steps import PosedStep
from procedures.framework.step import Step

_FIRST_SEEN: WeakKeyDictionary[PlannedStep, dict[str, str]] = WeakKeyDictionary()


def _attributes(step: Step) -> dict[str, str]:
    """The printed form of each value on the step or on its classes, other than methods and cached properties."""
    classes = [kind for kind in reversed(type(step).__mro__) if kind not in Step.__mro__]
    declared = {name: value for kind in classes for name, value in vars(kind).items()}
    return {
        name: repr(value)
        for name, value in {**declared, **vars(step)}.items()
        if not name.startswith(("__", "_abc_")) and not isinstance(declared.get(name), cached_property)
    }


def require_unchanged(planned: PlannedStep) -> None:
    """Raise RigError if the step is no longer as it was when this was first called for it."""
    now = _attributes(planned.step.step if isinstance(planned.step, PosedStep) else planned.step)
    first = _FIRST_SEEN.setdefault(planned, now)
    if changed := sorted(name for name in {*first, *now} if first.get(name) != now.get(name)):
        raise RigError(
            f"Step `{planned.step.title}` changed `self.{changed[0]}`, which a replay or the next run would "
            "get wrong. Use a local variable, or store the value with `bench.keep` and read it from "
            "`data.readings`."
        )
