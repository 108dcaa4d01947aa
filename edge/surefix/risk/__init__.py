"""Risk-controlling thresholds for any bounded loss that does not grow with the threshold.

`certify` returns λ̂ such that, with probability at least 1-δ over the calibration samples, the
expected loss at λ̂ is at most α. Pure NumPy: the calibrator and the gateway run this same code.
"""

from surefix.risk._losses import Fold, Losses
from surefix.risk._methods import METHODS
from surefix.risk._thresholds import certify, labels_needed, passes, plan_folds

__all__ = ["METHODS", "Fold", "Losses", "certify", "labels_needed", "passes", "plan_folds"]
