"""Holds one place's readings against the radio map, and weighs what they say of each receiver.

Nobody knows where a live scan was taken, so each receiver is judged from where the others put the device. The
evidence for a fault is a log-likelihood ratio: positive where the fault explains the readings better than health.
"""

import math
from dataclasses import dataclass

import numpy as np

from surefix._base import Bools, Floats, Ints
from surefix._radio import RadioMap, cell_weights, independent_share

SHIFTS_DB = (-16, -9, 9, 16)  # a fault's sizes; under about 5 dB neither wins over health
MISFIT = len(SHIFTS_DB)  # the kind of fault that puts a reading anywhere
KINDS = MISFIT + 1

_MISFIT_RANGE_DB = 40.0  # over which a moved receiver's readings lie
_TAIL = 6.0  # degrees of freedom of the Student-t errors
_GAIN_PRIOR = 0.3  # in readings: a weak pull towards the survey's own gain
_FEWEST_OTHERS = 3  # to place a device without the receiver that is judged
_SWAP_CANDIDATES = 6  # the loudest; a swap that shows only in fainter ones is caught one receiver at a time
_READINGS_PER_OUTLIER = 7  # so that a home's six are all kept
_BESIDE_DB = 3.0  # within this of the loudest that the map has of a receiver, a device may lie right beside it
_AUDIBLE_DB = 4.0  # above the faintest reading, for a receiver to be missed
_USUALLY = 0.75  # the hearing rate from which a receiver is missed


@dataclass(frozen=True)
class Examination:
    position: Floats  # (2,) ground metres
    floor: int
    gain: float  # dB by which the device is louder than the survey's
    gain_error: float  # the standard error of that
    misfit: float  # the error left at the best cell, over its limit; above 1 no place explains the readings
    due: Ints  # the columns of the receivers that should hear the device there
    faults: Ints  # numbered by `single_fault` and `swap_fault`
    evidence: Floats  # for each of those
    excess: dict[int, float]  # by column: dB above what the others lead one to expect


def single_fault(column: int | Ints, kind: int | Ints) -> Ints:
    """The number of the fault in which one receiver is shifted by `SHIFTS_DB[kind]`, or is a `MISFIT`."""
    return np.asarray(column * KINDS + kind)


def swap_fault(first: int | Ints, second: int | Ints, receivers: int) -> Ints:
    """The number of the fault in which two receivers have changed places. Swaps follow all single faults."""
    return np.asarray(receivers * KINDS + np.minimum(first, second) * receivers + np.maximum(first, second))


class Examiner:
    """For one choice of (receivers,) `believed` ones. Each is heard under the name of its `partner`: itself, unless
    the two are taken to have changed places.
    """

    def __init__(self, radio_map: RadioMap, believed: Bools, partner: Ints) -> None:
        self._map = radio_map
        self._believed = believed
        self._partner = partner
        self._is_swapped = partner != np.arange(len(partner))
        self._audibility = radio_map.audibility(believed)
        self._loudest = radio_map.level.max(axis=1)

    def examine(self, rssi: Floats, error: float) -> Examination | None:
        """`rssi` is (receivers,) dBm, good to `error` dB. None if too few believed receivers heard it."""
        radio = self._map
        rssi = rssi[self._partner]
        columns = np.flatnonzero(~np.isnan(rssi))
        believed = self._believed[columns]
        count = int(believed.sum())
        if count < 2:
            return None
        excess = rssi[columns, None] - radio.level[columns]  # (heard, cells)
        hearing = radio.hearing(columns[believed], self._audibility)
        total = excess[believed].sum(axis=0)
        squares = (excess[believed] ** 2).sum(axis=0)
        weights = cell_weights(_log_likelihood(total, squares, count, error, hearing)[None])[0]

        gain = float(weights @ total) / count
        is_due = radio.rate @ weights >= _USUALLY
        is_due &= radio.level @ weights + min(gain, 0) >= radio.faintest + _AUDIBLE_DB
        # A survey seldom has a spot right beside a receiver, where it is far louder than the map knows.
        beside = rssi[columns] >= self._loudest[columns] - _BESIDE_DB
        beside &= rssi[columns] == rssi[columns].max()

        others = count - believed.astype(np.intp)
        judged = (others >= _FEWEST_OTHERS) & ~beside
        own = excess[judged] * believed[judged, None]
        mean, spread = _left_out(excess[judged], total - own, squares - own**2, others[judged], error, hearing)
        swaps, swap_evidence = self._weigh_swaps(rssi, total, squares, count, error, hearing)
        singles = single_fault(columns[judged, None], np.arange(KINDS))
        evidence = np.concatenate([_weigh_singles(mean, spread).ravel(), swap_evidence])
        return Examination(
            position=weights @ radio.cells,
            floor=int((weights @ radio.on_floor).argmax()),
            gain=gain,
            gain_error=error / count**0.5,
            misfit=_misfit(excess[believed & ~beside], error),
            due=self._partner[is_due],
            faults=np.concatenate([singles.ravel(), swaps]).astype(np.int32),
            evidence=evidence.astype(np.float32),
            excess=dict(zip(columns[judged].tolist(), mean.tolist(), strict=True)),
        )

    def _weigh_swaps(
        self, rssi: Floats, total: Floats, squares: Floats, count: int, error: float, hearing: Floats
    ) -> tuple[Ints, Floats]:
        """`total` and `squares` are (cells,) sums of the errors of `count` believed readings."""
        first, second = self._pairs(rssi)
        level = self._map.level
        for side in (first, second):
            # A pair is weighed with its own readings, even those that are not believed.
            is_doubted = ~self._believed[side]
            if is_doubted.any():
                excess = (rssi[side, None] - level[side]) * is_doubted[:, None]
                total = total + excess
                squares = squares + excess**2
        counts = (count + 2 - self._believed[first] - self._believed[second].astype(np.intp))[:, None]
        # Exchanging two readings keeps their sum, and changes the sum of squared errors by this.
        change = 2 * (rssi[first] - rssi[second])[:, None] * (level[first] - level[second])
        as_read = _log_likelihood(total, squares, counts, error, hearing)
        exchanged = _log_likelihood(total, squares + change, counts, error, hearing)
        evidence = _log_sum(exchanged) - _log_sum(as_read)
        # The readings of a pair that is taken to be swapped have been exchanged already.
        evidence[self._is_swapped[first]] *= -1
        has_others = counts[:, 0] >= _FEWEST_OTHERS + 2
        return swap_fault(first, second, len(rssi))[has_others], evidence[has_others]

    def _pairs(self, rssi: Floats) -> tuple[Ints, Ints]:
        """The columns of the heard pairs that are taken to be swapped, and of those that might be."""
        is_heard = ~np.isnan(rssi)
        free = np.flatnonzero(is_heard & ~self._is_swapped)
        loudest = free[np.argsort(-rssi[free])[:_SWAP_CANDIDATES]]
        first, second = np.triu_indices(len(loudest), k=1)
        known = np.flatnonzero(is_heard & is_heard[self._partner] & (self._partner > np.arange(len(rssi))))
        return np.concatenate([known, loudest[first]]), np.concatenate([self._partner[known], loudest[second]])


