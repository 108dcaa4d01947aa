"""What each receiver hears at each cell of a grid over the site, and how well a scan fits each cell.

A receiver that is left out of a scan (NaN) adds no term to the fit. So it is unknown, and not unheard, which is
what lets the site do without it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surefix._base import Bools, Floats, Ints

_TAIL = 4.0  # degrees of freedom of a reading's Student-t error, so that one wild reading cannot decide
_INDEPENDENT_READINGS = 12  # more in one scan share their errors, as the networks of one access point do
_HEARING_WEIGHT = 0.5  # which receivers hear a scan depends on the device too, so it counts for less than levels


@dataclass(frozen=True)
class RadioMap:
    cells: Floats  # (cells, 2) ground metres
    floor: Ints  # (cells,) index into the site's floors
    level: Floats  # (receivers, cells) float32 dBm
    variance: Floats  # (receivers, cells) float32 dB² by which the true levels there may differ from that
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
    def _log_rate(self) -> Floats:
        return np.asarray(np.log(self.rate) * np.float32(_HEARING_WEIGHT), dtype=np.float32)

    def audibility(self, usable: Bools) -> Floats:
        """(cells,) the term by which `fit` allows for how many of the (receivers,) `usable` hear each cell."""
        expected = usable.astype(np.float32) @ self.rate
        return np.asarray(np.log(expected + np.float32(1e-3)) * np.float32(_HEARING_WEIGHT))

    def log_hearing(self, heard: Floats, columns: Ints, usable: Bools) -> Floats:
        """Return the (scans, cells) log-likelihood that just these receivers heard each scan.

        `heard` is (scans, columns), and 1 where the receiver of that column did.
        """
        counts = heard.sum(axis=1, keepdims=True)
        return np.asarray(heard @ self._log_rate[columns] - counts * self.audibility(usable))

    def fit(self, rssi: Floats, audibility: Floats) -> Floats:
        """Return the (scans, cells) log-likelihood of (scans, receivers) dBm. Every scan must have heard something."""
        # A reading's Student-t log-density is -(ν + 1) / 2 · log(1 + e² / width), where e is its error.
        width = np.float32((_TAIL - 1) * self.scan_error**2)
        log_errors = np.empty((len(rssi), len(self.cells)), np.float32)
        log_rates = np.empty_like(log_errors)
        is_heard = ~np.isnan(rssi)
        ones = np.ones(rssi.shape[1], np.float32)
        # This is most of the tracker's work. One scan at a time and in place, it stays in the processor's cache.
        for row, (scan, heard) in enumerate(zip(rssi, is_heard, strict=True)):
            [columns] = heard.nonzero()
            sum_of = ones[: len(columns)].dot  # BLAS sums rows twice as fast as NumPy does
            terms = self.level.take(columns, axis=0)  # (readings, cells)
            np.subtract(scan.take(columns)[:, None], terms, out=terms)
            terms *= terms
            terms += width
            sum_of(np.log(terms, out=terms), out=log_errors[row])
            sum_of(self._log_rate.take(columns, axis=0), out=log_rates[row])

        counts = is_heard.sum(axis=1)
        total = log_errors
        total *= np.float32(-(_TAIL + 1) / 2)
        total += log_rates
        total += counts[:, None].astype(np.float32) * ((_TAIL + 1) / 2 * np.log(width) - audibility)
        total *= independent_share(counts)[:, None]
        return total

    def squared_distances(self, points: Floats) -> Floats:
        """(points, cells) in m², from (points, 2) ground metres."""
        points = points.astype(np.float32)
        east = self.cells[:, 0] - points[:, :1]
        north = self.cells[:, 1] - points[:, 1:]
        return np.asarray(east * east + north * north)

    @cached_property
    def step(self) -> float:
        """Metres between neighbouring cells."""
        gaps = (
            np.diff(np.unique(self.cells.round(2)[:, 0])).tolist()
            + np.diff(np.unique(self.cells.round(2)[:, 1])).tolist()
        )
        return min(gaps, default=self.spacing)


def independent_share(heard: Ints) -> Floats:
    """The weight of each reading in a scan with so many: 1 for few, and less once they share their errors."""
    return np.asarray(np.minimum(np.sqrt(_INDEPENDENT_READINGS / heard), 1), dtype=np.float32)


def cell_weights(log_likelihood: Floats) -> Floats:
    """(scans, cells) summing to 1 for each scan."""
    # Clipped, because weights that underflow to denormal numbers make the next product crawl.
    weights = np.exp(np.maximum(log_likelihood - log_likelihood.max(axis=1, keepdims=True), np.float32(-40)))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
