"""The state folder: one SQLite file with the scan pool and the history of certificates.

It holds no device ids. Every write is one transaction, so a kill at any moment loses at most that write.
"""

import errno
import fcntl
import logging
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import IO

import msgspec

from surefix._base import InputError
from surefix._bundle import Bundle
from surefix._gateway.core import POOL_SECONDS, POOL_SIZE, CertificateState

log = logging.getLogger(__name__)

_FORMAT_VERSION = 2  # it has the tables of 1, and entries that the first release would take for damage
_FILE = "state.sqlite"
_HISTORY = 100
_RESERVE_BYTES = 256 * 1024
_SCHEMA = f"""
BEGIN;
CREATE TABLE history (id INTEGER PRIMARY KEY, entry BLOB NOT NULL);
CREATE TABLE pool (id INTEGER PRIMARY KEY, subject TEXT NOT NULL, hour INTEGER NOT NULL, scan BLOB NOT NULL);
PRAGMA user_version = {_FORMAT_VERSION};
COMMIT;
"""


class Entry(msgspec.Struct, frozen=True):
    time: float
    subject: str  # the model and labels, which recalibration does not change
    exported: str  # the id of the bundle's own certificate
    recalibrated: float  # when the schedule last ran, or began
    certificate_state: CertificateState = msgspec.field(name="standing")  # its key since format 1


def last_entry(bundle: Bundle, history: Sequence[Entry]) -> Entry | None:
    return next((e for e in history if (e.subject, e.exported) == (bundle.subject, bundle.certificate.id)), None)


def certificate_state_of(bundle: Bundle, history: Sequence[Entry]) -> CertificateState:
    """A certificate carries over for the very same bundle; drift for as long as the model and labels do."""
    own = last_entry(bundle, history)
    state = own.certificate_state if own else CertificateState.of(bundle)
    drift = next((entry.certificate_state.drift for entry in history if entry.subject == bundle.subject), None)
    return msgspec.structs.replace(state, drift=drift)


def _history(database: sqlite3.Connection, path: Path) -> list[Entry]:
    """Newest first. Raises sqlite3.Error or ValueError on damage."""
    version = database.execute("PRAGMA user_version").fetchone()[0]
    if version > _FORMAT_VERSION:
        raise InputError(
            f"{path}: has format {version}, and this Surefix reads up to {_FORMAT_VERSION}. Upgrade Surefix."
        )
    rows = database.execute("SELECT CAST(entry AS BLOB) FROM history ORDER BY id DESC") if version else ()
    entries = [msgspec.json.decode(entry, type=Entry) for (entry,) in rows]
    if any(e.certificate_state.certificate != e.certificate_state.certificate.signed(e.subject) for e in entries):
        raise ValueError("a certificate does not match its id")
    return entries


def read_history(folder: Path) -> list[Entry]:
    path = folder / _FILE
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=rw", uri=True)) as database:
            return _history(database, path)
    except InputError:
        raise
    except (sqlite3.Error, ValueError) as cause:
        raise InputError(f"{path}: cannot be read ({cause}). Give the folder that `serve --state` uses.") from cause


