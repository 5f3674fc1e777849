"""A plan ready to run: its steps in order, the fixtures that they need, and a limit for every measurement."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from fixtures.files.datafile import InputError, Spec, parse, suggest
from fixtures.files.fixture import Fixture
from fixtures.physics.mounting import Mounting
from fixtures.physics.parts import beyond_a_bench, makers_figure
from fixtures.physics.pose import CENTRED, Pose
from instruments.errors import RigError
from procedures.framework import self_test
from procedures.framework.catalog import (
    SURVEY,
    Systems,
    fixture_from,
    load_fixture,
    plan_path,
    system_code,
    system_named,
)
from procedures.framework.envelope import Envelope, label, require_judgeable
from procedures.framework.own_steps import OperatorCheck, check_declarations, load_step
from procedures.framework.plan_file import Placed, PlanFile, load_systems, read_plan
from procedures.framework.posed_steps import posed_steps
from procedures.framework.step import Step
from procedures.framework.system import BenchRequirements, System
from procedures.framework.user_code import Code, UserFiles
from procedures.metrology.limit_sense import limit_on_size, unwatched_end
from procedures.metrology.measurement import Limit, MeasurementSpec
from procedures.metrology.verdicts import Value, apply_limits
from reports.phrases import say
from reports.record import OPERATOR_CHECKS, DecisionRule, Measurement, Omission

# In place of a procedure's name, for the steps that stand in none.
OWN_STEPS, OWN_PHASES = "own steps", "own phases"
SERIAL_LENGTH_MAX = 200


@dataclass(frozen=True, eq=False)
class Procedure:
    """One `[procedures.NAME]` table: a system with its settings and its fixture."""

    name: str
    system: System[Any, Any]
    settings: Spec
    fixture: Fixture
    steps: Sequence[Step]
    requirements: BenchRequirements
    code: Code | None
    envelope: Envelope

    @property
    def not_tested(self) -> list[Omission]:
        """The system's own list, and then any other of its measurements that no step makes."""
        reasons: dict[MeasurementSpec | str, str] = {}
        for what, why in self.system.omissions(self.settings, self.fixture):
            reasons.setdefault(what, why)
        for spec in self.system.measures:
            if any(spec in step.measures for step in self.steps):
                reasons.pop(spec, None)
            else:
                reasons.setdefault(spec, say("not measured with these settings and this wiring"))
        return [omission(self.name, what, why) for what, why in reasons.items()]


def omission(procedure: str, what: MeasurementSpec | str, why: str) -> Omission:
    if isinstance(what, str):
        return Omission(procedure=procedure, what=what, why=why)
    return Omission(procedure=procedure, what=what.title, why=why, measurement=what.name)


@dataclass(frozen=True, eq=False)
class PlannedStep:
    """A step in its place. `procedure` is the name of `within`, or one of the names for steps outside any."""

    procedure: str
    step: Step
    within: Procedure | None = None
    code: Code | None = None  # if it is not looprig's own
    added: bool = False  # by the plan, rather than by a system

    @property
    def name(self) -> str:
        """The step's title as a plan and a record write it, such as `loop-margins`."""
        title = self.step.title
        return title if self.procedure == OPERATOR_CHECKS else re.sub(r"\W+", "-", title.lower()).strip("-")


