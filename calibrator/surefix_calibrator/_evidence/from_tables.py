"""Reads tables as a bundle's survey was read, and certifies the bundle again on them."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from surefix._base import Floats, InputError
from surefix._bundle import Bundle, why_uncertified
from surefix._certify import Supervisor, fingerprints, with_certificate
from surefix._drift import Observation
from surefix._locate import Engine
from surefix._signals import ReceiverColumns, Scans
from surefix_calibrator._evidence.fresh_labels import mapped_from_labels, with_labels
from surefix_calibrator._evidence.teaching import teach_receivers
from surefix_calibrator._tables import ScanStream, Source, Table, TableOptions, read_table, require_frame, stream_table

log = logging.getLogger(__name__)

_CHUNK = 2048  # scans that are laid out at a time
_SCANS_WATCHED = 4000  # of a pool, spread evenly over it
_LABELS_WATCHED = 200
_SCANS_PER_CHECK = 25
_FLATTERING_SHARE = 0.1
_UNTIMED_PACE = 0.2  # Rows of a table that has no times are taken to be this many seconds apart, as on a busy site.


def read_for(bundle: Bundle, source: Source, options: TableOptions, *, labeled: bool) -> Table:
    """Read a table for a bundle. Whatever `options` leaves open is read as the survey was. Raises InputError."""
    table = read_table(source, _like_survey(bundle, options), labeled=labeled)
    if labeled:
        require_frame(table, bundle.settings.frame)
    return table


def scans_in_parts(bundle: Bundle, path: Path, options: TableOptions) -> Iterator[Scans]:
    """Return an unlabelled table's scans, as `read_for` and `scans_for` would, in parts that need little memory."""
    stream = stream_table(path, _like_survey(bundle, options))
    _warn_if_unsuited(bundle, stream)
    return stream.parts(bundle.settings.window, bundle.settings.hold)


def _like_survey(bundle: Bundle, options: TableOptions) -> TableOptions:
    """Return the options, with whatever they leave open filled in from how the bundle's survey was read."""
    settings = bundle.settings
    return replace(
        options.like_survey(settings.frame.crs, settings.table_habits),
        not_heard=(settings.not_heard or None) if options.not_heard is None else options.not_heard,
        known_receivers=settings.receivers,
        known_places=bundle.reference.places[:, :2] if len(bundle.reference.places) else None,
        # A bundle that was certified on windows gets windows, as it would from a gateway.
        keep_readings=not settings.window_guessed,
    )


def scans_for(bundle: Bundle, table: Table) -> Scans:
    """Return the table's scans, gathered as a gateway would gather them. Warn if they do not suit the bundle."""
    _warn_if_unsuited(bundle, ScanStream.of(table))
    return table.scans(bundle.settings.window, bundle.settings.hold)


def _warn_if_unsuited(bundle: Bundle, table: ScanStream) -> None:
    """Warn if the table has single readings that may not suit the bundle, or none of the bundle's receivers."""
    settings = bundle.settings
    if not table.holds_scans and settings.readings_caveat:
        log.warning("%s: %s", table.path, settings.readings_caveat)
    columns = ReceiverColumns(settings.receivers)
    if all(columns.find(name) < 0 for name in table.heard):
        log.warning("%s: none of the bundle's receivers (such as %r) is heard in it", table.path, settings.receivers[0])


def warn_if_seen(bundle: Bundle, scans: Scans, source: object) -> None:
    """Warn if many of the scans were used to build the bundle, because they are no fair test of it."""
    hashes = np.concatenate([fingerprints(rssi) for rssi in _batches(scans, bundle)])
    repeated = np.isin(hashes, bundle.calibration.seen).mean()
    if repeated > _FLATTERING_SHARE:
        log.warning("%s: %.0f%% of its scans built this bundle, so these figures flatter it", source, 100 * repeated)


def recalibrated(bundle: Bundle, pool: Table | None, labels: Table | None) -> Bundle:
    """Return the same model, certified on fresh `labels`, on a `pool` of unlabelled scans, or on both in turn.

    Given both, receivers that are new to the site join the model. Raises InputError if nothing can be certified.
    """
    if pool is None or labels is None:
        bundle = _on_fresh_labels(bundle, labels) if labels else bundle
        return with_pool(bundle, pool) if pool else bundle
    scans = scans_for(bundle, pool)
    engine = Engine(bundle)
    estimator = engine.estimator(_supervise(engine, scans).certificate.ignored)
    with_new_receivers = teach_receivers(bundle, estimator, scans, scans_for(bundle, labels))
    certified = _on_fresh_labels(with_new_receivers, labels)
    if with_new_receivers is not bundle:
        # The new receivers were learnt from the pool, so its scans cannot also test the model. They are recorded as
        # seen, so that later runs leave them out too.
        hashes = np.concatenate([fingerprints(rssi) for rssi in _batches(scans, with_new_receivers)])
        seen = np.union1d(certified.calibration.seen, hashes)
        certified = replace(certified, calibration=replace(certified.calibration, seen=seen))
    return with_pool(certified, pool, may_shrink=with_new_receivers is bundle)


