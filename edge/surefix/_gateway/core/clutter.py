"""Cuts a bulky scan down to what the model and the drift check use, so that keeping it costs little."""

import heapq

from surefix._bundle import Bundle
from surefix._signals import MAX_ID_LENGTH, Heard, ReceiverColumns

_BULKY_RECEIVERS, _BULKY_BYTES = 64, 2048
_STRANGERS_KEPT = 30


class ClutterFilter:
    def __init__(self, bundle: Bundle) -> None:
        self._names: list[str] = [*bundle.settings.receivers, *bundle.reference.receivers.tolist()]
        self._columns, self._settings = ReceiverColumns(self._names), bundle.settings

    def apply(self, scan: Heard, payload_bytes: int = 0) -> Heard:
        """Of a bulky scan, every surveyed receiver heard and the loudest of the others. The fix stays the same."""
        if len(scan) <= _BULKY_RECEIVERS and payload_bytes <= _BULKY_BYTES:
            return scan
        kept = {}
        strangers = []
        for name, rssi in scan.items():
            if rssi is None or not self._settings.is_heard(rssi):
                continue
            if (column := self._columns.find(name)) >= 0:
                kept[self._names[column]] = rssi
            elif len(name) <= MAX_ID_LENGTH:
                strangers.append((rssi, name))
        return kept | {name: rssi for rssi, name in heapq.nlargest(_STRANGERS_KEPT, strangers)}
