"""The file in which a gateway keeps its history: one SQLite table of stays, bounded in age and in size."""

import sqlite3
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from surefix._base import InputError

FILE_NAME = "stays.sqlite"
MOST_BYTES = 16 * 2**20  # about 250,000 stays with short names
_FORMAT_VERSION = 1
_CACHE_KB = 128
_DELETED_AT_ONCE = 200  # stays, when the file is full
_SCHEMA = f"""
BEGIN;
CREATE TABLE stays (
    id INTEGER PRIMARY KEY, device TEXT NOT NULL, room TEXT, start REAL NOT NULL, end REAL NOT NULL,
    fixes INTEGER NOT NULL, certain_fixes INTEGER NOT NULL
);
CREATE INDEX stays_by_end ON stays (end);
CREATE TABLE settings (days REAL NOT NULL);
INSERT INTO settings VALUES (0);
PRAGMA user_version = {_FORMAT_VERSION};
COMMIT;
"""


class StoredStay(NamedTuple):
    """Holds one row of the table. Times are Unix seconds, and a `room` of None is a place in no room."""

    id: int
    device: str
    room: str | None
    start: float
    end: float
    fixes: int
    certain_fixes: int


class StayFilter(NamedTuple):
    """Selects the stays of a device, or in a room, that overlap a span of Unix time. None selects any."""

    since: float
    until: float
    device: str | None = None
    room: str | None = None

    def matches(self, stay: StoredStay) -> bool:
        """Return whether the filter selects this stay."""
        overlaps = stay.end >= self.since and stay.start <= self.until
        return overlaps and self.device in (None, stay.device) and self.room in (None, stay.room)


class StayFile:
    """Opens the file at `path`, or makes it. Use it from one thread at a time.

    Every method raises sqlite3.Error if the disk or the file fails. A file of a newer format raises InputError.
    """

    def __init__(self, path: Path) -> None:
        path.touch(mode=0o600)
        self._database = sqlite3.connect(path, check_same_thread=False)
        try:
            self._prepare(path)
        except BaseException:
            self._database.close()
            raise

    def _prepare(self, path: Path) -> None:
        """Set the connection up, and create the tables in a new file. Raises InputError for a newer format."""
        version = self._number("PRAGMA user_version")
        if version > _FORMAT_VERSION:
            raise InputError(
                f"{path}: has format {version:g}, and this Surefix reads up to {_FORMAT_VERSION}. Upgrade Surefix."
            )
        self._database.execute(f"PRAGMA cache_size = -{_CACHE_KB}")
        self._database.execute("PRAGMA secure_delete = ON")  # a deleted stay is overwritten, not just unlinked
        if version == 0:
            self._database.executescript(_SCHEMA)

    def days(self) -> float:
        """Return for how many days the stays in this file were meant to be kept."""
        return self._number("SELECT days FROM settings")

    def last_id(self) -> int:
        """Return the highest id in use, or 0 if the file holds no stay."""
        return int(self._number("SELECT max(id) FROM stays"))

    def write(self, stays: Sequence[StoredStay], days: float, oldest_end: float) -> None:
        """Add or replace `stays`, and delete those that ended before `oldest_end` or do not fit, in one transaction.

        If nothing changes, nothing is written to the disk.
        """
        with self._database as database:
            database.execute("DELETE FROM stays WHERE end < ?", (oldest_end,))
            database.execute("UPDATE settings SET days = ?1 WHERE days != ?1", (days,))
            database.executemany("INSERT OR REPLACE INTO stays VALUES (?, ?, ?, ?, ?, ?, ?)", stays)
            oldest_ids_query = "SELECT id FROM stays ORDER BY end LIMIT ?"
            while self._bytes_in_use() > MOST_BYTES:
                if not database.execute(
                    f"DELETE FROM stays WHERE id IN ({oldest_ids_query})", (_DELETED_AT_ONCE,)
                ).rowcount:
                    break

    def find(self, wanted: StayFilter, most: int) -> list[StoredStay]:
        """Return up to `most` of the stays that `wanted` selects, the latest to start first."""
        query = """
            SELECT * FROM stays
            WHERE end >= ?1 AND start <= ?2 AND (?3 IS NULL OR device = ?3) AND (?4 IS NULL OR room = ?4)
            ORDER BY start DESC, id DESC LIMIT ?5
        """
        return list(map(StoredStay._make, self._database.execute(query, (*wanted, most))))

    def close(self) -> None:
        """Close the file. Nothing waits to be written."""
        self._database.close()

    def _bytes_in_use(self) -> float:
        pages = self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count")
        return pages * self._number("PRAGMA page_size")

    def _number(self, query: str) -> float:
        """Return the one number that a query gives, or 0 if it gives none."""
        row = self._database.execute(query).fetchone()
        return float(row[0] or 0) if row else 0.0
