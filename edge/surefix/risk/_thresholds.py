"""Holds the public functions, which test thresholds and find the smallest one that can be certified (λ̂)."""

import math
from collections.abc import Callable

import numpy as np

from surefix._base import Array, Bools, Floats, InputError
from surefix.risk._arguments import as_count, as_grid, as_probability
from surefix.risk._losses import Fold, Losses
from surefix.risk._methods import method_named

# Thresholds are tested in chunks of this size. That bounds the memory for a pool's losses, and the chunks below the
# first failure are never tested.
_THRESHOLDS_AT_ONCE = 128
# From this many samples on, `labels_needed` tries 0/1 losses, which get the exact test. Thousands of bets would take
# minutes, and on samples with no loss they agree with the exact test anyway.
_MOST_TRIAL_BETS = 1000
# `labels_needed` tries counts out, so its memory grows with its answer.
_MOST_LABELS = 10_000_000


def plan_folds(method: str, count: int, folds: int = 5) -> list[Fold]:
    """Return how `method` divides `count` calibration samples between its labellers, as one `Fold` for each.

    A labeller is a model that guesses the labels of unlabelled samples. Its fold says which calibration samples it may
    learn from, and which others measure its bias.

    The list is empty for a method that uses no unlabelled samples.

    Raises InputError for an unknown method, or a count or number of folds that is out of range.
    """
    plan = method_named(method).plan
    return plan(as_count("The number of samples", count, least=0), as_count("The number of folds", folds, least=1))


def passes(method: str, losses: Losses, alpha: float, delta: float) -> Bools:
    """Test whether the risk at each threshold is at most α, and return one bool for each threshold.

    A threshold whose true risk is above α passes with probability at most δ.

    Raises InputError for an unknown method, unusable losses, or an α or δ outside (0, 1).
    """
    if not isinstance(losses, Losses):
        raise InputError(f"The losses must be a Losses, not {type(losses).__name__}. Wrap an array as Losses(array).")
    alpha = as_probability("alpha", alpha)
    delta = as_probability("delta", delta)
    count, thresholds = losses.labeled.shape
    folds = plan_folds(method, count, losses.folds)
    if count < _fewest_labels(alpha, delta):
        return np.zeros(thresholds, dtype=np.bool_)
    return method_named(method).test(losses, folds, alpha, delta)


def certify(
    method: str, grid: Floats, losses_at: Callable[[Floats], Losses], alpha: float, delta: float
) -> float | None:
    """Return the smallest threshold that can be certified to have a risk of at most α.

    This is fixed-sequence testing: the thresholds are tested from the largest down, and the search stops at the first
    that fails. A smaller one may pass by chance, and must not be used.

    Args:
        method: The name of the test, such as "rcps". See `METHODS`.
        grid: The thresholds, in rising order. Fix them before any calibration label is seen.
        losses_at: A function that takes a part of the grid, and returns `Losses` with a column for each threshold.
        alpha: The largest acceptable risk, which is the expected loss.
        delta: The largest acceptable chance that the result's risk is above α.

    Returns:
        The threshold λ̂, or None if even the largest one fails.

    Raises:
        InputError: For an unusable grid, and wherever `passes` raises it.
    """
    grid = as_grid(grid)
    if not callable(losses_at):
        raise InputError(f"losses_at must be a function from thresholds to a Losses, not {type(losses_at).__name__}.")
    certified = None
    for stop in range(len(grid), 0, -_THRESHOLDS_AT_ONCE):
        thresholds = grid[max(0, stop - _THRESHOLDS_AT_ONCE) : stop]
        verdicts = passes(method, losses_at(thresholds), alpha, delta)
        if len(verdicts) != len(thresholds):
            raise InputError(
                f"losses_at was given {len(thresholds)} threshold(s) and returned {len(verdicts)} column(s). "
                "It must return one column for each threshold that it is given, which may be a part of the grid."
            )
        for threshold, passed in zip(thresholds[::-1], verdicts[::-1], strict=True):
            if not passed:
                return certified
            certified = float(threshold)
    return certified


def labels_needed(method: str, alpha: float, delta: float, folds: int = 5) -> int:
    """Return the fewest labelled samples with which `method` can pass. With so few, every loss must be 0.

    Raises InputError as `passes` does, and if that would be more than about ten million.
    """
    alpha = as_probability("alpha", alpha)
    delta = as_probability("delta", delta)

    def enough(count: int) -> bool:
        zero_losses: Array = np.zeros((count, 1), dtype=np.float64 if count < _MOST_TRIAL_BETS else np.bool_)
        return bool(passes(method, Losses(zero_losses, folds=folds), alpha, delta)[0])

    # Double the count until it is enough, then bisect.
    low = math.ceil(min(_fewest_labels(alpha, delta), _MOST_LABELS + 1))
    high = low
    while low <= _MOST_LABELS and not enough(high):
        low = high + 1
        high *= 2
    if low > _MOST_LABELS:
        raise InputError(f"alpha = {alpha} and delta = {delta} need over {_MOST_LABELS:,} samples. Raise alpha.")
    while low < high:
        middle = (low + high) // 2
        if enough(middle):
            high = middle
        else:
            low = middle + 1
    return high


def _fewest_labels(alpha: float, delta: float) -> float:
    """Return the number of samples below which no valid test can pass.

    Even at a risk of α, n samples are all free of loss with probability (1 - α)ⁿ, and that must be at most δ.
    """
    return math.log(delta) / math.log1p(-alpha)