@dataclass(frozen=True)
class Plan:
    source: str
    name: str
    revision: str
    decision_rule: DecisionRule
    serial_pattern: str
    procedures: tuple[Procedure, ...]
    steps: tuple[PlannedStep, ...]  # in the order of the run, the self-test among them
    required: Mapping[str, tuple[str, MeasurementSpec]]  # by name, in the same order, with the procedure
    limits: Mapping[str, Limit]  # only a plain OpenHTF phase's measurement may lack one
    not_tested: list[Omission]
    data: dict[str, Any]  # for the record: `plan_from` makes the same plan of it

    @property
    def roles(self) -> frozenset[str]:
        """The instruments that the bench must open."""
        return frozenset(role for planned in self.steps for role in planned.step.requires)

    @property
    def systems(self) -> Systems:
        return {procedure.name: procedure.system for procedure in self.procedures}

    @property
    def code(self) -> dict[str, str]:
        """The SHA-256 of each file or package that the plan runs, other than looprig."""
        return {planned.code.source: planned.code.sha256 for planned in self.steps if planned.code}

    def apply_limits(self, name: str, value: Value | None) -> Measurement:
        return apply_limits(*self.required[name], value, self.limits.get(name), self.decision_rule)

    def mounted(self, mounting: Mounting) -> "Plan":
        """The same plan, with its steps made from each drawing as the bench holds it."""
        if mounting == Mounting():
            return self
        procedures: dict[Procedure | None, Procedure] = {}
        remade: dict[int, Step] = {}
        for each in self.procedures:
            fixture = each.fixture.mounted(mounting)
            try:
                steps, _ = _prepared(each.system, each.settings, fixture, each.envelope, forecast=False)
                if [step.measures for step in steps] != [step.measures for step in each.steps]:
                    raise ValueError("it could not make the same measurements")
            except ValueError as error:
                raise RigError(
                    f"Procedure {each.name} does not suit this rig's bed and mount: {str(error).rstrip('.')}."
                ) from None
            procedures[each] = replace(each, fixture=fixture, steps=steps)
            remade |= {id(old): new for old, new in zip(each.steps, steps, strict=True)}
        planned = [
            replace(p, step=remade.get(id(p.step), p.step), within=procedures.get(p.within))
            for p in self.steps
        ]
        return replace(self, procedures=tuple(procedures.values()), steps=tuple(planned))

    def part_for(self, given: str) -> str:
        """The part number to record. A plan that names one tests no other."""
        own = self.data.get("product", {}).get("part_number", "")
        if given and own and given != own:
            raise InputError(
                f"Plan {self.name} is for part {own!r}, not {given!r}. Choose that part's plan, or correct the part."
            )
        return given or str(own)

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


def load_plan(name: str, *, to_run: bool = True) -> Plan:
    """A built-in plan by its name, or a plan file by its path. Without `to_run`, it may hold a survey's limits."""
    path, files = plan_path(name), UserFiles()
    plan = plan_from(read_plan(path, files), str(path), files=files)
    if to_run and SURVEY in plan.systems:
        raise InputError(f"{name}: a survey judges a recording, and no bench runs it. Use `looprig survey`.")
    return plan


def plan_from(
    data: Mapping[str, Any],
    source: str,
    *,
    only: Collection[str] | None = None,
    given: Iterable[tuple[str, MeasurementSpec]] = (),
    files: UserFiles | None = None,
) -> Plan:
    """The plan that `read_plan`'s data describes.

    For a part of a plan that has already been checked, `only` names the measurements to keep; limits on any
    others are ignored. `given` adds measurements, each with its procedure, whose code is not to be loaded.
    """
    spec, files = parse(PlanFile, data, source), files or UserFiles()
    resolved = spec.model_dump(mode="json", exclude={"extends"})
    own = load_systems(spec.systems, source, files)
    procedures = [
        _procedure(name, table, source, own, forecast=only is None) for name, table in spec.procedures.items()
    ]
    for one in procedures:
        fixture, settings = one.fixture.model_dump(mode="json"), one.settings.model_dump(mode="json")
        resolved["procedures"][one.name] = {
            "fixture": fixture,
            **settings,
            **one.envelope.model_dump(mode="json"),
        }
    steps = _steps(spec, procedures, source, files)

    declared = [(planned.procedure, each) for planned in steps for each in planned.step.measures]
    declared += given
    limits = dict(spec.limits)
    for procedure, each in declared:
        if each.limit is not None:
            limits[each.name] = _over(each.limit, limits.get(each.name), f"limits.{each.name}", source)
            if procedure != OPERATOR_CHECKS:
                resolved["limits"][each.name] = limits[each.name].model_dump(mode="json")
    if only is None:  # a stored run keeps the limits that it was judged by
        for name, limit in _limits_on_sizes([each for _, each in declared], limits, source).items():
            limits[name], resolved["limits"][name] = limit, limit.model_dump(mode="json")
    not_tested = [each for procedure in procedures for each in procedure.not_tested]
    required = []
    for procedure, each in declared:
        if only is not None and each.name not in only:
            not_tested.append(omission(procedure, each, say("added to the test after this run was made")))
        elif each.since > 1 and each.name not in limits:
            not_tested.append(omission(procedure, each, say("the plan gives no limit for it")))
        else:
            required.append((procedure, each))
            if each.name in limits and (unwatched := unwatched_end(each, limits[each.name])):
                not_tested.append(omission(procedure, *unwatched))
    unasked = {each.name for one in procedures for each in one.system.measures if each.optional} - set(limits)
    not_tested = [each for each in not_tested if each.measurement not in unasked]
    if only is None:
        _check_limits(spec, steps, required, limits, source)
    return Plan(
        source=source,
        name=spec.name,
        revision=spec.revision,
        decision_rule=spec.decision_rule,
        serial_pattern=spec.serial_pattern,
        procedures=tuple(procedures),
        steps=tuple(steps),
        required={each.name: (procedure, each) for procedure, each in required},
        limits=limits,
        not_tested=not_tested,
        data=resolved,
    )


