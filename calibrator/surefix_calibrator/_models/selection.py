"""Chooses and blends position models, and fits the radius's scale, on out-of-fold errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from itertools import product

import numpy as np

from surefix._base import Floats
from surefix._geometry import spot_means, spot_weights
from surefix_calibrator._model_names import FAMILY_NAMES
from surefix_calibrator._models import mlp
from surefix_calibrator._models.contract import NUMPY, Family, Model, Signals, Training
from surefix_calibrator._models.cross_validation import CrossValidation
from surefix_calibrator._models.knn import Knn
from surefix_calibrator._models.pathloss import PathLoss
from surefix_calibrator._models.positioner import Positioner, SpreadPositioner
from surefix_calibrator._models.radius import DifficultyFeatures, Scale
from surefix_calibrator._progress import progress

FAMILIES: dict[str, Family] = {name: import_module(f"{__package__}.{name}").fit for name in FAMILY_NAMES}

_MEMBER_COST = 0.005  # a model joins the blend only if it cuts the error by this share
_LEADING_SHARE = 0.4  # of a blend, from which the networks are worth training at length
_THINNED_WEIGHT = 0.05  # enough to teach the scale about thin scans, too little to cost the others much
_LOST_SHARES = (0.2, 0.7)  # a thinned scan loses a share of its receivers between these

_Shares = dict[str, float]  # of each family in a blend


@dataclass(frozen=True)
class Selection:
    """Holds the chosen model, and how it and the others did in cross-validation."""

    positioner: Positioner
    name: str  # such as "80% knn + 20% mlp"
    comparison: dict[str, float]  # out-of-fold mean error in metres
    device_margin: float
    checked: Training  # the scans behind the comparison
    errors: Floats  # and their errors under the chosen blend
    typical_error: float  # metres, at a spot that the model never saw


@dataclass(frozen=True)
class _Tuned:
    """Holds one family's models at one setting, and their out-of-fold results."""

    models: Sequence[Model]  # one for each part of the cross-validation
    positions: Floats  # (checked scans, 2), each from the model of its own fold
    mean_error: float


def select_model(
    training: Training,
    choice: str,
    adaptive: bool,
    alpha: float,
    seed: int,
    quiet: bool = False,
) -> Selection:
    """Train the model that `choice` names, or for "auto" the best blend of them all.

    With `adaptive` the positioner also scales each scan's circle, aiming at the errors' 1-α quantile.
    Only `training` is read, so nothing chosen here can flatter a calibration on other spots.
    """
    # Tune each family by cross-validation. The 3 gives this step its own random stream.
    rng = np.random.default_rng([seed, 3])
    validation = CrossValidation.of(training, rng)
    candidates = _usable_families(training) if choice == "auto" else [choice]
    needed = list(candidates)
    if adaptive and "knn" not in needed:
        needed.append("knn")  # the scale reads the neighbours' match
    tuned = {name: _tune(name, FAMILIES[name], validation, seed, quiet) for name in needed}

    def cost(shares: _Shares) -> float:
        return validation.mean_error(_blended_positions(shares, tuned)) * (1 + _MEMBER_COST * len(shares))

    # Choose the best blend. If a briefly trained network has a large share, train it fully and choose again.
    shares = min(_blends(candidates), key=cost)
    if shares.get("mlp", 0) >= _LEADING_SHARE and mlp.was_brief(training):
        tuned["mlp"] = _tune("mlp at length", mlp.fit_thoroughly, validation, seed, quiet)
        shares = min(_blends(candidates), key=cost)
    # Build the blend for each fold, and last for all the data. Then fit the scale of its circles.
    positions = _blended_positions(shares, tuned)
    errors = validation.checked.errors(positions)
    positioners = [
        Positioner([(share, tuned[name].models[part]) for name, share in shares.items()])
        for part in range(len(validation.parts))
    ]
    positioner = positioners[-1]
    scores = errors
    if adaptive:
        positioner, scales = _with_scale(positioners, tuned["knn"].models, validation, errors, alpha, rng)
        scores = errors / scales

    # Sum up how the blend and each family did.
    blend_name = " + ".join(f"{share:.0%} {name}" if share < 1 else name for name, share in shares.items())
    comparison = {name: tuned[name].mean_error for name in candidates}
    comparison[blend_name] = validation.mean_error(positions)
    margin = validation.device_margin(scores, alpha)
    typical_error = float(spot_weights(validation.checked.spot) @ errors)
    return Selection(positioner, blend_name, comparison, margin, validation.checked, errors, typical_error)


