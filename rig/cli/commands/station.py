"""`looprig station`: serve the operator's screen and the HTTP API."""

import argparse
import math
import sys
from pathlib import Path

from reports.languages import LANGUAGES
from rig.cli.options import Commands, add_data
from rig.signals import stop_on_signals

PORT = 8470
PACE = 2.0


def register(commands: Commands) -> None:
    parser = commands.add_parser("station", help="serve the operator's screen and the HTTP API")
    parser.add_argument(
        "--port", type=_port, default=PORT, metavar="N", help="0 takes a free one (default: %(default)s)"
    )
    parser.add_argument(
        "--bench", type=Path, metavar="FILE", help="the instruments (default: an emulated bench)"
    )
    add_data(parser)
    parser.add_argument(
        "--plan",
        action="append",
        default=[],
        metavar="PLAN",
        help="offer this file or built-in plan first; the first one named is the default",
    )
    parser.add_argument(
        "--pace",
        type=_pace,
        metavar="N",
        help=f"run the emulated bench at N times real time, or flat out with 0 (default: {PACE:g})",
    )
    parser.add_argument(
        "--language",
        choices=LANGUAGES,
        default="en",
        help="of the pages and the certificates, until someone chooses another (default: %(default)s)",
    )
    network = parser.add_argument_group("beyond this computer")
    network.add_argument(
        "--host", default="127.0.0.1", metavar="ADDRESS", help="listen here (default: %(default)s)"
    )
    network.add_argument(
        "--name", action="append", default=[], metavar="NAME", help="a host name that browsers reach it by"
    )
    network.add_argument(
        "--tls-certificate", type=Path, metavar="FILE", help="serve HTTPS with this PEM chain"
    )
    network.add_argument(
        "--tls-key", type=Path, metavar="FILE", help="its private key, unless in the same file"
    )
    network.add_argument(
        "--shared", metavar="URL", help="a PostgreSQL store for the history and quality pages"
    )
    network.add_argument(
        "--archive", type=Path, metavar="DIR", help="the folder of that store's certificates"
    )
    parser.set_defaults(run=_serve)


def _port(text: str) -> int:
    if not (text.isdecimal() and len(text) <= 5 and int(text) <= 65535):
        raise argparse.ArgumentTypeError("give a whole number from 0 to 65535")
    return int(text)


def _pace(text: str) -> float:
    try:
        pace = float(text)
    except ValueError:
        pace = math.nan
    if not (pace == 0 or 0.1 <= pace <= 1000):
        raise argparse.ArgumentTypeError("give a number from 0.1 to 1000, or 0")
    return pace


def _serve(options: argparse.Namespace) -> int:
    with stop_on_signals() as stop:
        from fixtures.files.datafile import InputError
        from rig.station.server import Listener, serving
        from rig.station.station import Settings, Station

        if options.bench and options.pace is not None:
            raise InputError("--pace is for the bench that the station emulates itself. Leave out --bench.")
        if options.archive and not options.shared:
            raise InputError("--archive needs --shared URL too.")
        if options.data.is_file():
            raise InputError(f"--data must name a folder, but {options.data} is a file.")
        pace = PACE if options.pace is None else options.pace or None
        settings = Settings(
            options.data, options.bench, options.plan, pace, options.shared, options.archive, options.language
        )
        listener = Listener(
            options.host, options.port, options.name, options.tls_certificate, options.tls_key
        )
        with Station(settings) as station, serving(station, listener) as url:
            bench = f"the bench in {options.bench}" if options.bench else "an emulated bench"
            print(f"The station is at {url} with {bench}. Ctrl-C stops it.", flush=True)
            if station.setup_code:
                print(
                    f"Make the first account at this one-time link:\n{url}/setup?code={station.setup_code}",
                    flush=True,
                )
            if not listener.is_loopback and listener.certificate is None:
                print(
                    "Warning: without --tls-certificate, passwords cross the network unencrypted.",
                    file=sys.stderr,
                )
            while not stop.wait(0.5):  # Windows delivers Ctrl-C only between waits
                pass
    return 0
