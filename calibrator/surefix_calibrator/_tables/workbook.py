"""The rows of one sheet of an .xlsx workbook, as text."""

import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from surefix._base import InputError
from surefix_calibrator._tables.cells import Row
from surefix_calibrator._tables.limits import MAX_TABLE_BYTES, MemoryBudget
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.text_file import TableFile

# A workbook's shared strings are loaded whole. For the memory budget, this many bytes of them count as one row.
_SHARED_BYTES_PER_ROW = 100


def choose_sheet(file: TableFile, options: TableOptions) -> tuple[str, list[str]]:
    """Return the name of the sheet to read, and the names of all that hold anything. Raises InputError."""
    with _opened(file) as book:
        names = [sheet.title for sheet in book.worksheets]
        filled = [sheet.title for sheet in book.worksheets if any(map(any, sheet.iter_rows(values_only=True)))]
    by_name = {name.casefold(): name for name in names}
    wanted = options.sheet
    if wanted is None:
        habitual = by_name.get((options.habits.sheet or "").casefold())
        return habitual or (filled or names)[0], filled
    if wanted.casefold() in by_name:
        return by_name[wanted.casefold()], filled
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1], filled
    raise InputError(f"{file.path}: has no sheet {wanted!r}. Give --sheet one of {', '.join(map(repr, names))}.")


def workbook_rows(file: TableFile, sheet: str) -> Iterator[Row]:
    """Yield a sheet's rows, each as wide as the widest so far, since a workbook leaves out empty cells at the end."""
    with _opened(file) as book:
        width = 0
        for line, values in enumerate(book[sheet].iter_rows(values_only=True), start=1):
            cells = ["" if value is None else str(value) for value in values]
            width = max(width, len(cells))
            yield line, cells + [""] * (width - len(cells))


@contextmanager
def _opened(file: TableFile) -> Iterator[Any]:
    """Open the workbook for reading. Raises InputError if it is damaged or too large."""
    import zipfile

    try:
        import openpyxl
    except ImportError as cause:
        raise InputError(f"{file.path}: reading .xlsx needs surefix[calibrate]. Or save it as CSV.") from cause
    with file.open() as content:
        try:
            _check_archive(file, {member.filename: member.file_size for member in zipfile.ZipFile(content).infolist()})
            with warnings.catch_warnings(action="ignore"):  # openpyxl warns about styles, which are not read
                book = openpyxl.load_workbook(content, read_only=True, data_only=True)
            if not book.worksheets:
                raise ValueError("it has no sheet")
            yield book
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, LookupError, ValueError, OSError, EOFError, SyntaxError) as cause:
            raise InputError(f"{file.path}: is not a readable .xlsx workbook ({cause}). Save it as CSV.") from cause


def _check_archive(file: TableFile, sizes: dict[str, int]) -> None:
    """Refuse an archive that is no workbook, or is too large. `sizes` gives each member's unpacked bytes."""
    if "[Content_Types].xml" not in sizes:
        raise InputError(f"{file.path}: is an archive, but no .xlsx workbook. Unpack it, or save it as .xlsx or CSV.")
    if sum(sizes.values()) > MAX_TABLE_BYTES:
        raise ValueError("it unpacks to more than the limit of 1 GB")
    MemoryBudget(file.path).require(sizes.get("xl/sharedStrings.xml", 0) // _SHARED_BYTES_PER_ROW)
