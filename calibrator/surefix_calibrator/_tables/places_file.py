"""A file of positions alone, and how its rows pair up with those of a table of signal strengths."""

from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np

from surefix._base import Array, InputError
from surefix._bundle import Pairs
from surefix._signals import Labels
from surefix_calibrator._tables.column import Column
from surefix_calibrator._tables.coordinates import scale_of
from surefix_calibrator._tables.layout import PLACE_ROLES, find_layout
from surefix_calibrator._tables.missing import require_columns
from surefix_calibrator._tables.names import role_and_unit
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.parser import RowParser
from surefix_calibrator._tables.reader import TableReader
from surefix_calibrator._tables.rows import BadRows, Rows
from surefix_calibrator._tables.sheet import open_sheet

_LABELS = ("position", "floor", "height", "building", "spot")
_FEWEST_COUNTED = 4  # distinct values that a counter must have, since fewer may be consecutive by chance
_FEW_FLOORS = 4
_LOWEST, _HIGHEST = -20, 80  # a floor's number, or its height in metres


class PlacesFile:
    """Reads a --positions file.

    With no header and no flags, its columns are taken as an optional name, then x, y and an optional floor.
    """

    def __init__(self, path: Path, options: TableOptions) -> None:
        self.path = path
        habits = msgspec.structs.replace(options.habits, columns=options.habits.position_columns, sheet=None)
        options = replace(options, columns=of_places(options.columns), habits=habits, sheet=None, only=())
        sheet = open_sheet(path, options)
        self.layout = find_layout(sheet, options)
        self.choices = self.layout.remembered()
        # With no header and no flags, use the columns that the survey used, or else the usual order.
        if sheet.header is None and not options.columns:
            self.choices = habits.columns
            options = replace(options, columns=habits.columns or self._usual_columns())
            self.layout = find_layout(sheet, options)
        self.layout.is_beside_signals = True
        self.sheet = sheet
        # A flag for a column of spot or room names may be meant for the table of signals, so it need not match here.
        self.layout.unmatched = [choice for choice in self.layout.unmatched if choice not in of_signals((choice,))]
        require_columns(sheet, self.layout, options, positions=True, signals=False)
        # Only places are read from this file, so its other columns are dropped.
        self.layout.signals = []
        self.layout.slots = []
        self.layout.roles = {role: column for role, column in self.layout.roles.items() if _says_where(role)}

        bad_rows = BadRows(path, options.skip_bad_rows)
        parser = RowParser(sheet, self.layout, options, labeled=True, add_minus=False, dates=None)
        blocks = list(parser.blocks(bad_rows))
        if not blocks:
            raise InputError(f"{path}: has no rows. Check that it is the right file.")
        rows = Rows.join(blocks)
        if np.isfinite(rows.numbers("floor")).any():
            rows = bad_rows.without(rows, np.isnan(rows["floor"]), lambda _: "floor is missing. Fill it in")
        bad_rows.warn()
        self.rows = rows
        self._rows_seen = parser.rows_seen

    def label(self, rows: Rows, reader: TableReader) -> Rows:
        """Return the `rows` that `reader` read, with places from this file: by their names, or else row for row."""
        listed_names = _names_in(self.rows)
        names = _names_in(rows)
        row_of = {name: row for row, name in enumerate(listed_names)}
        is_list_of_names = "" not in row_of and len(row_of) == len(listed_names) and (names != "").any()
        has_same_row_count = self._rows_seen == reader.parser.rows_seen
        if is_list_of_names and (row_of.keys() >= set(names) or not has_same_row_count):
            unlisted = np.array([name not in row_of for name in names])
            rows = reader.bad_rows.without(rows, unlisted, lambda row: f"{names[row]!r} is not in {self.path}. Add it")
            places = self.rows.take(np.array([row_of[name] for name in names[~unlisted]], dtype=np.intp))
            reader.notes.append(f"positions from {self.path}, by name")
        elif has_same_row_count:
            _, signal_rows, place_rows = np.intersect1d(rows["number"], self.rows["number"], return_indices=True)
            rows = rows.take(signal_rows)
            places = self.rows.take(place_rows)
            reader.notes.append(f"positions from {self.path}, row for row")
        else:
            raise InputError(
                f"{self.path}: has {self._rows_seen} rows, but {reader.path} has {reader.parser.rows_seen}. They must "
                "pair up row for row, or by a column of names that both have (--column room=NAME)."
            )
        return Rows(rows, **{role: places[role] for role in _LABELS if role in places})

    def _usual_columns(self) -> Pairs:
        """Return the default roles for a file with no header: an optional name, then x, y and an optional floor.

        Raises InputError if the columns do not look like that.
        """
        columns = self.layout.columns
        roles = ("room", "x", "y", "floor") if columns[0].holds_text else ("x", "y", "floor")
        usual = dict(zip(roles, columns, strict=False))
        if "floor" in usual and (doubt := _doubt_about(usual["x"], usual["y"], usual["floor"])):
            raise InputError(
                f"{self.path}: has no header, and {doubt}. Say which columns hold the positions with "
                "--column x=NUMBER --column y=NUMBER, and name any floor with --column floor=NUMBER. "
                f"Its columns are {self.layout.in_words()}."
            )
        return tuple((role, str(column.index + 1)) for role, column in usual.items())


