"""The surveyed places that the similarity-based models compare a scan with."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial import KDTree

from surefix._base import Floats, Ints
from surefix._geometry import spot_means
from surefix_calibrator._models.contract import Training

_MAX_PROTOTYPES = 1000
_FAR_APART = 1e4


def stacked(training: Training, floor_height: float = _FAR_APART) -> Floats:
    """(scans, 3) positions with the floors set apart."""
    return np.column_stack([training.position, training.floor * floor_height])


def prototype_of(training: Training) -> Ints:
    """A group from 0 for each scan: its spot, or on a very large site a cluster of nearby spots."""
    spot = np.unique(training.spot, return_inverse=True)[1]
    if spot.max() < _MAX_PROTOTYPES:
        return spot
    places = spot_means(stacked(training), spot)
    start = np.random.default_rng(0).permutation(places)[:_MAX_PROTOTYPES]
    with warnings.catch_warnings(action="ignore"):  # an empty cluster is just one prototype fewer
        cluster = kmeans2(places, start, minit="matrix")[1]
    return np.asarray(np.unique(cluster, return_inverse=True)[1][spot])


def spacing(places: Floats) -> float:
    """The typical distance from one of the (places, 3) to its fourth neighbour on the same floor."""
    gaps = KDTree(places).query(places, k=5)[0][:, 1:]
    gaps = np.where(gaps < _FAR_APART / 2, gaps, 0).max(axis=1)
    return max(float(np.median(gaps)), 0.1)
