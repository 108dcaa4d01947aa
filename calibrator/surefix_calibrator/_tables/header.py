"""Finds a table's header among its first rows. A title may stand above it, and it may take several rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low

from surefix_calibrator._tables.cells import is_address, is_missing
from surefix_calibrator._tables.names import meaning_of

_MEASUREMENT = re.compile(r"[-−–]\s?\d[\w.,]*(\s*dbm)?|100([.,]0+)?|\d+[.,]\d+(e[-+]?\d+)?", re.IGNORECASE)
_NEGATIVE = re.compile(r"\s*[-−–]\s?\d")
_NUMBER = re.compile(r"[-−–+]?[\d.,]{1,11}")  # twelve digits may be a MAC address
_UNIT = re.compile(r"[(\[]?(m|cm|mm|km|ft|px|metres|meters|s|ms|us|ns|dbm?|deg|°)[)\]]?", re.IGNORECASE)
_NAMES_TRIED = 200  # cells from each end of a long row, because columns other than receivers stand at the ends
_MOST_HEADER_ROWS = 6


@dataclass(frozen=True)
class Header:
    """Holds the columns' names, and the first and last of the rows that they came from, counted from 0."""

    names: list[str]
    first: int
    last: int
    is_unclear: bool = False  # whether more rows of names follow, with nothing to show which row is meant


def find_header(rows: list[list[str]], known_receivers: Sequence[str]) -> Header | None:
    """Return the header of a table that starts with these rows, or None if it has none."""
    main = _main_row(rows)
    if main is None:
        # Receivers' ids may be whole numbers, which look like values unless the bundle knows them.
        names = [cell.strip() for cell in rows[0]] if rows else []
        are_ids = len(set(names)) == len(names) > 1 and set(names) <= set(known_receivers)
        return Header(names, 0, 0) if are_ids else None
    names = [cell.strip() for cell in rows[main]]
    first = last = main
    address_row = _address_row(rows, main)
    if address_row is not None:
        # Networks share names and channels, so only the addresses tell the receivers apart.
        names = [
            cell.strip() if is_address(cell) else name or cell.strip()
            for name, cell in zip(names, rows[address_row], strict=True)
        ]
        first, last = sorted((main, address_row))

    # Take in the rows below that still belong to the header: rows of units, and further rows of names.
    is_signed = any(_NEGATIVE.match(cell) for cell in rows[-1])
    for cells in rows[last + 1 : last + _MOST_HEADER_ROWS]:
        if len(cells) != len(names):
            break
        if _is_unit_row(cells):
            names = list(map(_with_unit, names, cells))
        elif not _continues_header(cells, rows[main], is_signed):
            break
        elif address_row is None:
            return Header(names, first, last, is_unclear=True)
        last += 1
    return Header(names, first, last)


def count_known_names(cells: list[str]) -> int:
    """Return how many different roles, such as x or time, the cells are names for.

    If any cell looks like a measurement, the row may be data, so only unambiguous ("sure") names are counted.
    """
    if len(cells) > 2 * _NAMES_TRIED:
        cells = cells[:_NAMES_TRIED] + cells[-_NAMES_TRIED:]
    distinct = {cell.strip() for cell in cells}
    meanings = [meaning_of(cell) for cell in distinct if not _MEASUREMENT.fullmatch(cell)]
    if len(meanings) < len(distinct):
        meanings = [meaning for meaning in meanings if meaning.is_sure]
    return len({meaning.roles[0] for meaning in meanings if meaning.roles})


