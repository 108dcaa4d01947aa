"""What each receiver hears at each cell of a grid over the site, and how well a scan fits each cell.

A receiver that is left out of a scan (NaN) adds no term to the fit. So it is unknown, and not unheard, which is
what lets the site do without it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from surefix._base import Bools, Floats, Ints

_TAIL = 4.0  # degrees of freedom of a reading's Student-t error, so that one wild reading cannot decide
_INDEPENDENT_READINGS = 12  # more in one scan share their errors, as the networks of one access point do
_HEARING_WEIGHT = 0.5  # which receivers hear a scan depends on the device too, so it counts for less than levels
_PAIRS_AT_ONCE = 256  # readings times about 1,000 cells: 1 MB, which stays in the processor's cache


class Fit(NamedTuple):
    log_likelihood: Floats  # (scans, cells), up to a constant for each scan
    gain: Floats | None  # (scans, cells) dB by which the scan is louder than the cell, if that was left free


@dataclass(frozen=True)
class RadioMap:
    cells: Floats  # (cells, 2) ground metres
    floor: Ints  # (cells,) index into the site's floors
    level: Floats  # (receivers, cells) float32 dBm
    rate: Floats  # (receivers, cells) float32, the chance of being heard
    spacing: float  # metres between neighbouring survey spots
    place_error: float  # dB by which the levels at a spot that the map never saw differ from it
    noise: float  # dB by which the scans at one spot differ from their mean
    faintest: float  # dBm, below which readings are seldom reported

    @property
    def scan_error(self) -> float:
        """dB by which a single scan differs from the map."""
        return float(np.hypot(self.place_error, self.noise))

    @cached_property
    def on_floor(self) -> Floats:
        """(cells, floors), 1 where the cell is on that floor."""
        return np.eye(int(self.floor.max()) + 1, dtype=np.float32)[self.floor]

    @cached_property
    def _log_rate(self) -> Floats:
        return np.asarray(np.log(self.rate) * np.float32(_HEARING_WEIGHT))

    def audibility(self, usable: Bools) -> Floats:
        """(cells,) the term by which `fit` allows for how many of the (receivers,) `usable` hear each cell."""
        expected = usable.astype(np.float32) @ self.rate
        return np.asarray(np.log(expected + np.float32(1e-3)) * np.float32(_HEARING_WEIGHT))

    def hearing(self, columns: Ints, audibility: Floats) -> Floats:
        """(cells,) the log-likelihood that a scan's readings come from just these receivers."""
        return np.asarray(self._log_rate[columns].sum(axis=0) - len(columns) * audibility)

    def fit(self, rssi: Floats, audibility: Floats, gain_free: bool = False) -> Fit:
        """How well (scans, receivers) dBm fit each cell. Every scan must have heard something.

        With `gain_free`, adding the same dB to all of a scan's readings leaves its fit unchanged.
        """
        most_heard = int(np.count_nonzero(~np.isnan(rssi), axis=1).max(initial=1))
        step = max(_PAIRS_AT_ONCE // most_heard, 1)
        parts = [self._fit(rssi[start : start + step], audibility, gain_free) for start in range(0, len(rssi), step)]
        if len(parts) == 1:
            return parts[0]
        gains = [part.gain for part in parts if part.gain is not None]
        log_likelihood = np.concatenate([part.log_likelihood for part in parts])
        return Fit(log_likelihood, np.concatenate(gains) if gains else None)

    def _fit(self, rssi: Floats, audibility: Floats, gain_free: bool) -> Fit:
        rows, columns = np.nonzero(~np.isnan(rssi))
        counts = np.bincount(rows, minlength=len(rssi))
        excess = rssi[rows, columns][:, None] - self.level[columns]  # (readings, cells)
        gain: Floats | None = None
        if gain_free:
            gain = np.asarray(_sum_by_scan(excess, counts) / counts[:, None], dtype=np.float32)
            excess -= gain[rows]

        # The log of the Student-t density, in place because this is most of the tracker's work.
        excess *= excess
        excess *= np.float32(1 / ((_TAIL - 1) * self.scan_error**2))
        excess += 1
        terms = np.log(excess, out=excess)
        terms *= np.float32(-(_TAIL + 1) / 2)
        terms += self._log_rate[columns]

        total = _sum_by_scan(terms, counts) - counts[:, None].astype(np.float32) * audibility
        return Fit(total * independent_share(counts)[:, None], gain)

    def squared_distances(self, points: Floats) -> Floats:
        """(points, cells) in m², from (points, 2) ground metres."""
        points = points.astype(np.float32)
        east = self.cells[:, 0] - points[:, :1]
        north = self.cells[:, 1] - points[:, 1:]
        return np.asarray(east * east + north * north)

    @cached_property
    def at_edge(self) -> Floats:
        """(cells,) 1 for those next to the site's outline, which is taken as a convex 16-gon."""
        angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
        reach = self.cells @ np.array([np.cos(angles), np.sin(angles)])
        depth = (reach.max(axis=0) - reach).min(axis=1)
        return np.asarray(depth <= self.spacing / 2, dtype=np.float32)


def _sum_by_scan(values: Floats, counts: Ints) -> Floats:
    """(scans, cells) sums of consecutive rows, `counts` at a time."""
    ends = np.cumsum(counts).tolist()
    return np.array([values[end - count : end].sum(axis=0) for end, count in zip(ends, counts.tolist(), strict=True)])


def independent_share(heard: Ints) -> Floats:
    """The weight of each reading in a scan with so many: 1 for few, and less once they share their errors."""
    return np.asarray(np.minimum(np.sqrt(_INDEPENDENT_READINGS / heard), 1), dtype=np.float32)


def cell_weights(log_likelihood: Floats) -> Floats:
    """(scans, cells) summing to 1 for each scan."""
    # Clipped, because weights that underflow to denormal numbers make the next product crawl.
    weights = np.exp(np.maximum(log_likelihood - log_likelihood.max(axis=1, keepdims=True), np.float32(-40)))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
