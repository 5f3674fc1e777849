"""`looprig user` and `looprig token`: who may use a station. Changes count at once, even while it runs."""

import argparse
import getpass
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from reports.errors import NotUsable
from rig.cli.options import Commands, add_data, add_json, print_json, text

if TYPE_CHECKING:
    from rig.station.accounts import Account, Accounts

Action = Callable[["Accounts", argparse.Namespace], object]


def register(commands: Commands) -> None:
    users = commands.add_parser("user", help="manage the station's users").add_subparsers(
        metavar="ACTION", required=True
    )
    add = _action(users, "add", "add a user", lambda a, o: a.add_user(o.name, o.role, _password()))
    roles = _action(users, "roles", "replace a user's roles", lambda a, o: a.change_user(o.name, o.role))
    for parser in (add, roles):
        parser.add_argument(
            "--role",
            action="append",
            required=True,
            choices=("operator", "engineer", "approver"),
            help="may be repeated",
        )
    _action(
        users,
        "password",
        "set a password and lift a lock",
        lambda a, o: a.change_user(o.name, None, _password()),
    )
    _action(users, "remove", "remove a user", lambda a, o: a.remove_user(o.name))
    _action(users, "list", "list the users", lambda a, o: _list(a.users(), o))

    tokens = commands.add_parser("token", help="manage tokens for the station's HTTP API").add_subparsers(
        metavar="ACTION", required=True
    )
    add = _action(
        tokens, "add", "print a new token", lambda a, o: print(a.add_token(o.name, read_only=o.read_only))
    )
    add.add_argument("--read-only", action="store_true", help="it cannot start, answer or abort a run")
    _action(tokens, "remove", "revoke a token", lambda a, o: a.remove_token(o.name))
    _action(tokens, "list", "list the tokens", lambda a, o: _list(a.tokens(), o))


def _action(group: Commands, name: str, meaning: str, action: Action) -> argparse.ArgumentParser:
    def run(options: argparse.Namespace) -> int:
        from rig.station.accounts import FILE, Accounts
        from rig.station.errors import Refused

        if name != "add" and not (options.data / FILE).is_file():
            raise NotUsable(
                f"There are no station accounts in {options.data}. Name the data folder with --data."
            )
        try:
            action(Accounts(options.data), options)
        except Refused as error:
            raise NotUsable(str(error)) from None
        return 0

    parser = group.add_parser(name, help=meaning)
    if name == "list":
        add_json(parser)
    else:
        parser.add_argument("name", type=text, metavar="NAME")
    add_data(parser)
    parser.set_defaults(run=run)
    return parser


def _password() -> str:
    """Ask for a password, or read it from standard input. Other users could see one given as an argument."""
    if not sys.stdin.isatty():
        return sys.stdin.readline(10_000).rstrip("\r\n").removeprefix("\ufeff")
    try:
        password = getpass.getpass("Password: ")
        if password == getpass.getpass("The same again: "):
            return password
    except EOFError:
        pass
    raise NotUsable("The two passwords differ. Nothing was changed.")


def _list(accounts: "list[Account]", options: argparse.Namespace) -> None:
    if options.json:
        print_json([{"name": each.name, "roles": each.roles} for each in accounts])
    else:
        for each in accounts:
            print(f"{each.name}: {', '.join(each.roles) or 'read-only'}")
