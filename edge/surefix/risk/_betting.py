"""The forward betting test. docs/method.md has the proof.

The centre, weight and bet used on a sample depend on earlier samples and blocks alone, and no factor
of the wealth can be negative. Within those two rules, every choice here affects power only.
"""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from surefix._base import Bools, Floats
from surefix.risk._classical import binomial_log_mass

_SAFETY = 1 - 1e-6
_OVERSHOOT = 1.12  # aim a little past 1/δ, so that noise does not leave the wealth just short of it
_PRIOR_WEIGHT = 0.6  # until the samples say otherwise, a labeller is taken to be useful
_PRIOR_NOISE = 0.6  # bold at first: a bet too timid cannot be made up later, when it meets its cap
_PRIOR_SAMPLES = 10

Step = tuple[Floats, Floats | None, Floats | None]  # loss (G,), pseudo-loss (G,), block (B, G)


def log_wealth(steps: Iterable[Step], shape: tuple[int, ...], alpha: float, delta: float) -> Floats:
    """The final log-wealth per threshold. Betting stops on reaching 1/δ, so that is also its peak."""
    count, width = shape
    wealth, goal = np.zeros(width), -math.log(delta)
    labeller, noise = _Regression(width, alpha), _Noise(width, alpha)
    for seen, (loss, pseudo, block) in enumerate(steps):
        progress = np.maximum(np.exp(wealth - goal) / _OVERSHOOT, 1e-12)
        bet = np.interp(progress, *_binomial_hedge(count - seen, alpha)) / (progress * noise.relative())
        bet[wealth >= goal] = 0
        gain = alpha - loss
        if pseudo is None or block is None:
            bet = np.minimum(bet, _SAFETY / (1 - alpha))
            noise.add(loss, gain)
        else:
            size = len(block)
            centre, weight = labeller.centre, labeller.weight(size)
            bet = np.minimum(bet, _SAFETY / np.maximum(1 + weight * centre - alpha, weight * (1 - centre) / size))
            wealth += np.log1p((centre - block) * (bet * weight / size)).sum(axis=0)
            gain = gain + weight * (pseudo - centre)
            block_mean = block.mean(axis=0, dtype=np.float64)
            noise.add(loss, gain + weight * (centre - block_mean))
            labeller.add(loss, pseudo, block_mean)
        wealth += np.log1p(bet * gain)
    return wealth


def betting_passes(steps: Iterable[Step], shape: tuple[int, ...], alpha: float, delta: float) -> Bools:
    return log_wealth(steps, shape, alpha, delta) >= -math.log(delta)


@lru_cache(maxsize=1024)
def _binomial_hedge(left: int, alpha: float) -> tuple[Floats, Floats]:
    """The stake against the share of the goal in hand, which on 0/1 losses replays the exact binomial test.

    Holding P(at most k misses in `left` samples), one stakes P(exactly k in all but the next sample).
    """
    stake = np.exp(binomial_log_mass(left - 1, alpha))
    stake = stake[stake > 1e-15]
    return np.concatenate([[0], np.cumsum(stake) - alpha * stake, [1]]), np.concatenate([[0], stake, [0]])


class _Noise:
    """How much the gains scatter, relative to those of plain 0/1 losses with mean α."""

    def __init__(self, width: int, alpha: float) -> None:
        self._alpha = alpha
        self._plain = np.full(width, _PRIOR_SAMPLES * alpha * (1 - alpha))
        self._actual = self._plain.copy()
        self._losses = np.full(width, _PRIOR_SAMPLES * alpha)
        self._squared_losses = _PRIOR_NOISE * self._losses

    def relative(self) -> Floats:
        # Ratios, because a run of clean samples says that the risk is low, not that a miss would be small.
        graded = np.maximum(self._squared_losses / self._losses - self._alpha, 0.01) / (1 - self._alpha)
        return np.asarray(np.sqrt(graded * self._actual / self._plain))

    def add(self, loss: Floats, gain: Floats) -> None:
        self._plain += (self._alpha - loss) ** 2
        self._actual += gain**2
        self._losses += loss
        self._squared_losses += loss**2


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
