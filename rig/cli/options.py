"""Options and output that several commands share."""

import argparse
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from platformdirs import user_data_path

from reports.languages import LANGUAGES

if TYPE_CHECKING:
    from procedures.framework.catalog import Systems
    from rig.simulation.emulation import Emulation

_TEXT_MAX = 500

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def default_data() -> Path:
    return Path(os.environ.get("LOOPRIG_DATA") or user_data_path("looprig", appauthor=False))


def add_data(parser: argparse.ArgumentParser) -> None:
    default = default_data()
    parser.add_argument(
        "--data", type=Path, default=default, metavar="DIR", help="where runs are kept (default: %(default)s)"
    )


def add_action(
    group: Commands, name: str, summary: str, run: Callable[[argparse.Namespace], int]
) -> argparse.ArgumentParser:
    """One of a command's actions, which works on a data folder."""
    action = group.add_parser(name, help=summary, description=summary)
    add_data(action)
    action.set_defaults(run=run)
    return action


def add_language(parser: argparse.ArgumentParser, default: str | None = "en") -> None:
    unless = default or "that of the last edition, or of the run"
    parser.add_argument(
        "--language", choices=LANGUAGES, default=default, help=f"of the document (default: {unless})"
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON document on standard output")


def print_json(value: object) -> None:
    json.dump(value, sys.stdout, indent=2, allow_nan=False, default=str)
    sys.stdout.write("\n")


def text(value: str) -> str:
    """Check and trim a text argument that goes into a record."""
    if len(value) > _TEXT_MAX:
        raise argparse.ArgumentTypeError(f"is over {_TEXT_MAX} characters long")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise argparse.ArgumentTypeError("is not in this terminal's encoding; type it again") from None
    return value.strip()


def count(least: int) -> Callable[[str], int]:
    def parsed(value: str) -> int:
        if not (value.isdecimal() and len(value) <= 6 and int(value) >= least):
            raise argparse.ArgumentTypeError(f"give a whole number from {least} to 999999")
        return int(value)

    return parsed


def add_workers(parser: "argparse._ActionsContainer") -> None:
    workers = parser.add_mutually_exclusive_group()
    workers.add_argument("--jobs", type=count(1), metavar="N", help="processes (default: one for each core)")
    workers.add_argument("--cluster", metavar="ADDRESS", help="use this Dask scheduler, as tcp://HOST:PORT")


def _seed(value: str) -> int:
    if not (value.isdecimal() and len(value) <= 18):
        raise argparse.ArgumentTypeError("give a whole number from 0 up, of at most 18 digits")
    return int(value)


def add_lab(parser: "argparse._ActionsContainer") -> None:
    """`rig.simulation.lab.parse_lab` reads the result."""
    parser.add_argument(
        "--lab",
        action="append",
        default=[],
        metavar="NAME[=SIZE]",
        help="make the laboratory imperfect, as with metal-bed=40 or ordinary; see `looprig defects --lab`",
    )


def add_emulation(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--seed", type=_seed, metavar="N", help="picks the unit, the rig's errors and the noise (default: 1)"
    )
    parser.add_argument(
        "--defect",
        action="append",
        default=[],
        metavar="NAME[=SIZE]",
        help="build the unit badly; see `looprig defects`",
    )
    parser.add_argument(
        "--rig-fault",
        action="append",
        default=[],
        metavar="NAME",
        help="make the rig fail, as with daq-overflow",
    )
    add_lab(parser)


def emulation_from(options: argparse.Namespace, systems: "Systems | None" = None) -> "Emulation":
    """The emulation that `add_emulation`'s options describe. Defects must belong to `systems`, if those are given."""
    from rig.simulation.emulation import Emulation, check_rig_faults, parse_defects
    from rig.simulation.lab import parse_lab

    seed = Emulation.seed if options.seed is None else options.seed
    defects, faults = parse_defects(options.defect, systems), check_rig_faults(options.rig_fault)
    return Emulation(seed, defects, faults, lab=parse_lab(options.lab))
