"""The Control page: releasing plans, the data folder's rules, and the signing key's password."""

import platform
from typing import Annotated

from fastapi import APIRouter, Form, Request
from fastapi.responses import RedirectResponse, Response

from reports import settings
from reports.control import plans
from reports.phrases import say
from reports.signing import keys
from rig.run.control import resolved
from rig.station.errors import Refused
from rig.station.pages import Approver, Engineer, Here, page

router = APIRouter(prefix="/control")
Field = Annotated[str, Form(max_length=1000)]


def _back() -> Response:
    return RedirectResponse("/control", 303)


@router.get("")
def control(request: Request, station: Here) -> Response:
    store, offers = station.store, station.plans.offers()
    offered = [(each, each.resolved and plans.control_of(store, each.resolved)) for each in offers]
    return page(
        request,
        "control",
        offered=offered,
        releases=plans.releases(store),
        rules=settings.read(store.folder),
        protected=keys.is_protected(store.folder),
        locked=keys.is_locked(store.folder),
    )


@router.post("/release")
def release(station: Here, me: Approver, plan: Field = "", password: Field = "") -> Response:
    """`plan` is the digest that the page showed, so a file that was edited meanwhile is not released unseen."""
    station.accounts.check_password(me.name, password)
    shown = (each.name for each in station.plans.offers() if each.resolved and each.resolved.digest == plan)
    if (name := next(shown, None)) is None or resolved(loaded := station.plans.load(name)).digest != plan:
        raise Refused(
            say("That plan has changed since this page was opened. Reload it, and check the plan."), 409
        )
    plans.release(station.store, resolved(loaded), me.name)
    return _back()


@router.post("/withdraw")
def withdraw(
    station: Here, me: Approver, plan: Field = "", reason: Field = "", password: Field = ""
) -> Response:
    station.accounts.check_password(me.name, password)
    released = next((each for each in plans.releases(station.store) if each.digest == plan), None)
    if released is None:
        raise Refused(say("That plan is not released. Reload the page."), 409)
    plans.withdraw(station.store, released.subject, released.revision, me.name, reason)
    return _back()


@router.post("/require-release")
def require_release(
    station: Here, me: Approver, required: Annotated[bool, Form()], password: Field = ""
) -> Response:
    station.accounts.check_password(me.name, password)
    settings.require_release(station.store.folder, required, by=me.name)
    return _back()


@router.post("/timestamps")
def timestamps(station: Here, me: Engineer, url: Field = "") -> Response:
    settings.use_timestamps(station.store.folder, url.strip(), by=me.name)
    return _back()


@router.post("/unlock")
def unlock(station: Here, _: Engineer, password: Field = "") -> Response:
    keys.unlock(station.store.folder, password)
    station.look()
    return _back()


@router.post("/key-password")
def protect(
    station: Here, me: Engineer, current: Field = "", password: Field = "", again: Field = ""
) -> Response:
    if not password or password != again:
        raise Refused(say("The two passwords differ."))
    if keys.is_protected(station.store.folder):
        keys.unlock(station.store.folder, current)
    keys.protect(station.store.folder, platform.node(), password, by=me.name)
    station.look()
    return _back()
