"""`looprig limits`: propose a plan's limits from what good units give."""

import argparse
import sys
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from rig.cli.commands.runs import FILTERS, add_filters, query_from
from rig.cli.options import Commands, add_data, add_json, add_workers, count, print_json

if TYPE_CHECKING:
    from procedures.framework.plan import Plan
    from reports.record import Measurement
    from rig.limits.proposal import Proposal

_RUNS_MAX = 2000


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "limits", help="propose limits from build tolerances, or from good units' runs"
    )
    parser.add_argument("source", metavar="PLAN", help="a built-in plan or a file")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="the plan to write")
    parser.add_argument(
        "--units", type=count(5), default=12, metavar="N", help="good units to emulate (default: 12)"
    )
    parser.add_argument(
        "--tighten", action="store_true", help="also narrow the limits that good units meet easily"
    )
    parser.add_argument(
        "--from-runs", action="store_true", help="learn from the stored runs that the filters choose"
    )
    add_filters(parser, "--run-plan")
    add_workers(parser)
    add_data(parser)
    add_json(parser)
    parser.set_defaults(run=_limits)


def _limits(options: argparse.Namespace) -> int:
    from fixtures.files.datafile import InputError
    from procedures.framework.plan import load_plan
    from procedures.framework.plan_file import read_plan
    from reports import disk
    from rig.limits import good_units
    from rig.limits.plan_text import plan_text, require_free
    from rig.limits.proposal import overall_yield_pct, propose

    with redirect_stdout(sys.stderr):
        plan = load_plan(options.source)
        stated = read_plan(Path(plan.source))["limits"]
    if not plan.procedures:
        raise InputError(f"{plan.source}: has no procedure, and so no drawing to predict from.")
    if options.from_runs != any(getattr(options, name) for name in FILTERS):
        raise InputError(
            "--from-runs goes with a filter, such as --lot, that chooses units known to be good. Give both."
        )
    require_free(options.output, plan)
    units, basis = _stored(options, plan) if options.from_runs else _emulated(options, plan)
    specs = {name: spec for name, (_, spec) in plan.required.items() if name in plan.limits} | {
        s.name: s for s in good_units.unlimited(plan)
    }
    guarded = plan.decision_rule == "guard-band"
    proposals = propose(units, specs, plan.limits, stated, guarded=guarded, tighten=options.tighten)
    if unseen := plan.required.keys() - {each.name for each in proposals}:
        basis.append(f"Not predicted, and left as they are: {', '.join(sorted(unseen))}.")
    with disk.saving("the plan", options.output), disk.replacing(options.output) as scratch:
        scratch.write_text(
            plan_text(plan, options.source, options.output, basis, proposals), encoding="utf-8"
        )
    if options.json:
        listed = [
            vars(e) | {"was": e.was and e.was.model_dump(), "limit": e.limit.model_dump()} for e in proposals
        ]
        print_json(
            {
                "file": options.output,
                "basis": basis,
                "yield_pct": overall_yield_pct(proposals),
                "limits": listed,
            }
        )
    else:
        _print(proposals)
        print(
            *basis,
            f"Wrote {options.output}. Expect {overall_yield_pct(proposals):.1f} % of good units to pass.",
            sep="\n",
        )
    return int(any(each.change == "unmet" for each in proposals))


def _emulated(options: argparse.Namespace, plan: "Plan") -> "tuple[list[list[Measurement]], list[str]]":
    from fixtures.dut_models.workshop import tolerances_of
    from rig.cli.batches import each_of
    from rig.limits import good_units

    basis = [f"From {options.units} emulated units, each built within these tolerances."]
    for procedure in plan.procedures:
        sizes = [
            f"{name}.{key} ±{by:g}"
            for name, keys in tolerances_of(procedure.fixture).items()
            for key, by in keys.items()
        ]
        assumed = " (ASSUMED: its fixture has no [tolerances])" * (not procedure.fixture.tolerances)
        basis.append(f"{procedure.name}: {', '.join(sizes) or 'none'}{assumed}.")
    work = partial(good_units.emulated, good_units.measuring_all(plan))
    return each_of(options, work, range(1, options.units + 1), "Good units"), basis


def _stored(options: argparse.Namespace, plan: "Plan") -> "tuple[list[list[Measurement]], list[str]]":
    from fixtures.files.datafile import InputError
    from reports.store import Store
    from rig.limits import good_units
    from rig.limits.proposal import UNITS_MIN

    with Store(options.data, create=False) as store:
        runs = store.runs(replace(query_from(options), limit=_RUNS_MAX))
        records = good_units.stored(plan, (store.record(each.run_id) for each in runs))
    if len(records) < UNITS_MIN:
        raise InputError(
            f"Of the {len(runs)} runs chosen, {len(records)} are different units judged on this plan's drawings and "
            f"settings. {UNITS_MIN} or more are needed."
        )
    kind = "SIMULATED " * records[0].is_simulated
    basis = f"From the {kind}runs of {len(records)} units taken as good, {records[-1].run_id} to {records[0].run_id}."
    return [each.measurements for each in records], [basis]


def _print(proposals: "list[Proposal]") -> None:
    from rig.cli.batches import number, table
    from rig.limits.plan_text import inline

    table(
        ("Measurement", "Mean", "Deviation", "Limit", "Yield (%)", ""),
        [
            (
                each.name,
                number(each.mean, 4),
                number(each.deviation),
                inline(each.limit).strip("{ }"),
                f"{each.yield_pct:.1f}",
                ""
                if each.change == "kept"
                else f"{each.change.upper()}, was {inline(each.was).strip('{ }')}",
            )
            for each in proposals
        ],
    )
