"""From labelled scans, and pools of unlabelled ones, to a certificate. `export`, `recalibrate` and the gateway all
come through here.
"""

from surefix._certify.calibration import (
    Scorer,
    certified_on_labels,
    estimator_for,
    fingerprints,
    mean_radius,
    threshold,
    with_certificate,
)
from surefix._certify.samples import betting_order, rank_within
from surefix._certify.supervisor import Supervisor
from surefix._certify.survey_size import MIN_TRAINING_SPOTS, SurveySize
from surefix._locate import miscoverage, threshold_grid

__all__ = [
    "MIN_TRAINING_SPOTS",
    "Scorer",
    "Supervisor",
    "SurveySize",
    "betting_order",
    "certified_on_labels",
    "estimator_for",
    "fingerprints",
    "mean_radius",
    "miscoverage",
    "rank_within",
    "threshold",
    "threshold_grid",
    "with_certificate",
]
