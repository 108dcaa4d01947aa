"""OpenMQTTGateway and Theengs: `<base>/<gateway>/BTtoMQTT/<MAC>`, with one decoded advert."""

import msgspec

from surefix._feeds.formats.feed import Feed, Parsed, StatusTopic
from surefix._feeds.formats.fields import ibeacon_label, json_decoder, plain_status, without_bare_nan
from surefix._feeds.messages import Advert, Junk, LabelKind, ReceiverStatus
from surefix._signals import device_key


class _Decoded(msgspec.Struct, gc=False):
    id: str = ""
    rssi: float | None = None
    # Other decoders use these three names for other things, which must not make a message junk.
    uuid: object = None
    major: object = None
    minor: object = None


_decode = json_decoder(_Decoded)


def _parse(levels: list[str], payload: bytes) -> Parsed:
    """Return the advert in one message, or nothing for an undecoded one."""
    # The topic is <base>/<gateway>/BTtoMQTT/<MAC>, and the gateway is the receiver.
    if levels[3] == "undecoded":
        return []
    decoded = _decode(without_bare_nan(payload))
    if decoded.rssi is None:
        raise Junk("no_rssi")
    address = device_key(decoded.id or levels[3])
    label = ibeacon_label(decoded.uuid, decoded.major, decoded.minor, LabelKind.BROADCAST)
    return [Advert(address, label, levels[1], decoded.rssi)]


def _parse_status(levels: list[str], payload: bytes) -> ReceiverStatus:
    return plain_status(levels[1], payload)


FEED = Feed("+/+/BTtoMQTT/+", _parse, status=StatusTopic("+/+/LWT", _parse_status))
