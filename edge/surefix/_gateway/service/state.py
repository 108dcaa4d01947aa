"""The state folder: one SQLite file with the scan pool and the history of certificates.

It holds no device ids. Every write is one transaction, so a kill at any moment loses at most that write.
Some flash storage still leaves a file empty after a power cut, so the newest entry is also copied to a second file.
"""

import logging
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path

import msgspec

from surefix._base import InputError, SurefixError, read_limited, write_atomically
from surefix._bundle import Bundle, signed
from surefix._gateway.core import POOL_SECONDS, POOL_SIZE, CertificateState
from surefix._gateway.service.folder_lock import is_writable, lock_folder

log = logging.getLogger(__name__)

# The tables have not changed since format 1. The number is higher so that an older Surefix refuses the file, because
# its tracker would misread the certificates' thresholds.
_FORMAT_VERSION = 3
_FILE = "state.sqlite"
_COPY_FILE = "latest.json"
_COPY_VERSION = 1
_LARGEST_COPY = 2**20  # bytes
_RESERVE_FILE = "reserve"  # zeros, deleted to make room when the disk is full
_RESERVE_BYTES = 256 * 1024  # enough for a whole history and SQLite's journal
_HISTORY = 100  # entries; three months of daily recalibration
_CACHE_KB = 256  # SQLite's default is 2 MB, and the pool is only ever read from end to end
_BUSY_SECONDS = 2.0  # to wait for `inspect --state`, which may be reading
_SCANS_PER_READ = 256
_SUBJECT_DIGITS = 16  # that are stored with each scan; enough to tell bundles apart
_HOUR = 3600
_SCHEMA = f"""
BEGIN;
CREATE TABLE history (id INTEGER PRIMARY KEY, entry BLOB NOT NULL);
CREATE TABLE pool (id INTEGER PRIMARY KEY, subject TEXT NOT NULL, hour INTEGER NOT NULL, scan BLOB NOT NULL);
PRAGMA user_version = {_FORMAT_VERSION};
COMMIT;
"""


class Entry(msgspec.Struct, frozen=True):
    """Records one change of the certificate or of its status. Times are Unix seconds."""

    time: float
    subject: str  # the model and labels, which recalibration does not change
    exported: str  # the id of the bundle's own certificate
    recalibrated: float  # when the schedule last ran, or began
    certificate_state: CertificateState = msgspec.field(name="standing")  # the stored key, unchanged since format 1


class _Copy(msgspec.Struct):
    format_version: int
    entry: Entry


def last_entry(bundle: Bundle, history: Sequence[Entry]) -> Entry | None:
    """Return the newest entry that was recorded while this bundle was served, or None."""
    for entry in history:
        if entry.subject == bundle.subject and entry.exported == bundle.certificate.id:
            return entry
    return None


def certificate_state_of(bundle: Bundle, history: Sequence[Entry]) -> CertificateState:
    """Return the bundle's last stored certificate, or else its own, with any drift known for its model."""
    last = last_entry(bundle, history)
    state = last.certificate_state if last else CertificateState.of(bundle)
    entries_of_model = [entry for entry in history if entry.subject == bundle.subject]
    drift = entries_of_model[0].certificate_state.drift if entries_of_model else None
    return msgspec.structs.replace(state, drift=drift)


def _format_of(database: sqlite3.Connection) -> int:
    """Return the format version, which is 0 for a new or empty file."""
    (version,) = database.execute("PRAGMA user_version").fetchone()
    return int(version)


def _stored_history(database: sqlite3.Connection, path: Path) -> list[Entry]:
    """Return the entries, newest first. Raises sqlite3.Error or ValueError on damage, InputError if too new."""
    version = _format_of(database)
    if version > _FORMAT_VERSION:
        raise InputError(
            f"{path}: has format {version}, and this Surefix reads up to {_FORMAT_VERSION}. Upgrade Surefix."
        )
    if version == 0:
        return []
    rows = database.execute("SELECT CAST(entry AS BLOB) FROM history ORDER BY id DESC")
    return [_verified(msgspec.json.decode(entry, type=Entry)) for (entry,) in rows]


def _verified(entry: Entry) -> Entry:
    """Return the entry. Raises ValueError if its certificate no longer matches its id."""
    certificate = entry.certificate_state.certificate
    if certificate != signed(certificate, entry.subject):
        raise ValueError("a certificate does not match its id")
    return entry


