"""Makes DataFrames and arrays into what a wide file with the same values is read as. pandas is never imported.

Everything here raises InputError for what cannot be used.
"""

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from surefix._base import Array, Floats, InputError
from surefix._bundle import TableHabits
from surefix._geometry import Crs
from surefix._signals import Labels, ReceiverColumns, Scans, are_signals, receiver_key
from surefix_calibrator._api.arguments import as_id, as_scan
from surefix_calibrator._tables import SignalTally, Table, warn_of_mistyped_places

_NOT_HEARD = 100
_LARGEST_COORDINATE = 1e8  # further than round the Earth, in metres
_LARGEST_FLOOR = 1e6
_LEAST_METRES = 0.1  # a site that spans fewer units than this is likelier to be in degrees


def column_names(table: Any) -> list[str] | None:
    """A DataFrame's column names. None for an array, and for a DataFrame whose columns are only numbered."""
    names = list(getattr(table, "columns", ()))
    is_text = [isinstance(name, str) for name in names]
    if not any(is_text):
        return None
    if not all(is_text):
        raise InputError("Some column names are text and some are not. Receiver ids are text; use `.rename(str)`.")
    return names


def numbered_receivers(count: int) -> list[str]:
    """Ids for an array's columns, as for a file with no header. They sort in the order of the columns."""
    digits = max(len(str(count)), 3)
    return [f"ap{column + 1:0{digits}d}" for column in range(count)]


def signal_matrix(scans: Any, columns: ReceiverColumns, name: str = "X") -> Floats:
    """(scans, receivers) float32 dBm, NaN for not heard.

    A DataFrame's columns are matched by id, and an array's are the receivers in order. Mappings are scans.
    """
    if isinstance(scans, Mapping):
        raise InputError(f"{name} must hold many scans, but it is one mapping. Put it in a list.")
    if isinstance(scans, Iterable) and getattr(scans, "ndim", 1) == 1:
        scans = list(scans)
        if not scans or isinstance(scans[0], Mapping):
            return columns.matrix([as_scan(scan) for scan in scans])

    receivers = columns.receivers
    names = column_names(scans)
    if names is None:
        values = _numbers(scans, name)
        if values.shape[1] != len(receivers):
            raise InputError(
                f"{name} has {values.shape[1]} columns, but there are {len(receivers)} receivers. "
                "Give a column for each of `.receivers`, in that order, or a DataFrame with their ids as names."
            )
    else:
        known = [column for column in names if columns.find(column) >= 0]
        if not known:
            raise InputError(f"No column of {name} is named for a surveyed receiver, such as {receivers[0]!r}.")
        _require_distinct(known, name)
        values = np.full((len(scans), len(receivers)), np.nan, dtype=np.float32)
        values[:, [columns.find(column) for column in known]] = _numbers(scans[known], name)

    _require_dbm(values, name)
    return np.where(are_signals(values) & ~np.isin(values, columns.not_heard), values, np.float32("nan"))


def unlabeled_table(rssi: Floats, receivers: Sequence[str], name: str) -> Table:
    """From (scans, receivers) dBm."""
    count = _require_rows(rssi, name)
    labels = _labels(np.full((count, 3), np.nan), _spot_names(None, count))
    return Table(Path(name), Scans(tuple(receivers), rssi, labels), None)


def labeled_table(rssi: Floats, receivers: Sequence[str], y: Any, groups: Any, crs: Crs | None) -> Table:
    """From (scans, receivers) dBm, their positions and their spots. Without a `crs`, positions must pass as metres."""
    count = _require_rows(rssi, "X")
    places = _places(y, count)
    labels = _labels(places, _spot_names(groups, count))
    return Table(Path("X"), Scans(tuple(receivers), rssi, labels), _settle_crs(labels.position, column_names(y), crs))


def survey_table(
    values: Floats, receivers: Sequence[str], y: Any, groups: Any, crs: Crs | None, not_heard: Sequence[float] | None
) -> Table:
    """The same for a survey, whose every column becomes a receiver and so must hold signal strengths."""
    for receiver in receivers:
        as_id("A column's name", receiver)
    _require_distinct(receivers, "X")
    rssi = np.array(values, dtype=np.float32)
    table = labeled_table(rssi, receivers, y, groups, crs)

    tally = SignalTally(len(receivers), not_heard or ())
    tally.add(rssi)
    _require_dbm(rssi, "X")
    is_foreign = ~tally.receivers()
    for coordinate in table.content.labels.position.T:
        is_foreign |= (rssi == coordinate.astype(np.float32)[:, None]).all(axis=0)
    if is_foreign.any():
        foreign = reprlib.repr([receivers[column] for column in np.flatnonzero(is_foreign).tolist()])
        raise InputError(f"The columns {foreign} of X do not hold signal strengths in dBm. Leave them out.")
    if not tally.is_heard.any():
        raise InputError("X holds no signal strength. They are negative dBm, such as -67.")
    if not_heard is None and (filler := tally.filler()):
        level, share = filler
        raise InputError(
            f"{share:.0%} of the values in X are {level}, which may mean not heard. "
            f"Pass not_heard={level} if so, or not_heard=() if they are readings."
        )
    tally.blank(rssi)
    warn_of_mistyped_places(table.content, table.crs)
    return replace(table, habits=TableHabits(faint_is_heard=not_heard == ()))


