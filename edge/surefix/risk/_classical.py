"""The two textbook tests of "the mean loss is below α": exact binomial, and Waudby-Smith and Ramdas (WSR)."""

import math

import numpy as np

from surefix._base import Bools, Floats

# WSR's running estimates start from one made-up sample of a fair coin.
_PRIOR_MEAN = 0.5
_PRIOR_VARIANCE = 0.25


def binomial_log_mass(count: int, alpha: float) -> Floats:
    """Return log P(Binomial(count, α) = k), for each k from 0 to `count`."""
    # P(0) = (1 - α)ⁿ, and P(k + 1) / P(k) = (n - k) / (k + 1) · α / (1 - α)
    k = np.arange(count)
    log_none = count * math.log1p(-alpha)
    log_ratios = np.log((count - k) / (k + 1)) + math.log(alpha / (1 - alpha))
    return np.asarray(log_none + np.concatenate([[0.0], np.cumsum(log_ratios)]))


def misses_allowed(count: int, alpha: float, delta: float) -> int:
    """Return the most misses among `count` samples with which the exact test passes, or -1 if it never does.

    That is the largest k with P(Binomial(count, α) ≤ k) ≤ δ.
    """
    log_at_most = np.logaddexp.accumulate(binomial_log_mass(count, alpha))
    return int(np.count_nonzero(log_at_most <= math.log(delta))) - 1


def binomial_passes(misses: Bools, alpha: float, delta: float) -> Bools:
    """Return, for each column of the (samples, thresholds) misses, whether the exact binomial test passes."""
    return np.asarray(misses.sum(axis=0) <= misses_allowed(len(misses), alpha, delta))


def wsr_passes(terms: Floats, alpha: float, delta: float, low: float = 0.0, high: float = 1.0) -> Bools:
    """Return, for each threshold, whether the WSR upper confidence bound on the mean is below α.

    `terms` is (samples, thresholds), with each term in [low, high].
    """
    count = len(terms)
    unit_terms = (terms - low) / (high - low)
    unit_alpha = (alpha - low) / (high - low)

    # μᵢ = (½ + Σ xⱼ) / (i + 1) and σᵢ² = (¼ + Σ (xⱼ - μⱼ)²) / (i + 1), over j ≤ i
    seen = np.arange(2, count + 2)[:, None]
    mean = (_PRIOR_MEAN + np.cumsum(unit_terms, axis=0)) / seen
    variance = (_PRIOR_VARIANCE + np.cumsum((unit_terms - mean) ** 2, axis=0)) / seen

    # νᵢ = min(1, √(2 ln(1/δ) / (n σᵢ₋₁²))). A bet may depend on earlier samples alone.
    earlier_variance = np.vstack([np.full_like(variance[:1], _PRIOR_VARIANCE), variance[:-1]])
    bet = np.minimum(1.0, np.sqrt(-2 * math.log(delta) / (count * earlier_variance)))

    # The test passes if Π (1 + νᵢ (α - xᵢ)) ever exceeds 1/δ.
    log_wealth = np.cumsum(np.log1p(bet * (unit_alpha - unit_terms)), axis=0)
    return np.asarray(log_wealth.max(axis=0) > -math.log(delta))
