"""`surefix locate`."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from surefix._bundle import read_bundle
from surefix._certify import read_for, scans_for
from surefix._cli.flags.live import add_live_flag
from surefix._cli.flags.tables import add_table_flags, table_options
from surefix._gateway.core import live_fixes
from surefix._geometry import Site
from surefix._locate import Engine, fix_json

EXAMPLE = "surefix locate site.surefix scans.csv"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("bundle", type=Path, help="The bundle that `export` wrote.")
    parser.add_argument("file", type=Path, help="A table of scans or of single readings.")
    parser.add_argument("--site", type=Path, metavar="FILE", help="Add the rooms and georeference of this site file.")
    add_live_flag(parser)
    add_table_flags(parser)


def run(args: Namespace) -> None:
    bundle = read_bundle(args.bundle)
    engine = Engine(bundle, Site(args.site) if args.site else None)
    scans = scans_for(bundle, read_for(bundle, args.file, table_options(args), labeled=False))
    for fix in live_fixes(engine, scans) if args.live else engine.table_fixes(scans):
        sys.stdout.buffer.write(fix_json(fix) + b"\n")
