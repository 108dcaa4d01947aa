"""The gateway's read-only routes: the map, the API, /healthz and /metrics."""

import logging
from collections.abc import Callable
from email.message import Message
from http import HTTPStatus
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import PurePosixPath
from urllib.parse import parse_qsl

import msgspec

from surefix._base import read_secret
from surefix._gateway.config import Config
from surefix._gateway.service import Daemon
from surefix._gateway.web.access import Guard, ListenAddress, Response
from surefix._gateway.web.api import api_response
from surefix._gateway.web.bounded_server import BoundedServer, PageHandler
from surefix._gateway.web.map_data import live_view, site_layout

log = logging.getLogger(__name__)

_MAP_FILES = resources.files(__package__) / "map"
_CODE_TYPES = {".js": "text/javascript; charset=utf-8", ".css": "text/css; charset=utf-8"}
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class WebServer(BoundedServer):
    """Serves a gateway's map, API, health and metrics at `config.http`. `hints` returns the advice to show.

    Raises InputError for a bad address or a missing token.
    """

    def __init__(self, config: Config, daemon: Daemon, hints: Callable[[], list[str]] = list) -> None:
        address = ListenAddress.parse(config.http or "")
        self._guard = Guard(address, read_secret(config.http_token_file, "SUREFIX_HTTP_TOKEN"))
        self._pages = GatewayPages(daemon, hints)
        super().__init__(address, _Handler)
        log.info("Map at %s", self.url)

    def respond(self, target: str, headers: Message) -> Response:
        """Return the answer to a GET of `target`, which is a path with its query."""
        path, _, query = target.partition("?")
        if path == "/healthz":
            return self._pages.health()
        refusal = self._guard.refusal(headers, query, is_code=path in self._pages.code)
        return refusal or self._pages.page(path, dict(parse_qsl(query)))


class GatewayPages:
    """Answers the read-only routes, for `serve` and for `run`. The caller has already admitted the request."""

    def __init__(self, daemon: Daemon, hints: Callable[[], list[str]]) -> None:
        self.code = scripts_and_styles()
        self._daemon = daemon
        self._hints = hints

    def health(self) -> Response:
        """Return the answer to /healthz."""
        fault = self._daemon.fault
        if fault:
            return Response.text(HTTPStatus.SERVICE_UNAVAILABLE, fault)
        return Response.text(HTTPStatus.OK, "ok")

    def page(self, path: str, query: dict[str, str]) -> Response:
        """Return the answer to a GET of any other path."""
        engine = self._daemon.gateway.engine
        if path == "/":
            return Response(HTTPStatus.OK, "text/html; charset=utf-8", (_MAP_FILES / "map.html").read_bytes())
        if path in self.code:
            return self.code[path]
        if path == "/metrics":
            # The Prometheus client costs memory, which a gateway that nobody scrapes should not pay.
            from surefix._gateway.web.metrics import metrics_page

            return Response(HTTPStatus.OK, _METRICS_TYPE, metrics_page(self._daemon))
        if path == "/map/site":
            return _json(site_layout(engine))
        if path == "/map/live":
            return _json(live_view(self._daemon, self._hints(), query.get("search", ""), query.get("selected", "")))
        if answer := api_response(self._daemon, path, query):
            return answer
        images = engine.site.images if engine.site else []
        for number, (media_type, image) in enumerate(images):
            if path == f"/map/plans/{number}":
                return Response(HTTPStatus.OK, media_type, image)
        return Response.text(HTTPStatus.NOT_FOUND, "No such page.")


class _Handler(PageHandler):
    server: WebServer

    def do_GET(self) -> None:  # noqa: N802
        """Answer one GET request."""
        self.send(self.server.respond(self.path, self.headers))

    do_HEAD = do_GET  # noqa: N815


def scripts_and_styles(folder: Traversable = _MAP_FILES) -> dict[str, Response]:
    """Return a response for each script and style sheet in a folder, by its URL path.

    Requests are looked up in this table, so a path from a client is never used to open a file.
    """
    responses = {}
    for file in folder.iterdir():
        media_type = _CODE_TYPES.get(PurePosixPath(file.name).suffix)
        if media_type:
            responses[f"/{file.name}"] = Response(HTTPStatus.OK, media_type, file.read_bytes())
    return responses


def _json(content: object) -> Response:
    return Response(HTTPStatus.OK, "application/json", msgspec.json.encode(content))
