"""Reads survey files and writes a bundle file, with the model and the report beside it if they are asked for."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from surefix._base import check_writable, write_atomically
from surefix._bundle import write_bundle
from surefix._geometry import Site
from surefix_calibrator._evidence import with_pool
from surefix_calibrator._tables import Table, TableOptions, read_survey, read_table, readings_of
from surefix_export._pipeline import Export, Recipe, build

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ExportFiles:
    """Names the files that an export reads and writes."""

    surveys: Sequence[Path]
    bundle: Path
    calibration: Path | None = None
    unlabeled: Path | None = None
    onnx: Path | None = None
    report: Path | None = None
    site: Path | None = None  # its rooms and receivers shape the model, and its plans are drawn in the report


def export_files(files: ExportFiles, recipe: Recipe, options: TableOptions) -> Export:
    """Train, certify and write. Raises InputError, before any training, for a file that cannot be used."""
    inputs = [*files.surveys, *filter(None, (files.unlabeled, files.calibration, files.site, options.positions))]
    outputs = [path for path in (files.bundle, files.onnx, files.report) if path]
    # No output may overwrite an input or an earlier output.
    for count, path in enumerate(outputs):
        check_writable(path, inputs + outputs[:count])
    site = Site(files.site) if files.site else None
    tables, calibration, pool = _read_tables(files, options, keep_readings=recipe.window is not None)

    result = build(tables, replace(recipe, crs=options.crs or "local"), calibration, site, pool)
    is_certified = not result.bundle.certificate.labels_needed
    if pool and is_certified:
        result = replace(result, bundle=with_pool(result.bundle, pool))
    if files.report and not is_certified:
        log.warning("%s is not written: there is no certificate to report on yet", files.report)
        outputs.remove(files.report)
        files = replace(files, report=None)
    page = ""
    if files.report:
        # matplotlib takes a second to load, and only the report needs it.
        from surefix_export._report import report_page

        page = report_page(result, result.size, site)

    write_bundle(result.bundle, files.bundle)
    if files.onnx:
        write_atomically(files.onnx, result.bundle.model)
    if files.report:
        write_atomically(files.report, page.encode())
    log.info("Wrote %s", ", ".join(map(str, outputs)))
    return result


def _read_tables(
    files: ExportFiles, options: TableOptions, keep_readings: bool
) -> tuple[list[Table], Table | None, Table | None]:
    """Read the survey's tables, then the calibration table and the unlabelled table, and return all three.

    The last two are read with the survey's settings, and are None if not given. With `keep_readings`, readings that
    share a time are not grouped into scans. The caller sets it when the user gives a window, since that means that the
    gateway will get single readings.
    """
    has_others = bool(files.calibration or files.unlabeled)
    options = replace(options, keep_readings=keep_readings, is_one_of_several=has_others)
    tables = read_survey(files.surveys, options) if files.surveys else []
    if tables:
        others = options.for_other_files(tables[0].crs, tables[0].habits)
        keep_readings = keep_readings or bool(readings_of(tables))
        options = replace(others, keep_readings=keep_readings, known_receivers=tables[0].content.receivers)
    calibration = read_table(files.calibration, options, labeled=True) if files.calibration else None
    pool = read_table(files.unlabeled, options, labeled=False) if files.unlabeled else None
    return tables, calibration, pool
