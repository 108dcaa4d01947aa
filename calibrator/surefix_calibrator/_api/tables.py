"""Reads what a program passes as `X`, `y` and `groups` with the reader that the commands use for files.

Everything here raises InputError for what cannot be used.
"""

import logging
import re
import reprlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from surefix._base import Array, Floats, InputError
from surefix._geometry import Crs
from surefix._signals import receiver_key
from surefix_calibrator._api.arguments import as_id
from surefix_calibrator._api.signals import as_numbers, holds_dbm, require_dbm
from surefix_calibrator._tables import (
    MemoryTable,
    Table,
    TableOptions,
    are_axes_swapped,
    as_memory_table,
    meaning_of,
    read_table,
)

log = logging.getLogger(__name__)

_LARGEST_COORDINATE = 1e8  # further than round the Earth, in metres
_LARGEST_FLOOR = 1e6
_LEAST_METRES = 0.1  # a site that spans fewer units than this is likelier to be in degrees

# What each column of `y` is, and the roles that its name may suggest.
_ROLES_IN_Y = (("x", "longitude"), ("y", "latitude"), ("floor", "height"))
_OTHER_UNITS = ("mm", "cm", "dm", "km", "in", "inch", "inches", "ft", "feet", "px", "pixels")
_PLACE_ROLES = {role for roles in _ROLES_IN_Y for role in roles}


@contextmanager
def in_python_terms() -> Iterator[None]:
    """Reword the table reader's refusals, which name the commands' flags, for someone who calls a method."""
    try:
        yield
    except InputError as error:
        text = str(error).replace("--not-heard=none", "not_heard=()").replace("--not-heard=", "not_heard=")
        text = re.sub(r"--crs ([\w:]+)", r"crs='\1'", text)
        if re.search(" --[a-z]", text):
            text += " Flags are for the commands: in Python, rename, convert or drop the columns or rows instead."
        error.args = (text,)
        raise


def has_positions(table: MemoryTable) -> bool:
    """Return whether any of the table's columns is named like a position, in which case `y` is not needed."""
    return any({"x", "longitude", "position"} & set(meaning_of(name).roles) for name in table.names)


def labeled_table(signals: MemoryTable, y: Any, groups: Any, options: TableOptions) -> Table:
    """Read the columns of `signals`, `y` and `groups` together, as if they were one labelled file."""
    columns = [signals.column(index) for index in range(len(signals.labels))]
    count = len(columns[0]) if columns else 0
    if count == 0:
        raise InputError(f"{signals.name} has no scans.")
    places, place_names = _places(y, count)
    crs = _settle_crs(places[:, :2], place_names, options.crs)
    labels: dict[str, Array] = dict(zip(("x", "y", "floor"), places.T, strict=False))
    if groups is not None:
        labels["spot"] = _spot_names(groups, count)

    # The labels get names of their own, so that a receiver may still be called "x" or "level".
    label_names = {role: f"the given {role}" for role in labels}
    # A column of signals whose name suggests another role is declared to be a receiver.
    forced_receivers = [
        ("rssi", name)
        for name, column in zip(signals.names, columns, strict=True)
        if meaning_of(name).is_sure and _could_be_receiver(column)
    ]
    table = read_table(
        MemoryTable.of(signals.name, [*signals.names, *label_names.values()], [*columns, *labels.values()]),
        replace(options, crs=crs, columns=(*label_names.items(), *forced_receivers)),
        labeled=True,
    )
    return replace(table, habits=msgspec.structs.replace(table.habits, columns=()))


def survey_table(values: Any, names: Sequence[str], y: Any, groups: Any, options: TableOptions) -> Table:
    """Return the survey that `fit` was given. `values` is an array or a MemoryTable, and `names` names its columns."""
    for name in filter(None, names):
        as_id("A column's name", name)
    is_frame = isinstance(values, MemoryTable)
    columns = [values.column(index) for index in range(len(names))] if is_frame else list(values.T)
    numeric = [column for column in columns if column.dtype.kind == "f"]
    if numeric:
        require_dbm(np.column_stack(numeric), "X")
    _refuse_places_among_signals(names, columns, y)

    table = labeled_table(MemoryTable.of("X", names, columns), y, groups, options)
    kept = set(map(receiver_key, table.content.receivers))
    left_out = [name for name in names if receiver_key(name) not in kept and not meaning_of(name).roles]
    if left_out and not is_frame:
        raise InputError(f"The columns {reprlib.repr(left_out)} of X do not hold signal strengths. Leave them out.")
    if left_out:
        log.warning("X: the columns %s are not taken as receivers, for their names or values", reprlib.repr(left_out))
    return table


