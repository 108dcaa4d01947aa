"""What each receiver hears at each cell of a grid over the site, and how well a scan fits each cell.

A receiver that is left out of a scan (NaN) adds no term to the fit. Its level counts as unknown, and not as too faint
to hear, so a faulty receiver can be ignored by leaving it out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surefix._base import Bools, Floats, Ints
from surefix._radio.groups import nearby_groups

_TAIL = 4.0  # degrees of freedom of a reading's Student-t error, so that one wild reading cannot decide
_INDEPENDENT_READINGS = 12  # more in one scan share their errors, as the networks of one access point do
_HEARING_WEIGHT = 0.5  # which receivers hear a scan depends on the device too, so it counts for less than levels


@dataclass(frozen=True)
class RadioMap:
    """Holds each receiver's expected signal level at each cell, with its variance and its chance of being heard."""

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
        """Return the dB by which a single scan differs from the map."""
        return float(np.hypot(self.place_error, self.noise))

    def audibility(self, usable: Bools) -> Floats:
        """Return the (cells,) term by which `log_hearing` normalises the chances of being heard.

        It is the weighted logarithm of how many of the (receivers,) `usable` are expected to hear a scan at each cell.
        """
        expected = np.maximum(self._receivers_in_range - self.rate[~usable].sum(axis=0), 0)
        return np.asarray(np.log(expected + np.float32(1e-3)) * np.float32(_HEARING_WEIGHT))

    def log_hearing(self, columns: Ints, audibility: Floats) -> Floats:
        """Return the (columns, cells) log-likelihood that each of these receivers is among those that hear a scan."""
        terms = np.log(self.rate.take(columns, axis=0))
        terms *= np.float32(_HEARING_WEIGHT)
        terms -= audibility
        return np.asarray(terms)

    def fit(self, rssi: Floats, usable: Bools) -> Floats:
        """Return the (scans, cells) log-likelihood of (scans, receivers) dBm, with independent errors and no gain.

        Every scan must have heard something. `usable` says which receivers could have heard one.
        """
        # A reading's Student-t log-density is -(ν + 1) / 2 · log(1 + e² / width), where e is its error.
        per_width = np.float32(((_TAIL - 1) * self.scan_error**2) ** -0.5)
        is_heard = ~np.isnan(rssi)
        total = np.empty((len(rssi), len(self.cells)), np.float32)
        # One scan at a time and in place, the work stays in the processor's cache.
        for row, (scan, heard) in enumerate(zip(rssi, is_heard, strict=True)):
            [columns] = heard.nonzero()
            terms = self.level.take(columns, axis=0)  # (readings, cells)
            terms -= scan.take(columns)[:, None]
            terms *= per_width
            terms *= terms
            terms += np.float32(1)
            np.log(terms, out=terms).sum(axis=0, out=total[row])
        total *= np.float32(-(_TAIL + 1) / 2)

        audibility = self.audibility(usable)
        for rows, columns in nearby_groups(rssi, len(self.cells)):
            total[rows] += steady_product(is_heard[rows][:, columns], self.log_hearing(columns, audibility))
        total *= independent_share(is_heard.sum(axis=1))[:, None]
        return total

    def squared_distances(self, points: Floats) -> Floats:
        """Return the (points, cells) m² from each of (points, 2) ground metres to each cell."""
        points = points.astype(np.float32)
        east, north = self._axes
        squares = east - points[:, :1]
        squares *= squares
        across = north - points[:, 1:]
        across *= across
        squares += across
        return np.asarray(squares)

    @cached_property
    def _receivers_in_range(self) -> Floats:
        return np.asarray(self.rate.sum(axis=0, dtype=np.float64).astype(np.float32))

    @cached_property
    def _axes(self) -> Floats:
        return np.ascontiguousarray(self.cells.T)

    @cached_property
    def step(self) -> float:
        """Return the metres between neighbouring cells."""
        gaps = np.diff(np.sort(self._axes.round(2), axis=1), axis=1)
        return float(gaps[gaps > 0].min()) if gaps.any() else self.spacing


def steady_product(rows: Floats | Bools, table: Floats) -> Floats:
    """Return `rows @ table` in float32, with each row's result the same whatever the other rows are.

    BLAS rounds in an order that depends on the batch's size. Summed in float64, that does not show in a fix.
    """
    return np.asarray((rows.astype(np.float64) @ table).astype(np.float32))


def independent_share(heard: Ints) -> Floats:
    """Return the weight of each reading in a scan that `heard` receivers heard.

    The weight is 1 for a scan with few readings. It falls for larger scans, whose readings have correlated errors.
    """
    return np.asarray(np.minimum(np.sqrt(_INDEPENDENT_READINGS / heard), 1), dtype=np.float32)


def cell_weights(log_likelihood: Floats) -> Floats:
    """Return the (scans, cells) probabilities of these log-likelihoods, which sum to 1 for each scan."""
    weights = log_likelihood - log_likelihood.max(axis=1, keepdims=True)
    # Clipped, because weights that underflow to denormal numbers make the next product crawl.
    np.maximum(weights, np.float32(-40), out=weights)
    np.exp(weights, out=weights)
    weights *= 1 / weights.sum(axis=1, keepdims=True)
    return np.asarray(weights)
