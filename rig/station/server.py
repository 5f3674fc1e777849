"""Serving a station over HTTP or HTTPS."""

import ipaddress
import os
import socket
import ssl
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import uvicorn

from fixtures.files.datafile import InputError
from rig.station.app import create_app
from rig.station.station import Station


@dataclass(frozen=True)
class Listener:
    host: str = "127.0.0.1"
    port: int = 0  # 0 takes any free one
    names: Sequence[str] = ()
    certificate: Path | None = None
    key: Path | None = None

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


@contextmanager
def serving(station: Station, listener: Listener) -> Iterator[str]:
    """Yields the station's URL. At the end the bench is made safe first, while screens can still see it."""
    _check_tls(listener)
    names = [*listener.names, listener.host, socket.gethostname()]
    config = uvicorn.Config(
        create_app(station, names),
        ssl_certfile=listener.certificate,
        ssl_keyfile=listener.key,
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=2,
    )
    server = uvicorn.Server(config)
    with _listen(listener) as listening:
        port = listening.getsockname()[1]
        # Off the main thread uvicorn leaves signals alone, so a second Ctrl-C cannot cut a teardown short.
        thread = threading.Thread(target=server.run, args=([listening],), name="web", daemon=True)
        thread.start()
        try:
            while not server.started:
                if not thread.is_alive():
                    raise RuntimeError("the web server did not start")
                time.sleep(0.01)
            host = socket.gethostname() if listener.host in ("0.0.0.0", "::") else listener.host
            host = listener.names[0] if listener.names else f"[{host}]" if ":" in host else host
            yield f"{'https' if listener.certificate else 'http'}://{host}:{port}"
        finally:
            station.bench.close()
            station.feed.close()
            server.should_exit = True
            thread.join()


def _listen(listener: Listener) -> socket.socket:
    family = socket.AF_INET6 if ":" in listener.host else socket.AF_INET
    try:
        listening = socket.create_server((listener.host, listener.port), family=family)
    except (OSError, TypeError) as error:
        reason = os.strerror(code) if (code := getattr(error, "errno", 0) or 0) > 0 else error
        raise InputError(
            f"Can't listen on {listener.host}, port {listener.port}: {reason}. If another station is running, "
            "stop it; otherwise choose another --port or --host."
        ) from None
    listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # each connection inherits it
    return listening


def _check_tls(listener: Listener) -> None:
    if listener.certificate is None:
        if listener.key is not None:
            raise InputError("--tls-key needs --tls-certificate too.")
        return
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(
            listener.certificate, listener.key, password=""
        )
    except OSError as error:
        raise InputError(
            f"Can't use the TLS certificate {listener.certificate} with the key "
            f"{listener.key or 'in the same file'}: {error.strerror}. Give PEM files that belong together, "
            "the key without a password."
        ) from None
