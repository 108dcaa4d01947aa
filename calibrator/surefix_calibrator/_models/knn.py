"""Weighted neighbours on a smoothed radio map.

Each receiver's level, and its chance of being heard, is smoothed over the surveyed places by Gaussian
process regression, which removes the fading peculiar to one spot. A scan then weighs every place by
how well its levels fit there, how likely those receivers are to be the ones heard, and its cosine
with the map. None of the three asks how many were heard, which differs from device to device.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from surefix._base import Floats
from surefix._geometry import spot_means
from surefix_calibrator._models.contract import NUMPY, ByteTable, Estimate, Signals, Tensor, Training, linear_estimate
from surefix_calibrator._models.prototypes import prototype_of, spacing, stacked

_SMOOTHINGS = (0.15, 0.5)
_TEMPERATURES = ((1.0, 1.5), (2.0, 2.0), (3.5, 3.0))  # of the levels, and of which were heard
_COSINE_WEIGHTS = (0.0, 20.0)
_GAIN_SPREADS = (0.0, 4.0)  # dB by which a device may be louder than the survey's
_REACH, _FLOOR_HEIGHT = 2.5, 1.5  # in spot spacings


@dataclass(frozen=True)
class Match:
    weights: Tensor  # (scans, places), summing to 1
    fit: Tensor  # (scans, 1) the best place's log-likelihood per receiver heard
    cosine: Tensor  # (scans, 1) with the likeliest places


@dataclass(frozen=True)
class _RadioMap:
    level: ByteTable  # (receivers, places)
    log_share: Floats  # (receivers, places) that a reading there is this receiver's
    direction: ByteTable  # (receivers, places), columns of unit length
    variance: float
    targets: Floats  # (places, 2 + floors)

    @classmethod
    def fit(cls, training: Training, smoothing: float) -> Self:
        group, signals = prototype_of(training), Signals.of(training.rssi)
        heard = signals.heard > 0
        rate = spot_means(heard, group)
        faint = np.percentile(signals.level[heard], 10)
        level = np.where(rate > 0, spot_means(signals.level, group) / np.maximum(rate, 1e-9), faint)

        step = spacing(spot_means(stacked(training), group))
        places = spot_means(stacked(training, _FLOOR_HEIGHT * step), group) / (_REACH * step)
        inverse = np.linalg.inv(np.exp(-cdist(places, places)) + smoothing * np.eye(len(places)))
        excess = inverse @ (level - level.mean(axis=0))
        left_out = level - excess / np.diag(inverse)[:, None]
        rows, columns = np.nonzero(heard)
        variance = float(np.mean((signals.level[heard] - left_out[group[rows], columns]) ** 2))

        level -= smoothing * excess
        rate = np.clip(rate - smoothing * inverse @ (rate - rate.mean(axis=0)), 0.001, 0.95)
        log_share = np.log(rate / rate.sum(axis=1, keepdims=True)).T.astype(np.float32, order="C")
        direction = ByteTable.of(NUMPY.unit(level * rate).T)
        return cls(ByteTable.of(level.T), log_share, direction, max(variance, 1.0), spot_means(training.targets, group))


@dataclass(frozen=True)
class Knn:
    map: _RadioMap
    temperatures: tuple[float, float]
    cosine_weight: float
    gain_spread: float

    def match(self, signals: Signals) -> Match:
        ops, radio = signals.ops, self.map
        level = ops.rounded(signals.level)
        precision = 1 / (radio.variance * self.temperatures[0])
        count = ops.clip(ops.total(signals.heard), 1.0, 1e4)
        per_heard = radio.log_share / self.temperatures[1] - radio.level.values**2 * (precision / 2)
        # Short of the scan's own squared levels, which are the same at every place.
        score = ops.byte_product(level, radio.level) * precision + signals.heard @ per_heard
        if self.gain_spread:
            gain = ops.total(level) - ops.byte_product(signals.heard, radio.level)
            score = score + gain * gain * ((precision / 2) / (count + radio.variance / self.gain_spread**2))
        loudness = ops.squared_length(level)
        fit = (ops.largest(score) - loudness * (precision / 2)) * (1 / count)
        cosines = ops.byte_product(level, radio.direction) * (1 / ops.sqrt(loudness + 1e-6))
        weights = ops.softmax(score + cosines * self.cosine_weight if self.cosine_weight else score)
        return Match(weights, fit, ops.total(weights * cosines))

    def estimate(self, match: Match) -> Estimate:
        return linear_estimate(match.weights, self.map.targets, np.zeros(self.map.targets.shape[1]))

    def predict(self, signals: Signals) -> Estimate:
        return self.estimate(self.match(signals))


def fit_knn(parts: Sequence[Training], seed: int) -> Iterator[list[Knn]]:
    for smoothing in _SMOOTHINGS:
        maps = [_RadioMap.fit(part, smoothing) for part in parts]
        for setting in product(_TEMPERATURES, _COSINE_WEIGHTS, _GAIN_SPREADS):
            yield [Knn(radio_map, *setting) for radio_map in maps]
