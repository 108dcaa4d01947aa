"""One MQTT connection, driven from the caller's own loop with no thread of its own."""

import os
import select
import socket
import ssl
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import unquote, urlsplit

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from surefix._base import InputError, SurefixError, read_secret
from surefix._mqtt.buffered_client import BufferedClient
from surefix._mqtt.config import BrokerConfig
from surefix._mqtt.messages import Outgoing

_KEEPALIVE = 10
_MAX_UNSENT = 2**20
_READS_PER_TURN = 4096
_PATIENCE = 10.0  # of the commands that do not reconnect


class Connection:
    def __init__(
        self,
        config: BrokerConfig,
        subscriptions: Sequence[str] = (),
        on_message: Callable[[str, bytes, bool], None] = lambda *_: None,
        will: Outgoing | None = None,
    ) -> None:
        self.ready = False  # connected, and subscribed to everything
        self.problem = "not connected yet"
        self._subscriptions, self._deliver = subscriptions, on_message
        self._client = client = BufferedClient(CallbackAPIVersion.VERSION2, f"surefix{os.urandom(8).hex()}")
        client.reset_buffers()
        self._host, self._port = _configure(client, config)
        self.address = f"{self._host}:{self._port}"
        client.connect_timeout = 3
        client.on_connect, client.on_subscribe, client.on_message = (
            self._on_connect,
            self._on_subscribe,
            self._on_message,
        )
        if will:
            client.will_set(will[0], will[1], qos=1, retain=will[2])

    @property
    def is_open(self) -> bool:
        return self._client.socket() is not None

    @property
    def congested(self) -> bool:
        return len(self._client.unsent) > _MAX_UNSENT

    def open(self) -> None:
        """Try once. `ready` follows in `turn`; on failure `problem` says why."""
        self._client.reset_buffers()
        self.problem = "it closed the connection or did not answer; check the port, TLS and any client certificate"
        try:
            self._client.connect(self._host, self._port, _KEEPALIVE)
        except ssl.SSLCertVerificationError as cause:
            self.problem = f"its certificate was not accepted ({cause.verify_message}); check the host name and ca_file"
        except (OSError, UnicodeError) as cause:
            self.problem = f"{cause}; check that the broker is running there"
        if isinstance(connection := self._client.socket(), socket.socket):
            with suppress(OSError):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def turn(self, timeout: float) -> None:
        """Write what is waiting, then read what has come, waiting at most `timeout` for it."""
        client = self._client
        if (connection := client.socket()) is None:
            return
        client.loop_write()
        client.flush()
        if client.drained:
            select.select([connection], [connection] if client.unsent else [], [], timeout)
        read = 0
        while read < _READS_PER_TURN and not client.loop_read() and not client.drained:
            read += 1 + client.take_publishes(self._deliver)
        client.loop_misc()
        if self.ready and not self.is_open:
            self.ready, self.problem = False, "the connection was lost"

    def send(self, messages: Iterable[Outgoing]) -> None:
        for message in messages if self.ready else ():
            self._client.queue_publish(*message)

    def connect(self) -> None:
        """Be ready, or raise."""
        self.open()
        self._wait_until(lambda: self.ready)

    def drain(self) -> None:
        """Hand everything to the network, or raise."""
        self.turn(0)
        self._wait_until(lambda: self.is_open and not self._client.unsent)

    def close(self) -> None:
        """Say goodbye, and give the broker a moment to read all that came before."""
        if not isinstance(connection := self._client.socket(), socket.socket):
            return
        deadline = time.monotonic() + 2
        while self.is_open and self._client.unsent and time.monotonic() < deadline:
            self.turn(0.05)
        self.ready, self._client.write_through = False, True
        # Closing with input unread sends a reset, which can make the broker drop our last messages.
        with suppress(OSError), socket.socket(fileno=os.dup(connection.fileno())) as twin:
            self._client.disconnect()
            twin.settimeout(1)
            while twin.recv(2**16) and time.monotonic() < deadline:
                pass

    def _wait_until(self, done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not done():
            if not self.is_open or time.monotonic() > deadline:
                cause = "it has stopped reading" if self.ready else self.problem
                raise SurefixError(f"Cannot use the broker at {self.address}: {cause}.")
            self.turn(0.05)

    def _on_connect(self, client: Client, _data: Any, _flags: Any, code: ReasonCode, _properties: Any) -> None:
        if code.is_failure:
            self.problem = f"it refused the connection ({code}); check the username and password"
        elif self._subscriptions:
            client.subscribe([(topic, 0) for topic in self._subscriptions])
        else:
            self.ready = True

    def _on_subscribe(self, client: Client, _data: Any, _id: int, codes: list[ReasonCode], _properties: Any) -> None:
        refused = [topic for topic, code in zip(self._subscriptions, codes, strict=False) if code.is_failure]
        self.ready = not refused
        if refused:
            self.problem = f"it refused a subscription to {', '.join(refused)}; check its access rules"
            client.disconnect()

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        try:
            topic = message.topic
        except UnicodeDecodeError:
            topic = ""
        self._deliver(topic, bytes(message.payload), message.retain)


def _configure(client: Client, config: BrokerConfig) -> tuple[str, int]:
    """Set credentials and TLS, and return the host and port. The URL is never quoted: it may hold a password."""
    try:
        url = urlsplit(config.broker)
        port = url.port
        if url.scheme not in ("mqtt", "mqtts") or not url.hostname or port == 0 or url.path.strip("/"):
            raise ValueError
    except ValueError:
        raise InputError("The broker must be given as mqtt://HOST:PORT or mqtts://HOST:PORT.") from None
    if url.password:
        raise InputError("A password in the broker URL shows in the process list. Use --password-file instead.")
    username = config.username or unquote(url.username or "") or os.environ.get("SUREFIX_MQTT_USERNAME")
    if username:
        client.username_pw_set(username, read_secret(config.password_file, "SUREFIX_MQTT_PASSWORD"))
    elif config.password_file:
        raise InputError("A password file needs a username too. Pass --username.")
    tls_files = [name for name in (config.ca_file, config.cert_file, config.key_file) if name]
    if url.scheme == "mqtt":
        if tls_files:
            raise InputError(f"{tls_files[0]} is for TLS, but the broker URL is plain mqtt://. Use mqtts://.")
        return url.hostname, port or 1883
    if config.key_file and not config.cert_file:
        raise InputError("A key file needs its client certificate too. Pass --cert-file.")
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
        if config.cert_file:
            context.load_cert_chain(config.cert_file, config.key_file, password="")
    except OSError as cause:
        raise InputError(f"{', '.join(tls_files)}: cannot be loaded ({cause}). Give unencrypted PEM files.") from cause
    client.tls_set_context(context)
    return url.hostname, port or 8883
