"""The read-only HTTP side: the map, /healthz and /metrics.

Positions are personal data. Off loopback a token is required; on it, so is a local Host header,
because otherwise any web page could read the map by pointing its own name at 127.0.0.1.
"""

import hmac
import ipaddress
import logging
import re
import socket
import socketserver
import threading
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib import resources
from typing import Any
from urllib.parse import parse_qs

import msgspec
from prometheus_client import generate_latest

from surefix._base import InputError, read_secret
from surefix._gateway.config import Config
from surefix._gateway.service import Daemon
from surefix._gateway.web.map_data import live_view, site_layout
from surefix._gateway.web.metrics import registry_for

log = logging.getLogger(__name__)

_MOST_CONNECTIONS = 32
_SHORTEST_TOKEN = 16
_TEXT = "text/plain; charset=utf-8"
_ASSETS = {
    "/": ("map.html", "text/html"),
    "/map.js": ("map.js", "text/javascript"),
    "/map.css": ("map.css", "text/css"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'self'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}

_Response = tuple[HTTPStatus, str, bytes]


def _split_address(address: str) -> tuple[str, str]:
    match = re.fullmatch(r"\[(.*)\](?::(.*))?|([^:]*)(?::(.*))?", address)
    return (match[1] or match[3] or "", match[2] or match[4] or "") if match else (address, "")


def _is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class WebServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = _MOST_CONNECTIONS

    def __init__(self, config: Config, daemon: Daemon) -> None:
        address = config.http or ""
        host, port = _split_address(f":{address}" if address.isdecimal() else address)
        host = host or "127.0.0.1"
        if not port.isdecimal() or int(port) > 65535:
            raise InputError(f"--http {address}: give HOST:PORT, such as 127.0.0.1:8080.")
        self._token = read_secret(config.http_token_file, "SUREFIX_HTTP_TOKEN")
        if not _is_loopback(host) and len(self._token or "") < _SHORTEST_TOKEN:
            raise InputError(
                f"--http {address}: positions are personal data, so an address other than loopback needs a token "
                f"of {_SHORTEST_TOKEN} characters or more. Pass --http-token-file, or set SUREFIX_HTTP_TOKEN."
            )
        self._daemon, self._registry = daemon, registry_for(daemon)
        self._places = threading.BoundedSemaphore(_MOST_CONNECTIONS)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, int(port)), _Handler)
        except OSError as cause:
            raise InputError(f"--http {address}: cannot listen there ({cause.strerror}). Choose another.") from cause
        log.info("Map at http://%s:%d/", f"[{host}]" if ":" in host else host, self.server_address[1])

    def start(self) -> None:
        threading.Thread(target=self.serve_forever, name="web", daemon=True).start()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with suppress(ConnectionError):
                super().finish_request(request, client_address)
        finally:
            self._places.release()

    def respond(self, target: str, host: str, authorization: str) -> _Response:
        path, _, query = target.partition("?")
        if path == "/healthz":
            fault = self._daemon.fault
            return (
                HTTPStatus.SERVICE_UNAVAILABLE if fault else HTTPStatus.OK,
                _TEXT,
                f"{fault or 'ok'}\n".encode(),
            )
        is_code = path in _ASSETS and path != "/"
        if self._token is None:
            if not _is_loopback(_split_address(host)[0]):
                return (
                    HTTPStatus.FORBIDDEN,
                    _TEXT,
                    b"Open this page as localhost, or give the gateway a token.\n",
                )
        elif not is_code:
            offered = authorization.removeprefix("Bearer ") or parse_qs(query).get("token", [""])[0]
            if not hmac.compare_digest(offered.encode(), self._token.encode()):
                return (
                    HTTPStatus.UNAUTHORIZED,
                    _TEXT,
                    b"Add ?token=... to the address, or send it as a bearer token.\n",
                )
        found = self._content(path)
        return (HTTPStatus.OK, *found) if found else (HTTPStatus.NOT_FOUND, _TEXT, b"No such page.\n")

    def _content(self, path: str) -> tuple[str, bytes] | None:
        engine = self._daemon.gateway.engine
        if path in _ASSETS:
            name, media_type = _ASSETS[path]
            return f"{media_type}; charset=utf-8", resources.files(__package__).joinpath("map", name).read_bytes()
        if path == "/metrics":
            return "text/plain; version=0.0.4; charset=utf-8", generate_latest(self._registry)
        if path == "/map/site":
            return "application/json", msgspec.json.encode(site_layout(engine))
        if path == "/map/live":
            return "application/json", msgspec.json.encode(live_view(self._daemon))
        images = engine.site.images if engine.site else []
        return {f"/map/plans/{number}": image for number, image in enumerate(images)}.get(path)


class _Handler(BaseHTTPRequestHandler):
    server: WebServer
    timeout = 5

    def do_GET(self) -> None:
        status, media_type, body = self.server.respond(
            self.path, self.headers.get("Host", ""), self.headers.get("Authorization", "")
        )
        self.send_response(status)
        for name, value in (_HEADERS | {"Content-Type": media_type, "Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET  # noqa: N815

    def log_message(self, format: str, *args: Any) -> None:  # noqa: A002
        """Silent, because a request line can hold the token."""
