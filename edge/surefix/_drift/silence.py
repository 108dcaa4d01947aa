"""Decides which receivers have fallen silent, by a CUSUM test for each receiver over the scans that it should hear."""

import numpy as np

from surefix._base import Bools
from surefix._drift import cusum
from surefix._drift.examination import Examination
from surefix._drift.visits import Visit
from surefix._radio import RadioMap

FALSE_ALARM_RATE = 1e-6  # for each working receiver, and each scan

_DEAD_SHARE = 0.02  # of its usual readings, which a receiver may still give and count as silent
_HIGHEST_RATE = 0.7  # no receiver is expected to hear more of the scans, since losses come in bursts


class SilenceTest:
    """Finds the receivers that keep missing scans which they should have heard.

    `is_silent` says which (receivers,) were found so far. `caution` multiplies the evidence that is needed.
    """

    def __init__(self, radio_map: RadioMap, is_silent: Bools, caution: float) -> None:
        self.is_silent = is_silent
        self._map = radio_map
        self._limit = caution * cusum.threshold(FALSE_ALARM_RATE)
        self._statistic = is_silent * self._limit

    def update(self, visit: Visit, examination: Examination) -> None:
        """Update each receiver's CUSUM statistic with a visit's new scans.

        A receiver counts as silent from when its statistic reaches the limit until it has returned to zero.
        """
        is_heard = ~np.isnan(visit.new_scans)
        # A device that sends less often than the survey's is missed more often by every receiver alike.
        usually_heard = max(examination.rates[~self.is_silent].sum(), 1)
        rate = examination.rates * min(is_heard.sum(axis=1).mean() / usually_heard, 1)
        rate = np.minimum(rate, _HIGHEST_RATE)

        # The map may be wrong about who is in range here. That error is the same for each scan of the visit, so the
        # odds of being in range fall with every miss, and further misses then say little.
        log_miss = np.log1p(-rate)
        earlier_scans = visit.count - len(is_heard)
        log_odds = np.where(np.isnan(visit.levels), examination.margins + earlier_scans * log_miss, np.inf)
        for heard in is_heard:
            # The tanh term is the logistic function, which turns the log-odds into the chance of being in range.
            hearing_chance = rate * (1 + np.tanh(log_odds / 2)) / 2
            likelihood_ratio = np.where(heard, _DEAD_SHARE, (1 - _DEAD_SHARE * hearing_chance) / (1 - hearing_chance))
            self._statistic = np.clip(self._statistic + np.log(likelihood_ratio), 0, self._limit)
            self.is_silent = (self._statistic == self._limit) | (self.is_silent & (self._statistic > 0))
            log_odds = log_odds + log_miss
