"""A device's belief: a probability for every cell of the site. Its circle, floors and rooms are all read from that.

The belief joins two kinds of evidence about the same signal levels, the radio map's likelihood and the graph's
estimate. Doubt about the device, or an ignored receiver, needs no rule of its own: it flattens the likelihood, and so
widens the belief.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from surefix._base import Bools, Floats, Ints
from surefix._bundle import Settings
from surefix._locate.estimator import FINEST_SPREAD, Estimates, Estimator
from surefix._locate.rooms import CellRooms
from surefix._radio import RadioMap, Reference, cell_weights, independent_share, log_likelihood

WALKING_SPEED = 1.3  # m/s
# The map and the graph read the same signals, so neither counts in full.
_MAP_WEIGHT = 0.8
_GRAPH_WEIGHT = 0.5
_GRAPH_WEIGHT_IF_WORN = 0.1  # the graph knows only the surveyed device, and misplaces a fainter one
_LARGE_THRESHOLD = 3.0  # labels usually need about 2
_FLOOR_HEIGHT = 3.0  # metres


@dataclass(frozen=True)
class Beliefs:
    """Holds what is read from each scan's belief. Position and scale are NaN for a scan that is not answerable."""

    heard: Ints  # (scans,) how many readings were believed
    position: Floats  # (scans, 2) ground metres
    scale: Floats  # (scans,) the doubt about where the signals were heard, which a threshold turns into metres
    walked: Floats  # (scans,) root mean square metres that the device may have gone since
    floor_scores: Floats  # (scans, floors) that sum to about 1
    room_scores: Floats | None  # the same, for where the device was when its signals were heard
    heard_in: Floats | None  # the same for where the signals were heard, before any way that was walked since
    moving: Floats  # (scans,) the probability; 0 where it was not judged

    @property
    def is_moving(self) -> Bools:
        """Return for each scan whether the device is more likely to be moving than not."""
        return self.moving > 0.5


class Posterior(NamedTuple):
    """Holds each scan's probabilities over the cells, summed up as (scans, features) means."""

    heard: Ints
    is_answered: Bools
    if_still: Floats
    if_moving: Floats  # the same, after allowing for how far a walker has gone since the signals were heard


def radii(threshold: Floats, scale: Floats, for_lag: Floats, whole_site: Floats) -> Floats:
    """Return the (scans,) radii in metres: the threshold times the scale, combined with `for_lag`.

    `for_lag` is the metres to allow for how far the device has walked since its signals were heard. That error and the
    position's error are independent, so their squares add. A radius is capped at `whole_site`, which covers every cell.
    The cap rises for a very large threshold, so that the risk test can still cover labels outside the site's cells.
    """
    largest = whole_site * np.maximum(threshold / _LARGE_THRESHOLD, 1)
    return np.asarray(np.minimum(np.hypot(threshold * scale, for_lag), largest))


def least_threshold(metres: Floats, scale: Floats, for_lag: Floats | float, whole_site: Floats) -> Floats:
    """Return the smallest (scans,) thresholds at which `radii` gives a radius of at least `metres`."""
    unexplained = np.sqrt(np.maximum(metres**2 - for_lag**2, 0))
    beyond_site = np.where(metres > whole_site, _LARGE_THRESHOLD * metres / whole_site, 0)
    return np.asarray(np.maximum(unexplained / scale, beyond_site))