def path_loss_alone(training: Training, adaptive: bool, seed: int) -> Selection:
    """Return the `pathloss` model, for training spots that are too few to compare models on, or none at all.

    Its typical error is what the radio map itself expects: the error on scans that are drawn from the map.
    """
    radio_map = training.radio_map
    model = PathLoss.of(radio_map, training.floors)
    deviation = np.sqrt(radio_map.variance + radio_map.noise**2)
    # Draw one scan at each cell. The 6 gives this draw its own random stream.
    rssi = np.random.default_rng([seed, 6]).normal(radio_map.level, deviation).T.astype(np.float32)
    estimate, spread = model.predict_with_spread(Signals.of(rssi))
    typical_error = float(np.linalg.norm(estimate.position - radio_map.cells, axis=1).mean())
    members: list[tuple[float, Model]] = [(1.0, model)]
    positioner = SpreadPositioner(members, usual_spread=float(spread.mean())) if adaptive else Positioner(members)
    nothing_checked = training.take(np.empty(0, dtype=np.intp))
    return Selection(
        positioner,
        name="pathloss",
        comparison={},
        device_margin=1.0,
        checked=nothing_checked,
        errors=np.empty(0),
        typical_error=typical_error,
    )


def _usable_families(training: Training) -> list[str]:
    """Return the families that `auto` compares."""
    names = list(FAMILIES)
    if not mlp.can_train_networks():
        names.remove("mlp")
    if training.layout is None or not np.isfinite(training.layout.receivers).any():
        names.remove("pathloss")
    return names


def _tune(name: str, family: Family, validation: CrossValidation, seed: int, quiet: bool) -> _Tuned:
    """Return the family's setting with the smallest out-of-fold error."""
    inputs = [Signals.of(check.rssi) for check in validation.checks]

    def try_out(models: Sequence[Model]) -> _Tuned:
        by_fold = [model.predict(signals).position for model, signals in zip(models[:-1], inputs, strict=True)]
        positions = np.concatenate(by_fold)
        return _Tuned(models, positions, validation.mean_error(positions))

    settings = progress(family(validation.parts, seed), None if quiet else f"Tuning {name}")
    return min(map(try_out, settings), key=lambda trial: trial.mean_error)


def _blends(names: list[str]) -> list[_Shares]:
    """Return every blend of these families whose shares are whole tenths."""
    blends = []
    for tenths in product(range(11), repeat=len(names)):
        if sum(tenths) == 10:
            blends.append({name: count / 10 for name, count in zip(names, tenths, strict=True) if count})
    return blends


def _blended_positions(shares: _Shares, tuned: dict[str, _Tuned]) -> Floats:
    return np.asarray(sum(tuned[name].positions * share for name, share in shares.items()))


def _with_scale(
    positioners: list[Positioner],
    knns: Sequence[Model],
    validation: CrossValidation,
    errors: Floats,
    alpha: float,
    rng: np.random.Generator,
) -> tuple[Positioner, Floats]:
    """Fit the scale of the circles. Return the final positioner with it, and its value for each checked scan."""
    *by_fold, final = _with_difficulty(positioners, knns, validation, errors)

    # Live scans sometimes lose half their receivers, but survey scans seldom do. So the scale is also fitted to copies
    # of the scans from which receivers were removed at random.
    thinned = [replace(check, rssi=_lose_receivers(check.rssi, rng)) for check in validation.checks]
    weights = np.concatenate([(1 - _THINNED_WEIGHT) * validation.weights, _THINNED_WEIGHT * validation.weights])
    all_features = []
    all_errors = []
    for checks in (validation.checks, thinned):
        for positioner, check in zip(by_fold, checks, strict=True):
            estimate, features = positioner.with_difficulty(Signals.of(check.rssi))
            all_features.append(np.asarray(features, dtype=np.float64))
            all_errors.append(check.errors(estimate.position))

    table = np.concatenate(all_features)
    scale = Scale.fit(table, np.concatenate(all_errors), weights, alpha, validation.checked.spots)
    checked_scales = scale.of(table[: len(errors)], NUMPY)[:, 0]
    return replace(final, scale=scale), checked_scales


def _with_difficulty(
    positioners: list[Positioner], knns: Sequence[Model], validation: CrossValidation, errors: Floats
) -> list[Positioner]:
    """Return each positioner with difficulty features, learnt from the errors at its own part's spots alone."""
    checked = validation.checked
    spots = np.unique(checked.spot)
    spot_targets = spot_means(checked.targets, checked.spot)
    spot_errors = spot_means(errors, checked.spot)
    typical_error = max(float(np.median(spot_errors)), 0.01)
    result = []
    for positioner, knn, part in zip(positioners, knns, validation.parts, strict=True):
        assert isinstance(knn, Knn)
        own = np.isin(spots, part.spot)
        difficulty = DifficultyFeatures.fit(knn, spot_targets[own], spot_errors[own], typical_error)
        result.append(replace(positioner, difficulty=difficulty))
    return result


def _lose_receivers(rssi: Floats, rng: np.random.Generator) -> Floats:
    """Return the scans with a random share of each one's readings removed, but never all of them."""
    draws = rng.random(rssi.shape)
    lost = draws < rng.uniform(*_LOST_SHARES, (len(rssi), 1))
    nothing_left = (lost | np.isnan(rssi)).all(axis=1)
    lost[nothing_left] = False
    return np.where(lost, np.float32("nan"), rssi)
