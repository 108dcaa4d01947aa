"""Lays scans given as {receiver: dBm} out as a matrix, matching ids in any spelling."""

from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np

from surefix._base import Floats
from surefix._signals.ids import MAX_ID_LENGTH, receiver_key
from surefix._signals.scans import are_signals

Heard = Mapping[str, float | None]

_SPELLINGS_REMEMBERED = 16_384  # four for each receiver of the largest site, in about 2 MB


class _ColumnBySpelling(dict[str, int]):
    """Caches the column of each spelling of a receiver's id. An unknown receiver has the column -1."""

    def __init__(self, receivers: Sequence[str]) -> None:
        self._by_key = {receiver_key(name): column for column, name in enumerate(receivers)}

    def __missing__(self, name: str) -> int:
        """Return the column of a new spelling, or -1 for an unknown receiver, and remember the answer."""
        column = self._by_key.get(receiver_key(name), -1)
        if len(self) >= _SPELLINGS_REMEMBERED:
            self.clear()
        if len(name) <= MAX_ID_LENGTH:
            self[name] = column
        return column


class ReceiverColumns:
    """Gives each of `receivers` a matrix column, and finds it under any spelling of the id.

    `not_heard` lists the dBm values that a feed sends in place of "not heard".
    """

    def __init__(self, receivers: Sequence[str], not_heard: Sequence[float] = ()) -> None:
        self.receivers = receivers
        self.not_heard = not_heard
        self._columns = _ColumnBySpelling(receivers)

    def find(self, name: str) -> int:
        """Return the receiver's column, or -1 if it has none."""
        return self._columns[name]

    def matrix(self, scans: Sequence[Heard]) -> Floats:
        """Return the scans as a (scans, receivers) float32 matrix of dBm, with NaN for not heard.

        Unknown receivers are left out, and so are values that are not signal strengths.
        """
        sizes = np.fromiter(map(len, scans), np.intp, len(scans))
        row = np.arange(len(scans)).repeat(sizes)
        names = chain.from_iterable(scans)
        column = np.fromiter(map(self._columns.__getitem__, names), np.intp, len(row))
        values = chain.from_iterable([scan.values() for scan in scans])
        rssi = np.fromiter(values, np.float64, len(row))

        usable = (column >= 0) & are_signals(rssi)
        for marker in self.not_heard:
            usable &= rssi != marker
        matrix = np.full((len(scans), len(self.receivers)), np.nan, dtype=np.float32)
        matrix[row[usable], column[usable]] = rssi[usable]
        return matrix