def _read_copy(path: Path) -> Entry | None:
    """Return the copy of the newest entry, or None if there is none that can be used."""
    try:
        copy = msgspec.json.decode(read_limited(path, _LARGEST_COPY), type=_Copy)
        return _verified(copy.entry) if copy.format_version == _COPY_VERSION else None
    except (ValueError, RecursionError):
        return None


def _prepare(database: sqlite3.Connection) -> None:
    """Check the file, and bring it to today's format. Raises sqlite3.Error or ValueError on damage."""
    database.execute(f"PRAGMA cache_size = -{_CACHE_KB}")
    (verdict,) = database.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise ValueError(verdict)
    version = _format_of(database)
    if version == 0:
        database.executescript(_SCHEMA)
    elif version < _FORMAT_VERSION:
        with suppress(sqlite3.OperationalError):  # a full disk may refuse this write, but the file is still usable
            database.execute(f"PRAGMA user_version = {_FORMAT_VERSION}")


def read_history(folder: Path) -> list[Entry]:
    """Return a state folder's entries, newest first, even while a gateway uses it. Raises InputError."""
    path = folder / _FILE
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=rw", uri=True)) as database:
            return _stored_history(database, path)
    except InputError:
        raise
    except (sqlite3.Error, ValueError) as cause:
        raise InputError(f"{path}: cannot be read ({cause}). Give the folder that `serve --state` uses.") from cause


