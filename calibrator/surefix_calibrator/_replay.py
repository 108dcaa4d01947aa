"""Publishes a recorded table for `surefix replay`. A wide table goes out as scans, and a long one as readings."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator

import msgspec
import numpy as np

from surefix._mqtt import BrokerConfig, Connection, Outgoing
from surefix._signals import Readings, Scans, device_key, to_topic_level

log = logging.getLogger(__name__)

# All of these are in seconds.
_GATEWAY_WAIT = 3.0  # for a gateway to come online; it loads its bundle in less
_SCAN_WAIT = 6.0  # for a fix after the last scan
_READING_WAIT = 20.0  # for a fix after the last reading, whose window must close first
_LONGEST_WINDOW = 60.0  # by which a fix's time may follow that of its last reading
_TURN = 0.05


def recorded_messages(content: Scans | Readings, prefix: str) -> Iterator[Outgoing]:
    """Yield a message for each row, marked as recorded so that a gateway keeps it apart from live traffic."""
    labels = content.labels
    for row, (device, stamp) in enumerate(zip(labels.device, labels.time.tolist(), strict=True)):
        timing = {} if math.isnan(stamp) else {"time": stamp}
        fields: dict[str, object]
        if isinstance(content, Scans):
            topic = f"{prefix}/scans/{to_topic_level(device)}"
            fields = {"rssi": content.heard_in(row)}
        else:
            receiver = content.receivers[content.receiver[row]]
            topic = f"{prefix}/readings/{to_topic_level(receiver)}"
            fields = {"device": device, "rssi": float(content.rssi[row])}
        # The last field says that the message is not retained.
        yield topic, msgspec.json.encode(fields | timing | {"recorded": True}), False


def send_paced(link: Connection, messages: Iterable[Outgoing], rate: float) -> None:
    """Publish `rate` messages a second. Raises SurefixError if the broker is lost."""
    start = time.monotonic()
    for sent, message in enumerate(messages):
        due = start + sent / rate
        while link.is_open and (wait := due - time.monotonic()) > 0:
            link.turn(min(wait, 1))
        link.send([message])
        if link.congested or not link.is_open:
            link.drain()
    link.drain()


def publish_recording(config: BrokerConfig, content: Scans | Readings, rate: float) -> None:
    """Publish a table's rows at `rate` messages a second. Raises SurefixError without a broker.

    At QoS 0 a broker silently drops messages that its access rules deny. So this also waits for a gateway to answer
    with a fix, and warns if none comes.
    """
    link = Connection(config)
    watch = _GatewayWatch(config, content)
    try:
        watch.await_gateway()
        link.connect()
        send_paced(link, watch.during(recorded_messages(content, config.prefix)), rate)
        link.close()
        log.info("Published %d messages to %s", len(content), link.address)
        watch.await_fix(_SCAN_WAIT if isinstance(content, Scans) else _READING_WAIT)
    finally:
        watch.close()


class _Answer(msgspec.Struct):
    device: str
    time: float | None = None
    reason: str | None = None


class _GatewayWatch:
    """Checks that a gateway is online and answers the recording.

    It listens on a connection of its own, so that a broker that refuses its subscriptions does not stop the replay.
    """

    def __init__(self, config: BrokerConfig, content: Scans | Readings) -> None:
        self._prefix = config.prefix
        self._status_topic = f"{config.prefix}/status"
        self._link = Connection(config, [self._status_topic], self._receive, optional=[f"{config.prefix}/positions/+"])
        self._devices = {device_key(device) for device in set(content.labels.device)}
        times = content.labels.time[np.isfinite(content.labels.time)]
        self._earliest = float(times.min(initial=math.inf)) - 1  # a fix's time is rounded
        self._latest = float(times.max(initial=-math.inf)) + _LONGEST_WINDOW
        self._is_online = False
        self._is_answered = False

    def await_gateway(self) -> None:
        """Wait briefly for a gateway, since one that was started a moment ago would miss the first scans."""
        self._link.open()
        self._wait(lambda: self._link.ready and self._is_online, _GATEWAY_WAIT)
        if self._link.ready and not self._is_online:
            log.warning(
                "No gateway is seen online under %s/, or this user may not read its status. Publishing anyway",
                self._prefix,
            )

    def during(self, messages: Iterable[Outgoing]) -> Iterator[Outgoing]:
        """Yield the same messages, and read from the broker between them until a fix has come."""
        due = 0.0
        for message in messages:
            if time.monotonic() >= due:
                due = time.monotonic() + _TURN
                self._link.turn(0)
                if self._is_answered:
                    self.close()
            yield message

    def await_fix(self, seconds: float) -> None:
        """Wait up to `seconds` for a fix, and warn if a gateway is online and none comes."""
        if not self._is_online:
            return
        self._wait(lambda: self._is_answered, seconds)
        if not self._is_answered:
            log.warning(
                "No fix came back for this recording, though a gateway is online. Check that the broker lets this "
                "user write scans/+ and readings/+ and read positions/+ under %s/, and that the gateway's --allow "
                "names these devices",
                self._prefix,
            )

    def close(self) -> None:
        """Disconnect from the broker."""
        self._link.close()

    def _wait(self, is_done: Callable[[], bool], seconds: float) -> None:
        """Read from the broker until `is_done`, the connection closes, or `seconds` have passed."""
        deadline = time.monotonic() + seconds
        while self._link.is_open and not is_done() and time.monotonic() < deadline:
            self._link.turn(_TURN)

    def _receive(self, topic: str, payload: bytes, _retained: bool) -> None:
        """Note whether the message shows a gateway to be online, or is a fix for this recording."""
        if topic == self._status_topic:
            self._is_online = self._is_online or payload == b"online"
        elif not self._is_answered:
            self._is_answered = self._is_ours(payload)

    def _is_ours(self, payload: bytes) -> bool:
        """Return whether a fix answers this recording.

        A timed recording's fixes are recognised by their time, because the gateway may publish a device under an alias.
        """
        try:
            fix = msgspec.json.decode(payload, type=_Answer)
        except (msgspec.DecodeError, UnicodeError):
            return False
        if fix.reason and fix.reason.startswith("expired"):
            return False
        if fix.time is None or math.isinf(self._earliest):
            return device_key(fix.device) in self._devices
        return self._earliest <= fix.time <= self._latest