class State:
    """With no folder, or no room in it, the state lives in memory. Use it from one thread at a time."""

    def __init__(self, folder: Path | None) -> None:
        self.history: list[Entry] = []
        self.failures = 0
        self._unsaved: list[Entry] = []
        self._folder = folder
        self._lock = _lock(folder) if folder else None
        self._on_disk = False
        self._database = self._open()

    def _open(self) -> sqlite3.Connection:
        if self._folder is not None:
            path = self._folder / _FILE
            for _ in range(2):
                try:
                    return self._open_file(path)
                except InputError:
                    raise
                except (sqlite3.Error, ValueError) as cause:
                    if not _is_damage(cause):
                        self._failed(cause)
                        break
                    self._set_aside(path, cause)
        database = sqlite3.connect(":memory:", check_same_thread=False)
        database.executescript(_SCHEMA)
        return database

    def _open_file(self, path: Path) -> sqlite3.Connection:
        database = sqlite3.connect(path, check_same_thread=False, timeout=2)
        try:
            stored = _history(database, path)
            database.execute("PRAGMA cache_size = -256")  # KB
            if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise ValueError(verdict)
            version = database.execute("PRAGMA user_version").fetchone()[0]
            if not version:
                database.executescript(_SCHEMA)
            elif version < _FORMAT_VERSION:
                with suppress(sqlite3.OperationalError):  # on a full disk, what is stored still counts
                    database.execute(f"PRAGMA user_version = {_FORMAT_VERSION}")
        except BaseException:
            database.close()
            raise
        self.history = [*reversed(self._unsaved), *stored][:_HISTORY]
        self._on_disk = True
        reserve = path.with_name("reserve")
        with suppress(OSError):
            if not reserve.exists():
                reserve.write_bytes(bytes(_RESERVE_BYTES))
        return database

    def _set_aside(self, path: Path, cause: Exception) -> None:
        aside = path.with_name(f"{path.name}.corrupt-{time.time_ns()}")
        log.error("%s is damaged (%s). It is kept as %s, and a new one is started", path, cause, aside.name)
        for suffix in ("", "-journal"):
            with suppress(OSError):
                Path(f"{path}{suffix}").rename(f"{aside}{suffix}")

    def recover(self, cause: Exception) -> None:
        """After a failed read or write: replace a damaged file, keeping the history that is in memory."""
        if self._folder and self._on_disk and _is_damage(cause):
            self._database.close()
            self._set_aside(self._folder / _FILE, cause)
            self._unsaved, self._on_disk = self.history[::-1], False
            self._database = self._open()
        else:
            self._failed(cause)

    def _failed(self, cause: Exception) -> None:
        self.failures += 1
        if self.failures.bit_count() == 1:  # ever more rarely
            log.error(
                "The state cannot be saved in %s (%s). Serving goes on; free some space there",
                self._folder,
                cause,
            )

    def record(self, entry: Entry) -> None:
        self.history = [entry, *self.history][:_HISTORY]
        self._unsaved = [*self._unsaved, entry][-_HISTORY:]
        self.save()

    def save(self) -> None:
        """Write the entries that are not on disk yet. On a full disk, the reserve file gives up its room."""
        if self._folder is None or not self._unsaved or self._try_to_save():
            return
        with suppress(OSError):
            (self._folder / "reserve").unlink()
        self._try_to_save()

    def _try_to_save(self) -> bool:
        if not self._on_disk:
            self._database = self._open()
            if not self._on_disk:
                return False
        try:
            with self._database as database:
                rows = [(msgspec.json.encode(entry),) for entry in self._unsaved]
                database.executemany("INSERT INTO history (entry) VALUES (?)", rows)
                database.execute("DELETE FROM history WHERE id <= (SELECT max(id) FROM history) - ?", (_HISTORY,))
        except sqlite3.Error as cause:
            self.recover(cause)
            return False
        self._unsaved = []
        return True

    def add_scans(self, subject: str, scans: Sequence[bytes], now: float) -> None:
        """Only the hour is kept, so that the pool cannot be matched to a record of who passed when."""
        rows = [(_short(subject), int(now // 3600), scan) for scan in scans]
        try:
            with self._database as database:
                database.executemany("INSERT INTO pool (subject, hour, scan) VALUES (?, ?, ?)", rows)
                database.execute("DELETE FROM pool WHERE id <= (SELECT max(id) FROM pool) - ?", (POOL_SIZE,))
                database.execute("DELETE FROM pool WHERE hour < ?", ((now - POOL_SECONDS) // 3600,))
        except sqlite3.Error as cause:
            self.recover(cause)

    def scans(self, subject: str, now: float) -> Iterator[list[bytes]]:
        query = "SELECT CAST(scan AS BLOB) FROM pool WHERE subject = ? AND hour >= ?"
        cursor = self._database.execute(query, (_short(subject), (now - POOL_SECONDS) // 3600))
        while rows := cursor.fetchmany(256):
            yield [scan for (scan,) in rows]

    def close(self) -> None:
        self.save()
        self._database.close()
        if self._lock:
            self._lock.close()


def _short(subject: str) -> str:
    return subject[:16]


def _is_damage(cause: Exception) -> bool:
    """As against a full, failing, read-only or busy disk."""
    code = getattr(cause, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


def _lock(folder: Path) -> IO[bytes] | None:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (folder / "lock").open("ab")
    except OSError as cause:
        if cause.errno in (errno.ENOSPC, errno.EDQUOT):
            return None
        raise InputError(f"{folder}: cannot hold the state ({cause.strerror}). Choose a writable folder.") from cause
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise InputError(f"{folder}: another gateway is using it. Give each its own --state.") from None
    return lock