def _log_likelihood(total: Floats, squares: Floats, count: int | Ints, error: float, hearing: Floats) -> Floats:
    """(..., cells) from the sum of `count` errors and of their squares: a multivariate t, with the gain free."""
    readings = np.asarray(count, dtype=np.float32)
    scatter = np.maximum(squares - total * total / (readings + _GAIN_PRIOR), 0)
    fit = np.log1p(scatter / np.float32(_TAIL * error**2)) * (-(_TAIL + readings) / 2)
    return np.asarray((fit + hearing) * independent_share(np.asarray(count)))


def _log_sum(log_likelihood: Floats) -> Floats:
    peak = log_likelihood.max(axis=-1, keepdims=True)
    return np.asarray(peak[..., 0] + np.log(np.exp(np.maximum(log_likelihood - peak, -40)).sum(axis=-1)))


def _left_out(
    excess: Floats, total: Floats, squares: Floats, others: Ints, error: float, hearing: Floats
) -> tuple[Floats, Floats]:
    """For each row of (judged, cells): its dB above what the others predict, and how far off that may be."""
    weights = cell_weights(_log_likelihood(total, squares, others[:, None], error, hearing))
    residual = excess - total / (others[:, None] + _GAIN_PRIOR).astype(np.float32)
    mean = (weights * residual).sum(axis=1)
    unsure = (weights * (residual - mean[:, None]) ** 2).sum(axis=1)
    return mean, np.sqrt(unsure + error**2 * (1 + 1 / others))


def _weigh_singles(mean: Floats, spread: Floats) -> Floats:
    """(judged, KINDS) log-likelihood ratios of each fault against health."""
    offsets = np.array([0, *SHIFTS_DB])
    squared = ((mean[:, None] - offsets) / spread[:, None]) ** 2
    peak = 0.47 / spread[:, None]  # of a Student-t density with 6 degrees of freedom and this standard deviation
    density = np.log(peak) - (_TAIL + 1) / 2 * np.log1p(squared / (_TAIL - 2))
    anywhere = np.full(len(mean), -np.log(_MISFIT_RANGE_DB))
    return np.asarray(np.column_stack([density[:, 1:], anywhere]) - density[:, :1])


def _misfit(excess: Floats, error: float) -> float:
    """From (readings, cells) dB. The worst few are left out: faulty receivers make no device odd."""
    kept = len(excess) - len(excess) // _READINGS_PER_OUTLIER
    freedom = kept - 3  # two coordinates and the gain are fitted
    if freedom < 1:
        return 0.0
    best = excess[:, abs(excess - excess.mean(axis=0)).sum(axis=0).argmin()]
    best = best[np.argsort(abs(best - np.median(best)))[:kept]]
    scatter = float(((best - best.mean()) ** 2).sum()) / freedom
    # About the 98% point of a chi-squared mean, but never under 1.6 errors: real errors have heavy tails.
    limit = max(1 + 2.6 * math.sqrt(2 / freedom), 1.6**2)
    return math.sqrt(scatter / limit) / error
