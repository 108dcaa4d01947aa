"""Decides, from all of a table's values, which columns are receivers and which values mean not heard."""

import logging
import math
import re
from collections.abc import Sequence

import numpy as np

from surefix._base import Bools, Floats, InputError
from surefix._signals import WEAKEST_RSSI, are_signals
from surefix_calibrator._tables.cells import read_number

log = logging.getLogger(__name__)

NOT_HEARD = 100.0  # as UJIIndoorLoc has it, and most data sets since
LOUDEST_TYPICAL = -10.0  # dBm; a radio is seldom louder, even at arm's length

# These values mark the cells that are not numbers, until it is known whether their column is a receiver.
_TEXT = math.inf
_MISTYPED = -math.inf

_SPELLINGS_REMEMBERED = 50_000
_FOREIGN_SHARE = 0.25  # a receiver's column may hold up to one impossible value for every four signals
_FAINT = -95  # dBm; a placeholder for "not heard" is assumed to be this faint or fainter
_LEVELS = int(-WEAKEST_RSSI) + 1


class SignalCells(dict[str, float]):
    """Maps each cell's text to its value. A table repeats few spellings, so each is parsed once."""

    def __init__(self, comma_delimited: bool, add_minus: bool) -> None:
        self._comma_delimited = comma_delimited
        self._add_minus = add_minus

    def __missing__(self, cell: str) -> float:
        """Parse a cell that is not cached. An unreadable cell gives an infinite value, as a mark."""
        try:
            value = read_number(cell, self._comma_delimited, suffix="dbm")
        except ValueError:
            value = _MISTYPED if re.match(r"\s*[-−]\d", cell) else _TEXT
        else:
            value = min(max(value, -1e9), 1e9)  # so that float32 holds it
            if self._add_minus and value != NOT_HEARD:
                value = -abs(value)
        if len(self) < _SPELLINGS_REMEMBERED:
            self[cell] = value
        return value


