"""Records where each device has been, for `history_days`, and answers questions about it.

Stays are written every few minutes, to spare a flash disk. A question is answered from the file and from the stays
that are still in memory, so the answer is always up to date. The serving thread never waits for any of this.
"""

import logging
import math
import sqlite3
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from surefix._base import InputError
from surefix._gateway.config import Config
from surefix._gateway.rooms import Occupancy, Stay
from surefix._gateway.service.stay_file import FILE_NAME, StayFile, StayFilter, StoredStay

log = logging.getLogger(__name__)

_DAY = 86_400  # seconds
_WRITE_EVERY = 300.0  # seconds; a power cut loses at most this much
_WRITE_BATCH = 5000  # finished stays that are written without waiting that long
_RETRY_EVERY = 10.0  # seconds, at the least, between writes of such a batch
_MOST_CONTINUED = 10_000  # stays from before a restart that may go on


class StayHistory:
    """Keeps the stays of `occupancy` in the config's state folder. Any thread may call it.

    `clock` is the core's clock, and `date` gives Unix time. With `history_days` at 0 nothing is recorded, but a file
    from an earlier run is still emptied on time. Raises InputError for a file of a newer format.
    """

    def __init__(
        self, config: Config, occupancy: Occupancy, clock: Callable[[], float], date: Callable[[], float]
    ) -> None:
        self.days = config.history_days
        self.failures = 0
        self._occupancy = occupancy
        self._clock = clock
        self._date = date
        self._expire_after = config.expire_after
        self._path = Path(config.state, FILE_NAME) if config.state else None
        self._lock = threading.Lock()
        self._file: StayFile | None = None
        self._id_offset = 0  # a stay's id in the file is its number in this run plus this
        self._before_restart: dict[str, StoredStay] = {}  # by device, its last stay if that was recent
        self._written_at = -math.inf
        self._is_closed = False
        with self._lock:
            self._open()

    def write_when_due(self) -> None:
        """Write if it is time to. Call it every second or so."""
        waited = self._clock() - self._written_at
        if waited >= _WRITE_EVERY or (len(self._occupancy.ended) >= _WRITE_BATCH and waited >= _RETRY_EVERY):
            self.write()

    def write(self) -> None:
        """Write the stays that are in memory, and delete those that are too old. A failed write is tried again."""
        with self._lock:
            if self._is_closed:
                return
            self._written_at = self._clock()
            file = self._file or self._open()
            if file is None:
                return
            ended = self._occupancy.ended
            last_ended = ended[-1] if ended else None
            try:
                days = self.days or file.days()
                file.write(list(self._in_memory()), days, self._date() - days * _DAY)
                if not self.days and not file.last_id():
                    self._remove_file()
            except sqlite3.Error as cause:
                self._note_failure(cause)
                return
            # Forget the ended stays that were just written, up to and including `last_ended`.
            while last_ended and ended and ended.popleft() is not last_ended:
                pass  # stays that ended during the write wait for the next one

    def find(self, wanted: StayFilter, most: int) -> list[tuple[StoredStay, bool]]:
        """Return up to `most` matching stays, the latest to start first, each with whether it is still going on.

        Raises sqlite3.Error if the file cannot be read.
        """
        wanted = wanted._replace(since=max(wanted.since, self._date() - self.days * _DAY))
        with self._lock:
            stored = self._file.find(wanted, most) if self._file else []
            in_memory = self._in_memory()
        # A stay in memory replaces the file's row with the same id, which may be out of date.
        by_id = {stay.id: (stay, False) for stay in stored}
        by_id |= {stay.id: (stay, is_ongoing) for stay, is_ongoing in in_memory.items() if wanted.matches(stay)}
        return sorted(by_id.values(), key=lambda entry: (entry[0].start, entry[0].id), reverse=True)[:most]

    def close(self) -> None:
        """Write what is waiting, and close the file."""
        self.write()
        with self._lock:
            self._is_closed = True
            self._close_file()

    def _in_memory(self) -> dict[StoredStay, bool]:
        """Return the stays that the file may lack or have out of date, each with whether it is still going on."""
        if not self.days:
            return {}
        # The present stays are read before the ended ones, so that a stay that ends between the reads is not missed.
        stays = {stay.number: stay for stay in [*self._occupancy.stays(), *self._occupancy.ended.copy()]}
        clock_offset = self._date() - self._clock()
        return {self._as_stored(stay, clock_offset): not stay.is_over for stay in stays.values() if stay.fixes}

    def _as_stored(self, stay: Stay, clock_offset: float) -> StoredStay:
        """Return a stay as a row of the file, in Unix time. `clock_offset` is Unix time minus the core's clock."""
        start = round(stay.start + clock_offset, 1)
        end = round(stay.end + clock_offset, 1)
        earlier = self._before_restart.get(stay.device)
        # A short restart does not cut a stay in two.
        if earlier and stay.is_first and stay.room == earlier.room and 0 <= start - earlier.end <= self._expire_after:
            fixes = earlier.fixes + stay.fixes
            return earlier._replace(end=end, fixes=fixes, certain_fixes=earlier.certain_fixes + stay.certain_fixes)
        return StoredStay(
            self._id_offset + stay.number, stay.device, stay.room, start, end, stay.fixes, stay.certain_fixes
        )

    def _open(self) -> StayFile | None:
        """Open the file, and load each device's stay from just before the restart. Return None if none is open."""
        if self._path is None or not (self.days or self._path.exists()):
            return None
        try:
            self._file = StayFile(self._path)
            self._id_offset = self._file.last_id()
            recent = self._file.find(StayFilter(self._date() - self._expire_after, math.inf), _MOST_CONTINUED)
        except (sqlite3.Error, OSError) as cause:
            self._close_file()
            self._note_failure(cause)
            return None
        self._before_restart = {stay.device: stay for stay in reversed(recent)}
        return self._file

    def _note_failure(self, cause: Exception) -> None:
        """Count a failure. A damaged file is set aside, and the next write starts a new one."""
        self.failures += 1
        primary_code = getattr(cause, "sqlite_errorcode", 0) & 0xFF  # the low byte is SQLite's kind of error
        if self._path and primary_code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
            self._close_file()
            aside = self._path.with_name(f"{FILE_NAME}.corrupt-{time.time_ns()}")
            with suppress(OSError):
                self._path.rename(aside)
            log.error(
                "%s is damaged (%s), and a new one is started. The old one is kept as %s. It holds personal data, "
                "so delete it unless you mean to repair it",
                *(self._path, cause, aside.name),
            )
        elif self.failures.bit_count() == 1:  # the 1st, 2nd, 4th, 8th and so on
            log.error("The history cannot be saved in %s (%s). Serving goes on", self._path, cause)

    def _close_file(self) -> None:
        if self._file:
            self._file.close()
            self._file = None

    def _remove_file(self) -> None:
        self._close_file()
        if self._path:
            self._path.unlink(missing_ok=True)


def check_history_settings(config: Config) -> None:
    """Raise InputError if the config asks for a history, but names no folder to keep it in."""
    if config.history_days and not config.state:
        raise InputError("history_days needs a folder to keep the history in. Add --state DIR, or set `state`.")
