"""Mends local times that start again at midnight, or that step back an hour when summer time ends.

Readings are sorted by time. Left as they are written, such times would mix readings from different places.
"""

import logging
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from surefix._base import Floats, InputError, Ints
from surefix_calibrator._tables.layout import Layout
from surefix_calibrator._tables.sheet import Sheet
from surefix_calibrator._tables.times import has_zone, is_time_of_day, is_written_out

log = logging.getLogger(__name__)

_HOUR = 3600.0
_DAY = 24 * _HOUR
_JITTER = 60.0  # seconds by which a log's rows may be out of order, because its receivers' messages are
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
    """Return the shifts that make a table's local times run on, or None if they need none.

    Raises InputError if the clock steps back an hour and the order of the rows does not show which came after.
    """
    column = layout.roles.get("time")
    if column is None:
        return None
    is_local = any(is_written_out(cell) and not has_zone(cell) for cell in column.values)
    lacks_dates = "date" not in layout.roles and all(map(is_time_of_day, column.values))
    if not is_local and not lacks_dates and layout.units["time"] != "days":
        return None
    lines, times, source = _read_times(sheet, layout, read_time)
    if len(times) < 2:
        return None

    # The rest looks at the rows in the order of recording, which is backwards in a log with the newest first.
    steps = np.diff(times)
    is_newest_first = np.count_nonzero(steps < 0) > 2 * np.count_nonzero(steps > 0) + 1
    recorded = slice(None, None, -1 if is_newest_first else 1)
    lines, times, source = lines[recorded], times[recorded], source[recorded]
    shift = _days_passed(times, source) * _DAY if lacks_dates else np.zeros(len(times))
    if shift.any():
        notes.append("its times have no dates, and are taken to run on past midnight")
    shift += _hour_put_back(sheet, lines, times + shift, source)
    if not shift.any():
        return None
    lines, shift = lines[recorded], shift[recorded]
    changes = np.flatnonzero(np.diff(shift, prepend=0.0))
    return ClockShifts(lines[changes], shift[changes])


def _read_times(sheet: Sheet, layout: Layout, read_time: Callable[[str], float]) -> tuple[Ints, Floats, Ints]:
    """Return the line and the time of each row that has one, and a number for its pair of device and receiver."""
    roles = layout.roles
    time_columns = [roles[role].index for role in ("date", "time") if role in roles]
    source_columns = [roles[role].index for role in ("device", "receiver") if role in roles]
    read_time = lru_cache(maxsize=256)(read_time)
    numbers: dict[int, int] = {}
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
            source.append(numbers.setdefault(pair, len(numbers)))
    return np.asarray(lines), np.asarray(times), np.asarray(source)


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

    # The times of one night leave most of the day empty, in whatever order the rows are.
    runs_through_day = (steps >= -_JITTER).all() and gap_at_midnight > _HOUR
    if gaps.max() > _DAY / 2 and not runs_through_day:
        return np.asarray(times < distinct[gaps.argmax()], dtype=np.float64)

    # In a longer recording, only the order of the rows shows the days.
    is_in_order = np.mean(steps < -_JITTER) <= _FEW_STEPS_BACK
    if not is_in_order or not (own_steps < -_DAY / 2).any():
        return np.zeros(len(times))
    # A row that was logged late, just after midnight, belongs to the day before.
    crossings = (steps < -_DAY / 2).astype(np.float64) - (steps > _DAY - _JITTER)
    return np.append(0.0, np.cumsum(crossings))


def _hour_put_back(sheet: Sheet, lines: Ints, times: Floats, source: Ints) -> Floats:
    """Return an hour for each row after the clock was put back, and 0 for the others. Warn of other steps back."""
    no_shift = np.zeros(len(times))
    own_steps, rows = _source_steps(times, source)
    is_back = own_steps < -_JITTER
    steps_back_per_source = np.bincount(source[rows[is_back]]).max(initial=0)
    if not is_back.any() or (steps_back_per_source > 1 and is_back.mean() > _FEW_STEPS_BACK):
        return no_shift

    # The step falls short of an hour by the time between two readings.
    longest_pause = max(2 * _JITTER, 3 * float(np.median(own_steps)))
    is_an_hour = is_back & (own_steps > -_HOUR - _JITTER) & (own_steps < longest_pause - _HOUR)
    if not is_an_hour.any():
        log.warning(
            "%s, %s %d: the time steps back by %s s, and rows are taken in the order of their times. If the clock "
            "was changed or another day began, write the times with their dates and offsets, or as Unix time",
            sheet.path,
            sheet.row_word,
            lines[rows[is_back][0]],
            f"{-own_steps[is_back][0]:,.0f}",
        )
        return no_shift

    steps = np.diff(times)
    changes = np.flatnonzero(steps < -_JITTER)
    if len(changes) != 1 or steps[changes[0]] < -_HOUR - _JITTER:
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
