"""Refuses a table that lacks a column, once, with all that it lacks and the flags that would mend it."""

import logging
from itertools import pairwise

from surefix._base import InputError
from surefix_calibrator._tables.column import Column
from surefix_calibrator._tables.layout import PLACE_ROLES, Layout
from surefix_calibrator._tables.names import role_and_unit
from surefix_calibrator._tables.options import TableOptions
from surefix_calibrator._tables.sheet import Sheet
from surefix_calibrator._tables.wording import flag, listed

log = logging.getLogger(__name__)

_Wanted = dict[str, Column | None]  # by role: the column that seems to hold it, if any does

_COLUMNS_NAMED = 16


def require_columns(sheet: Sheet, layout: Layout, options: TableOptions, *, positions: bool, signals: bool) -> None:
    """Raises InputError unless the table has the columns for `positions` and for `signals`, as each is needed."""
    _check_flags_matched(sheet, layout, options, positions)
    if options.ignore and not layout.ignored and not options.is_one_of_several and not options.positions:
        log.warning("%s: has no column %s to ignore", sheet.path, listed(list(map(repr, options.ignore)), "or"))
    wanted: _Wanted = {}
    if positions:
        wanted |= _missing_axes(layout)
    if signals:
        wanted |= _missing_for_readings(layout)
    if not layout.has_header and (wanted or (signals and not _is_described(layout, options))):
        raise InputError(f"{sheet.path}: {_about_no_header(layout, wanted)}{sheet.advice}")
    if not wanted:
        return
    sentences = [_about_rooms(layout, wanted) or _about_missing(layout, wanted)]
    if signals and not layout.is_long and not layout.slots and _lacks_only_minus(layout, options):
        sentences.append("The minus sign seems left off. If 67 stands for -67 dBm, and not for 67%, add --add-minus.")
    sentences.append(f"Its columns are {_all_names(layout)}.")
    raise InputError(f"{sheet.path}: {' '.join(sentences)}{sheet.advice}")


def _check_flags_matched(sheet: Sheet, layout: Layout, options: TableOptions, positions: bool) -> None:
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
            f"{sheet.path}: has no column for {listed(unmatched)}. Its columns are {_all_names(layout)}.{sheet.advice}"
        )


def _all_names(layout: Layout) -> str:
    if not layout.has_header:
        return f"numbered 1 to {len(layout.columns)}"
    return listed([column.title for column in layout.columns], most=_COLUMNS_NAMED)


def _unexplained(layout: Layout) -> list[Column]:
    """The columns that nothing is known about."""
    explained = {*layout.ignored, *layout.certain}
    return [column for column in layout.spare if column not in explained and not column.meaning.is_measurement]


def _missing_axes(layout: Layout) -> _Wanted:
    missing = [role for role in layout.axes if role not in layout.roles]
    if not missing:
        return {}
    numeric = [
        column
        for column in _unexplained(layout)
        if column.name and column.varies and column.holds_numbers and not column.could_be_receiver
    ]
    likely = [column for column in numeric if not column.holds_moments]
    # Counters and ids are whole numbers, and coordinates often are not.
    fractional = [column for column in likely if not all(map(float.is_integer, column.numbers))]
    if len(fractional) >= len(missing):
        likely = fractional
    if len(likely) < len(missing):
        return dict.fromkeys(missing)
    return dict(zip(missing, likely, strict=False))


def _missing_for_readings(layout: Layout) -> _Wanted:
    """What a table lacks that has only half of what makes it long."""
    if layout.is_long or layout.slots or len(layout.certain) > 1:
        return {}
    strengths = [column for column in layout.signals if column.holds_signals][:3]
    if "receiver" in layout.roles:
        return {"rssi": strengths[0] if strengths else None}
    if "rssi" not in layout.roles and (len(layout.signals) > 20 or len(strengths) not in (1, 2)):
        return {}
    # A column called "name", "label" or "id" may be the receivers' too.
    loose = [column for column in layout.spare if column not in layout.ignored]
    loose += [layout.roles[role] for role in ("room", "device") if role in layout.roles and layout.is_guessed(role)]
    if len(strengths) == 2:
        loose = _unexplained(layout)
    ids = [column for column in loose if _could_name_receivers(column)]
    ids.sort(key=lambda column: not column.holds_text)
    if "rssi" in layout.roles:
        return {"receiver": ids[0] if ids else None}
    if ids and (len(strengths) == 1 or ids[0].holds_addresses):
        return {"receiver": ids[0], "rssi": strengths[0]}
    if len(layout.signals) == 1 and not layout.certain and strengths[0].meaning.has_role("rssi"):
        return {"receiver": None}
    return {}


