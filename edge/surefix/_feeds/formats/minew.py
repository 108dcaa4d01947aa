"""Minew G1: `/gw/<gateway MAC>/status`, with a list of the gateway itself and all that it has heard."""

import msgspec

from surefix._feeds.formats.feed import Feed, Parsed
from surefix._feeds.formats.fields import ibeacon_label, json_decoder, spare_unless_rotating, unix_seconds
from surefix._feeds.messages import Advert, Junk
from surefix._signals import device_key


class _Entry(msgspec.Struct, rename="camel", gc=False):
    mac: str
    rssi: float
    type: object = None
    timestamp: float | str | None = None
    ibeacon_uuid: object = None
    ibeacon_major: object = None
    ibeacon_minor: object = None


_decode_list = json_decoder(list[msgspec.Raw])
_decode_entry = json_decoder(_Entry)


def _parse(levels: list[str], payload: bytes) -> Parsed:
    """Return an advert for each tag in the gateway's list."""
    adverts = []
    for raw in _decode_list(payload):
        try:
            entry = _decode_entry(bytes(raw))
        except Junk:  # only this entry is skipped; it may be the gateway's entry about itself, which has no RSSI
            continue
        if entry.type == "Gateway":
            continue
        address = device_key(entry.mac)
        kind = spare_unless_rotating(address)
        label = ibeacon_label(entry.ibeacon_uuid, entry.ibeacon_major, entry.ibeacon_minor, kind)
        # levels[2] is the gateway's MAC, which names the receiver.
        adverts.append(Advert(address, label, levels[2], entry.rssi, unix_seconds(entry.timestamp)))
    return adverts


FEED = Feed("/gw/+/status", _parse)