def _doubt_about(x: Column, y: Column, floor: Column) -> str | None:
    """Return why these three columns may not be x, y and the floor, or None if they look like it."""
    if _numbers_the_places(x, y, floor):
        return f"{x.title} counts {', '.join(list(x.values)[:3])} and so on, as if it numbered the rows or the spots"
    # A real floor column has fewer distinct values than x or y does, unless it has only a few.
    is_too_varied = len(floor.values) > max(_FEW_FLOORS, min(len(x.values), len(y.values)))
    if is_too_varied or not all(_LOWEST <= number <= _HIGHEST for number in floor.numbers):
        return f"{floor.title} does not look like floors"
    return None


def _numbers_the_places(first: Column, second: Column, third: Column) -> bool:
    """Return whether the first column gives each place a number of its own, as a counter, a time or an id does."""
    numbers = list(first.numbers)
    if len(numbers) < _FEWEST_COUNTED or not first.determines(second) or not first.determines(third):
        return False
    # If the third column is constant, it may well be the floor, so only a strict count by ones is suspect.
    if not third.varies:
        return numbers == [numbers[0] + step for step in range(len(numbers))] and numbers[0].is_integer()
    return all(map(float.is_integer, numbers)) or numbers == sorted(numbers)


def read_places(path: Path) -> Labels:
    """Return a table of positions alone, with its coordinates in metres if their names give a unit.

    Raises InputError.
    """
    file = PlacesFile(path, TableOptions())
    rows = file.rows
    floor = rows.numbers("floor")
    is_fraction = np.isfinite(floor) & (floor != np.round(floor))
    BadRows(path, skips=False).without(rows, is_fraction, lambda _: "floor is not a whole number. Correct it")
    metres_per_unit = scale_of(path, file.layout, TableOptions())
    return replace(rows.labels(), position=rows["position"] * (1.0 if metres_per_unit is None else metres_per_unit))


def of_places(choices: Pairs) -> Pairs:
    """Return those `--column` flags that apply to a --positions file."""
    return tuple(choice for choice in choices if _says_where(role_and_unit(choice[0])[0]))


def of_signals(choices: Pairs) -> Pairs:
    """Return those `--column` flags that apply to the table of signals, when the positions are in another file."""
    return tuple(choice for choice in choices if role_and_unit(choice[0])[0] not in PLACE_ROLES)


def _says_where(role: str) -> bool:
    return role in (*PLACE_ROLES, "spot", "room")


def _names_in(rows: Rows) -> Array:
    return rows.texts("spot" if "spot" in rows else "room")
