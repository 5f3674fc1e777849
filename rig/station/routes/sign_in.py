"""Signing in and out, and the one-time link that makes the first account."""

import re
from typing import Annotated

from fastapi import APIRouter, Form, Request
from fastapi.responses import RedirectResponse, Response

from reports.phrases import say
from rig.station.accounts import SESSION_S, Account
from rig.station.errors import Refused
from rig.station.guard import cookie_name
from rig.station.pages import Anyone, Here, page
from rig.station.station import Station

router = APIRouter()
Field = Annotated[str, Form()]


def own_page(destination: str) -> str:
    """Where to send a browser on to, which is never another site."""
    return destination if re.fullmatch(r"/(\w[^\\\s]*)?", destination) else "/"


def _enter(request: Request, station: Station, user: Account, destination: str = "/") -> Response:
    if earlier := request.cookies.get(cookie_name(request)):  # so that other tabs learn of the change
        station.accounts.end_session(earlier)
    response = RedirectResponse(own_page(destination), 303)
    response.set_cookie(
        cookie_name(request),
        station.accounts.begin_session(user),
        max_age=SESSION_S,
        httponly=True,
        samesite="lax",
        secure=request.scope["scheme"] == "https",
    )
    return response


def _check_repeat(password: str, again: str) -> None:
    if password != again:
        raise Refused(say("The two passwords differ. Type them again."))


@router.get("/sign-in")
def sign_in_form(request: Request, station: Here, next: str = "/") -> Response:
    return page(request, "sign_in", name="", next=next, fresh=not station.accounts.users())


@router.post("/sign-in")
def sign_in(
    request: Request, station: Here, name: Field = "", password: Field = "", next: Field = "/"
) -> Response:
    try:
        return _enter(request, station, station.accounts.check_password(name, password), next)
    except Refused as error:
        return page(request, "sign_in", error.status, name=name, next=next, fresh=False, problem=str(error))


@router.post("/sign-out")
def sign_out(request: Request, station: Here) -> Response:
    station.accounts.end_session(request.cookies[cookie_name(request)])
    response = RedirectResponse("/sign-in", 303)
    response.delete_cookie(cookie_name(request))
    return response


@router.get("/setup")
def setup_form(request: Request, station: Here, code: str = "") -> Response:
    station.check_setup_code(code)
    return page(request, "setup", code=code, name="")


@router.post("/setup")
def set_up(
    request: Request,
    station: Here,
    code: Field = "",
    name: Field = "",
    password: Field = "",
    again: Field = "",
) -> Response:
    station.check_setup_code(code)
    try:
        _check_repeat(password, again)
        return _enter(request, station, station.set_up(code, name, password))
    except Refused as error:
        return page(request, "setup", error.status, code=code, name=name, problem=str(error))


@router.get("/account")
def account(request: Request) -> Response:
    return page(request, "account")


@router.post("/account")
def change_password(
    request: Request, station: Here, me: Anyone, current: Field = "", password: Field = "", again: Field = ""
) -> Response:
    try:
        _check_repeat(password, again)
        station.accounts.check_password(me.name, current)
        station.accounts.change_user(me.name, password=password, by=me.name)
    except Refused as error:
        return page(request, "account", error.status, problem=str(error))
    return _enter(request, station, me, "/account")
