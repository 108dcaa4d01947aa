"""What the site sounded like when it was certified, and how a scan is matched against that."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from surefix._arrays import Array, Floats, Ints
from surefix._scans import Scans
from surefix._spots import at_most_per_spot, spot_means

_MAX_SPOTS = 1500
_NEIGHBOURS = 3
_SILENCE = -105.0


def loudness(rssi: Floats) -> Floats:
    """Squared dB above silence, so that strong receivers count most; 0 where not heard."""
    return np.asarray(np.fmax(rssi - _SILENCE, 0) ** 2)


def _unit(rows: Floats) -> Floats:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-9))


@dataclass(frozen=True)
class Reference:
    receivers: Array  # (receivers,) every id heard, whether or not the model uses it
    places: Floats  # (spots, 3) x, y in the survey's coordinates, and floor
    rate: Floats  # (spots, receivers) the share of scans that heard it
    level: Floats  # (spots, receivers) its mean dBm when heard, else NaN
    usual_distance: Floats  # (101,) percentiles of a scan's distance to the other spots

    @classmethod
    def of(cls, scans: Scans, spot: Ints) -> Self:
        rng = np.random.default_rng(0)
        rows = at_most_per_spot(spot, 30, rng)
        rows = rows[np.isin(spot[rows], rng.permutation(np.unique(spot))[:_MAX_SPOTS])]
        scans, spot = scans.take(rows), np.unique(spot[rows], return_inverse=True)[1]
        ever = ~np.isnan(scans.rssi).all(axis=0)
        rssi = scans.rssi[:, ever]
        rate = spot_means(~np.isnan(rssi), spot)
        level = spot_means(np.nan_to_num(rssi), spot) / np.where(rate > 0, rate, np.nan)
        places = spot_means(np.column_stack([scans.labels.position, scans.labels.floor]), spot)
        draft = cls(np.array(scans.receivers)[ever], places, rate.astype("f4"), level.astype("f4"), np.empty(0))
        few = at_most_per_spot(spot, 4, rng)
        similarity = draft.similarity(rssi[few])
        similarity[np.arange(len(few)), spot[few]] = 0
        usual = np.percentile(1 - similarity.max(axis=1), np.arange(101))
        return cls(draft.receivers, places, draft.rate, draft.level, usual)

    @cached_property
    def shape(self) -> Floats:
        """(spots, receivers), each row of unit length."""
        return _unit(loudness(self.level) * self.rate)

    def similarity(self, rssi: Floats, without: int | None = None) -> Floats:
        """(scans, spots) cosines, optionally as if one receiver did not exist."""
        shape, live = self.shape, loudness(rssi)
        if without is None:
            return _unit(live) @ shape.T
        live[:, without] = 0
        return np.asarray(_unit(live) @ shape.T / np.sqrt(np.maximum(1 - shape[:, without] ** 2, 1e-6)))

    def expect(self, similarity: Floats) -> tuple[Ints, Floats, Floats]:
        """Each scan's best-matching spot, and the rate and level that its nearest spots lead one to expect."""
        count = min(_NEIGHBOURS, similarity.shape[1])
        nearest = np.argpartition(-similarity, count - 1, axis=1)[:, :count]
        rate = sum(self.rate[column] for column in nearest.T)
        total = sum(self.rate[column] * np.nan_to_num(self.level[column]) for column in nearest.T)
        return similarity.argmax(axis=1), np.asarray(rate / count), total / np.where(rate > 0, rate, np.nan)
