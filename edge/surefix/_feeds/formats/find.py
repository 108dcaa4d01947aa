"""FIND's MQTT format: `<family>/track/<device>`, with a run of MACs, each followed by two digits of -dBm.

FIND3's server takes it too, which gave the feed its name. FIND3's own scanners post over HTTP, and are not read.
"""

import re

from surefix._feeds.formats.feed import Feed, Parsed
from surefix._feeds.messages import MAX_RECEIVERS, Junk, Scan

_RECORD = re.compile(rb"([0-9a-fA-F]{12})(\d\d)")
_RECORD_BYTES = 14


def _parse(levels: list[str], payload: bytes) -> Parsed:
    """Return the one scan in a payload of MACs and levels. The topic's last level names the device."""
    text = payload.strip()
    records = _RECORD.findall(text)
    if not records or _RECORD_BYTES * len(records) != len(text):
        raise Junk("wrong_fields")
    if len(records) > MAX_RECEIVERS:
        raise Junk("too_large")
    return [Scan(levels[2], {mac.decode(): -float(level) for mac, level in records})]


FEED = Feed("+/track/+", _parse, whole_scans=True)
