"""Mends local times that start again at midnight, or that step back an hour when summer time ends.

Readings are sorted by time. Left as they are written, such times would mix readings from different places.
"""

import logging
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from surefix._base import Bools, Floats, InputError, Ints
from surefix_calibrator._tables.layout import Layout
from surefix_calibrator._tables.sheet import Sheet
from surefix_calibrator._tables.times import has_zone, is_time_of_day, is_written_out

log = logging.getLogger(__name__)

_HOUR = 3600.0
_DAY = 24 * _HOUR
_LONGEST_COUNT = 1e8  # seconds; a smaller time is a counter, such as uptime, and not Unix time
JITTER = 60.0  # seconds by which a log's rows may be out of order, because messages arrive out of order
_FEW_STEPS_BACK = 0.05  # a file with a larger share of steps back is not in the order of its times at all


@dataclass(frozen=True)
class ClockShifts:
    """Holds the seconds to add to a table's times. Each shift applies from its line until the next one's."""

    lines: Ints
    seconds: Floats

    def at(self, lines: Ints) -> Floats:
        """Return the shift of the time on each of these lines."""
        return np.append(0.0, self.seconds)[np.searchsorted(self.lines, lines, side="right")]


def find_clock_shifts(
    sheet: Sheet, layout: Layout, read_time: Callable[[str], float], notes: list[str]
) -> ClockShifts | None:
    """Return the shifts that keep local times rising past midnight or a clock change, or None if none are needed.

    Raises InputError if the clock steps back an hour, and the order of the rows does not show which rows were recorded
    after the change.
    """
    if not _has_local_times(layout):
        return None
    lines, times, source = _read_times(sheet, layout, read_time)
    if len(times) < 2:
        return None
    shift = _days_passed(times, source) * _DAY if _lacks_dates(layout) else np.zeros(len(times))
    if shift.any():
        notes.append("its times have no dates, and are taken to run on past midnight")
    shift += _hour_put_back(sheet, lines, times + shift, source)
    if not shift.any():
        return None
    in_file_order = np.argsort(lines, kind="stable")
    lines = lines[in_file_order]
    shift = shift[in_file_order]
    rows_with_new_shift = np.flatnonzero(np.diff(shift, prepend=0.0))
    return ClockShifts(lines[rows_with_new_shift], shift[rows_with_new_shift])


def warn_of_steps_back(sheet: Sheet, layout: Layout, read_time: Callable[[str], float]) -> None:
    """Warn if numeric or zoned times jump backwards, as a counter of seconds does after midnight or a restart.

    Unlike local times, these are never corrected. Unix times draw a warning only for a jump of an hour, which shows
    that they were converted from local times. Any other jump in Unix times means that recordings were joined, and
    sorting the rows puts that right.
    """
    if _has_local_times(layout):
        return
    lines, times, source = _read_times(sheet, layout, read_time)
    steps, rows, is_an_hour = _steps_back(times, source)
    is_suspect = is_an_hour | (times[rows] < _LONGEST_COUNT)
    if is_suspect.any():
        _warn_of_step(sheet, lines[rows[is_suspect][0]], steps[is_suspect][0])


def _has_local_times(layout: Layout) -> bool:
    """Return whether the table's times are those of a wall clock, with no offset from UTC."""
    column = layout.roles.get("time")
    if column is None:
        return False
    lacks_zone = any(is_written_out(cell) and not has_zone(cell) for cell in column.values)
    return lacks_zone or _lacks_dates(layout) or layout.units["time"] == "days"


def _lacks_dates(layout: Layout) -> bool:
    return "date" not in layout.roles and all(map(is_time_of_day, layout.roles["time"].values))


def _read_times(sheet: Sheet, layout: Layout, read_time: Callable[[str], float]) -> tuple[Ints, Floats, Ints]:
    """Return the line, the time and the source of each row that has a time, in the order of recording.

    A source is a pair of device and receiver. The order is backwards in a log that has its newest row first.
    """
    roles = layout.roles
    time_columns = [roles[role].index for role in ("date", "time") if role in roles]
    source_columns = [roles[role].index for role in ("device", "receiver") if role in roles]
    read_time = lru_cache(maxsize=256)(read_time)
    source_numbers: dict[int, int] = {}
    lines, times, source = array("i"), array("d"), array("i")
    for line, cells in sheet.rows():
        try:
            time = read_time(" ".join(cells[index] for index in time_columns))
            pair = hash(tuple(cells[index] for index in source_columns))
        except (ValueError, IndexError):
            continue  # the parser reports it
        if not np.isnan(time):
            lines.append(line)
            times.append(time)
            source.append(source_numbers.setdefault(pair, len(source_numbers)))
    steps = np.diff(times)
    is_newest_first = np.count_nonzero(steps < 0) > 2 * np.count_nonzero(steps > 0) + 1
    recording_order = slice(None, None, -1 if is_newest_first else 1)
    return np.asarray(lines)[recording_order], np.asarray(times)[recording_order], np.asarray(source)[recording_order]


