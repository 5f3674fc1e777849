"""Options and output that several commands share."""

import argparse
import json
import os
import sys
from pathlib import Path
from typing import TypeAlias

from platformdirs import user_data_path

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def add_data(parser: argparse.ArgumentParser) -> None:
    default = Path(os.environ.get("LOOPRIG_DATA") or user_data_path("looprig", appauthor=False))
    parser.add_argument(
        "--data", type=Path, default=default, metavar="DIR", help="where runs are kept (default: %(default)s)"
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON document on standard output")


def print_json(value: object) -> None:
    json.dump(value, sys.stdout, indent=2, allow_nan=False, default=str)
    sys.stdout.write("\n")
