"""Parses a table's cells into arrays, a block of rows at a time, so that only one block is ever held as text."""

import math
import re
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import chain
from operator import itemgetter

import numpy as np

from surefix._base import Array, Floats
from surefix._bundle import DateOrder
from surefix._signals import MAX_ID_LENGTH, device_key, is_valid_id, receiver_key
from surefix_calibrator._tables.cells import from_spreadsheet_text, is_missing, read_floor, read_number, read_point
from surefix_calibrator._tables.clock import ClockShifts
from surefix_calibrator._tables.column import Column
from surefix_calibrator._tables.layout import Layout
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.rows import BadRows, Rows
from surefix_calibrator._tables.sheet import Sheet
from surefix_calibrator._tables.signals import SignalCells
from surefix_calibrator._tables.times import is_written_out, read_local_time, seconds_from
from surefix_calibrator._tables.wording import flag

_BLOCK_CELLS = 32_768  # about 2 MB as text; larger blocks are no faster
_LARGEST_COORDINATE = 1e8  # more than twice round the Earth, in metres
_SURELY_DECIMAL_COMMA = re.compile(r"-?(\d+,(\d\d?|\d{4,})|0,\d+)")
_MISSING = "is missing. Fill it in"


class _Block:
    """Holds rows of text, and the first fault found in each."""

    def __init__(self) -> None:
        self.lines: list[int] = []
        self.numbers: list[int] = []
        self.rows: list[list[str]] = []
        self.faults: dict[int, tuple[str, str]] = {}  # by row: the fault, and a flag that would get round it

    def cells(self, column: Column) -> list[str]:
        """Return the column's cell from each row."""
        return list(map(itemgetter(column.index), self.rows))


