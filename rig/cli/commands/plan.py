"""`looprig plan`: see how a plan stands, release it, and run only released plans."""

import argparse
import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING

from rig.cli.commands.runs import existing_store
from rig.cli.options import Commands, add_action, add_json, print_json, text

if TYPE_CHECKING:
    from procedures.framework.plan import Plan
    from reports.store import Store


def register(commands: Commands) -> None:
    parser = commands.add_parser("plan", help="release a plan, or see whether it is released or changed")
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    status = add_action(
        actions, "status", "print a plan's digest, and whether it is released or changed", _status
    )
    release = add_action(actions, "release", "release a plan exactly as it now is", _status)
    withdraw = add_action(actions, "withdraw", "withdraw the release of a revision", _withdraw)
    for action in (status, release):
        action.add_argument("plan", metavar="PLAN", help="a built-in plan or a file")
        add_json(action)
    withdraw.add_argument("name", type=text, metavar="NAME", help="the plan's name")
    withdraw.add_argument("--revision", required=True, type=text, metavar="TEXT")
    withdraw.add_argument("--reason", required=True, type=text, metavar="TEXT")
    for action in (release, withdraw):
        action.add_argument("--approver", required=True, type=text, metavar="NAME")
    require = add_action(
        actions, "require-release", "whether this data folder runs only released plans", _require
    )
    require.add_argument("required", choices=("on", "off"))


def _status(arguments: argparse.Namespace) -> int:
    from procedures.framework.plan import load_plan
    from reports.control import plans
    from reports.store import Store
    from rig.run.control import resolved

    with redirect_stdout(sys.stderr):
        plan = load_plan(arguments.plan)
    if arguments.action == "status" and not Store.exists(arguments.data):
        _show(plan, None, as_json=arguments.json)
        return 0
    with Store(arguments.data) as store:
        if arguments.action == "release":
            plans.release(store, resolved(plan), arguments.approver)
        _show(plan, store, as_json=arguments.json)
    return 0


def _show(plan: "Plan", store: "Store | None", *, as_json: bool) -> None:
    from reports.control import plans
    from reports.glyphs import one_line
    from reports.record import PlanControl
    from rig.run.control import resolved

    control = plans.control_of(store, resolved(plan)) if store else PlanControl()
    facts = {"plan": plan.name, "revision": plan.revision, "digest": resolved(plan).digest}
    if as_json:
        print_json(facts | control.model_dump(mode="json", exclude={"code"}))
        return
    print(one_line("Plan {plan}, revision {revision}, digest {digest}".format_map(facts)))
    if control.changed:
        print(one_line(plans.changed_under(plan.name, plan.revision, control.changes)))
    when = control.released and control.released.astimezone()
    print(one_line(f"Released by {control.released_by}, {when:%Y-%m-%d %H:%M}" if when else "Not released"))


def _withdraw(arguments: argparse.Namespace) -> int:
    from reports.control import plans

    with existing_store(arguments.data) as store:
        plans.withdraw(store, arguments.name, arguments.revision, arguments.approver, arguments.reason)
    print("The release is withdrawn.")
    return 0


def _require(arguments: argparse.Namespace) -> int:
    from reports import settings
    from reports.store import Store

    with Store(arguments.data):
        settings.require_release(arguments.data, required := arguments.required == "on")
    print(f"{'Only released plans' if required else 'Any plan'} may now run in {arguments.data}.")
    return 0
