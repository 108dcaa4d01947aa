"""reelyActive's raddecs, as barnacles-mqtt publishes them: one transmitter, and each receiver that heard it."""

import msgspec

from surefix._feeds.formats.feed import Feed, Parsed
from surefix._feeds.formats.fields import json_decoder, unix_seconds
from surefix._feeds.messages import Junk, Reading
from surefix._signals import device_key

_DISAPPEARANCE = 4  # an event that repeats the last signals of a transmitter that has gone


class _Decoding(msgspec.Struct, rename="camel"):
    receiver_id: str | None = None
    rssi: float | None = None


class _Raddec(msgspec.Struct, rename="camel"):
    transmitter_id: str
    rssi_signature: list[_Decoding] = []
    timestamp: float | str | None = None
    events: list[int] = []


_decode = json_decoder(_Raddec)


def _parse(_levels: list[str], payload: bytes) -> Parsed:
    """Return a reading for each receiver that heard the transmitter."""
    raddec = _decode(payload)
    if _DISAPPEARANCE in raddec.events:
        return []
    device = device_key(raddec.transmitter_id)
    time = unix_seconds(raddec.timestamp)
    readings = [
        Reading(device, decoding.receiver_id, decoding.rssi, time)
        for decoding in raddec.rssi_signature
        if decoding.receiver_id and decoding.rssi is not None
    ]
    if not readings:
        raise Junk("no_rssi")
    return readings


FEED = Feed("paretoanywhere/devices/+/+/raddec", _parse)
