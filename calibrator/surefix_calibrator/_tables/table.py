"""Reads whole tables, and logs how each was understood."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
import numpy as np

from surefix._base import InputError
from surefix._bundle import TableHabits
from surefix._geometry import Crs
from surefix._signals import Readings, Scans, window_readings
from surefix_calibrator._tables.grouping import (
    GROUPING_NOTES,
    Grouping,
    as_readings,
    choose_grouping,
    grouped_scans,
    row_scans,
    scan_numbers,
)
from surefix_calibrator._tables.labelling import ReadFile, settle_coordinates, settle_floors
from surefix_calibrator._tables.limits import MemoryBudget
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.place_checks import check_places
from surefix_calibrator._tables.places_file import PlacesFile, of_signals
from surefix_calibrator._tables.plausibility import require_plausible_survey, warn_of_unused_places
from surefix_calibrator._tables.reader import TableReader
from surefix_calibrator._tables.rows import Rows
from surefix_calibrator._tables.sheet import Source

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Table:
    """Holds a table's scans or readings, and how it was read."""

    path: Path
    content: Scans | Readings
    crs: Crs | None  # None unless the positions were asked for
    habits: TableHabits = TableHabits()  # noqa: RUF009 (it is frozen)

    @property
    def holds_scans(self) -> bool:
        """Return whether it holds whole scans, and not single readings."""
        return isinstance(self.content, Scans)

    def scans(self, window: float, hold: float = 0.0) -> Scans:
        """Return its whole scans, or its readings gathered as a bundle with this `window` and `hold` gathers them.

        Raises InputError if they would not fit into memory.
        """
        if isinstance(self.content, Scans):
            return self.content
        self.require_room_for_windows(window)
        return window_readings(self.content, window, hold=hold)

    def require_room_for_windows(self, window: float) -> None:
        """Raise InputError if the matrix of its readings' windows would not fit into memory."""
        labels = self.content.labels
        receivers = len(self.content.receivers)
        budget = MemoryBudget(self.path)
        # There is at most one window for each reading. The windows are counted only if that many would not fit.
        if not budget.fits(0, len(self.content) * receivers):
            windows = len(set(zip(labels.device, (labels.time // window).tolist(), strict=True)))
            budget.require(0, windows * receivers, f"it has {receivers:,} receivers")


def read_table(source: Source, options: TableOptions, *, labeled: bool) -> Table:
    """Read a table whole. With `labeled`, every row must have a position. Raises InputError, with the remedy."""
    if labeled:
        return read_survey([source], options)[0]
    file = _read_file(source, options, labeled=False)
    return _table_of(file, file.reader.habits())


def read_survey(sources: Sequence[Source], options: TableOptions) -> list[Table]:
    """Read the labelled tables of one site, and settle their floors and places together. Raises InputError."""
    options = replace(options, is_one_of_several=options.is_one_of_several or len(sources) > 1)
    files = []
    for source in sources:
        files.append(_read_file(source, options, labeled=True))
        # Pass on the `rxAdj` references found so far, so that all files' levels are corrected to the same ones.
        rx_adj = files[-1].reader.rx_adj.pairs()
        options = replace(options, habits=msgspec.structs.replace(options.habits, rx_adj=rx_adj))
    for file in files:
        settle_coordinates(file, options)
    levels = settle_floors(files, options)
    tables = [_table_of(file, _habits_of(file, levels, options)) for file in files]
    if options.sets_radius:
        for file, table in zip(files, tables, strict=True):
            require_plausible_survey(file, table.content)
    check_places(files, [table.content for table in tables])
    return tables


def table_from_blocks(reader: TableReader, blocks: Iterable[Rows]) -> Table:
    """Return an unlabelled table, from all the blocks of the reader's first pass."""
    file = ReadFile(reader, _all_rows(reader, blocks), reader.path, reader.layout)
    return _table_of(file, reader.habits())


def log_reading(
    reader: TableReader, count: int, receivers: int, grouping: Grouping | None, counts_readings: bool
) -> None:
    """Log how a table was understood. `count` is its number of scans, or of readings if `counts_readings`."""
    notes = list(reader.notes)
    if grouping in GROUPING_NOTES:
        notes.append(GROUPING_NOTES[grouping])
    if reader.layout.is_long and "time" in reader.layout.roles and "device" not in reader.layout.roles:
        notes.append("no device column: all readings taken as one device's")
    shape = "long" if reader.layout.is_long else "wide"
    size = f"{count:,} {'readings' if counts_readings else 'scans'} from {receivers:,} receivers"
    log.info("%s: %s table of %s; %s", reader.path, shape, size, "; ".join(notes))
    reader.bad_rows.warn()


def _read_file(source: Source, options: TableOptions, labeled: bool) -> ReadFile:
    """Read one table's rows, with their places from the --positions file if there is one."""
    if options.positions is None:
        reader = TableReader(source, options, labeled)
        rows = _all_rows(reader, reader.first_pass())
        if labeled:
            warn_of_unused_places(reader.sheet, reader.layout, reader.unused)
        return ReadFile(reader, rows, reader.path, reader.layout)
    places = PlacesFile(options.positions, options)
    warn_of_unused_places(places.sheet, places.layout, places.layout.spare)
    reader = TableReader(source, replace(options, columns=of_signals(options.columns)), labeled=False)
    rows = places.label(_all_rows(reader, reader.first_pass()), reader)
    _require_rows(reader, rows)
    return ReadFile(reader, rows, places.path, places.layout, places.choices)


def _all_rows(reader: TableReader, blocks: Iterable[Rows]) -> Rows:
    """Return all of a table's rows, cleaned. Raises InputError as soon as they are too many for memory."""
    held = []
    count = 0
    cells = 0
    for block in blocks:
        count += block.count
        cells += block["rssi"].size
        reader.budget.require(count, cells)
        held.append(block)
    reader.conclude()
    for number, block in enumerate(held):
        held[number] = reader.clean(block)
    rows = Rows.join(held)
    _require_rows(reader, rows)
    return rows


def _require_rows(reader: TableReader, rows: Rows) -> None:
    if not rows.count:
        raise InputError(f"{reader.path}: none of its rows can be used; {reader.bad_rows.first or 'check the file'}.")


def _table_of(file: ReadFile, habits: TableHabits) -> Table:
    """Group a file's rows into scans or readings, and log how it was understood."""
    reader = file.reader
    rows = file.rows
    grouping = None
    content: Scans | Readings
    if reader.layout.is_long:
        if "time" in rows:
            rows = file.rows = rows.take(np.argsort(rows["time"], kind="stable"))
        grouping = choose_grouping(rows, reader.options.keep_readings)
        if grouping == "single":
            content = as_readings(rows)
        else:
            content = grouped_scans(rows, scan_numbers(rows, grouping), reader.budget)
    else:
        content = row_scans(rows, reader.receivers, reader.budget)
    log_reading(reader, len(content), len(content.receivers), grouping, isinstance(content, Readings))
    return Table(reader.path, content, file.crs, habits)


def _habits_of(file: ReadFile, floor_heights: tuple[float, ...], options: TableOptions) -> TableHabits:
    """Return what a bundle should remember of how this survey file was read."""
    habits = file.reader.habits()
    layout = file.places_layout
    axes: tuple[tuple[str, str], ...] = ()
    if file.crs == "local" and layout.axes[0] == "longitude":
        # The columns named longitude and latitude hold lengths here, so later tables must read them as x and y.
        axes = (("x", layout.roles["longitude"].name), ("y", layout.roles["latitude"].name))
    has_positions_file = layout is not file.reader.layout
    return msgspec.structs.replace(
        habits,
        columns=habits.columns + (() if has_positions_file else axes),
        position_columns=file.position_columns + (axes if has_positions_file else ()),
        scale=file.reader.options.scale,
        floor_heights=floor_heights,
        rx_adj=options.habits.rx_adj,
    )
