"""`surefix locate`."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from surefix._bundle import read_bundle
from surefix._certify import read_for, scans_for
from surefix._cli.flags.tables import add_table_flags, table_options
from surefix._geometry import Site
from surefix._locate import Engine, fix_json

EXAMPLE = "surefix locate site.surefix scans.csv"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("bundle", type=Path)
    parser.add_argument("file", type=Path)
    parser.add_argument("--site", type=Path, metavar="FILE", help="rooms and a georeference")
    add_table_flags(parser)


def run(args: Namespace) -> None:
    bundle = read_bundle(args.bundle)
    engine = Engine(bundle, Site(args.site) if args.site else None)
    table = read_for(bundle, args.file, table_options(args), labeled=False)
    for fix in engine.table_fixes(scans_for(bundle, table)):
        sys.stdout.buffer.write(fix_json(fix) + b"\n")