def _on_fresh_labels(bundle: Bundle, table: Table) -> Bundle:
    """Return the bundle certified on a labelled table.

    If a gateway's drift check would reject the table's scans as unlike the survey, the radio map is also fitted again
    to them. Where that is not possible, a warning asks for a new survey.
    """
    certified = with_labels(bundle, table)
    scans = scans_for(certified, table)
    supervisor = _supervise(Engine(certified), scans, _LABELS_WATCHED)
    odd_devices = list(supervisor.report.odd) if supervisor.report else []
    # The scans are like the survey: there is no drift, and at most half come from odd devices.
    if not supervisor.drift and np.isin(scans.labels.device, odd_devices).mean() <= 0.5:
        return certified
    # The map cannot be fitted again if the old spots were kept, or if receivers joined after the survey.
    if certified.calibration.score is bundle.calibration.score or certified.settings.taught:
        log.warning("%s is unlike the survey, so a gateway may not certify such scans. Survey again", table.path)
        return certified
    log.warning(
        "%s is unlike the survey, and now stands for the site. The bundle can no longer heal or track; "
        "a new survey wins that back",
        table.path,
    )
    return mapped_from_labels(certified)


def with_pool(bundle: Bundle, table: Table, may_shrink: bool = True) -> Bundle:
    """Return the bundle as a gateway would leave it after these unlabelled scans.

    Faulty receivers are ignored, and the circles are widened if the scans are hard to place. With `may_shrink`, the
    test is also run again with the scans as its pool.

    Raises InputError where the gateway would withdraw the certificate.
    """
    if reason := why_uncertified(bundle.certificate):
        raise InputError(f"The bundle is {reason}. Unlabelled scans cannot stand in for them: pass --calibration.")
    scans = scans_for(bundle, table)
    supervisor = _supervise(Engine(bundle), scans)
    if supervisor.drift:
        raise InputError(
            f"{table.path}: nothing can be certified; {supervisor.drift.reason}. {supervisor.drift.advice}"
        )
    for name, fault in supervisor.faults.items():
        log.warning("Receiver %r is ignored: %s", name, fault.in_words)
    if may_shrink:
        counted = supervisor.recalibrate(_batches(scans, bundle), trusted=True)
        log.info("%s: %d of %d scans are answerable, distinct and new to the models", table.path, counted, len(scans))
    if supervisor.certificate == bundle.certificate:
        log.warning(
            "The certificate is unchanged. Unlabelled scans count only when they outnumber the %d labelled spots, "
            "and only with a method that can use them at this size, such as rcps-cppi",
            bundle.calibration.count,
        )
        return bundle
    return with_certificate(replace(bundle, faults=supervisor.faults), supervisor.certificate)


def _batches(scans: Scans, bundle: Bundle) -> Iterator[Floats]:
    for start in range(0, len(scans), _CHUNK):
        yield scans.take(np.arange(start, min(start + _CHUNK, len(scans)))).aligned(bundle.settings.receivers)


def scan_times(scans: Scans, earlier: int = 0) -> Floats:
    """Return each scan's time in seconds. Untimed scans get evenly spaced times, which follow `earlier` rows."""
    times = scans.labels.time
    return times if np.isfinite(times).all() else np.arange(earlier, earlier + len(scans)) * _UNTIMED_PACE


def _supervise(engine: Engine, scans: Scans, most: int = _SCANS_WATCHED) -> Supervisor:
    """Run the drift checks over up to `most` evenly spread scans, in time order, and return the supervisor."""
    bundle = engine.bundle
    times = scan_times(scans)
    is_blurred = [False] * len(scans)
    if scans.are_windows and bundle.settings.is_slow_feed:
        is_blurred = [bool(fix.moving) for fix in engine.table_fixes(scans)]
    order = np.argsort(times, kind="stable")
    evenly_spread = np.unique(np.linspace(0, len(scans) - 1, most).astype(np.intp))
    rows = order[evenly_spread].tolist()

    supervisor = Supervisor(engine, bundle.certificate, bundle.faults, None)
    for start in range(0, len(rows), _SCANS_PER_CHECK):
        batch = rows[start : start + _SCANS_PER_CHECK]
        supervisor.watch(
            [Observation(scans.labels.device[row], times[row], scans.heard_in(row), is_blurred[row]) for row in batch]
        )
    supervisor.conclude()
    return supervisor
