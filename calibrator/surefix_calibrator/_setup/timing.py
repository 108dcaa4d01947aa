"""How often the tag is reported and how late, and so how long the user must stand and walk."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from surefix._certify import SurveySize
from surefix._signals import Cadence, Readings, pick_cadence
from surefix_calibrator._evidence import standing_seconds_wanted, walking_seconds_wanted
from surefix_calibrator._survey import ReadingLog, Spot

_ROWS_JUDGED = 2000  # the latest; a few minutes' worth
_USUAL = Cadence(window=2.0, hold=0.0, lag=1.0)  # until the tag has been heard
_SHORTEST_SPOT = 12.0  # seconds; export takes a stay of over ten for a still device's
_JITTER = 0.5  # seconds, since windows do not follow one another exactly
_ROUNDS_PER_SPOT = 3


@dataclass(frozen=True)
class FeedTiming:
    """All in seconds."""

    cadence: Cadence
    period: float  # from one scan of the tag to the next
    averaging: float  # that a report is a mean over

    @classmethod
    def of(cls, log: ReadingLog, device: str, averaging: float) -> Self:
        """Judged by the device's latest rows in the log."""
        rows = log.between(device, -math.inf, math.inf)[-_ROWS_JUDGED:]
        if not len(rows):
            return cls(_USUAL, _USUAL.window, averaging)
        table = log.table(rows, [Spot(0, 0, None, "")] * len(rows))
        cadence = Cadence(_USUAL.window, hold=0.0, lag=0.0)
        if isinstance(table.content, Readings):
            cadence = pick_cadence([table.content])
        gaps = np.diff(table.scans(cadence.window, cadence.hold).labels.time)
        period = round(float(np.median(gaps)), 1) if len(gaps) else cadence.window
        return cls(cadence, max(period, cadence.window), averaging)

    @property
    def spot_seconds(self) -> float:
        """At a spot of the survey. The first reports still tell of the way there, and are dropped."""
        return math.ceil(self.averaging + max(_SHORTEST_SPOT, _ROUNDS_PER_SPOT * self.period))

    @property
    def stop_seconds(self) -> float:
        """At a stop of the check walk."""
        return math.ceil(standing_seconds_wanted(self.cadence.lag, self.period) + _JITTER)

    @property
    def walking_seconds(self) -> float:
        """Of the whole check walk, without its stops."""
        return walking_seconds_wanted(self.cadence.lag, self.period, SurveySize())
