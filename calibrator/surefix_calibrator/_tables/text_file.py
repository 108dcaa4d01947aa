"""A table's file as lines of text: compression and encoding. It can be read many times, and is never held whole."""

import codecs
import gzip
import io
import os
import stat
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from surefix._base import InputError
from surefix_calibrator._tables.limits import LONGEST_LINE, MAX_TABLE_BYTES

_BLOCK = 2**18  # bytes or characters that are read at a time
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel file",
    b"MATLAB ": "a MATLAB file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
    b"PAR1\x15": "a Parquet file",
    b"SQLite format": "an SQLite database",
}


class TableFile:
    """Reads the bytes at `path`, as often as needed. A pipe is first copied to a temporary file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._stored = path
        with self.open() as file:
            status = os.fstat(file.fileno())
            if not stat.S_ISREG(status.st_mode):
                self._stored = self._copy_of(file)
            elif status.st_size > MAX_TABLE_BYTES:
                raise self._too_large()
        with self.open() as file:
            self._start = file.read(16)
        for signature, kind in _OTHER_FORMATS.items():
            if self._start.startswith(signature):
                raise InputError(f"{path}: is {kind}. Save it as .xlsx or CSV.")

    @property
    def is_workbook(self) -> bool:
        """Return whether it is a zip archive, as an .xlsx file is."""
        return self._start.startswith(b"PK\x03\x04")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the bytes as they are stored."""
        try:
            with self._stored.open("rb") as file:
                yield file
        except (gzip.BadGzipFile, EOFError, zlib.error) as cause:
            raise InputError(f"{self.path}: the gzip data is damaged ({cause}). Copy the file again.") from cause
        except OSError as cause:
            raise InputError(f"{self.path}: {cause.strerror}. Check the path and its permissions.") from cause

    @contextmanager
    def text(self, encoding: str) -> Iterator[IO[str]]:
        """Open the unpacked text, with its line ends as they are."""
        with self._unpacked() as stream, io.TextIOWrapper(stream, encoding=encoding, newline="") as text:
            yield text

    def lines(self, encoding: str) -> Iterator[str]:
        """Yield its lines. Raises InputError for one that is too long."""
        with self.text(encoding) as text:
            while line := text.readline(LONGEST_LINE):
                if len(line) == LONGEST_LINE:
                    raise InputError(f"{self.path}: has a line of over 2 million characters. Check that it is a table.")
                yield line

    def find_encoding(self, chosen: str | None, habitual: str | None) -> tuple[str, str]:
        """Return the encoding that decodes the whole file, and a note on it. Raises InputError if none does.

        `chosen` is the --encoding flag. Without it or a sign in the first bytes, UTF-8 is tried, and then the survey's
        `habitual` encoding or else Windows-1252.
        """
        declared = chosen or self._marked_encoding()
        if declared == "utf-8" and self._marked_encoding() == "utf-8-sig":
            declared = "utf-8-sig"
        candidates = [declared] if declared else ["utf-8", habitual or "cp1252"]
        for name in candidates:
            if not self._decodes(name):
                continue
            if name == "cp1252" and not chosen:
                return name, "not UTF-8, so taken as Windows-1252 (if names look wrong, pass --encoding)"
            return name, name.upper().removesuffix("-SIG")
        raise InputError(f"{self.path}: is not {declared or 'UTF-8'} text. Save it as UTF-8 CSV, or pass --encoding.")

    @contextmanager
    def _unpacked(self) -> Iterator[IO[bytes] | gzip.GzipFile]:
        with self.open() as file:
            # Every gzip file starts with these two bytes.
            yield gzip.GzipFile(fileobj=file) if self._start.startswith(b"\x1f\x8b") else file

    def _marked_encoding(self) -> str | None:
        """Return the encoding that the file's first bytes show, or None."""
        with self._unpacked() as stream:
            start = stream.read(256)
        for mark, name in _BYTE_ORDER_MARKS:
            if start.startswith(mark):
                return name
        # Without a mark, UTF-16 still shows: every other byte of plain text is zero.
        if start.count(0) > len(start) / 4:
            return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        return None

    def _decodes(self, encoding: str) -> bool:
        """Return whether the whole file is text in this encoding."""
        size = 0
        try:
            with self.text(encoding) as text:
                while block := text.read(_BLOCK):
                    size += len(block)
                    if size > MAX_TABLE_BYTES:
                        raise self._too_large()
                    if "\0" in block:
                        return False
        except LookupError as cause:
            raise InputError(f"--encoding {encoding}: no such encoding. Try utf-8 or cp1250.") from cause
        except UnicodeError:
            return False
        return True

    def _copy_of(self, pipe: IO[bytes]) -> Path:
        """Copy a pipe to a temporary file, and return its path. The file is deleted with this object."""
        import tempfile  # a gateway seldom reads a pipe, and need not load this

        descriptor, name = tempfile.mkstemp(prefix="surefix-")
        weakref.finalize(self, os.unlink, name)
        with os.fdopen(descriptor, "wb") as copy:
            while block := pipe.read(_BLOCK):
                copy.write(block)
                if copy.tell() > MAX_TABLE_BYTES:
                    raise self._too_large()
        return Path(name)

    def _too_large(self) -> InputError:
        return InputError(f"{self.path}: holds more than the limit of 1 GB, unpacked. Split it.")
