"""The page on which an engineer manages users and tokens."""

from typing import Annotated, Literal

from fastapi import APIRouter, Form, Request
from fastapi.responses import RedirectResponse, Response
from pydantic import BaseModel

from reports.phrases import say
from rig.station.accounts import ROLES, Account, same_name
from rig.station.errors import Refused
from rig.station.pages import Engineer, Here, page
from rig.station.station import Station

router = APIRouter()


class Change(BaseModel):
    action: Literal["add", "change", "remove", "add-token", "remove-token"]
    name: str = ""
    password: str = ""
    roles: list[str] = []
    shown: str | None = None  # the roles that the page showed, with spaces between
    read_only: bool = False


def _people(
    request: Request, station: Station, status: int = 200, problem: str = "", secret: str = ""
) -> Response:
    users, tokens = station.accounts.users(), station.accounts.tokens()
    return page(
        request, "people", status, users=users, tokens=tokens, roles=ROLES, problem=problem, secret=secret
    )


@router.get("/people")
def people(request: Request, station: Here, _: Engineer) -> Response:
    return _people(request, station)


@router.post("/people")
def change(request: Request, station: Here, me: Engineer, form: Annotated[Change, Form()]) -> Response:
    try:
        secret = _apply(station, me, form)
    except Refused as error:
        return _people(request, station, error.status, str(error))
    return _people(request, station, secret=secret) if secret else RedirectResponse("/people", 303)


def _roles_wanted(station: Station, form: Change) -> set[str]:
    """Only a box that was changed counts, so a page opened earlier does not undo what has been done since."""
    ticked = set(form.roles)
    if form.shown is None:
        return ticked
    shown = set(form.shown.split())
    held = {
        role for user in station.accounts.users() if same_name(user.name, form.name) for role in user.roles
    }
    return (held - (shown - ticked)) | (ticked - shown)


def _apply(station: Station, me: Account, form: Change) -> str | None:
    accounts = station.accounts
    roles = _roles_wanted(station, form)
    demoted = form.action == "remove" or (form.action == "change" and "engineer" not in roles)
    if demoted and same_name(form.name, me.name):
        raise Refused(say("You cannot remove yourself or your engineer role. Ask another engineer."), 409)
    match form.action:
        case "add":
            accounts.add_user(form.name, form.roles, form.password, by=me.name)
        case "change":
            accounts.change_user(form.name, roles, form.password or None, by=me.name)
        case "remove":
            accounts.remove_user(form.name, by=me.name)
        case "add-token":
            return accounts.add_token(form.name, read_only=form.read_only, by=me.name)
        case "remove-token":
            accounts.remove_token(form.name, by=me.name)
    return None
