"""The loss that the commands control: whether the true position lies outside its circle."""

from collections.abc import Callable

import numpy as np

from surefix._base import Array, Floats, Ints
from surefix._geometry import spot_means
from surefix.risk import Losses

_SOFTNESS = 0.08
_GRID_STEP = 1.004


def threshold_grid(smallest: float, largest: float) -> Floats:
    return smallest * _GRID_STEP ** np.arange(np.ceil(np.log(largest / smallest) / np.log(_GRID_STEP)) + 1)


def miscoverage(
    method: str, sample: Ints, score: Floats, pseudo_score: Floats, pool_scores: Floats, folds: int
) -> Callable[[Floats], Losses]:
    """`sample` numbers each scan's spot, whose loss is the mean over its scans.

    `pool_scores` is (labellers, unlabelled scans). Scores are distances over the scan's scale.
    """
    one_scan_each = len(sample) == sample.max() + 1
    order = np.argsort(sample, kind="stable")
    pool_scores = pool_scores.astype(np.float32)

    def pseudo_loss(scores: Floats, grid: Floats) -> Array:
        if method != "rcps-cppi":
            return scores[:, None] > grid
        # The logistic function of (score - λ) / 0.08λ. A near miss then says something too.
        half = scores.astype(np.float32)[:, None] * (0.5 / _SOFTNESS / grid).astype(np.float32)
        half -= 0.5 / _SOFTNESS
        return np.asarray(0.5 * np.tanh(half, out=half) + 0.5)

    def losses_at(grid: Floats) -> Losses:
        missed = ~(score[:, None] <= grid)
        return Losses(
            labeled=missed[order] if one_scan_each else spot_means(missed, sample),
            pseudo=spot_means(pseudo_loss(pseudo_score, grid), sample) if pool_scores.size else None,
            pool=lambda fold, rows: pseudo_loss(pool_scores[fold, rows], grid),
            pool_size=pool_scores.shape[1] if pool_scores.size else 0,
            folds=folds,
        )

    return losses_at
