"""`looprig certificate`: issue, countersign and reissue certificates, and manage the signing key."""

import argparse
import getpass
import os
import platform
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from reports.errors import NotUsable
from rig.cli.commands.runs import existing_store
from rig.cli.options import Commands, add_action, add_json, add_language, print_json, text

if TYPE_CHECKING:
    from reports.record import Record
    from reports.signing.keys import SigningKey
    from reports.store import Store

PASSWORD_VARIABLE = "LOOPRIG_KEY_PASSWORD"


def register(commands: Commands) -> None:
    parser = commands.add_parser("certificate", help="issue, sign or reissue a certificate; manage keys")
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    issue = add_action(
        actions, "issue", "print where a run's newest certificate is, issuing it if need be", _edition
    )
    countersign = add_action(actions, "countersign", "approve a run that someone else operated", _edition)
    countersign.add_argument("--approver", dest="name", required=True, metavar="NAME")
    countersign.set_defaults(role="approver")
    sign = add_action(
        actions, "sign", "sign as the operator, an approver or the customer's witness", _edition
    )
    sign.add_argument("--as", dest="role", required=True, choices=("operator", "approver", "witness"))
    sign.add_argument("--name", required=True, type=text, metavar="NAME")
    for action in (countersign, sign):
        add_signer(action)
    reissue = add_action(actions, "reissue", "issue a new edition that cites the one it replaces", _edition)
    reissue.add_argument("--reason", required=True, metavar="TEXT")
    for action in (issue, countersign, sign, reissue):
        action.add_argument("run_id", metavar="RUN_ID", help="a run's id, or a unique start of it")
        add_language(action, None)
        add_json(action)
    stamps = add_action(
        actions, "timestamps", "ask an RFC 3161 authority for a timestamp on each document", _timestamps
    )
    stamps.add_argument("url", metavar="URL", help="the authority's address, or `off`")

    key = actions.add_parser("key", help="export the public key, import the factory's key, trust a station")
    key_actions = key.add_subparsers(dest="key_action", required=True, metavar="ACTION")
    export = add_action(
        key_actions, "export", "write the public certificate that customers verify with", _export
    )
    export.add_argument("file", type=Path, nargs="?", metavar="FILE", help="default: standard output")
    own = add_action(key_actions, "import", "sign with the factory's own key from now on", _import)
    own.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help=f"PKCS #12, or PEM key and certificate; any password is asked for, or is in {PASSWORD_VARIABLE}",
    )
    protect = add_action(
        key_actions,
        "password",
        f"give the station's key a password: asked for, or in {PASSWORD_VARIABLE}",
        _protect,
    )
    protect.add_argument("--remove", action="store_true", help="take the password off")
    trust = add_action(key_actions, "trust", "accept certificates signed by another station", _trust)
    trust.add_argument("file", type=Path, metavar="FILE", help="that station's exported key")


