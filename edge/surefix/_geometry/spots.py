"""Groups labelled scans into spots, the unit of every split and of the sample size.

Scans taken at one place are near copies, so they must never fall on both sides of a split. Merging
too much only costs samples; merging too little breaks the guarantee. No signal strength is looked at.
"""

from collections import defaultdict
from itertools import product

import numpy as np

from surefix._base import Array, Bools, Floats, Ints
from surefix._signals import Labels

_SAME_PLACE = 0.15  # metres
_STRETCHES = (2.0, 1.4, 1.0, 0.7, 0.5)  # metres of a continuous walk around a spot's first point
_ENOUGH_SPOTS = 150
_CROWD = 6


def find_spots(labels: Labels, ground: Floats, source: Ints) -> Ints:
    """A spot number from 0 for each scan. `ground` is (scans, 2) in metres; `source` numbers the files."""
    floor = np.nan_to_num(labels.floor)
    places, place_of = np.unique(np.column_stack([floor, ground]), axis=0, return_inverse=True)
    reach = np.full(len(places), _SAME_PLACE)
    for file in np.unique(source):
        rows = np.flatnonzero(source == file)
        if _is_walk(labels.take(rows), ground[rows]):
            walked = np.unique(place_of[rows])
            reach[walked] = _stretch(places[walked])
    spot = _gather(places, reach)[place_of]
    spot = _join_named(spot, labels.spot, source, floor)

    centres = np.column_stack([floor, ground])[np.unique(spot, return_index=True)[1]]
    crowded, spacing = _crowded(centres)
    return _gather(centres, np.where(crowded, spacing, 0.0))[spot]


def spot_weights(spot: Ints) -> Floats:
    """Per scan, summing to 1, with every spot counting the same."""
    counts = np.bincount(spot)
    return np.asarray(1 / (counts[spot] * np.count_nonzero(counts)))


def spot_means(values: Array, spot: Ints) -> Floats:
    """(spots, ...) means of (scans, ...) values, over the spots that occur, in rising order."""
    order = np.argsort(spot, kind="stable")
    _, starts, counts = np.unique(spot[order], return_index=True, return_counts=True)
    totals = np.add.reduceat(values[order], starts, axis=0, dtype=np.float64)
    return np.asarray(totals / counts.reshape(-1, *[1] * (values.ndim - 1)))


# The type is quoted so that a gateway loads numpy.random only when it recalibrates.
def at_most_per_spot(spot: Ints, most: int, rng: "np.random.Generator") -> Ints:
    """Rows, in order, with at most `most` drawn at random from each spot."""
    order = np.lexsort((rng.random(len(spot)), spot))
    rank = np.arange(len(spot)) - np.searchsorted(spot[order], spot[order])
    return np.sort(order[rank < most])


def _is_walk(labels: Labels, ground: Floats) -> bool:
    """A walker moves on in short steps, or without stopping. Named spots are taken at their word."""
    if (labels.spot != "").all():
        return False
    timed = bool(np.isfinite(labels.time).all())
    order = np.argsort(labels.time, kind="stable") if timed else np.arange(len(ground))
    devices = np.unique(labels.device.astype(str), return_inverse=True)[1]
    if devices.max() + 1 < len(devices):
        order = order[np.argsort(devices[order], kind="stable")]
    steps = np.linalg.norm(np.diff(ground[order], axis=0), axis=1)
    moves = np.flatnonzero(steps > 0)
    if len(moves) < 2:
        return False
    step = np.median(steps[moves])
    brisk = timed and step < 3 and np.median(np.diff(labels.time[order][moves])) < 3
    return bool(step < 0.9 or brisk)


def _stretch(places: Floats) -> float:
    """The longest stretch that still leaves a walk enough spots. Longer ones share less with their neighbours."""
    counts = (_gather(places, np.full(len(places), reach)).max() + 1 for reach in _STRETCHES)
    return next(
        (reach for reach, count in zip(_STRETCHES, counts, strict=True) if count >= _ENOUGH_SPOTS), _STRETCHES[-1]
    )


def _gather(places: Floats, reach: Floats) -> Ints:
    """Each (floor, x, y) joins the nearest earlier leader within its reach, or becomes a leader."""
    cell = max(float(reach.max()), _SAME_PLACE)
    leaders: defaultdict[tuple[float, float, float], list[tuple[int, complex]]] = defaultdict(list)
    group = np.empty(len(places), dtype=np.intp)
    count = 0
    for row, (floor, x, y) in enumerate(places.tolist()):
        here, column, line = complex(x, y), x // cell, y // cell
        around = (leaders.get((floor, column + i, line + j), ()) for i, j in product((-1, 0, 1), repeat=2))
        gap, nearest = min(((abs(at - here), n) for near in around for n, at in near), default=(np.inf, 0))
        if gap >= reach[row]:
            leaders[floor, column, line].append((count, here))
            nearest, count = count, count + 1
        group[row] = nearest
    return group


def _join_named(spot: Ints, names: Array, source: Ints, floor: Floats) -> Ints:
    """Merge the places that share a name within one file and floor."""
    parent = list(range(int(spot.max()) + 1))

    def root(node: int) -> int:
        while parent[node] != node:
            parent[node] = parent[parent[node]]
            node = parent[node]
        return node

    first: dict[tuple[str, int, float], int] = {}
    for name, file, level, place in dict.fromkeys(zip(names, source, floor, spot.tolist(), strict=True)):
        if name:
            parent[root(place)] = root(first.setdefault((name, file, level), place))
    return np.unique([root(node) for node in range(len(parent))], return_inverse=True)[1][spot]


def _crowded(centres: Floats) -> tuple[Bools, float]:
    """The spots of areas surveyed four times as densely as is typical, and the reach that evens them out.

    Left alone, such an area would supply most calibration spots and set the radius for all the others.
    """
    span = np.full(len(centres), np.inf)
    for floor in np.unique(centres[:, 0]):
        rows = np.flatnonzero(centres[:, 0] == floor)
        points = centres[rows, 1] + 1j * centres[rows, 2]
        for start in range(0, len(rows) if len(rows) > _CROWD else 0, 256):
            gaps = abs(points[start : start + 256, None] - points)
            span[rows[start : start + 256]] = np.partition(gaps, _CROWD, axis=1)[:, _CROWD]
    known = np.sort(span[np.isfinite(span)])
    if len(known) < 100:
        return np.zeros(len(centres), dtype=np.bool_), 0.0
    area = np.cumsum(np.minimum(known, np.quantile(known, 0.95)) ** 2)
    typical = float(known[np.searchsorted(area, area[-1] / 3)])
    return span < typical / 2, typical / 2
