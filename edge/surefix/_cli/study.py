"""`surefix study`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from surefix._cli.flags.numbers import add_promise_flags, number_within
from surefix._cli.flags.tables import add_table_flags, table_options
from surefix._tables import read_table

EXAMPLE = "surefix study survey.csv -o study --quick"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path)
    add("-o", "--output", type=Path, required=True, metavar="DIR")
    add("--trials", type=number_within(int, 1, 100_000), help="default: 100, or 4 with --quick")
    add("--quick", action="store_true", help="a rough run, with few trials, settings and unlabelled scans")
    add_promise_flags(parser)
    add_table_flags(parser)


def run(args: Namespace) -> None:
    from surefix_calibrator._study import run_study, study_design

    table = read_table(args.file, table_options(args), labeled=True)
    design = study_design(args.quick, args.alpha, args.delta, args.seed)
    trials = args.trials or (4 if args.quick else 100)
    run_study(table, design, trials, args.output)
