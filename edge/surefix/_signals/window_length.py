"""Chooses how long single readings are gathered, from how often a feed reports."""

import math
from collections.abc import Sequence

import numpy as np

from surefix._signals.scans import Readings

_USUAL_WINDOW = 2.0


def pick_window(recordings: Sequence[Readings]) -> float:
    """Two seconds, or less if that still holds five readings a receiver, or more if it would miss some."""
    gaps = [np.empty(0)]
    for readings in recordings:
        device = np.unique(readings.labels.device.astype(str), return_inverse=True)[1]
        link = device * len(readings.receivers) + readings.receiver
        order = np.argsort(link, kind="stable")
        gaps.append(np.diff(readings.labels.time[order])[np.diff(link[order]) == 0])
    every = np.concatenate(gaps)
    every = every[(every > 0.02) & (every < 120)]  # not repeats of one advert, nor pauses
    if not len(every):
        return _USUAL_WINDOW
    typical = float(np.median(every))
    slow = min(float(np.quantile(every, 0.9)), 2 * typical)
    return math.ceil(2 * max(1.5 * slow, min(_USUAL_WINDOW, 5 * typical)) - 0.01) / 2
