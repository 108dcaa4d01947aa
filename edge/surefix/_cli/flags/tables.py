"""The flags of every command that reads a table."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path

from surefix._cli.flags.numbers import number_within
from surefix_calibrator._tables import ROLES, TableOptions, role_and_unit

_MARKER = number_within(float, -1e6, 1e6)
_SCALE = number_within(float, 1e-6, 1e6)


def add_table_flags(parser: ArgumentParser) -> None:
    """Add the flags that say how a table is to be read."""
    add = parser.add_argument_group("reading tables", "A bundle remembers how its survey was read.").add_argument
    add(
        "--column",
        type=_column_choice,
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help=f"Say which column, by name or by number from 1, has a role: {', '.join(ROLES)}. It may be repeated.",
    )
    add(
        "--ignore",
        action="append",
        default=[],
        metavar="COLUMN",
        help="Leave this column out, by name or by number. It may be repeated.",
    )
    add(
        "--only",
        type=_row_choice,
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="Read only the rows that have this value, such as those of one building. It may be repeated.",
    )
    add(
        "--scale",
        type=_scale,
        metavar="METRES_PER_UNIT",
        help="Turn x and y into metres, where they are pixels or grid steps. A fraction such as 1/15 will do.",
    )
    add(
        "--crs",
        type=str.lower,
        choices=("local", "wgs84", "epsg:3857"),
        help="Say whether x and y are metres (local), degrees (wgs84) or Web Mercator (epsg:3857).",
    )
    add(
        "--positions",
        type=Path,
        metavar="FILE",
        help="Take x, y and any floor from this file, row for row or by the names of the spots.",
    )
    add(
        "--not-heard",
        type=_markers,
        action="extend",
        metavar="DBM",
        help="Take these values, such as -105 or -105,-110, as not heard. With `none`, faint values are readings.",
    )
    add("--add-minus", action="store_true", help="Read 67 as -67 dBm, where the minus sign was left off.")
    add("--dates", choices=("day-first", "month-first"), help="Say how to read a date such as 01/02/2026.")
    add("--sheet", metavar="NAME", help="Read this sheet of a workbook, by name or by number (default: the first).")
    add("--encoding", help="Read the text in this encoding, such as cp1250.")
    add("--skip-bad-rows", action="store_true", help="Leave out the rows that cannot be read, and say how many.")


def table_options(args: Namespace) -> TableOptions:
    """Return the table reader's options, from the flags that `add_table_flags` added."""
    return TableOptions(
        crs=args.crs,
        not_heard=None if args.not_heard is None else tuple(args.not_heard),
        positions=args.positions,
        encoding=args.encoding,
        ignore=tuple(args.ignore),
        columns=tuple(args.column),
        scale=args.scale,
        add_minus=args.add_minus,
        sheet=args.sheet,
        dates=args.dates,
        only=tuple(args.only),
        skip_bad_rows=args.skip_bad_rows,
    )


def _markers(text: str) -> tuple[float, ...]:
    """Read the dBm values that stand for not heard, written as -105,-110 or as `none`."""
    if text.casefold() == "none":
        return ()
    return tuple(map(_MARKER, text.split(",")))


def _scale(text: str) -> float:
    """Read metres per unit, which may be written as 0.5, 0.5m or 1/15."""
    metres, _, units = text.partition("/")
    return _SCALE(metres.removesuffix("m")) / _SCALE(units or "1")


def _column_choice(text: str) -> tuple[str, str]:
    """Read ROLE=NAME, and return the role and the column."""
    role, _, column = text.partition("=")
    if not column.strip():
        raise ArgumentTypeError(f"{text!r} is not ROLE=NAME_OR_NUMBER, such as x=East or x=5")
    try:
        role_and_unit(role)
    except ValueError as cause:
        raise ArgumentTypeError(str(cause)) from None
    return role.strip().casefold(), column.strip()


def _row_choice(text: str) -> tuple[str, str]:
    """Read COLUMN=VALUE, and return the column and the value."""
    column, equals, value = text.partition("=")
    if not column.strip() or not equals:
        raise ArgumentTypeError(f"{text!r} is not COLUMN=VALUE, such as BuildingID=1")
    return column.strip(), value
