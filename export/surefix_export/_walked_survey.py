"""Cuts a short, walked survey into more spots for training."""

from dataclasses import replace

import numpy as np

from surefix._geometry import spot_means
from surefix_calibrator._training import Survey

_FEW_SPOTS = 60  # with more, a walk's patches are already small beside the site
_CELL = 1.0  # metres; on two-minute walks in the simulated home, this cut the mean error by about an eighth


def in_small_patches(survey: Survey) -> Survey:
    """Return the survey with each wide spot split into cells of one metre, if it has few spots.

    A walk is divided into wide patches, each counted as one spot, so that the risk test can take them as independent.
    But a model learns only one level per receiver from each spot, so smaller spots train it better. They are no longer
    independent, so use this only on a survey that certifies nothing.
    """
    labeled = survey.labeled
    if not 0 < labeled.spots < _FEW_SPOTS:
        return survey
    ground = survey.frame.to_ground(labeled.scans.labels.position)
    _, spot = np.unique(labeled.spot, return_inverse=True)
    off_centre = np.linalg.norm(ground - spot_means(ground, spot)[spot], axis=1)
    is_wide = np.isin(spot, spot[off_centre > _CELL / 2])
    # A narrow spot keeps all its scans in one cell. Each pair of spot and cell becomes a new spot.
    cell = np.where(is_wide[:, None], ground // _CELL, 0)
    _, finer = np.unique(np.column_stack([spot, cell]), axis=0, return_inverse=True)
    return replace(survey, labeled=replace(labeled, spot=finer))
