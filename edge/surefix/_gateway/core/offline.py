"""Remembers which receivers their feed has called offline, and tells the judge."""

import math

from surefix._gateway.core.judge import Judge
from surefix._signals import MAX_ID_LENGTH, receiver_key

_MAX_OFFLINE = 4096  # receivers


class OfflineReceivers:
    """Remembers the receivers that are offline. Call `report_to` before anything else."""

    def __init__(self) -> None:
        self._since: dict[str, float] = {}  # by receiver key

    def __bool__(self) -> bool:
        return bool(self._since)

    def report_to(self, judge: Judge) -> None:
        """Tell `judge` which receivers are offline, now and after every change."""
        self._judge = judge
        self._report()

    def note_status(self, receiver: str, online: bool, now: float) -> None:
        """Record a feed's report that a receiver is online or offline, and tell the judge."""
        if online:
            self._since.pop(receiver_key(receiver), None)
        elif len(self._since) < _MAX_OFFLINE and len(receiver) <= MAX_ID_LENGTH:
            self._since[receiver_key(receiver)] = now
        self._report()

    def note_heard(self, key: str, arrival: float) -> None:
        """Take a reading from the receiver with this key, which overrules any earlier word that it is offline."""
        if arrival > self._since.get(key, math.inf):
            self.note_status(key, True, arrival)

    def _report(self) -> None:
        """Give the judge the bundle's names of the receivers that are offline."""
        engine = self._judge.engine
        columns = map(engine.columns.find, self._since)
        self._judge.offline = frozenset(engine.bundle.settings.receivers[column] for column in columns if column >= 0)
