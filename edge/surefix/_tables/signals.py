"""Decides which columns of a wide table are receivers, and which values mean not heard."""

import math
import re
from array import array
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from surefix._base import Bools, Floats, InputError
from surefix._signals import WEAKEST_RSSI
from surefix._tables.cells import read_number

_NOT_HEARD = 100.0
_TEXT, _MISTYPED = math.inf, -math.inf
_LOUDEST_TYPICAL = -10.0
_CHUNK = 4096


class RssiCells(dict[str, float]):
    """Collects cells as float32. A table repeats few spellings, so each is parsed once."""

    def __init__(self, comma_delimited: bool) -> None:
        self._comma_delimited = comma_delimited
        self._values = array("f")

    def __missing__(self, cell: str) -> float:
        try:
            value = min(max(read_number(cell, self._comma_delimited, suffix="dbm"), -1e9), 1e9)
        except ValueError:
            value = _MISTYPED if re.match(r"\s*[-−]\d", cell) else _TEXT
        if len(self) < 100_000:
            self[cell] = value
        return value

    def add_row(self, cells: Iterable[str]) -> None:
        self._values.extend(map(self.__getitem__, cells))

    def matrix(self, rows: int) -> Floats:
        return np.frombuffer(self._values, dtype=np.float32).reshape(rows, -1)


def receiver_columns(path: Path, values: Floats, names: list[str], lines: list[int]) -> Bools:
    """A column is a receiver unless most of what it holds is not a signal strength."""
    signals, foreign, unreadable = np.zeros((3, len(names)), dtype=np.int64)
    for start in range(0, len(values), _CHUNK):
        chunk = values[start : start + _CHUNK]
        signals += (((chunk >= WEAKEST_RSSI) & (chunk < _LOUDEST_TYPICAL)) | (chunk == _MISTYPED)).sum(axis=0)
        foreign += ((chunk >= _LOUDEST_TYPICAL) & (chunk != _NOT_HEARD) & (chunk != 0)).sum(axis=0)
        unreadable += np.isinf(chunk).sum(axis=0)
    # Text among signal strengths is a typing error to point at, not a reason to drop the receiver.
    is_receiver: Bools = (foreign <= signals) | ((signals > 0) & (foreign <= unreadable))
    for column in np.flatnonzero(is_receiver & (unreadable > 0)):
        line = lines[int(np.isinf(values[:, column]).argmax())]
        raise InputError(
            f"{path}, line {line}: the value under {names[column]!r} is not a number. "
            "Give dBm, leave it empty for not heard, or --ignore the column."
        )
    if not signals[is_receiver].any():
        raise InputError(
            f"{path}: no column holds signal strengths. They are negative dBm, such as -67, under "
            "each receiver's name; or use the columns time, device, receiver and rssi."
        )
    return is_receiver


def blank_not_heard(path: Path, rssi: Floats, not_heard: tuple[float, ...] | None, notes: list[str]) -> None:
    """Replace in place with NaN all that is not a signal strength."""
    if not_heard is None:
        _refuse_filler(path, rssi)
    zeros = impossible = 0
    for start in range(0, len(rssi), _CHUNK):
        chunk = rssi[start : start + _CHUNK]
        for marker in (_NOT_HEARD, *(not_heard or ())):
            chunk[chunk == marker] = np.nan
        outside = (chunk >= 0) | (chunk < WEAKEST_RSSI)
        zeros += int((chunk == 0).sum())
        impossible += int(outside.sum())
        chunk[outside] = np.nan
    if zeros:
        notes.append(f"{zeros:,} value(s) of 0 taken as not heard (--not-heard 0 confirms it)")
    if impossible > zeros:
        notes.append(f"{impossible - zeros:,} value(s) outside {WEAKEST_RSSI:g} to 0 dBm taken as not heard")


def _refuse_filler(path: Path, rssi: Floats) -> None:
    """Real readings thin out towards the weakest. A pile-up there may be a stand-in for not heard."""
    sample = rssi[:: len(rssi) // 20_000 + 1]
    levels, counts = np.unique(np.round(sample[(sample >= WEAKEST_RSSI) & (sample < 0)]), return_counts=True)
    if len(levels) < 2:
        return
    peak = int(counts[: max(1, np.searchsorted(levels, -95, side="right"))].argmax())
    beside = np.delete(counts, peak)[abs(np.delete(levels, peak) - levels[peak]) <= 4]
    if levels[peak] <= -95 and counts[peak] >= max(5, 0.01 * counts.sum(), 8 * beside.max(initial=0)):
        raise InputError(
            f"{path}: {counts[peak] / counts.sum():.0%} of the values are {levels[peak]:g}, which may mean "
            f"not heard. Pass --not-heard={levels[peak]:g} if so, or --not-heard=none if they are readings."
        )
