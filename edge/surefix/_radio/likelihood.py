"""The likelihood of a device's signal levels at each cell of the radio map.

The levels' errors follow a multivariate Student-t, so that a wild reading cannot decide. What is unknown about the
device is integrated out: its gain, and whether a body shadows it. A receiver that is left out (NaN) adds no term.
"""

import math

import numpy as np

from surefix._base import Bools, Floats
from surefix._radio.radio_map import RadioMap, independent_share

_TAIL = 10.0  # degrees of freedom
_GAIN_DB = 2.5  # the standard deviation of a device's gain, around that of the surveyed one
# A device may be worn or in a pocket. It is then fainter, and the body shadows some receivers more than others.
_WORN_CHANCE = 0.3
_WORN_LOSS_DB = 6.0
_WORN_LOSS_DOUBT_DB = 5.0  # the standard deviation of that loss and the gain together
_WORN_VARIANCE = 25.0  # dB²


def log_likelihood(radio_map: RadioMap, levels: Floats, noise_variance: Floats | float, usable: Bools) -> Floats:
    """Return the (scans, cells) log-likelihood of (scans, receivers) dBm, up to a constant for each scan.

    `noise_variance` is the dB² by which the levels may differ from those that their place has on average. `usable`
    says which receivers could have heard a scan, and the others' levels must be NaN.
    """
    # A scan hears few of a large site's receivers, so only those that heard one of these take part.
    [columns] = np.nonzero(~np.isnan(levels).all(axis=0))
    noise = np.broadcast_to(np.float32(noise_variance), levels.shape)[:, columns]
    levels = levels[:, columns]
    is_heard = ~np.isnan(levels)
    heard = is_heard.astype(np.float32)
    counts = heard.sum(axis=1, keepdims=True)

    # Levels are measured from each receiver's mean, so that their squares stay exact in float32.
    expected = radio_map.level[columns]
    middle = expected.mean(axis=1)
    expected -= middle[:, None]
    levels = np.where(is_heard, levels - middle, np.float32(0))
    variance = radio_map.variance[columns]
    model = _StudentT(expected, variance)
    free = model.log_density(levels, heard, noise, _GAIN_DB)
    worn_levels = levels + np.float32(_WORN_LOSS_DB)
    worn = model.log_density(worn_levels, heard, noise + np.float32(_WORN_VARIANCE), _WORN_LOSS_DOUBT_DB)
    worn += np.float32(math.log(_WORN_CHANCE / (1 - _WORN_CHANCE)))

    total = _log_add(free, worn)
    total -= heard @ np.log(variance) / 2
    total += radio_map.log_hearing(heard, columns, usable)
    total *= independent_share(np.maximum(counts, 1))
    return total


class _StudentT:
    """The errors of some receivers' levels, whose (receivers, cells) means and variances the map gives."""

    def __init__(self, expected: Floats, variance: Floats) -> None:
        self._mean_variance = variance.mean(axis=1)
        self._precision = 1 / variance
        self._weighted_mean = self._precision * expected
        self._weighted_square = self._weighted_mean * expected

    def log_density(self, levels: Floats, heard: Floats, noise: Floats, gain_db: float) -> Floats:
        """Return the (scans, cells) log-density without the map's own determinant. Arguments are (scans, receivers)."""
        # Noise lowers a receiver's precision by one factor at all cells, which turns each sum into a matrix product.
        factor = self._mean_variance / (self._mean_variance + np.where(heard, noise, np.float32(0)))
        weight = factor * heard
        weighted_levels = weight * levels

        # These are Σ p, Σ p e and Σ p e² over the receivers, where p is a level's precision and e its error.
        precision = weight @ self._precision
        errors = weighted_levels @ self._precision - weight @ self._weighted_mean
        squares = (weighted_levels * levels) @ self._precision + weight @ self._weighted_square
        squares -= (2 * weighted_levels) @ self._weighted_mean

        # Integrating out the gain removes the part of the errors that all receivers share.
        precision += np.float32(gain_db**-2)
        squares -= errors * errors / precision
        density = np.log(np.maximum(squares, 0) + np.float32(_TAIL)) * (heard.sum(axis=1, keepdims=True) + _TAIL)
        density += np.log(precision)
        density -= np.log(factor).sum(axis=1, keepdims=True) - np.float32(math.log(gain_db**2))
        return np.asarray(density * np.float32(-0.5))


def _log_add(first: Floats, second: Floats) -> Floats:
    """Return what `np.logaddexp` does, several times as fast."""
    gap = np.minimum(np.abs(first - second), np.float32(30))
    return np.asarray(np.maximum(first, second) + np.log(1 + np.exp(-gap)))
