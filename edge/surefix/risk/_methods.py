"""The calibration methods, and the walk down the thresholds that they share."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from surefix._base import Array, Bools, Floats, InputError
from surefix.risk._betting import Step, betting_passes
from surefix.risk._classical import binomial_passes, wsr_passes
from surefix.risk._losses import Fold, Losses

_THRESHOLDS_AT_ONCE = 128


def _cut(count: int, folds: int) -> list[range]:
    edges = [count * k // folds for k in range(folds + 1)]
    return [range(start, stop) for start, stop in pairwise(edges) if stop > start]


def _no_folds(count: int, folds: int) -> list[Fold]:
    return []


def _forward_folds(count: int, folds: int) -> list[Fold]:
    return [Fold(tuple(range(part.start)), part) for part in _cut(count, folds)]


def _cross_folds(count: int, folds: int) -> list[Fold]:
    return [Fold((*range(part.start), *range(part.stop, count)), part) for part in _cut(count, folds)]


def _half_split(count: int, folds: int) -> list[Fold]:
    return [Fold(tuple(range(count // 2)), range(count // 2, count))]


def _all_teach(count: int, folds: int) -> list[Fold]:
    return [Fold(tuple(range(count)), range(0))]


def _labels_only(losses: Losses, folds: list[Fold], alpha: float, delta: float) -> Bools:
    if losses.labeled.dtype == np.bool_:
        return binomial_passes(losses.labeled, alpha, delta)
    return betting_passes(((row, None, None) for row in losses.labeled), losses.labeled.shape, alpha, delta)


def _wsr(losses: Losses, folds: list[Fold], alpha: float, delta: float) -> Bools:
    return wsr_passes(losses.labeled.astype(np.float64), alpha, delta)


def _forward(losses: Losses, folds: list[Fold], alpha: float, delta: float) -> Bools:
    size = losses.pool_size // len(losses.labeled)
    if not size:
        return _labels_only(losses, folds, alpha, delta)

    def steps() -> Iterator[Step]:
        for k, fold in enumerate(folds):
            blocks = losses._pool_blocks(k, fold.scored.start * size, len(fold.scored), size)
            labeled = losses.labeled[fold.scored.start : fold.scored.stop].astype(np.float64)
            yield from zip(labeled, losses._pseudo_rows(fold.scored), blocks, strict=True)

    return betting_passes(steps(), losses.labeled.shape, alpha, delta)


def _each_fold_alone(losses: Losses, folds: list[Fold], alpha: float, delta: float) -> Bools:
    """Bias-corrected terms, bounded fold by fold with a share of δ each. The best fold decides."""
    verdicts = []
    for k, fold in enumerate(folds):
        terms = losses.labeled[fold.scored.start : fold.scored.stop].astype(np.float64)
        if size := losses.pool_size // len(terms):
            terms += losses._pool_blocks(k, 0, len(terms), size).mean(axis=1) - losses._pseudo_rows(fold.scored)
            verdicts.append(wsr_passes(terms, alpha, delta / len(folds), low=-1.0, high=2.0))
        else:
            verdicts.append(wsr_passes(terms, alpha, delta / len(folds)))
    return np.asarray(np.any(verdicts, axis=0))


def _trust_pseudo_labels(losses: Losses, folds: list[Fold], alpha: float, delta: float) -> Bools:
    terms = losses.labeled
    if losses.pool_size:
        terms = np.vstack([terms, losses._pool_blocks(0, 0, 1, losses.pool_size)[0]])
    return _labels_only(Losses(terms), folds, alpha, delta)


@dataclass(frozen=True)
class _Method:
    plan: Callable[[int, int], list[Fold]]
    test: Callable[[Losses, list[Fold], float, float], Bools]


_METHODS = {
    "rcps": _Method(_no_folds, _labels_only),
    "rcps-wsr": _Method(_no_folds, _wsr),
    "rcps-ppi": _Method(_half_split, _each_fold_alone),
    "rcps-cppi-paper": _Method(_cross_folds, _each_fold_alone),
    "rcps-cppi": _Method(_forward_folds, _forward),
    "ss": _Method(_all_teach, _trust_pseudo_labels),
}
METHODS = tuple(name for name in _METHODS if name != "ss")
"""The valid methods. `ss` is accepted too, as a baseline for studies, and guarantees nothing."""


def plan_folds(method: str, count: int, folds: int = 5) -> list[Fold]:
    """The labellers that `method` needs for `count` calibration samples."""
    if method not in _METHODS:
        raise InputError(f"There is no method {method!r}. Choose one of {', '.join(METHODS)}.")
    if folds < 1:
        raise InputError(f"The number of folds is {folds}, but must be at least 1.")
    return _METHODS[method].plan(count, folds)


def _fewest_labels(alpha: float, delta: float) -> int:
    if not (0 < alpha < 1 and 0 < delta < 1):
        raise InputError(f"α is {alpha} and δ is {delta}, but both must lie strictly between 0 and 1.")
    return math.ceil(math.log(delta) / math.log1p(-alpha))


def passes(method: str, losses: Losses, alpha: float, delta: float) -> Bools:
    """(thresholds,): where the true risk exceeds α, each is true with probability at most δ."""
    count, width = losses.labeled.shape
    folds = plan_folds(method, count, losses.folds)
    if count < _fewest_labels(alpha, delta):
        return np.zeros(width, dtype=np.bool_)
    return _METHODS[method].test(losses, folds, alpha, delta)


def certify(
    method: str, grid: Floats, losses_at: Callable[[Floats], Losses], alpha: float, delta: float
) -> float | None:
    """The last threshold that passes on a walk down `grid`, or None if the largest fails.

    `grid` rises, and is fixed before any calibration label is seen. The tests are not monotone in
    the threshold, so the walk stops at the first failure.
    """
    if grid.ndim != 1 or not len(grid) or not (np.diff(grid) > 0).all():
        raise InputError("The grid must be a one-dimensional array of rising thresholds.")
    certified = None
    for stop in range(len(grid), 0, -_THRESHOLDS_AT_ONCE):
        part = grid[max(0, stop - _THRESHOLDS_AT_ONCE) : stop]
        losses = losses_at(part)
        if losses.labeled.shape[1] != len(part):
            raise InputError("losses_at must return one column for each threshold that it is given.")
        failures = np.flatnonzero(~passes(method, losses, alpha, delta))
        if len(failures):
            return float(part[failures[-1] + 1]) if failures[-1] + 1 < len(part) else certified
        certified = float(part[0])
    return certified


def labels_needed(method: str, alpha: float, delta: float, folds: int = 5) -> int:
    """The fewest samples with which `method` passes on labels alone, when none has any loss."""

    def enough(count: int) -> bool:
        # Thousands of bets take minutes to play out, and agree with the exact test anyway.
        clean: Array = np.zeros((count, 1), dtype=np.float64 if count < 1000 else np.bool_)
        return bool(passes(method, Losses(clean, folds=folds), alpha, delta)[0])

    low = high = _fewest_labels(alpha, delta)
    while not enough(high):
        low, high = high + 1, 2 * high
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle + 1, high)
    return high
