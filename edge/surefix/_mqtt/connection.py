"""One MQTT connection, driven from the caller's own loop with no thread of its own."""

import logging
import os
import socket
import ssl
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.reasoncodes import ReasonCode

from surefix._base import InputError, SurefixError
from surefix._mqtt.buffered_client import BufferedClient, fits_paho
from surefix._mqtt.config import BrokerConfig, Login
from surefix._mqtt.messages import Deliver, Outgoing
from surefix._mqtt.plain_client import PlainClient
from surefix._mqtt.tls import tls_problem

log = logging.getLogger(__name__)

CONNECTION_LOST = "the connection was lost"

_MAX_BACKLOG = 2**20  # bytes; about 3,000 fixes
_KEEPALIVE = 10  # seconds; a silent broker is given up after twice this
_KEEPALIVE_CHECK = 0.5  # seconds between calls of paho's keep-alive timer
_CONNECT_TIMEOUT = 3.0  # seconds; the caller's loop is blocked for up to this long
_COMMAND_TIMEOUT = 10.0  # seconds that `connect` and `drain` wait before they raise
_DISCONNECT_TIMEOUT = 2.0  # seconds
_SHORT_TURN = 0.05  # seconds
# Some brokers refuse a subscription by hanging up. After this many such drops in a row, the optional ones are skipped.
_DROPS_MEAN_REFUSAL = 3
# The keys are paho's names for the broker's refusals. Any other refusal is about the login.
_ADVICE_BY_REFUSAL = {
    "Server unavailable": "it may be starting, overloaded or at its limit of connections, so check its log",
    "Client identifier not valid": "let it accept client ids that start with `surefix`",
    "Unsupported protocol version": "let it accept MQTT 3.1.1",
}