class BeliefReader:
    """Forms beliefs on one site, with or without its `rooms`. It keeps no state, and threads may share it."""

    def __init__(self, settings: Settings, reference: Reference, rooms: CellRooms | None = None) -> None:
        self.rooms = rooms
        self._settings = settings
        self._reference = reference
        self._floors = len(settings.floors) or 1

    def from_graph(self, estimator: Estimator, estimates: Estimates) -> Beliefs:
        """Return the ONNX model's estimates as `Beliefs`, without the radio map or any tracking.

        The model knows no rooms. So each estimate is spread over the cells round it, and a room's score is the share
        that falls in it.
        """
        room_scores = None
        if self.rooms:
            evidence = estimator.graph_evidence(estimates.position, estimates.scale, estimates.floor_scores)
            room_scores = cell_weights(evidence) @ self.rooms.shares
        return Beliefs(
            heard=estimates.heard,
            position=estimates.position,
            scale=estimates.scale,
            walked=np.zeros(len(estimates.heard)),
            floor_scores=estimates.floor_scores,
            room_scores=room_scores,
            heard_in=room_scores,
            moving=np.zeros(len(estimates.heard)),
        )

    def from_levels(self, estimator: Estimator, levels: Floats, moving: Floats) -> Beliefs:
        """Return the beliefs for (scans, receivers) smoothed dBm, given the (scans,) probability of moving."""
        return self.read(self.posterior(estimator, estimator.estimate(levels)), moving)

    def posterior(self, estimator: Estimator, graph: Estimates) -> Posterior:
        """Return each scan's posterior over the cells, from the radio map's likelihood and the graph's estimate.

        The result holds only the posterior's means, once for a still device and once for a moving one.
        """
        radio_map = self._reference.radio_map
        # The map's noise is that of a single scan even for smoothed levels, because smoothing does not remove a
        # lasting fade or a turn of the body.
        evidence, worn = log_likelihood(radio_map, graph.rssi, radio_map.noise**2, estimator.is_believed)
        # The map's weight falls when dozens of receivers hear a scan, because the graph is then the more accurate.
        evidence *= np.float32(_MAP_WEIGHT) * independent_share(np.maximum(graph.heard, 1))[:, None] ** 2
        from_graph = estimator.graph_evidence(graph.position, graph.scale, graph.floor_scores)
        from_graph *= (_GRAPH_WEIGHT + (_GRAPH_WEIGHT_IF_WORN - _GRAPH_WEIGHT) * worn)[:, None]
        evidence += from_graph
        # This long sum is in float64. Its rounding depends on the batch's size, and must not show in a fix.
        means = cell_weights(evidence).astype(np.float64) @ self._features
        if_still, if_moving = np.split(means, 2, axis=1)
        return Posterior(graph.heard, np.isfinite(graph.scale), if_still, if_moving)

    def read(self, posterior: Posterior, moving: Floats) -> Beliefs:
        """Return the beliefs of where the devices are now, given the (scans,) probability that each is moving."""
        means = posterior.if_still + moving[:, None] * (posterior.if_moving - posterior.if_still)
        variance_when_heard = _variance(posterior.if_still)
        spread = np.sqrt(variance_when_heard + FINEST_SPREAD**2)
        # The columns are x, y and the squared length, then one for each floor, then one for each room.
        first_room = 3 + self._floors
        return Beliefs(
            heard=posterior.heard,
            position=np.where(posterior.is_answered[:, None], means[:, :2] + self._middle, np.nan),
            scale=np.where(posterior.is_answered, spread, np.nan),
            walked=np.sqrt(np.maximum(_variance(means) - variance_when_heard, 0)),
            floor_scores=means[:, 3:first_room],
            room_scores=means[:, first_room:] if self.rooms else None,
            heard_in=posterior.if_still[:, first_room:] if self.rooms else None,
            moving=moving,
        )

    def whole_site(self, position: Floats) -> Floats:
        """Return the (scans,) radii that hold the whole site, from (scans, 2) ground metres."""
        low, high = self._bounds
        return np.asarray(np.linalg.norm(np.maximum(position - low, high - position), axis=1))

    @cached_property
    def _bounds(self) -> tuple[Floats, Floats]:
        """Return the lowest and the highest corner of a box around all the cells."""
        radio_map = self._reference.radio_map
        return radio_map.cells.min(axis=0) - radio_map.step / 2, radio_map.cells.max(axis=0) + radio_map.step / 2

    @cached_property
    def _middle(self) -> Floats:
        """Return the middle of the site. Positions are measured from it, so their squares stay exact in float32."""
        return np.asarray(self._reference.radio_map.cells.mean(axis=0), dtype=np.float64)

    @cached_property
    def _features(self) -> Floats:
        """Return the (cells, features) values that a belief averages, for a still device and then for a moving one.

        Those are the position, its squared length, and the cell's share of each floor and room.
        """
        radio_map = self._reference.radio_map
        cells = radio_map.cells - self._middle
        parts = [cells, (cells**2).sum(axis=1), np.eye(self._floors)[radio_map.floor]]
        if self.rooms:
            parts.append(self.rooms.shares)
        features = np.column_stack(parts).astype(np.float32)
        walked = WALKING_SPEED * self._settings.signal_age
        return np.column_stack([features, _blurred(features, radio_map, walked)]).astype(np.float64)


def _variance(means: Floats) -> Floats:
    """Return each belief's mean squared distance from its centre, given the (scans, features) means."""
    return np.asarray(np.maximum(means[:, 2] - (means[:, :2] ** 2).sum(axis=1), 0))


def _blurred(features: Floats, radio_map: RadioMap, metres: float) -> Floats:
    """Return each cell's features averaged over the cells that a device can reach by walking about `metres`.

    A feed's signals are some seconds old, and a moving device has walked on since. Only the site's cells are averaged,
    so the device is assumed to stay inside the site.
    """
    blurred = np.empty_like(features)
    # About 64 cells are done at a time, which keeps the table of distances small.
    for rows in np.array_split(np.arange(len(features)), len(features) // 64 + 1):
        squares = radio_map.squared_distances(radio_map.cells[rows])
        squares += ((radio_map.floor[rows, None] - radio_map.floor) * _FLOOR_HEIGHT) ** 2
        blurred[rows] = cell_weights(squares / np.float32(-(max(metres, FINEST_SPREAD) ** 2))) @ features
    return blurred
