"""Which live scans are kept: a thinned stream for the pool, and a recent window for the drift check.

Neither choice looks at what a scan holds, so neither can favour easy scans.
"""

from collections import OrderedDict, deque

import numpy as np

from surefix._base import Floats, SegmentedLru, TokenBucket
from surefix._signals import Heard

POOL_SIZE = 20_000
POOL_SECONDS = 7 * 86_400
_DEVICE_BURST, _DEVICE_INTERVAL = 100, 300.0
_SITE_INTERVAL = 4.0

_WINDOW_SCANS, _WINDOW_DEVICE_SCANS, _WINDOW_SECONDS = 600, 200, 3600.0
_ENTRY = np.dtype([("column", "<u2"), ("rssi", "<f4")])


class PoolSampler:
    def __init__(self) -> None:
        self.waiting: deque[bytes] = deque(maxlen=POOL_SIZE)
        self._site = TokenBucket(POOL_SIZE, _SITE_INTERVAL)
        self._devices: SegmentedLru[TokenBucket] = SegmentedLru(2000)

    def offer(self, device: str, rssi: Floats, now: float) -> None:
        if not self._site.has(now):
            return
        allowance = self._devices.get(device) or TokenBucket(_DEVICE_BURST, _DEVICE_INTERVAL)
        self._devices.put(device, allowance)
        if allowance.take(now) and self._site.take(now):
            columns = np.flatnonzero(rssi == rssi)
            entries = np.empty(len(columns), dtype=_ENTRY)
            entries["column"], entries["rssi"] = columns, rssi[columns]
            self.waiting.append(entries.tobytes())


def unpack_scans(packed: list[bytes], receivers: int) -> Floats:
    """(scans, receivers) from what `PoolSampler` packed. Raises ValueError or IndexError on damage."""
    entries = np.frombuffer(b"".join(packed), dtype=_ENTRY)
    rows = np.repeat(np.arange(len(packed)), [len(scan) // _ENTRY.itemsize for scan in packed])
    matrix = np.full((len(packed), receivers), np.nan, dtype=np.float32)
    matrix[rows, entries["column"]] = entries["rssi"]
    return matrix


class RecentScans:
    """The newest scans, of which no one device holds more than a third. Kept in memory only."""

    def __init__(self) -> None:
        self.unchecked = self._added = 0
        self._scans: OrderedDict[int, tuple[str, Heard, float]] = OrderedDict()
        self._of_device: dict[str, deque[int]] = {}

    def add(self, device: str, scan: Heard, now: float) -> None:
        self._added += 1
        self.unchecked += 1
        self._scans[self._added] = (device, scan, now)
        own = self._of_device.get(device) or self._of_device.setdefault(device, deque())
        own.append(self._added)
        if len(own) > _WINDOW_DEVICE_SCANS:
            del self._scans[own.popleft()]
        elif len(self._scans) > _WINDOW_SCANS:
            _, (oldest, _, _) = self._scans.popitem(last=False)
            self._of_device[oldest].popleft()
            if not self._of_device[oldest]:
                del self._of_device[oldest]

    def snapshot(self, now: float) -> tuple[list[tuple[str, Heard]], int]:
        """(device, scan) pairs, oldest first, and how many of them no earlier snapshot held."""
        scans = [(device, scan) for device, scan, at in self._scans.values() if now - at < _WINDOW_SECONDS]
        new = sum(number > self._added - self.unchecked for number in self._scans)
        self.unchecked = 0
        return scans, min(new, len(scans))