def _over(default: Limit, stated: Limit | None, field: str, source: str) -> Limit:
    """A plan's limit replaces a step's own, end by end, as one plan's replaces another's."""
    if stated is None or not (stated.is_numeric and default.is_numeric):
        return stated or default
    return parse(Limit, default.model_dump() | stated.model_dump(exclude_none=True), source, field)


def _limits_on_sizes(
    specs: Iterable[MeasurementSpec], limits: Mapping[str, Limit], source: str
) -> dict[str, Limit]:
    """The limits to apply to the results that are sizes. Raises InputError for any that would mislead."""
    applied, problems = {}, []
    for name in (spec.name for spec in specs if spec.is_size and spec.name in limits):
        try:
            applied[name] = limit_on_size(limits[name])
        except ValueError as error:
            problems.append(f"{source}: limits.{name}: {error}.")
    if problems:
        raise InputError("\n".join(problems))
    return applied


def _check_limits(
    spec: PlanFile,
    steps: Sequence[PlannedStep],
    required: Sequence[tuple[str, MeasurementSpec]],
    limits: Mapping[str, Limit],
    source: str,
) -> None:
    """Refuse a plan that could pass a DUT without holding it to everything that its author meant."""
    counts = Counter(each.name for _, each in required)
    if not counts:
        raise InputError(
            f'{source}: the plan measures nothing. Add a line such as extends = ["phase-reversal"].'
        )
    known = {each.name for planned in steps for each in planned.step.measures}
    known |= {each.name for planned in steps if planned.within for each in planned.within.system.measures}
    unknown = [name for name in {**spec.limits, **spec.citations} if name not in known]
    # A plain OpenHTF phase may have validators of its own, or may only note a value.
    validated = {
        name: has for planned in steps for name, has in getattr(planned.step, "validated", {}).items()
    }
    can_fail = any(name in limits or validated.get(name) for name in counts)
    missing = [name for name in counts if name not in limits and not (name in validated and can_fail)]
    problems = [f"limits.{name}: unknown measurement. {suggest(name, known)}" for name in unknown[:20]]
    problems += [f"limits.{name}: is missing. Give `low`, `high` or both." for name in missing]
    problems += [
        f"`{name}` cites `{cited}`, which is not in [requirements]. {suggest(cited, spec.requirements)}"
        for name, citations in spec.citations.items()
        for cited in citations
        if spec.requirements and cited not in spec.requirements
    ][:20]
    problems += [f"`{name}` is measured twice. Rename one." for name, count in counts.items() if count > 1]
    if problems:
        raise InputError("\n".join(f"{source}: {problem}" for problem in problems))


def _procedure(
    name: str,
    table: Mapping[str, Any],
    source: str,
    own: Mapping[str, tuple[System[Any, Any], Code]],
    *,
    forecast: bool,
) -> Procedure:
    within = f"procedures.{name}"
    systems = {each: system for each, (system, _) in own.items()}
    try:
        system = system_named(name, systems)
        fixture = None if "fixture" in table else load_fixture(name, own=systems)
    except InputError as error:
        raise InputError(f"{source}: {within}: {error}") from None
    fixture = fixture or fixture_from(table["fixture"], source, f"{within}.fixture", systems)
    if fixture.system != name:
        raise InputError(
            f"{source}: {within}.fixture: `{fixture.name}` is for {fixture.system}. Name one for {name}."
        )
    if name != SURVEY and (too_large := beyond_a_bench(fixture)):
        raise InputError(
            f"{source}: {within}.fixture: `{fixture.name}` is too large for a bench: {too_large}. "
            "Draw a scale model, or judge the installed line with `looprig survey`."
        )
    if name != SURVEY and (quoted := makers_figure(fixture)):
        raise InputError(f"{source}: {within}.fixture: {quoted}. Keep it for `looprig predict`, in a copy.")
    posing = {
        k: v for k, v in table.items() if k in Envelope.model_fields.keys() - system.settings.model_fields
    }
    settings = parse(
        system.settings, {k: v for k, v in table.items() if k not in ("fixture", *posing)}, source, within
    )
    envelope = settings if isinstance(settings, Envelope) else parse(Envelope, posing, source, within)
    if isinstance(carrier_hz := getattr(settings, "carrier_hz", None), float):
        fixture = fixture.at_carrier(carrier_hz)
    code = own[name][1] if name in own else system_code(name)
    try:
        steps, requirements = _prepared(system, settings, fixture, envelope, forecast=forecast)
    except ValueError as error:
        raise InputError(f"{source}: {within}.{str(error).rstrip('.')}.") from None
    except Exception as error:
        if code is None:
            raise
        raise InputError(f"{source}: {within}: {code.locate(error)}. Mend it.") from None
    return Procedure(name, system, settings, fixture, steps, requirements, code, envelope)


