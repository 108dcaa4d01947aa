"""Turns a file into numbered rows of text cells: compression, encoding, delimiter, header line."""

import codecs
import csv
import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import IO

from surefix._base import InputError, read_limited
from surefix._tables.columns import header_strength

MAX_TABLE_BYTES = 2**30
_HEADER_WITHIN = 50
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

Row = tuple[int, list[str]]  # line number, cells


@dataclass(frozen=True)
class Sheet:
    header: list[str] | None
    rows: Iterator[Row]
    comma_delimited: bool
    notes: list[str]


def open_sheet(path: Path, encoding: str | None) -> Sheet:
    content = read_limited(path, MAX_TABLE_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old Excel file. Save it as .xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        return _below_header(_workbook_rows(path, content), False, ["the workbook's first sheet"])
    try:
        encoding, note = _find_encoding(path, content, encoding)
    except (OSError, EOFError, zlib.error) as cause:
        raise InputError(f"{path}: the gzip data is damaged ({cause}). Copy the file again.") from cause
    lines = io.TextIOWrapper(_unpacked(content), encoding=encoding, newline="")
    first = list(islice(lines, _HEADER_WITHIN))
    delimiter = max(_DELIMITERS, key=lambda candidate: _delimiter_fit(first, candidate))
    rows = _csv_rows(path, chain(first, lines), delimiter)
    return _below_header(rows, delimiter == ",", [f"{note}, separated by {_DELIMITERS[delimiter]}"])


def _unpacked(content: bytes) -> IO[bytes] | gzip.GzipFile:
    stream = io.BytesIO(content)
    return gzip.GzipFile(fileobj=stream) if content.startswith(b"\x1f\x8b") else stream


def _find_encoding(path: Path, content: bytes, chosen: str | None) -> tuple[str, str]:
    start = _unpacked(content).read(256)
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), None)
    if marked is None and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    declared = chosen or marked
    for name in [declared] if declared else ["utf-8", "cp1252"]:
        if _decodes(path, content, name):
            if name == "cp1252" and not chosen:
                return name, "not UTF-8, so taken as Windows-1252 (if names look wrong, pass --encoding)"
            return name, name.upper().removesuffix("-SIG")
    raise InputError(f"{path}: is not {declared or 'UTF-8'} text. Save it as UTF-8 CSV, or pass --encoding.")


def _decodes(path: Path, content: bytes, encoding: str) -> bool:
    try:
        text = io.TextIOWrapper(_unpacked(content), encoding=encoding)
    except LookupError as cause:
        raise InputError(f"--encoding {encoding}: no such encoding. Try utf-8 or cp1250.") from cause
    size = 0
    try:
        while block := text.read(2**20):
            size += len(block)
            if size > MAX_TABLE_BYTES:
                raise InputError(f"{path}: unpacks to more than the limit of 1 GB. Split it.")
            if "\0" in block:
                return False
    except UnicodeError:
        return False
    return True


def _delimiter_fit(lines: list[str], delimiter: str) -> tuple[int, bool, int]:
    """Larger is likelier: known column names, then rows of one width, then more columns."""
    try:
        rows = [cells for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True) if cells]
    except csv.Error:
        return 0, False, 0
    strength = max(map(header_strength, rows), default=0)
    widths = [len(cells) for cells in rows[len(rows) // 2 :]] or [0]
    # Commas and spaces also stand inside cells, so with as good a fit another delimiter wins.
    rank = {",": 1, " ": 0}.get(delimiter, 2)
    return (
        strength if strength > 1 else 0,
        min(widths) > 1 and len(set(widths)) <= 2,
        rank * (max(widths) > 1),
    )


def _csv_rows(path: Path, lines: Iterator[str], delimiter: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as cause:
        raise InputError(f"{path}, line {reader.line_num}: {cause}. Look for an unclosed quote.") from cause


def _workbook_rows(path: Path, content: bytes) -> Iterator[Row]:
    try:
        import openpyxl
    except ImportError as cause:
        raise InputError(f"{path}: reading .xlsx needs surefix[calibrate]. Or save it as CSV.") from cause
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_TABLE_BYTES:
                raise ValueError("it unpacks to more than the limit of 1 GB")
        sheet = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets[0]
        width = 0
        for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            width = max(width, len(values))
            yield (
                line,
                ["" if value is None else str(value) for value in values] + [""] * (width - len(values)),
            )
    except (zipfile.BadZipFile, zlib.error, KeyError, IndexError, ValueError, OSError, SyntaxError) as cause:
        raise InputError(f"{path}: is not a readable .xlsx workbook ({cause}). Save it as CSV.") from cause


def _below_header(all_rows: Iterator[Row], comma_delimited: bool, notes: list[str]) -> Sheet:
    rows = (row for row in all_rows if row[1] and not _is_spacer(row[1]))
    first = list(islice(rows, _HEADER_WITHIN))
    fits = [(header_strength(cells), sum(map(bool, cells))) for _, cells in first]
    widest = max((filled for _, filled in fits), default=0)
    # A title is text too, but it does not span the table.
    headers = [i for i, (strength, filled) in enumerate(fits) if strength and filled >= min(2, widest)]
    if not headers:
        return Sheet(None, chain(first, rows), comma_delimited, notes)
    at = max(headers, key=lambda i: fits[i])
    line, header = first[at]
    if at:
        notes = [*notes, f"header on line {line}, with {at} line(s) above it skipped"]
    body = (row for row in chain(first[at + 1 :], rows) if row[1] != header)
    return Sheet([cell.strip() for cell in header], body, comma_delimited, notes)


def _is_spacer(cells: list[str]) -> bool:
    """A blank line or a comment. A row of empty cells may be a scan, which the table reader decides."""
    return len(cells) == 1 and (not cells[0].strip(" \t\xa0\x1a") or cells[0].startswith("#"))
