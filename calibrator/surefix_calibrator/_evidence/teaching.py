"""Adds receivers that are new to the site to the radio map, from unlabelled scans that the model has placed.

Those places are guesses, so the result is worth nothing until fresh labels have certified it.
"""

import logging
from dataclasses import replace

import msgspec
import numpy as np

from surefix._bundle import Bundle
from surefix._locate import Estimator
from surefix._radio import FittedReference, SpotSignals, fit_radio_map
from surefix._signals import ReceiverColumns, Scans

log = logging.getLogger(__name__)

_MOST_SCANS = 10_000
# A new receiver must be in this many scans and in this share of the pool, so that a passing phone's hotspot is not
# added.
_FEWEST_SCANS = 40
_SMALLEST_SHARE = 0.05
_FEWEST_PLACES = 12  # that the pool must cover
_MOST_RECEIVERS = 256


def teach_receivers(bundle: Bundle, estimator: Estimator, pool: Scans, labeled: Scans) -> Bundle:
    """Return the bundle with new receivers added to its radio map, or the same bundle if none can be added.

    A receiver is added if it is often heard in the `pool`, and at least once in the `labeled` scans. The certificate is
    not valid for the result until it has been certified on those labels.
    """
    settings = bundle.settings
    pool = pool.take(np.unique(np.linspace(0, len(pool) - 1, _MOST_SCANS).astype(np.intp)))
    # Choose the new receivers.
    known = ReceiverColumns(settings.receivers)
    counts = (~np.isnan(pool.rssi)).sum(axis=0)
    is_often_heard = counts >= max(_FEWEST_SCANS, _SMALLEST_SHARE * len(pool))
    often_heard = np.argsort(-counts, kind="stable")[: is_often_heard.sum()]  # the most heard first
    names = [pool.receivers[column] for column in often_heard if known.find(pool.receivers[column]) < 0]
    is_checked = ~np.isnan(labeled.aligned(names)).all(axis=0)
    names = [name for name, checked in zip(names, np.asarray(is_checked), strict=True) if checked][:_MOST_RECEIVERS]
    if not names:
        return bundle

    # Locate the pool's scans with the known receivers, in batches of at most 256.
    radio = bundle.reference.radio_map
    rssi = pool.aligned(settings.receivers)
    parts = [estimator.estimate(batch) for batch in np.array_split(rssi, len(rssi) // 256 + 1)]
    position = np.concatenate([part.position for part in parts])
    floor = np.concatenate([part.floor_scores.argmax(axis=1) for part in parts])
    placed = np.isfinite(position).all(axis=1)
    # Scans that were placed in one small square of a floor count as one surveyed spot.
    squares = np.column_stack([floor, np.floor(position / (radio.spacing / 1.5))])[placed]
    places, place = np.unique(squares, axis=0, return_inverse=True)
    if len(places) < _FEWEST_PLACES:
        log.warning("%s cannot join the model: the unlabelled scans cover too little of the site", ", ".join(names))
        return bundle

    # Map the new receivers from those positions, and add them to the radio map.
    signals = SpotSignals.of(pool.aligned(names)[placed], position[placed], floor[placed], place)
    new_receivers_map = fit_radio_map(signals, like=radio)
    radio = replace(
        radio,
        level=np.vstack([radio.level, new_receivers_map.level]),
        variance=np.vstack([radio.variance, new_receivers_map.variance]),
        rate=np.vstack([radio.rate, new_receivers_map.rate]),
    )
    log.info("Receivers that join the model: %s", ", ".join(names))
    settings = msgspec.structs.replace(
        settings,
        receivers=(*settings.receivers, *names),
        taught=settings.taught + len(names),
        max_heard=settings.max_heard + len(names),
    )
    return replace(bundle, settings=settings, reference=FittedReference(bundle.reference.places, radio))
