"""Numbers the samples of a test: its spots, or the stretches of a walk."""

import numpy as np

from surefix._base import Ints


def rank_within(group: Ints) -> Ints:
    """(rows,) how many earlier rows are of the same group."""
    order = np.argsort(group, kind="stable")
    rank = np.empty(len(group), dtype=np.intp)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank


def betting_order(sample: Ints, seed: int) -> Ints:
    """(scans,) the place of each scan's sample in a shuffled order; -1 stays.

    The betting test takes the samples as coming in random order, and a survey's own order is not.
    """
    counts = sample >= 0
    samples, number = np.unique(sample[counts], return_inverse=True)
    place = np.full(len(sample), -1)
    place[counts] = np.random.default_rng([seed, 1]).permutation(len(samples))[number]
    return place
