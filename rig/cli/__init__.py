"""The `looprig` command."""

import argparse
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence

from reports import heap
from rig.status import BAD_INPUT, STATUS

_COMMANDS = (
    "run",
    "station",
    "access",
    "defects",
    "runs",
    "plan",
    "unit",
    "replay",
    "overlay",
    "limits",
    "calibrate",
    "qualify",
    "verify",
    "certificate",
    "documents",
    "export",
    "sync",
    "store",
    "inspect",
    "analyze",
    "survey",
    "predict",
    "layout",
    "init",
    "check",
    "doctor",
    "emulate",
)

_BLAME_STATUS = {"input": BAD_INPUT, "rig": STATUS["ERROR"]}


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"looprig {version('looprig')}")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="looprig",
        description="Acceptance tests for inductive-radio position equipment.",
        epilog="Exit status: 0 PASS, 1 FAIL, 2 bad input, 3 ERROR, 4 INCONCLUSIVE, 130 ABORTED.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMANDS:
        importlib.import_module(f"rig.cli.commands.{name}").register(commands)
    return parser


def _set_output_encoding() -> None:
    """Write files and pipes in UTF-8. Left alone, Windows uses a code page that has no ≤, Ω or Japanese."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            keep = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=None if keep else "utf-8", errors="backslashreplace")


def main(arguments: Sequence[str] | None = None) -> int:
    # The matrices here are small: BLAS threads only spin, and could change a sum's last bit in a replay.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    heap.suit_to_runs()
    heap.exit_quickly()
    _set_output_encoding()
    debug = bool(os.environ.get("LOOPRIG_DEBUG"))
    if debug:
        logging.basicConfig()
        logging.getLogger("rig").setLevel(logging.DEBUG)
    try:
        options = _parser().parse_args(arguments)
        return int(options.run(options))
    except KeyboardInterrupt:
        return STATUS["ABORTED"]
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return STATUS["ERROR"]
    except Exception as error:
        if debug:
            logging.exception("looprig failed")
        # The packages that raise them cannot share a base class, so errors with a finished message say so.
        if getattr(error, "blame", None) in _BLAME_STATUS:
            print(f"looprig: {error}", file=sys.stderr)
            return _BLAME_STATUS[error.blame]  # type: ignore[attr-defined]
        # Left to Python this would be status 1, which means that the unit failed.
        print(
            f"looprig itself failed ({type(error).__name__}: {error}). Set LOOPRIG_DEBUG=1, run it again, "
            "and report what it prints.",
            file=sys.stderr,
        )
        return STATUS["ERROR"]
