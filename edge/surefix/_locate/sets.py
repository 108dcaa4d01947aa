"""Turns scores over floors or rooms into sets. A set holds every choice whose gap from the best is small enough."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TypeVar

import numpy as np

from surefix._base import Floats

_Name = TypeVar("_Name")

CLOSE_GAP = math.log(5)  # a room that is a fifth as likely as the best is a close second, and always in the set
_SMALLEST_SCORE = 1e-4  # linear models give a floor less, and even negative scores
# A walker changes room or floor before the signals show it. As an allowance, a moving device's gaps are lowered by
# this much, which puts more choices in its sets.
_MOVING_GAP = 3.0


def log_gaps(scores: Floats) -> Floats:
    """Return how far the logarithm of each of (scans, choices) scores lies below the best of its scan."""
    log_scores = np.log(np.fmax(scores, _SMALLEST_SCORE))
    return np.asarray(log_scores.max(axis=1, keepdims=True) - log_scores)


def set_gaps(scores: Floats, moving: Floats) -> Floats:
    """Return the (scans, choices) gaps that a threshold applies to, given the (scans,) probability of moving."""
    return np.asarray(log_gaps(scores) - _MOVING_GAP * moving[:, None])


def gap_grid() -> Floats:
    """Return the thresholds to try on gaps. At the largest, every choice is in the set."""
    return np.linspace(0, 9.25, 186)


def holds_every_choice(threshold: float | None) -> bool:
    """Return whether a threshold on gaps is so large that its sets rule nothing out."""
    return threshold is not None and threshold >= -math.log(_SMALLEST_SCORE)


def likeliest_first(gaps: Floats, threshold: float, names: Sequence[_Name]) -> list[tuple[_Name, ...]]:
    """Return for each scan the names whose gap is within the threshold, from the smallest gap up."""
    scan, choice = np.nonzero(gaps <= threshold)
    order = np.lexsort((gaps[scan, choice], scan))
    members = tuple(names[index] for index in choice[order].tolist())
    bounds = np.searchsorted(scan, np.arange(len(gaps) + 1)).tolist()
    return [members[start:stop] for start, stop in pairwise(bounds)]