class RowParser:
    """Parses rows into arrays. With `labeled`, each must have a position; otherwise a bad place is NaN."""

    def __init__(
        self,
        sheet: Sheet,
        layout: Layout,
        options: TableOptions,
        labeled: bool,
        add_minus: bool,
        dates: DateOrder | None,
        clock_shifts: ClockShifts | None = None,
    ) -> None:
        self._sheet = sheet
        self._layout = layout
        self._labeled = labeled
        self._dates = dates
        self._clock_shifts = clock_shifts
        self._buildings: dict[str, str] = {}  # by key: how the table first wrote each building's name
        self._signal_cells = SignalCells(sheet.comma_delimited, add_minus)
        self._wanted: dict[Column, list[str]] = {}  # by column: the values that --only lets through
        for name, value in options.only:
            if column := layout.find(name):
                self._wanted.setdefault(column, []).append(value)
        self._decimal_marks: dict[str, set[str]] = {}  # by role: those seen so far
        self.spellings: dict[str, str] = {}  # by key: how the table first wrote each receiver's id
        self.rows_seen = 0  # whether or not they were kept

    def blocks(self, bad_rows: BadRows) -> Iterator[Rows]:
        """Yield the whole table in blocks, from its start. Raises InputError through `bad_rows`."""
        rows_per_block = max(1, _BLOCK_CELLS // len(self._layout.columns))
        block = _Block()
        for line, number, cells in self._complete_rows(bad_rows):
            block.lines.append(line)
            block.numbers.append(number)
            block.rows.append(cells)
            if len(block.rows) == rows_per_block:
                yield self._parsed(block, bad_rows)
                block = _Block()
        if block.rows:
            yield self._parsed(block, bad_rows)

    def _complete_rows(self, bad_rows: BadRows) -> Iterator[tuple[int, int, list[str]]]:
        """Yield the line, number and cells of each row that is wanted, and has as many cells as it should."""
        layout = self._layout
        width = len(layout.columns)
        named = [*layout.roles.values(), *(column for column in layout.columns if column.name), *self._wanted]
        # A scan that heard few receivers may leave its last slots out.
        fewest_cells = 1 + max(
            (column.index for column in (layout.roles.values() if layout.slots else named)), default=0
        )
        is_wanted = cache(self._is_wanted)
        self.rows_seen = 0
        for line, cells in self._sheet.rows():
            # With only receivers for columns, a full row of empty cells is a scan that heard nothing.
            if not any(map(str.strip, cells)) and (layout.roles or len(cells) != width):
                continue
            self.rows_seen += 1
            # A row may lack unneeded cells at its end, or have extra empty ones. Any other width is a fault.
            if len(cells) != width:
                if len(cells) < fewest_cells or any(map(str.strip, cells[width:])):
                    usual = "the header has" if layout.has_header else "the table has"
                    fault = f"has {len(cells)} cells where {usual} {width}. Mend it (a comma in a value needs quotes)"
                    bad_rows.report(line, fault)
                    continue
                cells = cells + [""] * (width - len(cells))
            if not self._wanted or all(is_wanted(column, cells[column.index]) for column in self._wanted):
                yield line, self.rows_seen - 1, cells

    def _is_wanted(self, column: Column, cell: str) -> bool:
        return any(_is_same_value(cell, value) for value in self._wanted[column])

    def _parsed(self, block: _Block, bad_rows: BadRows) -> Rows:
        """Return a block's rows as arrays, and report and leave out those that have a fault."""
        roles = self._layout.roles
        rows = Rows(line=np.array(block.lines), number=np.array(block.numbers))
        if all(role in roles for role in self._layout.axes):
            rows["position"] = self._positions(block)
        if "floor" in roles:
            rows["floor"] = self._numbers(block, "floor", _read_floor)
        if "height" in roles:
            rows["height"] = self._numbers(block, "height", self._read_length)
        if "rx_adj" in roles and self._layout.is_long:
            read = partial(read_number, comma_delimited=self._sheet.comma_delimited)
            rows["rx_adj"] = self._numbers(block, "rx_adj", read)
        if "time" in roles:
            rows["time"] = self._times(block)
            if self._clock_shifts is not None:
                rows["time"] += self._clock_shifts.at(rows["line"])
        tidiers: dict[str, Callable[[str], str]] = {
            "device": device_key,
            "scan": str.strip,
            "spot": _place_name,
            "room": _place_name,
            "building": lambda cell: self._buildings.setdefault(_place_name(cell), cell.strip()),
        }
        for role, tidy in tidiers.items():
            if role in roles:
                rows[role] = self._ids(block, role, roles[role], tidy)
        self._add_signals(block, rows)

        for row in sorted(block.faults):
            bad_rows.report(block.lines[row], *block.faults[row])
        return rows.take(np.delete(np.arange(rows.count), list(block.faults))) if block.faults else rows

    def _add_signals(self, block: _Block, rows: Rows) -> None:
        """Add the block's signal strengths to `rows`, and the receivers' ids if they stand in cells."""
        layout = self._layout
        slots = [(layout.roles["receiver"], layout.roles["rssi"])] if layout.is_long else layout.slots
        indices = [column.index for column in layout.signals] or [strength.index for _, strength in slots]
        # Of one index, itemgetter gives the cell itself, and of several a tuple.
        picked = map(itemgetter(*indices), block.rows) if indices else iter(())
        cells = chain.from_iterable(picked) if len(indices) > 1 else picked
        values = map(self._signal_cells.__getitem__, cells)
        # A reading's dBm is averaged later, so it keeps all its digits.
        dtype = np.float64 if layout.is_long else np.float32
        rows["rssi"] = np.fromiter(values, dtype, rows.count * len(indices)).reshape(rows.count, len(indices))
        if slots:
            ids = [self._ids(block, "receiver", column, self._first_spelling) for column, _ in slots]
            rows["receiver"] = np.stack(ids, axis=1)
        if layout.is_long:
            # A reading needs a number, a receiver if it was heard, and its time and device if the table has those.
            self._note_faults(block, "rssi", np.isinf(rows["rssi"][:, 0]), "is not a number. Correct it")
            self._note_faults(block, "receiver", (rows["receiver"] == "")[:, 0] & (rows["rssi"][:, 0] < 0), _MISSING)
            if "time" in rows:
                self._note_faults(block, "time", np.isnan(rows["time"]), _MISSING)
            if "device" in rows and not layout.is_guessed("device"):
                self._note_faults(block, "device", rows["device"] == "", _MISSING)

    def _note_faults(self, block: _Block, role: str, bad: Array, cause: str) -> None:
        for row in np.flatnonzero(bad).tolist():
            self._note_fault(block, row, role, self._layout.roles[role], cause)

    def _note_fault(self, block: _Block, row: int, role: str, column: Column, cause: str) -> None:
        """Record that a row's cell in this column is bad, with the `cause` and any flag that would avoid the fault.

        Nothing is recorded if the value is optional, such as a room, or a position in an unlabelled table.
        """
        layout = self._layout
        is_place = role in (*layout.axes, "floor")
        is_optional = role in ("height", "room") or (role == "time" and not layout.is_long and layout.is_guessed(role))
        if is_optional or (is_place and not self._labeled):
            return
        remedy = ""
        if role not in (*layout.axes, "receiver", "rssi"):
            remedy = f"{layout.flag_to_ignore(column)} to do without the column"
        if role == "floor" and column.varies and not layout.is_beside_signals:
            remedy += f" (with {flag('--only', f'{layout.reference(column)}=NAME')}, or its floors will overlap)"
        block.faults.setdefault(row, (f"{role} {block.rows[row][column.index][:40]!r} {cause}", remedy))

    def _numbers(self, block: _Block, role: str, read: Callable[[str], float]) -> Floats:
        """Return the role's column as numbers. `read` parses the cells unless all of them are plain numbers."""
        cells = block.cells(self._layout.roles[role])
        plain = _plain_numbers(cells)
        return self._read_each(block, role, cells, read, math.nan) if plain is None else plain

    def _read_each(
        self, block: _Block, role: str, cells: list[str], read: Callable[[str], object], unreadable: object
    ) -> Floats:
        """Read the cells one by one. A cell that cannot be read is noted as a fault, and gives `unreadable`."""
        read = cache(read)
        values = []
        for row, cell in enumerate(cells):
            try:
                values.append(read(cell))
            except ValueError as cause:
                self._note_fault(block, row, role, self._layout.roles[role], str(cause))
                values.append(unreadable)
        return np.array(values, dtype=np.float64)

    def _read_length(self, cell: str) -> float:
        return read_number(cell, self._sheet.comma_delimited, suffix="m")

    def _positions(self, block: _Block) -> Floats:
        """Return the block's (rows, 2) positions, and note those that are missing or too large."""
        axes = self._layout.axes
        if axes == ("position",):
            cells = block.cells(self._layout.roles["position"])
            position = self._read_each(block, "position", cells, read_point, (math.nan, math.nan))
        else:
            position = np.stack([self._coordinates(block, role) for role in axes], axis=1)
        for role, values in zip((axes[0], axes[-1]), position.T, strict=True):
            self._note_faults(block, role, np.isnan(values), _MISSING)
            self._note_faults(
                block, role, abs(values) > _LARGEST_COORDINATE, "is too large for a coordinate. Correct it"
            )
        return position

    def _coordinates(self, block: _Block, role: str) -> Floats:
        """Return the block's coordinates along the axis `role`.

        A column may not mix decimal commas and points, because 1.250 could then mean 1250. Cells that do are noted as
        faults.
        """
        cells = block.cells(self._layout.roles[role])
        marks = self._decimal_marks.setdefault(role, set())
        text = "".join(cells)
        # With no comma so far, only remember whether a decimal point was seen.
        if "," not in text and "," not in marks:
            marks.update("." if "." in text else "")
            return self._numbers(block, role, self._read_length)
        has_comma = np.array(["," in cell and "." not in cell for cell in cells])
        has_point = np.array([cell.count(".") == 1 and "," not in cell for cell in cells])
        if "." in marks:
            self._note_faults(block, role, has_comma, "has a decimal comma where other rows have a point. Correct it")
        elif has_comma.any() or "," in marks:
            marks.add(",")
            self._note_faults(block, role, has_point, "has a point where other rows have a decimal comma. Correct it")
        # One cell such as 12,5 shows that the comma in 1,250 is a decimal one too.
        if any(map(_SURELY_DECIMAL_COMMA.fullmatch, self._layout.roles[role].values)):
            return self._numbers(block, role, partial(read_number, comma_delimited=False, suffix="m"))
        return self._numbers(block, role, self._read_length)

    def _times(self, block: _Block) -> Floats:
        """Return the block's times in Unix seconds."""
        roles = self._layout.roles
        unit = self._layout.units["time"]
        cells = block.cells(roles["time"])
        if "date" in roles:
            dates = block.cells(roles["date"])
            cells = ["" if is_missing(time) else f"{date} {time}" for date, time in zip(dates, cells, strict=True)]
        # Plain numbers take the fast path. A packed date such as 20260301140509 only looks like one.
        plain = None if is_written_out(cells[0]) and not unit else _plain_numbers(cells)
        if plain is not None:
            distinct, index_of_row = np.unique(plain, return_inverse=True)
            return np.array([seconds_from(number, unit) for number in distinct.tolist()])[index_of_row]
        read = partial(read_local_time, comma_delimited=self._sheet.comma_delimited, unit=unit, order=self._dates)
        return self._read_each(block, "time", cells, read, math.nan)

    def _ids(self, block: _Block, role: str, column: Column, tidy: Callable[[str], str]) -> Array:
        """Return a column's cells as ids, cleaned by `tidy`, and note those that are not valid."""
        cells = block.cells(column)
        id_of = {cell: tidy(from_spreadsheet_text(cell)) for cell in dict.fromkeys(cells)}
        ids = np.array(list(map(id_of.__getitem__, cells)), dtype=object)
        invalid = {name for name in id_of.values() if name and not is_valid_id(name)}
        if invalid:
            cause = f"is over {MAX_ID_LENGTH} characters or has a control character. Rename it"
            for row in (row for row, name in enumerate(ids) if name in invalid):
                self._note_fault(block, row, role, column, cause)
        return ids

    def _first_spelling(self, cell: str) -> str:
        """Return the receiver's id as the table first spelt it, or "" for an empty slot."""
        name = cell.strip()
        if self._layout.slots and is_missing(name):
            return ""
        return self.spellings.setdefault(receiver_key(name), name)


def _plain_numbers(cells: list[str]) -> Floats | None:
    """Return the cells as numbers if `float` reads them all, and otherwise None. This is the fast path."""
    try:
        numbers = np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return None
    # `float` also accepts "inf" and "1_000", which are not valid in a table.
    return None if np.isinf(numbers).any() or "_" in "".join(cells) else numbers


def _read_floor(cell: str) -> float:
    try:
        return read_floor(cell)
    except ValueError:
        raise ValueError("is not a whole number. Number the floors, such as -1, 0, 1") from None


def _place_name(cell: str) -> str:
    return " ".join(cell.split()).casefold()


def _is_same_value(cell: str, wanted: str) -> bool:
    """Return whether the two are equal as ids or as numbers. A workbook may write 1 as 1.0."""
    try:
        return receiver_key(cell) == receiver_key(wanted) or float(cell) == float(wanted)
    except ValueError:
        return False
