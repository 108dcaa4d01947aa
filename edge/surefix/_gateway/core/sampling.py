"""Which live scans are kept, for the pool and for the monitor. The choice never looks at what a scan holds."""

from itertools import pairwise

import numpy as np

from surefix._base import Floats, SegmentedLru, TokenBucket

POOL_SIZE = 20_000
POOL_SECONDS = 7 * 86_400

_DEVICES = 2000  # the most devices whose rate limits are remembered
_ENTRY = np.dtype([("column", "<u2"), ("rssi", "<f4")])


class Sampler:
    """Limits the rate at which scans are sampled, both for the whole `site` and for each `device`.

    Each limit is a token bucket, given as (scans in a burst, seconds per scan).
    """

    def __init__(self, site: tuple[int, float], device: tuple[int, float]) -> None:
        self._site = TokenBucket(*site)
        self._device_limit = device
        self._devices: SegmentedLru[TokenBucket] = SegmentedLru(_DEVICES)

    def has_room(self, now: float) -> bool:
        """Return whether the site's own limit leaves room for another scan."""
        return self._site.has(now)

    def takes(self, device: str, now: float) -> bool:
        """Return whether to keep a scan of `device`. If so, count it against the device's limit and the site's."""
        bucket = self._devices.get(device) or TokenBucket(*self._device_limit)
        if not bucket.has(now) or not self._site.take(now):
            return False
        self._devices.put(device, bucket)
        return bucket.take(now)


def pool_sampler() -> Sampler:
    """Return the pool's sampler. One tag adds a scan every five minutes, and a busy site renews the pool daily."""
    return Sampler(site=(POOL_SIZE, 4.0), device=(100, 300.0))


def monitor_sampler() -> Sampler:
    """Return the monitor's sampler. It takes ten scans a second, since examining one costs about a millisecond."""
    return Sampler(site=(2000, 0.1), device=(200, 1.0))


def pack_scans(rssi: Floats) -> list[bytes]:
    """Pack each row of a (scans, receivers) dBm matrix into bytes for the state folder, leaving out the NaNs."""
    is_heard = ~np.isnan(rssi)
    # Each heard reading becomes a (column, dBm) entry. All are packed at once, and then cut at the end of each row.
    cells = np.flatnonzero(is_heard)
    entries = np.empty(len(cells), dtype=_ENTRY)
    entries["column"] = cells % rssi.shape[1]
    entries["rssi"] = rssi.take(cells)
    packed = entries.tobytes()
    ends = np.count_nonzero(is_heard, axis=1).cumsum() * _ENTRY.itemsize
    return [packed[start:end] for start, end in pairwise([0, *ends.tolist()])]


def unpack_scans(packed: list[bytes], receivers: int) -> Floats:
    """Return the (scans, receivers) dBm that `pack_scans` packed. Raises ValueError or IndexError on damage."""
    entries = np.frombuffer(b"".join(packed), dtype=_ENTRY)
    rows = np.repeat(np.arange(len(packed)), [len(scan) // _ENTRY.itemsize for scan in packed])
    matrix = np.full((len(packed), receivers), np.nan, dtype=np.float32)
    matrix[rows, entries["column"]] = entries["rssi"]
    return matrix
