"""Gets the most from a short survey that was walked."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surefix._base import Floats
from surefix._geometry import spot_means
from surefix._signals import Readings
from surefix_calibrator._training import Survey

_FEW_SPOTS = 60  # with more, a walk's patches are already small beside the site
_CELL = 1.0  # metres; on two-minute walks in the simulated home, this cut the mean error by about an eighth
_USUAL_NORMAL_STEP = 1.128  # the mean difference between two draws from a standard normal
_FEWEST_STEPS = 50
_SMALLEST_DB = 1.0  # as for a threshold that is learnt from still spots


def in_small_patches(survey: Survey) -> Survey:
    """Return the survey with its wide patches cut up, because a model learns only one level from each.

    Patches are wide to be independent evidence. So this is only for a survey that certifies nothing, and trains whole.
    """
    labeled = survey.labeled
    if not 0 < labeled.spots < _FEW_SPOTS:
        return survey
    ground = survey.frame.to_ground(labeled.scans.labels.position)
    _, spot = np.unique(labeled.spot, return_inverse=True)
    off_centre = np.linalg.norm(ground - spot_means(ground, spot)[spot], axis=1)
    is_wide = np.isin(spot, spot[off_centre > _CELL / 2])
    cell = np.where(is_wide[:, None], ground // _CELL, 0)
    _, finer = np.unique(np.column_stack([spot, cell]), axis=0, return_inverse=True)
    return replace(survey, labeled=replace(labeled, spot=finer))


def window_noise(recordings: Sequence[Readings], window: float, ends: Floats) -> float | None:
    """Return the dB by which a still device's windows would vary, as a motion threshold, or None if unknown.

    Only the readings in the windows with these (scans,) `ends` are used, so that held-out ones have no say.
    Between a walker's scans the signal changes with the place. From one reading to the next it is mostly noise.
    """
    steps = []
    gaps = []
    ends = np.append(np.sort(ends), np.inf)
    for readings in recordings:
        _, device = np.unique(readings.labels.device.astype(str), return_inverse=True)
        link = device * len(readings.receivers) + readings.receiver
        order = np.argsort(link, kind="stable")
        times = readings.labels.time
        order = order[(ends[np.searchsorted(ends, times)] - times <= window)[order]]
        seconds = np.diff(times[order])
        is_next = (np.diff(link[order]) == 0) & (seconds <= window / 2)
        steps += np.abs(np.diff(readings.rssi[order]))[is_next].tolist()
        gaps += seconds[is_next].tolist()
    if len(steps) < _FEWEST_STEPS:
        return None
    reading_noise = np.mean(steps) / _USUAL_NORMAL_STEP
    window_share = np.mean(gaps) / window
    return round(max(float(reading_noise * np.sqrt(window_share)), _SMALLEST_DB), 2)
