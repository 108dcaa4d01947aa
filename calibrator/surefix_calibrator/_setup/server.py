"""Serves the page over HTTP. A request is admitted, and its size checked, before any of its body is read."""

import logging
import socket
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from http import HTTPStatus
from importlib import resources
from typing import NamedTuple, Protocol
from urllib.parse import parse_qsl

from surefix._base import InputError, SurefixError
from surefix._gateway.web import (
    SECURITY_HEADERS,
    BoundedServer,
    ListenAddress,
    PageHandler,
    Response,
    scripts_and_styles,
)
from surefix_calibrator._setup.access import VIEW_ONLY, Access

log = logging.getLogger(__name__)

_PAGE_FILES = resources.files(__package__) / "page"
_SMALL_BODY = 2**20  # bytes; larger ones are taken one at a time, to bound the memory that they hold
_LINGER_SECONDS = 2.0
_FORM_TYPES = ("", "text/plain", "multipart/form-data", "application/x-www-form-urlencoded")
# The report has its styles and pictures inside it, and may run nothing.
_REPORT_HEADERS = {"Content-Security-Policy": "sandbox; default-src 'none'; img-src data:; style-src 'unsafe-inline'"}

Query = Mapping[str, str]


class Writer(NamedTuple):
    """Pairs a function that answers a POST with the size in bytes of the largest body that it accepts."""

    answer: Callable[[Query, bytes], Response]
    largest: int


class Site(Protocol):
    """Gives the server its answers. `readers` and `writers` answer an editor's GET and POST, by path."""

    readers: dict[str, Callable[[Query], Response]]
    writers: dict[str, Writer]

    def gateway_page(self, path: str, query: Query) -> Response:
        """Return one of the gateway's read-only pages, which a viewer may see too."""

    def health(self) -> Response:
        """Return the answer to /healthz."""


class SetupServer(BoundedServer):
    """Serves the `site` to those whom `access` admits. Raises InputError if it cannot listen at `address`."""

    site: Site  # to be set before `start`

    def __init__(self, address: ListenAddress, access: Access) -> None:
        self.access = access
        self.upload_lock = threading.Lock()
        map_code = scripts_and_styles()
        # The map's scripts and styles are served twice: at the root for the map, and under /map/ for the set-up page.
        self.code = map_code | {f"/map{path}": response for path, response in map_code.items()}
        self.code |= scripts_and_styles(_PAGE_FILES)
        super().__init__(address, _Handler)


def page(_: Query) -> Response:
    """Return the page's HTML."""
    return Response(HTTPStatus.OK, "text/html; charset=utf-8", (_PAGE_FILES / "setup.html").read_bytes())


class _Handler(PageHandler):
    server: SetupServer
    timeout = 20  # seconds of silence; a phone at the edge of its Wi-Fi stalls in the middle of an upload
    # Under "no-referrer", some browsers hide the page's own Origin too.
    security_headers = SECURITY_HEADERS | {"Referrer-Policy": "same-origin"}

    def do_GET(self) -> None:  # noqa: N802
        path, _, query = self.path.partition("?")
        self.send(_answered(lambda: self._read(path, query)), _REPORT_HEADERS if path == "/report" else None)

    do_HEAD = do_GET  # noqa: N815

    def do_POST(self) -> None:  # noqa: N802
        """Answer a POST, or refuse it if the client may not edit."""
        path, _, query = self.path.partition("?")
        admission = self.server.access.admit(self.client_address[0], self.headers, query, is_write=True, is_code=False)
        response = admission.refusal or self._written(path, dict(parse_qsl(query)))
        self.send(response)
        if response.status != HTTPStatus.OK:
            self._linger()

    def _read(self, path: str, query: str) -> Response:
        """Answer a GET. An editor may see every page, and a viewer only the gateway's."""
        site = self.server.site
        if path == "/healthz":
            return site.health()
        script_or_style = self.server.code.get(path)
        client = self.client_address[0]
        admission = self.server.access.admit(
            client, self.headers, query, is_write=False, is_code=script_or_style is not None
        )
        if admission.refusal:
            return admission.refusal
        if script_or_style:
            return script_or_style
        fields = dict(parse_qsl(query))
        # The gateway's pages are open to viewers, whose home page is the map.
        if path == "/map" or (path == "/" and not admission.may_edit):
            return site.gateway_page("/", fields)
        if path not in site.readers:
            return site.gateway_page(path, fields)
        # What is left are the set-up pages, which are for editors only.
        if not admission.may_edit:
            return Response.text(HTTPStatus.FORBIDDEN, VIEW_ONLY)
        return site.readers[path](fields)

    def _linger(self) -> None:
        """Read and discard the rest of the request for a moment.

        Closing with the body unread would reset the connection, and the client would never see the error response.
        """
        deadline = time.monotonic() + _LINGER_SECONDS
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_WR)
            self.connection.settimeout(_LINGER_SECONDS)
            while time.monotonic() < deadline and self.connection.recv(2**16):
                pass

    def _written(self, path: str, query: Query) -> Response:
        """Answer an admitted POST. Its body is read only if its type and its size are acceptable."""
        writer = self.server.site.writers.get(path)
        if writer is None:
            return _not_found()
        # Form content types are refused to prevent cross-site requests. Any website can post a form here without a
        # preflight check, and an old browser sends no Origin header with it.
        if self.headers.get("Content-Type", "").partition(";")[0].strip().lower() in _FORM_TYPES:
            return Response.text(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "Send JSON or a file, with its Content-Type.")
        length = self.headers.get("Content-Length", "")
        # The limit of 19 digits keeps an absurdly long number away from `int`.
        if not (length.isascii() and length.isdecimal() and len(length) < 20):
            return Response.text(HTTPStatus.LENGTH_REQUIRED, "Send a Content-Length.")
        if int(length) > writer.largest:
            return Response.text(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"The limit is {writer.largest / 2**20:g} MB.")
        if int(length) <= _SMALL_BODY:
            return self._taken(writer, query, int(length))
        # Large bodies are read one at a time.
        if not self.server.upload_lock.acquire(blocking=False):
            return Response.text(HTTPStatus.TOO_MANY_REQUESTS, "Another upload is under way. Try again in a moment.")
        try:
            return self._taken(writer, query, int(length))
        finally:
            self.server.upload_lock.release()

    def _taken(self, writer: Writer, query: Query, length: int) -> Response:
        """Read the request's body of `length` bytes, and return the writer's answer to it."""
        body = self.rfile.read(length)
        if len(body) < length:
            return Response.text(HTTPStatus.BAD_REQUEST, "The upload was cut short. Try again.")
        return _answered(lambda: writer.answer(query, body))


def _not_found() -> Response:
    return Response.text(HTTPStatus.NOT_FOUND, "No such page.")


def _answered(answer: Callable[[], Response]) -> Response:
    """Return the result of `answer`, or an HTTP error response if it raises."""
    try:
        return answer()
    except InputError as error:
        return Response.text(HTTPStatus.BAD_REQUEST, str(error))
    except (SurefixError, OSError) as error:
        return Response.text(HTTPStatus.INTERNAL_SERVER_ERROR, str(error))
    except Exception:
        log.exception("A request failed. Serving goes on")
        return Response.text(HTTPStatus.INTERNAL_SERVER_ERROR, "That failed. The terminal says why.")
