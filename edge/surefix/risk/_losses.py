"""What a method is given to test."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from surefix._base import Array, Floats, InputError
from surefix.risk._arguments import as_count, as_losses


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

    Raises InputError if a shape is wrong, or a loss lies outside [0, 1].
    """

    labeled: Array
    pseudo: Floats | None = None
    pool: Callable[[int, slice], Floats] | None = None
    pool_size: int = 0
    folds: int = 5

    def __post_init__(self) -> None:
        # Lists and data frames become arrays. The class is frozen, so plain assignment is closed.
        object.__setattr__(self, "labeled", as_losses("labeled", self.labeled))
        as_count("The number of folds", self.folds, least=1)
        if as_count("pool_size", self.pool_size, least=0) == 0:
            return
        if self.pseudo is None:
            raise InputError("With a pool_size, Losses needs pseudo too: each labelled sample's pseudo-losses.")
        object.__setattr__(self, "pseudo", as_losses("pseudo", self.pseudo, self.labeled.shape))

    def _labeled_rows(self, rows: range) -> Floats:
        return self.labeled[rows.start : rows.stop].astype(np.float64)

    def _pseudo_rows(self, rows: range) -> Floats:
        return np.asarray(self.pseudo)[rows.start : rows.stop].astype(np.float64)

    def _pool_blocks(self, fold: int, start: int, blocks: int, size: int) -> Floats:
        """(blocks, size, thresholds): consecutive unlabelled samples from `start`."""
        if not callable(self.pool):
            raise InputError("With a pool_size, Losses needs pool too: a function of a fold and a slice of rows.")
        count = blocks * size
        thresholds = self.labeled.shape[1]
        losses = as_losses("pool", self.pool(fold, slice(start, start + count)), (count, thresholds))
        return losses.reshape(blocks, size, thresholds)
