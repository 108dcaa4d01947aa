"""The subcommands that work on a bundle and files: inspect, locate, evaluate and recalibrate."""

import logging
import sys
from argparse import Namespace
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import msgspec
import numpy as np

from surefix import _evaluation
from surefix._bundle import Bundle, read_bundle, write_bundle
from surefix._calibration import certify_with_labels, certify_with_pool, fingerprints, score_pool
from surefix._drift.reference import Reference
from surefix._errors import InputError
from surefix._files import check_writable
from surefix._fix import fix_json
from surefix._ids import receiver_key
from surefix._labeled import Labeled, require_frame
from surefix._locator import Engine
from surefix._scans import Scans
from surefix._site import Site
from surefix._tables.table import Table, TableOptions, read_table

log = logging.getLogger(__name__)

_CHUNK = 2048


def table_options(args: Namespace) -> TableOptions:
    return TableOptions(args.crs, args.not_heard, args.positions, args.encoding, tuple(args.ignore))


def _read_for(bundle: Bundle, path: Path, args: Namespace, *, labeled: bool) -> Table:
    """What the flags leave open is read as the bundle's survey was."""
    options, settings = table_options(args), bundle.settings
    not_heard = (settings.not_heard or None) if options.not_heard is None else options.not_heard
    table = read_table(path, replace(options, not_heard=not_heard).like_survey(settings.frame.crs), labeled=labeled)
    if labeled:
        require_frame(table, settings.frame)
    return table


def _scans_for(bundle: Bundle, table: Table) -> Scans:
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


def _print_json(value: object) -> None:
    print(msgspec.json.format(msgspec.json.encode(value)).decode())


def inspect(args: Namespace) -> None:
    bundle = read_bundle(args.bundle)
    if args.state is None:
        _print_json(bundle.certificate) if args.json else print(bundle.certificate.in_words())
        return
    from surefix._gateway.state import read_history, standing_of

    history = read_history(args.state)
    standing = standing_of(bundle, history)
    if args.json:
        _print_json(standing.payload() | {"history": [{"time": e.time} | e.standing.payload() for e in history]})
        return
    print(standing.certificate.in_words())
    print(
        f"Status: {standing.status}" + (f". {standing.drift.reason}. {standing.drift.advice}" if standing.drift else "")
    )
    print("History, newest first:")
    for entry in history:
        when, past = datetime.fromtimestamp(entry.time, UTC), entry.standing.certificate
        print(
            f"  {when:%Y-%m-%d %H:%M} UTC  {past.id}  {entry.standing.status:9}  λ̂ = {past.lambda_hat:.3f} m, "
            f"{past.n_unlabeled:,} unlabelled scans" + ("" if entry.subject == bundle.subject else " (another bundle)")
        )


def locate(args: Namespace) -> None:
    bundle = read_bundle(args.bundle)
    engine = Engine(bundle, Site(args.site) if args.site else None)
    for fix in engine.table_fixes(_scans_for(bundle, _read_for(bundle, args.file, args, labeled=False))):
        sys.stdout.buffer.write(fix_json(fix) + b"\n")


def evaluate(args: Namespace) -> None:
    bundle = read_bundle(args.bundle)
    scans = _scans_for(bundle, _read_for(bundle, args.file, args, labeled=True))
    repeated = np.isin(fingerprints(scans.aligned(bundle.settings.receivers)), bundle.calibration.seen).mean()
    if repeated > 0.1:
        log.warning(
            "%s: %.0f%% of its scans built this bundle, so these figures flatter it",
            args.file,
            100 * repeated,
        )
    result = _evaluation.evaluate(list(Engine(bundle).table_fixes(scans)), scans.labels, bundle.settings.frame)
    _print_json(result) if args.json else print(result.in_words())


def with_pool(bundle: Bundle, table: Table) -> Bundle:
    """The bundle recalibrated on a file of unlabelled scans, with a word on what came of them."""
    scans = _scans_for(bundle, table)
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


def _with_labels(bundle: Bundle, table: Table) -> Bundle:
    settings = bundle.settings
    fresh = Labeled.of([table], settings.window, settings.frame)
    rssi = fresh.scans.aligned(settings.receivers)
    bundle = certify_with_labels(bundle, rssi, fresh.scans.labels.position, fresh.spot, table.path)
    fresh.warn_of_revisits(bundle.reference.places[:, :2], table.path)
    settings = msgspec.structs.replace(settings, window_guessed=settings.window_guessed and table.holds_scans)
    return replace(bundle, settings=settings, reference=Reference.of(fresh.scans, fresh.spot))


def recalibrate(args: Namespace) -> None:
    inputs = [path for path in (args.file, args.calibration) if path]
    if not inputs:
        raise InputError("Nothing to recalibrate on. Give a file of unlabelled scans, or --calibration FILE.")
    check_writable(args.output, inputs)
    bundle = read_bundle(args.bundle)
    if args.calibration:
        bundle = _with_labels(bundle, _read_for(bundle, args.calibration, args, labeled=True))
        args.positions = None
    if args.file:
        bundle = with_pool(bundle, _read_for(bundle, args.file, args, labeled=False))
    write_bundle(bundle, args.output)
    print(bundle.certificate.in_words())
