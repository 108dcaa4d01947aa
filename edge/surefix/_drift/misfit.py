"""Measures how far scans are from everything that the radio map knows."""

import numpy as np

from surefix._base import Floats
from surefix._radio import RadioMap, nearby_groups

_FITTED = 3  # numbers for each scan: two coordinates and the gain


def squared_misfit(radio_map: RadioMap, rssi: Floats) -> Floats:
    """Return the mean dB² by which each of the (scans, receivers) dBm misses its best cell, with its gain taken out.

    It is NaN for a scan with so few readings that some cell is bound to fit them.
    """
    misfit = np.empty(len(rssi), np.float32)
    for rows, columns in nearby_groups(rssi, len(radio_map.cells)):
        misfit[rows] = _squared_misfit(radio_map.level[columns], rssi[rows][:, columns])
    return misfit


def _squared_misfit(expected: Floats, rssi: Floats) -> Floats:
    """Compute `squared_misfit` for a group of receivers. Their (receivers, cells) `expected` levels are overwritten."""
    # Levels are measured from each receiver's mean, so that their squares stay exact in float32.
    middle = expected.mean(axis=1)
    expected -= middle[:, None]
    levels = rssi - middle
    heard = (~np.isnan(levels)).astype(np.float32)
    levels = np.nan_to_num(levels)
    counts = heard.sum(axis=1)

    # These are each cell's sum of errors and sum of squared errors. Taking out the mean error removes the gain.
    error_sums = levels.sum(axis=1, keepdims=True) - heard @ expected
    square_sums = (levels**2).sum(axis=1, keepdims=True) - 2 * levels @ expected + heard @ expected**2
    scatter = (square_sums - error_sums**2 / np.maximum(counts, 1)[:, None]).min(axis=1)
    return np.asarray(np.maximum(scatter, 0) / np.where(counts > _FITTED, counts - _FITTED, np.nan))
