"""Lays scans out as a matrix with a column for each of a bundle's receivers. Columns that have names go by name.

Everything here raises InputError for what cannot be used.
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from surefix._base import Array, Floats, InputError
from surefix._signals import Heard, ReceiverColumns, are_signals, receiver_key
from surefix_calibrator._api.arguments import as_scan, is_number
from surefix_calibrator._tables import MemoryTable, SignalTally, as_memory_table, meaning_of, receiver_id

log = logging.getLogger(__name__)

_NOT_HEARD = 100
_USUAL_FILLERS = (-100, -105, -110, -120)  # dBm
_FEWEST_FILLED = 3  # values of one scan; fewer may be equal by chance


def numbered_receivers(count: int) -> list[str]:
    """Return ids for an array's columns, as for a file with no header. They sort in the order of the columns."""
    digits = max(len(str(count)), 3)
    return [f"ap{column + 1:0{digits}d}" for column in range(count)]


def signal_matrix(scans: Any, columns: ReceiverColumns, name: str = "X") -> Floats:
    """Return (scans, receivers) float32 dBm, with NaN for not heard.

    `scans` is a MemoryTable, an array whose columns are the receivers in order, or an iterable of single scans.
    """
    if isinstance(scans, Mapping):
        raise InputError(f"{name} must hold many scans, but it is one mapping. Put it in a list.")
    if isinstance(scans, Iterable) and getattr(scans, "ndim", 1) == 1:
        scans = list(scans)
        if not scans or isinstance(scans[0], Mapping) or _as_row(scans[0]) is not None:
            return columns.matrix([scan_of(scan, columns) for scan in scans])

    receivers = columns.receivers
    if isinstance(scans, MemoryTable):
        values = values_by_name(scans, receivers)
        _warn_if_misnamed(scans, receivers)
    else:
        values = as_numbers(scans, name)
        _require_width(values.shape[1], receivers, name)
    require_dbm(values, name)
    return np.where(are_signals(values) & ~np.isin(values, columns.not_heard), values, np.float32("nan"))


def scan_of(scan: Any, columns: ReceiverColumns) -> Heard:
    """Return one scan as a mapping. It may also be one row of a data frame, whose other columns are passed over."""
    row = None if isinstance(scan, Mapping) else _as_row(scan)
    if row is None:
        return as_scan(scan)
    values = values_by_name(row, columns.receivers)
    if len(values) != 1:
        raise InputError(f"A scan is one row, but this data frame has {len(values)}. Pass it to locate_many.")
    return {name: dbm for name, dbm in zip(columns.receivers, values[0].tolist(), strict=True) if not np.isnan(dbm)}


def values_by_name(table: MemoryTable, receivers: Sequence[str], wanted: Sequence[str] | None = None) -> Floats:
    """Return the table's values as a (rows, receivers) matrix, with its columns matched to the receivers by id.

    A receiver's column is all NaN if the table lacks it, or if `wanted` is given and does not list it.
    """
    column_of = _match_columns(table, receivers)
    if wanted is not None:
        keys = set(map(receiver_key, wanted))
        column_of = {
            receiver: index for receiver, index in column_of.items() if receiver_key(receivers[receiver]) in keys
        }
    if not column_of:
        raise InputError(f"No column of {table.name} is named for a surveyed receiver, such as {receivers[0]!r}.")
    found = as_numbers(table.matrix(list(column_of.values())), table.name)
    values = np.full((len(found), len(receivers)), np.nan, dtype=np.float32)
    values[:, list(column_of)] = found
    return values


def _warn_if_misnamed(table: MemoryTable, receivers: Sequence[str]) -> None:
    """Warn if a receiver has no column while a column of dBm has no receiver, as after a renaming."""
    column_of = _match_columns(table, receivers)
    absent = [name for number, name in enumerate(receivers) if number not in column_of]
    if not absent:
        return
    matched = set(column_of.values())
    for index, name in enumerate(table.names):
        if index not in matched and not meaning_of(name).is_measurement and holds_dbm(table.column(index)):
            message = "%s: the column %r is no surveyed receiver, and %r has no column. Rename it if they are the same"
            log.warning(message, table.name, name, absent[0])
            return


def holds_dbm(column: Array) -> bool:
    """Return whether a column holds signal strengths."""
    if column.dtype.kind != "f":
        return False
    tally = SignalTally(1, ())
    tally.add(column[:, None])
    return bool((tally.receivers() & tally.is_heard)[0])


def is_wide(table: MemoryTable, receivers: Sequence[str]) -> bool:
    """Return whether any of the table's columns stands for one of the receivers."""
    return bool(_match_columns(table, receivers))


