"""What every request passes before it reaches a route. Whatever is not listed as public needs credentials."""

import ipaddress
import re
from collections.abc import Collection
from contextlib import ExitStack
from urllib.parse import quote, urlsplit

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from reports.errors import StoreError
from reports.phrases import say
from rig.station.accounts import Account, Accounts
from rig.station.errors import Refused
from rig.station.language import language_of, told
from rig.station.limits import Limits

BODY_BYTES_MAX = 64_000
UPLOAD_PATH, UPLOAD_BYTES_MAX = "/survey/upload", 8_000_000_000  # about three hours at 4 × 96 kS/s
_PUBLIC = ("/sign-in", "/setup", "/openapi.json")
_STOPS = re.compile(r"/stop|/bench/release|/api/runs/[^/]+/abort")
_STREAMS = re.compile(r"/live|/api/runs/[^/]+/events")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def cookie_name(request: Request) -> str:
    """Browsers share cookies between ports, and two stations may run on one computer."""
    return f"looprig_{request.scope['server'][1]}"


def identify(request: Request, accounts: Accounts) -> Account | None:
    """Tokens open the API only."""
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return accounts.by_token(secret.strip()) if is_api(request) else None
    session = request.cookies.get(cookie_name(request))
    return accounts.by_session(session) if session else None


def is_own_computer(request: Request) -> bool:
    """Whether the request was made on the station's computer, and not merely passed on by a proxy there."""
    if request.client is None or "x-forwarded-for" in request.headers or "forwarded" in request.headers:
        return False
    address = request.client.host
    return address == request.scope["server"][0] or ipaddress.ip_address(address).is_loopback


def is_api(request: Request) -> bool:
    return bool(request.scope["path"].startswith("/api/"))


def wants_page(request: Request) -> bool:
    """Browsers send no Sec-Fetch-Dest over plain HTTP to another computer, so the screens' scripts name JSON."""
    headers = request.headers
    if is_api(request) or "application/json" in (headers.get("accept"), headers.get("content-type")):
        return False
    return headers.get("sec-fetch-dest", "document") == "document"


class Guard:
    """`names` are the host names that the station answers to, besides IP addresses."""

    def __init__(self, app: ASGIApp, accounts: Accounts, names: Collection[str]) -> None:
        self._app, self._accounts, self._limits = app, accounts, Limits()
        self._names = {"localhost", *(name.lower() for name in names)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        received, most = 0, UPLOAD_BYTES_MAX if scope["path"] == UPLOAD_PATH else BODY_BYTES_MAX

        async def receive_within_limit() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > most:
                raise HTTPException(413, say("The request is over the limit of {most:,} bytes.", most=most))
            return message

        request = Request(scope)
        request.state.account = None
        refusal = self._foreign(request) or await self._stranger(request)
        with ExitStack() as admitted:
            refusal = self._excessive(request, admitted) or refusal
            await (refusal or self._app)(scope, receive_within_limit, send_with_headers)

    def _excessive(self, request: Request, admitted: ExitStack) -> Response | None:
        """A client is one user or token at one address, or else all the strangers there. Stop is never limited."""
        path = request.scope["path"]
        if request.method == "POST" and _STOPS.fullmatch(path):
            return None
        client = request.client and request.client.host, request.state.account
        try:
            admitted.enter_context(self._limits.admit(client, stream=bool(_STREAMS.fullmatch(path))))
        except Refused as error:
            return JSONResponse(
                {"detail": told(str(error), language_of(request))}, error.status, {"Retry-After": "1"}
            )
        return None

    def _foreign(self, request: Request) -> Response | None:
        headers = request.headers
        host = headers.get("host", "").lower()
        if not self._is_ours(host):  # or else any site could point its own name at this address
            return _refusal(
                request, say("The station does not answer to this name. Start it with --name NAME."), 403
            )
        followed_link = request.method == "GET" and headers.get("sec-fetch-dest") == "document"
        own_origins = (f"{request.scope['scheme']}://{host}", f"https://{host}")  # a proxy may add the TLS
        if headers.get("origin", own_origins[0]).lower() not in own_origins or (
            headers.get("sec-fetch-site") in ("cross-site", "same-site") and not followed_link
        ):
            return _refusal(request, say("Requests from other origins are refused."), 403)
        return None

    def _is_ours(self, host: str) -> bool:
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return name in self._names or ipaddress.ip_address(name) is not None
        except ValueError:
            return False

    async def _stranger(self, request: Request) -> Response | None:
        path = request.scope["path"]
        if (
            path in _PUBLIC
            or path.startswith(("/static/", "/language/"))
            or (path == "/stop" and is_own_computer(request))
        ):
            return None
        try:
            request.state.account = await run_in_threadpool(identify, request, self._accounts)
        except StoreError as error:
            return PlainTextResponse(told(str(error), language_of(request)), 503)
        if request.state.account is not None:
            return None
        if wants_page(request):
            query = request.scope["query_string"].decode("latin-1")
            back = quote(f"{path}?{query}" if query else path) if request.method == "GET" else "/"
            return RedirectResponse("/sign-in" if back == "/" else f"/sign-in?next={back}", 303)
        refusal = _refusal(request, say("Sign in, or send a token as `Authorization: Bearer TOKEN`."), 401)
        refusal.headers["WWW-Authenticate"] = "Bearer"
        return refusal


def _refusal(request: Request, message: str, status: int) -> Response:
    return JSONResponse({"detail": told(message, language_of(request))}, status)
