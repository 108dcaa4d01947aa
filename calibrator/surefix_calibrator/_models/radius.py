"""The scale s(x): how large a scan's circle is, relative to the average one.

It is learnt on out-of-fold errors inside the training part. A poor scale costs metres but never
coverage, because the calibration test runs on error / s(x) whatever s is.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from surefix._base import Floats
from surefix_calibrator._models.contract import Ops, Signals, Tensor
from surefix_calibrator._models.knn import Knn, Match

_NARROWEST, _WIDEST = 0.25, 8.0
_RIDGE = 0.3  # over the number of spots
_NEARBY_SPOTS = 8


@dataclass(frozen=True)
class DifficultyFeatures:
    """What a scan shows of its own difficulty. Each clue is larger for a harder scan."""

    knn: Knn
    moments: Floats  # (places, 2): squared length of the position, and log error met nearby
    typical_error: float

    @classmethod
    def fit(cls, knn: Knn, spot_targets: Floats, spot_errors: Floats, typical: float) -> Self:
        floors_apart = np.array([1, 1, *[2 * typical] * (spot_targets.shape[1] - 2)])
        places = knn.map.targets
        nearby = np.argsort(cdist(places * floors_apart, spot_targets * floors_apart))[:, :_NEARBY_SPOTS]
        local = np.log(spot_errors[nearby].mean(axis=1) / typical + 0.1)
        return cls(knn, np.column_stack([(places[:, :2] ** 2).sum(axis=1), local]).astype(np.float32), typical)

    def of(self, signals: Signals, match: Match, centre: Tensor, position: Tensor) -> Tensor:
        """(scans, 7), from the neighbours' `match`, their `centre`, and the position to be published."""
        ops, small = signals.ops, (self.typical_error / 2) ** 2
        spread = ops.relu(match.weights @ self.moments[:, :1] - ops.squared_length(centre))
        disagreement = ops.squared_length(centre - position)
        return ops.join(
            [
                ops.log((spread + disagreement) * (1 / small) + 1.0),
                ops.log(disagreement * (1 / small) + 1.0),
                match.weights @ self.moments[:, 1:],
                0.0 - ops.log(ops.total(signals.heard) + 1.0),
                0.0 - ops.largest(signals.level),
                ops.log(ops.relu(0.0 - match.fit) + 0.1),
                ops.log(ops.relu(1.0 - match.cosine) + 0.01),
            ]
        )


@dataclass(frozen=True)
class Scale:
    slopes: Floats  # (clues, 1)
    intercept: float

    def of(self, clues: Tensor, ops: Ops) -> Tensor:
        return ops.clip(ops.exp(clues @ self.slopes + self.intercept), _NARROWEST, _WIDEST)

    @classmethod
    def fit(cls, clues: Floats, errors: Floats, weights: Floats, alpha: float, spots: int) -> Self:
        """Regress the 1-α quantile of the log error on the clues, then flatten it while that saves metres."""
        deviation = np.sqrt(weights @ (clues - weights @ clues) ** 2)
        deviation = np.where(deviation > 1e-3, deviation, np.inf)
        design = np.column_stack([(clues - weights @ clues) / deviation, np.ones(len(clues))])
        target = np.log(errors + 0.1 * (weights @ errors) + 1e-6)
        penalty = np.append(np.full(clues.shape[1], _RIDGE / spots), 0)

        def smooth_pinball(slopes: Floats) -> tuple[float, Floats]:
            excess = (target - design @ slopes) / 0.1
            loss = weights @ (np.logaddexp(0, excess) - alpha * excess) * 0.1 + penalty @ slopes**2
            above = 0.5 + 0.5 * np.tanh(excess / 2)
            return float(loss), design.T @ (weights * (alpha - above)) + 2 * penalty * slopes

        # A stranger scan must never get a smaller circle, whatever a small survey happens to suggest.
        bounds = [(0, None)] * clues.shape[1] + [(None, None)]
        slopes = minimize(smooth_pinball, np.zeros(len(bounds)), jac=True, bounds=bounds).x[:-1] / deviation

        def mean_radius(power: float) -> float:
            scale = np.exp((clues - weights @ clues) @ slopes * power)
            return float(weights @ scale) * tail_quantile(errors / scale, weights, alpha)

        slopes = slopes * min((0.5, 0.75, 1.0), key=mean_radius)
        intercept = -float(np.log(weights @ np.exp(clues @ slopes)))
        return cls(slopes[:, None].astype(np.float32), intercept)


def tail_quantile(scores: Floats, weights: Floats, alpha: float) -> float:
    """About where the test will put λ̂: a mean of the quantiles from 1-α upwards, steadier than any one."""
    levels = 1 - alpha * np.linspace(0.5, 1, 6)
    return float(np.quantile(scores, levels, weights=weights, method="inverted_cdf").mean())
