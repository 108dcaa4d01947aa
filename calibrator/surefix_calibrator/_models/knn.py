"""Weighted neighbours on a smoothed radio map.

Each receiver's level, and its chance of being heard, is smoothed over the surveyed places by Gaussian
process regression, which removes the fading peculiar to one spot. A scan then weighs every place by
how likely it would be there, so a reading that is merely lost does little harm.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from surefix._arrays import Floats
from surefix._spots import spot_means
from surefix_calibrator._models.contract import Estimate, Signals, Tensor, Training, linear_estimate
from surefix_calibrator._models.prototypes import prototype_of, spacing, stacked

_SMOOTHINGS = (0.15, 0.6)
_LEVEL_TEMPERATURES = (1.0, 1.7, 3.0)
_HEARD_TEMPERATURES = (1.0, 2.0, 4.0)
_REACH = 3.0  # of the smoothing, and between floors, in spot spacings


@dataclass(frozen=True)
class Knn:
    per_level: Floats  # (receivers, places)
    per_heard: Floats  # (receivers, places)
    baseline: Floats  # (places,)
    targets: Floats  # (places, 2 + floors)

    def weights(self, signals: Signals) -> Tensor:
        """(scans, places), summing to 1."""
        return signals.ops.softmax(
            signals.level @ self.per_level + (signals.heard @ self.per_heard + self.baseline)
        )

    def weighted(self, weights: Tensor) -> Estimate:
        return linear_estimate(weights, self.targets, np.zeros(self.targets.shape[1]))

    def predict(self, signals: Signals) -> Estimate:
        return self.weighted(self.weights(signals))


@dataclass(frozen=True)
class _RadioMap:
    level: Floats  # (places, receivers)
    rate: Floats
    variance: float
    targets: Floats

    @classmethod
    def fit(cls, training: Training, smoothing: float) -> Self:
        group, signals = prototype_of(training), Signals.of(training.rssi)
        heard = signals.heard > 0
        rate = spot_means(heard, group)
        faint = np.percentile(signals.level[heard], 25)
        level = np.where(rate > 0, spot_means(signals.level, group) / np.maximum(rate, 1e-9), faint)

        reach = _REACH * spacing(spot_means(stacked(training), group))
        places = spot_means(stacked(training, floor_height=reach), group)
        inverse = np.linalg.inv(np.exp(-cdist(places, places) / reach) + smoothing * np.eye(len(places)))
        excess = inverse @ (level - level.mean(axis=0))
        left_out = level - excess / np.diag(inverse)[:, None]
        rows, columns = np.nonzero(heard)
        variance = float(np.mean((signals.level[heard] - left_out[group[rows], columns]) ** 2))
        rate = np.clip(rate - smoothing * inverse @ (rate - rate.mean(axis=0)), 0.005, 0.95)
        return cls(level - smoothing * excess, rate, max(variance, 1.0), spot_means(training.targets, group))

    def model(self, level_temperature: float, heard_temperature: float) -> Knn:
        """The log-likelihood of each place, less the terms that all places share."""
        precision = 1 / (self.variance * level_temperature)
        per_heard = np.log(self.rate / (1 - self.rate)) / heard_temperature - self.level**2 * precision / 2
        baseline = np.log1p(-self.rate).sum(axis=1) / heard_temperature
        centred = (part - part.mean(axis=0) for part in (self.level * precision, per_heard, baseline))
        per_level, per_heard, baseline = (part.T.astype(np.float32, order="C") for part in centred)
        return Knn(per_level, per_heard, baseline, self.targets)


def fit_knn(parts: Sequence[Training], seed: int) -> Iterator[list[Knn]]:
    for smoothing in _SMOOTHINGS:
        maps = [_RadioMap.fit(part, smoothing) for part in parts]
        for temperatures in product(_LEVEL_TEMPERATURES, _HEARD_TEMPERATURES):
            yield [radio_map.model(*temperatures) for radio_map in maps]
