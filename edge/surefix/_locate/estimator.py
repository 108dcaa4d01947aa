"""Runs the bundle's graph on single scans, and makes up for the receivers that it cannot use.

With every receiver believed, the estimate is the graph's and nothing else. Otherwise the radio map places the scan
from the receivers that are believed, the graph is shown what the others would have read there, and the two estimates
are joined. Released bundles were certified on exactly this, so its arithmetic must not change.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surefix._base import Bools, Floats, Ints
from surefix._bundle import Graph, Settings
from surefix._radio import Reference, cell_weights

FINEST_SPREAD = 0.5  # metres, so that a scan that fits one cell alone is not taken as exact
_MAP_WEIGHT = 0.5  # the map and the graph read the same signals, so neither counts in full
_FLOOR_DOUBT = 0.02  # added to the graph's floor scores, so that the map can overrule a wrong floor
_MISSED_SHARE = 0.25  # of the receivers at a place; with that many gone, the joined estimate is the better one
_FEW_RECEIVERS = 12  # on held-out spots, the map helped sites with up to so many, and none with dozens
_NOTICEABLE_SHARE = 0.03  # of the receivers at a place; a scan loses as many by chance


@dataclass(frozen=True)
class Estimates:
    """Holds the graph's estimate for each scan. Position and scale are NaN for a scan that is not answerable."""

    rssi: Floats  # (scans, receivers) the readings that were believed
    heard: Ints  # (scans,) how many those are
    position: Floats  # (scans, 2) ground metres
    scale: Floats  # (scans,) the size of its circle, relative to the average one
    floor_scores: Floats  # (scans, floors) that sum to about 1
    graph_input: Floats  # (scans, the graph's receivers)


