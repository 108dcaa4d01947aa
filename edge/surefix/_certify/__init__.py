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
)
from surefix._certify.evidence import (
    Evidence,
    require_spots,
    spot_evidence,
    table_evidence,
    walking_seconds_wanted,
    with_enough_walk,
)
from surefix._certify.fresh_labels import check_fresh, independent_walk, tracking, with_labels, with_walk
from surefix._certify.from_tables import (
    read_for,
    recalibrated,
    scan_times,
    scans_for,
    scans_in_parts,
    warn_if_seen,
    with_pool,
)
from surefix._certify.miscoverage import miscoverage, threshold_grid
from surefix._certify.supervisor import Supervisor
from surefix._certify.survey_size import MIN_TRAINING_SPOTS, SurveySize
from surefix._certify.walks import standing_seconds_wanted

__all__ = [
    "MIN_TRAINING_SPOTS",
    "Evidence",
    "Scorer",
    "Supervisor",
    "SurveySize",
    "certified_on_labels",
    "check_fresh",
    "estimator_for",
    "fingerprints",
    "independent_walk",
    "mean_radius",
    "miscoverage",
    "read_for",
    "recalibrated",
    "require_spots",
    "scan_times",
    "scans_for",
    "scans_in_parts",
    "spot_evidence",
    "standing_seconds_wanted",
    "table_evidence",
    "threshold",
    "threshold_grid",
    "tracking",
    "walking_seconds_wanted",
    "warn_if_seen",
    "with_enough_walk",
    "with_labels",
    "with_pool",
    "with_walk",
]
