"""The surveyed places that the similarity-based models compare a scan with."""

import numpy as np
from scipy.spatial import KDTree
from sklearn.cluster import KMeans

from surefix._base import Floats, Ints
from surefix._geometry import spot_means
from surefix_calibrator._models.contract import Training

_MAX_PROTOTYPES = 1000  # a fit's time grows as the cube of their number, and a fix's time in proportion
_CELL = 1.5  # metres; the mean scan of a wider area blurs the map
# A survey counts as walked if more than this share of its spots are wider than a cell. A still survey may have a few
# wide spots too, where close spots were merged.
_WIDE_SHARE = 0.25
_CLUSTERING_ROUNDS = 10  # the clusters need only be compact, not the best possible
_FAR_APART = 1e4  # metres: a floor height at which no place has a neighbour on another floor
_LEAST_SPACING = 0.1  # metres


def stacked(training: Training, floor_height: float = _FAR_APART) -> Floats:
    """Return the scans' (scans, 3) positions in metres, with the floors `floor_height` apart."""
    return np.column_stack([training.position, training.floor * floor_height])


def prototype_of(training: Training) -> Ints:
    """Return the number, from 0, of the place that each scan is grouped into.

    That is the scan's spot. A walked survey's spots are wide, and are cut into cells. On a very large site, nearby
    places are clustered.
    """
    _, spot = np.unique(training.spot, return_inverse=True)
    from_centre = training.position - spot_means(training.position, spot)[spot]
    offset = np.round(from_centre / _CELL)
    is_walk = len(np.unique(spot[offset.any(axis=1)])) > _WIDE_SHARE * spot.max()
    spot_and_cell = np.column_stack([spot, offset * is_walk]).astype(np.intp)
    _, cell = np.unique(spot_and_cell, axis=0, return_inverse=True)
    # Keep the cells if there are few enough, and otherwise cluster them.
    if cell.max() < _MAX_PROTOTYPES:
        return cell
    places = spot_means(stacked(training), cell)
    clustering = KMeans(_MAX_PROTOTYPES, init="random", n_init=1, max_iter=_CLUSTERING_ROUNDS, tol=0, random_state=0)
    _, cluster = np.unique(clustering.fit_predict(places), return_inverse=True)
    return np.asarray(cluster[cell])


def spacing(places: Floats) -> float:
    """Return the survey's grid step: the median metres from each of (places, 3) to its fourth nearest on its floor."""
    with_itself, _ = KDTree(places).query(places, k=5)
    distances = with_itself[:, 1:]
    on_same_floor = distances < _FAR_APART / 2
    farthest = np.where(on_same_floor, distances, 0).max(axis=1)
    return max(float(np.median(farthest)), _LEAST_SPACING)
