"""`surefix recalibrate` certifies a bundle's model again, on new labels or unlabelled scans."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from surefix._base import InputError, check_writable
from surefix._bundle import read_bundle, write_bundle
from surefix._cli.flags.tables import add_table_flags, table_options
from surefix_calibrator._evidence import read_for, recalibrated

EXAMPLE = "surefix recalibrate site.surefix --calibration walk.csv -o site.surefix"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's flags."""
    add = parser.add_argument
    add("bundle", type=Path, help="The bundle whose model is kept.")
    add(
        "file",
        type=Path,
        nargs="?",
        help="Unlabelled scans, by which faulty receivers are ignored and the radius is adjusted.",
    )
    add(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="Certify on these fresh labelled spots, or this check walk. With unlabelled scans, new receivers join.",
    )
    add("-o", "--output", type=Path, required=True, metavar="NEW", help="The bundle to write; it may be the old one.")
    add_table_flags(parser)


def run(args: Namespace) -> None:
    """Write the new bundle, and print its certificate."""
    inputs = [path for path in (args.file, args.calibration) if path]
    if not inputs:
        raise InputError("Nothing to recalibrate on. Give a file of unlabelled scans, or --calibration FILE.")
    check_writable(args.output, inputs)
    bundle = read_bundle(args.bundle)
    options = table_options(args)
    labels = None
    if args.calibration:
        labels = read_for(bundle, args.calibration, options, labeled=True)
        options = replace(options, positions=None)  # --positions belongs to the labelled file alone
    pool = read_for(bundle, args.file, options, labeled=False) if args.file else None
    bundle = recalibrated(bundle, pool, labels)
    write_bundle(bundle, args.output)
    print(bundle.certificate.in_words())
