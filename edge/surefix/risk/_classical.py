"""The two textbook tests of "the mean loss is below α": exact binomial, and Waudby-Smith and Ramdas."""

import math

import numpy as np

from surefix._base import Bools, Floats


def binomial_log_mass(count: int, alpha: float) -> Floats:
    """log P(Binomial(count, α) = k), for k from 0 to count."""
    k = np.arange(count)
    ratios = np.log((count - k) / (k + 1)) + math.log(alpha / (1 - alpha))
    return np.asarray(count * math.log1p(-alpha) + np.concatenate([[0.0], np.cumsum(ratios)]))


def misses_allowed(count: int, alpha: float, delta: float) -> int:
    """The largest k with P(Binomial(count, α) ≤ k) ≤ δ, or -1."""
    return int((np.logaddexp.accumulate(binomial_log_mass(count, alpha)) <= math.log(delta)).sum()) - 1


def binomial_passes(misses: Bools, alpha: float, delta: float) -> Bools:
    return np.asarray(misses.sum(axis=0) <= misses_allowed(len(misses), alpha, delta))


def wsr_passes(terms: Floats, alpha: float, delta: float, low: float = 0.0, high: float = 1.0) -> Bools:
    """Whether the WSR upper bound on the mean of `terms` (n, G), each in [low, high], is below α."""
    unit = (terms - low) / (high - low)
    steps = np.arange(2, len(unit) + 2)[:, None]
    mean = (0.5 + np.cumsum(unit, axis=0)) / steps
    variance = (0.25 + np.cumsum((unit - mean) ** 2, axis=0)) / steps
    earlier = np.vstack([np.full_like(variance[:1], 0.25), variance[:-1]])
    bet = np.minimum(1.0, np.sqrt(-2 * math.log(delta) / (len(unit) * earlier)))
    wealth = np.cumsum(np.log1p(bet * ((alpha - low) / (high - low) - unit)), axis=0)
    return np.asarray(wealth.max(axis=0) > -math.log(delta))
