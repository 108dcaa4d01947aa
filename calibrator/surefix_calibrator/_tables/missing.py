"""Refuses a table that lacks a column, and says in one message all that it lacks.

A column is suggested only where its name or its cells show what it is. Otherwise the columns are listed, and the user
is asked, because a wrong suggestion that is followed gives wrong positions that are still certified.
"""

import logging

from surefix._base import InputError
from surefix_calibrator._tables.axis_names import find_axis_pair
from surefix_calibrator._tables.column import Column
from surefix_calibrator._tables.layout import PLACE_ROLES, Layout
from surefix_calibrator._tables.names import role_and_unit
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.sheet import Sheet
from surefix_calibrator._tables.wording import flag, listed

log = logging.getLogger(__name__)

_Wanted = dict[str, Column | None]  # for each missing role, the column that evidently holds it, or None

_MOST_COLUMNS_IF_LONG = 20  # a table with more columns that may be receivers is wide
_OTHER_FILE = "If the true positions are in another file, pass --positions FILE."


def require_columns(sheet: Sheet, layout: Layout, options: TableOptions, *, positions: bool, signals: bool) -> None:
    """Raise InputError unless the table has the columns for `positions` and for `signals`, as each is needed."""
    _check_flags_matched(sheet, layout, options, positions)
    if options.ignore and not layout.ignored and not options.is_one_of_several and not options.positions:
        log.warning("%s: has no column %s to ignore", sheet.path, listed(list(map(repr, options.ignore)), "or"))
    for_axes = _missing_axes(layout) if positions else {}
    for_readings = _missing_for_readings(layout) if signals else {}
    wanted = for_axes | for_readings
    needs_column_flags = not layout.has_header and signals and not _is_described(layout, options)
    if not wanted and not needs_column_flags:
        return

    if layout.has_header:
        sentences = [_about_axes(layout, for_axes), _about_readings(layout, for_readings)]
    else:
        if signals:
            _require_signal_rows(sheet, layout)
        sentences = [_about_no_header(layout, wanted)]
    sentences.append(f"Its columns are {layout.in_words()}.")
    text = " ".join(filter(None, sentences))
    raise InputError(f"{sheet.path}: {text.removeprefix('It ')}{sheet.advice}")


def _check_flags_matched(sheet: Sheet, layout: Layout, options: TableOptions, positions: bool) -> None:
    """Raise InputError if a flag names a column that the table lacks. Among several tables, only warn."""
    unmatched = [
        flag("--column", f"{role}={reference}")
        for role, reference in layout.unmatched
        if positions or role_and_unit(role)[0] not in PLACE_ROLES
    ]
    unmatched += [flag("--only", f"{name}={value}") for name, value in options.only if layout.find(name) is None]
    if unmatched and options.is_one_of_several:
        log.warning("%s: has no column for %s, so that is not applied to it", sheet.path, listed(unmatched))
    elif unmatched:
        raise InputError(
            f"{sheet.path}: has no column for {listed(unmatched)}. Its columns are {layout.in_words()}.{sheet.advice}"
        )


def _unexplained(layout: Layout) -> list[Column]:
    """Return the columns that have no role, and are not ignored, known receivers or other known measurements."""
    explained = {*layout.ignored, *layout.certain}
    return [column for column in layout.spare if column not in explained and not column.meaning.is_measurement]


def _missing_axes(layout: Layout) -> _Wanted:
    """Return the position roles that the table lacks, each with the column that evidently holds it, or None."""
    missing = [role for role in layout.axes if role not in layout.roles]
    if len(missing) == 2:
        pair = find_axis_pair(_unexplained(layout), layout.roles.get("receiver"))
        if pair:
            return dict(pair)
    return dict.fromkeys(missing)


def _missing_for_readings(layout: Layout) -> _Wanted:
    """Return which of the roles `receiver` and `rssi` are missing from a table that seems to have a reading per row.

    Each role maps to the column that evidently holds it, or to None. The result is empty if the table has both roles,
    has slots, or seems to be wide.
    """
    if layout.is_long or layout.slots or len(layout.certain) > 1:
        return {}
    strengths = [column for column in layout.signals if column.holds_signals]
    only_strength = strengths[0] if len(strengths) == 1 else None
    if "receiver" in layout.roles:
        return {"rssi": only_strength}

    addresses = [column for column in _unexplained(layout) if column.varies and column.holds_addresses]
    only_address = addresses[0] if len(addresses) == 1 else None
    if "rssi" in layout.roles:
        return {"receiver": only_address}
    # Neither role was found. The table seems long only if it is narrow, and has one or two columns of dBm.
    if len(layout.signals) > _MOST_COLUMNS_IF_LONG or len(strengths) not in (1, 2):
        return {}
    if addresses:
        return {"receiver": only_address, "rssi": only_strength}
    if len(layout.signals) == 1 and not layout.certain and strengths[0].meaning.has_role("rssi"):
        return {"receiver": None}
    return {}


