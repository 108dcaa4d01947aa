"""Defines the inputs of a calibration method: the losses, and the folds that divide the samples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from surefix._base import Array, Floats, InputError
from surefix.risk._arguments import as_count, as_losses


@dataclass(frozen=True)
class Fold:
    """Names the calibration samples that one labeller may learn from, and those that it is scored on.

    A labeller is a model that guesses the labels of unlabelled samples. Samples are numbered as the rows of
    `Losses.labeled`.
    """

    learns: tuple[int, ...]
    scored: range


@dataclass(frozen=True)
class Losses:
    """Holds the losses to be tested. They lie in [0, 1], and have a column for each threshold.

    The rows must be independent samples in random order. Only `labeled` is required. The other fields add a pool of
    unlabelled samples. A pseudo-loss is a loss against a labeller's guess, in place of the true label.

    Attributes:
        labeled: The (n, thresholds) true losses. Use dtype bool for a 0/1 loss, which `rcps` then tests exactly.
        pseudo: The (n, thresholds) pseudo-losses of the same samples, each under the labeller of its own fold.
        pool: A function. `pool(k, rows)` returns the pseudo-losses of those unlabelled samples under labeller k.
        pool_size: The number of unlabelled samples. They must be drawn like the labelled ones.
        folds: The number of folds that was passed to `plan_folds`.

    Raises:
        InputError: If a shape is wrong, or a loss lies outside [0, 1].
    """

    labeled: Array
    pseudo: Floats | None = None
    pool: Callable[[int, slice], Floats] | None = None
    pool_size: int = 0
    folds: int = 5

    def __post_init__(self) -> None:
        """Check the fields, and convert the losses to arrays. Raises InputError."""
        # Lists and data frames become arrays. The class is frozen, so plain assignment would raise.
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
        """Return the (blocks, size, thresholds) pseudo-losses of consecutive unlabelled samples from `start` on."""
        if not callable(self.pool):
            raise InputError("With a pool_size, Losses needs pool too: a function of a fold and a slice of rows.")
        count = blocks * size
        thresholds = self.labeled.shape[1]
        losses = as_losses("pool", self.pool(fold, slice(start, start + count)), (count, thresholds))
        return losses.reshape(blocks, size, thresholds)
