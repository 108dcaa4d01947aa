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

# A scan unlike any in the survey can push the regression anywhere, so the scale is held between these.
_NARROWEST = 0.25
_WIDEST = 8.0
_RIDGE = 0.3  # over the number of spots, so that a small survey gets a flatter scale
_NEARBY_SPOTS = 8  # a spot's ring of neighbours on a grid
_PINBALL_ROUNDING = 0.1  # in log error; rounding the loss's corner lets a gradient method find the minimum
_FLATTENINGS = (0.5, 0.75, 1.0)  # powers to which the fitted scale may be raised


@dataclass(frozen=True)
class DifficultyFeatures:
    """Measures how hard a scan is to place. Each feature is larger for a harder scan."""

    knn: Knn
    squared_positions: Floats  # (places, 1)
    nearby_errors: Floats  # (places, 1) log of the error met nearby, over the typical one
    typical_error: float  # metres

    @classmethod
    def fit(cls, knn: Knn, spot_targets: Floats, spot_errors: Floats, typical_error: float) -> Self:
        """Learn where errors are large, from the checked spots' (spots, 2 + floors) targets and (spots,) errors."""
        # Another floor counts as a few typical errors away.
        floors = spot_targets.shape[1] - 2
        metres_per_unit = np.concatenate([np.ones(2), np.full(floors, 2 * typical_error)])
        places = knn.map.targets
        distances = cdist(places * metres_per_unit, spot_targets * metres_per_unit)
        nearby = np.argsort(distances)[:, :_NEARBY_SPOTS]
        nearby_errors = np.log(spot_errors[nearby].mean(axis=1, keepdims=True) / typical_error + 0.1)
        squared_positions = (places[:, :2] ** 2).sum(axis=1, keepdims=True)
        return cls(knn, squared_positions.astype(np.float32), nearby_errors.astype(np.float32), typical_error)

    def of(self, signals: Signals, match: Match, centre: Tensor, position: Tensor) -> Tensor:
        """Return the (scans, 7) features, given the neighbours' `match` and `centre`, and the blend's `position`."""
        ops = signals.ops
        # The neighbours' variance is E|p|² - |E p|².
        spread = ops.relu(match.weights @ self.squared_positions - ops.squared_length(centre))
        disagreement = ops.squared_length(centre - position)
        per_square_metre = 1 / (self.typical_error / 2) ** 2

        # The small constants keep each logarithm finite. A traced tensor has no unary minus.
        scatter = ops.log((spread + disagreement) * per_square_metre + 1.0)
        models_differ = ops.log(disagreement * per_square_metre + 1.0)
        hard_area = match.weights @ self.nearby_errors
        few_heard = 0.0 - ops.log(ops.total(signals.heard) + 1.0)
        faint = 0.0 - ops.largest(signals.level)
        poor_fit = ops.log(ops.relu(0.0 - match.fit) + 0.1)
        poor_cosine = ops.log(ops.relu(1.0 - match.cosine) + 0.01)
        return ops.join([scatter, models_differ, hard_area, few_heard, faint, poor_fit, poor_cosine])


@dataclass(frozen=True)
class Scale:
    """Computes s(x) = exp(features · slopes + intercept), which is 1 on average."""

    slopes: Floats  # (features, 1)
    intercept: float

    def of(self, features: Tensor, ops: Ops) -> Tensor:
        """Return the (scans, 1) scale for these features."""
        return ops.clip(ops.exp(features @ self.slopes + self.intercept), _NARROWEST, _WIDEST)

    @classmethod
    def fit(cls, features: Floats, errors: Floats, weights: Floats, alpha: float, spots: int) -> Self:
        """Fit the 1-α quantile of the log error to the features, and flatten the fit if that gives smaller circles."""
        centred = features - weights @ features
        deviation = np.sqrt(weights @ centred**2)
        deviation = np.where(deviation > 1e-3, deviation, np.inf)  # a constant feature gets no slope
        # A tenth of the mean error is added, so that an error near zero does not become an outlier in the logarithm.
        log_errors = np.log(errors + 0.1 * (weights @ errors) + 1e-6)
        slopes = _quantile_slopes(centred / deviation, log_errors, weights, alpha, _RIDGE / spots) / deviation

        def mean_radius(power: float) -> float:
            scale = np.exp(centred @ slopes * power)
            return float(weights @ scale) * tail_quantile(errors / scale, weights, alpha)

        slopes = slopes * min(_FLATTENINGS, key=mean_radius)
        intercept = -float(np.log(weights @ np.exp(features @ slopes)))
        return cls(slopes[:, None].astype(np.float32), intercept)


def _quantile_slopes(features: Floats, target: Floats, weights: Floats, alpha: float, ridge: float) -> Floats:
    """Return the (features,) slopes, none negative, of a linear regression of the target's 1-α quantile."""
    # By hand, because scikit-learn's QuantileRegressor cannot keep slopes from going negative.
    count = features.shape[1]
    design = np.column_stack([features, np.ones(len(features))])
    penalty = np.append(np.full(count, ridge), 0)  # none on the intercept

    def loss_and_gradient(coefficients: Floats) -> tuple[float, Floats]:
        # The pinball loss is max(r, 0) - α r. Here log(1 + eʳ) stands in for the max, and its slope is logistic.
        residual = (target - design @ coefficients) / _PINBALL_ROUNDING
        pinball = weights @ (np.logaddexp(0, residual) - alpha * residual) * _PINBALL_ROUNDING
        above = 0.5 + 0.5 * np.tanh(residual / 2)
        gradient = design.T @ (weights * (alpha - above)) + 2 * penalty * coefficients
        return float(pinball + penalty @ coefficients**2), gradient

    # No slope may be negative, so that a harder scan never gets a smaller circle, whatever a small survey happens to
    # suggest.
    bounds = [(0, None)] * count + [(None, None)]
    solution = minimize(loss_and_gradient, np.zeros(count + 1), jac=True, bounds=bounds)
    return np.asarray(solution.x[:count])


def tail_quantile(scores: Floats, weights: Floats, alpha: float) -> float:
    """Estimate the threshold that the test will find, as the mean of the scores' quantiles from 1-α to 1-α/2."""
    levels = 1 - alpha * np.linspace(0.5, 1, 6)
    return float(np.quantile(scores, levels, weights=weights, method="inverted_cdf").mean())
