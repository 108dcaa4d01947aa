"""The surveyed places that the similarity-based models compare a scan with."""

import numpy as np
from scipy.spatial import KDTree
from sklearn.cluster import KMeans

from surefix._base import Floats, Ints
from surefix._geometry import spot_means
from surefix_calibrator._models.contract import Training

_MAX_PROTOTYPES = 1000  # a fit's time grows as the cube of their number, and a fix's time in proportion
_CELL = 1.5  # metres; the mean scan of a wider area blurs the map
_WIDE_SHARE = 0.25  # of the spots; fewer wide ones are the merged, dense corners of a still survey
_CLUSTERING_ROUNDS = 10  # the clusters need only be compact, not the best possible
_FAR_APART = 1e4  # metres: a floor height at which no place has a neighbour on another floor
_LEAST_SPACING = 0.1  # metres


def stacked(training: Training, floor_height: float = _FAR_APART) -> Floats:
    """(scans, 3) positions in metres, with the floors set apart."""
    return np.column_stack([training.position, training.floor * floor_height])


def prototype_of(training: Training) -> Ints:
    """(scans,): a group from 0 for each scan.

    That is its spot, or a cell of it in a walk of wide patches. On a very large site it is a cluster of those.
    """
    _, spot = np.unique(training.spot, return_inverse=True)
    from_centre = training.position - spot_means(training.position, spot)[spot]
    offset = np.round(from_centre / _CELL)
    is_walk = len(np.unique(spot[offset.any(axis=1)])) > _WIDE_SHARE * spot.max()
    spot_and_cell = np.column_stack([spot, offset * is_walk]).astype(np.intp)
    _, cell = np.unique(spot_and_cell, axis=0, return_inverse=True)
    if cell.max() < _MAX_PROTOTYPES:
        return cell
    places = spot_means(stacked(training), cell)
    clustering = KMeans(_MAX_PROTOTYPES, init="random", n_init=1, max_iter=_CLUSTERING_ROUNDS, tol=0, random_state=0)
    _, cluster = np.unique(clustering.fit_predict(places), return_inverse=True)
    return np.asarray(cluster[cell])


def spacing(places: Floats) -> float:
    """The typical metres from one of the (places, 3) to its fourth neighbour on the same floor: a grid's step."""
    with_itself, _ = KDTree(places).query(places, k=5)
    distances = with_itself[:, 1:]
    on_same_floor = distances < _FAR_APART / 2
    farthest = np.where(on_same_floor, distances, 0).max(axis=1)
    return max(float(np.median(farthest)), _LEAST_SPACING)
