"""Draws a network's batches: scans taken evenly over spots, mixed with neighbours, and augmented with noise.

On a campus a scan hears one receiver in thirty. So scans are spliced as bytes, and only what is heard gets noise.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from surefix._base import Array, Floats, Ints
from surefix._geometry import spot_means
from surefix_calibrator._models.contract import Signals, Training
from surefix_calibrator._models.network import Effort
from surefix_calibrator._models.prototypes import stacked

_MOST_SPLICED = 0.5  # a scan takes a share of its receivers from its partner, drawn between 0 and this
_MOST_DROPPED = 0.4  # and loses a share of its receivers, drawn between 0 and this
_GAIN_DB = 4.0  # how much one device is typically louder than another
_NOISE_DB = 2.0  # how much a reading typically wavers
_NEIGHBOURS = 8  # a partner comes from one of this many nearest spots, the scan's own among them
_FARTHEST_PARTNER = 1e3  # metres; less than lies between stacked floors
_STEPS_PER_DB = 2  # so the loudest level still fits a byte
_BYTE = 256


class Batches:
    """Draws a batch for each part at every step. `targets` has a row for each scan of each part, in order."""

    def __init__(self, parts: Sequence[Training], targets: Floats, effort: Effort, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._targets = targets
        self._level = np.concatenate([_as_bytes(part.rssi) for part in parts])

        starts = np.cumsum([0] + [len(part.spot) for part in parts])
        pairs = [_draw_pairs(part, effort, [seed, k]) + starts[k] for k, part in enumerate(parts)]
        self._pairs = np.concatenate(pairs, axis=2)  # (2, steps, parts × batch)

        # Slices of long random sequences cost far less than fresh draws at every step.
        length = 2 * len(parts) * effort.batch * self._level.shape[1] + 10_000
        self._bytes = self._rng.integers(_BYTE, size=length, dtype=np.uint8)
        self._uniform = self._rng.random(length, dtype=np.float32)
        self._normal = self._rng.standard_normal(length, dtype=np.float32)

    def draw(self, step: int) -> tuple[Signals, Floats]:
        """Return this step's (parts × batch, receivers) scans, part after part, and their targets."""
        own, partner = self._pairs[:, step]
        share = self._slice(self._uniform, len(own), 1) * _MOST_SPLICED
        targets = self._targets[own] * (1 - share) + self._targets[partner] * share
        from_partner = self._slice(self._bytes, len(own), self._level.shape[1]) < (share * _BYTE).astype(np.uint8)
        # This gives the same result as np.where, which is ten times as slow on a random mask.
        spliced = self._level[partner] * from_partner + self._level[own] * ~from_partner
        return self._augmented(spliced), targets

    def _augmented(self, spliced: Array) -> Signals:
        """Return the scans with some readings dropped, and with a random gain and noise added."""
        scans, receivers = spliced.shape
        readings = np.flatnonzero(spliced > 0)
        dropped_share = self._slice(self._uniform, scans) * _MOST_DROPPED
        # A number is drawn for every entry, heard or not, so that the draws for one part do not depend on the scans of
        # another part.
        keep_draws = self._slice(self._uniform, spliced.size)[readings]
        readings = readings[keep_draws > dropped_share[readings // receivers]]

        gain = self._slice(self._normal, scans) * _GAIN_DB
        noise = self._slice(self._normal, spliced.size)[readings] * _NOISE_DB
        heard = np.zeros(spliced.shape, dtype=np.float32)
        level = np.zeros(spliced.shape, dtype=np.float32)
        heard.put(readings, 1)
        level.put(readings, np.maximum(spliced.take(readings) / _STEPS_PER_DB + gain[readings // receivers] + noise, 1))
        return Signals(heard, level)

    def _slice(self, sequence: Array, *shape: int) -> Array:
        """Return random numbers of this shape, cut from a sequence that was drawn in advance."""
        size = math.prod(shape)
        start = int(self._rng.integers(len(sequence) - size))
        return sequence[start : start + size].reshape(shape)


def _as_bytes(rssi: Floats) -> Array:
    """Return the (scans, receivers) levels as bytes, with 0 for not heard."""
    return np.asarray(np.round(Signals.of(rssi).level * _STEPS_PER_DB), dtype=np.uint8)


def _draw_pairs(part: Training, effort: Effort, seed: list[int]) -> Ints:
    """Return (2, steps, batch) rows of `part`: a scan, and a partner from the same or a neighbouring spot."""
    rng = np.random.default_rng(seed)
    shape = (effort.steps, effort.batch)
    neighbours = _neighbouring_spots(part)
    own = rng.integers(len(neighbours), size=shape)
    partner = neighbours[own, rng.integers(_NEIGHBOURS, size=shape)]
    spots = np.stack([own, partner])

    by_spot = np.argsort(part.spot, kind="stable")
    _, starts, counts = np.unique(part.spot[by_spot], return_index=True, return_counts=True)
    within_spot = (rng.random(spots.shape) * counts[spots]).astype(np.intp)
    return np.asarray(by_spot[starts[spots] + within_spot])


def _neighbouring_spots(part: Training) -> Ints:
    """Return each spot's (spots, 8) nearest spots. An unusually far one is replaced by the spot itself."""
    places = spot_means(stacked(part), part.spot)
    distances, neighbours = KDTree(places).query(places, k=_NEIGHBOURS)
    to_fourth = distances[:, min(4, len(places) - 1)]
    near = distances <= min(2 * np.median(to_fourth), _FARTHEST_PARTNER)
    itself = neighbours[:, :1]
    return np.asarray(np.where(near, neighbours, itself))
