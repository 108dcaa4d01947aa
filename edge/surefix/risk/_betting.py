"""Implements the forward betting test. The notation is that of docs/method.md, which has the proof.

Each sample multiplies the wealth by

(1 + ν (α - L + w (C - m))) · Π_j (1 + ν w (m - U_j) / B)

and a threshold passes if the wealth reaches 1/δ. Two rules make that valid:

1. The centre m, the weight w and the bet ν depend on earlier samples and blocks alone.
2. No factor can be negative.

Within those rules, every choice here affects only the size of the radius. Every array has an entry for each threshold,
and the thresholds never affect each other.
"""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from surefix._base import Bools, Floats
from surefix.risk._classical import binomial_log_mass

# Keeps a bet just inside its cap, so that the worst sample leaves a wealth above zero.
_SAFETY = 1 - 1e-6

# The next four were chosen for the smallest radius in simulations like those of docs/study.md.
_OVERSHOOT = 1.12  # aim a little past 1/δ, so that noise does not leave the wealth just short of it
_PRIOR_WEIGHT = 0.6  # until the samples say otherwise, a labeller is taken to be useful
_PRIOR_NOISE = 0.6  # low, so that early bets are large: later bets are capped, and cannot make up for small ones
_PRIOR_SAMPLES = 10  # how many samples those two guesses are worth

Step = tuple[Floats, Floats | None, Floats | None]
"""One sample: its loss L (thresholds,), and with a pool its pseudo-loss C (thresholds,) and block U (B, thresholds)."""


def betting_passes(steps: Iterable[Step], shape: tuple[int, ...], alpha: float, delta: float) -> Bools:
    """Return, for each threshold, whether the wealth reaches 1/δ. `shape` is (samples, thresholds)."""
    return log_wealth(steps, shape, alpha, delta) >= -math.log(delta)


def log_wealth(steps: Iterable[Step], shape: tuple[int, ...], alpha: float, delta: float) -> Floats:
    """Bet on each sample in turn, and return the logarithm of each threshold's final wealth.

    Betting stops when the wealth reaches 1/δ, so a wealth that gets there stays there.
    """
    count, thresholds = shape
    wealth = np.zeros(thresholds)
    goal = -math.log(delta)  # a logarithm, as `wealth` is
    regression = _Regression(thresholds, alpha)
    noise = _Noise(thresholds, alpha)

    for seen, (loss, pseudo, block) in enumerate(steps):
        bet = _wanted_bet(wealth, goal, count - seen, alpha, noise.relative())
        gain = alpha - loss
        if pseudo is None or block is None:
            # The sample has no unlabelled block, so the bet is on its loss alone.
            # ν < 1 / (1 - α), for the worst case L = 1
            bet = np.minimum(bet, _SAFETY / (1 - alpha))
            noise.add(loss, gain)
        else:
            # The labeller's pseudo-losses, on the sample and on its block, correct the gain.
            size = len(block)
            centre = regression.centre
            weight = regression.weight(size)
            bet = np.minimum(bet, _largest_bet(centre, weight, size, alpha))

            # Π_j (1 + ν w (m - U_j) / B)
            wealth += np.log1p((centre - block) * (bet * weight / size)).sum(axis=0)
            # α - L + w (C - m)
            gain = gain + weight * (pseudo - centre)

            block_mean = block.mean(axis=0, dtype=np.float64)
            noise.add(loss, gain + weight * (centre - block_mean))
            regression.add(loss, pseudo, block_mean)
        wealth += np.log1p(bet * gain)
    return wealth


def _largest_bet(centre: Floats, weight: Floats, block_size: int, alpha: float) -> Floats:
    """Return the cap on ν that keeps every factor positive, whatever the sample and its block turn out to be."""
    worst_sample = 1 + weight * centre - alpha  # L = 1 and C = 0
    worst_in_block = weight * (1 - centre) / block_size  # U_j = 1
    return np.asarray(_SAFETY / np.maximum(worst_sample, worst_in_block))


