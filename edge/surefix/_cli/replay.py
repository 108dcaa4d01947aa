"""`surefix replay` publishes a recorded table, for a running gateway to answer."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from surefix._cli.flags.broker import add_broker_flags
from surefix._cli.flags.numbers import number_within
from surefix._cli.flags.tables import add_table_flags, table_options
from surefix._gateway.config import load_config
from surefix_calibrator._replay import publish_recording
from surefix_calibrator._tables import read_table

EXAMPLE = "surefix replay walk.csv --broker mqtt://127.0.0.1:1883"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument("file", type=Path, help="A table of scans or single readings.")
    parser.add_argument(
        "--rate",
        type=number_within(float, 0.01, 1e6),
        default=1000,
        help="Publish this many messages a second (default: 1000).",
    )
    add_broker_flags(parser)
    add_table_flags(parser)


def run(args: Namespace) -> None:
    """Read the table, and publish it as a recording."""
    config = load_config(args.config, vars(args))
    # A table with one reading in each row is published as single readings, even if the rows share times and could be
    # grouped into scans. Only the gateway knows how its bundle needs them grouped.
    table = read_table(args.file, replace(table_options(args), keep_readings=True), labeled=False)
    publish_recording(config, table.content, args.rate)
