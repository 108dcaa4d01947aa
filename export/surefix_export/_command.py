"""`surefix export`."""

import logging
from argparse import Namespace
from dataclasses import replace

from surefix._bundle import write_bundle
from surefix._cli.files import table_options, with_pool
from surefix._files import check_writable, write_atomically
from surefix._survey_size import SurveySize
from surefix._tables.table import read_table
from surefix_export._pipeline import Recipe, build

log = logging.getLogger(__name__)

_SMALL_SURVEY = 300


def export(args: Namespace) -> None:
    inputs = [path for path in (*args.survey, args.unlabeled, args.calibration, args.positions) if path]
    outputs = [path for path in (args.output, args.onnx, args.report) if path]
    for count, path in enumerate(outputs):
        check_writable(path, inputs + outputs[:count])
    options = table_options(args)
    tables = [read_table(path, options, labeled=True) for path in args.survey]
    others = replace(options, positions=None).like_survey(tables[0].crs)
    calibration = read_table(args.calibration, others, labeled=True) if args.calibration else None
    pool = read_table(args.unlabeled, others, labeled=False) if args.unlabeled else None

    size = SurveySize(args.method, args.alpha, args.delta, args.folds)
    recipe = Recipe(size, args.model, args.radius == "adaptive", args.seed, args.window, options.not_heard or ())
    result = build(tables, recipe, calibration)
    if pool:
        result = replace(result, bundle=with_pool(result.bundle, pool))
    page = None
    if args.report:
        from surefix_export._report import report_page

        page = report_page(result, size)

    write_bundle(result.bundle, args.output)
    if args.onnx:
        write_atomically(args.onnx, result.bundle.model)
    if page:
        write_atomically(args.report, page.encode())
    log.info("Wrote %s", ", ".join(map(str, outputs)))
    print(result.bundle.certificate.in_words())
    if result.spots < _SMALL_SURVEY and not calibration:
        print(size.advice(result.spots))
