"""A kernel extreme learning machine: a hidden unit for each surveyed place, exp(-distance / width) from its mean scan.

This is kernel ridge regression on those units alone. scikit-learn's KernelRidge would keep a unit for every scan.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from sklearn.metrics import euclidean_distances

from surefix._geometry import spot_means
from surefix_calibrator._models.contract import Signals, Tensor, Training
from surefix_calibrator._models.prototypes import prototype_of
from surefix_calibrator._models.readout import LEVEL_RANGE, Layer, Readout, fit_ridges

_PENALTIES = (1e-3, 1e-2)  # cross-validation picks one
_JITTER = 1e-4  # keeps the kernel matrix invertible when two places have the same mean scan


def fit(parts: Sequence[Training], seed: int) -> Iterator[Sequence[Readout]]:
    """Yield a model for each part, once for each kind of input and each ridge penalty."""
    for features in (_levels, _direction):
        by_part = [_fit_part(part, features) for part in parts]
        yield from zip(*by_part, strict=True)


def _levels(signals: Signals) -> Tensor:
    return signals.level * (1 / LEVEL_RANGE)


def _direction(signals: Signals) -> Tensor:
    """Return the levels without their overall loudness, which differs from device to device."""
    return signals.ops.unit(signals.level)


def _fit_part(training: Training, features: Layer) -> list[Readout]:
    """Return a model of these scans for each ridge penalty."""
    signals = Signals.of(training.rssi)
    # There is a hidden unit for each place, and its value falls off with the distance from that place's mean signals.
    centres = spot_means(features(signals), prototype_of(training)).astype(np.float32)
    between_centres = euclidean_distances(centres.astype(np.float64))
    width = 2 * max(float(np.median(between_centres)), 1e-3)
    squared_lengths = (centres**2).sum(axis=1)
    cross_terms = -2 * centres.T

    def hidden(signals: Signals) -> Tensor:
        # |x - c|² = |x|² - 2 x·c + |c|²
        ops = signals.ops
        scan = features(signals)
        squared_distances = ops.relu(scan @ cross_terms + squared_lengths + ops.squared_length(scan))
        return ops.exp(ops.sqrt(squared_distances + 1e-4) * (-1 / width))

    # The penalty is wᵀ K w. With K = Rᵀ R and w = R⁻¹ v it is |v|², which is plain ridge on the units times R⁻¹.
    identity = np.eye(len(centres))
    kernel = np.exp(-between_centres / width) / len(centres) + _JITTER * identity
    whitening = solve_triangular(cholesky(kernel), identity)
    fits, offset = fit_ridges(training, hidden(signals) @ whitening.astype(np.float32), _PENALTIES)
    return [Readout(hidden, whitening @ weights, offset) for weights in fits]
