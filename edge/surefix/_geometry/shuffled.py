"""Recognises a walk whose rows are no longer in the order walked, and puts its places back along a path.

A table with no times may have been shuffled or sorted. Its places then still lie along a line, or follow each other
at even steps, which still spots do not.
"""

import numpy as np

from surefix._base import Floats, Ints

_FEWEST_PLACES = 20  # fewer may lie along a line by chance
_PLACES_JUDGED = 300
_NEIGHBOURS = 8

# On a line, a place has its two nearest neighbours on opposite sides. That holds for 1 in 4 scattered spots.
_OPPOSITE = -0.7  # the cosine of the angle between them
_SHARE_ON_LINE = 0.45
_COARSE_CELLS = (0.5, 1.0)  # metres
# Where a walk crosses itself, a place still lies midway between two of its neighbours. So does 1 in 8 scattered spots.
_MIDWAY = 0.1  # as a share of the step
_SHARE_MIDWAY = 0.4
# A walk that turns sharply may still keep its pace, so that one length of step is far commoner than any other.
_SAME_LENGTH = 0.02  # as a share of the step
_STEPS_PER_PLACE = 1.2  # scattered spots have about 0.4 neighbours at any one distance, and a steady walk has 2
# On a grid, the third neighbour is hardly farther than the first.
_GRID_RATIO = 1.15
_CROWDED = 0.6  # metres to the nearest neighbour


def lie_along_a_walk(ground: Floats) -> bool:
    """Return whether these distinct (places, 2) metres are arranged as the steps of a walk are."""
    offsets = _neighbourhoods(ground)
    if offsets is None:
        return False
    # Labels that jitter show their line only from farther away.
    coarse = [_neighbourhoods(_cell_centres(ground, width)) for width in _COARSE_CELLS]
    if any(_are_on_a_line(view) for view in (offsets, *coarse) if view is not None):
        return True
    lengths = np.linalg.norm(offsets, axis=2)
    # The offsets to two neighbours cancel if the place lies midway between them.
    pair_sums = offsets[:, :, None] + offsets[:, None]
    imbalance = np.linalg.norm(pair_sums, axis=3) / lengths[:, :, None]
    share_midway = np.mean((imbalance < _MIDWAY).any(axis=(1, 2)))
    steps_per_place = _commonest_length_count(lengths) / len(offsets)
    margin = _margin_for_chance(offsets)
    return bool(share_midway >= _SHARE_MIDWAY + margin or steps_per_place >= _STEPS_PER_PLACE + 2 * margin)


def are_crowded(ground: Floats) -> bool:
    """Return whether these distinct (places, 2) metres are off any grid, and too close together to be still spots."""
    offsets = _neighbourhoods(ground)
    return offsets is not None and bool(np.median(np.linalg.norm(offsets[:, 0], axis=1)) < _CROWDED)


def nearest_first(ground: Floats) -> Ints:
    """Return an order of the (places, 2) that starts at the first, and always goes on to the nearest that is left."""
    order = np.arange(len(ground))
    x, y = ground.T.copy()
    for step in range(1, len(ground)):
        squared_distances = (x[step:] - x[step - 1]) ** 2 + (y[step:] - y[step - 1]) ** 2
        nearest = step + int(squared_distances.argmin())
        for values in (order, x, y):
            values[step], values[nearest] = values[nearest], values[step]
    return order


def _neighbourhoods(ground: Floats) -> Floats | None:
    """Return (places, neighbours, 2) offsets for a sample of the places, or None if they are few or form a grid."""
    if len(ground) < _FEWEST_PLACES:
        return None
    stride = len(ground) // _PLACES_JUDGED + 1
    offsets = np.array([_to_neighbours(place, ground) for place in ground[::stride]])
    lengths = np.linalg.norm(offsets, axis=2)
    is_grid = np.median(lengths[:, 2] / lengths[:, 0]) < _GRID_RATIO
    return None if is_grid else offsets


def _are_on_a_line(offsets: Floats) -> bool:
    """Return whether many of the places have their two nearest neighbours on opposite sides."""
    directions = offsets[:, :2] / np.linalg.norm(offsets[:, :2], axis=2, keepdims=True)
    cosines = (directions[:, 0] * directions[:, 1]).sum(axis=1)
    return bool(np.mean(cosines < _OPPOSITE) >= _SHARE_ON_LINE + _margin_for_chance(offsets))


def _margin_for_chance(offsets: Floats) -> float:
    """Return an upper bound on two standard errors of a share that is measured over these places."""
    return float(1 / np.sqrt(len(offsets)))


def _cell_centres(ground: Floats, width: float) -> Floats:
    """Return the mean of the places in each square cell of this width that has any."""
    _, cell, counts = np.unique(ground // width, axis=0, return_inverse=True, return_counts=True)
    return np.column_stack([np.bincount(cell, values) / counts for values in ground.T])


def _to_neighbours(place: Floats, ground: Floats) -> Floats:
    """Return the (neighbours, 2) offsets from one of the places to those nearest to it, the nearest first."""
    offsets = ground - place
    squares = (offsets**2).sum(axis=1)
    nearest = np.argpartition(squares, _NEIGHBOURS)[: _NEIGHBOURS + 1]
    by_distance = nearest[np.argsort(squares[nearest])]
    return np.asarray(offsets[by_distance[1:]])  # the nearest of all is the place itself


def _commonest_length_count(lengths: Floats) -> int:
    """Return the size of the biggest group of lengths that are all nearly the same."""
    ordered = np.sort(lengths, axis=None)
    ends = np.searchsorted(ordered, ordered * (1 + 2 * _SAME_LENGTH))
    return int((ends - np.arange(len(ordered))).max())
