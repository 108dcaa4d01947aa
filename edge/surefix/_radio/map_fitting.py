"""Fits a radio map to what was heard at the surveyed spots, by Gaussian process regression.

A receiver's levels vary around a path-loss curve, whose slope and centre are unknown and are averaged over. It is
NumPy, and not scikit-learn, because a bare gateway fits maps too.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from surefix._base import Floats, Ints
from surefix._geometry import spot_means
from surefix._radio.cells import FINEST_STEP, InRooms, lay_cells
from surefix._radio.radio_map import RadioMap, cell_weights

_MOST_SPOTS = 1000  # the fit is cubic in them
_FLOOR_HEIGHT = 1.5  # in spot spacings, so that a floor learns a little from its neighbours
_REACHES = (1.5, 4.0)  # in spot spacings: how far the levels at one spot tell of another
_SMOOTHINGS = (0.15, 0.5, 1.5)  # the variance peculiar to a spot, over that which it shares
_SPOTS_TO_CHOOSE_ON = 300  # a compact part of a larger site chooses between those six, to save time
_USUAL_NOISE_DB = 2.5  # for a survey with one scan per spot
_SMALLEST_ERROR_DB = 1.5  # no real map is better, whatever a small survey suggests
_EXPONENT = 2.4  # of path loss indoors: the mean of its prior
_EXPONENT_VARIANCE = 0.25
_MOST_CENTRES = 400  # of the cells, at which a receiver is supposed to be in turn


@dataclass(frozen=True)
class SpotSignals:
    """Holds what was heard at each spot."""

    ground: Floats  # (spots, 2) metres
    floor: Ints  # (spots,) index into the site's floors
    rate: Floats  # (spots, receivers) the share of scans that heard it
    level: Floats  # (spots, receivers) its mean dBm when heard, else NaN
    noise: float  # dB by which the scans at one spot differ from their mean

    @classmethod
    def of(cls, rssi: Floats, ground: Floats, floor: Ints, spot: Ints) -> Self:
        """Average (scans, receivers) dBm by spot, given each scan's ground metres, floor index and spot number."""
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
        """Return the signals of the spots in these rows."""
        return type(self)(self.ground[rows], self.floor[rows], self.rate[rows], self.level[rows], self.noise)


class _Process(NamedTuple):
    """Holds a Gaussian process over the spots. Its covariances are in units of the `variance`."""

    reach: float  # metres
    smoothing: float
    inverse: Floats  # (spots, spots) of the covariance
    variance: float  # dB²
    error: float  # dB, at spots left out in turn
    # (receivers, centres): the mean and mean square of the path-loss exponent, times the chance of being at that centre
    exponent: Floats
    exponent_square: Floats


