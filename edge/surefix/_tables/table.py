"""Reads a whole table, wide or long, and logs how it was understood."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Self

import numpy as np

from surefix._base import Floats, InputError
from surefix._geometry import Crs
from surefix._signals import Labels, Readings, Scans, receiver_key, window_readings
from surefix._tables.cells import read_number
from surefix._tables.columns import find_columns
from surefix._tables.labels import NamedCells, axes_of, read_labels, settle_crs
from surefix._tables.signals import RssiCells, blank_not_heard, receiver_columns
from surefix._tables.text import Sheet, open_sheet

log = logging.getLogger(__name__)

_LONGEST_SCAN = 64.0  # seconds; a scan id that comes again later is another scan
_CRS_NAMES = {"local": "metres", "wgs84": "WGS84 degrees", "epsg:3857": "Web Mercator (EPSG:3857)"}


@dataclass(frozen=True)
class TableOptions:
    crs: Crs | None = None
    not_heard: tuple[float, ...] | None = None
    positions: Path | None = None
    encoding: str | None = None
    ignore: tuple[str, ...] = ()

    def like_survey(self, crs: Crs | None) -> Self:
        """For a later file of the same site. Metres are not passed on, or degrees could be taken for them."""
        return replace(self, crs=self.crs or (None if crs == "local" else crs))


@dataclass(frozen=True)
class Table:
    path: Path
    content: Scans | Readings
    crs: Crs | None  # None unless the positions were asked for

    @property
    def holds_scans(self) -> bool:
        return isinstance(self.content, Scans)

    def scans(self, window: float, hold: float = 0.0) -> Scans:
        """Its whole scans, or its readings gathered as a bundle with this `window` and `hold` gathers them."""
        return self.content if isinstance(self.content, Scans) else window_readings(self.content, window, hold=hold)


def read_table(path: Path, options: TableOptions, *, labeled: bool) -> Table:
    """With `labeled`, every row must have a position."""
    sheet = open_sheet(path, options.encoding)
    if sheet.header is None:
        if options.positions is None:
            raise InputError(
                f"{path}: is empty or has no header row. Name the columns (x, y and the receivers), "
                "or give a headerless RSSI file its coordinates with --positions FILE."
            )
        sheet = _with_header(path, sheet, None)
    notes = list(sheet.notes)
    cells, values = _gather(path, sheet, options.ignore)
    labels = read_labels(cells)
    located = cells
    if options.positions is not None:
        located = _position_cells(options.positions, options)
        if len(located.lines) != len(cells.lines):
            raise InputError(
                f"{options.positions}: has {len(located.lines)} rows, but {path} has {len(cells.lines)}. "
                "They must pair up."
            )
        places = read_labels(located)
        labels = replace(labels, position=places.position, floor=places.floor, spot=places.spot)
        notes.append(f"positions from {options.positions}, row for row")
    crs = None
    if labeled:
        _require_positions(located, labels)
        crs = settle_crs(located, labels.position, options.crs, notes)
        notes.append(f"{' and '.join(axes_of(located.columns))} in {_CRS_NAMES[crs]}")
    if np.isfinite(labels.time).any():
        span = np.nanmax(labels.time) - np.nanmin(labels.time)
        hint = " (if they count ms, name the column time_ms)" if np.nanmax(labels.time) < 1e8 else ""
        notes.append(f"times span {span:,.0f} s{hint}")
    content = (
        _long(cells, labels, options, notes) if cells.columns.is_long else _wide(cells, values, labels, options, notes)
    )
    size = f"{len(content):,} {type(content).__name__.lower()} from {len(content.receivers)} receivers"
    log.info("%s: %s table of %s; %s", path, "long" if cells.columns.is_long else "wide", size, "; ".join(notes))
    return Table(path, content, crs)


def _with_header(path: Path, sheet: Sheet, names: list[str] | None) -> Sheet:
    """Name the columns of a headerless file: by `names`, or as receivers ap001, ap002 and so on."""
    first = next(sheet.rows, None)
    if first is None:
        raise InputError(f"{path}: is empty. Check that it is the right file.")
    width = len(first[1])
    header = names[:width] if names else [f"ap{column + 1:03d}" for column in range(width)]
    notes = [*sheet.notes, f"no header: columns named {header[0]} to {header[-1]}"]
    return replace(sheet, header=header, rows=chain([first], sheet.rows), notes=notes)


def read_places(path: Path) -> Labels:
    """A table of positions alone."""
    cells = _position_cells(path, TableOptions())
    places = read_labels(cells)
    _require_positions(cells, places)
    return places


def _position_cells(path: Path, options: TableOptions) -> NamedCells:
    sheet = open_sheet(path, options.encoding)
    if sheet.header is None:
        sheet = _with_header(path, sheet, ["x", "y", "floor"])
    return _gather(path, sheet, options.ignore)[0]


def _gather(path: Path, sheet: Sheet, ignore: tuple[str, ...]) -> tuple[NamedCells, Floats]:
    header = sheet.header or []
    try:
        columns = find_columns(header, ignore)
    except InputError as cause:
        raise InputError(f"{path}, header: {cause}") from None
    needed = max((column + 1 for column, name in enumerate(header) if name), default=0)
    cells = NamedCells(path, columns, [], {role: [] for role in columns.roles}, sheet.comma_delimited)
    values = RssiCells(sheet.comma_delimited)
    candidates = [] if columns.is_long else list(columns.others)
    for line, row in sheet.rows:
        # With only receivers for columns, a full row of empty cells is a scan that heard nothing.
        if not any(map(str.strip, row)) and (columns.roles or len(row) != len(header)):
            continue
        if len(row) < needed or any(map(str.strip, row[len(header) :])):
            raise InputError(
                f"{path}, line {line}: has {len(row)} cells where the header has {len(header)}. "
                "Complete or remove the line; a comma inside a value needs quotes."
            )
        cells.lines.append(line)
        for role, column in columns.roles.items():
            cells.text[role].append(row[column])
        values.add_row(map(row.__getitem__, candidates))
    if not cells.lines:
        raise InputError(f"{path}: has a header but no rows. Check that it is the right file.")
    return cells, values.matrix(len(cells.lines))


def _require_positions(cells: NamedCells, labels: Labels) -> None:
    for axis, role in enumerate(axes_of(cells.columns)):
        if role not in cells.text:
            raise InputError(
                f"{cells.path}: has no {role!r} column, and this command needs true positions. "
                "Add x and y (or longitude and latitude), or pass --positions FILE."
            )
        cells.refuse_any(np.isnan(labels.position[:, axis]), role, "is missing. Fill it in or remove the row")
    if np.isfinite(labels.floor).any():
        cells.refuse_any(np.isnan(labels.floor), "floor", "is missing. Give every row a floor, or none")


def _note_ignored(names: list[str], notes: list[str]) -> None:
    if names:
        notes.append(f"columns not used: {', '.join(names[:12])}{' and more' * (len(names) > 12)}")


def _wide(cells: NamedCells, values: Floats, labels: Labels, options: TableOptions, notes: list[str]) -> Scans:
    if "rssi" in cells.text or "receiver" in cells.text:
        raise InputError(f"{cells.path}: a long table needs both a 'receiver' and an 'rssi' column. Add it.")
    names = list(cells.columns.others.values())
    kept = receiver_columns(cells.path, values, names, cells.lines)
    _note_ignored(cells.columns.ignored + [names[column] for column in np.flatnonzero(~kept)], notes)
    rssi = values if kept.all() else values[:, kept]
    blank_not_heard(cells.path, rssi, options.not_heard, notes)
    # Nothing says that two unnamed rows came from one device, so each stands for its own.
    for row in np.flatnonzero(labels.device == ""):
        labels.device[row] = f"row-{row + 1}"
    return Scans(tuple(names[column] for column in np.flatnonzero(kept)), rssi, labels)


def _long(cells: NamedCells, labels: Labels, options: TableOptions, notes: list[str]) -> Readings | Scans:
    if "time" not in cells.text:
        raise InputError(f"{cells.path}: a long table needs a 'time' column to gather its readings. Add one.")
    cells.refuse_any(np.isnan(labels.time), "time", "is missing. Fill it in or remove the row")
    if "device" in cells.text:
        cells.refuse_any(labels.device == "", "device", "is missing. Fill it in or remove the row")
    else:
        labels.device[:] = "device"
        notes.append("no device column: all readings taken as one device's")
    spellings = cells.ids("receiver", str.strip)
    cells.refuse_any(spellings == "", "receiver", "is missing. Fill it in or remove the row")
    _note_ignored(cells.columns.ignored + list(cells.columns.others.values()), notes)

    rssi = cells.numbers("rssi", partial(read_number, suffix="dbm"))
    blank_not_heard(cells.path, rssi, options.not_heard, notes)
    rows = np.flatnonzero(~np.isnan(rssi))
    if not len(rows):
        raise InputError(f"{cells.path}: no rssi value is a signal strength. Give negative dBm, such as -67.")
    rows = rows[np.argsort(labels.time[rows], kind="stable")]
    key_of = {name: receiver_key(name) for name in dict.fromkeys(spellings)}
    first_spelling = {key: name for name, key in reversed(key_of.items())}
    index = {key: column for column, key in enumerate(sorted(first_spelling))}
    receiver = np.array([index[key_of[name]] for name in spellings[rows]])
    readings = Readings(tuple(first_spelling[key] for key in index), receiver, rssi[rows], labels.take(rows))
    scan = cells.ids("scan", str.strip)
    if (scan == "").all():
        return readings
    cells.refuse_any(scan == "", "scan", "is missing. Give every reading a scan id, or none")
    notes.append("readings grouped by the scan column")
    streams = [f"{device}\n{name}" for device, name in zip(readings.labels.device, scan[rows], strict=True)]
    scans = window_readings(readings, _LONGEST_SCAN, streams)
    return replace(scans, labels=replace(scans.labels, time=scans.labels.time - _LONGEST_SCAN), end_position=None)
