"""An HTTP server that cannot be made to start threads without end, and the headers that every page is sent with."""

import socket
import socketserver
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from typing import Any

from surefix._base import InputError
from surefix._gateway.web.access import ListenAddress, Response

_MOST_CONNECTIONS = 32  # a browser opens up to six, so this is several viewers and a scraper
SECURITY_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'self'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class PageHandler(BaseHTTPRequestHandler):
    """The base of a request handler. A subclass adds do_GET and the like, and answers with `send`."""

    timeout = 5  # seconds of silence, after which a client gives its thread back
    security_headers = SECURITY_HEADERS

    def send(self, response: Response, extra_headers: dict[str, str] | None = None) -> None:
        """Write the whole response, without its body if the request was HEAD."""
        content_headers = {"Content-Type": response.media_type, "Content-Length": str(len(response.body))}
        headers = self.security_headers | content_headers | (extra_headers or {})
        self.send_response(response.status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(response.body)

    def log_message(self, format: str, *args: Any) -> None:  # noqa: A002
        """Silent, because a request line can hold the token."""


class BoundedServer(socketserver.ThreadingTCPServer):
    """A thread for each connection, and a closed socket for any past the limit.

    It listens once made, and answers after `start`. Raises InputError if it cannot listen at `address`.
    """

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = _MOST_CONNECTIONS

    def __init__(self, address: ListenAddress, handler: type[PageHandler]) -> None:
        self._free_threads = threading.BoundedSemaphore(_MOST_CONNECTIONS)
        self.address_family = socket.AF_INET6 if address.is_ipv6 else socket.AF_INET
        try:
            super().__init__((address.host, address.port), handler)
        except OSError as cause:
            raise InputError(f"--http {address}: cannot listen there ({cause.strerror}). Choose another.") from cause
        self.address = ListenAddress(address.host, self.server_address[1])

    @property
    def url(self) -> str:
        """With the port that was really taken, and a closing slash."""
        return f"http://{self.address}/"

    def start(self) -> None:
        """Answer requests on a background thread, until `shutdown` or the end of the process."""
        threading.Thread(target=self.serve_forever, name="web", daemon=True).start()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._free_threads.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with suppress(ConnectionError):
                super().finish_request(request, client_address)
        finally:
            self._free_threads.release()
