"""Surefix's own two topics: `<prefix>/scans/<device>` and `<prefix>/readings/<receiver>`."""

import msgspec

from surefix._feeds.formats.feed import Feed, Parsed
from surefix._feeds.formats.fields import json_decoder, unix_seconds
from surefix._feeds.messages import MAX_RECEIVERS, Junk, Reading, Scan
from surefix._signals import device_key, from_topic_level


class _ScanMessage(msgspec.Struct, gc=False):
    rssi: dict[str, float | None]
    time: float | str | None = None
    recorded: bool = False


class _ReadingMessage(msgspec.Struct, gc=False):
    device: str
    rssi: float
    time: float | str | None = None
    recorded: bool = False


_decode_scan = json_decoder(_ScanMessage)
_decode_reading = json_decoder(_ReadingMessage)


def read_scan(device: str, payload: bytes) -> Scan:
    """Return the scan in a payload. Raises Junk."""
    message = _decode_scan(payload)
    if len(message.rssi) > MAX_RECEIVERS:
        raise Junk("too_large")
    # A Scan's fields are device, rssi, time, window and recorded. A whole scan has no window.
    if message.time is None:
        return Scan(device, message.rssi, None, None, message.recorded)
    return Scan(device, message.rssi, unix_seconds(message.time), None, message.recorded)


def read_reading(receiver: str, payload: bytes) -> Reading:
    """Return the reading in a payload, with its device spelled as it is there. Raises Junk."""
    message = _decode_reading(payload)
    if message.time is None:
        return Reading(message.device, receiver, message.rssi, None, message.recorded)
    return Reading(message.device, receiver, message.rssi, unix_seconds(message.time), message.recorded)


def _parse_scan(levels: list[str], payload: bytes) -> Parsed:
    return [read_scan(from_topic_level(levels[-1]), payload)]


def _parse_reading(levels: list[str], payload: bytes) -> Parsed:
    reading = read_reading(from_topic_level(levels[-1]), payload)
    reading.device = device_key(reading.device)
    return [reading]


def scan_feed(prefix: str) -> Feed:
    """Return the feed of whole scans under this topic prefix."""
    return Feed(f"{prefix}/scans/+", _parse_scan, whole_scans=True)


def reading_feed(prefix: str) -> Feed:
    """Return the feed of single readings under this topic prefix."""
    return Feed(f"{prefix}/readings/+", _parse_reading)
