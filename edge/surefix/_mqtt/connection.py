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

from surefix._base import SurefixError
from surefix._mqtt.buffered_client import BufferedClient, fits_paho
from surefix._mqtt.config import BrokerConfig, configure
from surefix._mqtt.messages import Deliver, Outgoing
from surefix._mqtt.plain_client import PlainClient

log = logging.getLogger(__name__)

_MAX_BACKLOG = 2**20  # bytes; about 3,000 fixes
_KEEPALIVE = 10  # seconds, as are the rest. A silent broker is given up after twice this
_KEEPALIVE_CHECK = 0.5
_CONNECT_TIMEOUT = 3.0  # the caller's loop stands still for as long
_PATIENCE = 10.0  # of the commands that do not reconnect
_GOODBYE = 2.0
_SHORT_TURN = 0.05


class Connection:
    """Subscribes to `subscriptions`, and calls `on_message(topic, payload, retained)` from within `turn`.

    A broker that refuses one of the `subscriptions` is of no use, but the `optional` ones can be done without.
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
        self._keepalive_due = 0.0
        client = _client_type()(f"surefix{os.urandom(8).hex()}", on_message)
        self._host, self._port = configure(client, config)
        self.address = f"{self._host}:{self._port}"
        client.connect_timeout = _CONNECT_TIMEOUT
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        if will:
            topic, payload, retained = will
            client.will_set(topic, payload, qos=1, retain=retained)
        self._client = client

    @property
    def is_open(self) -> bool:
        return self._client.socket() is not None

    @property
    def congested(self) -> bool:
        """Whether the broker has fallen so far behind that the caller should send no more for now."""
        return self._client.backlog > _MAX_BACKLOG

    def open(self) -> None:
        """Try once. `ready` follows in `turn`; on failure `problem` says why."""
        if self._awaits_optional:  # some brokers answer a forbidden subscription by hanging up
            self._do_without(self._optional)
        self._client.start_afresh()
        self.problem = "it closed the connection or did not answer; check the port, TLS and any client certificate"
        try:
            self._client.connect(self._host, self._port, _KEEPALIVE)
        except ssl.SSLCertVerificationError as cause:
            self.problem = f"its certificate was not accepted ({cause.verify_message}); check the host name and ca_file"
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
            self.problem = "the connection was lost"

    def send(self, messages: Iterable[Outgoing]) -> None:
        """Publish at QoS 0, in the next `turn`. Unless the connection is `ready`, the messages are dropped."""
        if self.ready:
            self._client.queue(messages)

    def connect(self) -> None:
        """Be ready, or raise SurefixError."""
        self.open()
        self._wait_until(lambda: self.ready)

    def drain(self) -> None:
        """Hand everything to the network, or raise SurefixError."""
        self.turn(0)
        self._wait_until(lambda: self.is_open and not self._client.backlog)

    def close(self) -> None:
        """Say goodbye, and give the broker a moment to read all that came before."""
        deadline = time.monotonic() + _GOODBYE
        while self.is_open and self._client.backlog and time.monotonic() < deadline:
            self.turn(_SHORT_TURN)
        self.ready = False
        self._awaits_optional = False
        connection = self._client.socket()
        if not isinstance(connection, socket.socket):
            return
        # Closing with input unread sends a reset, which can make the broker drop our last messages.
        with suppress(OSError), socket.socket(fileno=os.dup(connection.fileno())) as twin:
            self._client.say_goodbye()
            twin.settimeout(_GOODBYE / 2)
            while twin.recv(2**16) and time.monotonic() < deadline:
                pass

    def _wait_until(self, is_done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not is_done():
            if not self.is_open or time.monotonic() > deadline:
                cause = "it has stopped reading" if self.ready else self.problem
                raise SurefixError(f"Cannot use the broker at {self.address}: {cause}.")
            self.turn(_SHORT_TURN)

    def _on_connect(self, _client: Client, _data: Any, _flags: Any, code: ReasonCode, _properties: Any) -> None:
        if code.is_failure:
            self.problem = f"it refused the connection ({code}); check the username and password"
        elif self._subscriptions:
            self._subscribe(self._subscriptions)
        else:
            self._ask_for_optional()

    def _on_subscribe(self, client: Client, _data: Any, _id: int, codes: list[ReasonCode], _properties: Any) -> None:
        asked = self._optional if self._awaits_optional else self._subscriptions
        refused = [topic for topic, code in zip(asked, codes, strict=False) if code.is_failure]
        if self._awaits_optional:
            self._do_without(refused)
            self.ready = True
        elif refused:
            self.problem = f"it refused a subscription to {', '.join(refused)}; check its access rules"
            client.disconnect()
        else:
            self._ask_for_optional()

    def _ask_for_optional(self) -> None:
        if self._optional:
            self._awaits_optional = True
            self._subscribe(self._optional)
        else:
            self.ready = True

    def _subscribe(self, topics: Sequence[str]) -> None:
        self._client.subscribe([(topic, 0) for topic in topics])

    def _do_without(self, refused: Sequence[str]) -> None:
        self._awaits_optional = False
        if refused:
            log.warning("The broker did not grant a subscription to %s. Going on without it", ", ".join(refused))
            self._optional = [topic for topic in self._optional if topic not in refused]


@cache
def _client_type() -> type[PlainClient]:
    if fits_paho():
        return BufferedClient
    log.warning("This release of paho-mqtt is not as Surefix expects inside, so MQTT takes a slower path")
    return PlainClient
