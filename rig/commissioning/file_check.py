"""Telling what kind of file a user has written, and loading it as a run would."""

from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

from fixtures.files.crossing_list import read_crossings
from fixtures.files.datafile import InputError, read_toml
from fixtures.files.fixture import Fixture
from procedures.framework.catalog import SURVEY, builtin_plans, load_fixture, systems
from procedures.framework.envelope import label
from procedures.framework.plan import Plan, load_plan
from reports.errors import NotUsable, StoreError
from reports.omissions import sentences
from reports.rounding import shown
from rig.bench.builtin import DEFAULTS
from rig.bench.file import load_bench
from rig.commissioning.starter import placeholders
from rig.limits.good_units import flawless_failures

_KEYS = {
    "fixture": {"system", "wiring"},
    "plan": {"procedures", "extends", "limits", "checks", "phases", "steps", "systems", "revision"},
    "bench": {*DEFAULTS, "site", "tolerances"},
}


@dataclass
class Checked:
    file: str
    kind: str | None = None
    facts: list[str] = field(default_factory=list)  # what was understood
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    fixture: Fixture | None = None


def check_file(path: Path, data: Path | None = None) -> Checked:
    """The runs in the folder `data` keep a clock that was set back from reviving a bench's calibrations."""
    checked = Checked(str(path))
    try:
        checked.kind = _kind(path)
        # A file that is named like a built-in must not be taken for it.
        name = str(path.absolute() if str(path) in {*systems(), *builtin_plans(), SURVEY} else path)
        if checked.kind == "fixture":
            checked.fixture = load_fixture(name)
            checked.facts = _fixture_facts(checked.fixture)
        elif checked.kind == "plan":
            plan = load_plan(name, to_run=False)
            checked.facts, checked.warnings = _plan_facts(plan), list(flawless_failures(plan))
        elif checked.kind == "bench":
            checked.facts = _bench_facts(path, data)
        else:
            checked.facts = [_listed("positions", read_crossings(path))]
    except InputError as error:
        checked.problems = str(error).splitlines()
    return checked


def _kind(path: Path) -> str:
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".ods"):
        return "crossing list"
    data = read_toml(path)
    if any(isinstance(table, dict) and "driver" in table for table in data.values()):
        return "bench"
    keys = {key.lower() for key in data}
    kind = max(_KEYS, key=lambda each: len(keys & _KEYS[each]))
    if not keys & _KEYS[kind]:
        raise InputError(
            f"{path}: is not a fixture (it has no `system`), a plan (no `procedures` or `extends`) or a bench "
            "(no [generator]). `looprig init` writes one of each."
        )
    return kind


def _listed(what: str, positions_mm: list[float]) -> str:
    return f"{len(positions_mm)} {what}: {', '.join(f'{mm:.10g}' for mm in positions_mm)} mm"


def _fixture_facts(fixture: Fixture) -> list[str]:
    facts = [f"{fixture.name} (system {fixture.system})"]
    if plate := fixture.mounting.plate:
        facts.append(
            f"plate: {plate.thickness_mm:g} mm of {plate.metal or 'metal'}, {plate.depth_mm:g} mm under the wires"
        )
    for name, table in fixture.model_dump().items():
        if isinstance(table, dict) and table.get("crossings_mm"):
            facts.append(f"{name}: {_listed('crossings', table['crossings_mm'])}")
    return facts + [
        f"{group}: {', '.join(f'{name} {number}' for name, number in signals.items())}"
        for group, signals in fixture.wiring
        if signals
    ]


def _plan_facts(plan: Plan) -> list[str]:
    facts = [
        f"{plan.name}, revision {plan.revision}: {len(plan.required)} results, rule {plan.decision_rule}"
    ]
    for each in (procedure for procedure in plan.procedures if procedure.name != SURVEY):
        (start, end), (low, high) = each.requirements.position_m, each.requirements.gap_m
        facts.append(
            f"{each.name} on {each.fixture.name}: needs {start * 1e3:.0f} to {end * 1e3:.0f} mm of track, "
            f"gaps of {low * 1e3:g} to {high * 1e3:g} mm and {each.requirements.speed_m_s:.3g} m/s"
            + ", with a generator that sums its channels"
            * each.requirements.sums_channels
        )
        if len(poses := each.envelope.poses) > 1:
            facts.append(f"  {len(poses)} poses: {'; '.join(map(label, poses))}")
        facts += [f"  {fact}" for fact in _fixture_facts(each.fixture)[1:]]
    facts += [
        f"own {'phase' if each.step.is_plain_phase else 'step'} {each.step.title} from {each.code.source}"
        for each in plan.steps
        if each.added and each.code
    ]
    facts += [
        f"steps: {', '.join(f'{each.procedure}/{each.name}' if each.within else each.name for each in plan.steps)}"
    ]
    facts += [f"requires: {', '.join(sorted(plan.roles)) or 'no instrument'}"]
    facts += [f"not tested: {line}" for line in sentences(plan.not_tested)]
    blanks = [plan.apply_limits(name, None) for name in plan.required]
    return facts + [f"limit {each.name}: {shown(each).limits} {each.unit}".strip() for each in blanks]


def _today(data: Path | None) -> tuple[date, str]:
    """The day by which a run in that folder would judge calibrations, and any warning about it."""
    from reports.store import Store
    from rig.run.clock import today

    try:
        if data is not None and Store.exists(data):
            with Store(data, create=False) as store:
                found = today(store)
            return found.day, found.warning
    except (StoreError, NotUsable, OSError) as error:
        return date.today(), f"calibrations are judged by the clock alone: {error}"
    return date.today(), ""


def _bench_facts(path: Path, data: Path | None) -> list[str]:
    config, (day, warning) = load_bench(path), _today(data)
    facts = [f"station {config.site.station}{', emulated' * bool(config.emulator)}; nothing was contacted"]
    for table, driver in config.drivers.items():
        roles = ", ".join(role for role, by in config.roles.items() if by == table)
        facts.append(f"[{table}] fills {roles}, with driver {driver.driver or DEFAULTS[table]}")
    due = {table: driver.calibration_due or date.max for table, driver in config.drivers.items()}
    to_do = placeholders(config) + [f"{name}.calibration_due" for name in due if due[name] < day]
    facts += [warning] * bool(warning)
    return facts + [f"to fill in or renew before a run: {', '.join(to_do)}"] * bool(to_do)
