"""Keeps each bundle's labels in the state folder, as one small JSON file that is written whole or not at all."""

import logging
import time
from contextlib import suppress
from pathlib import Path

import msgspec

from surefix._base import InputError, SurefixError, read_limited, write_atomically
from surefix._gateway.core import LabelRecord

log = logging.getLogger(__name__)

_FORMAT_VERSION = 1
_LARGEST_FILE = 4 * 2**20  # bytes; ten times the most labels
_SUBJECT_DIGITS = 16


class _Version(msgspec.Struct):
    format_version: int


class _LabelFile(_Version):
    record: LabelRecord


class LabelStore:
    """Stores the labels of the bundle with this `subject`. With no `folder`, nothing is stored.

    Raises InputError if a newer Surefix wrote the file. A damaged file is set aside.
    """

    def __init__(self, folder: Path | None, subject: str) -> None:
        self._path = folder / f"labels-{subject[:_SUBJECT_DIGITS]}.json" if folder else None
        self._has_failed = False
        self.stored = _read(self._path) if self._path and self._path.exists() else LabelRecord()

    def save(self, record: LabelRecord) -> None:
        """Write the record if it has changed. After a failure, the next call tries again."""
        if self._path is None or record is self.stored:
            return
        try:
            write_atomically(self._path, msgspec.json.encode(_LabelFile(_FORMAT_VERSION, record)))
        except SurefixError as error:
            if not self._has_failed:
                log.error("The labels cannot be saved, and stay in memory. %s", error)
            self._has_failed = True
            return
        self._has_failed = False
        self.stored = record


def _read(path: Path) -> LabelRecord:
    """Return the stored labels, or none after setting a damaged file aside. A newer format raises InputError."""
    content = read_limited(path, _LARGEST_FILE)
    try:
        version = msgspec.json.decode(content, type=_Version).format_version
        if version <= _FORMAT_VERSION:
            return msgspec.json.decode(content, type=_LabelFile).record
    except (msgspec.DecodeError, UnicodeError, RecursionError) as cause:
        aside = path.with_name(f"{path.name}.corrupt-{time.time_ns()}")
        log.error("%s is damaged (%s). It is kept as %s, and the labels start anew", path, cause, aside.name)
        with suppress(OSError):
            path.rename(aside)
        return LabelRecord()
    raise InputError(f"{path}: has format {version}, and this Surefix reads up to {_FORMAT_VERSION}. Upgrade Surefix.")
