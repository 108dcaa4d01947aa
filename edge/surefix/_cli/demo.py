"""`surefix demo` trains, serves and streams scans on a simulated site, or on a real survey."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from surefix._cli.flags.numbers import seed_number
from surefix._cli.flags.tables import add_table_flags, table_options

log = logging.getLogger(__name__)
EXAMPLE = "surefix demo --keep-running"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's flags."""
    add = parser.add_argument
    add("--keep-running", action="store_true", help="Go on until Ctrl-C, so that the map stays open.")
    add("--survey", type=Path, metavar="FILE", help="Train on this real survey, and not on a simulated site.")
    add("--scans", type=Path, metavar="FILE", help="Stream these labelled scans of the site that --survey describes.")
    add("--seed", type=seed_number, default=0, help="Start the random choices from this number (default: 0).")
    add_table_flags(parser)


def run(args: Namespace) -> None:
    """Run the demo."""
    log.info("Loading the training libraries, which can take a while the first time")
    from surefix_export._demo import Demo, run_demo

    demo = Demo(
        survey=args.survey,
        scans=args.scans,
        options=table_options(args),
        seed=args.seed,
        keep_running=args.keep_running,
    )
    run_demo(demo)
