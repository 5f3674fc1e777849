"""Reaching a PostgreSQL server: every wait is bounded, and no message shows a password."""

from sqlalchemy import URL, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError

from reports.errors import NotUsable

CONNECT_WAIT_S = 10
REPLY_WAIT_S = 60.0
_FORM = "Write it as postgresql://USER@HOST:PORT/DATABASE."


def server_url(text: str) -> URL:
    """A URL that is refused is never repeated, since any part of it may be the password."""
    try:
        url = make_url(text.strip())
    except (ArgumentError, ValueError):
        raise NotUsable(f"The shared store's URL can't be read. {_FORM}") from None
    if url.drivername not in ("postgres", "postgresql", "postgresql+psycopg"):
        raise NotUsable(f"The shared store must be a PostgreSQL database. {_FORM}")
    if text.count("@") > 1 or "@" in f"{url.database}{url.query}" or "?" in (url.username or ""):
        raise NotUsable("The shared store's URL has a stray @. In a name or a password, write it as %40.")
    if not url.database:
        raise NotUsable(f"The shared store's URL names no database. {_FORM}")
    if url.port is not None and not 0 < url.port < 65536:
        raise NotUsable(f"The port in the shared store's URL must be from 1 to 65535. {_FORM}")
    return url.set(drivername="postgresql+psycopg")


def shown(url: URL) -> str:
    """Without the password, and without the options, which may hold one."""
    return URL.create("postgresql", url.username, None, url.host, url.port, url.database).render_as_string()


def server_engine(url: URL) -> Engine:
    try:
        from reports.store.server_link import Link
    except ImportError:
        raise NotUsable(
            "The shared store needs the PostgreSQL driver. Install looprig with its `postgres` extra: "
            'pip install ".[postgres]" in its folder.'
        ) from None

    defaults = {"connect_timeout": CONNECT_WAIT_S, "application_name": "looprig"}
    engine = create_engine(url, pool_pre_ping=True, hide_parameters=True)

    @event.listens_for(engine, "do_connect")
    def connect(_dialect: object, _record: object, _arguments: object, options: dict[str, object]) -> Link:
        return Link.opened({**defaults, **options, "client_encoding": "UTF8"}, REPLY_WAIT_S)

    return engine
