"""Reads tables as a bundle's survey was read, and certifies or evaluates the bundle on them."""

import logging
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np

from surefix._bundle import Bundle
from surefix._certify.calibration import certify_with_labels, certify_with_pool, fingerprints, score_pool
from surefix._drift import Reference
from surefix._locate import Engine, Evaluation, evaluate
from surefix._signals import Scans, receiver_key
from surefix._tables import SurveyScans, Table, TableOptions, read_table, require_frame

log = logging.getLogger(__name__)

_CHUNK = 2048


def read_for(bundle: Bundle, path: Path, options: TableOptions, *, labeled: bool) -> Table:
    """What the flags leave open is read as the bundle's survey was."""
    settings = bundle.settings
    not_heard = (settings.not_heard or None) if options.not_heard is None else options.not_heard
    table = read_table(path, replace(options, not_heard=not_heard).like_survey(settings.frame.crs), labeled=labeled)
    if labeled:
        require_frame(table, settings.frame)
    return table


def scans_for(bundle: Bundle, table: Table) -> Scans:
    if not table.holds_scans and (caveat := bundle.settings.readings_caveat):
        log.warning("%s: %s", table.path, caveat)
    scans = table.scans(bundle.settings.window)
    heard = {receiver_key(scans.receivers[column]) for column in np.flatnonzero(~np.isnan(scans.rssi).all(axis=0))}
    if heard.isdisjoint(map(receiver_key, bundle.settings.receivers)):
        log.warning(
            "%s: none of the bundle's receivers (such as %r) is heard in it",
            table.path,
            bundle.settings.receivers[0],
        )
    return scans


def with_pool(bundle: Bundle, table: Table) -> Bundle:
    """The bundle recalibrated on a file of unlabelled scans, with a word on what came of them."""
    scans = scans_for(bundle, table)
    chunks = (np.arange(start, min(start + _CHUNK, len(scans))) for start in range(0, len(scans), _CHUNK))
    traits, scores = score_pool(bundle, (scans.take(rows).aligned(bundle.settings.receivers) for rows in chunks))
    log.info(
        "%s: %d of %d scans are answerable, distinct and new to the models",
        table.path,
        len(traits),
        len(scans),
    )
    result = certify_with_pool(bundle, traits, scores)
    if result is bundle:
        log.warning(
            "The certificate is unchanged. Unlabelled scans count only when they outnumber the %d labelled spots, "
            "and only with a method that can use them at this size, such as rcps-cppi",
            bundle.calibration.count,
        )
    return result


def with_labels(bundle: Bundle, table: Table) -> Bundle:
    settings = bundle.settings
    fresh = SurveyScans.of([table], settings.window, settings.frame)
    rssi = fresh.scans.aligned(settings.receivers)
    bundle = certify_with_labels(bundle, rssi, fresh.scans.labels.position, fresh.spot, table.path)
    fresh.warn_of_revisits(bundle.reference.places[:, :2], table.path)
    settings = msgspec.structs.replace(settings, window_guessed=settings.window_guessed and table.holds_scans)
    return replace(bundle, settings=settings, reference=Reference.of(fresh.scans, fresh.spot))


def evaluate_table(bundle: Bundle, table: Table) -> Evaluation:
    """Error and coverage on a labelled table."""
    scans = scans_for(bundle, table)
    repeated = np.isin(fingerprints(scans.aligned(bundle.settings.receivers)), bundle.calibration.seen).mean()
    if repeated > 0.1:
        log.warning(
            "%s: %.0f%% of its scans built this bundle, so these figures flatter it", table.path, 100 * repeated
        )
    return evaluate(list(Engine(bundle).table_fixes(scans)), scans.labels, bundle.settings.frame)
