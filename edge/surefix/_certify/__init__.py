"""From labelled scans, and pools of unlabelled ones, to a certificate. `export`, `recalibrate` and the gateway all
come through here.
"""

from surefix._certify.calibration import (
    Scorer,
    betting_order,
    certify_labels,
    certify_with_labels,
    certify_with_pool,
    fingerprints,
    mean_radius,
    require_spots,
    score_pool,
    threshold,
    unseen,
)
from surefix._certify.from_tables import evaluate_table, read_for, scans_for, with_labels, with_pool
from surefix._certify.miscoverage import miscoverage, threshold_grid
from surefix._certify.survey_size import MIN_TRAINING_SPOTS, SurveySize

__all__ = [
    "MIN_TRAINING_SPOTS",
    "Scorer",
    "SurveySize",
    "betting_order",
    "certify_labels",
    "certify_with_labels",
    "certify_with_pool",
    "evaluate_table",
    "fingerprints",
    "mean_radius",
    "miscoverage",
    "read_for",
    "require_spots",
    "scans_for",
    "score_pool",
    "threshold",
    "threshold_grid",
    "unseen",
    "with_labels",
    "with_pool",
]
