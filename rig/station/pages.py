"""What every route needs: the station, who is asking, and templates that escape all text."""

import base64
from collections.abc import AsyncIterator
from functools import cache
from pathlib import Path
from time import monotonic
from typing import Annotated, Any

from fastapi import Depends, Request
from fastapi.responses import HTMLResponse, StreamingResponse
from jinja2 import Environment, FunctionLoader, StrictUndefined
from starlette.concurrency import run_in_threadpool

from reports.certificate import plots
from reports.fixture_words import fixture_name
from reports.languages import catalogue, translate
from reports.phrasebook import reworded
from reports.phrases import Phrase, joined, say
from reports.record import ReportItem
from reports.rounding import sentence, shown
from rig.station import markup
from rig.station.accounts import Account
from rig.station.errors import Refused
from rig.station.guard import identify, is_own_computer
from rig.station.language import DOMAIN, for_scripts, language_of, refusal, told, word
from rig.station.station import Station
from rig.station.views import attachments, local_time, phase_title


def drawn(exhibit: ReportItem, language: str) -> str:
    """A picture cannot use its page's fonts, so Japanese is drawn as outlines."""
    if language != "en":
        exhibit = reworded(exhibit, lambda text, _: translate(text, language, DOMAIN))
    return plots.svg(exhibit, outlines=language != "en")


@cache
def _templates(language: str) -> Environment:
    """Each template is translated once, as it is read. A phrase is translated as it is printed."""

    def source(name: str) -> str:
        english = (Path(__file__).parent / "templates" / name).read_text(encoding="utf-8")
        return markup.reworded(english, catalogue(DOMAIN, language).get)

    def picture(exhibit: ReportItem) -> str:
        return f"data:image/svg+xml;base64,{base64.b64encode(drawn(exhibit, language).encode()).decode()}"

    templates = Environment(
        loader=FunctionLoader(source),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: translate(value, language, DOMAIN) if isinstance(value, Phrase) else value,
    )
    templates.globals |= {"say": say, "language": language, "for_scripts": for_scripts(language)}
    templates.filters |= {
        "local": local_time,
        "shown": shown,
        "sentence": sentence,
        "picture": picture,
        "attachments": attachments,
        "word": word,
        "phase_title": phase_title,
        "joined": joined,
        "fixture_name": fixture_name,
        "refusal": lambda message: refusal(message, language),
        "told": lambda message: told(message, language),
    }
    return templates


async def _station(request: Request) -> Station:
    station: Station = request.app.state.station
    return station


async def _anyone(request: Request) -> Account:
    account: Account = request.state.account
    return account


Here = Annotated[Station, Depends(_station)]
Anyone = Annotated[Account, Depends(_anyone)]


async def _tester(account: Anyone) -> Account:
    if not account.may_run:
        raise Refused(
            say("This token can only read.")
            if account.is_token
            else say("Only an operator or an engineer may do this."),
            403,
        )
    return account


def _having(role: str) -> Any:
    async def check(account: Anyone) -> Account:
        if role not in account.roles:
            raise Refused(say("Only an {role} may do this.", role=word(role)), 403)
        return account

    return Depends(check)


Tester = Annotated[Account, Depends(_tester)]
Engineer = Annotated[Account, _having("engineer")]
Approver = Annotated[Account, _having("approver")]


def page(request: Request, template: str, status: int = 200, /, **values: Any) -> HTMLResponse:
    station: Station = request.app.state.station
    common = {
        "me": request.state.account,
        "emulated": station.feed.get("emulated"),
        "has_shared": station.settings.shared_url is not None,
        "problem": "",
        "here": f"{request.url.path}?{request.url.query}".rstrip("?") if request.method == "GET" else "/",
        "default_language": station.settings.language,
        "own_computer": is_own_computer(request),
    }
    text = _templates(language_of(request)).get_template(f"{template}.html").render(common | values)
    return HTMLResponse(text.encode(errors="backslashreplace"), status)


def event_stream(request: Request, events: AsyncIterator[str]) -> StreamingResponse:
    """It ends within seconds of the session or the token that opened it, or of a change in its roles."""

    async def while_allowed() -> AsyncIterator[str]:
        checked = monotonic()
        async for each in events:
            if monotonic() - checked > 2:
                account = await run_in_threadpool(identify, request, request.app.state.station.accounts)
                if account != request.state.account:
                    return
                checked = monotonic()
            yield each

    return StreamingResponse(
        while_allowed(), media_type="text/event-stream", headers={"X-Accel-Buffering": "no"}
    )
