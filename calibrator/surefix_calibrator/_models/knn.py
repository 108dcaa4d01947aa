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

from surefix._base import Floats, Ints
from surefix._geometry import spot_means
from surefix_calibrator._models.contract import NUMPY, ByteTable, Estimate, Signals, Tensor, Training, linear_estimate
from surefix_calibrator._models.prototypes import prototype_of, spacing, stacked

# Cross-validation picks among all the combinations of these.
_SMOOTHINGS = (0.15, 0.5)  # the variance of one spot's own fading, over that of the smooth map
# Each pair has one temperature for the levels, and one for which receivers were heard.
_TEMPERATURES = ((1.0, 1.5), (2.0, 2.0), (3.5, 3.0))
_COSINE_WEIGHTS = (0.0, 20.0)
_GAIN_SPREADS = (0.0, 4.0)  # dB by which a device may be louder than the survey's

# In spot spacings, so that a sparse survey is smoothed over as many neighbours as a dense one.
_CORRELATION_LENGTH = 2.5
_FLOOR_HEIGHT = 1.5

_FAINT_PERCENTILE = 10  # where a receiver was never heard, it would be about this faint if it were
_HEARD_RATES = (0.001, 0.95)  # no receiver is ruled out anywhere, and none is certain
_LEAST_VARIANCE = 1.0  # dB²; readings are whole numbers


@dataclass(frozen=True)
class Match:
    """Holds how well each scan of a batch matches the surveyed places."""

    weights: Tensor  # (scans, places), summing to 1
    fit: Tensor  # (scans, 1) the best place's log-likelihood per receiver heard
    cosine: Tensor  # (scans, 1) with the likeliest places


@dataclass(frozen=True)
class _RadioMap:
    """Holds each receiver's smoothed signal at each surveyed place."""

    level: ByteTable  # (receivers, places) dB above SILENCE, when heard
    log_share: Floats  # (receivers, places) log of each receiver's share of the readings at a place
    direction: ByteTable  # (receivers, places), columns of unit length
    variance: float  # dB² of a reading about the map, at a place that the map did not see
    targets: Floats  # (places, 2 + floors)

    @classmethod
    def fit(cls, training: Training, smoothing: float) -> Self:
        """Smooth the training scans over their places. `smoothing` is the noise variance over the signal's."""
        place = prototype_of(training)
        signals = Signals.of(training.rssi)
        heard = signals.heard > 0
        rate = spot_means(heard, place)
        level_when_heard = spot_means(signals.level, place) / np.maximum(rate, 1e-9)
        faint = np.percentile(signals.level[heard], _FAINT_PERCENTILE)
        level = np.where(rate > 0, level_when_heard, faint)

        # With P = (K + σ² I)⁻¹ and a = P (y - ȳ), the smoothed map is y - σ² a, and the map without place i
        # gives yᵢ - aᵢ / Pᵢᵢ there. By hand, because scikit-learn's Gaussian process does not offer the second.
        precision = np.linalg.inv(_correlation(training, place) + smoothing * np.eye(len(level)))
        level_excess = precision @ (level - level.mean(axis=0))
        rate_excess = precision @ (rate - rate.mean(axis=0))
        smooth_level = level - smoothing * level_excess
        smooth_rate = np.clip(rate - smoothing * rate_excess, *_HEARD_RATES)
        left_out_level = level - level_excess / np.diag(precision)[:, None]

        scans, receivers = np.nonzero(heard)
        residuals = signals.level[heard] - left_out_level[place[scans], receivers]
        log_share = np.log(smooth_rate / smooth_rate.sum(axis=1, keepdims=True))
        return cls(
            level=ByteTable.of(smooth_level.T),
            log_share=log_share.T.astype(np.float32, order="C"),
            direction=ByteTable.of(NUMPY.unit(smooth_level * smooth_rate).T),
            variance=max(float(np.mean(residuals**2)), _LEAST_VARIANCE),
            targets=spot_means(training.targets, place),
        )


def _correlation(training: Training, place: Ints) -> Floats:
    """Return the (places, places) kernel matrix K = exp(-distance / correlation length)."""
    step = spacing(spot_means(stacked(training), place))
    places = spot_means(stacked(training, _FLOOR_HEIGHT * step), place) / (_CORRELATION_LENGTH * step)
    return np.asarray(np.exp(-cdist(places, places)))


@dataclass(frozen=True)
class Knn:
    """Places a scan at the mean of the surveyed places, weighted by how well it matches each."""

    map: _RadioMap
    temperatures: tuple[float, float]
    cosine_weight: float
    gain_spread: float

    def match(self, signals: Signals) -> Match:
        """Return each scan's weight on every place, and how well it fits the best ones."""
        ops = signals.ops
        radio = self.map
        level_temperature, heard_temperature = self.temperatures
        precision = 1 / (radio.variance * level_temperature)
        level = ops.rounded(signals.level)
        count = ops.clip(ops.total(signals.heard), 1.0, 1e4)

        # Over the receivers heard, with levels x and the map's m: Σ (log share / T - precision (x - m)² / 2).
        # The x² term is the same at every place, so it is left out until `fit` needs it.
        per_heard = radio.log_share / heard_temperature - radio.level.values**2 * (precision / 2)
        score = ops.byte_product(level, radio.level) * precision + signals.heard @ per_heard
        if self.gain_spread:
            # Integrating out an unknown gain g ~ N(0, spread²) on every level adds this to the score:
            # precision (Σ (x - m))² / 2 (count + variance / spread²).
            excess = ops.total(level) - ops.byte_product(signals.heard, radio.level)
            score = score + excess * excess * ((precision / 2) / (count + radio.variance / self.gain_spread**2))
        loudness = ops.squared_length(level)
        fit = (ops.largest(score) - loudness * (precision / 2)) * (1 / count)

        cosines = ops.byte_product(level, radio.direction) * (1 / ops.sqrt(loudness + 1e-6))
        if self.cosine_weight:
            score = score + cosines * self.cosine_weight
        weights = ops.softmax(score)
        return Match(weights, fit, cosine=ops.total(weights * cosines))

    def estimate(self, match: Match) -> Estimate:
        """Return the weighted mean of the places."""
        no_offset = np.zeros(self.map.targets.shape[1])
        return linear_estimate(match.weights, self.map.targets, no_offset)

    def predict(self, signals: Signals) -> Estimate:
        """Return each scan's position and floor scores."""
        return self.estimate(self.match(signals))


def fit(parts: Sequence[Training], seed: int) -> Iterator[list[Knn]]:
    """Yield a model for each part, once for each combination of the settings."""
    for smoothing in _SMOOTHINGS:
        maps = [_RadioMap.fit(part, smoothing) for part in parts]
        for temperatures, cosine_weight, gain_spread in product(_TEMPERATURES, _COSINE_WEIGHTS, _GAIN_SPREADS):
            yield [Knn(radio_map, temperatures, cosine_weight, gain_spread) for radio_map in maps]
