"""Turns scans into fixes with a bundle, and measures fixes against true positions."""

from surefix._locate.circles import floor_gaps, least_shares
from surefix._locate.engine import Engine, Origin, unplaced_fix
from surefix._locate.estimator import Estimator
from surefix._locate.evaluation import Evaluation, evaluate
from surefix._locate.fix import Fix, FixRecord, fix_json
from surefix._locate.motion import Motion, blurs_movers, jitter_threshold, learn_motion_threshold
from surefix._locate.room_evaluation import true_rooms
from surefix._locate.tracker import Opinion, Tracker

__all__ = [
    "Engine",
    "Estimator",
    "Evaluation",
    "Fix",
    "FixRecord",
    "Motion",
    "Opinion",
    "Origin",
    "Tracker",
    "blurs_movers",
    "evaluate",
    "fix_json",
    "floor_gaps",
    "jitter_threshold",
    "learn_motion_threshold",
    "least_shares",
    "true_rooms",
    "unplaced_fix",
]
