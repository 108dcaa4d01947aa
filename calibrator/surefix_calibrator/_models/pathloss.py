"""The path-loss model: a scan weighs every cell of the radio map by how well its levels fit there.

The map is the one that the tracker uses, a Gaussian process around a path-loss curve for each receiver. So this model
needs few training spots, and none at all if the site file says where the receivers are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from surefix._base import Floats
from surefix._radio import RadioMap
from surefix._signals import SILENCE
from surefix_calibrator._models.contract import Estimate, Signals, Tensor, Training

_TAIL = 6.0  # degrees of freedom of the Student-t likelihood, so that one wild reading cannot decide
_GAIN_SPREAD = 5.0  # dB by which a device may be louder than the map
_MIDDLE_LEVEL = 30.0  # dB above SILENCE. Levels are taken from here, so that their squares stay exact in float32
_FINEST_SPREAD = 0.5  # metres, so that a scan that fits one cell alone is not taken as exact
_TEMPERATURES = (1.0, 2.0)  # cross-validation picks one; readings that share their errors call for the higher


@dataclass(frozen=True)
class PathLoss:
    """Places a scan at the mean of its posterior over the map's cells."""

    level: Floats  # (receivers, cells) dB above the middle level
    precision: Floats  # (receivers, cells) one over the variance of a scan's level
    cells: Floats  # (cells, 2) ground metres
    on_floor: Floats  # (cells, floors), 1 where the cell is on that floor
    temperature: float = 1.0

    @classmethod
    def of(cls, radio_map: RadioMap, floors: int, temperature: float = 1.0) -> Self:
        """Return the model of a radio map, on a site with so many floors."""
        level = radio_map.level - SILENCE - _MIDDLE_LEVEL
        precision = 1 / (radio_map.variance + radio_map.noise**2)
        on_floor = np.eye(floors)[radio_map.floor]
        return cls(
            level=level.astype(np.float32),
            precision=precision.astype(np.float32),
            cells=radio_map.cells.astype(np.float32),
            on_floor=on_floor.astype(np.float32),
            temperature=temperature,
        )

    def predict(self, signals: Signals) -> Estimate:
        """Return each scan's position and floor scores."""
        return self.predict_with_spread(signals)[0]

    def predict_with_spread(self, signals: Signals) -> tuple[Estimate, Tensor]:
        """Return the estimate and its (scans, 1) spread.

        The spread is the root mean square distance, in metres, of the posterior from the estimated position.
        """
        ops = signals.ops
        weights = ops.softmax(self._log_likelihood(signals) * (1 / self.temperature))
        position = weights @ self.cells
        mean_square = weights @ (self.cells**2).sum(axis=1, keepdims=True)
        spread = ops.sqrt(ops.relu(mean_square - ops.squared_length(position)) + _FINEST_SPREAD**2)
        return Estimate(position, weights @ self.on_floor), spread

    def _log_likelihood(self, signals: Signals) -> Tensor:
        """Return the (scans, cells) log-likelihood, with the device's gain integrated out."""
        ops = signals.ops
        heard = signals.heard
        level = signals.level - heard * _MIDDLE_LEVEL
        weighted_map = self.precision * self.level
        # The scan's mean is subtracted from its levels and moved into the gain's prior. The result is the same, but the
        # rounding errors are smaller.
        mean = ops.total(level) * (1 / ops.clip(ops.total(heard), 1.0, float(len(self.level))))
        level = level - heard * mean
        weighted_mean = mean * (1 / _GAIN_SPREAD**2)

        # These are Σ p, Σ p e and Σ p e² over the receivers heard, where p is the precision and e the level's error.
        total_precision = heard @ self.precision + 1 / _GAIN_SPREAD**2
        errors = level @ self.precision - heard @ weighted_map - weighted_mean
        squares = (level * level) @ self.precision - level @ (2 * weighted_map) + heard @ (weighted_map * self.level)
        unexplained = ops.relu(squares + mean * weighted_mean - errors * errors * (1 / total_precision))

        log_determinant = ops.log(total_precision) - heard @ np.log(self.precision)
        misfit = ops.log(unexplained * (1 / _TAIL) + 1.0) * (ops.total(heard) + _TAIL)
        return (log_determinant + misfit) * -0.5


def fit(parts: Sequence[Training], seed: int) -> Iterator[list[PathLoss]]:
    """Yield a model of each part's radio map, for each temperature."""
    for temperature in _TEMPERATURES:
        yield [PathLoss.of(part.radio_map, part.floors, temperature) for part in parts]