def _wanted_bet(wealth: Floats, goal: float, samples_left: int, alpha: float, noise: Floats) -> Floats:
    """Return the bet ν, before it is capped.

    It starts from the stake that would reproduce the exact binomial test. It is raised where the gains vary less than
    0/1 losses do, because a larger bet is then no riskier.
    """
    share_of_goal = np.maximum(np.exp(wealth - goal) / _OVERSHOOT, 1e-12)
    shares, stakes = _binomial_stakes(samples_left, alpha)
    stake = np.interp(share_of_goal, shares, stakes)
    bet = np.asarray(stake / (share_of_goal * noise))
    bet[wealth >= goal] = 0
    return bet


@lru_cache(maxsize=1024)
def _binomial_stakes(samples_left: int, alpha: float) -> tuple[Floats, Floats]:
    """Return the betting strategy that reproduces the exact binomial test on 0/1 losses, as a lookup table.

    The first array is the wealth, as a share of the goal. The second is the stake to make at that wealth. A gambler
    whose wealth is P(at most k misses in the samples left) stakes P(exactly k misses in all of them but the next).
    """
    stakes = np.exp(binomial_log_mass(samples_left - 1, alpha))
    stakes = stakes[stakes > 1e-15]  # smaller ones vanish in the sum, and the shares must rise
    shares = np.cumsum(stakes) - alpha * stakes
    # With nothing in hand, or the whole goal, there is nothing to stake.
    return np.concatenate([[0], shares, [1]]), np.concatenate([[0], stakes, [0]])


class _Noise:
    """Keeps a running estimate of how much the gains vary, relative to plain 0/1 losses with mean α."""

    def __init__(self, thresholds: int, alpha: float) -> None:
        self._alpha = alpha
        self._plain_squares = np.full(thresholds, _PRIOR_SAMPLES * alpha * (1 - alpha))  # Σ (α - L)²
        self._gain_squares = self._plain_squares.copy()  # Σ gain², with the labeller's correction
        self._losses = np.full(thresholds, _PRIOR_SAMPLES * alpha)  # Σ L
        self._loss_squares = _PRIOR_NOISE * self._losses  # Σ L²

    def relative(self) -> Floats:
        """Return, for each threshold, the gains' standard deviation over that of 0/1 losses."""
        # The estimate uses ratios of sums, because a run of samples with no loss shows that the risk is low, but not
        # that a loss would be small.
        # At mean α, Var(L) / α(1 - α) = (E L² / E L - α) / (1 - α), which is 1 for 0/1 losses.
        size_of_a_miss = self._loss_squares / self._losses
        relative_variance = np.maximum(size_of_a_miss - self._alpha, 0.01) / (1 - self._alpha)
        return np.asarray(np.sqrt(relative_variance * self._gain_squares / self._plain_squares))

    def add(self, loss: Floats, gain: Floats) -> None:
        """Add one sample's loss and gain to the running sums."""
        self._plain_squares += (self._alpha - loss) ** 2
        self._gain_squares += gain**2
        self._losses += loss
        self._loss_squares += loss**2


class _Regression:
    """Keeps the centre m, a running mean of the blocks, and the weight w, a running regression of L on C."""

    def __init__(self, thresholds: int, alpha: float) -> None:
        self.centre = np.full(thresholds, alpha)
        self._seen = 0
        self._alpha = alpha
        self._variance = np.full(thresholds, _PRIOR_SAMPLES * alpha * (1 - alpha) / 2)
        self._covariance = _PRIOR_WEIGHT * self._variance

    def weight(self, block_size: int) -> Floats:
        """Return the weight w for the next sample, from the earlier samples alone."""
        if not self._seen:
            return np.zeros_like(self.centre)
        # w = Cov(L, C) / (Var(C) (1 + 1/B)): a small block brings noise of its own, which shrinks the best weight.
        best = self._covariance / (self._variance * (1 + 1 / block_size))
        return np.asarray(np.clip(best, 0, 1))

    def add(self, loss: Floats, pseudo: Floats, block_mean: Floats) -> None:
        """Update the pool's mean pseudo-loss, and the sums from which the weight is estimated, with one sample."""
        self._seen += 1
        self.centre = self.centre + (block_mean - self.centre) / self._seen
        self._covariance += (loss - self._alpha) * (pseudo - self.centre)
        self._variance += (pseudo - self.centre) ** 2