def _source_steps(times: Floats, source: Ints) -> tuple[Floats, Ints]:
    """Return the seconds from each row to the next one of the same source, and that next row."""
    order = np.argsort(source, kind="stable")
    is_same = np.diff(source[order]) == 0
    return np.diff(times[order])[is_same], order[1:][is_same]


def _days_passed(times: Floats, source: Ints) -> Floats:
    """Return how many midnights have passed before each of these times of day."""
    steps = np.diff(times)
    own_steps, _ = _source_steps(times, source)
    distinct = np.unique(times)
    gaps = np.diff(distinct, prepend=distinct[0])
    gap_at_midnight = _DAY - np.ptp(distinct)

    # A recording of one night leaves a gap of over half a day in its times, whatever the order of the rows. The times
    # below that gap were recorded after midnight.
    runs_through_day = (steps >= -JITTER).all() and gap_at_midnight > _HOUR
    if gaps.max() > _DAY / 2 and not runs_through_day:
        return np.asarray(times < distinct[gaps.argmax()], dtype=np.float64)

    # In a longer recording, only the order of the rows shows the days.
    is_in_order = np.mean(steps < -JITTER) <= _FEW_STEPS_BACK
    if not is_in_order or not (own_steps < -_DAY / 2).any():
        return np.zeros(len(times))
    # A row that was logged late, just after midnight, belongs to the day before.
    crossings = (steps < -_DAY / 2).astype(np.float64) - (steps > _DAY - JITTER)
    return np.append(0.0, np.cumsum(crossings))


def _steps_back(times: Floats, source: Ints) -> tuple[Floats, Ints, Bools]:
    """Return each step back in a source's times: its seconds, the row after it, and whether it is about an hour.

    If the rows are not in time order at all, no steps are returned.
    """
    steps, rows = _source_steps(times, source)
    is_back = steps < -JITTER
    most_for_one_source = np.bincount(source[rows[is_back]]).max(initial=0)
    if most_for_one_source > 1 and is_back.mean() > _FEW_STEPS_BACK:
        is_back[:] = False
    # The step falls short of an hour by the time between two readings.
    usual_step = float(np.median(steps)) if len(steps) else 0.0
    longest_pause = max(2 * JITTER, 3 * usual_step)
    is_an_hour = (steps > -_HOUR - JITTER) & (steps < longest_pause - _HOUR)
    return steps[is_back], rows[is_back], is_an_hour[is_back]


def _warn_of_step(sheet: Sheet, line: int, seconds: float) -> None:
    """Warn that the time steps back by so many seconds at this line."""
    log.warning(
        "%s, %s %d: the time steps back by %s s, and rows are taken in the order of their times. If the clock "
        "was changed or another day began, write the times with their dates and true offsets, or as Unix time",
        sheet.path,
        sheet.row_word,
        line,
        f"{-seconds:,.0f}",
    )


def _hour_put_back(sheet: Sheet, lines: Ints, times: Floats, source: Ints) -> Floats:
    """Return the seconds to add to each row's time: an hour after the clock was put back, and otherwise 0.

    Logs a warning if the time steps back. Raises InputError if it steps back an hour, but not at one clear row.
    """
    seconds, rows, is_an_hour = _steps_back(times, source)
    if not is_an_hour.any():
        if len(rows):
            _warn_of_step(sheet, lines[rows[0]], seconds[0])
        return np.zeros(len(times))

    steps = np.diff(times)
    changes = np.flatnonzero(steps < -JITTER)
    if len(changes) != 1 or steps[changes[0]] < -_HOUR - JITTER:
        raise InputError(
            f"{sheet.path}, {sheet.row_word} {lines[rows[is_an_hour][0]]}: the time steps back an hour, as when "
            "summer time ends, so readings from different moments would be mixed. Write the times with their "
            "offsets, such as 2026-10-25T02:30:00+01:00, or as Unix time."
        )
    log.warning(
        "%s, %s %d: the time steps back an hour, as when summer time ends. An hour is added to the times from then "
        "on, so that they stay in order",
        sheet.path,
        sheet.row_word,
        lines[changes[0] + 1],
    )
    return np.where(np.arange(len(times)) > changes[0], _HOUR, 0.0)
