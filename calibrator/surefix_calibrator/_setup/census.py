"""Keeps track of the feeds, receivers and devices that were heard on the broker in the last two minutes."""

from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from surefix._signals import receiver_key
from surefix_calibrator._survey import Row

OWN_FEED = "surefix"  # its own topics, which need no entry in `feeds`

_MOST_DEVICES = 2000  # random addresses keep coming, so the device that was heard longest ago is dropped
_MOST_RECEIVERS = 256  # of one device
_MOST_LISTED = 30  # a search reaches the rest
_REMEMBERED = 120.0  # seconds


@dataclass
class _Device:
    name: str
    heard_at: float = 0.0
    feeds: set[str] = field(default_factory=set)
    latest: dict[str, Row] = field(default_factory=dict)  # by receiver

    def since(self, time: float) -> list[Row]:
        return [row for row in self.latest.values() if row.time >= time]


class Census:
    """Remembers the latest row of each device at each receiver. Times are Unix seconds."""

    def __init__(self) -> None:
        self._devices: OrderedDict[str, _Device] = OrderedDict()

    def add(self, row: Row, feed: str) -> None:
        """Take a row that came on this feed."""
        key = receiver_key(row.device)
        device = self._devices.setdefault(key, _Device(row.device))
        self._devices.move_to_end(key)
        if len(self._devices) > _MOST_DEVICES:
            self._devices.popitem(last=False)
        device.heard_at = row.time
        device.feeds.add(feed)
        if row.receiver in device.latest or len(device.latest) < _MOST_RECEIVERS:
            device.latest[row.receiver] = row

    def forget(self, names: Iterable[str]) -> None:
        """Drop the devices with these names."""
        for name in names:
            self._devices.pop(receiver_key(name), None)

    def feeds_of(self, name: str) -> set[str]:
        """Return the other systems' feeds on which the device has been heard."""
        device = self._devices.get(receiver_key(name))
        return device.feeds - {OWN_FEED} if device else set()

    def hearing(self, name: str, since: float) -> dict[str, float]:
        """Return the dBm at which each receiver last heard the device, if that was after `since`."""
        device = self._devices.get(receiver_key(name))
        return {row.receiver: row.rssi for row in device.since(since)} if device else {}

    def receivers(self, now: float) -> list[str]:
        """Return the receivers that have heard any device in the last two minutes."""
        since = now - _REMEMBERED
        return _distinct(row.receiver for device in self._devices.values() for row in device.since(since))

    def listing(self, now: float, search: str) -> dict[str, Any]:
        """Return the feeds, the receivers, and the devices that have `search` in their names, for the page."""
        since = now - _REMEMBERED
        present = [device for device in self._devices.values() if device.heard_at >= since]
        found = [device for device in present if receiver_key(search) in receiver_key(device.name)]
        # Choose the devices that most receivers hear. Sort them by name, so that none moves while the user taps.
        found.sort(key=lambda device: -len(device.latest))
        listed = sorted(found[:_MOST_LISTED], key=lambda device: device.name)
        return {
            "feeds": _distinct(feed for device in present for feed in device.feeds),
            "receivers": self.receivers(now),
            "devices": [_described(device, since) for device in listed],
            "unlisted": len(found) - len(listed),
        }


def _distinct(names: Iterable[str]) -> list[str]:
    return sorted(set(names))[:_MOST_RECEIVERS]


def _described(device: _Device, since: float) -> dict[str, Any]:
    """Return the page's entry for a device: how many receivers have heard it lately, and which was loudest."""
    rows = device.since(since)
    loudest = max(rows or device.latest.values(), key=lambda row: row.rssi)
    return {"name": device.name, "receivers": len(rows), "loudest": loudest.receiver, "rssi": round(loudest.rssi)}
