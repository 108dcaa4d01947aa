"""Measures, without labels, whether live scans are harder to place than the held-out scans were.

A scan's misfit is the dB by which it misses its best cell of the radio map, with its gain taken out. The map-misfit
ratio is the root mean square misfit of live scans over that of the held-out scans. Widening by it is an allowance,
and proves nothing.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from surefix._base import Floats, Ints
from surefix._bundle import Bundle
from surefix._drift import squared_misfit
from surefix._geometry import spot_means
from surefix._locate import SMALL_BATCH

_FEWEST_PLACES = 20
_STEP = 0.05  # widenings are multiples of it, so that the certificate does not change with every scan
_LARGEST = 3.0


class Misfit(NamedTuple):
    """Holds the root mean square dB by which scans from some places miss the radio map."""

    db: float
    relative_error: float  # its standard error, as a share of it


def squared_misfits(bundle: Bundle, ignored: Collection[str], rssi: Floats) -> Floats:
    """Return the (scans,) squared misfits of (scans, receivers) dBm, without the ignored receivers."""
    believed = np.where(np.isin(bundle.settings.receivers, list(ignored)), np.float32("nan"), rssi)
    return squared_misfit(bundle.reference.radio_map, believed)


def held_out_misfit(bundle: Bundle, ignored: Collection[str]) -> Misfit | None:
    """Return the misfit at the held-out spots, or None if the bundle keeps none whose misfit can be measured."""
    if bundle.held_out is None or not bundle.can_heal:
        return None
    spots = bundle.held_out.take(bundle.held_out.spot >= 0)
    receiver_count = len(bundle.settings.receivers)
    batches = (spots.rssi(receiver_count, start, start + SMALL_BATCH) for start in range(0, len(spots), SMALL_BATCH))
    squares = np.concatenate([squared_misfits(bundle, ignored, rssi) for rssi in batches])
    return misfit_of(squares, spots.spot)


def live_misfit(bundle: Bundle, ignored: Collection[str], places: Sequence[Sequence[Floats]]) -> Misfit | None:
    """Return the misfit of a few (receivers,) scans from each place, or None if there are too few places."""
    if len(places) < _FEWEST_PLACES:
        return None
    place = np.repeat(np.arange(len(places)), [len(scans) for scans in places])
    scans = [scan for scans in places for scan in scans]
    batches = (np.array(scans[start : start + SMALL_BATCH]) for start in range(0, len(scans), SMALL_BATCH))
    return misfit_of(np.concatenate([squared_misfits(bundle, ignored, rssi) for rssi in batches]), place)


def misfit_of(squares: Floats, place: Ints) -> Misfit | None:
    """Sum up (scans,) squared misfits, with each place counting the same. Return None if none was measured."""
    is_measured = ~np.isnan(squares)
    if not squares[is_measured].any():
        return None
    means = spot_means(squares[is_measured], place[is_measured])
    mean = float(means.mean())
    # A square root has half the relative error of its argument.
    return Misfit(math.sqrt(mean), float(means.std()) / math.sqrt(len(means)) / mean / 2)


def widening_for(live: Misfit, held_out: Misfit, current: float) -> float:
    """Return the factor by which to widen circles: the live misfit over the held-out misfit, rounded and kept in range.

    The `current` factor is returned while the ratio is within a standard error, or one step, of it.
    """
    ratio = live.db / held_out.db
    error = math.hypot(live.relative_error, held_out.relative_error)
    # Small changes in the ratio are ignored, so that noise does not keep changing the certificate.
    if abs(math.log(ratio / current)) <= max(error, _STEP):
        return current
    return float(np.clip(round(round(ratio / _STEP) * _STEP, 2), 1.0, _LARGEST))
