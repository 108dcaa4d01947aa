"""An HTTP server that slow clients cannot tie up, and the headers that every page is sent with."""

import socket
import socketserver
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple

from surefix._base import InputError
from surefix._gateway.web.access import ListenAddress, Response

_MOST_CONNECTIONS = 32  # a browser opens up to six, so this is several viewers and a scraper
_HEADER_SECONDS = 5.0  # to send a request's line and headers, however steadily they trickle in
_REQUEST_SECONDS = 600.0  # for all the rest, which may be the upload of a plan over poor Wi-Fi
_HANDOVER_SECONDS = 1.0  # for the thread of a dropped connection to end
SECURITY_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'self'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class PageHandler(BaseHTTPRequestHandler):
    """Handles one request, within the server's deadlines. A subclass adds do_GET and answers with `send`."""

    server: "BoundedServer"
    timeout = 5  # seconds of silence, after which a client gives its thread back
    security_headers = SECURITY_HEADERS

    def parse_request(self) -> bool:
        """Read the headers, extend the connection's deadline, and return whether to answer the request.

        If the server dropped the connection meanwhile, the headers may be incomplete, so the request is not answered.
        """
        return super().parse_request() and self.server.set_deadline(self.connection, _REQUEST_SECONDS, is_idle=False)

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
        self.server.set_deadline(self.connection, _HEADER_SECONDS, is_idle=True)

    def log_message(self, format: str, *args: Any) -> None:  # noqa: A002
        """Log nothing, because a request line can hold the token."""


class _Deadline(NamedTuple):
    time: float
    is_idle: bool  # the client has yet to finish asking, or already has its answer


class BoundedServer(socketserver.ThreadingTCPServer):
    """Gives each connection a thread and a deadline. Past the limit, a new one replaces the one idle for longest.

    It listens once made, and answers after `start`. Raises InputError if it cannot listen at `address`.
    """

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = _MOST_CONNECTIONS

    def __init__(self, address: ListenAddress, handler: type[PageHandler]) -> None:
        self._free_threads = threading.BoundedSemaphore(_MOST_CONNECTIONS)
        self._deadlines: dict[socket.socket, _Deadline] = {}
        self._deadlines_lock = threading.Lock()
        self.address_family = socket.AF_INET6 if address.is_ipv6 else socket.AF_INET
        try:
            super().__init__((address.host, address.port), handler)
        except OSError as cause:
            raise InputError(f"--http {address}: cannot listen there ({cause.strerror}). Choose another.") from cause
        self.address = ListenAddress(address.host, self.server_address[1])

    @property
    def url(self) -> str:
        """Return the server's URL, with the port that was really taken and a closing slash."""
        return f"http://{self.address}/"

    def start(self) -> None:
        """Answer requests on a background thread, until `shutdown` or the end of the process."""
        threading.Thread(target=self.serve_forever, name="web", daemon=True).start()

    def set_deadline(self, connection: socket.socket, seconds: float, is_idle: bool) -> bool:
        """Set a connection's deadline to `seconds` from now. Return False if it has already been dropped."""
        with self._deadlines_lock:
            if connection not in self._deadlines:
                return False
            self._deadlines[connection] = _Deadline(time.monotonic() + seconds, is_idle)
            return True

    def service_actions(self) -> None:
        """Drop the connections that are past their deadlines. `serve_forever` calls this twice a second."""
        now = time.monotonic()
        with self._deadlines_lock:
            for connection in [one for one, deadline in self._deadlines.items() if deadline.time < now]:
                self._drop(connection)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """Reserve a thread for a new connection, and return False to refuse it if there is none."""
        has_thread = self._free_threads.acquire(blocking=False)
        if not has_thread and self._drop_longest_idle():
            has_thread = self._free_threads.acquire(timeout=_HANDOVER_SECONDS)
        if has_thread:
            with self._deadlines_lock:
                self._deadlines[request] = _Deadline(time.monotonic() + _HEADER_SECONDS, is_idle=True)
        return has_thread

    def finish_request(self, request: Any, client_address: Any) -> None:
        """Answer a connection, on its own thread."""
        try:
            with suppress(ConnectionError):
                super().finish_request(request, client_address)
        finally:
            with self._deadlines_lock:
                self._deadlines.pop(request, None)
            self._free_threads.release()

    def _drop_longest_idle(self) -> bool:
        """Drop the connection that has been idle for longest, and return whether there was one."""
        with self._deadlines_lock:
            idle = {connection: deadline for connection, deadline in self._deadlines.items() if deadline.is_idle}
            if idle:
                self._drop(min(idle, key=idle.__getitem__))
            return bool(idle)

    def _drop(self, connection: socket.socket) -> None:
        """Shut the connection's socket, so that its thread ends. Call this with the lock held."""
        del self._deadlines[connection]
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
