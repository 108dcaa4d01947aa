"""The forward betting test. docs/method.md has the proof.

The centre, weight and bet used on a sample depend on earlier samples and blocks alone, and no factor
of the wealth can be negative. Within those two rules, every constant here affects power only.
"""

import math
from collections.abc import Iterable

import numpy as np

from surefix._arrays import Bools, Floats

_SAFETY = 1 - 1e-6
# Until the samples say otherwise, a labeller is taken to be fairly useful.
_PRIOR_WEIGHT = 0.5
_PRIOR_SAMPLES = 10

Step = tuple[Floats, Floats | None, Floats | None]  # loss (G,), pseudo-loss (G,), block (B, G)


def log_wealth(steps: Iterable[Step], shape: tuple[int, ...], alpha: float, delta: float) -> Floats:
    """The final log-wealth per threshold. Betting stops on reaching 1/δ, so that is also its peak."""
    count, width = shape
    wealth = np.zeros(width)
    labeller = _Regression(width, alpha)
    squares = np.full(width, alpha * (1 - alpha))
    for seen, (loss, pseudo, block) in enumerate(steps):
        missing = np.maximum(_goal(delta) - wealth, 0.0)
        bet = np.sqrt(2 * missing * (seen + 1) / ((count - seen) * squares))
        gain = alpha - loss
        if pseudo is None or block is None:
            bet = np.minimum(bet, _SAFETY / (1 - alpha))
        else:
            size = len(block)
            centre, weight = labeller.centre, labeller.weight(size)
            largest = 1 / np.maximum(1 + weight * centre - alpha, weight * (1 - centre) / size)
            bet = np.minimum(bet, _SAFETY * largest)
            gain = gain + weight * (pseudo - centre)
            wealth += np.log1p((centre - block) * (bet * weight / size)).sum(axis=0)
            block_mean = block.mean(axis=0, dtype=np.float64)
            squares += (weight * (block_mean - centre)) ** 2
            labeller.add(loss, pseudo, block_mean)
        wealth += np.log1p(bet * gain)
        squares += gain**2
    return wealth


def betting_passes(steps: Iterable[Step], shape: tuple[int, ...], alpha: float, delta: float) -> Bools:
    return log_wealth(steps, shape, alpha, delta) >= _goal(delta)


def _goal(delta: float) -> float:
    return -math.log(delta)


class _Regression:
    """Running regression of the true loss on the pseudo-loss, and running mean of the blocks."""

    def __init__(self, width: int, alpha: float) -> None:
        self.centre = np.full(width, alpha)
        self._seen = 0
        self._alpha = alpha
        self._variance = np.full(width, _PRIOR_SAMPLES * alpha * (1 - alpha) / 2)
        self._covariance = _PRIOR_WEIGHT * self._variance

    def weight(self, block_size: int) -> Floats:
        if not self._seen:
            return np.zeros_like(self.centre)
        # A small block brings noise of its own, which shrinks the best weight.
        return np.asarray(np.clip(self._covariance / (self._variance * (1 + 1 / block_size)), 0, 1))

    def add(self, loss: Floats, pseudo: Floats, block_mean: Floats) -> None:
        self._seen += 1
        self.centre = self.centre + (block_mean - self.centre) / self._seen
        self._covariance += (loss - self._alpha) * (pseudo - self.centre)
        self._variance += (pseudo - self.centre) ** 2
