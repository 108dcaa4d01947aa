"""Extreme learning machines: a fixed hidden layer and a ridge regression on top of it.

`elm` is the paper's, with random hidden units. `kernel` has a unit for each surveyed place.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from surefix._base import Floats
from surefix._geometry import spot_means, spot_weights
from surefix_calibrator._models.contract import Estimate, Signals, Tensor, Training, linear_estimate
from surefix_calibrator._models.prototypes import prototype_of

_HIDDEN_UNITS = 500
_LEVEL_RANGE = 40.0
_Layer = Callable[[Signals], Tensor]


@dataclass(frozen=True)
class Elm:
    hidden: _Layer
    weights: Floats
    offset: Floats

    def predict(self, signals: Signals) -> Estimate:
        return linear_estimate(self.hidden(signals), self.weights, self.offset)


def _ridge_fits(training: Training, hidden: _Layer, penalty: Floats, ridges: Sequence[float]) -> list[Elm]:
    root = np.sqrt(spot_weights(training.spot))[:, None]
    units = hidden(Signals.of(training.rssi)) * root
    offset = (training.targets * root**2).sum(axis=0)
    gram, moments = units.T @ units, units.T @ ((training.targets - offset) * root)
    jitter = 1e-7 * np.eye(len(gram))
    return [Elm(hidden, np.linalg.solve(gram + ridge * penalty + jitter, moments), offset) for ridge in ridges]


def fit_elm(parts: Sequence[Training], seed: int) -> Iterator[Sequence[Elm]]:
    rng = np.random.default_rng(seed)
    weights = (rng.uniform(-1, 1, (parts[0].rssi.shape[1], _HIDDEN_UNITS)) / _LEVEL_RANGE).astype(np.float32)
    biases = rng.uniform(-1, 1, _HIDDEN_UNITS).astype(np.float32)

    def hidden(signals: Signals) -> Tensor:
        return signals.ops.tanh((signals.level @ weights + biases) * 0.5)

    ridges = (1e-3, 1e-2, 1e-1)
    yield from zip(*(_ridge_fits(part, hidden, np.eye(_HIDDEN_UNITS), ridges) for part in parts), strict=True)


def _scaled(signals: Signals) -> Tensor:
    return signals.level * (1 / _LEVEL_RANGE)


def _direction(signals: Signals) -> Tensor:
    return signals.ops.unit(signals.level)


def _fit_kernel(training: Training, features: _Layer) -> list[Elm]:
    centres = spot_means(features(Signals.of(training.rssi)), prototype_of(training)).astype(np.float32)
    lengths, doubled = (centres**2).sum(axis=1), -2 * centres.T
    gaps = np.sqrt(np.maximum(centres @ doubled + lengths + lengths[:, None], 0), dtype=np.float64)
    width = 2 * max(float(np.median(gaps)), 1e-3)

    def hidden(signals: Signals) -> Tensor:
        ops, scan = signals.ops, features(signals)
        squared = ops.relu(scan @ doubled + lengths + ops.squared_length(scan))
        return ops.exp(ops.sqrt(squared + 1e-4) * (-1 / width))

    return _ridge_fits(training, hidden, np.exp(-gaps / width) / len(centres), (1e-3, 1e-2))


def fit_kernel(parts: Sequence[Training], seed: int) -> Iterator[Sequence[Elm]]:
    for features in (_scaled, _direction):
        yield from zip(*map(partial(_fit_kernel, features=features), parts), strict=True)
