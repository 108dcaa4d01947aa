"""Settles what a table's times leave open before any is read: the order of day and month, and days against seconds."""

import numpy as np

from surefix._base import InputError
from surefix._bundle import DateOrder
from surefix_calibrator._tables.layout import Layout
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.sheet import Sheet
from surefix_calibrator._tables.times import SECONDS_PER, find_date_order, is_time_of_day, needs_date_order
from surefix_calibrator._tables.wording import flag

# A spreadsheet counts days, and has 40,000 in 2009 and 60,000 in 2064.
_SPREADSHEET_DAYS = (40_000, 60_000)
_STEP_OF_A_SURVEY = 0.001  # days


def settle_time_column(sheet: Sheet, layout: Layout, options: TableOptions, notes: list[str]) -> DateOrder | None:
    """Return the order of day and month, if the table has dates with the year last. Raises InputError if it is unclear.

    Takes out of the layout a `date` that adds nothing to the `time`, and a `time` that scans can do without.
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
    # As days, most are less than 86 s apart; or all are whole seconds, written with the many digits that this takes.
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