def _request(layout: Layout, wanted: _Wanted) -> str:
    """Return a sentence with the flags for these roles. A role with no evident column gets a placeholder."""
    placeholder = "NAME" if layout.has_header else "NUMBER"
    values = [f"{role}={layout.reference(column) if column else placeholder}" for role, column in wanted.items()]
    flags = " ".join(flag("--column", value) for value in values)
    return f"It seems to need {flags}." if all(wanted.values()) else f"Say which they are with {flags}."


def _about_axes(layout: Layout, wanted: _Wanted) -> str:
    """Return the advice for a table that lacks a column of positions."""
    if not wanted:
        return ""
    if len(wanted) == 1 or all(wanted.values()):
        return f"It has no {listed(list(map(repr, wanted)), 'or')} column. {_request(layout, wanted)} {_OTHER_FILE}"
    rooms = layout.roles.get("room") or layout.roles.get("spot")
    if rooms is not None and rooms.holds_text:
        return _about_rooms(layout, rooms)
    return (
        "It has no positions: no columns are named x and y, or longitude and latitude. If two of them do hold the "
        "true positions, pass --column x=NAME --column y=NAME, or for degrees --column longitude=NAME "
        f"--column latitude=NAME. {_OTHER_FILE}"
    )


def _about_rooms(layout: Layout, rooms: Column) -> str:
    """Return the advice for a table that says in words where each scan was taken."""
    examples = listed([repr(name) for name in list(rooms.values)[:3]])
    return (
        f"It has room names under {rooms.title!r}, such as {examples}, and no positions. A radius in metres needs the "
        "x and y of each scan. If two columns hold them, pass --column x=NAME --column y=NAME. If each name is one "
        "spot, list them as name,x,y in a second file, and pass --positions FILE. If the names are a grid's cells, "
        "such as C07, pass --column position=NAME and --scale METRES_PER_CELL."
    )


def _about_readings(layout: Layout, wanted: _Wanted) -> str:
    """Return the advice for a long table that lacks its column of receivers or of dBm."""
    if not wanted:
        return ""
    advice = f"It has no {listed(list(map(repr, wanted)), 'or')} column. {_request(layout, wanted)}"
    # The table may really be wide. Find the column that made it look long, to advise on that case too.
    sign_of_long = layout.roles.get("receiver") or layout.roles.get("rssi") or wanted["receiver"]
    # If that column holds no dBm, as with ids, a wide table can do without it.
    if sign_of_long is not None and not sign_of_long.holds_signals:
        ignore_flag = flag("--ignore", layout.reference(sign_of_long))
        return f"{advice} If each receiver has a column of its own, pass {ignore_flag} instead."
    # Otherwise the column of dBm may be one receiver's own, or a summary of the other receivers' columns.
    dbm_column = sign_of_long or next(column for column in layout.signals if column.holds_signals)
    as_receiver_flag = flag("--column", f"rssi={layout.reference(dbm_column)}")
    advice += f" If {dbm_column.title!r} holds the signals of only one receiver, pass {as_receiver_flag} instead."
    if dbm_column is sign_of_long and len(layout.signals) > 1:
        advice += f" If it only sums up the other columns, pass {flag('--ignore', layout.reference(dbm_column))}."
    return advice


def _is_described(layout: Layout, options: TableOptions) -> bool:
    """Return whether the flags or the survey say enough about a table with no header."""
    if layout.choices or options.positions:
        return True
    habits = options.habits
    if habits.width is None:
        return False
    # The table is understood if it is as wide as the survey without the survey's label columns.
    return len(layout.columns) == habits.width - len(habits.columns)


def _require_signal_rows(sheet: Sheet, layout: Layout) -> None:
    """Raise InputError unless a file with no header looks like rows of signal strengths."""
    has_signals = any(column.holds_signals or column.holds_unsigned_signals for column in layout.columns)
    if not has_signals or (layout.is_ragged and not layout.slots):
        raise InputError(
            f"{sheet.path}: no table header was found, and its lines do not look like rows of signal strengths. "
            f"Surefix reads delimited text, .xlsx and JSON Lines; docs/tables.md shows their shapes.{sheet.advice}"
        )


def _about_no_header(layout: Layout, wanted: _Wanted) -> str:
    """Return the advice for a table with no header."""
    # Ask for flags even for the roles that were guessed from the cells, because a bundle remembers only flags.
    evident = {role: column for role, column in layout.roles.items() if not layout.is_chosen(column)}
    moments = [column for column in layout.spare if column.holds_moments]
    if len(moments) == 1 and "time" not in layout.roles:
        evident["time"] = moments[0]
    wanted = wanted | evident
    text = "no table header was found."
    if not wanted:
        return f"{text} Say what its columns are with --column ROLE=NUMBER; the others become ap001, ap002 and so on."
    text += f" {_request(layout, wanted)}"
    if "x" in wanted:
        text += " For degrees, name longitude and latitude in place of x and y."
        text += f" Name any column of floors, buildings or devices in the same way. {_OTHER_FILE}"
    return text
