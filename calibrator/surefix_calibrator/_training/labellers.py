"""Decides what each fold's MLP may learn from, and trains them."""

from collections.abc import Sequence

import numpy as np

from surefix._geometry import at_most_per_spot
from surefix.risk import Fold
from surefix_calibrator._models import Effort, Mlp, Training, is_dense, train_mlps

_SCANS_PER_SPOT = 20


def lessons(training: Training, calibration: Training, folds: Sequence[Fold], seed: int) -> list[Training]:
    """The training part, plus the calibration samples that each fold may learn from.

    `calibration.spot` is each scan's place in the betting order.
    """
    rng = np.random.default_rng([seed, 4])
    base, extra = (part.take(at_most_per_spot(part.spot, _SCANS_PER_SPOT, rng)) for part in (training, calibration))
    return [base.joined(extra.take(np.flatnonzero(np.isin(extra.spot, fold.learns)))) for fold in folds]


def train_labellers(training: Training, calibration: Training, folds: Sequence[Fold], seed: int) -> list[Mlp]:
    if not folds:
        return []
    effort = Effort(width=128, steps=int(np.clip(5 * len(np.unique(training.spot)), 200, 1500)))
    parts = lessons(training, calibration, folds, seed)
    return train_mlps(parts, effort, is_dense(training), seed + 1, "Training fold MLPs")
