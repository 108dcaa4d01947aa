"""`surefix evaluate`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from surefix._bundle import read_bundle
from surefix._certify import evaluate_table, read_for
from surefix._cli.flags.tables import add_table_flags, table_options
from surefix._cli.output import print_json

EXAMPLE = "surefix evaluate site.surefix check.csv"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("bundle", type=Path)
    parser.add_argument("file", type=Path)
    parser.add_argument("--json", action="store_true")
    add_table_flags(parser)


def run(args: Namespace) -> None:
    bundle = read_bundle(args.bundle)
    table = read_for(bundle, args.file, table_options(args), labeled=True)
    result = evaluate_table(bundle, table)
    if args.json:
        print_json(result)
    else:
        print(result.in_words())
