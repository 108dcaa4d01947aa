"""Groups a device's scans into visits: runs of scans that sound alike, and so come from one place.

The map's error is peculiar to a place. A thousand scans from a tag on a desk are so one piece of evidence, and
only the latest visit to each place is kept.
"""

from collections import Counter, deque
from collections.abc import Container
from dataclasses import dataclass, field

import numpy as np

from surefix._base import Floats, SegmentedLru
from surefix._drift.examination import Examination
from surefix._radio import RadioMap

_MOST_PLACES = 250  # about 3 KB each on a campus
_MOST_RECENT = 300  # visits; enough to measure their hardness to about 4%
_LATEST = 32  # visits, from which all offsets are estimated together
_LATEST_PER_PLACE = 3
_LATEST_SECONDS = 120.0  # older ones would hide a repair
_FEWEST_PLACES = 4
_MOST_DEVICES = 1000
_FORGOTTEN_AFTER = 3600.0  # seconds
_MEMORY = 45.0  # seconds over which a visit's readings are averaged, so that it follows a repair
_SCANS_KEPT = 4  # of each visit, to judge how hard they are
_SCANS_TO_SETTLE = 5
_SMALLEST_EXCHANGE_DB = 3.0
_EXCHANGE_SLACK = 0.4  # of the difference between the two, for nodes that are not quite equally sensitive
_SECONDS_PER_LOOK = 5.0  # a receiver that misses a device for this long has missed one whole chance
_ONE_SCAN_LOOKS = 0.25  # a lone scan, of which a crowd at one place sends many


@dataclass(eq=False)
class Visit:
    device: str
    start: float
    end: float
    blurred: bool  # the device moved far while its readings were averaged, so they belong to no one place
    rssi: Floats  # (receivers,) mean dBm, NaN where not heard lately
    count: int = 0
    scans: deque[Floats] = field(default_factory=lambda: deque(maxlen=_SCANS_KEPT))
    busy_at: float = 0.0  # its end, on a clock that stops while no scans come
    examination: Examination | None = None
    settled: Floats | None = None  # `rssi` as it was once the device had lain here for a while
    # Since the last examination: how many chances the receivers had, and the scans that took them.
    looks: list[tuple[float, Floats]] = field(default_factory=list)

    def error(self, radio_map: RadioMap) -> float:
        """dB by which `rssi` may differ from the map. Successive scans share noise, so averaging gains slowly."""
        return float(np.hypot(radio_map.place_error, radio_map.noise / min(self.count, 9) ** 0.25))

    def exchanged(self, noise: float) -> tuple[int, int] | None:
        """The columns of two receivers that now read what the other did, while the rest read as before.

        That shows a swap at once, and needs no map. `noise` is the dB by which scans at one spot differ.
        """
        if self.settled is None:
            return None
        change = self.rssi - self.settled
        heard = np.flatnonzero(~np.isnan(change))
        if len(heard) < 4:
            return None
        third, second, first = heard[np.argsort(abs(change[heard]))[-3:]].tolist()
        gap = float(self.settled[second] - self.settled[first])
        leftovers = (change[first] - gap, change[second] + gap, change[third])
        if abs(gap) < max(_SMALLEST_EXCHANGE_DB, 3 * noise) or max(map(abs, leftovers)) > _EXCHANGE_SLACK * abs(gap):
            return None
        return first, second


class Visits:
    def __init__(self, radio_map: RadioMap) -> None:
        self.by_age: list[Visit] = []  # examined ones, oldest first
        self.recent: dict[Visit, None] = {}  # the same, with earlier visits to a place as well
        self._time = 0.0
        self._busy = 0.0
        self._spacing = radio_map.spacing
        self._alike_db = max(1.5, 1.2 * radio_map.noise)
        self._current: SegmentedLru[Visit] = SegmentedLru(_MOST_DEVICES)
        self._changed: dict[Visit, None] = {}

    def add(self, device: str, time: float, rssi: Floats, blurred: bool) -> None:
        """Take one (receivers,) scan."""
        visit = self._current.get(device)
        pause = abs(time - visit.end) if visit else 0.0
        if visit is None or visit.blurred != blurred or not self._sounds_alike(visit.rssi, rssi):
            visit = Visit(device, time, time, blurred, rssi.copy())
        self._current.put(device, visit)

        visit.count += 1
        visit.end = time
        self._busy += min(max(time - self._time, 0), _SECONDS_PER_LOOK)
        self._time = time
        visit.busy_at = self._busy
        share = max(1 / visit.count, min(pause / _MEMORY, 0.5))
        is_heard = ~np.isnan(rssi)
        before = np.where(np.isnan(visit.rssi), rssi, visit.rssi)
        visit.rssi[is_heard] = (before + share * (rssi - before))[is_heard]
        visit.scans.append(rssi)
        visit.rssi[np.isnan(visit.scans).all(axis=0)] = np.nan
        if visit.settled is None and visit.count >= _SCANS_TO_SETTLE and time - visit.start >= _MEMORY:
            visit.settled = visit.rssi.copy()
        visit.looks.append((float(np.clip(pause / _SECONDS_PER_LOOK, _ONE_SCAN_LOOKS, 1)), rssi))
        self._changed.pop(visit, None)
        self._changed[visit] = None

    def take_changed(self) -> list[Visit]:
        """The visits that got scans since the last call, in the order of their latest."""
        changed = list(self._changed)
        self._changed.clear()
        return changed

    def keep(self, visit: Visit) -> None:
        """Make an examined visit the latest word on its place."""
        self.by_age = [old for old in self.by_age if not self._replaces(visit, old)]
        self.by_age.append(visit)
        del self.by_age[:-_MOST_PLACES]
        self.recent.pop(visit, None)
        self.recent[visit] = None
        if len(self.recent) > _MOST_RECENT:
            del self.recent[next(iter(self.recent))]

    def latest(self, barred: Container[str]) -> list[Visit]:
        """A few of the newest visits to each place, or none if they cover too little of the site."""
        chosen: list[Visit] = []
        per_square: Counter[tuple[float, ...]] = Counter()
        for visit in reversed(self.recent):
            if len(chosen) == _LATEST or self._busy - visit.busy_at > _LATEST_SECONDS:
                break
            if visit.examination and visit.device not in barred:
                square = (visit.examination.floor, *(visit.examination.position // self._spacing).tolist())
                per_square[square] += 1
                if per_square[square] <= _LATEST_PER_PLACE:
                    chosen.append(visit)
        return chosen if len(per_square) >= _FEWEST_PLACES else []

    def forget(self) -> None:
        """Drop all that was heard so far, because the site has changed since."""
        self.by_age = []
        self.recent = {}
        self._current = SegmentedLru(_MOST_DEVICES)

    def _replaces(self, visit: Visit, old: Visit) -> bool:
        if old is visit or abs(visit.end - old.end) > _FORGOTTEN_AFTER:
            return True
        here = visit.examination
        there = old.examination
        if here is None or there is None:
            return there is None
        east, north = (here.position - there.position).tolist()
        return here.floor == there.floor and east * east + north * north < (self._spacing / 2) ** 2

    def _sounds_alike(self, mean: Floats, rssi: Floats) -> bool:
        change = abs(rssi - mean)
        change = np.sort(change[~np.isnan(change)])
        return len(change) > 0 and bool(change[len(change) // 2] <= self._alike_db)
