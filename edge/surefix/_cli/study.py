"""`surefix study`: compares the calibration methods on a survey."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from surefix._cli.flags.numbers import add_promise_flags, number_within
from surefix._cli.flags.tables import add_table_flags, table_options
from surefix_calibrator._tables import read_table

EXAMPLE = "surefix study survey.csv -o study --quick"

_TRIALS = 100
_QUICK_TRIALS = 4


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument("file", type=Path, help="The labelled table that every trial draws its scans from.")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="DIR",
        help="Write study.json and the plots into this folder, which is made if it is missing.",
    )
    parser.add_argument(
        "--trials",
        type=number_within(int, 1, 100_000),
        help=f"Repeat each experiment this many times. The default is {_TRIALS}, or {_QUICK_TRIALS} with --quick.",
    )
    parser.add_argument(
        "--quick", action="store_true", help="Make a rough run, with few trials, settings and unlabelled scans."
    )
    add_promise_flags(parser)
    add_table_flags(parser)


def run(args: Namespace) -> None:
    """Run the trials, and write their summary and plots."""
    from surefix_calibrator._study import run_study, study_design

    table = read_table(args.file, table_options(args), labeled=True)
    design = study_design(args.quick, args.alpha, args.delta, args.seed)
    trials = args.trials or (_QUICK_TRIALS if args.quick else _TRIALS)
    run_study(table, design, trials, args.output)