class Connection:
    """Connects to a broker, subscribes, and calls `on_message(topic, payload, retained)` from within `turn`.

    The connection fails if the broker refuses one of the `subscriptions`. It goes on without any `optional` one that is
    refused. `will` is the last will, which the broker publishes if the connection breaks.

    Raises InputError for a bad URL, password file or TLS file.
    """

    def __init__(
        self,
        config: BrokerConfig,
        subscriptions: Sequence[str] = (),
        on_message: Deliver = lambda *_: None,
        will: Outgoing | None = None,
        optional: Sequence[str] = (),
    ) -> None:
        self.ready = False  # connected, and subscribed to everything
        self.problem = "not connected yet"
        self._subscriptions = subscriptions
        self._optional = optional
        self._awaits_optional = False
        self._drops_at_optional = 0
        self._keepalive_due = 0.0
        self._config = config
        self._on_message = on_message
        self._will = will
        self._warnings: set[str] = set()
        self._client_id = f"surefix{os.urandom(8).hex()}"
        self._login = Login(config)
        self.address = f"{self._login.host}:{self._login.port}"
        self._client = self._new_client()

    @property
    def is_open(self) -> bool:
        """Return whether a socket is open, even if the broker has yet to accept the login."""
        return self._client.socket() is not None

    @property
    def congested(self) -> bool:
        """Return whether the broker has fallen so far behind that the caller should send no more for now."""
        return self._client.backlog > _MAX_BACKLOG

    def reload_login(self) -> bool:
        """Read the password and TLS files again for the next `open`, and return whether they have changed.

        If the new files cannot be used, the earlier login is kept. That happens, for example, when a certificate has
        been replaced and its key not yet.
        """
        try:
            if not self._login.is_outdated():
                return False
            self._login = Login(self._config)
        except InputError as error:
            self._warn_once(f"{error} Until then, what was read before is used")
            return False
        return True

    def open(self) -> None:
        """Start one attempt to connect, with the password and TLS files as they are now.

        If it succeeds, `ready` becomes true in a later `turn`. If it fails, `problem` says why.
        """
        # Count it if the last connection ended while it was waiting for the optional subscriptions.
        self._drops_at_optional += self._awaits_optional
        self._awaits_optional = False
        self.reload_login()
        self._client = self._new_client()
        self.problem = "it closed the connection or did not answer; check the port, TLS and any client certificate"
        try:
            self._client.connect(self._login.host, self._login.port, _KEEPALIVE)
        except ssl.SSLError as cause:
            self.problem = tls_problem(cause)
        except (OSError, UnicodeError) as cause:
            self.problem = f"{cause}; check that the broker is running there"
        connection = self._client.socket()
        if isinstance(connection, socket.socket):
            with suppress(OSError):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def turn(self, timeout: float) -> None:
        """Write what is waiting, then read what has come, waiting at most `timeout` seconds for it."""
        if not self.is_open:
            return
        self._client.exchange(timeout)
        now = time.monotonic()
        if now >= self._keepalive_due:
            self._keepalive_due = now + _KEEPALIVE_CHECK
            self._client.loop_misc()
        if self.ready and not self.is_open:
            self.ready = False
            self.problem = CONNECTION_LOST

    def send(self, messages: Iterable[Outgoing]) -> None:
        """Publish at QoS 0, in the next `turn`. Unless the connection is `ready`, the messages are dropped."""
        if self.ready:
            self._client.queue(messages)

    def connect(self) -> None:
        """Connect and subscribe, or raise SurefixError."""
        self.open()
        self._wait_until(lambda: self.ready)

    def drain(self) -> None:
        """Wait until every message has been written to the socket, or raise SurefixError."""
        self.turn(0)
        self._wait_until(lambda: self.is_open and not self._client.backlog)

    def close(self) -> None:
        """Disconnect cleanly, and give the broker a moment to read all that was sent before."""
        deadline = time.monotonic() + _DISCONNECT_TIMEOUT
        while self.is_open and self._client.backlog and time.monotonic() < deadline:
            self.turn(_SHORT_TURN)
        self.ready = False
        self._awaits_optional = False
        connection = self._client.socket()
        if not isinstance(connection, socket.socket):
            return
        # Closing a socket with unread input sends a TCP reset, which can make the broker drop our last messages. So a
        # duplicate of the socket stays open after paho closes its own, and is read until the broker hangs up.
        with suppress(OSError), socket.fromfd(connection.fileno(), connection.family, connection.type) as twin:
            self._client.send_disconnect()
            twin.settimeout(_DISCONNECT_TIMEOUT / 2)
            while twin.recv(2**16) and time.monotonic() < deadline:
                pass

    def _new_client(self) -> PlainClient:
        """Return a new paho client. Each connection gets its own, because a client's TLS context cannot be replaced."""
        client = _client_type()(self._client_id, self._on_message)
        if self._login.username:
            client.username_pw_set(self._login.username, self._login.password)
        if self._login.tls:
            client.tls_set_context(self._login.tls)
        client.connect_timeout = _CONNECT_TIMEOUT
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        if self._will:
            topic, payload, retained = self._will
            client.will_set(topic, payload, qos=1, retain=retained)
        return client

    def _wait_until(self, is_done: Callable[[], bool]) -> None:
        """Run the connection until `is_done()`. Raises SurefixError if it closes or the time runs out."""
        deadline = time.monotonic() + _COMMAND_TIMEOUT
        while not is_done():
            if not self.is_open or time.monotonic() > deadline:
                cause = "it has stopped reading" if self.ready else self.problem
                raise SurefixError(f"Cannot use the broker at {self.address}: {cause}.")
            self.turn(_SHORT_TURN)

    def _on_connect(self, _client: Client, _data: Any, _flags: Any, code: ReasonCode, _properties: Any) -> None:
        """Take the broker's answer to the login: note a refusal, or go on to subscribe."""
        if code.is_failure:
            advice = _ADVICE_BY_REFUSAL.get(str(code), "check the username and password")
            self.problem = f"it refused the connection ({code}); {advice}"
            return
        self.problem = "it accepted the login, and then hung up or fell silent; check its log and its access rules"
        if self._subscriptions:
            self._subscribe(self._subscriptions)
        else:
            self._ask_for_optional()

    def _on_subscribe(self, client: Client, _data: Any, _id: int, codes: list[ReasonCode], _properties: Any) -> None:
        """Take the broker's answer to a subscription. Only the refusal of a required topic ends the connection."""
        asked = self._optional if self._awaits_optional else self._subscriptions
        refused = [topic for topic, code in zip(asked, codes, strict=False) if code.is_failure]
        if self._awaits_optional:
            self._go_on_without(refused)
        elif refused:
            self.problem = f"it refused a subscription to {', '.join(refused)}; check its access rules"
            client.disconnect()
        else:
            self._ask_for_optional()

    def _ask_for_optional(self) -> None:
        """Subscribe to the optional topics, or become ready if there are none or asking keeps ending the link."""
        if self._drops_at_optional >= _DROPS_MEAN_REFUSAL:
            self._go_on_without(self._optional)
        elif self._optional:
            self._awaits_optional = True
            self._subscribe(self._optional)
        else:
            self.ready = True

    def _subscribe(self, topics: Sequence[str]) -> None:
        self._client.subscribe([(topic, 0) for topic in topics])

    def _go_on_without(self, refused: Sequence[str]) -> None:
        """Become ready without these optional subscriptions. The next connection asks for them again."""
        self._awaits_optional = False
        self._drops_at_optional = 0
        self.ready = True
        if refused:
            self._warn_once(f"The broker did not grant a subscription to {', '.join(refused)}. Going on without it")

    def _warn_once(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            log.warning("%s", message)


@cache
def _client_type() -> type[PlainClient]:
    """Return the fast, buffered client if this release of paho suits it, and otherwise the plain one."""
    if fits_paho():
        return BufferedClient
    log.warning("This release of paho-mqtt is not as Surefix expects inside, so MQTT takes a slower path")
    return PlainClient