class Estimator:
    """Treats the `ignored` receivers as unknown. Safe to share between threads."""

    def __init__(self, settings: Settings, graph: Graph, reference: Reference, ignored: Collection[str] = ()) -> None:
        self.settings = settings
        self.reference = reference
        self.ignored = tuple(ignored)
        self.is_believed = ~np.isin(settings.receivers, self.ignored)  # (receivers,)
        self._graph = graph
        self._inputs = len(settings.receivers) - settings.taught
        self._filled_in = np.flatnonzero(~self.is_believed[: self._inputs])
        self._uses_map = bool(self._filled_in.size) or self.is_believed[self._inputs :].any()

    def believed(self, rssi: Floats) -> Floats:
        """Return (scans, receivers) dBm with NaN at the ignored receivers. It may be the array itself."""
        return np.where(self.is_believed, rssi, np.float32("nan")) if self.ignored else rssi

    def estimate(self, rssi: Floats) -> Estimates:
        """Return the estimates for (scans, receivers) float32 dBm, in which NaN is not heard."""
        rssi = self.believed(rssi)
        heard = rssi.shape[1] - np.count_nonzero(np.isnan(rssi), axis=1)
        graph_input = rssi[:, : self._inputs]
        # Find the scans that need the radio map, because they are near an ignored or a newly added receiver.
        map_rows = np.empty(0, np.intp)
        if self._uses_map:
            loudest = np.fmax(rssi, np.float32("-inf")).argmax(axis=1)
            map_rows = np.flatnonzero(self._needs_map[loudest] & self.settings.answerable(rssi))
        if not len(map_rows):
            return Estimates(rssi, heard, *self._run_graph(graph_input), graph_input)

        # For those, fill in the ignored receivers from the map, run the graph, and blend its answer with the map's.
        log_likelihood = self.reference.radio_map.fit(rssi[map_rows], self.is_believed)
        graph_input = graph_input.copy()
        graph_input[np.ix_(map_rows, self._filled_in)] = self._expected_readings(cell_weights(log_likelihood))
        position, scale, floor_scores = self._run_graph(graph_input)
        joined = self._joined(log_likelihood, position[map_rows], scale[map_rows], floor_scores[map_rows])
        position[map_rows], scale[map_rows], floor_scores[map_rows] = joined
        return Estimates(rssi, heard, position, scale, floor_scores, graph_input)

    def graph_evidence(self, position: Floats, scale: Floats, floor_scores: Floats) -> Floats:
        """Return the graph's estimates as a (scans, cells) log-likelihood: a Gaussian on each floor."""
        radio_map = self.reference.radio_map
        spread = (np.nan_to_num(scale, nan=1.0) * self.settings.typical_error).astype(np.float32)
        evidence = radio_map.squared_distances(np.nan_to_num(position))
        evidence *= (-0.5 / spread**2)[:, None]
        if len(self.settings.floors) > 1:
            evidence += np.log(np.fmax(floor_scores, 0) + np.float32(_FLOOR_DOUBT))[:, radio_map.floor]
        return np.asarray(evidence)

    def _joined(
        self, log_likelihood: Floats, position: Floats, scale: Floats, floor_scores: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Blend the graph's positions, scales and floor scores with the radio map's, and return the three results.

        The map counts for more where more of the receivers are ignored, or were added after the graph was trained.
        """
        radio_map = self.reference.radio_map
        weights = cell_weights(_MAP_WEIGHT * log_likelihood + self.graph_evidence(position, scale, floor_scores))
        centre = weights @ radio_map.cells
        spread = np.sqrt((weights * radio_map.squared_distances(centre)).sum(axis=1) + FINEST_SPREAD**2)
        on_floor = weights @ np.eye(floor_scores.shape[1], dtype=np.float32)[radio_map.floor]

        share = self._map_share(weights)
        position = position + share[:, None] * (centre - position)
        # The graph's scale treats the filled-in readings as real. So it is moved towards the spread of the joined
        # estimate, whose map term uses real readings only.
        scale = scale * (spread / (scale * self.settings.typical_error)) ** (share / 2)
        floor_scores = floor_scores + share[:, None] * (on_floor - floor_scores)
        return position, scale, floor_scores

    def _map_share(self, weights: Floats) -> Floats:
        """Return the radio map's (scans,) weight in the blend, from 0 to 1, given (scans, cells) probabilities.

        The weight grows with the share of the nearby receivers that are ignored or were added after training. Ignored
        receivers count for less where many receivers hear a scan.
        """
        ignored, added, in_range = (weights @ self._hearing).T
        ignored_weight = np.minimum(_FEW_RECEIVERS / np.maximum(in_range, 1), 1) ** 2
        for_ignored = np.minimum(ignored / in_range / _MISSED_SHARE, 1) * ignored_weight
        return np.asarray(np.minimum(for_ignored + added / in_range / _MISSED_SHARE, 1))

    @cached_property
    def _hearing(self) -> Floats:
        """Return the (cells, 3) expected numbers of receivers that hear a scan at each cell.

        The columns count those that are ignored, those that were added after the graph was trained, and all of them.
        """
        rate = self.reference.radio_map.rate
        added = rate[self._inputs :][self.is_believed[self._inputs :]]
        return np.column_stack([rate[self._filled_in].sum(axis=0), added.sum(axis=0), rate.sum(axis=0)])

    @cached_property
    def _needs_map(self) -> Bools:
        """Return for each receiver whether a scan in which it is the loudest needs the radio map.

        The map is needed if a noticeable share of the nearby receivers are ignored or were added after training. On a
        large site, most scans are far from any such receiver.
        """
        ignored, added, in_range = (self.reference.radio_map.rate @ self._hearing).T
        return np.asarray(ignored + added >= _NOTICEABLE_SHARE * in_range)

    def _expected_readings(self, weights: Floats) -> Floats:
        """Return what the graph's ignored receivers would have read, given (scans, cells) weights."""
        radio_map = self.reference.radio_map
        level = weights @ radio_map.level[self._filled_in].T
        is_usually_heard = weights @ radio_map.rate[self._filled_in].T >= 0.5
        return np.where(is_usually_heard, level, np.nan)

    def _run_graph(self, rssi: Floats) -> tuple[Floats, Floats, Floats]:
        """Run the graph, and return its positions in ground metres, its scales and its floor scores."""
        settings = self.settings
        rssi = np.ascontiguousarray(rssi)
        if settings.scores_floors:
            position, scale, floor_scores = self._graph.run(rssi, "position", "scale", "floor_scores")
        else:
            # This graph names only one floor, which gets the score 1.
            position, scale, floor = self._graph.run(rssi, "position", "scale", "floor")
            floor_scores = (floor[:, None] == np.array(settings.floors or (0,))).astype(np.float32)
        return settings.frame.to_ground(position), scale, floor_scores
