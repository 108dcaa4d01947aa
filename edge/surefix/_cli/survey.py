"""`surefix survey` records a survey from the live broker, at a terminal."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields
from pathlib import Path

from surefix._cli.flags.broker import add_broker_flags, add_feed_flag
from surefix._cli.flags.numbers import number_within
from surefix._gateway.config import load_config
from surefix_calibrator._survey import SurveyOptions, run_survey

EXAMPLE = "surefix survey -o survey.csv --feed espresense --device phone:ada"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's flags."""
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="FILE", help="The CSV file to start or resume.")
    add("--device", help="The tag that you carry (default: ask).")
    add("--at", metavar="X,Y[,FLOOR]", help="Record this one spot, without prompts.")
    add("--spot", metavar="NAME", help="A name for --at, or one of --spots to record without prompts.")
    add("--spots", type=Path, metavar="FILE", help="A table of spot, x, y and floor to pick from.")
    add("--redo", action="store_true", help="Replace what was recorded at the spot, or under its name.")
    add(
        "--seconds",
        type=number_within(float, 0.1, 1e7),
        help="Record this long at each spot (default: 30), or in all with --unlabeled.",
    )
    add(
        "--settle",
        type=number_within(float, 0, 600),
        metavar="SECONDS",
        help="Wait this long before recording at a spot (default: 15 for ESPresense, else 0).",
    )
    add("--unlabeled", action="store_true", help="Record without positions, until Ctrl-C.")
    add_feed_flag(parser)
    add_broker_flags(parser)


def run(args: Namespace) -> None:
    """Record spots, or unlabelled readings, into the output file."""
    options = SurveyOptions(**{field.name: getattr(args, field.name) for field in fields(SurveyOptions)})
    run_survey(load_config(args.config, vars(args)), options)
