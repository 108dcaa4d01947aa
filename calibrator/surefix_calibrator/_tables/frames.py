"""Takes the named columns out of a data frame of any library, so that it can be read as a file is.

narwhals does the translating. It is imported only once something that may be a frame is passed.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from surefix._base import Array, InputError
from surefix_calibrator._tables.cells import Row

_CELLS_AT_ONCE = 32_768  # the most cells that are held as text at one time
_ROW_NAMES_SEEN = 100


@dataclass(frozen=True)
class MemoryTable:
    """Holds a table that a program passed as the argument `name`. Columns are fetched when they are needed."""

    name: str
    labels: list[Any]  # of the columns, as the frame has them; pandas allows numbers
    column: Callable[[int], Array]  # by index; a missing value is NaN or None
    frame: Any = None  # the narwhals frame, if there is one

    @classmethod
    def of(cls, name: str, labels: Sequence[Any], columns: Sequence[Array]) -> "MemoryTable":
        """Return the table of these arrays, which are all of one length."""
        return cls(name, list(labels), columns.__getitem__)

    @property
    def names(self) -> list[str]:
        """Return the columns' names as a file's header would have them."""
        return [_as_text(label).strip() for label in self.labels]

    @property
    def row_names(self) -> list[str]:
        """Return the labels of its first rows, which only pandas has."""
        if self.frame is None or not self.frame.implementation.is_pandas_like():
            return []
        return list(map(_as_text, self.frame.to_native().index[:_ROW_NAMES_SEEN]))

    def matrix(self, indices: list[int]) -> Array:
        """Return (rows, indices) values. They are objects unless all these columns hold numbers."""
        if self.frame is not None:
            # Converting all columns at once is far faster. Only a numeric result is used, because in any other each
            # library marks missing values with its own objects.
            values = np.asarray(self.frame[:, indices].to_numpy())
            if values.dtype.kind in "fiu":  # floats, signed integers or unsigned integers
                return values
        return np.column_stack([self.column(index) for index in indices])

    def rows(self) -> Callable[[], Iterator[Row]]:
        """Return a function that gives the rows as text, numbered from 0, from the start at each call."""
        columns = [self.column(index) for index in range(len(self.labels))]
        rows_per_block = max(1, _CELLS_AT_ONCE // max(1, len(columns)))
        number_as_text = cache(_as_text)

        def texts(values: Array) -> list[str]:
            if values.dtype.kind != "f":
                return list(map(_as_text, values))
            # Signal strengths take few values, so their text is cached. NaN is replaced with None, because NaN does not
            # equal itself and would miss the cache every time.
            cells = values.astype(object)
            cells[np.isnan(values)] = None
            return list(map(number_as_text, cells))

        def from_start() -> Iterator[Row]:
            for start in range(0, len(columns[0]) if columns else 0, rows_per_block):
                block = zip(*(texts(column[start : start + rows_per_block]) for column in columns), strict=True)
                yield from enumerate(map(list, block), start)

        return from_start


def as_memory_table(data: Any, name: str) -> MemoryTable | None:
    """Return the columns of a data frame or of a structured array, or None for anything that has no column names.

    Raises InputError for something that has column names and cannot be read, since it must not be read by position.
    """
    if isinstance(data, np.ndarray):
        fields = data.dtype.names
        return None if fields is None else MemoryTable.of(name, fields, [np.ravel(data[field]) for field in fields])
    if not any(hasattr(type(data), attribute) for attribute in ("columns", "column_names")):
        return None
    try:
        import narwhals as nw
    except ImportError as cause:
        raise InputError(f"{name} is a data frame, and reading one needs narwhals: pip install narwhals.") from cause

    try:
        frame = nw.from_native(data, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            frame = frame.collect()
        elif not isinstance(frame, nw.DataFrame):
            frame = nw.from_arrow(data, backend="pyarrow")
    except (TypeError, ValueError, ImportError, nw.exceptions.NarwhalsError) as cause:
        raise InputError(f"{name} cannot be read as a data frame ({cause}).") from cause
    labels = list(frame.columns)
    return MemoryTable(name, labels, lambda index: _values_of(frame.get_column(labels[index])), frame)


def _values_of(series: Any) -> Array:
    """Return a narwhals series as floats if it holds numbers or moments with a zone, and otherwise as objects."""
    import narwhals as nw

    # Moments and durations are converted from microseconds to seconds.
    if isinstance(series.dtype, nw.Datetime) and series.dtype.time_zone:
        return np.asarray(series.dt.timestamp("us").cast(nw.Float64).to_numpy() / 1e6)
    if isinstance(series.dtype, nw.Duration):
        return np.asarray(series.dt.total_microseconds().cast(nw.Float64).to_numpy() / 1e6)
    if series.dtype.is_numeric():
        return np.asarray(series.cast(nw.Float64).to_numpy(), dtype=np.float64)
    values = np.fromiter(series.to_list(), dtype=object, count=len(series))
    values[np.asarray(series.is_null().to_numpy(), dtype=np.bool_)] = None
    return values


def _as_text(value: object) -> str:
    """Return a value as a file would hold it. A whole number has no point, because it may be an id."""
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        return str(int(value)) if value.is_integer() else repr(float(value))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if value is None else str(value)