class State:
    """Stores the history of certificates and the pool of scans. Only one thread may use it at a time.

    If `folder` is None, full or read-only, both are kept in memory.
    """

    def __init__(self, folder: Path | None) -> None:
        self.history: list[Entry] = []  # newest first
        self.failures = 0
        self._unsaved: list[Entry] = []  # oldest first
        self._folder = folder
        self._lock = lock_folder(folder) if folder else None
        self._on_disk = False
        was_empty = folder is not None and _is_empty_file(folder / _FILE)
        self._database = self._open()
        if folder and not self.history:
            self._restore(folder, was_empty)

    def _open(self) -> sqlite3.Connection:
        """Open the state folder's database, or one in memory if there is no usable file."""
        database = self._try_file(self._folder / _FILE) if self._folder else None
        if database is None:
            database = sqlite3.connect(":memory:", check_same_thread=False)
            database.executescript(_SCHEMA)
        return database

    def _restore(self, folder: Path, was_empty: bool) -> None:
        """Start a lost history again from the copy of its newest entry."""
        if entry := _read_copy(folder / _COPY_FILE):
            log.warning("%s has lost its history. The last certificate returns from %s", folder / _FILE, _COPY_FILE)
            self.record(entry)
        elif was_empty:
            log.error("%s is empty, as after a power cut. Any faulty receiver must be found again", folder / _FILE)

    def _try_file(self, path: Path) -> sqlite3.Connection | None:
        """Open the file for writing, or return None. A damaged one is set aside, and then a new one is tried."""
        if not is_writable(path):
            with suppress(InputError):
                self.history = self.history or read_history(path.parent)
            self._failed("it is read-only")
            return None
        for _attempt in range(2):
            try:
                return self._open_file(path)
            except InputError:  # a newer format, which the ValueError clause below would mistake for damage
                raise
            except (sqlite3.Error, ValueError) as cause:
                if not _is_damage(cause):
                    self._failed(cause)
                    return None
                self._set_aside(path, cause)
        return None

    def _open_file(self, path: Path) -> sqlite3.Connection:
        """Open the database, load its history of certificates, and set disk space aside in the reserve file."""
        database = sqlite3.connect(path, check_same_thread=False, timeout=_BUSY_SECONDS)
        try:
            stored = _stored_history(database, path)
            _prepare(database)
        except BaseException:
            database.close()
            raise
        self.history = [*reversed(self._unsaved), *stored][:_HISTORY]
        self._on_disk = True
        reserve = path.with_name(_RESERVE_FILE)
        with suppress(OSError):
            if not reserve.exists():
                reserve.write_bytes(bytes(_RESERVE_BYTES))
        return database

    def _set_aside(self, path: Path, cause: Exception) -> None:
        """Rename a damaged database and its journal, so that a new one can be started."""
        aside = path.with_name(f"{path.name}.corrupt-{time.time_ns()}")
        log.error("%s is damaged (%s). It is kept as %s, and a new one is started", path, cause, aside.name)
        for suffix in ("", "-journal"):
            with suppress(OSError):
                Path(f"{path}{suffix}").rename(f"{aside}{suffix}")

    def recover(self, cause: Exception) -> None:
        """Deal with a failed read or write. A damaged file is replaced, and the history in memory is kept."""
        if self._folder and self._on_disk and _is_damage(cause):
            self._database.close()
            self._set_aside(self._folder / _FILE, cause)
            self._unsaved = self.history[::-1]
            self._on_disk = False
            self._database = self._open()
        else:
            self._failed(cause)

    def _failed(self, cause: object) -> None:
        """Count a failure to save, and log it ever more seldom."""
        self.failures += 1
        if self.failures.bit_count() == 1:  # the 1st, 2nd, 4th, 8th and so on
            log.error(
                "The state cannot be saved in %s (%s). Serving goes on from memory; check its space and permissions",
                self._folder,
                cause,
            )

    def record(self, entry: Entry) -> None:
        """Add an entry to the history. If it cannot be written now, a later `save` writes it."""
        self.history = [entry, *self.history][:_HISTORY]
        self._unsaved = [*self._unsaved, entry][-_HISTORY:]
        self.save()

    def save(self) -> None:
        """Write the entries that are not on disk yet. If that fails, delete the reserve file and try again."""
        if self._folder is None or not self._unsaved or self._try_to_save(self._folder):
            return
        with suppress(OSError):
            (self._folder / _RESERVE_FILE).unlink()
        self._try_to_save(self._folder)

    def _try_to_save(self, folder: Path) -> bool:
        """Write the unsaved certificates to the database, and return whether that worked."""
        if not self._on_disk:
            opened = self._try_file(folder / _FILE)
            if opened is None:
                return False
            self._database.close()
            self._database = opened
        try:
            with self._database as database:
                rows = [(msgspec.json.encode(entry),) for entry in self._unsaved]
                database.executemany("INSERT INTO history (entry) VALUES (?)", rows)
                database.execute("DELETE FROM history WHERE id <= (SELECT max(id) FROM history) - ?", (_HISTORY,))
        except sqlite3.Error as cause:
            self.recover(cause)
            return False
        with suppress(SurefixError):  # the entries are already in the database, so a failed copy loses nothing
            write_atomically(folder / _COPY_FILE, msgspec.json.encode(_Copy(_COPY_VERSION, self._unsaved[-1])))
        self._unsaved = []
        return True

    def add_scans(self, subject: str, scans: Sequence[bytes], now: float) -> None:
        """Add scans to the pool, and drop the oldest.

        Only the hour is stored with a scan, so that the pool cannot be matched to a record of who passed when.
        """
        rows = ((subject[:_SUBJECT_DIGITS], int(now // _HOUR), scan) for scan in scans)
        try:
            with self._database as database:
                database.executemany("INSERT INTO pool (subject, hour, scan) VALUES (?, ?, ?)", rows)
                database.execute("DELETE FROM pool WHERE id <= (SELECT max(id) FROM pool) - ?", (POOL_SIZE,))
                database.execute("DELETE FROM pool WHERE hour < ?", (_oldest_hour(now),))
        except sqlite3.Error as cause:
            self.recover(cause)

    def scans(self, subject: str, now: float) -> Iterator[list[bytes]]:
        """Yield the pool of this model at Unix time `now`, in batches for `unpack_scans`. Raises sqlite3.Error."""
        query = "SELECT CAST(scan AS BLOB) FROM pool WHERE subject = ? AND hour >= ?"
        cursor = self._database.execute(query, (subject[:_SUBJECT_DIGITS], _oldest_hour(now)))
        while rows := cursor.fetchmany(_SCANS_PER_READ):
            yield [scan for (scan,) in rows]

    def close(self) -> None:
        """Write what is waiting, and leave the folder free for another gateway."""
        self.save()
        self._database.close()
        if self._lock:
            self._lock.close()


def _oldest_hour(now: float) -> int:
    """Return the first hour whose scans still count."""
    return int((now - POOL_SECONDS) // _HOUR)


def _is_damage(cause: Exception) -> bool:
    """Return whether the file itself is at fault, and not a full, failing, read-only or busy disk."""
    extended_code = getattr(cause, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT)
    primary_code = extended_code & 0xFF  # the low byte is SQLite's kind of error
    return primary_code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


def _is_empty_file(path: Path) -> bool:
    try:
        return path.stat().st_size == 0
    except OSError:
        return False
