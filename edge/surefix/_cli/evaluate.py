"""`surefix evaluate` measures a bundle's error and coverage on a labelled table."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from surefix._bundle import read_bundle
from surefix._cli.flags.live import add_live_flag
from surefix._cli.flags.tables import add_table_flags, table_options
from surefix._cli.output import print_json
from surefix._geometry import Site
from surefix_calibrator._evidence import evaluate_table, read_for

EXAMPLE = "surefix evaluate site.surefix check.csv"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument("bundle", type=Path, help="The bundle that `export` wrote.")
    parser.add_argument("file", type=Path, help="A table with true positions, recorded after the survey.")
    parser.add_argument("--site", type=Path, metavar="FILE", help="Give the figures for each room of this site file.")
    parser.add_argument("--json", action="store_true", help="Print the figures as JSON.")
    add_live_flag(parser)
    add_table_flags(parser)


def run(args: Namespace) -> None:
    """Print the figures."""
    bundle = read_bundle(args.bundle)
    site = Site(args.site) if args.site else None
    options = replace(table_options(args), sets_radius=False)
    table = read_for(bundle, args.file, options, labeled=True)
    result = evaluate_table(bundle, table, args.live, site)
    if args.json:
        print_json(result)
    else:
        print(result.in_words())