def _match_columns(table: MemoryTable, receivers: Sequence[str]) -> dict[int, int]:
    """Return a mapping from a receiver's index to the index of its column, for each receiver that the table has."""
    names = table.names
    finder = ReceiverColumns(receivers)
    column_of: dict[int, int] = {}
    for index, name in enumerate(names):
        receiver = finder.find(name)
        if receiver < 0:
            receiver = finder.find(receiver_id(name))
        if receiver in column_of:
            first = names[column_of[receiver]]
            raise InputError(f"The columns {first!r} and {name!r} of {table.name} are one receiver. Keep one.")
        if receiver >= 0:
            column_of[receiver] = index
    if len(column_of) == len(receivers) or not names or not all(map(str.isdecimal, names)):
        return column_of

    # A frame that was made from an array has its columns numbered, and those numbers are no ids.
    numbers = list(map(int, names))
    in_order = sorted(range(len(numbers)), key=numbers.__getitem__)
    is_one_run = max(numbers) - min(numbers) == len(numbers) - 1
    if column_of and is_one_run and min(numbers) == 0 and len(numbers) == len(receivers) and finder.find("0") < 0:
        raise InputError(
            f"The columns of {table.name} are numbered from 0, and some of the receivers' ids are such numbers too. "
            "Name the columns with the ids, or pass an array with its columns in the order of `.receivers`."
        )
    was_fitted_on_array = numbers == sorted(numbers) and list(receivers) == numbered_receivers(len(receivers))
    if column_of or not (is_one_run or was_fitted_on_array):
        return column_of
    # No column is named for a receiver, so the columns are matched by their order.
    if any(finder.find(name) >= 0 and not name.isdecimal() for name in table.row_names):
        raise InputError(f"{table.name} has a row for each receiver. Transpose it, so that each row is a scan.")
    _require_width(len(numbers), receivers, table.name)
    return dict(enumerate(in_order))


def _as_row(scan: Any) -> MemoryTable | None:
    """Return a pandas Series, named tuple, record or data frame as a table, and None for anything else."""
    if isinstance(scan, np.void):
        return as_memory_table(np.atleast_1d(scan), "the scan")
    if hasattr(scan, "_asdict"):
        fields = scan._asdict()
    elif hasattr(scan, "iloc") and scan.ndim == 1:
        fields = scan.astype(object).where(scan.notna(), None)
    else:
        return as_memory_table(scan, "the scan")
    pairs = list(fields.items())
    columns = [np.fromiter([value], dtype=object) for _, value in pairs]
    return MemoryTable.of("the scan", [label for label, _ in pairs], columns)


def _require_width(width: int, receivers: Sequence[str], name: str) -> None:
    """Raise InputError unless a table of `width` columns has one for each receiver."""
    if width != len(receivers):
        raise InputError(
            f"{name} has {width} columns, but there are {len(receivers)} receivers. "
            "Give a column for each of `.receivers`, in that order, or a data frame with their ids as names."
        )


def as_numbers(table: Any, name: str, dtype: type[np.floating[Any]] = np.float32) -> Floats:
    """Return an array or nested lists as (rows, columns) numbers, with NaN for whatever is missing."""
    try:
        if np.iscomplexobj(table):
            raise ValueError("they are complex")
        values = np.ma.filled(np.ma.asarray(table, dtype=dtype), np.nan)
    except (TypeError, ValueError, OverflowError) as cause:
        raise InputError(f"{name} must be a table of numbers, with rows of one length ({cause}).") from cause
    if values.ndim != 2:
        raise InputError(f"{name} must have a row for each scan, and columns, but its shape is {values.shape}.")
    return np.asarray(values)


def require_dbm(values: Floats, name: str) -> None:
    """Raise InputError for scaled or unsigned values. They would be taken as not heard, or as extremely loud."""
    given = values[np.isfinite(values) & (values != _NOT_HEARD) & (values != 0)]
    # Among more than one scan's worth of real readings, some would be below -10 dBm.
    if len(given) > values.shape[1] and not (given < -10).any():
        raise InputError(
            f"{name} holds no signal strengths: its values run from {given.min():g} to {given.max():g}. "
            "Give negative dBm, such as -67, and do not scale them."
        )


def check_for_filler(rssi: Floats, name: str, not_heard: Sequence[float] | None) -> None:
    """Raise InputError if many of the (scans, receivers) dBm are one faint value, which may mean "not heard"."""
    tally = SignalTally(rssi.shape[1], ())
    tally.add_levels(rssi[~np.isnan(rssi)])
    if tally.filler() is None:
        return
    # Repeats of one scan make each of its values look common, so the check is run again on distinct scans only.
    distinct = np.unique(np.nan_to_num(rssi), axis=0)
    tally = SignalTally(rssi.shape[1], ())
    tally.add_levels(distinct[distinct < 0])
    tally.check_for_filler(name, not_heard)


def warn_if_filled(values: Sequence[float | None], not_heard: Sequence[float]) -> None:
    """Warn if several of a scan's values are the same usual filler for "not heard", such as -100.

    This is not an error, because one scan is too little evidence.
    """
    for level in _USUAL_FILLERS:
        if values.count(level) < _FEWEST_FILLED or level in not_heard:
            continue
        # If other values lie within 2 dB of this level, it is probably a real reading and not a placeholder.
        if not any(is_number(dbm) and 0 < abs(dbm - level) <= 2 for dbm in values if dbm is not None):
            _warn_once_of(level)


@cache
def _warn_once_of(level: int) -> None:
    """Warn that `level` dBm may be a filler for "not heard"."""
    log.warning(
        "A scan has %d dBm for several receivers, and those count as readings. If they mean not heard, leave them "
        "out or give NaN: the circle does not hold otherwise",
        level,
    )
