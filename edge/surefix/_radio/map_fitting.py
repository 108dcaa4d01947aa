"""Fits a radio map to what was heard at the surveyed spots, by Gaussian process regression.

It is NumPy, and not scikit-learn, because a bare gateway fits maps too.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from surefix._base import Floats, Ints
from surefix._geometry import spot_means
from surefix._radio.radio_map import RadioMap

_MOST_SPOTS = 1000  # the fit is cubic in them
_MOST_CELLS = 1000  # tracking and healing cost time in proportion
_FINEST_STEP = 0.3  # metres; far below any radius
_FLOOR_HEIGHT = 1.5  # in spot spacings, so that a floor learns a little from its neighbours
_REACHES = (1.5, 4.0)  # in spot spacings: how far the levels at one spot tell of another
_SMOOTHINGS = (0.15, 0.5, 1.5)  # the variance peculiar to a spot, over that which it shares
_SPOTS_TO_CHOOSE_ON = 300  # a compact part of a larger site chooses between those six, to save time
_USUAL_NOISE_DB = 2.5  # for a survey with one scan per spot
_SMALLEST_ERROR_DB = 1.5  # no real map is better, whatever a small survey suggests


@dataclass(frozen=True)
class SpotSignals:
    """What was heard at each spot."""

    ground: Floats  # (spots, 2) metres
    floor: Ints  # (spots,) index into the site's floors
    rate: Floats  # (spots, receivers) the share of scans that heard it
    level: Floats  # (spots, receivers) its mean dBm when heard, else NaN
    noise: float  # dB by which the scans at one spot differ from their mean

    @classmethod
    def of(cls, rssi: Floats, ground: Floats, floor: Ints, spot: Ints) -> Self:
        """From (scans, receivers) dBm, and each scan's (scans, 2) metres, floor index and spot number."""
        spot = np.unique(spot, return_inverse=True)[1]
        heard = ~np.isnan(rssi)
        rate = spot_means(heard, spot)
        level = spot_means(np.nan_to_num(rssi), spot) / np.where(rate > 0, rate, np.nan)
        rows, columns = np.nonzero(heard)
        scatter = float(((rssi[rows, columns] - level[spot[rows], columns]) ** 2).sum())
        repeats = len(rows) - np.count_nonzero(rate)
        noise = np.sqrt((scatter + _USUAL_NOISE_DB**2) / (repeats + 1))
        spot_floor = spot_means(floor, spot).round().astype(np.intp)
        return cls(spot_means(ground, spot), spot_floor, rate, level, float(noise))

    def take(self, rows: Ints) -> Self:
        return type(self)(self.ground[rows], self.floor[rows], self.rate[rows], self.level[rows], self.noise)


class _Smoother(NamedTuple):
    reach: float  # metres
    inverse: Floats  # (spots, spots) of the covariance
    error: float  # dB, at spots left out in turn


def fit_radio_map(spots: SpotSignals, like: RadioMap | None = None) -> RadioMap:
    """The map of these spots. With `like`, it has that map's cells."""
    if len(spots.ground) > _MOST_SPOTS:
        spots = spots.take(np.linspace(0, len(spots.ground) - 1, _MOST_SPOTS).astype(np.intp))
    spacing = _spacing(spots)
    places = _stacked(spots.ground, spots.floor, spacing)
    # Where a receiver was not heard it was faint, and a fit that left those spots out would make it loud there.
    faintest = float(np.nanquantile(spots.level, 0.005))
    level = np.where(np.isnan(spots.level), np.nanquantile(spots.level, 0.03), spots.level)

    gaps = _distances(places, places)
    part = np.argsort(gaps[0])[:_SPOTS_TO_CHOOSE_ON]
    settings = list(product(np.array(_REACHES) * spacing, _SMOOTHINGS))
    errors = [_smoother(gaps[np.ix_(part, part)], level[part], spots.rate[part], *one).error for one in settings]
    smoother = _smoother(gaps, level, spots.rate, *settings[int(np.argmin(errors))])

    cells, floor = (like.cells, like.floor) if like else _lay_cells(spots, spacing)
    to_cells = np.exp(-_distances(_stacked(cells, floor, spacing), places) / smoother.reach) @ smoother.inverse

    def at_cells(values: Floats) -> Floats:
        mean = values.mean(axis=0)
        return np.ascontiguousarray((mean + to_cells @ (values - mean)).T, dtype=np.float32)

    return RadioMap(
        cells=cells,
        floor=floor,
        level=at_cells(level),
        variance=np.full((level.shape[1], len(cells)), max(smoother.error, _SMALLEST_ERROR_DB) ** 2, np.float32),
        rate=np.clip(at_cells(spots.rate), 0.005, 0.98),
        spacing=spacing,
        place_error=max(smoother.error, _SMALLEST_ERROR_DB),
        noise=spots.noise,
        faintest=faintest,
    )


def _smoother(gaps: Floats, level: Floats, rate: Floats, reach: float, smoothing: float) -> _Smoother:
    inverse = np.linalg.inv(np.exp(-gaps / reach) + smoothing * np.eye(len(gaps)))
    # The closed form of a Gaussian process's leave-one-out residuals.
    residual = inverse @ (level - level.mean(axis=0)) / np.diag(inverse)[:, None]
    return _Smoother(reach, inverse, float(np.sqrt(np.average(residual**2, weights=rate))))


def _stacked(ground: Floats, floor: Ints, spacing: float) -> Floats:
    return np.column_stack([ground, floor * _FLOOR_HEIGHT * spacing])


def _distances(first: Floats, second: Floats) -> Floats:
    squared = (first**2).sum(axis=1)[:, None] - 2 * first @ second.T + (second**2).sum(axis=1)
    return np.asarray(np.sqrt(np.maximum(squared, 0)))


def _spacing(spots: SpotSignals) -> float:
    """The typical distance from a spot to its fourth neighbour on the same floor."""
    gaps = []
    for floor in np.unique(spots.floor):
        ground = spots.ground[spots.floor == floor]
        gaps.append(np.sort(_distances(ground, ground), axis=1)[:, min(4, len(ground) - 1)])
    return max(float(np.median(np.concatenate(gaps))), _FINEST_STEP)


def _lay_cells(spots: SpotSignals, spacing: float) -> tuple[Floats, Ints]:
    """The finest square grid that covers the surroundings of the spots with few enough cells."""
    # Spots stand for the area around them, which reaches a little past the outermost.
    low = spots.ground.min(axis=0) - spacing / 8
    high = spots.ground.max(axis=0) + spacing / 8
    step = max(spacing / 5, _FINEST_STEP)
    while True:
        reach = max(spacing, 0.75 * step)
        span = int(reach / step) + 1
        offsets = np.array(list(product(range(-span, span + 1), repeat=2)))
        squares = np.round((spots.ground - low) / step).astype(np.intp)[:, None] + offsets
        points = low + squares * step
        is_near = np.linalg.norm(points - spots.ground[:, None], axis=2) <= reach
        is_near &= ((points >= low - step / 2) & (points <= high + step / 2)).all(axis=2)
        floors = np.broadcast_to(spots.floor[:, None], is_near.shape)
        cells = np.unique(np.column_stack([floors[is_near], squares[is_near]]), axis=0)
        if len(cells) <= max(_MOST_CELLS, len(np.unique(spots.floor)) * 4):
            return (low + cells[:, 1:] * step).astype(np.float32), cells[:, 0]
        step *= 1.1
