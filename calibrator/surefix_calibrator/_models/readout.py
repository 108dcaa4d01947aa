"""Extreme learning machines: a fixed hidden layer, and a ridge regression that reads the position out of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.linear_model import Ridge

from surefix._base import Floats
from surefix._geometry import spot_weights
from surefix_calibrator._models.contract import Estimate, Signals, Tensor, Training, linear_estimate

LEVEL_RANGE = 40.0  # dB from a faint reading to a loud one; dividing by it brings levels to about 1

Layer = Callable[[Signals], Tensor]


@dataclass(frozen=True)
class Readout:
    """Places scans by a linear regression on a fixed hidden layer."""

    hidden: Layer
    weights: Floats  # (hidden units, 2 + floors)
    offset: Floats  # (2 + floors,)

    def predict(self, signals: Signals) -> Estimate:
        """Return each scan's position and floor scores."""
        return linear_estimate(self.hidden(signals), self.weights, self.offset)


def fit_ridges(training: Training, units: Floats, penalties: Sequence[float]) -> tuple[list[Floats], Floats]:
    """Return the weights for each penalty, and their common offset, given the (scans, hidden units) values."""
    scan_weights = spot_weights(training.spot)
    offset = scan_weights @ training.targets
    centred = training.targets - offset

    # Ridge takes a penalty for each target, so with the targets repeated all the fits share one Gram matrix.
    ridge = Ridge(alpha=np.repeat(penalties, centred.shape[1]), fit_intercept=False, solver="cholesky", copy_X=False)
    ridge.fit(units.astype(np.float64, copy=False), np.tile(centred, len(penalties)), sample_weight=scan_weights)
    return np.hsplit(ridge.coef_.T, len(penalties)), offset
