"""One trial of the study: draw samples, train, and certify with every method in every setting.

The file is the population. Rows are drawn from it independently, with replacement, so the risk of
any radius is known exactly.
"""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from surefix._base import Floats, Ints
from surefix._certify import miscoverage, threshold_grid
from surefix.risk import METHODS, Fold, certify, plan_folds
from surefix_calibrator._models import NUMPY, Effort, Signals, Training, encode, is_dense, select_model, train_mlps

STUDIED = (*METHODS, "ss")
MODELS = ("elm", "auto")
TRAINING_ROWS = 100

_Lesson = tuple[tuple[int, ...], float]  # the samples that a labeller may learn from, and the share it gets


@dataclass(frozen=True)
class Setting:
    n: int = 200
    folds: int = 5
    lesson_share: float = 1.0  # a smaller share makes a worse labeller

    def plan(self, method: str) -> list[Fold]:
        return plan_folds(method, self.n, self.folds)


@dataclass(frozen=True)
class Design:
    experiments: dict[str, list[Setting]]
    pool: int
    effort: Effort
    alpha: float
    delta: float
    seed: int

    @property
    def settings(self) -> list[Setting]:
        return list(dict.fromkeys(setting for sweep in self.experiments.values() for setting in sweep))


@dataclass(frozen=True)
class Outcome:
    radius: float  # infinite where none could be certified
    oracle: float
    risk: float
    labeller_error: float


def run_trial(population: Training, design: Design, trial: int) -> dict[tuple[str, Setting, str], Outcome]:
    """Outcomes by position model, setting and method."""
    rng = np.random.default_rng([design.seed, trial])
    most = max(setting.n for setting in design.settings)
    base, labeled, pool = (rng.integers(len(population.spot), size=size) for size in (TRAINING_ROWS, most, design.pool))
    seed, signals = int(rng.integers(2**31)), Signals.of(population.rssi)
    guesses = _labeller_guesses(population, signals, design, base, labeled, seed)
    training = _drawn(population, base)
    grid = threshold_grid(0.01, 2 * float(np.linalg.norm(np.ptp(training.position, axis=0))) + 1)

    outcomes = {}
    for model in MODELS:
        selection = select_model(training, model, False, design.alpha, seed, quiet=True)
        position = selection.positioner.predict(signals)[0].position
        error = _distance(position, population.position)
        oracle = float(np.quantile(error, 1 - design.alpha, method="inverted_cdf"))
        pseudo_errors = {lesson: _distance(guess, position) for lesson, guess in guesses.items()}
        for setting, method in product(design.settings, STUDIED):
            folds, rows = setting.plan(method), labeled[: setting.n]
            scores = [pseudo_errors[fold.learns, setting.lesson_share] for fold in folds]
            own = np.zeros(setting.n)
            for fold, score in zip(folds, scores, strict=True):
                own[fold.scored] = score[rows[fold.scored]]
            pool_scores = np.array([score[pool] for score in scores])
            losses = miscoverage(method, np.arange(setting.n), error[rows], own, pool_scores, setting.folds)
            radius = certify(method, grid, losses, design.alpha, design.delta) or math.inf
            typical = guesses[setting.plan("rcps-ppi")[0].learns, setting.lesson_share]
            labeller_error = float(_distance(typical, population.position).mean())
            outcomes[model, setting, method] = Outcome(radius, oracle, float((error > radius).mean()), labeller_error)
    return outcomes


def _distance(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.hypot(*(first - second).T))


def _drawn(population: Training, rows: Ints) -> Training:
    """Each draw is a sample of its own, whichever spot and device it came from."""
    return replace(population.take(rows), spot=np.arange(len(rows)), device=np.zeros_like(rows))


def _labeller_guesses(
    population: Training, signals: Signals, design: Design, base: Ints, labeled: Ints, seed: int
) -> dict[_Lesson, Floats]:
    """Every labeller that any setting needs, trained as one batched model and run on the population."""
    wanted = product(design.settings, STUDIED)
    lessons = list(dict.fromkeys((fold.learns, s.lesson_share) for s, method in wanted for fold in s.plan(method)))
    rng, parts = np.random.default_rng(seed), []
    for learns, share in lessons:
        rows = rng.permutation(np.concatenate([base, labeled[list(learns)]]))
        parts.append(_drawn(population, rows[: math.ceil(share * len(rows))]))
    dense = is_dense(population.take(base))
    features = encode(signals, dense)
    labellers = train_mlps(parts, design.effort, dense, seed, None)
    return {
        lesson: mlp.predict_encoded(features, NUMPY).position for lesson, mlp in zip(lessons, labellers, strict=True)
    }