def _could_name_receivers(column: Column) -> bool:
    """A few values, which come again and again. What might be places must also change from row to row."""
    if not column.varies or column.could_be_receiver or len(column.values) > column.values.total() / 2:
        return False
    cells = column.cells
    changes_often = sum(before != after for before, after in pairwise(cells)) > 0.6 * len(cells)
    if column.holds_text:
        return not column.holds_moments and (changes_often or not column.meaning.has_role("room"))
    return changes_often and all(map(float.is_integer, column.numbers))


def _flags_for(layout: Layout, wanted: _Wanted) -> str:
    unknown = "NAME" if layout.has_header else "NUMBER"
    values = [f"{role}={layout.reference(column) if column else unknown}" for role, column in wanted.items()]
    return " ".join(flag("--column", value) for value in values)


def _about_missing(layout: Layout, wanted: _Wanted) -> str:
    roles = listed([repr(role) for role in wanted], "or")
    verb = "It seems to need" if all(wanted.values()) else "Say which they are with"
    text = f"has no {roles} column. {verb} {_flags_for(layout, wanted)}."
    if not wanted.keys().isdisjoint(layout.axes):
        text += " If the true positions are in another file, pass --positions FILE."
    return text + _if_wide(layout, wanted)


def _if_wide(layout: Layout, wanted: _Wanted) -> str:
    """The way on for a table that only looks half long."""
    if wanted.keys().isdisjoint(("receiver", "rssi")):
        return ""
    misleading = layout.roles.get("receiver") or layout.roles.get("rssi") or wanted["receiver"]
    if misleading is None:
        return f" If there is only one receiver, pass {flag('--column', f'rssi={layout.signals[0].name}')} instead."
    return f" If each receiver has a column of its own, pass {flag('--ignore', layout.reference(misleading))} instead."


def _about_rooms(layout: Layout, wanted: _Wanted) -> str | None:
    """For a table that says where in words. None for any other."""
    if layout.axes != ("x", "y") or wanted.get("x", True) is not None or wanted.get("y", True) is not None:
        return None
    worded = [column for column in _unexplained(layout) if column.holds_text and not column.holds_moments]
    worded = [column for column in worded if column not in wanted.values()]
    rooms = layout.roles.get("room") or layout.roles.get("spot") or next(iter(worded), None)
    if rooms is None:
        return None
    others = {role: column for role, column in wanted.items() if role not in layout.axes}
    examples = listed([repr(name) for name in list(rooms.values)[:3]])
    if rooms.holds_grid_cells:
        flags = _flags_for(layout, {"position": rooms} | others)
        return (
            f"has names such as {examples} under {rooms.title!r}, and no positions. If they are the cells of a grid, "
            f"pass {flags} and --scale METRES_PER_CELL. Otherwise give their x and y with --positions FILE."
        )
    if rooms not in layout.roles.values():
        others = {"room": rooms} | others
    return (
        f"has room names under {rooms.title!r}, such as {examples}, and no positions. A radius in metres needs the "
        "x and y of each scan. If each name is one spot, list them as name,x,y in a second file, and pass "
        f"{' '.join(['--positions FILE', _flags_for(layout, others)]).strip()}."
    )


def _is_described(layout: Layout, options: TableOptions) -> bool:
    """Whether flags or the survey say enough about a table with no header."""
    if layout.choices or options.positions:
        return True
    habits = options.habits
    if habits.width is None:
        return False
    # It may be the survey's receivers without their labels.
    return len(layout.columns) == habits.width - len(habits.columns)


def _about_no_header(layout: Layout, wanted: _Wanted) -> str:
    if (layout.is_ragged and not layout.slots) or not any(
        column.holds_signals or column.holds_unsigned_signals for column in layout.columns
    ):
        return (
            "no table header was found, and its lines do not look like rows of signal strengths. Surefix reads "
            "delimited text, .xlsx and JSON Lines; docs/tables.md shows their shapes."
        )
    moments = next((column for column in layout.spare if column.holds_moments), None)
    guessed = {role: column for role, column in layout.roles.items() if not layout.is_chosen(column)}
    wanted = wanted | guessed | ({"time": moments} if moments and "time" not in layout.roles else {})
    text = "no table header was found."
    if not wanted:
        return f"{text} Say what its columns are with --column ROLE=NUMBER; the others become ap001, ap002 and so on."
    verb = "It seems to need" if all(wanted.values()) else "Say which columns are which with"
    text += f" {verb} {_flags_for(layout, wanted)}."
    if sum(not column.could_be_receiver for column in layout.spare) > len(wanted):
        text += " Name any column of floors, buildings or devices in the same way."
    if "x" in wanted:
        text += " If the true positions are in another file, pass --positions FILE."
    return text


def _lacks_only_minus(layout: Layout, options: TableOptions) -> bool:
    if options.add_minus or options.habits.add_minus or any(column.holds_signals for column in layout.columns):
        return False
    return any(column.holds_unsigned_signals for column in layout.columns)
