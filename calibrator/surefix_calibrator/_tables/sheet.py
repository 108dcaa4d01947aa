"""Turns a file into a header and numbered rows of text cells: its format, its delimiter and its header line."""

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import median_low

from surefix._base import InputError
from surefix_calibrator._tables.cells import Row, is_missing
from surefix_calibrator._tables.json_rows import is_json, json_header, json_rows
from surefix_calibrator._tables.limits import MOST_COLUMNS
from surefix_calibrator._tables.names import meaning_of
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.text_file import TableFile
from surefix_calibrator._tables.wording import listed
from surefix_calibrator._tables.workbook import choose_sheet, workbook_rows

_HEADER_WITHIN = 50  # rows
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
# Commas and spaces also stand inside cells, so with as good a fit another delimiter wins.
_RANK_OF_DELIMITER = {" ": 1, ",": 2, ";": 3, "\t": 3, "|": 3}
_MEASUREMENT = re.compile(r"[-−–]\s?\d[\w.,]*(\s*dbm)?|100([.,]0+)?|\d+[.,]\d+(e[-+]?\d+)?", re.IGNORECASE)
_NAMES_TRIED = 200  # from each end of a row, which is where the names that are not receivers stand


@dataclass(frozen=True)
class Sheet:
    path: Path
    header: list[str] | None
    rows: Callable[[], Iterator[Row]]  # those below the header, from the start at each call
    comma_delimited: bool
    notes: list[str]  # how the file was understood
    name: str | None = None  # within a workbook that has several
    advice: str = ""  # a sentence for the end of a refusal


def open_sheet(path: Path, options: TableOptions) -> Sheet:
    """Raises InputError for a file that is no table."""
    file = TableFile(path)
    if file.is_workbook:
        return _workbook_sheet(file, options)
    encoding, note = file.find_encoding(options.encoding, options.habits.encoding)
    if is_json(file, encoding):
        header = json_header(file, encoding)
        return Sheet(path, header, partial(json_rows, file, encoding, header), False, [f"{note} JSON"])
    first_lines = list(islice(file.lines(encoding), _HEADER_WITHIN))
    delimiter = max(_DELIMITERS, key=partial(_delimiter_fit, first_lines))
    notes = [f"{note}, separated by {_DELIMITERS[delimiter]}"]
    header_cells, rows = _below_header(path, partial(_csv_rows, file, encoding, delimiter), notes)
    return Sheet(path, header_cells, rows, delimiter == ",", notes)


def _workbook_sheet(file: TableFile, options: TableOptions) -> Sheet:
    name, filled = choose_sheet(file, options)
    others = [repr(other) for other in filled if other != name]
    notes = [f"the sheet {name!r}"]
    header, rows = _below_header(file.path, partial(workbook_rows, file, name), notes)
    if not others:
        return Sheet(file.path, header, rows, False, notes)
    notes[0] += f" (--sheet picks {listed(others, 'or')})"
    advice = f" The sheet {name!r} was read; --sheet picks {listed(others, 'or')}."
    return Sheet(file.path, header, rows, False, notes, name, advice)


def _delimiter_fit(lines: list[str], delimiter: str) -> tuple[int, bool, int]:
    """Larger is likelier: known column names, then rows of one width, then the delimiter's rank."""
    try:
        rows = [cells for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True) if cells]
    except csv.Error:
        return 0, False, 0
    widths = [len(cells) for cells in rows[len(rows) // 2 :]]
    if max(widths, default=0) < 2:
        return 0, False, 0
    known_names = max(_known_names(cells) for cells in rows if len(cells) > 1)
    is_even = min(widths) > 1 and len(set(widths)) <= 2
    # One known name proves nothing: split at its spaces, the room "floor 2 office" has one too.
    return known_names if known_names > 1 else 0, is_even, _RANK_OF_DELIMITER[delimiter]


def _csv_rows(file: TableFile, encoding: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(file.lines(encoding), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as cause:
        raise InputError(f"{file.path}, line {reader.line_num}: {cause}. Look for an unclosed quote.") from cause


def _below_header(
    path: Path, all_rows: Callable[[], Iterator[Row]], notes: list[str]
) -> tuple[list[str] | None, Callable[[], Iterator[Row]]]:
    """The header, if there is one, and the rows after it."""
    first = list(islice(filter(_is_content, all_rows()), _HEADER_WITHIN))
    if any(len(cells) > MOST_COLUMNS for _, cells in first):
        raise InputError(f"{path}: has over {MOST_COLUMNS:,} columns. Give it a row for each reading instead.")
    at = _header_row([cells for _, cells in first])
    if at is None:
        return None, lambda: (row for row in all_rows() if _is_content(row) and not row[1][0].startswith("#"))
    header_line, header = first[at]
    if at:
        notes.append(f"header on line {header_line}, with {at} line(s) above it skipped")

    def rows() -> Iterator[Row]:
        # The header comes again where files were joined.
        return (row for row in all_rows() if row[0] > header_line and row[1] != header and _is_content(row))

    return [cell.strip() for cell in header], rows


def _is_content(row: Row) -> bool:
    """False for a blank line or a comment. A row of empty cells may be a scan, which is decided later."""
    cells = row[1]
    if len(cells) != 1:
        return bool(cells)
    return bool(cells[0].strip(" \t\xa0\x1a")) and not cells[0].startswith(("#", "```"))


def _header_row(rows: list[list[str]]) -> int | None:
    """The row with the most known names, and of those the fullest. It must have a few, or span the table."""
    if not rows:
        return None
    filled = [sum(map(bool, cells)) for cells in rows]
    usual_width = median_low(len(cells) for cells in rows[len(rows) // 2 :])
    fits = {}
    for number, cells in enumerate(rows):
        known_names = _known_names(cells)
        # A title is text too, but it is shorter. A header may lack the name of an index.
        spans_table = len(cells) >= usual_width - 1 and filled[number] >= min(2, max(filled))
        is_below_data = max(filled[:number], default=0) >= filled[number]
        if known_names > 1 or (spans_table and not is_below_data and _could_be_names(cells)):
            fits[number] = (known_names, filled[number])
    return max(fits, key=fits.__getitem__, default=None)


def _known_names(cells: list[str]) -> int:
    """How many different roles the cells name. Beside a measurement, only names that can mean nothing else count."""
    if len(cells) > 2 * _NAMES_TRIED:
        cells = cells[:_NAMES_TRIED] + cells[-_NAMES_TRIED:]
    distinct = {cell.strip() for cell in cells}
    meanings = [meaning_of(cell) for cell in distinct if not _MEASUREMENT.fullmatch(cell)]
    if len(meanings) < len(distinct):
        meanings = [meaning for meaning in meanings if meaning.is_sure]
    return len({meaning.roles[0] for meaning in meanings if meaning.roles})


def _could_be_names(cells: list[str]) -> bool:
    names = [cell.strip() for cell in cells if not is_missing(cell)]
    if any(map(_MEASUREMENT.fullmatch, names)):
        return False
    # Twelve digits may be a MAC address.
    return not all(name.isdigit() and len(name) < 12 for name in names)
