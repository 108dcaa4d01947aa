"""Records the tag's readings, on the disk and in memory. No other device's readings are kept.

They are written only around the times when the page is in use, so a set-up that is left running fills no disk.
"""

import math
from collections import deque
from collections.abc import Sequence
from pathlib import Path

from surefix._base import SurefixError
from surefix_calibrator._survey import ReadingLog, Row, SurveyFile

_IDLE_AFTER = 600.0  # seconds without an edit; until then a phone that is out of Wi-Fi range may still send its taps
_MOST_WAITING = 20_000  # rows that are held while idle, for a walk that began out of range
_MOST_ROWS = 2_000_000  # 100 MB on the disk: nine hours from thirty receivers


class Recording:
    """Starts or resumes the recording in the file at `path`. Raises InputError if the file is damaged."""

    def __init__(self, path: Path) -> None:
        self._file = SurveyFile(path, labeled=False)
        self.log = ReadingLog(row for row, _ in self._file.records())
        self.problem: str | None = None  # why readings are being lost
        self._waiting: deque[Row] = deque(maxlen=_MOST_WAITING)
        self._wanted_until = -math.inf

    def want_around(self, time: float) -> None:
        """Keep the readings from around `time`, at which the user did something."""
        self._wanted_until = max(self._wanted_until, time + _IDLE_AFTER)
        if self._waiting and self._waiting[0].time < time - _IDLE_AFTER:
            recent = [row for row in self._waiting if row.time >= time - _IDLE_AFTER]
            self._waiting = deque(recent, maxlen=_MOST_WAITING)

    def add(self, rows: Sequence[Row], now: float) -> None:
        """Take the tag's latest rows, and write them if they are wanted."""
        self._waiting.extend(rows)
        if now > self._wanted_until or not self._waiting:
            return
        if len(self.log) >= _MOST_ROWS:
            self.problem = f"The recording is full, at {_MOST_ROWS:,} readings. Calibrate with what there is."
            return
        kept = self._file.same_kind(list(self._waiting))
        try:
            self._file.append(kept)
        except SurefixError as error:
            self.problem = str(error)
            return
        self.problem = None
        if not kept:
            self.problem = "This tag's feed mixes whole scans with single readings, and only the first kind is kept."
        self._waiting.clear()
        self.log.extend(kept)
