"""Fits a radio map to what was heard at the surveyed spots, by Gaussian process regression.

A receiver's levels vary around a path-loss curve. Its centre, its slope and its loss at each wall are unknown, and are
averaged over. It is NumPy, and not scikit-learn, because a bare gateway fits maps too.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from surefix._base import Bools, Floats, Ints
from surefix._geometry import spot_means
from surefix._radio.cells import FINEST_STEP, lay_cells
from surefix._radio.floor_plan import FloorPlan
from surefix._radio.radio_map import RadioMap, cell_weights

_MOST_SPOTS = 1000  # the fit is cubic in them
_FLOOR_HEIGHT = 1.5  # in spot spacings, so that a floor learns a little from its neighbours
_REACHES = (1.5, 4.0)  # in spot spacings: how far the levels at one spot tell of another
_SMOOTHINGS = (0.15, 0.5, 1.5)  # the variance peculiar to a spot, over that which it shares
_SPOTS_TO_CHOOSE_ON = 300  # a compact part of a larger site chooses between those, to save time
_USUAL_NOISE_DB = 2.5  # for a survey with one scan per spot
_SMALLEST_ERROR_DB = 1.5  # no real map is better, whatever a small survey suggests
# A curve's factors are the exponent of path loss and the dB lost at each wall. These are their priors.
_USUAL_FACTORS = np.array([2.4, 2.5])
_FACTOR_DOUBT = np.array([0.5, 1.5])  # standard deviations
_MOST_CENTRES = 400  # the most cells that are tried as a receiver's position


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
        # The noise is the readings' pooled spread about their spot's mean, with the usual noise as one more sample.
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
    # The means of the curve's factors and of their products, times the chance that the receiver is at each centre:
    factors: Floats  # (receivers, centres, terms)
    products: Floats  # (receivers, centres, terms, terms)


def fit_radio_map(spots: SpotSignals, like: RadioMap | None = None, plan: FloorPlan | None = None) -> RadioMap:
    """Return a radio map, which gives each receiver's expected level at every cell, fitted to these spots.

    The map uses the same cells as the map `like`, if one is given. Otherwise cells are laid round the spots, and
    a `plan` keeps them inside the rooms. Several Gaussian processes are tried, and the one that best predicts spots
    left out in turn is used. Between the spots, a path-loss curve round each receiver's likely position corrects it.
    The plan's walls count only if they improve that prediction, because a room may be a zone of an open hall.
    """
    if len(spots.ground) > _MOST_SPOTS:
        spots = spots.take(np.linspace(0, len(spots.ground) - 1, _MOST_SPOTS).astype(np.intp))
    spacing = _spacing(spots)
    cells, floor = (like.cells, like.floor) if like else lay_cells(spots.ground, spots.floor, spacing, plan)
    at_spots = _stacked(spots.ground, spots.floor, spacing)
    at_cells = _stacked(cells, floor, spacing)
    # A receiver that a spot did not hear is given a faint level there. If such spots were left out, the fit would
    # predict too loud a level at them.
    level = np.where(np.isnan(spots.level), np.nanquantile(spots.level, 0.03), spots.level)
    # Choose the process. A sample of the cells serves as the centres, where a receiver might be.
    centres = at_cells[:: len(cells) // _MOST_CENTRES + 1]
    curves = _curve_terms(at_spots, spots.floor, centres, plan if _shows_curve(spots.rate).any() else None)

    gaps = _distances(at_spots, at_spots)
    process = _best_process(gaps, level, spots.rate, curves, spacing)
    term_count = process.factors.shape[2]

    covariance = np.exp(-_distances(at_cells, at_spots) / process.reach)
    to_cells = covariance @ process.inverse

    def interpolated(values: Floats) -> Floats:
        mean = values.mean(axis=0)
        return np.asarray(mean + np.tensordot(to_cells, values - mean, axes=1))

    # This is the part of each centre's curve that interpolation between the spots would miss.
    used_plan = plan if term_count > 1 else None
    missed = _curve_terms(at_cells, floor, centres, used_plan) - interpolated(curves[:, :, :term_count])
    correction = np.einsum("rzi,czi->rc", process.factors, missed, optimize=True)
    missed_products = missed[..., None] * missed[..., None, :]
    curve_variance = np.einsum("rzij,czij->rc", process.products, missed_products, optimize=True) - correction**2
    own_variance = process.variance * (1 + process.smoothing - (to_cells * covariance).sum(axis=1))
    return RadioMap(
        cells=cells,
        floor=floor,
        level=_table(interpolated(level).T + correction),
        variance=_table(np.maximum(own_variance + curve_variance, _SMALLEST_ERROR_DB**2)),
        rate=_table(np.clip(interpolated(spots.rate).T, 0.005, 0.98)),
        spacing=spacing,
        place_error=max(process.error, _SMALLEST_ERROR_DB),
        noise=spots.noise,
        faintest=float(np.nanquantile(spots.level, 0.005)),
    )


def _best_process(gaps: Floats, level: Floats, rate: Floats, curves: Floats, spacing: float) -> _Process:
    """Return the process that best predicts spots left out in turn. `gaps` is the (spots, spots) metres apart."""
    choices = list(product(np.array(_REACHES) * spacing, _SMOOTHINGS, range(1, curves.shape[2] + 1)))

    def fitted(rows: Ints, reach: float, smoothing: float, terms: int) -> _Process:
        return _fit(gaps[np.ix_(rows, rows)], level[rows], rate[rows], curves[rows, :, :terms], reach, smoothing)

    nearby_spots = np.sort(np.argsort(gaps[0])[:_SPOTS_TO_CHOOSE_ON])
    errors = [fitted(nearby_spots, *choice).error for choice in choices]
    return fitted(np.arange(len(gaps)), *choices[np.argmin(errors)])


def _fit(gaps: Floats, level: Floats, rate: Floats, curves: Floats, reach: float, smoothing: float) -> _Process:
    """Fit the curves and the variance for one reach and smoothing. `curves` is as `_curve_terms` returns it.

    For each receiver and centre, it is a Bayesian linear regression of the levels on the curve's terms.
    """
    inverse = np.linalg.inv(np.exp(-gaps / reach) + smoothing * np.eye(len(gaps)))
    level = level - level.mean(axis=0)
    curves = curves - curves.mean(axis=0)
    weighted_curves = np.tensordot(inverse, curves, axes=1)
    agreement = np.tensordot(level.T, weighted_curves, axes=1)
    gram = np.einsum("szi,szj->zij", curves, weighted_curves)
    prior_mean = _USUAL_FACTORS[: curves.shape[2]]
    prior_precision = _FACTOR_DOUBT[: curves.shape[2]] ** -2.0

    # The fitted curves depend on the variance, and the variance depends on the curves. Two rounds settle both.
    error, variance = _left_out_error(inverse, level, rate)
    for _ in range(2):
        # Find the posterior of the curve's factors at each centre, then weigh the centres by their evidence.
        covariance = np.linalg.inv(gram / variance + np.diag(prior_precision))
        information = agreement / variance + prior_mean * prior_precision
        mean = np.einsum("zij,rzj->rzi", covariance, information)
        log_evidence = ((mean * information).sum(axis=2) + np.log(np.linalg.det(covariance))) / 2
        chance = cell_weights(log_evidence) * _shows_curve(rate)[:, None]
        factors = chance[..., None] * mean
        expected = np.einsum("szi,rzi->sr", curves, factors, optimize=True)
        error, variance = _left_out_error(inverse, level - expected, rate)
    products = chance[..., None, None] * (mean[..., None] * mean[..., None, :] + covariance)
    return _Process(reach, smoothing, inverse, variance, error, factors, products)


def _shows_curve(rate: Floats) -> Bools:
    """Return which receivers are heard at over half of the spots. Only those have enough data for a path-loss curve."""
    return np.asarray((rate > 0).mean(axis=0) > 0.5)


def _left_out_error(inverse: Floats, level: Floats, rate: Floats) -> tuple[float, float]:
    """Return the root mean square leave-one-out error in dB, and an estimate of the process's variance in dB²."""
    # This is the closed form of a Gaussian process's leave-one-out residuals.
    precision = np.diag(inverse)[:, None]
    squares = (inverse @ level / precision) ** 2
    variance = max(float(np.average(squares * precision, weights=rate)), 0.01)
    return float(np.sqrt(np.average(squares, weights=rate))), variance


def _curve_terms(places: Floats, floor: Ints, centres: Floats, plan: FloorPlan | None) -> Floats:
    """Return the (places, centres, terms) dB that each factor of a path-loss curve multiplies.

    The first term is the loss with distance, which levels off within a metre. With a plan, the second counts the walls.
    """
    terms = [-5 * np.log10(_distances(places, centres) ** 2 + 1)]
    if plan:
        terms.append(-plan.walls_between(places[:, :2], floor, centres[:, :2]))
    return np.stack(terms, axis=2)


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