class SignalTally:
    """Counts the kinds of value in each signal column, over a table that comes in blocks.

    `columns` is the number of columns, and `markers` are the values that mean "not heard".
    """

    def __init__(self, columns: int, markers: Sequence[float]) -> None:
        self._markers = (NOT_HEARD, *markers)
        self.signals = np.zeros(columns, dtype=np.int64)
        self.fractions = np.zeros(columns, dtype=np.int64)  # signals that are not whole numbers
        self.unreadable = np.zeros(columns, dtype=np.int64)
        self.unsigned = np.zeros(columns, dtype=np.int64)  # values that would be signals with a minus sign
        self.rows = 0
        self._foreign = np.zeros(columns, dtype=np.int64)
        self._foreign_range = _Range(columns)
        self._signal_range = _Range(columns)
        self._zeros = np.zeros(columns, dtype=np.int64)
        self._impossible = np.zeros(columns, dtype=np.int64)
        self._levels = np.zeros(_LEVELS, dtype=np.int64)  # signals of all columns, by their whole dB below 0

    def add(self, values: Floats) -> None:
        """Count a block of (rows, columns) values, as `SignalCells` reads them."""
        is_finite = np.isfinite(values)
        is_marker = np.isin(values, self._markers)
        is_signal = are_signals(values) & ~is_marker
        is_typical = is_signal & (values < LOUDEST_TYPICAL)
        is_foreign = (values >= LOUDEST_TYPICAL) & (values != 0) & ~is_marker  # too high for a typical signal
        self.rows += len(values)
        self.signals += (is_typical | (values == _MISTYPED)).sum(axis=0)
        self.fractions += (is_signal & (values != np.round(values))).sum(axis=0)
        self.unreadable += np.isinf(values).sum(axis=0)
        self.unsigned += (is_foreign & (values > -LOUDEST_TYPICAL) & (values <= -WEAKEST_RSSI)).sum(axis=0)
        self._foreign += is_foreign.sum(axis=0)
        self._foreign_range.add(values, is_foreign)
        self._signal_range.add(values, is_signal)
        self._zeros += ((values == 0) & ~is_marker).sum(axis=0)
        self._impossible += (is_finite & ~is_signal & ~is_marker & (values != 0)).sum(axis=0)
        self.add_levels(values[is_signal])

    def add_levels(self, signals: Floats) -> None:
        """Count signal strengths of any columns by their level, which is all that `filler` needs."""
        self._levels += np.bincount(np.round(-signals).astype(np.intp), minlength=_LEVELS)

    @property
    def is_heard(self) -> Bools:
        """Return for each of the columns whether it holds any signal strength."""
        return np.asarray(np.isfinite(self._signal_range.low))

    @property
    def is_constant(self) -> Bools:
        """Return for each of the columns whether it holds the same signal strength in every row."""
        return np.asarray(self._signal_range.is_one_value & (self.signals == self.rows))

    def receivers(self) -> Bools:
        """Return for each of the columns whether it is a receiver.

        A column with no signals, only empty cells or "not heard", counts as a receiver. A column with many values that
        cannot be dBm does not.
        """
        has_signals = self.signals > 0
        is_clean = self._foreign <= _FOREIGN_SHARE * self.signals
        # If all the other values are the same positive number, that number is a placeholder for "not heard".
        has_stand_in = self._foreign_range.is_one_value & (self._foreign_range.low > 0)
        # Text among signal strengths is a typing error, which is reported later. The column is still a receiver.
        has_only_text = self._foreign <= self.unreadable
        return np.asarray(is_clean | (has_signals & (has_stand_in | has_only_text)))

    def check_for_filler(self, source: object, not_heard: Sequence[float] | None) -> None:
        """Raise InputError if many values sit at one faint level, and `not_heard` does not say what that means.

        If `not_heard` names other levels, this is only a warning. If it is empty, faint values are readings.
        """
        filler = self.filler()
        if filler is None or (not_heard is not None and len(not_heard) == 0):
            return
        level, share = filler
        doubt = f"{source}: {share:.0%} of the values are {level}, which may mean not heard"
        if not_heard is None:
            raise InputError(f"{doubt}. Pass --not-heard={level} if so, or --not-heard=none if they are readings.")
        log.warning("%s. They are taken as readings, unless %d is named as not heard too", doubt, level)

    def filler(self) -> tuple[int, float] | None:
        """Return a faint dBm value that probably stands for "not heard", and its share of all values, or None.

        Real readings become steadily rarer as they get fainter. So a spike at one faint level is a placeholder.
        """
        counts = self._levels
        peak = -_FAINT + int(counts[-_FAINT:].argmax())
        # The peak is a spike if it has 5 values or more, 1% of all, and 8 times as many as any level within 4 dB.
        nearby_counts = np.delete(counts[peak - 4 : peak + 5], 4)
        is_spike = counts[peak] >= max(5, 0.01 * counts.sum(), 8 * nearby_counts.max())
        if not is_spike or np.count_nonzero(counts) < 2:
            return None
        return -peak, float(counts[peak] / counts.sum())

    def notes(self, kept: Bools) -> list[str]:
        """Return notes on how many zeros and out-of-range values in the `kept` columns were taken as not heard."""
        notes = []
        if zeros := self._zeros[kept].sum():
            notes.append(f"{zeros:,} value(s) of 0 taken as not heard (--not-heard 0 confirms it)")
        if impossible := self._impossible[kept].sum():
            notes.append(f"{impossible:,} value(s) outside {WEAKEST_RSSI:g} to 0 dBm taken as not heard")
        return notes

    def blank(self, values: Floats) -> None:
        """Replace in place with NaN all that is not a signal strength."""
        values[~are_signals(values) | np.isin(values, self._markers)] = np.nan


class _Range:
    """Keeps the least and the greatest of some of each column's values."""

    def __init__(self, columns: int) -> None:
        self.low = np.full(columns, np.inf)
        self._high = np.full(columns, -np.inf)

    def add(self, values: Floats, chosen: Bools) -> None:
        """Take in the `chosen` ones among (rows, columns) values."""
        self.low = np.minimum(self.low, values.min(axis=0, where=chosen, initial=np.inf))
        self._high = np.maximum(self._high, values.max(axis=0, where=chosen, initial=-np.inf))

    @property
    def is_one_value(self) -> Bools:
        """Return for each column whether all its chosen values were the same."""
        return np.asarray(self.low == self._high)


def doubtful_receivers(names: Sequence[str], tally: SignalTally, kept: Bools) -> dict[str, str]:
    """Return the `kept` columns that are unlike the other receivers, each with the way in which it differs."""
    heard: list[int] = np.flatnonzero(kept & tally.is_heard).tolist()
    if len(heard) < 4 or tally.rows < 20:  # too few to show what is usual
        return {}
    has_fractions = tally.fractions > tally.signals / 2
    fractions_are_rare = np.count_nonzero(tally.fractions[heard]) <= len(heard) / 3
    is_constant = tally.is_constant
    doubts = {}
    for column in heard:
        if is_constant[column]:
            doubts[names[column]] = "its value never changes"
        elif has_fractions[column] and fractions_are_rare:
            doubts[names[column]] = "it holds fractions, and the others whole numbers"
    return doubts
