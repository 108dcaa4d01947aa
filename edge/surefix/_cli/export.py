"""`surefix export`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from surefix._certify import SurveySize
from surefix._cli.flags.numbers import add_promise_flags, number_within
from surefix._cli.flags.tables import add_table_flags, table_options
from surefix.risk import METHODS
from surefix_calibrator._model_names import MODELS

_SMALL_SURVEY = 300  # spots; beyond that, advice to survey more is seldom worth the walk
EXAMPLE = "surefix export survey.csv -o site.surefix --report report.html"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("survey", type=Path, nargs="+", help="labelled tables, wide or long")
    add("-o", "--output", type=Path, required=True, metavar="BUNDLE")
    add("--unlabeled", type=Path, metavar="FILE", help="scans without positions, which may shrink the radius")
    add(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="labelled scans to certify on; the whole survey then trains",
    )
    add_promise_flags(parser)
    add("--method", choices=METHODS, default="rcps-cppi")
    add("--model", choices=MODELS, default="auto")
    add("--radius", choices=("adaptive", "fixed"), default="adaptive")
    add("--folds", type=number_within(int, 1, 20), default=5)
    add(
        "--window",
        type=number_within(float, 0.1, 300),
        metavar="SECONDS",
        help="default: from the survey's reporting rate",
    )
    add("--onnx", type=Path, metavar="FILE", help="also write model.onnx by itself")
    add("--report", type=Path, metavar="FILE", help="also write an HTML report")
    add_table_flags(parser)


def run(args: Namespace) -> None:
    from surefix_export._files import ExportFiles, export_files
    from surefix_export._pipeline import Recipe

    options = table_options(args)
    size = SurveySize(args.method, args.alpha, args.delta, args.folds)
    recipe = Recipe(size, args.model, args.radius == "adaptive", args.seed, args.window, options.not_heard or ())
    files = ExportFiles(args.survey, args.output, args.calibration, args.unlabeled, args.onnx, args.report)
    result = export_files(files, recipe, options)
    print(result.bundle.certificate.in_words())
    if result.spots < _SMALL_SURVEY and not args.calibration:
        print(size.advice(result.spots))
