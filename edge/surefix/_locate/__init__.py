"""Turns scans into fixes with a bundle, calibrates their thresholds, and measures fixes against true positions."""

from surefix._locate.belief import BeliefReader
from surefix._locate.engine import Engine
from surefix._locate.estimator import Estimator
from surefix._locate.evaluation import Evaluation, evaluate
from surefix._locate.fix import Fix, FixRecord, fix_json
from surefix._locate.miscoverage import miscoverage, threshold_grid
from surefix._locate.records import Origin, unplaced_fix
from surefix._locate.replay import SMALL_BATCH, calibrate_thresholds, gaussian_threshold, replay, with_tracker
from surefix._locate.room_evaluation import true_rooms
from surefix._locate.tracker import Tracker

__all__ = [
    "SMALL_BATCH",
    "BeliefReader",
    "Engine",
    "Estimator",
    "Evaluation",
    "Fix",
    "FixRecord",
    "Origin",
    "Tracker",
    "calibrate_thresholds",
    "evaluate",
    "fix_json",
    "gaussian_threshold",
    "miscoverage",
    "replay",
    "threshold_grid",
    "true_rooms",
    "unplaced_fix",
    "with_tracker",
]
