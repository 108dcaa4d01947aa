"""Gathers nearby places into patches, and chooses how large a walk's patches must be.

A place is a row of (floor, x, y), with x and y in ground metres.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from surefix._base import Floats, Ints
from surefix._geometry.walks import Route

SAME_PLACE = 0.15  # metres: about a wavelength at 2.4 GHz, within which scans fade alike

_RADII = (2.0, 1.4, 1.0, 0.7, 0.5)  # metres; each halves the area of the one before
_ENOUGH_SPOTS = 150  # with fewer, the test's margin for chance makes the radius grow quickly

# These are rules of thumb, which benchmarks/wandering.py puts to the test.
# A walk may have at most this many small patches. With more, the risk test's margin for chance is too narrow to
# make up for the corners that every walk misses.
_MOST_SMALL_PATCHES = 100
_CROSSED_ONCE = 0.05  # the share of patches that a wandering walk may have crossed only once
_RADII_AWAY = 4  # a walk crosses a patch anew after this many radii outside it
# Patches stop growing because of single crossings once they are this few, or each holds this much of the path.
_FEW_SPOTS = 55
_METRES_PER_SPOT = 12.0
# A walk reaches the edges if the outer half of its area holds this share of the cells that it entered. Robots that
# follow the walls gave 0.52 and 0.59, and 200 walks between random places 0.45 at most.
_SHARE_AT_EDGES = 0.47
_CELL = 0.25  # metres
_SIDES = 24  # of the polygon that is drawn round a walk
_GROWTH = 1.05  # takes about a tenth off the number of patches


@dataclass(frozen=True)
class Wandering:
    """Holds one file's wandering walk. Each place is a row number in the array of all distinct places."""

    places: Ints  # (scans,)
    track: Ints  # the places of one device at a time, in the order walked
    odometer: Floats  # metres travelled up to each of those
    most_spots: int  # that its duration supports

    @classmethod
    def of(cls, route: Route, places: Ints) -> Self:
        """Return the walk along a route, whose scans were taken at these numbered `places`."""
        rows, odometer = route.single_track()
        return cls(places, places[rows], odometer, route.most_spots())


def patch_radius(places: Floats) -> float:
    """Return the largest patch radius that still cuts these places into enough patches.

    Large patches are preferred, because their scans are less like those of their neighbours.
    """
    for radius in _RADII[:-1]:
        if _patches(places, radius).max() + 1 >= _ENOUGH_SPOTS:
            return radius
    return _RADII[-1]


def wandering_patch_radius(places: Floats, walked: Ints, walks: Sequence[Wandering]) -> float:
    """Return the patch radius for wandering walks. `walked` numbers the `places` that the `walks` visited.

    Small patches would make the model look better than it is, for two reasons. The radius grows until neither applies.

    1. A held-out patch was recorded seconds from a training patch, and shares its fading. So the walk's duration
       limits the number of patches.
    2. A held-out patch always lies on the path, while the site has gaps and corners that the walk missed. The share
       of patches that were crossed only once shows how much was missed, as in the Good-Turing estimate of unseen
       species. This does not apply to a walk that sweeps the site up to its edges, which has no need to come back.
    """
    floors = np.unique(places[walked, 0])
    by_floor = [places[walked][places[walked, 0] == floor] for floor in floors]
    is_sweep = all(map(_reaches_edges, by_floor))
    most_patches = max(sum(walk.most_spots for walk in walks), len(floors))
    metres_walked = sum(walk.odometer[-1] for walk in walks)
    few_patches = max(_FEW_SPOTS, metres_walked / _METRES_PER_SPOT)
    radius = patch_radius(places[walked])
    patch_of = np.zeros(len(places), dtype=np.intp)
    while True:
        patch_of[walked] = _patches(places[walked], radius)
        patch_count = int(patch_of.max()) + 1
        wide_enough = patch_count <= _MOST_SMALL_PATCHES or radius >= _RADII[0]
        misses_little = (
            is_sweep or patch_count <= few_patches or _share_crossed_once(patch_of, walks, radius) <= _CROSSED_ONCE
        )
        if patch_count <= most_patches and wide_enough and misses_little:
            return radius
        # The count falls no faster than the patches' area grows, so growing the radius by this factor cannot overshoot.
        radius *= max(_GROWTH, math.sqrt(patch_count / most_patches))


def _reaches_edges(places: Floats) -> bool:
    """Return whether these places of one floor are about as dense along their convex outline as inside it."""
    _, one_per_cell = np.unique(places[:, 1:] // _CELL, axis=0, return_index=True)
    walked = places[one_per_cell, 1:]
    # The outline is a polygon with `_SIDES` sides, each pushed out until it touches a place.
    angles = np.linspace(0, 2 * np.pi, _SIDES, endpoint=False)
    outwards = np.stack([np.cos(angles), np.sin(angles)])
    sides = (places[:, 1:] @ outwards).max(axis=0)

    def depths(points: Floats) -> Floats:
        """Return how far inside the outline each point lies. The depth is negative outside it."""
        return np.asarray((sides - points @ outwards).min(axis=1))

    # A 40 by 40 grid samples the area. Its median depth parts the outer half from the inner half.
    across, up = np.linspace(places[:, 1:].min(axis=0), places[:, 1:].max(axis=0), 40).T
    grid_depths = depths(np.array(list(product(across, up))))
    inside_depths = grid_depths[grid_depths >= 0]
    if len(inside_depths) == 0:
        return False
    return bool(np.mean(depths(walked) <= np.median(inside_depths)) >= _SHARE_AT_EDGES)


def _share_crossed_once(patch_of: Ints, walks: Sequence[Wandering], radius: float) -> float:
    """Return the share of the patches that the walks crossed exactly once."""
    crossed = []
    for walk in walks:
        patch = patch_of[walk.track]
        by_patch = np.argsort(patch, kind="stable")
        first_visit = np.diff(patch[by_patch], prepend=-1) != 0
        was_away = np.diff(walk.odometer[by_patch], prepend=0) > _RADII_AWAY * radius
        crossed.append(patch[by_patch][first_visit | was_away])
    _, crossings = np.unique(np.concatenate(crossed), return_counts=True)
    return float(np.mean(crossings == 1))


def _patches(places: Floats, radius: float) -> Ints:
    return gather(places, np.full(len(places), radius))


def gather(places: Floats, reach: Floats) -> Ints:
    """Group nearby places by leader clustering, and return each place's group number, from 0.

    Places are taken in order. Each joins the nearest leader on its floor that is within its `reach` in metres. If there
    is none, it becomes the leader of a new group.
    """
    # Leaders are filed in square cells as wide as the longest reach, so only nine cells can hold a near one.
    cell_width = max(float(reach.max()), SAME_PLACE)
    leaders: defaultdict[tuple[float, float, float], list[tuple[int, float, float]]] = defaultdict(list)
    groups = np.empty(len(places), dtype=np.intp)
    count = 0
    for row, (floor, x, y) in enumerate(places.tolist()):
        column = x // cell_width
        line = y // cell_width
        nearby = [
            (math.hypot(leader_x - x, leader_y - y), group)
            for across, up in product((-1, 0, 1), repeat=2)
            for group, leader_x, leader_y in leaders.get((floor, column + across, line + up), ())
        ]
        distance, nearest = min(nearby, default=(math.inf, 0))
        if distance < reach[row]:
            groups[row] = nearest
        else:
            groups[row] = count
            leaders[floor, column, line].append((count, x, y))
            count += 1
    return groups
