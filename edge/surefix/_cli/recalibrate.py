"""`surefix recalibrate`."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from surefix._base import InputError, check_writable
from surefix._bundle import read_bundle, write_bundle
from surefix._certify import read_for, with_labels, with_pool
from surefix._cli.flags.tables import add_table_flags, table_options

EXAMPLE = "surefix recalibrate site.surefix --calibration walk.csv -o site.surefix"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("bundle", type=Path)
    add("file", type=Path, nargs="?", help="unlabelled scans")
    add(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="fresh labelled scans, which also reset the drift reference",
    )
    add("-o", "--output", type=Path, required=True, metavar="NEW")
    add_table_flags(parser)


def run(args: Namespace) -> None:
    inputs = [path for path in (args.file, args.calibration) if path]
    if not inputs:
        raise InputError("Nothing to recalibrate on. Give a file of unlabelled scans, or --calibration FILE.")
    check_writable(args.output, inputs)
    bundle = read_bundle(args.bundle)
    options = table_options(args)
    if args.calibration:
        bundle = with_labels(bundle, read_for(bundle, args.calibration, options, labeled=True))
        options = replace(options, positions=None)
    if args.file:
        bundle = with_pool(bundle, read_for(bundle, args.file, options, labeled=False))
    write_bundle(bundle, args.output)
    print(bundle.certificate.in_words())
