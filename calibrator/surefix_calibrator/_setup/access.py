"""Decides who may view the site and who may change it, and lists the addresses that a phone can open."""

import ipaddress
import secrets
import socket
import struct
import sys
from contextlib import suppress
from email.message import Message
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import quote, urlsplit

from surefix._base import InputError, read_secret
from surefix._gateway.web import Guard, ListenAddress, Response
from surefix_calibrator._setup.folder import TOKEN_FILE, VIEW_TOKEN_FILE, Folder

VIEW_ONLY = "This token may only view the map."

_TOKEN_BYTES = 16
_GET_INTERFACE_ADDRESS = 0x8915  # Linux's SIOCGIFADDR
_VIRTUAL_INTERFACES = ("docker", "br-", "veth", "virbr", "tun", "wg")  # which a phone is least likely to reach


class PageOptions(NamedTuple):
    """Where the page listens, and the address of a proxy that has already checked who its users are."""

    address: ListenAddress
    trusted_proxy: str | None = None


class Admission(NamedTuple):
    """Holds the verdict on a request. The request is admitted if there is no `refusal`."""

    refusal: Response | None = None
    may_edit: bool = False


class Access:
    """Checks each request's Host, Origin and token. Raises InputError for a short token or a bad proxy address.

    If the page listens beyond loopback and no token is given, one is generated. Whenever there is a token for editing,
    a second token is generated that may only view. Generated tokens are kept in the folder, so that a phone's page
    works again after a restart.
    """

    def __init__(self, options: PageOptions, given_token: str | None, folder: Folder) -> None:
        self._address = options.address
        self._proxy = _proxy_address(options.trusted_proxy) if options.trusted_proxy else None
        self.token = given_token
        if not given_token and not options.address.is_loopback:
            self.token = _lasting_token(folder, TOKEN_FILE)
        self._editors = Guard(options.address, self.token)
        self.view_token = _lasting_token(folder, VIEW_TOKEN_FILE) if self.token else None
        self._viewers = Guard(options.address, self.view_token)

    def admit(self, client: str, headers: Message, query: str, is_write: bool, is_code: bool) -> Admission:
        """Judge a request from the IP address `client`. A script or a style sheet (`is_code`) needs no token."""
        if is_write and _is_from_another_site(headers):
            return _forbidden("Only Surefix's own page may change things.")
        if self._proxy and _plain_address(client) == self._proxy:
            return Admission(may_edit=True)
        if not _is_own_host(headers.get("Host", ""), self._address):
            return _forbidden("Open this page at the address that `surefix run` printed.")
        # Try the editors' token first, and then the viewers', which allows only reading.
        refusal = self._editors.refusal(headers, query, is_code=is_code)
        if refusal is None:
            return Admission(may_edit=True)
        if self._viewers.refusal(headers, query):
            return Admission(refusal)
        return _forbidden(VIEW_ONLY) if is_write else Admission()


def _forbidden(reason: str) -> Admission:
    return Admission(Response.text(HTTPStatus.FORBIDDEN, reason))


def page_urls(address: ListenAddress, token: str | None) -> list[str]:
    """Return the addresses at which the page can be opened, the likeliest first."""
    hosts = [address.host]
    if address.host in ("0.0.0.0", "::"):
        hosts = _own_addresses() or [socket.gethostname()]
    query = f"?token={quote(token, safe='')}" if token else ""
    return [f"http://{ListenAddress(host, address.port)}/{query}" for host in hosts]


def _lasting_token(folder: Folder, name: str) -> str | None:
    """Return the token in the folder's file of this name. If the file is missing or empty, generate one first."""
    path = folder / name
    if not path.exists() or not path.stat().st_size:
        folder.write(name, secrets.token_urlsafe(_TOKEN_BYTES).encode())
    return read_secret(str(path), "")


def _proxy_address(text: str) -> str:
    """Return the --trust-proxy address in one spelling. Raises InputError if it is not an IP address."""
    try:
        return _plain_address(text)
    except ValueError:
        raise InputError(f"--trust-proxy {text}: give the proxy's one IP address, such as 172.30.32.2.") from None


def _plain_address(text: str) -> str:
    """Return an IP address in one spelling. A server on [::] sees an IPv4 client as ::ffff:a.b.c.d."""
    address = ipaddress.ip_address(text)
    return str(getattr(address, "ipv4_mapped", None) or address)


def _is_from_another_site(headers: Message) -> bool:
    """Return whether the browser's headers show that another website made the request."""
    host = headers.get("Host", "").lower()
    origin = headers.get("Origin")
    is_own_origin = origin is None or origin.lower() in (f"http://{host}", f"https://{host}")
    return not is_own_origin or headers.get("Sec-Fetch-Site", "same-origin") != "same-origin"


def _is_own_host(host: str, address: ListenAddress) -> bool:
    """Return whether the Host header names this machine, and not another site whose name was pointed here."""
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
    """Return this machine's IPv4 addresses on Linux, as its kernel lists them. Nothing is sent."""
    if sys.platform != "linux":
        return []
    import fcntl

    names = sorted((name for _, name in socket.if_nameindex()), key=_is_virtual)
    addresses = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        for name in names:
            with suppress(OSError):  # an interface without an address
                # The answer is a `struct ifreq`, whose bytes 20 to 23 hold the IPv4 address.
                answer = fcntl.ioctl(handle, _GET_INTERFACE_ADDRESS, struct.pack("256s", name.encode()))
                addresses.append(ipaddress.IPv4Address(answer[20:24]))
    return [str(address) for address in addresses if not address.is_loopback]


def _is_virtual(interface: str) -> bool:
    # The bridge br-lan has a virtual-looking name, but on OpenWrt it is the real local network.
    return interface != "br-lan" and interface.startswith(_VIRTUAL_INTERFACES)
