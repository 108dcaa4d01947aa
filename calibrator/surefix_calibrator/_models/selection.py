"""Chooses and blends position models, and fits the radius's scale, on out-of-fold errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from surefix._base import Floats
from surefix._geometry import spot_means
from surefix_calibrator._models.contract import NUMPY, Estimate, Family, Model, Signals, Tensor, Training
from surefix_calibrator._models.cross_validation import CrossValidation
from surefix_calibrator._models.elm import fit_elm, fit_kernel
from surefix_calibrator._models.knn import Knn, fit_knn
from surefix_calibrator._models.mlp import fit_mlp
from surefix_calibrator._models.radius import DifficultyFeatures, Scale
from surefix_calibrator._progress import progress

FAMILIES: dict[str, Family] = {"knn": fit_knn, "kernel": fit_kernel, "elm": fit_elm, "mlp": fit_mlp}

_MEMBER_COST = 0.005  # a model joins the blend only if it cuts the error by this share
_THINNED_WEIGHT = 0.05


@dataclass(frozen=True)
class Positioner:
    members: list[tuple[float, Model]]
    clues: DifficultyFeatures | None = None
    scale: Scale | None = None

    def predict(self, signals: Signals) -> tuple[Estimate, Tensor | None]:
        """The estimate, and the (scans, 1) scale of its circle unless the radius is fixed."""
        estimate, clues = self.with_clues(signals)
        return estimate, self.scale.of(clues, signals.ops) if self.scale else None

    def with_clues(self, signals: Signals) -> tuple[Estimate, Tensor | None]:
        if self.clues is None:
            return _blend([(share, model.predict(signals)) for share, model in self.members]), None
        knn = self.clues.knn  # often a member too, and then run only once
        match = knn.match(signals)
        nearby = knn.estimate(match)
        estimate = _blend(
            [(share, nearby if model is knn else model.predict(signals)) for share, model in self.members]
        )
        return estimate, self.clues.of(signals, match, nearby.position, estimate.position)


def _blend(parts: list[tuple[float, Estimate]]) -> Estimate:
    return Estimate(
        sum(part.position * share for share, part in parts), sum(part.floors * share for share, part in parts)
    )


@dataclass(frozen=True)
class Selection:
    positioner: Positioner
    name: str
    comparison: dict[str, float]  # out-of-fold mean error in metres
    device_margin: float
    checked: Training  # the scans behind the comparison
    errors: Floats  # and their errors under the chosen blend


def select_model(
    training: Training,
    choice: str,
    adaptive: bool,
    alpha: float,
    seed: int,
    quiet: bool = False,
) -> Selection:
    rng = np.random.default_rng([seed, 3])
    cross_validation = CrossValidation.of(training, rng)
    weights, inputs = cross_validation.weights, [Signals.of(check.rssi) for check in cross_validation.checks]

    def errors_of(positions: Floats) -> Floats:
        return np.asarray(np.linalg.norm(positions - cross_validation.checked.position, axis=1))

    candidates = list(FAMILIES) if choice == "auto" else [choice]
    families = FAMILIES | {"mlp": partial(fit_mlp, title=None if quiet else "Training the MLP")}
    models, positions = {}, {}
    for name in dict.fromkeys(candidates + ["knn"] * adaptive):
        settings = progress(
            families[name](cross_validation.parts, seed), None if quiet or name == "mlp" else f"Tuning {name}"
        )
        trials = ((fits, _out_of_fold(fits, inputs)) for fits in settings)
        models[name], positions[name] = min(trials, key=lambda trial: float(weights @ errors_of(trial[1])))

    def blend_errors(shares: dict[str, float]) -> Floats:
        return errors_of(np.asarray(sum(positions[name] * share for name, share in shares.items())))

    shares = min(_blends(candidates), key=lambda b: float(weights @ blend_errors(b)) * (1 + _MEMBER_COST * len(b)))
    scores = errors = blend_errors(shares)
    positioners = [
        Positioner([(share, models[name][k]) for name, share in shares.items()])
        for k in range(len(cross_validation.parts))
    ]
    final = positioners[-1]
    if adaptive:
        final, scales = _with_scale(positioners, models["knn"], cross_validation, errors, alpha, rng)
        scores = errors / scales

    name = " + ".join(f"{share:.0%} {name}" if share < 1 else name for name, share in shares.items())
    comparison = {name: float(weights @ errors_of(positions[name])) for name in candidates}
    comparison[name] = float(weights @ errors)
    return Selection(
        final, name, comparison, cross_validation.device_margin(scores, alpha), cross_validation.checked, errors
    )


def _out_of_fold(models: Sequence[Model], inputs: Sequence[Signals]) -> Floats:
    return np.concatenate([model.predict(signals).position for model, signals in zip(models, inputs, strict=False)])


def _blends(names: list[str]) -> list[dict[str, float]]:
    tenths = (split for split in product(range(11), repeat=len(names)) if sum(split) == 10)
    return [{name: count / 10 for name, count in zip(names, split, strict=True) if count} for split in tenths]


def _with_scale(
    positioners: list[Positioner],
    knns: Sequence[Model],
    cross_validation: CrossValidation,
    errors: Floats,
    alpha: float,
    rng: np.random.Generator,
) -> tuple[Positioner, Floats]:
    """The last positioner with a fitted scale, and that scale on the checked scans."""
    checked = cross_validation.checked
    spots = np.unique(checked.spot)
    places, spot_errors = spot_means(checked.targets, checked.spot), spot_means(errors, checked.spot)
    typical = max(float(np.median(spot_errors)), 0.01)
    readers = []
    for positioner, knn, part in zip(positioners, knns, cross_validation.parts, strict=True):
        assert isinstance(knn, Knn)
        own = np.isin(spots, part.spot)
        readers.append(replace(positioner, clues=DifficultyFeatures.fit(knn, places[own], spot_errors[own], typical)))

    # A survey seldom holds scans that lost half their receivers. Live traffic does, so some are made.
    thinned = [replace(check, rssi=_lose_receivers(check.rssi, rng)) for check in cross_validation.checks]
    all_clues, all_errors = [], []
    for reader, check in zip(readers[:-1] * 2, cross_validation.checks + thinned, strict=True):
        estimate, clues = reader.with_clues(Signals.of(check.rssi))
        all_clues.append(np.asarray(clues, dtype=np.float64))
        all_errors.append(np.linalg.norm(estimate.position - check.position, axis=1))
    table = np.concatenate(all_clues)
    weights = np.outer([1 - _THINNED_WEIGHT, _THINNED_WEIGHT], cross_validation.weights).ravel()
    scale = Scale.fit(table, np.concatenate(all_errors), weights, alpha, len(spots))
    return replace(readers[-1], scale=scale), scale.of(table[: len(errors)], NUMPY)[:, 0]


def _lose_receivers(rssi: Floats, rng: np.random.Generator) -> Floats:
    lost = rng.random(rssi.shape) < rng.uniform(0.2, 0.7, (len(rssi), 1))
    lost[(lost | np.isnan(rssi)).all(axis=1)] = False
    return np.where(lost, np.float32("nan"), rssi)
