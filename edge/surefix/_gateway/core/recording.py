"""Answers replayed scans apart from the live ones.

A recording shows the site as it once was, so nothing that it teaches may reach the live certificate, the state folder,
the rooms or Home Assistant. It has its own windows, tracks and judge. The judge starts from the live certificate,
and is thrown away when the recording ends.
"""

import logging
from collections.abc import MutableMapping, Sequence
from itertools import groupby
from typing import Any

from surefix._base import SegmentedLru
from surefix._feeds import Scan
from surefix._gateway.core.judge import Judge
from surefix._gateway.core.labels import LabelBook
from surefix._gateway.core.pipeline import Pipeline
from surefix._locate import FixRecord
from surefix._signals import Windower

LastFix = tuple[str, bytes, float]  # a device's name, its last fix as JSON, and when that was published

_MAX_DEVICES = 1000  # that the map shows of a recording
_UNTIMED_PACE = 0.2  # seconds a scan, for a recording with no times; `locate --live` takes the same


class Recording:
    """Holds the windows, pipeline and devices of whatever is being replayed."""

    def __init__(self, windower: Windower, sees_every_scan: bool) -> None:
        self.windower = windower
        self.devices: SegmentedLru[LastFix] = SegmentedLru(_MAX_DEVICES)
        self.pipeline: Pipeline | None = None  # None between recordings
        self._sees_every_scan = sees_every_scan
        self._untimed_clock = 0.0

    def answer(self, scans: Sequence[Scan], live: Pipeline, date: float) -> list[FixRecord]:
        """Return a fix for each recorded scan. `live` gives the bundle and certificate, and is not changed.

        Scans without a time are judged at an even pace, however fast they come, and their fixes are stamped `date`.
        """
        # At the start of a recording, or under a new bundle, begin from the live certificate and labels.
        if self.pipeline is None or self.pipeline.engine is not live.engine:
            labels = LabelBook(live.engine.bundle, live.judge.labels.record)
            judge = Judge(
                live.engine, live.verdict.state, log=_RecordingLog(logging.getLogger(__name__)), labels=labels
            )
            self.pipeline = Pipeline(judge, self._sees_every_scan)
        fixes: list[FixRecord] = []
        for is_untimed, group in groupby(scans, key=lambda scan: scan.time is None):
            batch = list(group)
            self._untimed_clock += is_untimed * len(batch) * _UNTIMED_PACE
            fixes += self.pipeline.answer(batch, self._untimed_clock)
        for fix in fixes:
            if fix.time is None:
                fix.time = date
        self.pipeline.pool.clear()
        return fixes

    def end_if_over(self) -> None:
        """Forget the recording's verdicts and tracks once all of its devices have expired."""
        if not self.devices:
            self.pipeline = None


class _RecordingLog(logging.LoggerAdapter[logging.Logger]):
    """Prefixes each log line, so that a fault found in a recording is not mistaken for a fault on the live site."""

    def process(self, msg: object, kwargs: MutableMapping[str, Any]) -> tuple[str, MutableMapping[str, Any]]:
        return f"In the recording only: {msg}", kwargs
