"""`surefix locate` prints a fix for each scan in a table."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

from surefix._bundle import read_bundle
from surefix._cli.flags.live import add_live_flag
from surefix._cli.flags.tables import add_table_flags, table_options
from surefix._geometry import Site
from surefix._locate import Engine, FixRecord, Tracker, fix_json
from surefix._signals import Scans
from surefix_calibrator._evidence import live_fixes_in_parts, scans_in_parts

EXAMPLE = "surefix locate site.surefix scans.csv"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument("bundle", type=Path, help="The bundle that `export` wrote.")
    parser.add_argument("file", type=Path, help="A table of scans or of single readings.")
    parser.add_argument("--site", type=Path, metavar="FILE", help="Add the rooms and georeference of this site file.")
    add_live_flag(parser)
    add_table_flags(parser)


def run(args: Namespace) -> None:
    """Print each fix as one line of JSON. The table is read in parts, so it may be larger than memory."""
    bundle = read_bundle(args.bundle)
    engine = Engine(bundle, Site(args.site) if args.site else None)
    parts = scans_in_parts(bundle, args.file, table_options(args))
    fixes = live_fixes_in_parts(engine, parts) if args.live else _fixes(engine, parts)
    for fix in fixes:
        sys.stdout.buffer.write(fix_json(fix) + b"\n")


def _fixes(engine: Engine, parts: Iterable[Scans]) -> Iterator[FixRecord]:
    """Yield the fixes of all the parts. They share one tracker, so a device's track goes on from part to part."""
    tracker = Tracker(engine.bundle)
    for scans in parts:
        yield from engine.table_fixes(scans, tracker)
