"""A betting test that may be repeated after every new sample, at no cost to its confidence.

The test in `_betting` sizes its bets for the samples that are left, so each number of samples gives another wealth
process, and each look would spend δ again. Here the bets are constant: this is Robbins's method of mixtures. If the
risk is at least α, each bet's wealth Π (1 + ν (α - L)) is a non-negative supermartingale, and so is their weighted
sum. By Ville's inequality, the chance that the sum *ever* reaches 1/δ is at most δ.
"""

import math

import numpy as np

from surefix._base import Array, Bools

# Each bet is the best one (Kelly's) for a 0/1 loss whose risk is this share of α. The choice affects only the
# radius. Most of the weight is on no loss at all, so that 25 clean samples pass at α = δ = 0.1; no test needs under 22.
_RISK_SHARES = (0.0, 0.25, 0.5, 0.75)
_WEIGHTS = (0.55, 0.25, 0.13, 0.07)


def anytime_passes(losses: Array, alpha: float, delta: float) -> Bools:
    """Return, for each column of the (samples, thresholds) losses, whether the wealth is now at least 1/δ.

    It is the present wealth that counts, and not the highest so far. The order of the samples then does not matter, and
    later misses can take back a pass.
    """
    log_wealths = []
    for risk_share, weight in zip(_RISK_SHARES, _WEIGHTS, strict=True):
        bet = (1 - risk_share) / (1 - alpha)
        factors = np.maximum(1 + bet * (alpha - losses), 0.0, dtype=np.float64)
        with np.errstate(divide="ignore"):  # the boldest bet loses everything on a whole miss
            log_wealths.append(math.log(weight) + np.log(factors).sum(axis=0))
    return np.asarray(np.logaddexp.reduce(log_wealths) >= -math.log(delta))
