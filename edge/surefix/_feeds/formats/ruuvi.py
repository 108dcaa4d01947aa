"""Ruuvi Gateway: `ruuvi/<gateway MAC>/<tag MAC>`, with one advert in hex."""

import re

import msgspec

from surefix._feeds.formats.feed import Feed, Parsed, StatusTopic
from surefix._feeds.formats.fields import ibeacon_label, json_decoder, plain_status, spare_unless_rotating, unix_seconds
from surefix._feeds.messages import Advert, Junk, Label, ReceiverStatus
from surefix._signals import device_key

_STATUS_LEVEL = "gw_status"
# Whole bytes, then Apple's manufacturer data of the iBeacon type: a uuid, a major and a minor.
_IBEACON = re.compile("(?:..)*?1aff4c000215([0-9a-f]{32})([0-9a-f]{4})([0-9a-f]{4})", re.IGNORECASE | re.ASCII)


class _Relayed(msgspec.Struct, gc=False):
    gw_mac: str = ""
    rssi: float | None = None
    ts: float | str | None = None
    data: str | None = None


class _Status(msgspec.Struct):
    state: str = ""


_decode = json_decoder(_Relayed)
_decode_status = json_decoder(_Status)


def _parse(levels: list[str], payload: bytes) -> Parsed:
    """Return the advert in one message, or nothing for the gateway's status."""
    # The topic is ruuvi/<gateway MAC>/<tag MAC>, and the gateway is the receiver.
    if levels[2] == _STATUS_LEVEL:
        return []
    relayed = _decode(payload)
    if relayed.rssi is None:
        raise Junk("no_rssi")
    address = device_key(levels[2])
    label = _label_in(relayed.data or "", address)
    return [Advert(address, label, relayed.gw_mac or levels[1], relayed.rssi, unix_seconds(relayed.ts))]


def _label_in(advert_hex: str, address: str) -> Label | None:
    """Return the iBeacon label in a raw advert, or None if the advert is not an iBeacon."""
    found = _IBEACON.match(advert_hex)
    if found is None:
        return None
    uuid, major, minor = found.groups()
    return ibeacon_label(uuid, int(major, 16), int(minor, 16), spare_unless_rotating(address))


def _parse_status(levels: list[str], payload: bytes) -> ReceiverStatus:
    """Return a gateway's status from its JSON message. An unreadable message counts as online."""
    try:
        word = _decode_status(payload).state
    except Junk:
        word = ""
    return plain_status(levels[1], word.encode())


FEED = Feed("ruuvi/+/+", _parse, status=StatusTopic(f"ruuvi/+/{_STATUS_LEVEL}", _parse_status))
