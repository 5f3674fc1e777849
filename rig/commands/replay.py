"""`looprig replay`: judge stored captures again."""

import argparse

from rig.commands.options import Commands, add_data, add_json
from rig.commands.status import STATUS


def register(commands: Commands) -> None:
    parser = commands.add_parser("replay", help="judge a stored run again, without changing it")
    parser.add_argument("run_id", metavar="RUN_ID")
    parser.add_argument("--plan", metavar="FILE", help="take the limits and the decision rule from this plan")
    add_data(parser)
    add_json(parser)
    parser.set_defaults(run=_replay)


def _replay(options: argparse.Namespace) -> int:
    from procedures.plan import load_plan
    from procedures.replay import replay
    from reports.store import Store
    from rig import terminal
    from rig.recovery import recover

    plan = load_plan(options.plan) if options.plan else None
    with Store(options.data) as store:
        recover(store)
        record = replay(store, options.run_id, plan)
    terminal.show(record, None, as_json=options.json)
    return STATUS[record.outcome or "ERROR"]