def add_signer(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--capacity", default="", type=text, metavar="TEXT", help="such as a job title")
    parser.add_argument(
        "--key",
        type=Path,
        action="append",
        metavar="FILE",
        help=f"the signer's own key, as for `key import`; any password is asked for, or is in {PASSWORD_VARIABLE}",
    )


def own_key(arguments: argparse.Namespace) -> "SigningKey | None":
    from reports.signing import keys

    return keys.read_key(arguments.key, _password_of(arguments.key)) if arguments.key else None


def _password_of(files: list[Path]) -> str | None:
    from reports.signing import keys

    try:
        keys.read_key(files, os.environ.get(PASSWORD_VARIABLE))
    except keys.PasswordNeeded as error:
        if not _at_terminal():
            raise NotUsable(f"{error} Give it in the variable {PASSWORD_VARIABLE}.") from error
        return getpass.getpass("Password of the key: ")
    return os.environ.get(PASSWORD_VARIABLE)


def _at_terminal() -> bool:
    return sys.stdin is not None and sys.stdin.isatty()


def unlock_key(data: Path) -> None:
    """Ask for the password of the station's key, if it has one that is not yet known."""
    from reports.signing import keys

    if keys.is_locked(data):
        if not _at_terminal():
            raise NotUsable(
                f"The station's signing key is locked. Give its password in the variable {keys.PASSWORD_VARIABLE}."
            )
        keys.unlock(data, getpass.getpass("Password of the station's key: "))


def warn_approver(record: "Record") -> None:
    from reports.certificate.editions import cautions
    from reports.glyphs import one_line

    for caution in cautions(record):
        print(one_line(f"Warning: {caution}"), file=sys.stderr)


def print_edition(store: "Store", arguments: argparse.Namespace, path: Path) -> None:
    edition = next(each for each in store.editions(arguments.run_id) if store.folder / each.file == path)
    if arguments.json:
        print_json({"run_id": edition.run_id, "number": edition.number, "certificate": str(path)})
    else:
        print(path)


def _edition(arguments: argparse.Namespace) -> int:
    from reports.certificate import editions

    with existing_store(arguments.data) as store:
        if arguments.action != "issue" or arguments.language or not store.editions(arguments.run_id):
            unlock_key(store.folder)
        if arguments.action in ("sign", "countersign"):
            signer = arguments.role, arguments.name, arguments.capacity, own_key(arguments)
            path = editions.sign(store, arguments.run_id, *signer, language=arguments.language)
            if arguments.role == "approver":
                warn_approver(store.record(arguments.run_id))
        elif arguments.action == "reissue":
            path = editions.reissue(store, arguments.run_id, arguments.reason, arguments.language)
        else:
            path = editions.issue(store, arguments.run_id, arguments.language)
        print_edition(store, arguments, path)
    return 0


def _require_folder(data: Path) -> None:
    if not data.is_dir():
        raise NotUsable(f"There is no data folder {data}. Name it with --data, or run a test first.")


def _timestamps(arguments: argparse.Namespace) -> int:
    from reports import settings

    _require_folder(arguments.data)
    url = "" if arguments.url == "off" else arguments.url
    settings.use_timestamps(arguments.data, url)
    print(f"Documents now get a timestamp from {url}, when it answers." if url else "Timestamps are off.")
    return 0


def _protect(arguments: argparse.Namespace) -> int:
    from reports.signing import keys

    _require_folder(arguments.data)
    unlock_key(arguments.data)
    password = "" if arguments.remove else os.environ.get(PASSWORD_VARIABLE, "")
    if not (arguments.remove or password):
        if not _at_terminal():
            raise NotUsable(f"Give the new password in the variable {PASSWORD_VARIABLE}.")
        password = getpass.getpass("New password: ")
        if not password or password != getpass.getpass("The same again: "):
            raise NotUsable("The two passwords are empty, or differ. Nothing was changed.")
    keys.protect(arguments.data, platform.node(), password)
    print(f"The station's key now has {'a' if password else 'no'} password.")
    return 0


def _export(arguments: argparse.Namespace) -> int:
    from cryptography.hazmat.primitives.serialization import Encoding

    from reports.signing import keys

    _require_folder(arguments.data)
    certificate = keys.station_certificate(arguments.data, platform.node())
    pem = certificate.public_bytes(Encoding.PEM)
    path = arguments.file
    if path is None:
        sys.stdout.write(pem.decode("ascii"))
    else:
        try:
            if path.exists() and path.read_bytes() != pem:
                raise NotUsable(f"{path} already holds something else. Choose another name.")
            path.write_bytes(pem)
        except OSError as error:
            raise NotUsable(f"Can't write {path}: {error.strerror}.") from error
    fingerprint = keys.fingerprint(certificate.public_key())
    print(f"Public key of {keys.holder(certificate)}, fingerprint {fingerprint}", file=sys.stderr)
    return 0


def _import(arguments: argparse.Namespace) -> int:
    from reports.signing import keys

    unlock_key(arguments.data)
    key = keys.import_key(arguments.data, arguments.files, _password_of(arguments.files))
    print(f"Certificates are now signed by {key.name}, fingerprint {key.fingerprint}")
    return 0


def _trust(arguments: argparse.Namespace) -> int:
    from reports.signing import keys

    print(f"Now trusting the key with fingerprint {keys.trust(arguments.data, arguments.file)}")
    return 0
