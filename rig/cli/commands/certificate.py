"""`looprig certificate`: issue, countersign and reissue certificates, and manage the signing key."""

import argparse
import getpass
import os
import platform
import sys
from collections.abc import Callable
from pathlib import Path

from reports.errors import NotUsable
from rig.cli.commands.runs import existing_store
from rig.cli.options import Commands, add_data, add_json, print_json

PASSWORD_VARIABLE = "LOOPRIG_KEY_PASSWORD"


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "certificate", help="issue, countersign or reissue a certificate; manage keys"
    )
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")

    def add(
        group: Commands, name: str, summary: str, run: Callable[[argparse.Namespace], int]
    ) -> argparse.ArgumentParser:
        action = group.add_parser(name, help=summary, description=summary)
        add_data(action)
        action.set_defaults(run=run)
        return action

    issue = add(
        actions, "issue", "print where a run's newest certificate is, issuing it if need be", _edition
    )
    countersign = add(actions, "countersign", "approve a run that someone else operated", _edition)
    countersign.add_argument("--approver", required=True, metavar="NAME")
    reissue = add(actions, "reissue", "issue a new edition that cites the one it replaces", _edition)
    reissue.add_argument("--reason", required=True, metavar="TEXT")
    for action in (issue, countersign, reissue):
        action.add_argument("run_id", metavar="RUN_ID", help="a run's id, or a unique start of it")
        add_json(action)

    key = actions.add_parser("key", help="export the public key, import the factory's key, trust a station")
    key_actions = key.add_subparsers(dest="key_action", required=True, metavar="ACTION")
    export = add(key_actions, "export", "write the public certificate that customers verify with", _export)
    export.add_argument("file", type=Path, nargs="?", metavar="FILE", help="default: standard output")
    own = add(key_actions, "import", "sign with the factory's own key from now on", _import)
    own.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help=f"PKCS #12, or PEM key and certificate; any password is asked for, or is in {PASSWORD_VARIABLE}",
    )
    trust = add(key_actions, "trust", "accept certificates signed by another station", _trust)
    trust.add_argument("file", type=Path, metavar="FILE", help="that station's exported key")


def _edition(arguments: argparse.Namespace) -> int:
    from reports.certificate import editions

    with existing_store(arguments.data) as store:
        if arguments.action == "countersign":
            path = editions.countersign(store, arguments.run_id, arguments.approver)
        elif arguments.action == "reissue":
            path = editions.reissue(store, arguments.run_id, arguments.reason)
        else:
            path = editions.issue(store, arguments.run_id)
        edition = next(each for each in store.editions(arguments.run_id) if store.folder / each.file == path)
    if arguments.json:
        print_json({"run_id": edition.run_id, "number": edition.number, "certificate": str(path)})
    else:
        print(path)
    return 0


def _export(arguments: argparse.Namespace) -> int:
    from reports.signing import keys

    if not arguments.data.is_dir():
        raise NotUsable(
            f"There is no data folder {arguments.data}. Name it with --data, or run a test first."
        )
    key = keys.station_key(arguments.data, platform.node())
    path = arguments.file
    if path is None:
        sys.stdout.write(key.public_pem.decode("ascii"))
    else:
        try:
            if path.exists() and path.read_bytes() != key.public_pem:
                raise NotUsable(f"{path} already holds something else. Choose another name.")
            path.write_bytes(key.public_pem)
        except OSError as error:
            raise NotUsable(f"Can't write {path}: {error.strerror}.") from error
    print(f"Public key of {key.name}, fingerprint {key.fingerprint}", file=sys.stderr)
    return 0


def _import(arguments: argparse.Namespace) -> int:
    from reports.signing import keys

    try:
        key = keys.import_key(arguments.data, arguments.files, os.environ.get(PASSWORD_VARIABLE))
    except keys.PasswordNeeded as error:
        if not sys.stdin.isatty():
            raise NotUsable(f"{error} Give it in the variable {PASSWORD_VARIABLE}.") from error
        key = keys.import_key(arguments.data, arguments.files, getpass.getpass("Password of the key: "))
    print(f"Certificates are now signed by {key.name}, fingerprint {key.fingerprint}")
    return 0


def _trust(arguments: argparse.Namespace) -> int:
    from reports.signing import keys

    print(f"Now trusting the key with fingerprint {keys.trust(arguments.data, arguments.file)}")
    return 0
