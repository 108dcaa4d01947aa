"""Estimates every receiver's offset at once, from the latest few places.

Judged one at a time, several shifted receivers put the blame on each other's neighbours. Here places and offsets
are fitted in turn, which is expectation maximisation. The result guides the verdicts in `receivers.py`.
"""

import numpy as np

from surefix._base import Floats
from surefix._radio import RadioMap, cell_weights

_FEWEST_VISITS = 5  # at which a receiver was heard
_FEWEST_RECEIVERS = 8  # with fewer, several offsets look just like a step across the room
_ROUNDS = 10
_GAIN_PRIOR = 3.0  # in readings: the pull of a device's gain towards the survey's
_SHRINK_DB = 1.0  # most receivers are sound, so small offsets are taken as none
_OVERSHOOT = 1.1  # makes up for that in a large offset


def joint_offsets(radio_map: RadioMap, rssi: Floats, start: Floats) -> Floats:
    """(receivers,) dB by which each reads louder than in the survey, NaN if unknown.

    `rssi` is (visits, receivers) dBm, and `start` the (receivers,) offsets that were found so far.
    """
    offsets = np.full(rssi.shape[1], np.nan)
    is_known = np.count_nonzero(~np.isnan(rssi), axis=0) >= _FEWEST_VISITS
    if is_known.sum() < _FEWEST_RECEIVERS:
        return offsets
    columns = np.flatnonzero(~np.isnan(rssi).all(axis=0))
    is_known = is_known[columns]
    heard = (~np.isnan(rssi[:, columns])).astype(np.float32)
    # Centred, so that sums of squares keep their precision in float32.
    centre = np.float32(np.nanmean(rssi))
    readings = np.nan_to_num(rssi[:, columns] - centre)
    level = radio_map.level[columns] - centre
    level_sum = heard @ level  # (places, cells)
    level_squares = heard @ level**2
    count = heard.sum(axis=1, keepdims=True) + np.float32(_GAIN_PRIOR)

    assumed = start[columns].astype(np.float32)
    for _ in range(_ROUNDS):
        corrected = (readings - assumed) * heard
        total = corrected.sum(axis=1, keepdims=True) - level_sum
        scatter = level_squares - 2 * corrected @ level - total**2 / count
        weights = cell_weights(scatter * np.float32(-0.5 / radio_map.scan_error**2))
        gain = (weights * total).sum(axis=1, keepdims=True) / count
        residual = (readings - weights @ level.T - gain) * heard
        found = residual.sum(axis=0) / heard.sum(axis=0)
        found -= np.median(found[is_known])
        assumed = np.sign(found) * np.maximum(abs(found) - _SHRINK_DB, 0) * _OVERSHOOT * is_known
    offsets[columns[is_known]] = found[is_known]
    return offsets
