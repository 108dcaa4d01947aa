"""What a method is given to test."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from surefix._base import Array, Floats, InputError


@dataclass(frozen=True)
class Fold:
    """One labeller: the calibration samples that it may learn from, and those that it is scored on.

    Samples are numbered as the rows of `Losses.labeled`.
    """

    learns: tuple[int, ...]
    scored: range


@dataclass(frozen=True)
class Losses:
    """Losses in [0, 1], a column per threshold. Rows are independent samples in random order.

    labeled: (n, thresholds). Use dtype bool for a loss that can only be 0 or 1, which `rcps` tests exactly.
    pseudo: (n, thresholds), each sample's loss against the label that its fold's labeller gives it.
    pool: `pool(k, rows)` gives the pseudo-losses of those unlabelled samples under fold k's labeller.
    pool_size: the number of unlabelled samples. They are drawn like the labelled ones.
    folds: the number of folds that was passed to `plan_folds`.
    """

    labeled: Array
    pseudo: Floats | None = None
    pool: Callable[[int, slice], Floats] | None = None
    pool_size: int = 0
    folds: int = 5

    def __post_init__(self) -> None:
        _check("labeled", self.labeled, (len(self.labeled), -1))
        if self.pool_size < 0:
            raise InputError(f"pool_size is {self.pool_size}, but must not be negative.")
        if self.pool_size:
            _check("pseudo", self.pseudo, self.labeled.shape)

    def _labeled_rows(self, rows: range) -> Floats:
        return self.labeled[rows.start : rows.stop].astype(np.float64)

    def _pseudo_rows(self, rows: range) -> Floats:
        return np.asarray(self.pseudo)[rows.start : rows.stop].astype(np.float64)

    def _pool_blocks(self, fold: int, start: int, blocks: int, size: int) -> Floats:
        """(blocks, size, thresholds): consecutive unlabelled samples from `start`."""
        count = blocks * size
        losses = self.pool(fold, slice(start, start + count)) if self.pool else None
        checked = _check("pool", losses, (count, self.labeled.shape[1]))
        return checked.reshape(blocks, size, -1)


def _check(name: str, losses: Array | None, shape: tuple[int, ...]) -> Array:
    if losses is None or losses.ndim != 2 or len(losses) != shape[0] or shape[1] not in (-1, losses.shape[1]):
        raise InputError(f"The {name} losses must be an array of shape (samples, thresholds).")
    if losses.size and not (losses.min() >= 0 and losses.max() <= 1):
        raise InputError(f"The {name} losses must lie in [0, 1]. Divide them by their largest possible value.")
    return losses
