"""Reads a large unlabelled table in parts, with the scans that reading it whole would give.

The first pass checks all of it, so a refusal comes before any part. The second pass gives the parts. A long table's
readings need not be in time order: each is held only until no later block has an earlier one.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from surefix._base import Floats
from surefix._signals import Labels, Scans, Window, Windower
from surefix_calibrator._tables.grouping import (
    LONGEST_SCAN,
    READINGS_JUDGED,
    Grouping,
    as_readings,
    choose_grouping,
    grouped_scans,
    row_scans,
    scan_numbers,
)
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.reader import TableReader
from surefix_calibrator._tables.rows import Rows
from surefix_calibrator._tables.table import Table, log_reading, read_table, table_from_blocks

# A table within both of these takes about 10 MB, and is read whole in one pass.
SMALL_ROWS = 20_000
SMALL_CELLS = 750_000

_PART = 512  # scans in a part; few enough that its matrix is small even if every reading has a new receiver
_NOT_IN_ORDER = "its readings are far from being in time order"


@dataclass(frozen=True)
class ScanStream:
    """Gives a table's scans in parts, each with receivers of its own. Either all have a time or none has."""

    path: Path
    holds_scans: bool  # as against single readings
    heard: Sequence[str]  # the receivers that it has any signal of
    parts: Callable[[float, float], Iterator[Scans]]  # from the window and the hold, as for `Table.scans`

    @classmethod
    def of(cls, table: Table) -> "ScanStream":
        """Return a stream whose only part is a table that is already in memory. Some of its scans may lack a time."""
        content = table.content
        heard = content.receivers
        if isinstance(content, Scans):
            heard = tuple(heard[column] for column in np.flatnonzero(~np.isnan(content.rssi).all(axis=0)))
        return cls(table.path, table.holds_scans, heard, lambda window, hold: iter([table.scans(window, hold)]))


def stream_table(path: Path, options: TableOptions) -> ScanStream:
    """Return a table's scans in parts, or whole if its rows cannot be taken in order. Raises InputError."""
    if options.positions is not None:
        return ScanStream.of(read_table(path, options, labeled=False))
    reader = TableReader(path, options, labeled=False)
    blocks = reader.first_pass()
    # Hold the blocks until the table proves large. A small one is then finished in this one pass.
    held: list[Rows] = []
    is_large = False
    for block in blocks:
        held.append(block)
        is_large = reader.rows > SMALL_ROWS or reader.rows * block["rssi"].shape[1] > SMALL_CELLS
        if is_large:
            break
    # Without times, the readings of one scan may stand anywhere in the file.
    if not is_large or (reader.layout.is_long and "time" not in reader.layout.roles):
        return ScanStream.of(table_from_blocks(reader, chain(held, blocks)))

    # A large table is checked to its end, keeping only each block's span of time.
    spans = [_span_of(block) for block in chain(held, blocks)]
    held.clear()
    reader.conclude()
    if 0 < reader.rows_with["time"] < reader.rows:
        # Scans are tracked only if all of them have a time. One part cannot show that, so the table is read whole.
        return ScanStream.of(read_table(path, options, labeled=False))
    if reader.has_late_faults:
        # Run an extra pass only to report those faults now, before any part is given out.
        for block in reader.parser.blocks(reader.bad_rows.copy()):
            reader.clean(block)
    return _LargeTable(reader, np.array(spans)).stream()


def _span_of(block: Rows) -> tuple[float, float, int]:
    """Return the block's earliest time, its latest time and its number of rows."""
    times = block.numbers("time")
    return times.min(initial=math.inf), times.max(initial=-math.inf), block.count


