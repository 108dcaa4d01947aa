"""Lists the calibration methods. Each has a plan for its labellers, and a test that judges each threshold by itself."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from surefix._base import Bools, InputError
from surefix.risk._anytime import anytime_passes
from surefix.risk._betting import Step, betting_passes
from surefix.risk._classical import binomial_passes, wsr_passes
from surefix.risk._losses import Fold, Losses


def _split_evenly(count: int, folds: int) -> list[range]:
    """Split `count` samples into at most `folds` consecutive ranges of nearly equal length. None is empty."""
    folds = min(folds, count)
    if folds == 0:
        return []
    edges = [count * k // folds for k in range(folds + 1)]
    return [range(start, stop) for start, stop in pairwise(edges)]


def _no_folds(count: int, folds: int) -> list[Fold]:
    return []


def _forward_folds(count: int, folds: int) -> list[Fold]:
    """Plan folds in which each labeller learns from the folds before its own."""
    return [Fold(learns=tuple(range(part.start)), scored=part) for part in _split_evenly(count, folds)]


def _cross_folds(count: int, folds: int) -> list[Fold]:
    """Plan folds in which each labeller learns from every fold but its own."""
    return [
        Fold(learns=(*range(part.start), *range(part.stop, count)), scored=part) for part in _split_evenly(count, folds)
    ]


def _half_split(count: int, folds: int) -> list[Fold]:
    """Plan one labeller, which learns from the first half of the samples and is scored on the second."""
    half = count // 2
    return [Fold(learns=tuple(range(half)), scored=range(half, count))]


def _one_labeller_on_all(count: int, folds: int) -> list[Fold]:
    """Plan one labeller, which learns from every sample and is scored on none."""
    return [Fold(learns=tuple(range(count)), scored=range(0))]


def _labels_only(losses: Losses, folds: list[Fold], alpha: float, delta: float) -> Bools:
    """Test the labelled losses alone: by the exact binomial test if they are 0/1, and otherwise by betting."""
    if losses.labeled.dtype == np.bool_:
        return binomial_passes(losses.labeled, alpha, delta)
    steps = ((loss, None, None) for loss in losses.labeled)
    return betting_passes(steps, losses.labeled.shape, alpha, delta)


def _wsr(losses: Losses, folds: list[Fold], alpha: float, delta: float) -> Bools:
    return wsr_passes(losses.labeled.astype(np.float64), alpha, delta)


def _anytime(losses: Losses, folds: list[Fold], alpha: float, delta: float) -> Bools:
    return anytime_passes(losses.labeled, alpha, delta)


def _forward(losses: Losses, folds: list[Fold], alpha: float, delta: float) -> Bools:
    """Run one betting test through all the folds in order. Each sample gets its own block of unlabelled samples."""
    block_size = losses.pool_size // len(losses.labeled)
    if block_size == 0:
        return _labels_only(losses, folds, alpha, delta)

    def steps() -> Iterator[Step]:
        for k, fold in enumerate(folds):
            labeled = losses._labeled_rows(fold.scored)
            pseudo = losses._pseudo_rows(fold.scored)
            blocks = losses._pool_blocks(k, fold.scored.start * block_size, len(fold.scored), block_size)
            yield from zip(labeled, pseudo, blocks, strict=True)

    return betting_passes(steps(), losses.labeled.shape, alpha, delta)


def _each_fold_alone(losses: Losses, folds: list[Fold], alpha: float, delta: float) -> Bools:
    """Test each fold separately with a WSR bound, as the paper does.

    A threshold passes if any of the K folds passes it, so each fold is tested at δ/K.
    """
    fold_delta = delta / len(folds)
    verdicts = []
    for k, fold in enumerate(folds):
        terms = losses._labeled_rows(fold.scored)
        block_size = losses.pool_size // len(terms)
        if block_size == 0:
            verdicts.append(wsr_passes(terms, alpha, fold_delta))
            continue
        # L + mean(U) - C has the mean of L, and lies in [-1, 2].
        block_means = losses._pool_blocks(k, 0, len(terms), block_size).mean(axis=1)
        terms += block_means - losses._pseudo_rows(fold.scored)
        verdicts.append(wsr_passes(terms, alpha, fold_delta, low=-1.0, high=2.0))
    return np.asarray(np.any(verdicts, axis=0))


def _trust_pseudo_labels(losses: Losses, folds: list[Fold], alpha: float, delta: float) -> Bools:
    """Test the pool's pseudo-losses as if they were true losses. This baseline guarantees nothing."""
    terms = losses.labeled
    if losses.pool_size:
        (whole_pool,) = losses._pool_blocks(0, start=0, blocks=1, size=losses.pool_size)
        terms = np.vstack([terms, whole_pool])
    return _labels_only(Losses(terms), folds, alpha, delta)


@dataclass(frozen=True)
class Method:
    """Pairs a method's plan for its labellers with its test."""

    plan: Callable[[int, int], list[Fold]]  # from the numbers of samples and of folds
    test: Callable[[Losses, list[Fold], float, float], Bools]  # from the losses, the plan, α and δ


_METHODS = {
    "rcps": Method(_no_folds, _labels_only),
    "rcps-wsr": Method(_no_folds, _wsr),
    "rcps-ppi": Method(_half_split, _each_fold_alone),
    "rcps-cppi-paper": Method(_cross_folds, _each_fold_alone),
    "rcps-cppi": Method(_forward_folds, _forward),
    "rcps-anytime": Method(_no_folds, _anytime),
    "ss": Method(_one_labeller_on_all, _trust_pseudo_labels),
}
METHODS = tuple(name for name in _METHODS if name not in ("ss", "rcps-anytime"))
"""The valid methods for a fixed set of samples.

Two more are accepted. `rcps-anytime` is for samples that keep coming: it may be rerun after each, and δ then bounds
the chance that any of its answers is wrong. `ss` is a baseline for studies, and guarantees nothing.
"""


def method_named(name: str) -> Method:
    """Return the method of this name. Raises InputError if there is none."""
    if not isinstance(name, str) or name not in _METHODS:
        raise InputError(f"There is no method {name!r}. Choose one of {', '.join(METHODS)}.")
    return _METHODS[name]
