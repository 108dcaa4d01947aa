"""`surefix export` trains a model on a survey, certifies its radius and writes the bundle."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from surefix._bundle import Bundle
from surefix._certify import SurveySize
from surefix._cli.flags.numbers import add_promise_flags, number_within
from surefix._cli.flags.tables import add_table_flags, table_options
from surefix.risk import METHODS
from surefix_calibrator._model_names import MODELS
from surefix_calibrator._tables import site_in_words

_SMALL_SURVEY = 300  # spots; beyond that, advice to survey more is seldom worth the walk
EXAMPLE = "surefix export survey.csv -o site.surefix --report report.html"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's flags."""
    add = parser.add_argument
    add(
        "survey",
        type=Path,
        nargs="*",
        help="Tables of signal strengths with their true positions. With --site, none is needed.",
    )
    add("-o", "--output", type=Path, required=True, metavar="BUNDLE", help="The bundle to write.")
    add(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="A timed check walk, which certifies moving devices, or labelled spots to certify on.",
    )
    add(
        "--unlabeled",
        "--unlabelled",
        type=Path,
        metavar="FILE",
        help="Scans without positions, used as `recalibrate` uses them. With --site they also teach the model.",
    )
    add_promise_flags(parser)
    add("--method", choices=METHODS, default="rcps-cppi", help="The statistical test (default: rcps-cppi).")
    add("--model", choices=MODELS, default="auto", help="The position model (default: auto, a blend of the best).")
    add(
        "--radius",
        choices=("adaptive", "fixed"),
        default="adaptive",
        help="Give each scan a radius of its own (the default), or every scan the same.",
    )
    add("--folds", type=number_within(int, 1, 20), default=5, help="The number of fold labellers (default: 5).")
    add(
        "--window",
        type=number_within(float, 0.1, 300),
        metavar="SECONDS",
        help="Gather single readings for this long (default: from the survey's reporting rate).",
    )
    add("--onnx", type=Path, metavar="FILE", help="Also write model.onnx by itself.")
    add("--report", type=Path, metavar="FILE", help="Also write an HTML report.")
    add(
        "--site",
        type=Path,
        metavar="FILE",
        help="The site file. With its rooms and the receivers' positions, few labels are needed, or none.",
    )
    add_table_flags(parser)


def run(args: Namespace) -> None:
    """Write the bundle, and print its certificate with advice on what to survey next."""
    from surefix_export._files import ExportFiles, export_files
    from surefix_export._pipeline import Recipe

    options = table_options(args)
    size = SurveySize(args.method, args.alpha, args.delta, args.folds)
    recipe = Recipe(
        size=size,
        model=args.model,
        adaptive=args.radius == "adaptive",
        seed=args.seed,
        window=args.window,
        not_heard=options.not_heard or (),
    )
    files = ExportFiles(
        surveys=args.survey,
        bundle=args.output,
        calibration=args.calibration,
        unlabeled=args.unlabeled,
        onnx=args.onnx,
        report=args.report,
        site=args.site,
    )
    result = export_files(files, recipe, options)
    print(result.bundle.certificate.in_words())
    if result.bundle.certificate.labels_needed:
        print("Record them at random places and export again. Or send labels while it serves, which takes a few more.")
        print("docs/labels.md shows both ways.")
        return
    print(_site_in_words(result.bundle))
    if result.spots < _SMALL_SURVEY and not args.calibration:
        print(result.size.advice(result.spots))


def _site_in_words(bundle: Bundle) -> str:
    """Describe the site that the bundle was made for, for a person to read."""
    settings = bundle.settings
    position = bundle.reference.places[:, :2]
    return site_in_words(settings.receivers, position, settings.frame.crs, len(settings.floors), settings.table_habits)
