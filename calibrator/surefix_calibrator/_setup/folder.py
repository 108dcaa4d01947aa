"""Reads and writes the set-up folder. A file that a person wrote or changed is copied before it is overwritten."""

import hashlib
import io
import logging
import os
import re
import secrets
import stat
import sys
import zipfile
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from surefix._base import InputError, write_atomically
from surefix_calibrator._setup.journal import Journal, Kind, read_journal, write_journal
from surefix_calibrator._setup.migration import migrated

log = logging.getLogger(__name__)

JOURNAL_FILE = "setup.json"
READINGS_FILE = "readings.csv"
POOL_FILE = "recent-readings.csv"
SITE_FILE = "site.toml"
CONFIG_FILE = "surefix.toml"
BUNDLE_FILE = "site.surefix"
REPORT_FILE = "report.html"
STATE_FOLDER = "state"
TOKEN_FILE = "setup-token"
VIEW_TOKEN_FILE = "view-token"
TABLE_FILES: dict[Kind, str] = {
    "spot": "survey-spots.csv",
    "walk": "survey-walks.csv",
    "stop": "stops.csv",
    "check": "check-walk.csv",
}

_UPLOADED_PLAN = re.compile(r"plan-[0-9a-f]{12}\.(png|jpg)")
_STAMP = "# Written by `surefix setup`, which keeps a copy of this file if you have changed it. Digest: "


class Folder:
    """Opens the folder at `path`, makes it if it is missing, and locks it against a second process.

    Raises InputError if it cannot be used.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as cause:
            raise InputError(f"{path}: cannot be made a folder ({cause.strerror}). Name another.") from cause
        self._lock = _locked(self.path)

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    def close(self) -> None:
        """Release the lock."""
        if self._lock is not None:
            os.close(self._lock)

    def make_private(self) -> None:
        """Take away other users' permissions on the folder and its secrets.

        The config may hold a phone's identity key, and the other files say where people were.
        """
        is_shared_on_purpose = self.path.stat().st_mode & stat.S_ISVTX  # as /tmp is
        secret_files = [*self.path.glob("surefix*.toml"), self / TOKEN_FILE, self / VIEW_TOKEN_FILE]
        for path in secret_files if is_shared_on_purpose else [self.path, *secret_files]:
            _make_private(path)

    def open_journal(self, seed: int | None) -> Journal:
        """Return the folder's journal, or a new one. Raises InputError if that would replace somebody's survey."""
        if (self / JOURNAL_FILE).exists():
            return migrated(read_journal(self / JOURNAL_FILE))
        for name in (READINGS_FILE, POOL_FILE, *TABLE_FILES.values()):
            if (self / name).exists():
                raise InputError(f"{self / name}: was not made by set-up, which would replace it. Name a new folder.")
        journal = Journal(seed=secrets.randbits(32) if seed is None else seed)
        self.save(journal)
        return journal

    def save(self, journal: Journal) -> None:
        """Write the journal, and return once it is on the disk."""
        write_journal(journal, self / JOURNAL_FILE)

    def write(self, name: str, content: bytes | None) -> None:
        """Write a file unless it is the same already. None removes it."""
        path = self / name
        if content is None:
            path.unlink(missing_ok=True)
        elif not path.exists() or path.read_bytes() != content:
            write_atomically(path, content)
            _make_private(path)

    def is_hand_edited(self, name: str) -> bool:
        """Return whether a settings file is there, and is not as `write_settings` left it."""
        path = self / name
        if not path.exists():
            return False
        content = path.read_bytes()
        _, _, body = content.partition(b"\n")
        return content != _stamped(body)

    def write_settings(self, name: str, text: str) -> None:
        """Write a TOML file, and first set aside any version that a person has changed."""
        path = self / name
        if self.is_hand_edited(name):
            copies = (path.with_suffix(f".edited-{number}.toml") for number in count(1))
            copy = next(copy for copy in copies if not copy.exists())
            self.write(copy.name, path.read_bytes())
            log.warning("%s was changed by hand. That version is kept as %s", path, copy.name)
        self.write(name, _stamped(text.encode()))

    def remove_plans_but(self, wanted: Collection[str]) -> None:
        """Remove the uploads that are not `wanted`, and that no site file names."""
        named = b"".join(path.read_bytes() for path in self.path.glob("site*.toml"))
        for path in self.path.iterdir():
            if _UPLOADED_PLAN.fullmatch(path.name) and path.name not in wanted and path.name.encode() not in named:
                path.unlink()

    def zipped(self, names: Sequence[str], readme: str) -> bytes:
        """Return these files and a README as one zip file."""
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("README.txt", readme)
            for name in names:
                archive.writestr(name, (self / name).read_bytes())
        return buffer.getvalue()


def _make_private(path: Path) -> None:
    with suppress(OSError):  # the file may be missing, or the disk may have no permissions
        path.chmod(stat.S_IMODE(path.stat().st_mode) & 0o700)


def _stamped(body: bytes) -> bytes:
    """Return the body under a first line that holds its digest, by which a later edit by hand can be detected."""
    return f"{_STAMP}{hashlib.sha256(body).hexdigest()[:12]}\n".encode() + body


def _locked(path: Path) -> int | None:
    """Return a descriptor that holds the lock until it is closed or the process ends. Windows has no such lock."""
    if sys.platform == "win32":
        return None
    import fcntl

    if not os.access(path, os.R_OK | os.W_OK | os.X_OK):
        raise InputError(f"{path}: cannot be written to. Check its permissions, or name another folder.")
    descriptor = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InputError(f"{path}: another `surefix run` is using it. Stop that one first.") from None
    except OSError:
        log.warning("%s: this disk has no locks, so take care that only one set-up uses the folder", path)
    return descriptor
