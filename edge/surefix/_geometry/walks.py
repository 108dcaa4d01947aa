"""Tells how a file's scans were taken: at still spots, on a walk along lanes, or on a walk that wanders.

Only positions, times and device names are read. In doubt a file is taken to wander, which only costs samples.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from surefix._base import Floats, Ints
from surefix._geometry.shuffled import lie_along_a_walk, nearest_first
from surefix._signals import Labels

# A wandering walk gives at most one spot in this many seconds. benchmarks/wandering.py measures the result.
_SECONDS_PER_SPOT = 10.0
_PACE = 0.8  # metres a second, where a file has no times: a surveyor's stroll
_FASTEST = 3.0  # metres a second; positions that change faster were not walked

_SHORT_STEP = 0.9  # metres; still spots are seldom closer, and if they are, they do better in patches
_LONGEST_UNTIMED_STEP = 1.6  # metres: a second's brisk walk
_SCANS_OF_A_STAY = 3  # this many scans in a row at one place show that the device stood there

# Lanes sweep the site evenly, so a patch that is held out is no easier than any other place.
_HEADING_BASE = 0.95  # metres over which a heading is taken: more than a label's jitter, less than a grid's step
_PARALLEL = math.radians(15)
_SWEEP = 3.5  # a path this many times as long as the site's diagonal goes to and fro
_LONGEST_SWEEP = 200.0  # metres; lanes may run another way in the next room
_ALONG_LANES = 0.7  # the share of a sweep that runs along its lanes; the turns take the rest
_ALONG_FEW_LANES = 0.85  # for a path that is less than a sweep, since a few legs can be parallel by chance
_ON_GRID = 0.8  # the share of a grid survey's steps that follow its two axes
_SHORTEST_LANES = 90.0  # seconds; a briefer walk is a single moment of the site, however straight


@dataclass(frozen=True)
class Route:
    """Holds the places of one file in the order of their visits, device after device."""

    rows: Ints  # (places,) the first scan at each
    ground: Floats  # (places, 2) metres
    seconds: Floats  # (places,) the time of that scan; without times, the time to walk there
    timed: bool
    scans_per_place: float  # the median

    @classmethod
    def of(cls, labels: Labels, ground: Floats) -> Self:
        """Return the route of one file's scans, which were taken at the (scans, 2) `ground` metres."""
        # Take the scans device by device, in the order of their times, or else of their rows.
        timed = bool(np.isfinite(labels.time).all())
        order = np.argsort(labels.time, kind="stable") if timed else np.arange(len(ground))
        names, device = np.unique(labels.device.astype(str), return_inverse=True)
        if len(names) < len(device):  # a table without devices gives every row a name of its own
            order = order[np.argsort(device[order], kind="stable")]

        route = cls._in_order(order, labels, ground, timed)
        if not route.may_be_shuffled():
            return route
        places, place_of, scans_at = np.unique(ground, axis=0, return_inverse=True, return_counts=True)
        if np.median(scans_at) >= _SCANS_OF_A_STAY or not lie_along_a_walk(places):
            return route
        # The rows are a shuffled walk, so its path is rebuilt by always going on to the nearest place.
        rank = np.argsort(nearest_first(places))
        return cls._in_order(np.argsort(rank[place_of], kind="stable"), labels, ground, timed)

    @classmethod
    def _in_order(cls, order: Ints, labels: Labels, ground: Floats, timed: bool) -> Self:
        """Return the route that takes the scans in this order. Successive scans at one place become one visit."""
        arrivals = np.flatnonzero(np.concatenate([[True], _steps(ground[order]) > 0]))
        rows = order[arrivals]
        seconds = labels.time[rows] if timed else _odometer(ground[rows]) / _PACE
        scans_per_place = np.median(np.diff(arrivals, append=len(order)))
        return cls(rows, ground[rows], seconds, timed, float(scans_per_place))

    @classmethod
    def joined(cls, routes: Sequence[Self]) -> Self:
        """Return the routes as if walked one after another. Each keeps the row numbers of its own file."""
        seconds = []
        start = 0.0
        for route in routes:
            seconds.append(route.seconds - route.seconds.min() + start)
            start += float(np.ptp(route.seconds))
        return cls(
            rows=np.concatenate([route.rows for route in routes]),
            ground=np.concatenate([route.ground for route in routes]),
            seconds=np.concatenate(seconds),
            timed=all(route.timed for route in routes),
            scans_per_place=min(route.scans_per_place for route in routes),
        )

    def may_be_shuffled(self) -> bool:
        """Return whether the rows may be out of order: they have no times, and jump about or are sorted by x or y."""
        if self.timed or len(self.rows) < 3 or self.scans_per_place >= _SCANS_OF_A_STAY:
            return False
        steps = np.diff(self.ground, axis=0)
        is_monotonic = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)
        # A walk along lanes can also be monotonic in x or y. It keeps to one value for many steps, so a file counts as
        # sorted only if that coordinate changes at most steps.
        is_sorted = (is_monotonic & (np.mean(steps != 0, axis=0) > 0.5)).any()
        return bool(is_sorted) or not (self.is_close_knit() or self._keeps_moving())

    def is_close_knit(self) -> bool:
        """Return whether successive places are too near in space or time to count as a spot each."""
        if len(self.rows) < 3:
            return False
        brisk = self.timed and self._step < _FASTEST and self._interval < 3  # under 3 s from place to place
        return self._step < _SHORT_STEP or brisk

    def wanders(self) -> bool:
        """Return whether the device kept moving, and not along lanes."""
        return len(self.rows) >= 3 and self._keeps_moving() and not self.follows_lanes()

    def most_spots(self) -> int:
        """Return the most spots that a walk of this duration may be cut into.

        Pauses do not add to the duration, and neither do more devices that are carried together.
        """
        return len(np.unique(self._time_slots()))

    def single_track(self) -> tuple[Ints, Floats]:
        """Return the rows of one path through the site, and the metres travelled up to each.

        Where several devices were carried together, only one of them is kept at any time.
        """
        slots = self._time_slots()
        # A run is one device's places in one time slot. Of the runs that share a slot, only the first is kept.
        run = np.cumsum(np.diff(slots, prepend=slots[0]) != 0)
        _, first_in_slot = np.unique(slots, return_index=True)
        kept = np.isin(run, run[first_in_slot])
        return self.rows[kept], _odometer(self.ground[kept])

    @property
    def _step(self) -> float:
        """Return the typical metres from one place to the next."""
        return float(np.median(_steps(self.ground)))

    @property
    def _interval(self) -> float:
        """Return the typical seconds from one place to the next."""
        return float(np.median(np.diff(self.seconds)))

    def _time_slots(self) -> Floats:
        """Return the number of the time slot in which each place was visited. A slot gives at most one spot."""
        return np.asarray((self.seconds - self.seconds.min()) // _SECONDS_PER_SPOT)

    def _keeps_moving(self) -> bool:
        """Return whether the device was carried along without stopping, and not set down at one spot after another."""
        passes_through = self.scans_per_place < _SCANS_OF_A_STAY
        if passes_through and self._step < _SHORT_STEP:
            return True
        if self.timed:
            # Steps may share a time, where times are in whole seconds.
            on_foot = self._step < _FASTEST * max(self._interval, 1)
            return self._interval < _SECONDS_PER_SPOT and on_foot
        if not passes_through or self._step > _LONGEST_UNTIMED_STEP:
            return False
        # Without times, steps that keep to two axes are taken as a grid of still spots.
        return _share_along_axes(self._long_steps(), axes=2) < _ON_GRID

    def follows_lanes(self) -> bool:
        """Return whether the path sweeps the site in parallel lanes."""
        steps = self._long_steps()
        length = float(np.linalg.norm(steps, axis=1).sum())
        diagonal = float(np.linalg.norm(np.ptp(self.ground, axis=0)))
        sweeps = int(length / min(_SWEEP * diagonal, _LONGEST_SWEEP))
        # Without times, a brief sweep cannot be told from a small grid of still spots, so it is exempt from the
        # minimum duration.
        may_be_grid = sweeps > 0 and not self.timed
        if self.most_spots() * _SECONDS_PER_SPOT < _SHORTEST_LANES and not may_be_grid:
            return False
        if sweeps == 0:
            return _share_along_axes(steps, axes=1) >= _ALONG_FEW_LANES
        shares = [_share_along_axes(sweep, axes=1) for sweep in np.array_split(steps, sweeps)]
        return bool(np.mean(shares) >= _ALONG_LANES)

    def _long_steps(self) -> Floats:
        """Return the path as (steps, 2) moves of about a metre or more, without the jumps between lanes."""
        first, *others = self.ground.tolist()
        waypoints = [first]
        for place in others:
            if math.dist(place, waypoints[-1]) >= _HEADING_BASE:
                waypoints.append(place)
        steps = np.diff(waypoints, axis=0)
        longest_walked = _HEADING_BASE + 2 * self._step
        return np.asarray(steps[np.linalg.norm(steps, axis=1) <= longest_walked])


def _steps(ground: Floats) -> Floats:
    return np.asarray(np.linalg.norm(np.diff(ground, axis=0), axis=1))


def _odometer(ground: Floats) -> Floats:
    """Return the metres travelled up to each of the (places, 2) points."""
    return np.concatenate([[0.0], np.cumsum(_steps(ground))])


def _share_along_axes(steps: Floats, axes: int) -> float:
    """Return the largest share of the steps' length that runs either way along one axis, or two at right angles."""
    if len(steps) == 0:
        return 0.0
    period = math.pi / axes
    headings = np.arctan2(steps[:, 1], steps[:, 0])
    axis_angles = np.arange(0, period, _PARALLEL / 5)
    turn = (headings - axis_angles[:, None]) % period
    is_along = np.minimum(turn, period - turn) <= _PARALLEL
    lengths = np.linalg.norm(steps, axis=1)
    return float((is_along @ lengths).max() / lengths.sum())
