"""ESPresense: `espresense/devices/<id>/<node>`, with the tag's id, MAC and RSSI.

Firmware 4 sends a 15 s mean, less the node's `rxAdj`. Firmware 3 sends its last packet's level, and no `rxAdj`.
"""

import msgspec

from surefix._feeds.formats.feed import Feed, Parsed, StatusTopic
from surefix._feeds.formats.fields import json_decoder, may_rotate, plain_status, without_bare_nan
from surefix._feeds.messages import Advert, Junk, Label, LabelKind, Reading, ReceiverStatus, RxAdj
from surefix._signals import device_key, ibeacon_uuid

# These prefixes mark the ids that the firmware derives from what a phone or a beacon sends in the clear.
_MADE_UP = ("apple:", "msft:", "samsung:", "smarttag:", "ibeacon:", "altbeacon:", "exp:", "name:", "ad:", "sd:", "md:")
_LARGEST_RX_ADJ = 200.0  # dB; a larger value cannot be a real setting, and is ignored


class _Report(msgspec.Struct, gc=False):
    id: str = ""
    mac: object = None
    rssi: float | None = None
    rx_adj: object = msgspec.field(default=None, name="rxAdj")


_decode = json_decoder(_Report)


def _parse(levels: list[str], payload: bytes) -> Parsed:
    """Return the node's `rxAdj` if it sends one, followed by the reading."""
    report = _decode(without_bare_nan(payload))
    # The topic is espresense/devices/<id>/<node>.
    device = device_key(report.id or levels[2])
    node = levels[3]
    adjustments = []
    if isinstance(report.rx_adj, int | float) and abs(report.rx_adj) <= _LARGEST_RX_ADJ:
        adjustments.append(RxAdj(node, report.rx_adj))
    if device.startswith("node:"):  # one ESPresense node has heard another, which is not a device to track
        return adjustments
    if report.rssi is None:
        raise Junk("no_rssi")
    if not report.mac or not isinstance(report.mac, str):
        return [*adjustments, Reading(device, node, report.rssi)]
    address = device_key(report.mac)
    label = None if device == address else Label(device, _kind_of(device.lower(), address), ibeacon_uuid(device))
    return [*adjustments, Advert(address, label, node, report.rssi)]


def _kind_of(device: str, address: str) -> LabelKind:
    """Return how far an ESPresense id can be trusted to name one tag."""
    if device.startswith("irk:"):
        return LabelKind.KEY
    if device.startswith("eddy:"):
        return LabelKind.EDDYSTONE
    if may_rotate(address) and not device.startswith(_MADE_UP):
        return LabelKind.ENROLLED
    return LabelKind.BROADCAST


def _parse_status(levels: list[str], payload: bytes) -> ReceiverStatus:
    return plain_status(levels[2], payload)


FEED = Feed("espresense/devices/+/+", _parse, status=StatusTopic("espresense/rooms/+/status", _parse_status))