def _main_row(rows: list[list[str]]) -> int | None:
    """Return the index of the row that is most likely the header, or None if no row qualifies.

    A row qualifies if it has at least two known column names, or if it is text that spans the table and is fuller than
    every row above it. The row with the most known names wins, and then the one with the most filled cells.
    """
    if not rows:
        return None
    filled_counts = [sum(map(bool, cells)) for cells in rows]
    usual_width = median_low(len(cells) for cells in rows[len(rows) // 2 :])
    score_of_row = {}
    for number, cells in enumerate(rows):
        known_names = count_known_names(cells)
        # A title line is text too, but has fewer cells. A header may be one cell short, if an index has no name.
        spans_table = len(cells) >= usual_width - 1 and filled_counts[number] >= min(2, max(filled_counts))
        is_below_data = max(filled_counts[:number], default=0) >= filled_counts[number]
        if known_names > 1 or (spans_table and not is_below_data and _could_be_names(cells)):
            score_of_row[number] = (known_names, filled_counts[number])
    return max(score_of_row, key=score_of_row.__getitem__, default=None)


def _could_be_names(cells: list[str]) -> bool:
    """Return whether the cells could be column names: none is a measurement, and not all are whole numbers."""
    names = [cell.strip() for cell in cells if not is_missing(cell)]
    if any(map(_MEASUREMENT.fullmatch, names)):
        return False
    # Twelve digits may be a MAC address.
    return not all(name.isdigit() and len(name) < 12 for name in names)


def _address_row(rows: list[list[str]], main: int) -> int | None:
    """Return the index of a header row that gives the receivers' MAC addresses, or None if there is none.

    It may be the `main` header row, a row above it, or one of the next few rows before the signals begin.
    """
    for number, cells in enumerate(rows[: main + _MOST_HEADER_ROWS]):
        if number > main and any(map(_NEGATIVE.match, cells)):
            return None
        if len(cells) != len(rows[main]) or any(_NUMBER.fullmatch(cell.strip()) for cell in cells):
            continue
        # In a long table or in ranked slots, addresses are values: they stand under names such as "mac".
        titles = [meaning_of(rows[main][index]) for index, cell in enumerate(cells) if is_address(cell)]
        are_values = any(title.is_surely("receiver") or title.is_address for title in titles)
        if len(titles) >= max(2, len(cells) / 3) and not are_values:
            return number
    return None


def _is_unit_row(cells: list[str]) -> bool:
    filled = [cell.strip() for cell in cells if not is_missing(cell)]
    return bool(filled) and all(map(_UNIT.fullmatch, filled))


def _with_unit(name: str, cell: str) -> str:
    """Return the column's name with the unit in `cell` added, unless that unit is dB or the name already has one."""
    unit = _UNIT.fullmatch(cell.strip())
    is_needed = unit is not None and not unit[1].casefold().startswith("db") and not meaning_of(name).unit
    return f"{name} ({unit[1]})" if unit and is_needed else name


def _continues_header(cells: list[str], header: list[str], is_signed: bool) -> bool:
    """Return whether the row `cells`, which lies below the `header`, is a further header row and not data.

    Such a row holds no negative numbers, and its x and y cells are empty or repeat the header's names. `is_signed` says
    that the table writes its signals with minus signs, so that a positive number cannot be a signal.
    """
    if cells == header or any(map(_NEGATIVE.match, cells)):
        return False
    under_axes = [
        (name.strip(), cell.strip())
        for name, cell in zip(header, cells, strict=True)
        if {"x", "y", "longitude", "latitude"} & set(meaning_of(name).roles)
    ]
    if len(under_axes) < 2 or any(cell not in ("", name) for name, cell in under_axes):
        return False
    if any(cell for _, cell in under_axes):
        return True
    # With x and y empty it may be a scan that heard nothing, unless it holds words, channels or frequencies.
    filled = [cell.strip() for cell in cells if not is_missing(cell)]
    are_words = not any(cell[0].isdigit() for cell in filled)
    are_channels = is_signed and all(cell.isdecimal() and len(cell) <= 4 for cell in filled) and len(set(filled)) > 1
    is_silent = not {"0", "100"}.isdisjoint(filled)
    has_labels = any(cell.strip() and meaning_of(name).is_sure for name, cell in zip(header, cells, strict=True))
    return not has_labels and len(filled) >= len(cells) / 2 and (are_words or (are_channels and not is_silent))
