"""From scans to positions and scales, one scan at a time and with no memory.

With every receiver believed and no gain to take out, that is the bundle's graph and nothing else. Otherwise the
radio map places the scan from the receivers that are believed, the graph is shown what the others would have read
there, and the two opinions are joined. Calibration replays its labels through this very code.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surefix._base import Bools, Floats, Ints
from surefix._bundle import Graph, Settings
from surefix._radio import Reference, cell_weights

_MAP_WEIGHT = 0.5  # the map and the graph read the same signals, so neither counts in full
_FLOOR_DOUBT = 0.02  # added to the graph's floor scores, so that the map can overrule a wrong floor
_MISSED_SHARE = 0.25  # of the receivers at a place; with that many gone, the joined opinion is the better one
_FEW_RECEIVERS = 12  # on held-out spots, the map helped sites with up to so many, and none with dozens
_NOTICEABLE_SHARE = 0.03  # of the receivers at a place; a scan loses as many by chance
_FINEST_SPREAD = 0.5  # metres, so that a scan that fits one cell alone is not taken as exact
_USUALLY_HEARD = 0.5  # the hearing rate from which an ignored receiver is filled in


@dataclass(frozen=True)
class Estimates:
    """Position and scale are NaN for a scan that is not answerable."""

    rssi: Floats  # (scans, receivers) the readings that were believed
    heard: Ints  # (scans,) how many those are
    position: Floats  # (scans, 2) ground metres
    scale: Floats  # (scans,) the size of its circle, relative to the average one
    floor_scores: Floats  # (scans, floors) that sum to about 1
    graph_input: Floats  # (scans, the graph's receivers)
    evidence: Floats | None = None  # (scans, cells) log-likelihood, if the map was asked
    gain: Floats | None = None  # (scans,) the dB that were taken out, if any were
    at_edge: Floats | None = None  # (scans,) with `gain`, the chance that the device is at the site's edge


class Estimator:
    """Treats the `ignored` receivers as unknown. Safe to share between threads."""

    def __init__(self, settings: Settings, graph: Graph, reference: Reference, ignored: Collection[str] = ()) -> None:
        self.settings = settings
        self.reference = reference
        self.ignored = tuple(ignored)
        self._graph = graph
        self._inputs = len(settings.receivers) - settings.taught
        self._is_ignored = np.isin(settings.receivers, self.ignored)
        self._filled_in = np.flatnonzero(self._is_ignored[: self._inputs])
        self._uses_map = bool(self._filled_in.size) or not self._is_ignored[self._inputs :].all()
        self._audibility: Floats | None = None

    def estimate(self, rssi: Floats, gain_free: bool = False, with_evidence: bool = False) -> Estimates:
        """For (scans, receivers) float32 dBm, NaN for not heard.

        With `gain_free`, each scan's gain is estimated and taken out. `with_evidence` is for the tracker.
        """
        if self.ignored:
            rssi = np.where(self._is_ignored, np.float32("nan"), rssi)
        heard = rssi.shape[1] - np.count_nonzero(np.isnan(rssi), axis=1)
        needs_map = np.full(len(rssi), gain_free)
        if self._uses_map and not gain_free:
            needs_map = self._is_near_trouble[np.nan_to_num(rssi, nan=-np.inf).argmax(axis=1)]
        if with_evidence or (len(rssi) and needs_map.all()):
            return self._with_map(rssi, heard, needs_map, gain_free)

        graph_input = rssi[:, : self._inputs]
        if not needs_map.any():
            return Estimates(rssi, heard, *self._run_graph(graph_input), graph_input)
        mended = self._with_map(rssi[needs_map], heard[needs_map], needs_map[needs_map], gain_free)
        plain = graph_input[~needs_map]
        parts = zip(
            (mended.position, mended.scale, mended.floor_scores, mended.graph_input),
            (*self._run_graph(plain), plain),
            strict=True,
        )
        order = np.argsort(np.argsort(~needs_map, kind="stable"))
        position, scale, floor_scores, graph_input = (np.concatenate(part)[order] for part in parts)
        return Estimates(rssi, heard, position, scale, floor_scores, graph_input)

    def _with_map(self, rssi: Floats, heard: Ints, needs_map: Bools, gain_free: bool) -> Estimates:
        """With every scan's evidence, and with the map's help for the (scans,) that need it."""
        radio = self.reference.radio_map
        if self._audibility is None:
            self._audibility = radio.audibility(~self._is_ignored)
        is_answerable = self.settings.answerable(rssi)
        # The map needs a reading in every row. These rows' results are thrown away.
        fit = radio.fit(_with_stand_ins(rssi, ~is_answerable), self._audibility, gain_free)
        gain = None
        at_edge = None
        graph_input = rssi[:, : self._inputs]
        if needs_map.any():
            weights = cell_weights(fit.log_likelihood)
            if fit.gain is not None:
                gain = (weights * fit.gain).sum(axis=1)
                at_edge = weights @ radio.at_edge
            graph_input = np.where(needs_map[:, None], self._repaired(graph_input, weights, gain), graph_input)
            graph_input[~is_answerable] = np.nan
        position, scale, floor_scores = self._run_graph(graph_input)

        evidence = _MAP_WEIGHT * fit.log_likelihood + self._graph_evidence(position, scale, floor_scores)
        if needs_map.any():
            weights = cell_weights(evidence)
            share = np.ones(len(rssi), np.float32) if gain_free else self._maps_share(weights) * needs_map
            centre = weights @ radio.cells
            spread = np.sqrt((weights * radio.squared_distances(centre)).sum(axis=1) + _FINEST_SPREAD**2)
            position = position + share[:, None] * (centre - position)
            # The graph cannot know which readings were made up for it, and the map can.
            scale = scale * (spread / (scale * self.settings.typical_error)) ** (share / 2)
            floor_scores = floor_scores + share[:, None] * (self.floor_scores(weights) - floor_scores)
        return Estimates(rssi, heard, position, scale, floor_scores, graph_input, evidence, gain, at_edge)

    def floor_scores(self, weights: Floats) -> Floats:
        """(..., floors) from weights over the radio map's (..., cells)."""
        on_floor = self.reference.radio_map.on_floor
        scores = np.zeros((*weights.shape[:-1], len(self.settings.floors) or 1), dtype=np.float32)
        scores[..., : on_floor.shape[1]] = weights @ on_floor
        return scores

    def _maps_share(self, weights: Floats) -> Floats:
        """(scans,) from 0 to 1. The graph keeps its say where it still has nearly all of its receivers."""
        ignored, taught, every = (weights @ self._hearing).T
        for_ignored = np.minimum(ignored / every / _MISSED_SHARE, 1) * maps_worth(every)
        return np.asarray(np.minimum(for_ignored + taught / every / _MISSED_SHARE, 1))

    @cached_property
    def _hearing(self) -> Floats:
        """(cells, 3) how many receivers hear there: of the graph's that are ignored, of the taught, and in all."""
        rate = self.reference.radio_map.rate
        taught = rate[self._inputs :][~self._is_ignored[self._inputs :]]
        return np.column_stack([rate[self._filled_in].sum(axis=0), taught.sum(axis=0), rate.sum(axis=0)])

    @cached_property
    def _is_near_trouble(self) -> Bools:
        """(receivers,) whether the map is needed where this one is the loudest. On a campus it mostly is not."""
        rate = self.reference.radio_map.rate
        ignored, taught, every = (rate @ self._hearing).T
        return np.asarray(ignored + taught >= _NOTICEABLE_SHARE * every)

    def _repaired(self, rssi: Floats, weights: Floats, gain: Floats | None) -> Floats:
        """The scans as the survey's device would have heard them, with every receiver as it was then."""
        radio = self.reference.radio_map
        repaired = rssi.copy() if gain is None else np.minimum(rssi - gain[:, None], np.float32(-1))
        level = weights @ radio.level[self._filled_in].T
        rate = weights @ radio.rate[self._filled_in].T
        repaired[:, self._filled_in] = np.where(rate >= _USUALLY_HEARD, level, np.nan)
        return repaired

    def _run_graph(self, rssi: Floats) -> tuple[Floats, Floats, Floats]:
        settings = self.settings
        rssi = np.ascontiguousarray(rssi)
        if settings.scores_floors:
            position, scale, floor_scores = self._graph.run(rssi, "position", "scale", "floor_scores")
        else:
            position, scale, floor = self._graph.run(rssi, "position", "scale", "floor")
            floor_scores = (floor[:, None] == np.array(settings.floors or (0,))).astype(np.float32)
        return settings.frame.to_ground(position), scale, floor_scores

    def _graph_evidence(self, position: Floats, scale: Floats, floor_scores: Floats) -> Floats:
        """(scans, cells): the graph's opinion, as a Gaussian around its position on each floor."""
        radio = self.reference.radio_map
        spread = (np.nan_to_num(scale, nan=1.0) * self.settings.typical_error).astype(np.float32)
        evidence = radio.squared_distances(np.nan_to_num(position)) * (-0.5 / spread**2)[:, None]
        if len(self.settings.floors) > 1:
            evidence += np.log(np.fmax(floor_scores, 0) + np.float32(_FLOOR_DOUBT))[:, radio.floor]
        return np.asarray(evidence)


def maps_worth(receivers: Floats | Ints) -> Floats:
    """From 0 to 1: how much the radio map adds to the graph's opinion, where so many receivers hear."""
    return np.asarray(np.minimum(_FEW_RECEIVERS / np.maximum(receivers, 1), 1) ** 2, dtype=np.float32)


def _with_stand_ins(rssi: Floats, rows: Bools) -> Floats:
    if not rows.any():
        return rssi
    filled = np.where(rows[:, None], np.float32("nan"), rssi)
    filled[rows, 0] = -100
    return filled
