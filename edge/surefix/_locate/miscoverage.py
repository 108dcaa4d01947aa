"""The loss that the commands control: whether the true position lies outside its circle."""

from collections.abc import Callable

import numpy as np

from surefix._base import Array, Floats, Ints
from surefix._geometry import spot_means
from surefix.risk import Losses

# The width of the soft pseudo-loss, as a share of λ. It affects the radius, never the guarantee.
_SOFTNESS = 0.08
# The ratio between neighbouring thresholds. Rounding λ̂ up to the grid adds at most 0.4% to the radius.
_GRID_STEP = 1.004


def threshold_grid(smallest: float, largest: float) -> Floats:
    """Return the thresholds to try, which rise geometrically from `smallest` to at least `largest`."""
    steps = np.ceil(np.log(largest / smallest) / np.log(_GRID_STEP))
    return smallest * _GRID_STEP ** np.arange(steps + 1)


def miscoverage(
    method: str, sample: Ints, score: Floats, pseudo_score: Floats, pool_scores: Floats, folds: int
) -> Callable[[Floats], Losses]:
    """Return the `losses_at` for `surefix.risk.certify`. A sample's loss is the share of its scans that miss.

    A score is a distance over the scan's scale, so a scan misses at λ if its score exceeds λ.

    sample: (scans,) each scan's spot, numbered from 0 in the betting order.
    score: (scans,) from the published position to the true one. NaN misses at every λ.
    pseudo_score: (scans,) from the published position to the one that the scan's labeller gives.
    pool_scores: (labellers, unlabelled scans) pseudo-scores, or an empty array for no pool.
    """
    one_scan_each = len(sample) == sample.max() + 1
    order = np.argsort(sample, kind="stable")
    pool_scores = pool_scores.astype(np.float32)
    pool_size = pool_scores.shape[1] if pool_scores.size else 0
    pseudo_loss = _soft_misses if method == "rcps-cppi" else _misses

    def losses_at(grid: Floats) -> Losses:
        covered = score[:, None] <= grid
        missed = ~covered
        return Losses(
            # Losses that stay bool get the exact test.
            labeled=missed[order] if one_scan_each else spot_means(missed, sample),
            pseudo=spot_means(pseudo_loss(pseudo_score, grid), sample) if pool_size else None,
            pool=lambda fold, rows: pseudo_loss(pool_scores[fold, rows], grid),
            pool_size=pool_size,
            folds=folds,
        )

    return losses_at


def _misses(scores: Floats, grid: Floats) -> Array:
    return scores[:, None] > grid


def _soft_misses(scores: Floats, grid: Floats) -> Array:
    """Return (scans, thresholds) soft losses, in which a near miss counts too: logistic((score - λ) / 0.08λ)."""
    # logistic(z) = ½ + ½ tanh(z / 2), which cannot overflow. In float32 and in place, because a pool is large.
    half_slope = 0.5 / _SOFTNESS
    half_z = scores.astype(np.float32)[:, None] * (half_slope / grid).astype(np.float32)
    half_z -= half_slope
    return np.asarray(0.5 * np.tanh(half_z, out=half_z) + 0.5)
