"""Choosing a browser's language, and the font that Japanese needs. Nobody need be signed in for either."""

from typing import Literal

from fastapi import APIRouter
from fastapi.responses import FileResponse, RedirectResponse, Response

from reports.languages import Language
from reports.languages.fonts import font_files
from rig.station.language import COOKIE
from rig.station.routes.sign_in import own_page

router = APIRouter(prefix="/language")
_YEAR_S = 365 * 86_400


@router.get("/{language}")
def choose(language: Language, next: str = "/") -> Response:
    response = RedirectResponse(own_page(next), 303)
    response.set_cookie(COOKIE, language, max_age=_YEAR_S, httponly=True, samesite="lax")
    return response


@router.get("/font/{weight}")
def font(weight: Literal["regular", "bold"]) -> Response:
    headers = {"Cache-Control": f"public, max-age={_YEAR_S}, immutable"}
    return FileResponse(font_files()[weight == "bold"], media_type="font/otf", headers=headers)