def _prepared(
    system: System[Any, Any], settings: Spec, fixture: Fixture, envelope: Envelope, *, forecast: bool
) -> tuple[Sequence[Step], BenchRequirements]:
    """A system's steps over its whole envelope. Raises ValueError if they could not judge the unit in some pose."""

    @cache
    def steps_in(pose: Pose) -> Sequence[Step]:
        return system.steps(settings, pose.applied(fixture))

    steps, requirements = steps_in(CENTRED), system.requirements(settings, fixture)
    require_judgeable(envelope, fixture, requirements.gap_m[0] * 1e3 or math.inf)
    repeated = len(envelope.poses) > 1 and envelope is not settings
    for pose in reversed(envelope.poses):
        try:
            if repeated:
                steps_in(pose)
            if forecast and system.forecast is not None:
                system.forecast(settings, pose.applied(fixture))
        except ValueError as error:
            if pose == CENTRED:
                raise
            key = "tilts_deg" if pose.tilt_deg else "offsets_mm"
            raise ValueError(f"{key}: at {label(pose)}, {error}, or list smaller values") from None
    return posed_steps(steps_in, envelope) if repeated else steps, requirements


def _steps(
    spec: PlanFile, procedures: Sequence[Procedure], source: str, files: UserFiles
) -> list[PlannedStep]:
    """Every step in the order of the run: operator checks, the self-test, the procedures, then the plan's own."""
    proof = PlannedStep(self_test.NAME, self_test.SelfTest([(p.fixture, p.requirements) for p in procedures]))
    fixed = [proof, *(PlannedStep(p.name, step, p, p.code) for p in procedures for step in p.steps)]
    added: list[tuple[Placed, str, PlannedStep]] = []
    for number, own in enumerate(spec.steps, 1):
        step, code = load_step(own, field := f"{source}: steps[{number}]", files)
        added.append((own, field, PlannedStep(OWN_STEPS, step, code=code, added=True)))
    for number, entry in enumerate(spec.phases, 1):
        from procedures.framework.user_phase import load_phase  # imports OpenHTF, which is slow

        phase = load_phase(entry, field := f"{source}: phases[{number}]", files, spec.limits)
        added.append((entry, field, PlannedStep(OWN_PHASES, phase, code=phase.code, added=True)))

    places: list[tuple[float, PlannedStep]] = list(enumerate(fixed))
    for placed, field, planned in added:
        place: float = len(fixed)
        if anchor := placed.before or placed.after:
            index = _anchored(fixed, anchor, f"{field}.{'before' if placed.before else 'after'}", placed)
            place = index + (-0.25 if placed.before else 0.25)
            if within := fixed[index].within:
                planned = replace(planned, procedure=within.name, within=within)
        places.append((place, planned))
    steps = [PlannedStep(OPERATOR_CHECKS, OperatorCheck(check), added=True) for check in spec.checks]
    steps += [planned for _, planned in sorted(places, key=lambda pair: pair[0])]
    for planned in steps:
        check_declarations(planned.step, source)
    replayed = [(each.procedure, each.name) for each in steps if not each.step.is_plain_phase]
    for (procedure, name), count in Counter(replayed).items():
        if count > 1:
            raise InputError(f"{source}: {procedure} has two steps named `{name}`. Give one another `title`.")
    return [planned for planned in steps if planned is not proof or procedures]


def _anchored(steps: Sequence[PlannedStep], anchor: str, field: str, placed: Placed) -> int:
    """The index of the step that `before` or `after` names. A procedure stands for its first or its last."""
    names = [(each.procedure, f"{each.procedure}/{each.name}")[: 1 + bool(each.within)] for each in steps]
    found = [index for index, both in enumerate(names) if anchor in both]
    if not found:
        raise InputError(f"{field}: `{anchor}` is not in this plan. {suggest(anchor, set(sum(names, ())))}")
    return found[0] if placed.before else found[-1]
