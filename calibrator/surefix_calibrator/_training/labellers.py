"""Decides what each fold's labeller may learn from, and trains them."""

from collections.abc import Sequence

import numpy as np

from surefix._certify import MIN_TRAINING_SPOTS
from surefix._geometry import at_most_per_spot
from surefix.risk import Fold
from surefix_calibrator._models import Effort, Model, PathLoss, Training, is_dense, train_mlps

# A labeller affects only the radius, and there is one for each fold, so it gets less than a position model does.
_SCANS_PER_SPOT = 20
_WIDTH = 128
_STEPS_PER_SPOT = 5


def training_by_fold(training: Training, calibration: Training, folds: Sequence[Fold], seed: int) -> list[Training]:
    """Return for each fold the training part, plus the calibration samples that it may learn from.

    `calibration.spot` is each scan's place in the betting order.
    """
    # The 4 gives this draw its own random stream.
    rng = np.random.default_rng([seed, 4])
    training = training.take(at_most_per_spot(training.spot, _SCANS_PER_SPOT, rng))
    calibration = calibration.take(at_most_per_spot(calibration.spot, _SCANS_PER_SPOT, rng))
    parts = []
    for fold in folds:
        allowed = np.flatnonzero(np.isin(calibration.spot, fold.learns))
        parts.append(training.joined(calibration.take(allowed)))
    return parts


def train_labellers(training: Training, calibration: Training, folds: Sequence[Fold], seed: int) -> Sequence[Model]:
    """Return a labeller for each fold. `calibration.spot` is each scan's place in the betting order."""
    if not folds:
        return []
    parts = training_by_fold(training, calibration, folds, seed)
    if training.spots < MIN_TRAINING_SPOTS:  # the first fold's network would have next to nothing to learn from
        return [PathLoss.of(part.radio_map, part.floors) for part in parts]
    effort = Effort(_WIDTH, steps=max(_STEPS_PER_SPOT * training.spots, 200)).brief()
    return train_mlps(parts, effort, is_dense(training), seed + 1, "Training fold MLPs")
