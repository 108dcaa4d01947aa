"""How large a table may be. Past a limit, reading stops at once."""

from pathlib import Path

from surefix._base import InputError, free_memory

MAX_TABLE_BYTES = 2**30  # unpacked
LONGEST_LINE = 2**21  # characters; a scan of 4,096 receivers in JSON takes a tenth of this
MOST_COLUMNS = 2**15  # twice what a spreadsheet can have

# `evaluate` peaks at 175 bytes a reading and 9 a cell. The rest is room for tables with more labels.
_BYTES_PER_ROW = 500
_BYTES_PER_CELL = 14  # of a matrix of signal strengths


class MemoryBudget:
    """Limits a table to three quarters of the memory that is free as reading starts."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.bytes = free_memory() * 3 // 4

    @property
    def rows(self) -> int:
        """Return how many narrow rows fit."""
        return self.bytes // _BYTES_PER_ROW

    def fits(self, rows: int, cells: int = 0) -> bool:
        """Return whether so many rows and signal strengths fit."""
        return rows * _BYTES_PER_ROW + cells * _BYTES_PER_CELL <= self.bytes

    def require(self, rows: int, cells: int = 0, why: str = "") -> None:
        """Raise InputError unless so many rows and signal strengths fit. `why` says why they are held at once."""
        if not self.fits(rows, cells):
            raise self.refusal(why)

    def refusal(self, why: str = "") -> InputError:
        """Return the error for a table that does not fit."""
        return InputError(
            f"{self._path}: is too large for the {self.bytes / 2**20:,.0f} MB of memory that can be spared here"
            f"{why and ', as '}{why}. Use a larger machine, or read a part of it with --only COLUMN=VALUE."
        )
