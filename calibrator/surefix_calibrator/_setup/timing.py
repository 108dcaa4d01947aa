"""Measures how often and how late the tag is reported, which decides how long the user must stand and walk."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from surefix._certify import SurveySize
from surefix._signals import Cadence, Readings, pick_cadence
from surefix_calibrator._evidence import standing_seconds_wanted, walking_seconds_wanted
from surefix_calibrator._setup.journal import Kind
from surefix_calibrator._survey import ReadingLog, Spot

_ROWS_JUDGED = 2000  # the latest; a few minutes' worth
_USUAL = Cadence(window=2.0, hold=0.0, lag=1.0)  # until the tag has been heard
_SHORTEST_SPOT = 12.0  # seconds; export treats a device as still only if it stays for over ten
_JITTER = 0.5  # seconds, since windows do not follow one another exactly
_ROUNDS_PER_SPOT = 3


@dataclass(frozen=True)
class FeedTiming:
    """Describes the timing of the tag's reports, in seconds."""

    cadence: Cadence
    period: float  # from one scan of the tag to the next
    averaging: float  # that a report is a mean over

    @classmethod
    def of(cls, log: ReadingLog, device: str, until: float, averaging: float) -> Self:
        """Return the timing of the device's last rows in the log before `until`."""
        rows = log.between(device, -math.inf, until)[-_ROWS_JUDGED:]
        if not len(rows):
            return cls(_USUAL, _USUAL.window, averaging)
        table = log.table(rows, [Spot(0, 0, None, "")] * len(rows))
        cadence = Cadence(_USUAL.window, hold=0.0, lag=0.0)
        if isinstance(table.content, Readings):
            cadence = pick_cadence([table.content])
        gaps = np.diff(table.scans(cadence.window, cadence.hold).labels.time)
        period = round(float(np.median(gaps)), 1) if len(gaps) else cadence.window
        return cls(cadence, max(period, cadence.window), averaging)

    def seconds_at(self, kind: Kind) -> float:
        """Return the seconds to stand at a spot or a stop.

        A feed that averages needs longer, because its first reports still include signals from the walk there.
        """
        at_spot = math.ceil(self.averaging + max(_SHORTEST_SPOT, _ROUNDS_PER_SPOT * self.period))
        if kind == "spot":
            return at_spot
        # A stop may be filed with the check walk, where export has to recognise it by its length.
        return max(at_spot, math.ceil(standing_seconds_wanted(self.cadence.lag, self.period) + _JITTER))

    @property
    def walking_seconds(self) -> float:
        """Return how long the check walk has to be."""
        return walking_seconds_wanted(self.cadence.lag, self.period, SurveySize())
