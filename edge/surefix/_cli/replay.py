"""`surefix replay`: a wide table goes out as whole scans, a long one as single readings."""

import logging
import math
import time
from argparse import Namespace
from collections.abc import Iterable, Iterator

import msgspec

from surefix._cli.files import table_options
from surefix._gateway.config import Config, load_config
from surefix._gateway.link import Link
from surefix._gateway.outgoing import Outgoing
from surefix._ids import to_topic_level
from surefix._scans import Readings, Scans
from surefix._tables.table import read_table

log = logging.getLogger(__name__)

_GATEWAY_WAIT = 3.0


def recorded_messages(content: Scans | Readings, prefix: str) -> Iterator[Outgoing]:
    labels, encode = content.labels, msgspec.json.encode
    for row, (device, stamp) in enumerate(zip(labels.device, labels.time.tolist(), strict=True)):
        if isinstance(content, Scans):
            scan = {"rssi": content.heard_in(row)} | ({} if math.isnan(stamp) else {"time": stamp})
            yield f"{prefix}/scans/{to_topic_level(device)}", encode(scan), False
        else:
            reading = {"device": device, "rssi": float(content.rssi[row]), "time": stamp, "recorded": True}
            receiver = content.receivers[content.receiver[row]]
            yield f"{prefix}/readings/{to_topic_level(receiver)}", encode(reading), False


def send_paced(link: Link, messages: Iterable[Outgoing], rate: float) -> None:
    start = time.monotonic()
    for sent, message in enumerate(messages):
        while (wait := start + sent / rate - time.monotonic()) > 0 and link.is_open:
            link.turn(min(wait, 1))
        link.send([message])
        if link.congested or not link.is_open:
            link.drain()
    link.drain()


def _wait_for_gateway(config: Config) -> None:
    """A gateway started a moment ago would otherwise miss the first scans."""
    statuses: list[bytes] = []
    probe = Link(config, [f"{config.prefix}/status"], lambda _topic, payload, _retained: statuses.append(payload))
    probe.open()
    deadline = time.monotonic() + _GATEWAY_WAIT
    while probe.is_open and b"online" not in statuses and time.monotonic() < deadline:
        probe.turn(0.05)
    if probe.ready and b"online" not in statuses:
        log.warning("No gateway is seen online under %s/. Publishing anyway", config.prefix)
    probe.close()


def replay(args: Namespace) -> None:
    config = load_config(args)
    link = Link(config)
    content = read_table(args.file, table_options(args), labeled=False).content
    _wait_for_gateway(config)
    link.connect()
    send_paced(link, recorded_messages(content, config.prefix), args.rate)
    link.close()
    log.info("Published %d messages to %s", len(content), link.address)