def fit_radio_map(spots: SpotSignals, like: RadioMap | None = None, in_rooms: InRooms | None = None) -> RadioMap:
    """Return a radio map, which gives each receiver's expected level at every cell, fitted to these spots.

    The map uses the same cells as the map `like`, if one is given. Otherwise cells are laid round the spots, and
    `in_rooms` keeps them inside the rooms. Several Gaussian processes are tried, and the one that best predicts spots
    left out in turn is used. Between the spots, a path-loss curve round each receiver's likely position corrects it.
    """
    if len(spots.ground) > _MOST_SPOTS:
        spots = spots.take(np.linspace(0, len(spots.ground) - 1, _MOST_SPOTS).astype(np.intp))
    spacing = _spacing(spots)
    cells, floor = (like.cells, like.floor) if like else lay_cells(spots.ground, spots.floor, spacing, in_rooms)
    at_spots = _stacked(spots.ground, spots.floor, spacing)
    at_cells = _stacked(cells, floor, spacing)
    # Where a receiver was not heard it was faint, and a fit that left those spots out would make it loud there.
    level = np.where(np.isnan(spots.level), np.nanquantile(spots.level, 0.03), spots.level)
    centres = at_cells[:: len(cells) // _MOST_CENTRES + 1]
    curves = _path_loss(at_spots, centres)

    gaps = _distances(at_spots, at_spots)
    part = np.sort(np.argsort(gaps[0])[:_SPOTS_TO_CHOOSE_ON])
    settings = list(product(np.array(_REACHES) * spacing, _SMOOTHINGS))
    tried = [_fit(gaps[np.ix_(part, part)], level[part], spots.rate[part], curves[part], *one) for one in settings]
    best = min(tried, key=lambda process: process.error)
    process = best if len(part) == len(gaps) else _fit(gaps, level, spots.rate, curves, best.reach, best.smoothing)

    covariance = np.exp(-_distances(at_cells, at_spots) / process.reach)
    to_cells = covariance @ process.inverse

    def interpolated(values: Floats) -> Floats:
        mean = values.mean(axis=0)
        return np.asarray((mean + to_cells @ (values - mean)).T)

    # This is the part of each centre's curve that interpolation between the spots would miss.
    missed = _path_loss(at_cells, centres).T - interpolated(curves)
    correction = process.exponent @ missed
    curve_variance = process.exponent_square @ missed**2 - correction**2
    own_variance = process.variance * (1 + process.smoothing - (to_cells * covariance).sum(axis=1))
    return RadioMap(
        cells=cells,
        floor=floor,
        level=_table(interpolated(level) + correction),
        variance=_table(np.maximum(own_variance + curve_variance, _SMALLEST_ERROR_DB**2)),
        rate=_table(np.clip(interpolated(spots.rate), 0.005, 0.98)),
        spacing=spacing,
        place_error=max(process.error, _SMALLEST_ERROR_DB),
        noise=spots.noise,
        faintest=float(np.nanquantile(spots.level, 0.005)),
    )


def _fit(gaps: Floats, level: Floats, rate: Floats, curves: Floats, reach: float, smoothing: float) -> _Process:
    """Fit the curves and the variance for one reach and smoothing. `curves` is (spots, centres) dB per exponent."""
    inverse = np.linalg.inv(np.exp(-gaps / reach) + smoothing * np.eye(len(gaps)))
    level = level - level.mean(axis=0)
    curves = curves - curves.mean(axis=0)
    weighted_curves = inverse @ curves
    agreement = level.T @ weighted_curves
    curve_energy = (curves * weighted_curves).sum(axis=0)
    # A receiver that most spots do not hear shows too little of its curve, and its levels vary around a constant.
    has_curve = (rate > 0).mean(axis=0)[:, None] > 0.5

    # The variance says how far to believe the curves, and the curves change the variance. Two rounds settle both.
    error, variance = _left_out_error(inverse, level, rate)
    for _ in range(2):
        precision = curve_energy / variance + 1 / _EXPONENT_VARIANCE
        exponent = (agreement / variance + _EXPONENT / _EXPONENT_VARIANCE) / precision
        log_evidence = (exponent**2 * precision - np.log(precision)) / 2
        chance = cell_weights(log_evidence) * has_curve
        error, variance = _left_out_error(inverse, level - curves @ (chance * exponent).T, rate)
    return _Process(
        reach, smoothing, inverse, variance, error, chance * exponent, chance * (exponent**2 + 1 / precision)
    )


def _left_out_error(inverse: Floats, level: Floats, rate: Floats) -> tuple[float, float]:
    """Return the dB by which a spot that is left out is missed, and the process's variance that this implies."""
    # This is the closed form of a Gaussian process's leave-one-out residuals.
    precision = np.diag(inverse)[:, None]
    squares = (inverse @ level / precision) ** 2
    variance = max(float(np.average(squares * precision, weights=rate)), 0.01)
    return float(np.sqrt(np.average(squares, weights=rate))), variance


def _path_loss(places: Floats, centres: Floats) -> Floats:
    """Return the (places, centres) dB of a path-loss curve with exponent 1. It levels off within a metre."""
    return np.asarray(-5 * np.log10(_distances(places, centres) ** 2 + 1))


def _table(values: Floats) -> Floats:
    return np.ascontiguousarray(values, dtype=np.float32)


def _stacked(ground: Floats, floor: Ints, spacing: float) -> Floats:
    return np.column_stack([ground, floor * _FLOOR_HEIGHT * spacing])


def _distances(first: Floats, second: Floats) -> Floats:
    squared = (first**2).sum(axis=1)[:, None] - 2 * first @ second.T + (second**2).sum(axis=1)
    return np.asarray(np.sqrt(np.maximum(squared, 0)))


def _spacing(spots: SpotSignals) -> float:
    """Return the typical distance from a spot to its fourth neighbour on the same floor."""
    gaps = []
    for floor in np.unique(spots.floor):
        ground = spots.ground[spots.floor == floor]
        gaps.append(np.sort(_distances(ground, ground), axis=1)[:, min(4, len(ground) - 1)])
    return max(float(np.median(np.concatenate(gaps))), FINEST_STEP)