def _could_be_receiver(column: Array) -> bool:
    """Return whether a column holds signal strengths, or nothing at all."""
    return holds_dbm(column) or (column.dtype.kind == "f" and bool(np.isnan(column).all()))


def _refuse_places_among_signals(names: Sequence[str], columns: list[Array], y: Any) -> None:
    """Raise InputError if `X` holds positions or floors.

    A model that had the true positions among its inputs would be certified with a falsely small radius.
    """
    places, _ = _places(y, len(columns[0]) if columns else 0)
    coordinates = places[:, :2].T.astype(np.float32)
    found = []
    for name, column in zip(names, columns, strict=True):
        meaning = meaning_of(name)
        is_named = meaning.is_sure and meaning.roles[0] in _PLACE_ROLES and not _could_be_receiver(column)
        is_copy = column.dtype.kind == "f" and (coordinates == column.astype(np.float32)).all(axis=1).any()
        if is_copy or is_named:
            found.append(name)
    if found:
        raise InputError(
            f"The columns {reprlib.repr(found)} of X do not hold signal strengths in dBm, but places. "
            "Give those only in y, or pass the whole table as X with no y."
        )


def _places(y: Any, count: int) -> tuple[Floats, list[str]]:
    """Return (scans, 2) positions, or (scans, 3) with floors, and the names of those columns if they have any."""
    if y is None:
        raise InputError("y is missing. Give each scan's true position as a row of x, y and perhaps its floor.")
    frame = as_memory_table(y, "y")
    names = [] if frame is None else frame.names
    places = as_numbers(frame.matrix(list(range(len(names)))) if frame and names else y, "y", np.float64)
    if len(places) != count or places.shape[1] not in (2, 3):
        raise InputError(
            f"y must have a row of x, y and perhaps the floor for each of the {count} scans, "
            f"but its shape is {places.shape}."
        )
    check_names_in_y(names)
    is_sound = (abs(places) <= _LARGEST_COORDINATE).all(axis=1)
    if not is_sound.all():
        raise InputError(f"Row {is_sound.argmin()} of y is missing a value, or has one too large. Leave that scan out.")
    floors = places[:, 2:]
    is_whole = ((floors == floors.round()) & (abs(floors) < _LARGEST_FLOOR)).all(axis=1)
    if not is_whole.all():
        raise InputError(f"The third column of y is the floor, but in row {is_whole.argmin()} it is no whole number.")
    return places, names


def check_names_in_y(names: Sequence[str]) -> None:
    """Raise InputError if the names of the columns of `y` show another order than x, y and floor, or another unit."""
    is_misplaced = len(names) > 1 and are_axes_swapped(names[0], names[1])
    for name, expected in zip(names, _ROLES_IN_Y, strict=False):
        meaning = meaning_of(name)
        suggested = _PLACE_ROLES & set(meaning.roles)
        if is_misplaced or (suggested and suggested.isdisjoint(expected)):
            raise InputError(f"The columns of y are {names}. Put x or the longitude first, and the floor last.")
        if meaning.unit in _OTHER_UNITS:
            raise InputError(f"The column {name!r} of y is not in metres. Convert it, and rename it.")


def _spot_names(groups: Any, count: int) -> Array:
    """Return `groups` as one spot name for each of `count` scans."""
    values = np.asarray(groups, dtype=object)
    if values.shape != (count,):
        raise InputError(f"groups must name a spot for each of the {count} scans, but its shape is {values.shape}.")
    names = np.array([" ".join(str(value).split()).casefold() for value in values], dtype=object)
    is_missing = np.isin(names, ["", "none", "nan", "<na>"])
    if is_missing.any():
        raise InputError(f"Row {is_missing.argmax()} of groups names no spot. Name every scan's, or pass no groups.")
    return names


def _settle_crs(position: Floats, names: list[str], crs: Crs | None) -> Crs:
    """Return the coordinate system of the positions in `y`. Without a `crs`, they must look like metres."""
    # Longitudes reach 180 degrees, and latitudes 90.
    could_be_degrees = bool((abs(position) <= (180, 90)).all())
    if crs == "wgs84" and not could_be_degrees:
        raise InputError("The positions in y are too large for degrees, with the longitude first. Check them and crs.")
    is_tiny = 0 < np.ptp(position, axis=0).max() < _LEAST_METRES
    is_named_longitude = bool(names) and names[0].casefold().startswith(("lon", "lng"))
    if crs is None and (is_named_longitude or (could_be_degrees and is_tiny)):
        raise InputError(
            "The positions in y may not be metres. Pass crs='wgs84' for degrees, crs='epsg:3857' for Web Mercator, "
            "or crs='local' for metres."
        )
    return crs or "local"
