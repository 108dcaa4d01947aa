"""Chooses the radio map that tells the receiver checks what a healthy site sounds like."""

import numpy as np

from surefix._base import Floats
from surefix._bundle import Bundle
from surefix._geometry import SAME_PLACE, spot_means
from surefix._radio import RadioMap, SpotSignals, fit_radio_map

_ENOUGH_TRAINING_SPOTS = 20


def map_of_health(bundle: Bundle) -> RadioMap:
    """Return the radio map against which the monitor checks the receivers.

    That is the bundle's own map, unless it was trained on few spots. Such a map can be wrong about a healthy receiver
    by 10 dB over several rooms, so a map is fitted to the held-out spots instead. That second map is used only to find
    suspect receivers, and never to place a scan.
    """
    radio_map = bundle.reference.radio_map
    if bundle.held_out is None or not bundle.can_heal:
        return radio_map
    spots = bundle.held_out.take(bundle.held_out.spot >= 0)
    if _training_spots(bundle, spot_means(spots.truth, spots.spot)) >= _ENOUGH_TRAINING_SPOTS:
        return radio_map
    rssi = spots.rssi(len(bundle.settings.receivers))
    return fit_radio_map(SpotSignals.of(rssi, spots.truth, spots.floor.clip(0), spots.spot), like=radio_map)


def _training_spots(bundle: Bundle, held_out: Floats) -> int:
    """Return how many of the surveyed spots are not among those at (spots, 2) `held_out` ground metres."""
    surveyed = bundle.settings.frame.to_ground(bundle.reference.places[:, :2])
    return sum(np.linalg.norm(held_out - place, axis=1).min() > SAME_PLACE for place in surveyed)
