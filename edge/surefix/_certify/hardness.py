"""Measures, without labels, whether live scans are harder to place than the calibration scans were.

A scan's receivers are split into random halves, and each half is located. The further apart the two land, relative
to the scan's scale, the worse the model knows its own errors. Widening by that is an allowance, and proves nothing.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from surefix._base import Floats, Ints
from surefix._bundle import BATCH, HeldOut
from surefix._certify.samples import rank_within
from surefix._geometry import spot_means
from surefix._locate import SMALL_BATCH, Estimator

_SCANS_PER_SPOT = 4  # as many as the monitor keeps of a place
_MOST_SCANS = 600  # live ones, in one measurement
_SCANS_THAT_COUNT = 8  # at one place
_SPLITS = 3  # of each scan
_FEWEST_PLACES = 20
_STANDARD_ERRORS = 1.28  # by which live scans must be harder: a one-sided test at 10%, since widening is safe
_STEP = 0.05  # widenings are multiples of it, so that the certificate does not change with every scan
_SMALLEST = 1.1  # the parts of one site differ by nearly as much
_LARGEST = 3.0


class Hardness(NamedTuple):
    mean: float
    standard_error: float


def calibration_hardness(estimator: Estimator, held_out: HeldOut) -> Hardness | None:
    """That of the held-out spots, or None if too few hear enough receivers to be split."""
    spots = held_out.take(held_out.spot >= 0)
    # The last few of each spot, since a stay's first windows are not yet full.
    later_scans = rank_within(spots.spot[::-1])[::-1]
    spots = spots.take(later_scans < _SCANS_PER_SPOT)
    width = len(estimator.settings.receivers)
    batches = (spots.rssi(width, start, start + BATCH) for start in range(0, len(spots), BATCH))
    return _hardness(estimator, batches, spots.spot)


def live_hardness(estimator: Estimator, scans: Sequence[Floats]) -> Hardness | None:
    """That of these (receivers,) scans, or None if they come from too few places."""
    if len(scans) < _FEWEST_PLACES:
        return None
    scans = scans[:: len(scans) // _MOST_SCANS + 1]
    position = np.concatenate([_located(estimator, batch)[0] for batch in _batches(scans)])
    squares = np.nan_to_num(position) // (estimator.reference.radio_map.spacing / 2)
    places, place = np.unique(squares, axis=0, return_inverse=True)
    return _hardness(estimator, _batches(scans), place) if len(places) >= _FEWEST_PLACES else None


def widening_for(live: Hardness, usual: Hardness, current: float) -> float:
    """The allowance for such live scans: 1 unless they are measurably harder. `current` holds within a step."""
    ratio = live.mean / usual.mean
    error = math.hypot(live.standard_error / live.mean, usual.standard_error / usual.mean)
    needed = max(_STANDARD_ERRORS * error, math.log(_SMALLEST))
    # Once shown, it stands for as long as the scans still lean that way.
    if math.log(ratio) <= (needed if current == 1 else needed / 2):
        return 1.0
    if current > 1 and abs(ratio - current) <= _STEP:
        return current
    return min(round(math.ceil(ratio / _STEP) * _STEP, 2), _LARGEST)


def _batches(scans: Sequence[Floats]) -> Iterator[Floats]:
    return (np.array(scans[start : start + BATCH]) for start in range(0, len(scans), BATCH))


def _located(estimator: Estimator, rssi: Floats) -> tuple[Floats, Floats]:
    """(scans, 2) positions and (scans,) scales, without the much larger rest of their estimates."""
    position = np.empty((len(rssi), 2))
    scale = np.empty(len(rssi))
    for start in range(0, len(rssi), SMALL_BATCH):
        rows = slice(start, start + SMALL_BATCH)
        estimates = estimator.estimate(rssi[rows])
        position[rows] = estimates.position
        scale[rows] = estimates.scale
    return position, scale


def _hardness(estimator: Estimator, batches: Iterable[Floats], place: Ints) -> Hardness | None:
    rng = np.random.default_rng(0)
    disagreement = np.concatenate([_disagreement(estimator, batch, rng) for batch in batches], axis=1)
    measured = np.isfinite(disagreement)
    places = np.broadcast_to(place, disagreement.shape)[measured]
    if len(np.unique(places)) < _FEWEST_PLACES:
        return None
    means = spot_means(disagreement[measured], places)
    # A desk must not outvote the site. Nor must the odd places to which only hard scans stray.
    weights = np.minimum(np.unique(places, return_counts=True)[1], _SPLITS * _SCANS_THAT_COUNT)
    weights = weights / weights.sum()
    mean = float(weights @ means)
    return Hardness(max(mean, 1e-9), float(np.linalg.norm(weights * (means - mean))))


def _disagreement(estimator: Estimator, rssi: Floats, rng: "np.random.Generator") -> Floats:
    """(splits, scans), NaN where a half gets no fix."""
    _, scale = _located(estimator, rssi)
    is_heard = ~np.isnan(rssi) & ~np.isin(estimator.settings.receivers, estimator.ignored)
    splits = []
    for _ in range(_SPLITS):
        rank = np.argsort(np.argsort(rng.random(rssi.shape, dtype=np.float32) - is_heard, axis=1), axis=1)
        first, _ = _located(estimator, np.where(rank % 2 == 0, rssi, np.float32("nan")))
        second, _ = _located(estimator, np.where(rank % 2 == 1, rssi, np.float32("nan")))
        splits.append(np.linalg.norm(first - second, axis=1) / scale)
    return np.array(splits)
