"""Numbers the samples of a test: its spots, or the stretches of a walk."""

import numpy as np

from surefix._base import Ints


def rank_within(group: Ints) -> Ints:
    """Return, for each row, how many earlier rows are in the same group."""
    order = np.argsort(group, kind="stable")
    rank = np.empty(len(group), dtype=np.intp)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank


def betting_order(sample: Ints, seed: int) -> Ints:
    """Renumber the samples in random order, and return each scan's new number. A scan of no sample keeps its -1.

    The betting test assumes that samples come in random order, which a survey's own order is not.
    """
    has_sample = sample >= 0
    samples, number = np.unique(sample[has_sample], return_inverse=True)
    shuffled = np.random.default_rng([seed, 1]).permutation(len(samples))  # 1 names this random stream
    new_number = np.full(len(sample), -1)
    new_number[has_sample] = shuffled[number]
    return new_number
