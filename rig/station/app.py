"""The web application: its routes, and how a refusal reaches a person or a program."""

import mimetypes
from collections.abc import Collection
from pathlib import Path

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, Response
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from fixtures.files.datafile import InputError
from reports.errors import Damaged, NotUsable, StoreError
from reports.phrases import say
from rig.station.errors import Refused
from rig.station.guard import Guard, wants_page
from rig.station.language import language_of, refusal
from rig.station.pages import page
from rig.station.routes import (
    api,
    attachments,
    bench,
    control,
    history,
    language,
    operate,
    overlay,
    paperwork,
    people,
    quality,
    sign_in,
    survey,
    units,
)
from rig.station.station import Station

API_VERSION = "1"
_STATUSES = {Damaged: 500, NotUsable: 422, InputError: 422, StoreError: 503}


def create_app(station: Station, names: Collection[str] = ()) -> FastAPI:
    # FastAPI's own documentation pages load their scripts from the internet.
    app = FastAPI(title="looprig station", version=API_VERSION, docs_url=None, redoc_url=None)
    app.state.station = station
    app.include_router(api.router)
    for screens in (
        sign_in,
        language,
        operate,
        control,
        units,
        history,
        overlay,
        attachments,
        quality,
        bench,
        people,
        survey,
        paperwork,
    ):
        app.include_router(screens.router, include_in_schema=False)
    mimetypes.add_type("text/javascript", ".js")  # Windows's registry often says otherwise
    app.mount("/static", StaticFiles(directory=Path(__file__).parent / "static"))
    app.add_middleware(Guard, accounts=station.accounts, names=names)
    for kind in (Refused, HTTPException, RequestValidationError, *_STATUSES, Exception):
        app.add_exception_handler(kind, _refuse)
    return app


def _refuse(request: Request, error: Exception) -> Response:
    reader = language_of(request)
    message, status = _explain(error, reader)
    if wants_page(request):
        return page(request, "refused", status, problem=message)
    return JSONResponse(
        {"detail": refusal(message, reader).encode(errors="backslashreplace").decode()}, status
    )


def _explain(error: Exception, reader: str) -> tuple[str, int]:
    if isinstance(error, Refused):
        return str(error), error.status
    if isinstance(error, HTTPException):
        return str(error.detail), error.status_code
    if isinstance(error, RequestValidationError):
        if reader != "en":  # pydantic's reasons are in English only
            names = ", ".join(str(each["loc"][-1]) for each in error.errors()[:5])
            return say(
                "What was given for {names} cannot be used. Check it, and try again.", names=names
            ), 422
        faults = (f"{'.'.join(map(str, e['loc'][1:])) or 'body'}: {e['msg']}." for e in error.errors()[:5])
        return " ".join(faults), 422
    for kind, status in _STATUSES.items():
        if isinstance(error, kind):
            return str(error), status
    return say(
        "looprig itself failed ({error}). Report what the station printed.", error=type(error).__name__
    ), 500
