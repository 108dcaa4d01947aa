"""The address to give a phone, the token in it, and which requests come from the page at that address."""

import ipaddress
import os
import secrets
import socket
import struct
import sys
from contextlib import suppress
from email.message import Message
from http import HTTPStatus
from pathlib import Path
from urllib.parse import quote, urlsplit

from surefix._base import SurefixError, read_secret
from surefix._gateway.web import ListenAddress, Response

_TOKEN_BYTES = 16
_GET_INTERFACE_ADDRESS = 0x8915  # Linux's SIOCGIFADDR
_VIRTUAL_INTERFACES = ("docker", "br-", "veth", "virbr", "tun", "wg")  # which a phone is least likely to reach


def token_for(address: ListenAddress, given: str | None, path: Path) -> str | None:
    """The `given` token, or else one of set-up's own if the address needs any.

    That is kept at `path`, so that a phone's page works again after a restart.
    """
    if given or address.is_loopback:
        return given
    if not path.exists() or not path.stat().st_size:
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
        except OSError as cause:
            raise SurefixError(f"{path}: could not be written ({cause.strerror}).") from cause
        with os.fdopen(descriptor, "w") as file:
            file.write(secrets.token_urlsafe(_TOKEN_BYTES))
    return read_secret(str(path), "")


def page_urls(address: ListenAddress, token: str | None) -> list[str]:
    """Where the page can be opened, the likeliest first."""
    hosts = [address.host]
    if address.host in ("0.0.0.0", "::"):
        hosts = _own_addresses() or [socket.gethostname()]
    query = f"?token={quote(token, safe='')}" if token else ""
    return [f"http://{ListenAddress(host, address.port)}/{query}" for host in hosts]


def foreign_refusal(headers: Message, address: ListenAddress, is_write: bool) -> Response | None:
    """The response that turns away a request to another site's name, or a write from another site's page."""
    host = headers.get("Host", "")
    if not _is_own_host(host, address):
        return Response.text(HTTPStatus.FORBIDDEN, "Open this page at the address that `surefix setup` printed.")
    origin = headers.get("Origin")
    is_own_origin = origin is None or origin.lower() in (f"http://{host.lower()}", f"https://{host.lower()}")
    is_own_site = headers.get("Sec-Fetch-Site", "same-origin") == "same-origin"
    if is_write and not (is_own_origin and is_own_site):
        return Response.text(HTTPStatus.FORBIDDEN, "Only the set-up page itself may change things.")
    return None


def _is_own_host(host: str, address: ListenAddress) -> bool:
    """A numeric address cannot be another site's name that was pointed here."""
    try:
        name = urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return False
    with suppress(ValueError):
        ipaddress.ip_address(name)
        return True
    machine = socket.gethostname().lower()
    return name in ("localhost", address.host.lower(), machine, f"{machine}.local", f"{machine}.lan")


def _own_addresses() -> list[str]:
    """This machine's IPv4 addresses on Linux, as its kernel lists them. Nothing is sent."""
    if sys.platform != "linux":
        return []
    import fcntl

    names = sorted((name for _, name in socket.if_nameindex()), key=_is_virtual)
    addresses = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        for name in names:
            with suppress(OSError):  # an interface without an address
                answer = fcntl.ioctl(handle, _GET_INTERFACE_ADDRESS, struct.pack("256s", name.encode()))
                addresses.append(ipaddress.IPv4Address(answer[20:24]))
    return [str(address) for address in addresses if not address.is_loopback]


def _is_virtual(interface: str) -> bool:
    # OpenWrt's own network is the bridge br-lan.
    return interface != "br-lan" and interface.startswith(_VIRTUAL_INTERFACES)
