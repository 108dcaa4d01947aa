"""A table's rows as arrays, and the rule for rows that cannot be read: refuse the table, or skip them if so asked."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from surefix._base import Array, Bools, InputError
from surefix._signals import Labels

log = logging.getLogger(__name__)


class Rows(dict[str, Array]):
    """Holds an array for each role that the table has, and each row's `line` in the file and `number` in the table.

    `position` is (rows, 2). `rssi` is (rows, columns), and so is `receiver` where the table has one.
    """

    @property
    def count(self) -> int:
        """Return the number of rows."""
        return len(self["line"])

    def take(self, rows: Array | slice) -> Self:
        """Return the chosen rows."""
        return type(self)({role: values[rows] for role, values in self.items()})

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        """Return the blocks as one."""
        return cls({role: np.concatenate([block[role] for block in blocks]) for role in blocks[0]})

    def texts(self, role: str) -> Array:
        """Return the role's (rows,) texts, which are empty if the table lacks it."""
        return self[role] if role in self else np.full(self.count, "", dtype=object)

    def numbers(self, role: str) -> Array:
        """Return the role's (rows,) numbers, which are NaN if the table lacks it."""
        return self[role] if role in self else np.full(self.count, np.nan)

    def labels(self) -> Labels:
        """Return what the rows say besides their signal strengths."""
        position = self["position"] if "position" in self else np.full((self.count, 2), np.nan)
        return Labels(self.numbers("time"), self.texts("device"), position, self.numbers("floor"), self.texts("spot"))


class BadRows:
    """Handles the unreadable rows of the file at `path`: raises InputError, or counts them if `skips` is true."""

    def __init__(self, path: Path, skips: bool, row_word: str = "line") -> None:
        self._row_word = row_word
        self._path = path
        self._skips = skips
        self._count = 0
        self.first = ""  # the first fault, with its line

    def report(self, line: int, fault: str, other_remedy: str = "") -> None:
        """Raise InputError for a bad row, or count it if such rows are skipped. `other_remedy` names a flag."""
        if not self._skips:
            remedies = f"{other_remedy}, or " if other_remedy else ""
            where = f"{self._path}, {self._row_word} {line}"
            raise InputError(f"{where}: {fault}, or pass {remedies}--skip-bad-rows to leave such rows out.")
        self._count += 1
        self.first = self.first or f"{self._row_word} {line}: {fault}"

    def without(self, rows: Rows, bad: Bools, fault_of: Callable[[int], str], other_remedy: str = "") -> Rows:
        """Report the `bad` rows, and return the others."""
        if not bad.any():
            return rows
        first = int(bad.argmax())
        self.report(rows["line"][first], fault_of(first), other_remedy)
        self._count += int(bad.sum()) - 1
        return rows.take(~bad)

    def copy(self) -> Self:
        """Return a copy with its count at zero, for another pass over the file, so that no row is counted twice."""
        return type(self)(self._path, self._skips, self._row_word)

    def warn(self) -> None:
        """Warn of the rows that were skipped, if any were."""
        if self._count:
            log.warning("%s: %s bad row(s) skipped, such as %s", self._path, f"{self._count:,}", self.first)