class _LargeTable:
    """Reads a checked table a second time, in parts. `spans` is (blocks, 3), from `_span_of`."""

    def __init__(self, reader: TableReader, spans: Floats) -> None:
        self._reader = reader
        earliest, self._latest, self._counts = spans.T
        # After each block, the earliest time that is still to come.
        self._still_to_come = np.append(np.minimum.accumulate(earliest[::-1])[::-1][1:], math.inf)

    def stream(self) -> ScanStream:
        """Log how the table was understood, and return its scans."""
        reader = self._reader
        heard = reader.heard
        if not reader.layout.is_long:
            log_reading(reader, reader.rows, len(reader.receivers or heard), None, counts_readings=False)
            return ScanStream(
                reader.path, holds_scans=True, heard=heard, parts=lambda _window, _hold: self._row_parts()
            )
        reader.budget.require(self._most_held(), why=_NOT_IN_ORDER)
        grouping = choose_grouping(self._earliest_readings(), reader.options.keep_readings)
        log_reading(reader, reader.rows, len(heard), grouping, counts_readings=True)
        if grouping == "single":
            return ScanStream(reader.path, holds_scans=False, heard=heard, parts=self._window_parts)
        return ScanStream(
            reader.path, holds_scans=True, heard=heard, parts=lambda _window, _hold: self._grouped_parts(grouping)
        )

    def _blocks(self) -> Iterator[Rows]:
        reader = self._reader
        reader.bad_rows = reader.bad_rows.copy()  # a fresh count, because the bad rows were counted earlier
        return map(reader.clean, reader.parser.blocks(reader.bad_rows))

    def _most_held(self) -> int:
        """Return the most readings that `_in_time_order` may have to hold in memory at once.

        A block is counted as held until all the blocks still to come start after its latest reading.
        """
        due_after = np.searchsorted(self._still_to_come, self._latest, side="right")
        released = np.bincount(due_after, self._counts, minlength=len(self._counts))
        return int((np.cumsum(self._counts) - np.cumsum(released) + released).max())

    def _in_time_order(self) -> Iterator[tuple[Rows, float]]:
        """Yield the readings in runs sorted by time, each with a horizon: a time before which no more will come."""
        waiting: list[Rows] = []
        earliest_waiting = math.inf
        for block, horizon in zip(self._blocks(), self._still_to_come.tolist(), strict=False):
            waiting.append(block)
            earliest_waiting = block["time"].min(initial=earliest_waiting)
            if earliest_waiting >= horizon:
                continue
            rows = Rows.join(waiting)
            is_due = rows["time"] < horizon
            waiting = [rows.take(~is_due)]
            earliest_waiting = waiting[0]["time"].min(initial=math.inf)
            due = np.flatnonzero(is_due)
            yield rows.take(due[np.argsort(rows["time"][due], kind="stable")]), horizon

    def _earliest_readings(self) -> Rows:
        return next(_at_least((run for run, _ in self._in_time_order()), READINGS_JUDGED))

    def _row_parts(self) -> Iterator[Scans]:
        # Blocks are joined first, because those of a very wide table have few rows, and each part costs a look-up of
        # every receiver.
        for rows in _at_least(self._blocks(), _PART):
            for start in range(0, rows.count, _PART):
                yield row_scans(rows.take(slice(start, start + _PART)), self._reader.receivers, self._reader.budget)

    def _grouped_parts(self, grouping: Grouping) -> Iterator[Scans]:
        """Yield a long table's readings, grouped into scans, in parts.

        A scan is held back while later readings may still join it. So are all the scans that began after it.
        """
        scan_seconds = LONGEST_SCAN if grouping == "scan id" else 0.0
        waiting: list[Rows] = []
        for run, horizon in self._in_time_order():
            rows = Rows.join([*waiting, run])
            self._reader.budget.require(rows.count, why="so many of its readings come within a minute")
            scan = scan_numbers(rows, grouping)
            _, first_rows = np.unique(scan, return_index=True)
            complete_count = int(np.count_nonzero(rows["time"][first_rows] + scan_seconds <= horizon))
            waiting = [rows.take(scan >= complete_count)]
            # Yield the complete scans, `_PART` at a time.
            order = np.argsort(scan, kind="stable")
            edges = np.searchsorted(scan[order], [*range(0, complete_count, _PART), complete_count])
            for part in np.split(order, edges)[1:-1]:
                yield grouped_scans(rows.take(part), scan[part], self._reader.budget)

    def _window_parts(self, seconds: float, hold: float) -> Iterator[Scans]:
        """Yield the readings in parts, gathered into windows as a gateway would gather them."""
        budget = self._reader.budget
        windower = Windower(seconds, hold, pairs=budget.rows, windows=budget.rows)
        for run, horizon in self._in_time_order():
            for start in range(0, run.count, SMALL_ROWS):
                stop = start + SMALL_ROWS
                closed = _add_readings(windower, run.take(slice(start, stop)))
                closed += windower.close_due(run["time"][stop] if stop < run.count else horizon)
                if windower.shed:
                    raise budget.refusal("so many of its readings come within one window")
                closed.sort(key=lambda window: window.end)
                for first in range(0, len(closed), _PART):
                    yield _scans_of(closed[first : first + _PART])
        # Windows may still be open, because `_in_time_order` yields nothing for final blocks that hold no signal.
        closed = sorted(windower.close_due(math.inf), key=lambda window: window.end)
        if closed:
            yield _scans_of(closed)


def _at_least(blocks: Iterator[Rows], count: int) -> Iterator[Rows]:
    """Yield the blocks, joined into batches of at least `count` rows.

    The last batch may be shorter, and so may one that already has more than `SMALL_CELLS` signal strengths.
    """
    waiting: list[Rows] = []
    for block in blocks:
        waiting.append(block)
        if sum(rows.count for rows in waiting) >= count or sum(rows["rssi"].size for rows in waiting) > SMALL_CELLS:
            yield Rows.join(waiting)
            waiting = []
    if waiting:
        yield Rows.join(waiting)


def _add_readings(windower: Windower, rows: Rows) -> list[Window]:
    """Add the rows to the windower, and return the windows that they end."""
    readings = as_readings(rows)
    labels = readings.labels
    ended = map(windower.add, labels.device, rows["receiver"][:, 0], readings.rssi.tolist(), labels.time.tolist())
    return [window for window in ended if window]


def _scans_of(windows: list[Window]) -> Scans:
    """Return closed windows as scans with no positions."""
    receivers = tuple(dict.fromkeys(chain.from_iterable(window.rssi for window in windows)))
    column_of = {name: column for column, name in enumerate(receivers)}
    matrix = np.full((len(windows), len(receivers)), np.nan, dtype=np.float32)
    for row, window in enumerate(windows):
        matrix[row, [column_of[name] for name in window.rssi]] = list(window.rssi.values())
    nowhere = np.full((len(windows), 2), np.nan)
    labels = Labels(
        time=np.array([window.end for window in windows]),
        device=np.array([window.device for window in windows], dtype=object),
        position=nowhere,
        floor=nowhere[:, 0],
        spot=np.full(len(windows), "", dtype=object),
    )
    return Scans(receivers, matrix, labels, end_position=nowhere)
