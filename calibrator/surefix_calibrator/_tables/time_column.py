"""Resolves ambiguous times before rows are parsed: whether the day or month is first, and if numbers count days."""

import numpy as np

from surefix._base import InputError
from surefix._bundle import DateOrder
from surefix_calibrator._tables.layout import Layout
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.sheet import Sheet
from surefix_calibrator._tables.times import SECONDS_PER, find_date_order, is_time_of_day, needs_date_order
from surefix_calibrator._tables.wording import flag

# A spreadsheet stores a date as a count of days, which is 40,000 in 2009 and 60,000 in 2064.
_SPREADSHEET_DAYS = (40_000, 60_000)
_STEP_OF_A_SURVEY = 0.001  # days


def settle_time_column(sheet: Sheet, layout: Layout, options: TableOptions, notes: list[str]) -> DateOrder | None:
    """Return the order of day and month for the table's dates, or None if no order is needed or given.

    It also removes roles from the layout: `date`, unless the time column holds bare times of day, and `time`, if that
    column is empty.

    Raises InputError if the order is ambiguous. But if the rows are whole scans and the time column was only guessed,
    the times are dropped instead.
    """
    roles = layout.roles
    time = roles.get("time")
    if time is None or not any(map(is_time_of_day, time.values)):
        roles.pop("date", None)
    if time is None:
        return None
    if not time.values:
        del roles["time"]
        return None
    _refuse_day_numbers(sheet, layout)

    # Take the order of day and month from the flag, or else from the dates themselves, or else from the survey.
    dates = roles.get("date", time)
    example = next(filter(needs_date_order, dates.values), None)
    if example is None:
        return options.dates
    cells = (row[dates.index] for _, row in sheet.rows() if dates.index < len(row))
    order = options.dates or find_date_order(cells) or options.habits.dates
    if order:
        notes.append(f"dates read {order.replace('-', ' ')}")
        return order
    doubt = f"dates such as {example!r} may have the day or the month first"
    if layout.is_long or not layout.is_guessed("time"):
        raise InputError(f"{sheet.path}: {doubt}. Pass --dates day-first or --dates month-first.")
    notes.append(f"times not used, as {doubt} (--dates settles it)")
    del roles["time"]
    roles.pop("date", None)
    return None


def _refuse_day_numbers(sheet: Sheet, layout: Layout) -> None:
    """Raise InputError if times with no unit look like a spreadsheet's count of days."""
    time = layout.roles["time"]
    numbers = np.array(sorted(time.numbers))
    if layout.units["time"] in SECONDS_PER or len(numbers) < 2:
        return
    first, last = _SPREADSHEET_DAYS
    # There are two signs that the numbers count days. Most are less than 0.001 (86 s) apart. Or all have many decimals,
    # and come to whole seconds when read as days.
    seconds = numbers * SECONDS_PER["days"]
    are_whole_seconds = (abs(seconds - seconds.round()) < 0.05).all() and (numbers != numbers.round(4)).any()
    are_close = np.median(np.diff(numbers)) < _STEP_OF_A_SURVEY
    are_dates = first < numbers[0] and numbers[-1] < last and (are_close or are_whole_seconds)
    are_times_of_day = numbers[0] >= 0 and numbers[-1] < 1 and are_whole_seconds
    if are_dates or are_times_of_day:
        name = layout.reference(time)
        raise InputError(
            f"{sheet.path}: time {next(iter(time.values))!r} may count days, as spreadsheets do. "
            f"Pass {flag('--column', f'time_days={name}')} if so, or {flag('--column', f'time_s={name}')} for seconds."
        )
