"""Lays scans given as {receiver: dBm} out as a matrix, matching ids in any spelling."""

from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np

from surefix._base import Floats
from surefix._signals.ids import MAX_ID_LENGTH, receiver_key
from surefix._signals.scans import are_signals

Heard = Mapping[str, float | None]

_SPELLINGS_REMEMBERED = 16_384


class ReceiverColumns:
    def __init__(self, receivers: Sequence[str], not_heard: Sequence[float] = ()) -> None:
        self._width, self._not_heard = len(receivers), not_heard
        self._by_key = {receiver_key(name): column for column, name in enumerate(receivers)}
        self._by_spelling: dict[str, int] = {}

    def find(self, name: str) -> int:
        """The receiver's column, or -1."""
        column = self._by_spelling.get(name)
        if column is None:
            column = self._by_key.get(receiver_key(name), -1)
            if len(self._by_spelling) >= _SPELLINGS_REMEMBERED:
                self._by_spelling.clear()
            if len(name) <= MAX_ID_LENGTH:
                self._by_spelling[name] = column
        return column

    def matrix(self, scans: Sequence[Heard]) -> Floats:
        """(scans, receivers), NaN for not heard. Unknown receivers and non-signals are left out."""
        names = list(chain.from_iterable(scans))
        known = list(map(self._by_spelling.get, names))
        column = np.array(list(map(self.find, names)) if None in known else known, dtype=np.intp)
        row = np.repeat(np.arange(len(scans)), np.array([len(scan) for scan in scans], dtype=np.intp))
        rssi = np.fromiter(chain.from_iterable(scan.values() for scan in scans), np.float64, len(names))
        usable = (column >= 0) & are_signals(rssi)
        for marker in self._not_heard:
            usable &= rssi != marker
        matrix = np.full((len(scans), self._width), np.nan, dtype=np.float32)
        matrix[row[usable], column[usable]] = rssi[usable]
        return matrix
