"""One column of a table: its name, and what its first cells look like."""

import math
from collections import Counter
from collections.abc import Callable
from functools import cached_property

from surefix._signals import WEAKEST_RSSI, epoch_seconds, receiver_key
from surefix_calibrator._tables.cells import is_address, is_grid_cell, is_missing, read_number, read_point
from surefix_calibrator._tables.names import meaning_of
from surefix_calibrator._tables.signals import LOUDEST_TYPICAL, NOT_HEARD
from surefix_calibrator._tables.times import is_written_out, read_local_time

_MOST = 0.8  # of a column's cells; the rest may be mistyped
_UNIX_TIMES = (1e9, 3e9)  # from 2001 to 2065; a serial number or a counter of microseconds mostly lies outside


class Column:
    """Describes one column from `sample`, the table's first rows. `index` counts from 0."""

    def __init__(self, index: int, name: str, sample: list[list[str]]) -> None:
        self.index = index
        self.name = name
        self.meaning = meaning_of(name)
        self.title = name or f"column {index + 1}"  # for messages; unchanged if `name` later becomes ap001 or the like
        self._sample = sample

    def is_called(self, name: str) -> bool:
        """Return whether the column has this name. Names are compared in the same way as receivers' ids."""
        return receiver_key(name) == receiver_key(self.name)

    @property
    def cells(self) -> list[str]:
        """Return its cells in the sampled rows."""
        return [row[self.index].strip() if self.index < len(row) else "" for row in self._sample]

    @cached_property
    def values(self) -> Counter[str]:
        """Return how often each text occurs, but for empty cells."""
        return Counter({cell: count for cell, count in Counter(self.cells).items() if not is_missing(cell)})

    @cached_property
    def numbers(self) -> Counter[float]:
        """Return how often each number occurs."""
        numbers: Counter[float] = Counter()
        for cell, count in self.values.items():
            number = _number_or_nan(cell)
            if not math.isnan(number):
                numbers[number] += count
        return numbers

    @property
    def varies(self) -> bool:
        """Return whether it holds more than one value."""
        return len(self.values) > 1

    def determines(self, other: "Column") -> bool:
        """Return whether each of its values always comes with the same value of the `other` column."""
        cells = self.cells
        return len(set(zip(cells, other.cells, strict=True))) == len(set(cells))

    @property
    def holds_numbers(self) -> bool:
        """Return whether most of its values are numbers."""
        return self.numbers.total() > _MOST * self.values.total()

    @property
    def holds_text(self) -> bool:
        """Return whether fewer than half of its values are numbers."""
        return self.numbers.total() < self.values.total() / 2

    @property
    def holds_signals(self) -> bool:
        """Return whether most of the column's values are dBm, leaving aside placeholders for "not heard"."""
        return self._mostly_within(WEAKEST_RSSI, LOUDEST_TYPICAL)

    @property
    def holds_unsigned_signals(self) -> bool:
        """Return whether the column holds dBm without their minus signs. A column that counts the rows does not."""
        numbers = list(self.numbers)
        is_count = len(numbers) > 20 and numbers == [numbers[0] + step for step in range(len(numbers))]
        return not is_count and self._mostly_within(-LOUDEST_TYPICAL, -WEAKEST_RSSI)

    @property
    def could_be_receiver(self) -> bool:
        """Return whether the column holds dBm, or nothing but empty cells and placeholders for "not heard"."""
        return self.holds_signals or (not self.holds_text and all(map(_may_mean_silence, self.numbers)))

    @property
    def holds_addresses(self) -> bool:
        """Return whether most of its values are MAC addresses."""
        return self._mostly(is_address)

    @property
    def holds_points(self) -> bool:
        """Return whether most of its values are pairs of coordinates."""
        return self.holds_text and self._mostly(lambda cell: not is_grid_cell(cell) and _reads(read_point, cell))

    @property
    def holds_moments(self) -> bool:
        """Return whether it holds times of day, with or without dates, or Unix times."""
        if self.holds_numbers:
            earliest, latest = _UNIX_TIMES
            return all(earliest <= epoch_seconds(number) <= latest for number in self.numbers)
        return not self.holds_addresses and self._mostly(lambda cell: is_written_out(cell) and _is_time(cell))

    @property
    def holds_days(self) -> bool:
        """Return whether it holds dates with no time of day."""
        return self.holds_text and self._mostly(lambda cell: not is_written_out(cell) and _is_time(cell))

    def in_words(self) -> str:
        """Return its title with its first values, so that a user can tell what it is."""
        examples = [cell if len(cell) <= 20 else f"{cell[:20]}…" for cell in list(self.values)[:3]]
        return f"{self.title} ({', '.join(examples) or 'empty'})"

    def _mostly(self, suits: Callable[[str], bool]) -> bool:
        suited = sum(count for cell, count in self.values.items() if suits(cell))
        return suited > _MOST * self.values.total()

    def _mostly_within(self, low: float, high: float) -> bool:
        """Return whether most values lie from `low` up to `high`, leaving aside placeholders for "not heard"."""
        within = sum(count for number, count in self.numbers.items() if low <= number < high and number != NOT_HEARD)
        silent = sum(count for number, count in self.numbers.items() if _may_mean_silence(number))
        return within > _MOST * (self.values.total() - silent)


def _may_mean_silence(number: float) -> bool:
    """Return whether the number is one that loggers commonly write for "not heard"."""
    return number in (0, NOT_HEARD, 127, 200, 255) or -1000 <= number < WEAKEST_RSSI


def _number_or_nan(cell: str) -> float:
    """Return the number in the cell, which may end in "dBm" or "m", or NaN if it holds none."""
    try:
        return read_number(cell.casefold().removesuffix("dbm"), comma_delimited=False, suffix="m")
    except ValueError:
        return math.nan


def _reads(read: Callable[[str], object], cell: str) -> bool:
    """Return whether `read` accepts the cell without a ValueError."""
    try:
        read(cell)
    except ValueError:
        return False
    return True


def _is_time(cell: str) -> bool:
    as_day_first = _reads(lambda text: read_local_time(text, False, "", "day-first"), cell)
    return as_day_first or _reads(lambda text: read_local_time(text, False, "", "month-first"), cell)
