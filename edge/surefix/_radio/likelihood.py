"""The likelihood of a device's signal levels at each cell of the radio map.

The levels' errors follow a multivariate Student-t, so that a wild reading cannot decide. What is unknown about the
device is integrated out: its gain, and whether a body shadows it. A receiver that is left out (NaN) adds no term.
"""

import math
from typing import NamedTuple

import numpy as np

from surefix._base import Bools, Floats, Ints
from surefix._radio.groups import nearby_groups
from surefix._radio.radio_map import RadioMap, independent_share, steady_product

_TAIL = 10.0  # degrees of freedom
_GAIN_DB = 2.5  # the standard deviation of a device's gain, around that of the surveyed one
# A device may be worn or in a pocket. It is then fainter, and the body shadows some receivers more than others.
_WORN_CHANCE = 0.5
_WORN_LOSS_DB = 6.0
_WORN_LOSS_DOUBT_DB = 5.0  # the standard deviation of that loss and the gain together
_WORN_VARIANCE = 18.0  # dB²


class Likelihood(NamedTuple):
    """Holds what the radio map makes of some scans."""

    by_cell: Floats  # (scans, cells) logarithms, up to a constant for each scan
    worn: Floats  # (scans,) the probability that the device is worn, or fainter than the surveyed one


def log_likelihood(radio_map: RadioMap, levels: Floats, noise_variance: Floats | float, usable: Bools) -> Likelihood:
    """Return the log-likelihood of (scans, receivers) dBm at each cell.

    `noise_variance` is the dB² by which the levels may differ from those that their place has on average. `usable`
    says which receivers could have heard a scan, and the others' levels must be NaN.
    """
    noise = np.broadcast_to(np.float32(noise_variance), levels.shape)
    audibility = radio_map.audibility(usable)
    likelihood = Likelihood(np.empty((len(levels), len(audibility)), np.float32), np.empty(len(levels), np.float32))
    for rows, columns in nearby_groups(levels, len(audibility)):
        model = _StudentT(radio_map, columns, audibility)
        likelihood.by_cell[rows], likelihood.worn[rows] = _mixture(
            model, levels[rows][:, columns], noise[rows][:, columns]
        )
    return likelihood


def _mixture(model: "_StudentT", levels: Floats, noise: Floats) -> Likelihood:
    """Return the likelihood of a device that may be worn or not. The arrays are (scans, the model's receivers)."""
    is_heard = ~np.isnan(levels)
    heard = is_heard.astype(np.float32)
    levels = np.where(is_heard, levels - model.middle, np.float32(0))
    free = model.log_density(levels, heard, noise, _GAIN_DB, 1 - _WORN_CHANCE)
    worn_levels = levels + np.float32(_WORN_LOSS_DB)
    worn_noise = noise + np.float32(_WORN_VARIANCE)
    worn = model.log_density(worn_levels, heard, worn_noise, _WORN_LOSS_DOUBT_DB, _WORN_CHANCE)
    # The chance of being worn compares the best cell under each hypothesis, as a shortcut for summing over the cells.
    # The logistic function is written with tanh, so that it cannot overflow.
    worn_chance = (1 + np.tanh((worn.max(axis=1) - free.max(axis=1)) / 2)) / 2

    total = _log_add(free, worn)
    total += steady_product(heard, model.for_hearing)
    total *= independent_share(np.maximum(heard.sum(axis=1, keepdims=True), 1))
    return Likelihood(total, worn_chance)


class _StudentT:
    """Models the errors of some receivers' levels, whose means and variances at each cell the map gives.

    This is most of the tracker's work, so it uses few and large matrix products, and works in place.
    """

    def __init__(self, radio_map: RadioMap, columns: Ints, audibility: Floats) -> None:
        expected = radio_map.level[columns]
        variance = radio_map.variance[columns]
        # This is what a reading adds whatever its level: the chance of being heard, and its part of the determinant.
        self.for_hearing = radio_map.log_hearing(columns, audibility)
        self.for_hearing -= np.log(variance) / 2
        # Levels are measured from each receiver's mean, so that their squares stay exact in float32.
        self.middle = expected.mean(axis=1)
        self._mean_variance = variance.mean(axis=1)
        expected -= self.middle[:, None]
        # These rows are p, p m and p m² for each receiver, where p is its precision and m its expected level.
        tables = np.empty((3, *expected.shape))
        np.reciprocal(variance, out=tables[0])
        np.multiply(tables[0], expected, out=tables[1])
        np.multiply(tables[1], expected, out=tables[2])
        self._tables = tables.reshape(-1, expected.shape[1])

    def log_density(self, levels: Floats, heard: Floats, noise: Floats, gain_db: float, chance: float) -> Floats:
        """Return the (scans, cells) log of the density times `chance`, without the map's own determinant.

        The arrays are (scans, receivers), and `gain_db` is the standard deviation of the device's gain.
        """
        # Noise lowers a receiver's precision by one factor at all cells, which turns each sum into a matrix product.
        factor = self._mean_variance / (self._mean_variance + np.where(heard, noise, np.float32(0)))
        weight = factor * heard
        weighted_levels = weight * levels

        # These are Σ p, Σ p e and Σ p e² over the receivers, where e is a level's error.
        precision = self._summed(weight)
        errors = self._summed(weighted_levels, -weight)
        squares = self._summed(weighted_levels * levels, -2 * weighted_levels, weight)

        # Integrating out the gain removes the part of the errors that all receivers share.
        precision += np.float32(gain_db**-2)
        errors *= errors
        errors /= precision
        squares -= errors
        squares += np.float32(_TAIL)

        density = np.log(squares, out=squares)
        density *= heard.sum(axis=1, keepdims=True) + np.float32(_TAIL)
        density += np.log(precision, out=precision)
        log_factors = np.log(factor).sum(axis=1, keepdims=True, dtype=np.float64)
        density -= (log_factors + 2 * math.log(chance / gain_db)).astype(np.float32)
        density *= np.float32(-0.5)
        return density

    def _summed(self, *factors: Floats) -> Floats:
        """Return the (scans, cells) sum of matrix products of up to three (scans, receivers) factors.

        The first factor multiplies the table of p, the second that of p m, and the third that of p m².
        """
        joined = np.hstack(factors)
        return steady_product(joined, self._tables[: joined.shape[1]])


def _log_add(first: Floats, second: Floats) -> Floats:
    """Return what `np.logaddexp` does, several times as fast. Both arguments are overwritten."""
    larger = np.maximum(first, second)
    rest = np.minimum(first, second, out=first)
    rest -= larger
    np.maximum(rest, np.float32(-30), out=rest)  # a smaller term would not show in float32
    np.exp(rest, out=rest)
    rest += np.float32(1)
    larger += np.log(rest, out=rest)
    return np.asarray(larger)
