"""`surefix demo`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from surefix._cli.flags.numbers import seed_number
from surefix._cli.flags.tables import add_table_flags, table_options

EXAMPLE = "surefix demo --keep-running"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--survey", type=Path, metavar="FILE", help="a real survey instead of the simulated site")
    add("--scans", type=Path, metavar="FILE", help="labelled scans of that site to stream")
    add("--keep-running", action="store_true", help="go on streaming, to watch the map, until Ctrl-C")
    add("--seed", type=seed_number, default=0)
    add_table_flags(parser)


def run(args: Namespace) -> None:
    from surefix_export._demo import Demo, run_demo

    run_demo(Demo(args.survey, args.scans, table_options(args), args.seed, args.keep_running))