def _numbers(table: Any, name: str, dtype: type[np.floating[Any]] = np.float32) -> Floats:
    """(rows, columns), with NaN for whatever is missing."""
    try:
        if hasattr(table, "iloc"):
            table = table.to_numpy(dtype=dtype, na_value=np.nan)  # pandas has missing values of its own
        if np.iscomplexobj(table):
            raise ValueError("they are complex")
        values = np.ma.filled(np.ma.asarray(table, dtype=dtype), np.nan)
    except (TypeError, ValueError, OverflowError) as cause:
        raise InputError(f"{name} must be a table of numbers, with rows of one length ({cause}).") from cause
    if values.ndim != 2:
        raise InputError(f"{name} must have a row for each scan, and columns, but its shape is {values.shape}.")
    return np.asarray(values)


def _require_rows(rssi: Floats, name: str) -> int:
    if len(rssi) == 0:
        raise InputError(f"{name} has no scans.")
    return len(rssi)


def _require_distinct(names: Sequence[str], name: str) -> None:
    spellings: dict[str, str] = {}
    for spelling in names:
        key = receiver_key(spelling)
        if key in spellings:
            raise InputError(f"The columns {spellings[key]!r} and {spelling!r} of {name} are one receiver. Keep one.")
        spellings[key] = spelling


def _require_dbm(values: Floats, name: str) -> None:
    """Scaled or unsigned values would otherwise pass as silence, or as a device that lies on the antenna."""
    given = values[np.isfinite(values) & (values != _NOT_HEARD) & (values != 0)]
    if len(given) > values.shape[1] and not (given < -10).any():
        raise InputError(
            f"{name} holds no signal strengths: its values run from {given.min():g} to {given.max():g}. "
            "Give negative dBm, such as -67, and do not scale them."
        )


def _places(y: Any, count: int) -> Floats:
    """(scans, 3): x, y and the floor, which is NaN if none is given."""
    if y is None:
        raise InputError("y is missing. Give each scan's true position as a row of x, y and perhaps its floor.")
    places = _numbers(y, "y", np.float64)
    if len(places) != count or places.shape[1] not in (2, 3):
        raise InputError(
            f"y must have a row of x, y and perhaps the floor for each of the {count} scans, "
            f"but its shape is {places.shape}."
        )
    is_sound = (abs(places) <= _LARGEST_COORDINATE).all(axis=1)
    if not is_sound.all():
        raise InputError(f"Row {is_sound.argmin()} of y is missing a value, or has one too large. Leave that scan out.")
    if places.shape[1] == 2:
        return np.column_stack([places, np.full(count, np.nan)])
    is_whole = (places[:, 2] == places[:, 2].round()) & (abs(places[:, 2]) < _LARGEST_FLOOR)
    if not is_whole.all():
        raise InputError(f"The third column of y is the floor, but in row {is_whole.argmin()} it is no whole number.")
    return places


def _spot_names(groups: Any, count: int) -> Array:
    if groups is None:
        return np.full(count, "", dtype=object)
    values = np.asarray(groups, dtype=object)
    if values.shape != (count,):
        raise InputError(f"groups must name a spot for each of the {count} scans, but its shape is {values.shape}.")
    names = np.array([" ".join(str(value).split()).casefold() for value in values], dtype=object)
    is_missing = np.isin(names, ["", "none", "nan", "<na>"])
    if is_missing.any():
        raise InputError(f"Row {is_missing.argmax()} of groups names no spot. Name every scan's, or pass no groups.")
    return names


def _labels(places: Floats, spots: Array) -> Labels:
    # As in a file, nothing says that two rows came from one device.
    devices = np.array([f"row-{row + 1}" for row in range(len(places))], dtype=object)
    return Labels(np.full(len(places), np.nan), devices, places[:, :2], places[:, 2], spots)


def _settle_crs(position: Floats, names: list[str] | None, crs: Crs | None) -> Crs:
    first = names[0].casefold() if names else ""
    if first == "y" or first.startswith(("lat", "floor")):
        raise InputError(f"The columns of y are {names}. Put x or the longitude first, and the floor last.")
    could_be_degrees = bool((abs(position) <= (180, 90)).all())
    if crs == "wgs84" and not could_be_degrees:
        raise InputError("The positions in y are too large for degrees, with the longitude first. Check them and crs.")
    is_tiny = 0 < np.ptp(position, axis=0).max() < _LEAST_METRES
    if crs is None and (first.startswith(("lon", "lng")) or (could_be_degrees and is_tiny)):
        raise InputError(
            "The positions in y may not be metres. Pass crs='wgs84' for degrees, crs='epsg:3857' for Web Mercator, "
            "or crs='local' for metres."
        )
    return crs or "local"
