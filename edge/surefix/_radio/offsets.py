"""Learns from unlabelled scans how much louder each receiver is than the radio map says.

It is expectation maximisation: place the scans on the map, take each receiver's mean error, and repeat. Nothing else is
learnt from unlabelled scans, because teaching the whole map goes wrong where devices keep to a few places.
"""

import numpy as np

from surefix._base import Floats
from surefix._radio.radio_map import RadioMap

_MOST_SCANS = 600  # more add nothing to one number for each receiver
_ROUNDS = 6
_GAIN_SPREAD = 3.0  # dB by which one device may be louder than the others
_SELDOM = 0.1  # of the mean number of scans in a cell; a cell with fewer counts as unvisited
_ENOUGH_VISITED = 0.7  # of the cells. From one corner, a loud receiver cannot be told from a near one
_PRIOR_SCANS = 3.0  # a receiver that few scans heard keeps near the others' offset


def learn_offsets(radio_map: RadioMap, rssi: Floats) -> Floats:
    """Return the (receivers,) dB to add to the map, from (scans, receivers) dBm with NaN for not heard.

    Every place that the scans visit counts the same, however long a device lay there.
    """
    rssi = rssi[:: len(rssi) // _MOST_SCANS + 1].astype(np.float64)
    is_heard = ~np.isnan(rssi)
    if not is_heard.any():
        return np.zeros(len(radio_map.level))
    offsets = np.full(len(radio_map.level), np.nanmean(rssi - radio_map.level.mean(axis=1)))
    for _ in range(_ROUNDS):
        # Place the scans with the offsets so far, and give less weight to those in much visited cells.
        posterior = _posterior(radio_map, rssi - offsets)
        visits = posterior.sum(axis=0)
        seldom = _SELDOM * visits.mean()
        scan_weights = posterior @ (1 / (visits + seldom))
        weights = is_heard * (scan_weights / scan_weights.mean())[:, None]

        # Split the errors into an offset that all receivers share, and each one's own.
        errors = np.nan_to_num(rssi - posterior @ radio_map.level.T)
        common_offset = (weights * errors).sum() / weights.sum()
        own_offsets = (weights * (errors - common_offset)).sum(axis=0) / (weights.sum(axis=0) + _PRIOR_SCANS)
        # A receiver's own offset counts in full only if the scans have visited enough of the site.
        trust = min((visits > seldom).mean() / _ENOUGH_VISITED, 1.0)
        offsets = common_offset + trust * own_offsets
    return offsets


def _posterior(radio_map: RadioMap, rssi: Floats) -> Floats:
    """Return each scan's (scans, cells) probabilities, with Gaussian errors and the device's gain integrated out."""
    heard = (~np.isnan(rssi)).astype(np.float64)
    level = np.nan_to_num(rssi)
    precision = 1 / (radio_map.variance.astype(np.float64) + radio_map.noise**2)
    weighted_map = precision * radio_map.level
    total_precision = heard @ precision + 1 / _GAIN_SPREAD**2
    errors = level @ precision - heard @ weighted_map
    squares = level**2 @ precision - 2 * level @ weighted_map + heard @ (weighted_map * radio_map.level)
    deviance = squares - errors**2 / total_precision + np.log(total_precision) - heard @ np.log(precision)
    weights = np.exp((deviance.min(axis=1, keepdims=True) - deviance) / 2)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
