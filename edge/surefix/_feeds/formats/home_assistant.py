"""Surefix's integration for Home Assistant: `<prefix>/ble/<receiver>`, with a list of what one scanner has just heard.

Each scanner also has two retained topics below its own: `status` and `name`.
"""

import msgspec

from surefix._feeds.formats.feed import Feed, Parsed, StatusTopic
from surefix._feeds.formats.fields import json_decoder, plain_status
from surefix._feeds.messages import Advert, Junk, Label, LabelKind, Reading, ReceiverStatus
from surefix._signals import MAX_ID_LENGTH, device_key, from_topic_level, ibeacon_uuid, is_valid_id


class _Entry(msgspec.Struct, gc=False):
    id: str
    rssi: float
    mac: str | None = None  # of an iBeacon, whose id other tags may share
    name: str | None = None  # that the user gave to a phone whose key Home Assistant holds


_decode_list = json_decoder(list[msgspec.Raw])
_decode_entry = json_decoder(_Entry)


def relay_feed(prefix: str) -> Feed:
    """Return the feed for a gateway with this topic prefix."""
    receiver_level = prefix.count("/") + 2  # the index of <receiver> in <prefix>/ble/<receiver>

    def parse(levels: list[str], payload: bytes) -> Parsed:
        if len(levels) != receiver_level + 1:  # another topic, such as a scanner's status or name
            return []
        return _parse_entries(from_topic_level(levels[receiver_level]), payload)

    return Feed(f"{prefix}/ble/#", parse, status=StatusTopic(f"{prefix}/ble/+/+", _parse_status))


def _parse_entries(receiver: str, payload: bytes) -> Parsed:
    """Return the readable entries of one scanner's list. Raises Junk if it has entries and none is readable."""
    entries = _decode_list(payload)
    items = []
    for raw in entries:
        try:
            items.append(_item_of(_decode_entry(bytes(raw)), receiver))
        except Junk:  # one unreadable entry must not get the whole message rejected
            continue
    if entries and not items:
        raise Junk("wrong_fields")
    return items


def _item_of(entry: _Entry, receiver: str) -> Reading | Advert:
    """Return an entry as an advert, labelled with its iBeacon id or its phone's name."""
    device = device_key(entry.id)
    if entry.mac:
        address = device_key(entry.mac)
        label = None if device == address else Label(device, LabelKind.BROADCAST, ibeacon_uuid(device))
        return Advert(address, label, receiver, entry.rssi)
    # A phone's permanent id is used as the advert's address, so the config may refer to the phone by id or by name.
    label = Label(device_key(entry.name), LabelKind.KEY) if entry.name else None
    return Advert(device, label, receiver, entry.rssi)


def _parse_status(levels: list[str], payload: bytes) -> ReceiverStatus:
    """Read a scanner's `<receiver>/status` message, or the display name in its `<receiver>/name` message."""
    receiver = from_topic_level(levels[-2])
    if levels[-1] == "status":
        return plain_status(receiver, payload)
    title = payload[: 4 * MAX_ID_LENGTH].decode(errors="replace").strip()  # UTF-8 has up to 4 bytes a character
    is_title = levels[-1] == "name" and is_valid_id(title)
    return ReceiverStatus(receiver, online=None, title=title if is_title else None)
