"""Keeps the gateway connected to its broker, and says in the log and in `fault` why it is not."""

import logging
import time
from collections.abc import Callable

from surefix._gateway.core import Gateway
from surefix._mqtt import CONNECTION_LOST, Backoff, Connection, Outgoing

log = logging.getLogger(__name__)

_IDLE_WAIT = 0.05  # seconds; half of the core's tick
# The echo is the gateway's own "online" status, when the broker delivers it back.
_ECHO_WAIT = 2.0  # seconds, after which a missing echo is a fault
_ECHO_RETRY = 5.0  # seconds, after which the status is sent again
_HANG_UPS_BY_CHANCE = 2  # in a row, as when a broker is restarted twice
_HANGS_UP = (
    "it keeps hanging up just after connecting; check its packet size limit (max_packet_size), that no other client "
    "has the same id or login (use_username_as_clientid), and that its access rules allow what the gateway publishes"
)


class BrokerLink:
    """Carries messages between a gateway and its broker. `now` is the gateway's clock.

    At QoS 0 a broker silently drops what its access rules deny. So the gateway counts as online only once its own
    status has come back. Raises InputError for a bad URL, password file or TLS file.
    """

    def __init__(self, gateway: Gateway, now: Callable[[], float]) -> None:
        self._gateway = gateway
        self._now = now
        optional = [
            *gateway.intake.status_subscriptions,
            gateway.label_queue.subscription,
            *gateway.rooms.subscriptions,
        ]
        self.connection = Connection(gateway.config, gateway.subscriptions, self._receive, gateway.last_will, optional)
        self._status_topic = gateway.last_will[0]
        self._online: Outgoing = (self._status_topic, b"online", True)
        self._backoff = Backoff()
        self._retry_at: float | None = 0.0  # None from an attempt until it is seen to have ended
        self._was_ready = False
        self._awaits_echo = False
        self._online_sent_at: float | None = None  # when the status that is awaited was first sent
        self._resend_at = 0.0
        self._wants_reload = False
        self._logged_problem = ""

    @property
    def can_send(self) -> bool:
        """Return whether the broker is connected and keeps up. While it does not, scans wait in the inbox."""
        return self.connection.ready and not self.connection.congested

    @property
    def fault(self) -> str | None:
        """Return why the gateway's messages do not reach their readers, or None if they do."""
        if not self.connection.ready or self._keeps_hanging_up:
            return f"no broker: {self._problem}"
        if self.connection.congested:
            return "the broker has stopped reading"
        return self._no_echo if self._is_echo_overdue else None

    def reload(self) -> None:
        """Ask for the password and TLS files to be read again in the next `turn`. A signal handler may call this."""
        self._wants_reload = True

    def turn(self) -> None:
        """Read and write what is waiting, or try to connect. Waits a moment if there is nothing to do."""
        connection = self.connection
        if self._wants_reload:
            self._reload()
        if not connection.is_open:
            self._was_ready = False
            self._reconnect()
            return
        connection.turn(0 if self._gateway.busy and self.can_send else _IDLE_WAIT)
        if connection.ready and not self._was_ready:
            self._was_ready = True
            self._on_ready()
        if self._backoff.hang_ups and self._backoff.has_lasted(time.monotonic()):
            self._end_hang_ups()
        if self._awaits_echo and connection.ready and self._is_echo_overdue:
            self._ask_for_echo_again()

    def send(self, messages: list[Outgoing]) -> None:
        """Publish these in the next `turn`."""
        # When the `online` status first goes out, start timing how long the broker takes to deliver it back.
        if self._awaits_echo and self._online_sent_at is None and self._online in messages:
            self._online_sent_at = time.monotonic()
            self._resend_at = self._online_sent_at + _ECHO_RETRY
        self.connection.send(messages)

    def close(self) -> None:
        """Publish the status `offline`, and disconnect."""
        self.connection.send([self._gateway.last_will])
        self.connection.close()

    @property
    def _keeps_hanging_up(self) -> bool:
        return self._backoff.hang_ups > _HANG_UPS_BY_CHANCE

    @property
    def _problem(self) -> str:
        """Return in words why there is no working connection."""
        has_connected = self.connection.is_open or self.connection.problem == CONNECTION_LOST
        return _HANGS_UP if self._keeps_hanging_up and has_connected else self.connection.problem

    @property
    def _is_echo_overdue(self) -> bool:
        """Return whether the gateway's `online` status was sent a while ago and has not come back."""
        sent_at = self._online_sent_at
        return sent_at is not None and time.monotonic() - sent_at > _ECHO_WAIT

    @property
    def _no_echo(self) -> str:
        """Return the advice to give when the gateway's status does not come back from the broker."""
        return (
            f"the gateway's status does not come back from the broker; check that its access rules let this user "
            f"write under {self._gateway.config.prefix}/, and read {self._status_topic}"
        )

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        """Pass a message to the gateway, noting first whether it is the gateway's own status coming back."""
        if self._awaits_echo and topic == self._status_topic and payload == b"online" and not retained:
            self._note_echo()
        self._gateway.receive(topic, payload, retained, self._now())

    def _on_ready(self) -> None:
        """Have the gateway publish its status and retained messages, and start waiting for the echo."""
        self._backoff.note_ready(time.monotonic())
        self._awaits_echo = True
        self._online_sent_at = None
        self._gateway.connected()

    def _note_echo(self) -> None:
        """Count the gateway as online, now that its own status has come back from the broker."""
        if self._online_sent_at is None:  # our status has not been sent yet, so this one is another worker's
            return
        if time.monotonic() - self._online_sent_at > _ECHO_RETRY:
            self._gateway.connected()  # the broker dropped the first status, so probably the retained messages too
        self._awaits_echo = False
        self._online_sent_at = None
        if not self._keeps_hanging_up:
            self._log_online()

    def _end_hang_ups(self) -> None:
        """Clear the count of hang-ups, now that a connection has lasted."""
        if self._keeps_hanging_up and not self._awaits_echo:
            self._log_online()
        self._backoff.hang_ups = 0

    def _log_online(self) -> None:
        """Log that the gateway is online, and forget the last logged problem."""
        self._logged_problem = ""
        certificate = self._gateway.certificate_state.certificate
        log.info("Online at %s with certificate %s", self.connection.address, certificate.id)

    def _ask_for_echo_again(self) -> None:
        """Warn once that the status has not come back, and send it again every few seconds."""
        if self._logged_problem != self._no_echo:
            self._logged_problem = self._no_echo
            log.warning("Connected to %s, but %s", self.connection.address, self._no_echo)
        if time.monotonic() >= self._resend_at:
            self._resend_at = time.monotonic() + _ECHO_RETRY
            self.connection.send([self._online])

    def _reconnect(self) -> None:
        """Log why the connection ended, wait out the backoff a little at a time, and then try again."""
        now = time.monotonic()
        if self._retry_at is None:
            self._retry_at = now + self._backoff.next_wait(now)
            if self._problem != self._logged_problem:
                self._logged_problem = self._problem
                log.warning("No broker at %s: %s. Trying again", self.connection.address, self._problem)
        if now < self._retry_at:
            time.sleep(_IDLE_WAIT)
            return
        self._retry_at = None
        self.connection.open()

    def _reload(self) -> None:
        """Read the password and TLS files again. Reconnect at once if they have changed, or if disconnected."""
        self._wants_reload = False
        if self.connection.reload_login():
            log.info("The password or a TLS file has changed. Connecting again")
            self.close()
        else:
            log.info("The broker's password and TLS files are as before")
        if not self.connection.is_open:
            self._backoff.reset()
            self._retry_at = 0.0
