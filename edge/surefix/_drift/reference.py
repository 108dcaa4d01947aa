"""What the site sounded like when it was certified, and how a scan is matched against that."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from surefix._base import Array, Floats, Ints
from surefix._geometry import at_most_per_spot, spot_means
from surefix._signals import SILENCE, Scans

DEVICE_SCANS = 20  # to judge a device by
_MAX_SPOTS = 1500
_NEIGHBOURS = 3
_CHUNK = 50
_USUAL_NOISE = 9.0  # dB², for a survey with one scan per spot


def loudness(rssi: Floats) -> Floats:
    """Squared dB above silence, so that strong receivers count most; 0 where not heard."""
    return np.asarray(np.fmax(rssi - SILENCE, 0) ** 2)


def _unit(rows: Floats) -> Floats:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-9))


def row_medians(values: Floats) -> Floats:
    """Ignoring NaN; NaN for a row with nothing else."""
    ordered, count = np.sort(values, axis=1), (~np.isnan(values)).sum(axis=1)
    rows = np.arange(len(values))
    return np.asarray((ordered[rows, np.maximum(count - 1, 0) // 2] + ordered[rows, count // 2]) / 2)


def weighted_variance(values: Floats, weights: Array) -> Floats:
    """Per column. Where a value is NaN its weight is 0."""
    total, values = np.maximum(weights.sum(axis=0), 1e-9), np.nan_to_num(values)
    return np.asarray((weights * (values - (weights * values).sum(axis=0) / total) ** 2).sum(axis=0) / total)


class Expectation(NamedTuple):
    """What the spots that a scan resembles most lead one to expect of it."""

    place: Ints  # (scans,) the best-matching spot
    rate: Floats  # (scans, receivers) the chance of being heard
    level: Floats  # (scans, receivers) dBm, or NaN where it is seldom heard
    gain: Floats  # (scans,) the median dB by which the scan is louder than that
    strangeness: Floats  # (scans, 2) cosine distance to the best spot, and mean dB off once the gain is removed


@dataclass(frozen=True)
class Reference:
    receivers: Array  # (receivers,) every id heard, whether or not the model uses it
    places: Floats  # (spots, 3) x, y in the survey's coordinates, and floor
    rate: Floats  # (spots, receivers) the share of scans that heard it
    level: Floats  # (spots, receivers) its mean dBm when heard, else NaN
    noise: Floats  # (receivers,) variance between the scans of one spot
    usual_strangeness: Floats  # (101, 2) percentiles of `Expectation.strangeness`, held against the other spots
    device_gains: Floats  # (devices,) dB by which each survey device read above the rest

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
        repeats = (~np.isnan(rssi)).sum(axis=0) - (rate > 0).sum(axis=0)
        noise = (np.nansum((rssi - level[spot]) ** 2, axis=0) + _USUAL_NOISE) / (repeats + 1)
        unknown = np.empty(0)
        draft = cls(
            np.array(scans.receivers)[ever], places, rate.astype("f4"), level.astype("f4"), noise, unknown, unknown
        )

        few = at_most_per_spot(spot, 4, rng)
        expected = draft.expect(rssi[few], own_spot=spot[few])
        devices, counts = np.unique(scans.labels.device[few].astype(str), return_counts=True)
        gains = [
            row_medians(expected.gain[None, scans.labels.device[few] == name])[0]
            for name in devices[counts >= DEVICE_SCANS]
        ]
        usual = np.percentile(expected.strangeness, np.arange(101), axis=0)
        return replace(
            draft,
            usual_strangeness=usual,
            device_gains=np.nan_to_num(np.array(gains, dtype=np.float64)),
        )

    @cached_property
    def variety(self) -> Floats:
        """(receivers,) variance between spots."""
        return weighted_variance(self.level, self.rate)

    @cached_property
    def shape(self) -> Floats:
        """(spots, receivers), each row of unit length."""
        return _unit(loudness(self.level) * self.rate)

    def expect(self, rssi: Floats, without: int | None = None, own_spot: Ints | None = None) -> Expectation:
        """Optionally as if one receiver did not exist, or each scan's own spot had not been surveyed."""
        # A few scans at a time, because a gateway has little memory to spare.
        fields: list[Array] = []
        for start in range(0, len(rssi), _CHUNK):
            rows = slice(start, start + _CHUNK)
            parts = self._expect(rssi[rows], without, None if own_spot is None else own_spot[rows])
            fields = fields or [np.empty((len(rssi), *part.shape[1:]), part.dtype) for part in parts]
            for whole, part in zip(fields, parts, strict=True):
                whole[rows] = part
        return Expectation(*fields)

    def _expect(self, rssi: Floats, without: int | None, own_spot: Ints | None) -> Expectation:
        rows, live = np.arange(len(rssi)), loudness(rssi)
        if without is not None:
            live[:, without] = 0
        similarity = _unit(live) @ self.shape.T
        if without is not None:
            similarity /= np.sqrt(np.maximum(1 - self.shape[:, without] ** 2, 1e-6))
        if own_spot is not None:
            similarity[rows, own_spot] = 0
        distance, nearest = 1 - similarity.max(axis=1), []
        for _ in range(min(_NEIGHBOURS, len(self.places))):
            nearest.append(similarity.argmax(axis=1))
            similarity[rows, nearest[-1]] = -1

        rate = self.rate[nearest]
        total = np.nansum(rate * self.level[nearest], axis=0) / len(nearest)
        rate = rate.mean(axis=0)
        level = total / np.where(rate >= 0.5, rate, np.nan)
        excess = rssi - level
        gain = row_medians(excess)
        scatter = np.nansum(abs(excess - gain[:, None]), axis=1) / np.maximum((excess == excess).sum(axis=1), 1)
        return Expectation(nearest[0], rate, level, gain, np.column_stack([distance, scatter]))
