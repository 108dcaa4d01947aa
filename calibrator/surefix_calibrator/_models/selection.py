"""Chooses and blends position models by spot-wise cross-validation inside the training part."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from surefix._arrays import Floats
from surefix._spots import at_most_per_spot, spot_means, spot_weights
from surefix_calibrator._models.contract import Estimate, Family, Model, Signals, Tensor, Training
from surefix_calibrator._models.elm import fit_elm, fit_kernel
from surefix_calibrator._models.knn import Knn, fit_knn
from surefix_calibrator._models.mlp import fit_mlp
from surefix_calibrator._models.radius import Clues, Scale
from surefix_calibrator._progress import progress

FAMILIES: dict[str, Family] = {"knn": fit_knn, "kernel": fit_kernel, "elm": fit_elm, "mlp": fit_mlp}

_FOLDS = 4
_TRAINING_SCANS = 40_000
_CHECKED_SCANS = 8_000
_MEMBER_COST = 0.005  # a model joins the blend only if it cuts the error by this share


@dataclass(frozen=True)
class Positioner:
    members: list[tuple[float, Model]]
    knn: Knn | None = None  # the radius reads its neighbours, whether or not it is a member
    clues: Clues | None = None
    scale: Scale | None = None

    def _estimate(self, signals: Signals) -> tuple[Estimate, Tensor]:
        weights = self.knn.weights(signals) if self.knn else None
        neighbours = self.knn.weighted(weights) if self.knn else None
        parts = [
            (share, neighbours if neighbours and model is self.knn else model.predict(signals))
            for share, model in self.members
        ]
        position = sum(part.position * share for share, part in parts)
        floors = sum(part.floors * share for share, part in parts)
        clues = (
            self.clues.of(signals, weights, neighbours.position, position)
            if self.clues and neighbours
            else None
        )
        return Estimate(position, floors), clues

    def predict(self, signals: Signals) -> tuple[Estimate, Tensor | None]:
        """The estimate, and the (scans, 1) scale of its circle unless the radius is fixed."""
        estimate, clues = self._estimate(signals)
        return estimate, self.scale.of(clues, signals.ops) if self.scale else None

    def clues_and_errors(self, checked: Training) -> tuple[Floats, Floats]:
        estimate, clues = self._estimate(Signals.of(checked.rssi))
        return clues, np.linalg.norm(estimate.position - checked.position, axis=1)


@dataclass(frozen=True)
class Selection:
    positioner: Positioner
    name: str
    comparison: dict[str, float]  # out-of-fold mean error in metres
    checked: Training  # the scans behind that figure
    errors: Floats  # and their errors under the chosen blend


def select_model(
    training: Training, choice: str, adaptive: bool, alpha: float, seed: int, quiet: bool = False
) -> Selection:
    rng = np.random.default_rng([seed, 3])
    training = replace(training, spot=np.unique(training.spot, return_inverse=True)[1])
    spots = int(training.spot.max()) + 1
    training = training.take(at_most_per_spot(training.spot, max(_TRAINING_SCANS // spots, 3), rng))
    fold = (rng.permutation(spots) % _FOLDS)[training.spot]
    parts = [*(training.take(np.flatnonzero(fold != k)) for k in range(_FOLDS)), training]
    sampled = at_most_per_spot(training.spot, max(_CHECKED_SCANS // spots, 1), rng)
    held_out = [sampled[fold[sampled] == k] for k in range(_FOLDS)]
    checks, checked = [training.take(rows) for rows in held_out], training.take(np.concatenate(held_out))
    weights = spot_weights(checked.spot)

    def mean_error(positions: Floats) -> float:
        return float(weights @ np.linalg.norm(positions - checked.position, axis=1))

    candidates = list(FAMILIES) if choice == "auto" else [choice]
    families = FAMILIES | {"mlp": partial(fit_mlp, title=None if quiet else "Training MLPs")}
    inputs = [Signals.of(check.rssi) for check in checks]
    models, positions = {}, {}
    for name in progress(
        list(dict.fromkeys(candidates + ["knn"] * adaptive)), None if quiet else "Comparing models"
    ):
        trials = ((fits, _out_of_fold(fits, inputs)) for fits in families[name](parts, seed))
        models[name], positions[name] = min(trials, key=lambda trial: mean_error(trial[1]))

    def blended(shares: dict[str, float]) -> Floats:
        return np.asarray(sum(positions[name] * share for name, share in shares.items()))

    shares = min(_blends(candidates), key=lambda b: mean_error(blended(b)) * (1 + _MEMBER_COST * len(b)))
    errors = np.linalg.norm(blended(shares) - checked.position, axis=1)
    positioners = [
        Positioner([(share, models[name][k]) for name, share in shares.items()]) for k in range(len(parts))
    ]
    final = positioners[-1]
    if adaptive:
        places, spot_errors = spot_means(checked.targets, checked.spot), spot_means(errors, checked.spot)
        typical = max(float(np.median(spot_errors)), 0.01)
        for k, (part, knn) in enumerate(zip(parts, models["knn"], strict=True)):
            assert isinstance(knn, Knn)
            own = np.unique(part.spot)
            clues = Clues.fit(knn, places[own], spot_errors[own], typical)
            positioners[k] = replace(positioners[k], knn=knn, clues=clues)
        final = replace(positioners[-1], scale=_fit_scale(positioners, checks, weights, alpha, rng))

    name = (
        " + ".join(f"{share:.0%} {name}" for name, share in shares.items())
        if len(shares) > 1
        else next(iter(shares))
    )
    comparison = {name: mean_error(positions[name]) for name in candidates} | {name: float(weights @ errors)}
    return Selection(final, name, comparison, checked, errors)


def _out_of_fold(models: Sequence[Model], inputs: Sequence[Signals]) -> Floats:
    return np.concatenate(
        [model.predict(signals).position for model, signals in zip(models, inputs, strict=False)]
    )


def _blends(names: list[str]) -> list[dict[str, float]]:
    tenths = (split for split in product(range(11), repeat=len(names)) if sum(split) == 10)
    return [{name: count / 10 for name, count in zip(names, split, strict=True) if count} for split in tenths]


def _fit_scale(
    positioners: list[Positioner],
    checks: list[Training],
    weights: Floats,
    alpha: float,
    rng: np.random.Generator,
) -> Scale:
    # A survey seldom holds scans that lost half their receivers. Live traffic does, so some are made.
    thinned = [replace(check, rssi=_lose_receivers(check.rssi, rng)) for check in checks]
    pairs = [pair for batch in (checks, thinned) for pair in zip(positioners, batch, strict=False)]
    clues, errors = map(
        np.concatenate, zip(*(model.clues_and_errors(check) for model, check in pairs), strict=True)
    )
    spots = sum(len(np.unique(check.spot)) for check in checks)
    return Scale.fit(
        clues.astype(np.float64), errors, np.concatenate([0.95 * weights, 0.05 * weights]), alpha, spots
    )


def _lose_receivers(rssi: Floats, rng: np.random.Generator) -> Floats:
    lost = rng.random(rssi.shape) < rng.uniform(0.2, 0.7, (len(rssi), 1))
    lost[(lost | np.isnan(rssi)).all(axis=1)] = False
    return np.where(lost, np.float32("nan"), rssi)
