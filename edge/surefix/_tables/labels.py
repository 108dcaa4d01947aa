"""Reads the columns that say when, who and where, and settles what the coordinates are."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np

from surefix._base import Array, Bools, Floats, InputError
from surefix._geometry import Crs
from surefix._signals import MAX_ID_LENGTH, Labels, device_key, is_valid_id
from surefix._tables.cells import from_spreadsheet_text, read_number, read_time
from surefix._tables.columns import Columns

_METRES_PER = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "feet": 0.3048}
_UNSCALED = {"", "metres", "meters", "deg", "degrees", "°"}


@dataclass(frozen=True)
class NamedCells:
    """The text of each column that has a role."""

    path: Path
    columns: Columns
    lines: list[int]
    text: dict[str, list[str]]
    comma_delimited: bool

    def fault(self, row: int, role: str, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {role} {self.text[role][row][:40]!r} {cause}.")

    def refuse_any(self, bad: Bools, role: str, cause: str) -> None:
        if bad.any():
            raise self.fault(int(bad.argmax()), role, cause)

    def numbers(self, role: str, read: Callable[[str, bool], float] = read_number) -> Floats:
        values = np.full(len(self.lines), np.nan)
        cached = cache(read)
        for row, cell in enumerate(self.text.get(role, ())):
            try:
                values[row] = cached(cell, self.comma_delimited)
            except ValueError as cause:
                raise self.fault(row, role, str(cause)) from None
        return values

    def ids(self, role: str, tidy: Callable[[str], str]) -> Array:
        read = cache(lambda cell: tidy(from_spreadsheet_text(cell)))
        names = np.array(list(map(read, self.text.get(role, [""] * len(self.lines)))), dtype=object)
        for name in dict.fromkeys(names):
            if name and not is_valid_id(name):
                cause = f"is over {MAX_ID_LENGTH} characters or has a control character. Rename it"
                self.refuse_any(names == name, role, cause)
        return names


def read_labels(cells: NamedCells) -> Labels:
    floor = cells.numbers("floor")
    whole = np.isnan(floor) | ((floor == np.round(floor)) & (abs(floor) < 1e6))
    cells.refuse_any(~whole, "floor", "is not a whole number. Number the floors, such as -1, 0, 1")
    return Labels(
        time=_times(cells),
        device=cells.ids("device", device_key),
        position=np.stack([_coordinate(cells, role) for role in axes_of(cells.columns)], axis=1),
        floor=floor,
        spot=cells.ids("spot", lambda name: " ".join(name.split()).casefold()),
    )


def _times(cells: NamedCells) -> Floats:
    unit = cells.columns.units.get("time", "")
    times = cells.numbers("time", partial(read_time, unit=unit))
    steps = np.diff(np.unique(times))
    if not unit and ((times > 40_000) & (times < 60_000)).all() and len(steps) and np.median(steps) < 0.001:
        cause = "may count days, as spreadsheets do. Save the times as ISO dates, or name the column time_s for seconds"
        raise cells.fault(0, "time", cause)
    return times


def axes_of(columns: Columns) -> tuple[str, str]:
    named = columns.roles.keys()
    return ("longitude", "latitude") if named.isdisjoint("xy") and "latitude" in named else ("x", "y")


def _coordinate(cells: NamedCells, role: str) -> Floats:
    unit = cells.columns.units.get(role, "")
    if unit not in _METRES_PER and unit not in _UNSCALED:
        raise InputError(f"{cells.path}: {role} is in {unit!r}. Give it in m, cm, mm, ft or degrees.")
    text = cells.text.get(role, [])
    if any("," in cell and "." not in cell for cell in text):
        dotted = np.array([cell.count(".") == 1 and "," not in cell for cell in text])
        cells.refuse_any(dotted, role, "has a point where other rows have a decimal comma. Use one of the two")
    values = cells.numbers(role, partial(read_number, suffix="m")) * _METRES_PER.get(unit, 1.0)
    cells.refuse_any(abs(values) > 1e8, role, "is too large for a coordinate. Correct it")
    return values


def settle_crs(cells: NamedCells, position: Floats, chosen: Crs | None, notes: list[str]) -> Crs:
    could_be_degrees = bool((abs(position) <= (180, 90)).all())
    crs = chosen
    if crs is None and axes_of(cells.columns)[0] == "longitude":
        crs = "epsg:3857" if cells.columns.is_uji and not could_be_degrees else "wgs84"
    if crs == "wgs84" and not could_be_degrees:
        raise InputError(
            f"{cells.path}: the coordinates are too large for degrees. "
            "Pass --crs epsg:3857 for Web Mercator, or --crs local for metres."
        )
    if crs is None and could_be_degrees and 0 < np.ptp(position, axis=0).max() < 0.1:
        raise InputError(
            f"{cells.path}: x and y span less than 0.1, so they may be degrees or metres. "
            "Pass --crs wgs84 (x is longitude) or --crs local."
        )
    if crs is None and abs(position).max() > 1e5:
        notes.append("x and y are large: taken as metres. If they are Web Mercator, pass --crs epsg:3857")
    return crs or "local"
