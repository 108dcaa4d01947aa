"""Turns a file into a header and numbered rows of text cells: its format, its delimiter and its header line."""

import csv
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

from surefix._base import InputError
from surefix_calibrator._tables.cells import Row
from surefix_calibrator._tables.frames import MemoryTable
from surefix_calibrator._tables.header import count_known_names, find_header
from surefix_calibrator._tables.json_rows import is_json, json_header, json_rows
from surefix_calibrator._tables.limits import MOST_COLUMNS
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.text_file import TableFile
from surefix_calibrator._tables.wording import listed
from surefix_calibrator._tables.workbook import choose_sheet, workbook_rows

Source = Path | MemoryTable

_HEADER_WITHIN = 50  # rows
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
# Commas and spaces also occur inside cells, so another delimiter wins if it fits equally well.
_RANK_OF_DELIMITER = {" ": 1, ",": 2, ";": 3, "\t": 3, "|": 3}


@dataclass(frozen=True)
class Sheet:
    """Holds a table's header, and gives its rows as text."""

    path: Path
    header: list[str] | None
    rows: Callable[[], Iterator[Row]]  # those below the header, from the start at each call
    comma_delimited: bool
    notes: list[str]  # how the file was understood
    name: str | None = None  # within a workbook that has several
    advice: str = ""  # a sentence for the end of a refusal
    row_word: str = "line"  # what messages call a row


def open_sheet(source: Source, options: TableOptions) -> Sheet:
    """Return the header and the rows of a file or a data frame. Raises InputError for a file that is no table."""
    if isinstance(source, MemoryTable):
        return Sheet(Path(source.name), source.names, source.rows(), comma_delimited=False, notes=[], row_word="row")
    path = source
    file = TableFile(path)
    if file.is_workbook:
        return _workbook_sheet(file, options)
    encoding, note = file.find_encoding(options.encoding, options.habits.encoding)
    if is_json(file, encoding):
        header = json_header(file, encoding)
        records = partial(json_rows, file, encoding, header)
        return Sheet(path, header, records, comma_delimited=False, notes=[f"{note} JSON"])
    # Anything else is delimited text.
    first_lines = list(islice(file.lines(encoding), _HEADER_WITHIN))
    delimiter = max(_DELIMITERS, key=partial(_delimiter_fit, first_lines))
    notes = [f"{note}, separated by {_DELIMITERS[delimiter]}"]
    header_cells, rows = _below_header(path, partial(_csv_rows, file, encoding, delimiter), options, notes)
    return Sheet(path, header_cells, rows, comma_delimited=delimiter == ",", notes=notes)


def _workbook_sheet(file: TableFile, options: TableOptions) -> Sheet:
    """Return the chosen sheet of a workbook, with a note that names its other sheets."""
    name, filled = choose_sheet(file, options)
    others = [repr(other) for other in filled if other != name]
    notes = [f"the sheet {name!r}"]
    header, rows = _below_header(file.path, partial(workbook_rows, file, name), options, notes)
    if not others:
        return Sheet(file.path, header, rows, comma_delimited=False, notes=notes)
    notes[0] += f" (--sheet picks {listed(others, 'or')})"
    advice = f" The sheet {name!r} was read; --sheet picks {listed(others, 'or')}."
    return Sheet(file.path, header, rows, comma_delimited=False, notes=notes, name=name, advice=advice)


def _delimiter_fit(lines: list[str], delimiter: str) -> tuple[int, bool, int]:
    """Return a sort key that is larger the better the delimiter fits these lines.

    It compares the number of known column names, then whether the rows are of even width, then the delimiter's rank.
    """
    try:
        rows = [cells for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True) if cells]
    except csv.Error:
        return 0, False, 0
    widths = [len(cells) for cells in rows[len(rows) // 2 :]]
    if max(widths, default=0) < 2:
        return 0, False, 0
    known_names = max(count_known_names(cells) for cells in rows if len(cells) > 1)
    is_even = min(widths) > 1 and len(set(widths)) <= 2
    # A single known name is not counted, because it may be chance: split at spaces, "floor 2 office" gives "floor".
    return known_names if known_names > 1 else 0, is_even, _RANK_OF_DELIMITER[delimiter]


def _csv_rows(file: TableFile, encoding: str, delimiter: str) -> Iterator[Row]:
    """Yield each row of delimited text with its line number. Raises InputError if the text cannot be split."""
    reader = csv.reader(file.lines(encoding), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as cause:
        raise InputError(f"{file.path}, line {reader.line_num}: {cause}. Look for an unclosed quote.") from cause


def _below_header(
    path: Path, all_rows: Callable[[], Iterator[Row]], options: TableOptions, notes: list[str]
) -> tuple[list[str] | None, Callable[[], Iterator[Row]]]:
    """Return the header, if there is one, and the rows after it."""
    first_rows = list(islice(filter(_is_content, all_rows()), _HEADER_WITHIN))
    if any(len(cells) > MOST_COLUMNS for _, cells in first_rows):
        raise InputError(f"{path}: has over {MOST_COLUMNS:,} columns. Give it a row for each reading instead.")
    header = find_header([cells for _, cells in first_rows], options.known_receivers)
    if header is None:
        return None, lambda: (row for row in all_rows() if _is_content(row) and not row[1][0].startswith("#"))
    first_line = first_rows[header.first][0]
    last_line = first_rows[header.last][0]
    if header.is_unclear and not options.skip_bad_rows:
        raise InputError(
            f"{path}: has several header rows, from line {first_line} on. Keep only one, which gives each receiver a "
            "name of its own."
        )
    if header.first:
        notes.append(f"header on line {first_line}, with {header.first} line(s) above it skipped")
    if last_line > first_line:
        notes.append(f"several header rows, on lines {first_line} to {last_line}, read as one")
    header_rows = [cells for _, cells in first_rows[header.first : header.last + 1]]

    def rows() -> Iterator[Row]:
        # Rows that repeat the header are skipped, because they occur where files were concatenated.
        return (row for row in all_rows() if row[0] > last_line and row[1] not in header_rows and _is_content(row))

    return header.names, rows


def _is_content(row: Row) -> bool:
    """Return False for a blank line or a comment. A row of empty cells may be a scan, which is decided later."""
    cells = row[1]
    if len(cells) != 1:
        return bool(cells)
    # Besides spaces and tabs, a no-break space and DOS's end-of-file mark count as blank.
    return bool(cells[0].strip(" \t\xa0\x1a")) and not cells[0].startswith(("#", "```"))
