"""Decides who may open a page, and parses the address that it listens on.

Positions are personal data, so any address but loopback requires a token. Without a token, the Host header must name
this machine. That stops DNS rebinding, in which a web page reads ours by pointing its own name at 127.0.0.1.
"""

import hmac
import ipaddress
from email.message import Message
from http import HTTPStatus
from typing import NamedTuple, Self
from urllib.parse import parse_qs

from surefix._base import InputError

SHORTEST_TOKEN = 16  # characters; far beyond what can be guessed over a network
_HIGHEST_PORT = 65535
_MOST_AUTHORIZATIONS = 2  # the client's and a proxy's; more would be a way to guess faster


class Response(NamedTuple):
    """Holds a whole HTTP response."""

    status: HTTPStatus
    media_type: str
    body: bytes

    @classmethod
    def text(cls, status: HTTPStatus, line: str) -> Self:
        """Return a response that is one line of plain text."""
        return cls(status, "text/plain; charset=utf-8", f"{line}\n".encode())


class ListenAddress(NamedTuple):
    """Says where a server listens. An IPv6 `host` has no brackets, and port 0 is any free port."""

    host: str
    port: int

    @classmethod
    def parse(cls, address: str) -> Self:
        """Read the value of --http: HOST:PORT, [IPV6]:PORT, or a port alone for loopback. Raises InputError."""
        if address.isdecimal():
            host, port = _split_host_and_port(f":{address}")
        else:
            host, port = _split_host_and_port(address)
        if not port.isdecimal() or int(port) > _HIGHEST_PORT:
            raise InputError(f"--http {address}: give HOST:PORT, such as 127.0.0.1:8080.")
        return cls(host or "127.0.0.1", int(port))

    @property
    def is_loopback(self) -> bool:
        """Return whether only this machine can connect."""
        return _is_loopback(self.host)

    @property
    def is_ipv6(self) -> bool:
        """Return whether the host is an IPv6 address."""
        return ":" in self.host

    def __str__(self) -> str:
        host = f"[{self.host}]" if self.is_ipv6 else self.host
        return f"{host}:{self.port}"


class Guard:
    """Admits requests that carry `token`, or, if it is None, those addressed to a loopback name.

    Raises InputError if `address` is not loopback and the token is missing or short.
    """

    def __init__(self, address: ListenAddress, token: str | None) -> None:
        if not address.is_loopback and len(token or "") < SHORTEST_TOKEN:
            raise InputError(
                f"--http {address}: positions are personal data, so an address other than loopback needs a token "
                f"of {SHORTEST_TOKEN} characters or more. Pass --http-token-file, or set SUREFIX_HTTP_TOKEN."
            )
        self._token = token

    def refusal(self, headers: Message, query: str, *, is_code: bool = False) -> Response | None:
        """Return the response that turns a request away, or None to admit it.

        `query` is what follows the "?". A script or style sheet (`is_code`) needs no token: it holds no data, and a
        browser does not pass the page's token on to it.
        """
        if self._token is None:
            host, _ = _split_host_and_port(headers.get("Host", ""))
            if _is_loopback(host):
                return None
            return Response.text(HTTPStatus.FORBIDDEN, "Open this page as localhost, or give the gateway a token.")
        token = self._token.encode()
        if is_code or any(hmac.compare_digest(offer.encode(), token) for offer in _offered_tokens(headers, query)):
            return None
        return Response.text(HTTPStatus.UNAUTHORIZED, "Add ?token=... to the address, or send it as a bearer token.")


def _offered_tokens(headers: Message, query: str) -> list[str]:
    """Return every token that a request carries, since a proxy may add an Authorization header of its own."""
    offers = parse_qs(query).get("token", [])[:1]
    for header in headers.get_all("Authorization", [])[:_MOST_AUTHORIZATIONS]:
        credentials = str(header).strip()
        scheme, _, rest = credentials.partition(" ")
        offers.append(rest.strip() if scheme.lower() == "bearer" else credentials)
    return offers


def _split_host_and_port(address: str) -> tuple[str, str]:
    """Return the host and the port. Either may be empty."""
    if address.startswith("["):
        host, _, rest = address[1:].partition("]")
        if not rest or rest.startswith(":"):
            return host, rest[1:]
        return address, ""
    host, _, port = address.partition(":")
    return host, port


def _is_loopback(host: str) -> bool:
    if host.lower() == "localhost":
        return True
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
