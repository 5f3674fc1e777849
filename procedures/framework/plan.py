"""A plan ready to run: its procedures with their settings, fixtures and stages, and a limit for everything."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fixtures.files.datafile import InputError, Spec, parse, suggest
from fixtures.files.fixture import Fixture
from procedures.framework.catalog import fixture_from, load_fixture, plan_path, system_named
from procedures.framework.plan_file import Check, PlanFile, read_plan
from procedures.framework.step import Step
from procedures.framework.system import BenchRequirements, System
from procedures.metrology.measurement import MeasuredValue, MeasurementSpec
from procedures.metrology.verdicts import Limit, apply_limits
from reports.record import DecisionRule, Measurement, Omission

if TYPE_CHECKING:
    from procedures.framework.user_phase import LoadedPhase

OPERATOR_CHECKS, OWN_PHASES = "operator checks", "own phases"  # in place of a procedure's name
SERIAL_LENGTH_MAX = 200


@dataclass(frozen=True)
class Planned:
    name: str
    procedure: System[Any, Any]
    fixture: Fixture
    stages: Sequence[Step]
    needs: BenchRequirements
    settings: Spec

    @property
    def not_tested(self) -> list[Omission]:
        """The procedure's own list, and then any other of its quantities that no stage measures."""
        reasons: dict[MeasurementSpec | str, str] = {}
        for what, why in self.procedure.omissions(self.settings, self.fixture):
            reasons.setdefault(what, why)
        for quantity in self.procedure.quantities:
            if any(quantity in stage.quantities for stage in self.stages):
                reasons.pop(quantity, None)
            else:
                reasons.setdefault(quantity, "not measured with these settings and this wiring")
        return [
            Omission(procedure=self.name, what=what, why=why)
            if isinstance(what, str)
            else Omission(procedure=self.name, what=what.title, why=why, measurement=what.name)
            for what, why in reasons.items()
        ]


@dataclass(frozen=True)
class Plan:
    source: str
    name: str
    revision: str
    decision_rule: DecisionRule
    serial_pattern: str
    procedures: tuple[Planned, ...]
    checks: tuple[Check, ...]
    phases: tuple["LoadedPhase", ...]
    required: Mapping[
        str, tuple[str, MeasurementSpec]
    ]  # by name, in the order of the run, with the procedure
    limits: Mapping[str, Limit]
    data: dict[str, Any]  # for the record: `plan_from` makes the same plan of it

    @property
    def not_tested(self) -> list[Omission]:
        return [each for planned in self.procedures for each in planned.not_tested]

    def judge(self, name: str, figure: MeasuredValue | None) -> Measurement:
        return apply_limits(*self.required[name], figure, self.limits[name], self.decision_rule)

    def check_serial(self, serial: str) -> None:
        if not serial.strip() or len(serial) > SERIAL_LENGTH_MAX:
            raise InputError(
                f"The serial must have 1 to {SERIAL_LENGTH_MAX} characters. Scan or type it again."
            )
        if not re.fullmatch(self.serial_pattern, serial, re.DOTALL):
            raise InputError(
                f"The serial {serial!r} does not match `{self.serial_pattern}`, the serial_pattern of plan "
                f"{self.name}. Scan or type it again."
            )


def load_plan(name: str) -> Plan:
    """A built-in plan by its name, or a plan file by its path."""
    path = plan_path(name)
    plan = plan_from(read_plan(path), str(path))
    for planned in plan.procedures:
        if planned.procedure.forecast:
            with _refusing(plan.source, planned.name):
                planned.procedure.forecast(planned.settings, planned.fixture)
    return plan


def plan_from(
    data: Mapping[str, Any], source: str, given: Iterable[tuple[MeasurementSpec, Limit]] = ()
) -> Plan:
    """`given` are results of a user's phases that were measured earlier."""
    spec = parse(PlanFile, data, source)
    resolved = spec.model_dump(mode="json", exclude={"extends"})
    procedures = []
    for name, table in spec.procedures.items():
        planned, resolved["procedures"][name] = _planned(name, table, source)
        procedures.append(planned)

    limits = dict(spec.limits)
    required = [(OPERATOR_CHECKS, MeasurementSpec(check.name, check.question)) for check in spec.checks]
    limits.update({check.name: Limit(low=1, high=1) for check in spec.checks})
    required += [
        (p.name, quantity) for p in procedures for stage in p.stages for quantity in stage.quantities
    ]
    phases: list[LoadedPhase] = []
    if spec.phases:
        from procedures.framework.user_phase import load_phase

        phases = [load_phase(entry, source) for entry in spec.phases]
    for phase in phases:
        required += [(OWN_PHASES, quantity) for quantity in phase.quantities]
        limits = {**phase.limits, **limits}
    for quantity, limit in given:
        required.append((OWN_PHASES, quantity))
        limits[quantity.name] = limit

    names = [quantity.name for _, quantity in required]
    if not names:
        raise InputError(
            f'{source}: the plan measures nothing. Add a line such as extends = ["phase-reversal"].'
        )
    known = {*names, *(quantity.name for p in procedures for quantity in p.procedure.quantities)}
    unknown = [name for name in spec.limits if name not in known]
    problems = [f"limits.{n}: unknown measurement. {suggest(n, known)}" for n in unknown[:20]]
    problems += [f"limits.{n}: is missing. Give `low`, `high` or both." for n in names if n not in limits]
    problems += [f"`{n}` is measured twice. Rename one." for n in sorted(set(names)) if names.count(n) > 1]
    if problems:
        raise InputError("\n".join(f"{source}: {problem}" for problem in problems))
    return Plan(
        source=source,
        name=spec.name,
        revision=spec.revision,
        decision_rule=spec.decision_rule,
        serial_pattern=spec.serial_pattern,
        procedures=tuple(procedures),
        checks=spec.checks,
        phases=tuple(phases),
        required={quantity.name: (procedure, quantity) for procedure, quantity in required},
        limits=limits,
        data=resolved,
    )


def _planned(name: str, table: Mapping[str, Any], source: str) -> tuple[Planned, dict[str, Any]]:
    """One procedure of a plan, and its table with every default filled in."""
    within = f"procedures.{name}"
    procedure = system_named(name)
    fixture = (
        fixture_from(table["fixture"], source, f"{within}.fixture")
        if "fixture" in table
        else load_fixture(name)
    )
    if fixture.system != name:
        raise InputError(
            f"{source}: {within}.fixture: `{fixture.name}` is for {fixture.system}. Name one for {name}."
        )
    settings = parse(procedure.settings, {k: v for k, v in table.items() if k != "fixture"}, source, within)
    with _refusing(source, name):
        stages, needs = procedure.stages(settings, fixture), procedure.needs(settings, fixture)
    planned = Planned(name, procedure, fixture, stages, needs, settings)
    return planned, {"fixture": fixture.model_dump(mode="json"), **settings.model_dump(mode="json")}


@contextmanager
def _refusing(source: str, name: str) -> Iterator[None]:
    """Report a procedure's ValueError as a fault in its table of the plan."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{source}: procedures.{name}.{str(error).rstrip('.')}.") from None
