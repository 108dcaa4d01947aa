"""The flags of every command that reads a table."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from surefix._cli.flags.numbers import number_within
from surefix._tables import TableOptions


def _markers(text: str) -> tuple[float, ...]:
    return () if text == "none" else tuple(map(number_within(float, -1e6, 1e6), text.split(",")))


def add_table_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading tables").add_argument
    add(
        "--crs",
        type=str.lower,
        choices=("local", "wgs84", "epsg:3857"),
        help="what x and y are; local is metres",
    )
    add("--not-heard", type=_markers, metavar="DBM", help="values that mean not heard, such as -105; or none")
    add(
        "--positions",
        type=Path,
        metavar="FILE",
        help="x, y and floor for a file of signal strengths, row for row",
    )
    add("--encoding", help="the text encoding, such as cp1250")
    add("--ignore", action="append", default=[], metavar="COLUMN", help="leave a column out (repeatable)")


def table_options(args: Namespace) -> TableOptions:
    return TableOptions(args.crs, args.not_heard, args.positions, args.encoding, tuple(args.ignore))
