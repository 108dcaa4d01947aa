"""Turns tables into the evidence that certifies a bundle, and runs tables through a gateway's core."""

from surefix_calibrator._evidence.evidence import (
    Evidence,
    require_spots,
    spot_evidence,
    table_evidence,
    walking_seconds_wanted,
    with_enough_walk,
)
from surefix_calibrator._evidence.fresh_labels import check_fresh, tracking, with_labels, with_walk
from surefix_calibrator._evidence.from_tables import (
    read_for,
    recalibrated,
    scan_times,
    scans_for,
    scans_in_parts,
    warn_if_seen,
    with_pool,
)
from surefix_calibrator._evidence.live import evaluate_table, live_fixes, live_fixes_in_parts
from surefix_calibrator._evidence.walks import standing_seconds_wanted

__all__ = [
    "Evidence",
    "check_fresh",
    "evaluate_table",
    "live_fixes",
    "live_fixes_in_parts",
    "read_for",
    "recalibrated",
    "require_spots",
    "scan_times",
    "scans_for",
    "scans_in_parts",
    "spot_evidence",
    "standing_seconds_wanted",
    "table_evidence",
    "tracking",
    "walking_seconds_wanted",
    "warn_if_seen",
    "with_enough_walk",
    "with_labels",
    "with_pool",
    "with_walk",
]
