"""`looprig unit`: where a unit stands, and what is done about one that did not pass."""

import argparse
from typing import TYPE_CHECKING, Any

from reports.errors import NotUsable
from rig.cli.commands.certificate import add_signer, own_key, print_edition, unlock_key, warn_approver
from rig.cli.commands.runs import add_shared, existing_store
from rig.cli.options import Commands, add_action, add_json, print_json, text

if TYPE_CHECKING:
    from reports.control.standing import Standing


def register(commands: Commands) -> None:
    parser = commands.add_parser("unit", help="show a unit's standing, note a repair, or grant a concession")
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    status = add_action(actions, "status", "print where a unit stands under each plan", _status)
    status.add_argument("serial", metavar="SERIAL")
    add_shared(status)
    repair = add_action(
        actions, "repair", "say what was done to a unit after a run that it did not pass", _repair
    )
    repair.add_argument("--note", required=True, type=text, metavar="TEXT")
    repair.add_argument("--by", required=True, type=text, metavar="NAME", help="who repaired it")
    concede = add_action(
        actions, "concede", "accept a unit that did not pass. Its outcome stays as it is", _concede
    )
    concede.add_argument("--approver", required=True, type=text, metavar="NAME")
    concede.add_argument(
        "--accept",
        action="append",
        default=[],
        metavar="MEASUREMENT",
        help="repeat it for each that did not pass",
    )
    concede.add_argument("--reason", required=True, type=text, metavar="TEXT")
    add_signer(concede)
    for action in (repair, concede):
        action.add_argument("run_id", metavar="RUN_ID", help="a run's id, or a unique start of it")
    for action in (status, concede):
        add_json(action)


def _status(arguments: argparse.Namespace) -> int:
    from reports.control.standing import WORDS, standings
    from reports.glyphs import one_line
    from reports.store import Query

    with existing_store(arguments.data, arguments.shared) as store:
        found = standings(store, Query(serial=arguments.serial.strip()))
    if not found:
        raise NotUsable(f"There is no run of {arguments.serial!r}. `looprig runs` lists them.")
    if arguments.json:
        print_json([_document(each) for each in found])
        return 0
    for each in found:
        simulated = ", SIMULATED" * each.run.simulated
        lines = [f"{each.serial}, plan {each.plan}{simulated}: {WORDS[each.state]} (run {each.run.run_id})"]
        lines += ["  PLAN CHANGED under a used revision"] * each.run.plan_changed
        for failure in each.failures:
            lines.append(f"  {failure.outcome} in run {failure.run_id}, plan {failure.plan}")
            lines += [f"    Repair by {note.by}: {note.text}" for note in failure.repairs]
        lines += [f"  ERROR after a wrong result in run {one.run_id}, plan {one.plan}" for one in each.doubts]
        if note := each.concession:
            lines.append(f"  Concession by {note.by} for {', '.join(note.deviations)}: {note.text}")
        print(*map(one_line, lines), sep="\n")
    return 0


def _document(standing: "Standing") -> dict[str, Any]:
    return {
        "serial": standing.serial,
        "plan": standing.plan,
        "standing": standing.state,
        "run_id": standing.run.run_id,
        "outcome": standing.run.outcome,
        "population": standing.run.population,
        "plan_changed": standing.run.plan_changed,
        "failures": [each.model_dump(mode="json") for each in standing.failures],
        "doubts": [each.model_dump(mode="json") for each in standing.doubts],
        "concession": standing.concession and standing.concession.model_dump(mode="json"),
    }


def _repair(arguments: argparse.Namespace) -> int:
    from reports.certificate.editions import note_repair

    with existing_store(arguments.data) as store:
        note = note_repair(store, arguments.run_id, arguments.note, arguments.by)
    print(f"Noted against run {note.subject}. Retest the unit with `looprig run --retest`.")
    return 0


def _concede(arguments: argparse.Namespace) -> int:
    from reports.certificate.editions import concede

    with existing_store(arguments.data) as store:
        unlock_key(store.folder)
        said = arguments.approver, arguments.accept, arguments.reason, arguments.capacity
        path = concede(store, arguments.run_id, *said, own_key(arguments))
        warn_approver(store.record(arguments.run_id))
        print_edition(store, arguments, path)
    return 0
