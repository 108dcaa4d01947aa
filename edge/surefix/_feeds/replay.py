"""`surefix replay`: a wide table goes out as whole scans, a long one as single readings."""

import logging
import math
import time
from collections.abc import Iterable, Iterator

import msgspec

from surefix._mqtt import BrokerConfig, Connection, Outgoing
from surefix._signals import Readings, Scans, to_topic_level

log = logging.getLogger(__name__)

_GATEWAY_WAIT = 3.0


def recorded_messages(content: Scans | Readings, prefix: str) -> Iterator[Outgoing]:
    labels, encode = content.labels, msgspec.json.encode
    for row, (device, stamp) in enumerate(zip(labels.device, labels.time.tolist(), strict=True)):
        if isinstance(content, Scans):
            scan = {"rssi": content.heard_in(row)} | ({} if math.isnan(stamp) else {"time": stamp, "recorded": True})
            yield f"{prefix}/scans/{to_topic_level(device)}", encode(scan), False
        else:
            reading = {"device": device, "rssi": float(content.rssi[row]), "time": stamp, "recorded": True}
            receiver = content.receivers[content.receiver[row]]
            yield f"{prefix}/readings/{to_topic_level(receiver)}", encode(reading), False


def send_paced(link: Connection, messages: Iterable[Outgoing], rate: float) -> None:
    start = time.monotonic()
    for sent, message in enumerate(messages):
        while (wait := start + sent / rate - time.monotonic()) > 0 and link.is_open:
            link.turn(min(wait, 1))
        link.send([message])
        if link.congested or not link.is_open:
            link.drain()
    link.drain()


def _wait_for_gateway(config: BrokerConfig) -> None:
    """A gateway started a moment ago would otherwise miss the first scans."""
    statuses: list[bytes] = []
    probe = Connection(config, [f"{config.prefix}/status"], lambda _topic, payload, _retained: statuses.append(payload))
    probe.open()
    deadline = time.monotonic() + _GATEWAY_WAIT
    while probe.is_open and b"online" not in statuses and time.monotonic() < deadline:
        probe.turn(0.05)
    if probe.ready and b"online" not in statuses:
        log.warning("No gateway is seen online under %s/. Publishing anyway", config.prefix)
    probe.close()


def publish_recording(config: BrokerConfig, content: Scans | Readings, rate: float) -> None:
    """Publish a table's rows at `rate` messages a second. Raises SurefixError without a broker."""
    link = Connection(config)
    _wait_for_gateway(config)
    link.connect()
    send_paced(link, recorded_messages(content, config.prefix), rate)
    link.close()
    log.info("Published %d messages to %s", len(content), link.address)
