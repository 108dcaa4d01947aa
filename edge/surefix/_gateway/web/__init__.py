"""The gateway's read-only pages (the map, health and metrics), and the HTTP plumbing that the set-up page shares."""

from surefix._gateway.web.access import SHORTEST_TOKEN, Guard, ListenAddress, Response
from surefix._gateway.web.bounded_server import SECURITY_HEADERS, BoundedServer, PageHandler
from surefix._gateway.web.server import GatewayPages, WebServer, scripts_and_styles

__all__ = [
    "SECURITY_HEADERS",
    "SHORTEST_TOKEN",
    "BoundedServer",
    "GatewayPages",
    "Guard",
    "ListenAddress",
    "PageHandler",
    "Response",
    "WebServer",
    "scripts_and_styles",
]
