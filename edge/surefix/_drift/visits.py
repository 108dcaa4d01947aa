"""Groups a device's scans into visits: runs of scans that sound alike, and so come from one place."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from surefix._base import Floats, SegmentedLru
from surefix._drift.examination import Examination
from surefix._radio import RadioMap

MOST_DEVICES = 1000

_ALIKE = 1.5  # times a scan's noise: the root mean square by which a scan may differ from its visit
# Averaging more scans gains nothing, because they share their fading. It would also hide a receiver's repair.
_SCANS_AVERAGED = 10


class Scan(NamedTuple):
    """Holds one device's readings at one time."""

    device: str
    rssi: Floats  # (receivers,) dBm, NaN for not heard
    blurred: bool  # the device moved far while its readings were averaged, so they belong to no one place


@dataclass(eq=False, slots=True)
class Visit:
    """Collects a run of one device's scans from one place."""

    latest: Scan
    levels: Floats  # (receivers,) mean dBm, NaN where never heard
    first_levels: Floats  # the mean of its first few scans, which does not follow a slow walker as `levels` does
    count: int = 0
    stray: Scan | None = None  # an unlike scan, which ends the visit if the next one is unlike too
    new_scans: list[Floats] = field(default_factory=list)  # their dBm, until the monitor has taken them
    examination: Examination | None = None
    examined_at: int = 0  # the count at that time

    def add(self, scan: Scan) -> None:
        """Take a scan into the mean."""
        self.latest = scan
        self.stray = None
        self.count += 1
        self.new_scans.append(scan.rssi)
        mean = self.levels + (scan.rssi - self.levels) / min(self.count, _SCANS_AVERAGED)
        # Where only the visit or only the scan has a level, `fmax` keeps that one.
        self.levels = np.where(np.isnan(mean), np.fmax(self.levels, scan.rssi), mean)
        if self.count <= _SCANS_AVERAGED:
            self.first_levels = self.levels

    @property
    def is_due(self) -> bool:
        """Return whether the mean has taken in enough new scans to be examined again."""
        return self.count - self.examined_at >= 2 * min(self.examined_at, _SCANS_AVERAGED)

    def noise_variance(self, radio_map: RadioMap) -> float:
        """Return the dB² by which `levels` may differ from those that the place has on average."""
        # Successive scans share some of their noise, so it falls slowly.
        noise = radio_map.noise**2 / min(self.count, _SCANS_AVERAGED) ** 0.5
        return float(noise + self.latest.blurred * radio_map.place_error**2)


class Visits:
    """Follows each device's current visit."""

    def __init__(self, radio_map: RadioMap) -> None:
        # Two scans count as alike within this many dB. On a feed with hardly any noise, the map's error sets the limit.
        self._alike_db = _ALIKE * max(radio_map.noise, radio_map.place_error / 2)
        self._current: SegmentedLru[Visit] = SegmentedLru(MOST_DEVICES)
        self._changed: dict[Visit, None] = {}

    def add(self, scan: Scan) -> None:
        """Add a scan to its device's visit. Two scans in a row that are unlike the visit start a new one."""
        visit = self._current.get(scan.device)
        if visit and visit.stray and not self._belongs(scan, visit):
            visit = self._extend(None, visit.stray)
        if visit is None or self._belongs(scan, visit):
            self._extend(visit, scan)
        else:
            visit.stray = scan

    def take_changed(self) -> list[Visit]:
        """Return the visits that got scans since the last call, with the most recently extended last."""
        changed = list(self._changed)
        self._changed.clear()
        return changed

    def _extend(self, visit: Visit | None, scan: Scan) -> Visit:
        """Add a scan to a visit, or to a new one if `visit` is None, and mark that visit as the latest changed."""
        visit = visit or Visit(latest=scan, levels=scan.rssi, first_levels=scan.rssi)
        visit.add(scan)
        self._current.put(scan.device, visit)
        self._changed.pop(visit, None)
        self._changed[visit] = None
        return visit

    def _belongs(self, scan: Scan, visit: Visit) -> bool:
        """Return whether a scan's levels are close to the visit's first levels, and both are blurred or neither."""
        change = scan.rssi - visit.first_levels
        change = change[~np.isnan(change)]
        return scan.blurred == visit.latest.blurred and bool(change @ change < len(change) * self._alike_db**2)
