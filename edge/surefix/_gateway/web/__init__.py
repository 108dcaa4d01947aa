"""The gateway's read-only pages: the map, health and metrics."""

from surefix._gateway.web.server import WebServer

__all__ = ["WebServer"]
