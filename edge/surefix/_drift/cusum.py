"""Page's CUSUM test for a change (Biometrika 41, 1954), in its window-limited form (Lai, JRSS B 57, 1995).

The statistic is the largest sum of log-likelihood ratios over the latest k samples, for any k. Suppose that the samples
are independent, and that the model of health is right. The statistic then reaches log(1 / rate) at no more than that
rate of samples.
"""

import math

import numpy as np

from surefix._base import Floats

_FEWEST_SAMPLES = 3  # that can raise an alarm or end one


def threshold(false_alarm_rate: float) -> float:
    """Return the statistic that a healthy source reaches at no more than this share of its samples."""
    return -math.log(false_alarm_rate)


def statistic(newest_first: Floats, limit: float) -> Floats:
    """Return the (...) statistics of (samples, ...) log-likelihood ratios, for a test whose threshold is `limit`.

    Each ratio is capped, so that one or two samples cannot decide where the model is plain wrong. That can only lower
    the statistic, so the false-alarm rate still holds.
    """
    # At this cap, `_FEWEST_SAMPLES` can reach the limit, and one sample fewer cannot.
    cap = limit / (_FEWEST_SAMPLES - 0.5)
    return np.asarray(np.minimum(newest_first, cap).cumsum(axis=0).max(axis=0, initial=0))
