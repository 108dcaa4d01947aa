"""How large a table may be. Past a limit, reading stops at once."""

from pathlib import Path

from surefix._base import InputError, free_memory

MAX_TABLE_BYTES = 2**30  # unpacked
LONGEST_LINE = 2**21  # characters; a scan of 4,096 receivers in JSON takes a tenth of this
MOST_COLUMNS = 2**15  # twice what a spreadsheet can have

# At its peak, `evaluate` uses 175 bytes for a reading and 9 for a cell. These figures are higher, to leave room for
# tables with more label columns.
_BYTES_PER_ROW = 500
_BYTES_PER_CELL = 14  # of a matrix of signal strengths


class MemoryBudget:
    """Limits a table to three quarters of the memory that is free as reading starts."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.bytes = free_memory() * 3 // 4

    @property
    def rows(self) -> int:
        """Return how many rows fit into the budget, not counting a matrix of signal strengths."""
        return self.bytes // _BYTES_PER_ROW

    def fits(self, rows: int, cells: int = 0) -> bool:
        """Return whether this many `rows`, and this many `cells` of signal strengths, fit into the budget."""
        return rows * _BYTES_PER_ROW + cells * _BYTES_PER_CELL <= self.bytes

    def require(self, rows: int, cells: int = 0, why: str = "") -> None:
        """Raise InputError unless this many `rows`, and this many `cells` of signal strengths, fit into the budget.

        `why` goes into the message, to explain why so much must be in memory at once.
        """
        if not self.fits(rows, cells):
            raise self.refusal(why)

    def refusal(self, why: str = "") -> InputError:
        """Return the error for a table that does not fit."""
        return InputError(
            f"{self._path}: is too large for the {self.bytes / 2**20:,.0f} MB of memory that can be spared here"
            f"{why and ', as '}{why}. Use a larger machine, or read a part of it with --only COLUMN=VALUE."
        )
