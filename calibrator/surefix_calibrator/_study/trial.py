"""One trial of the study: draw samples, train, and certify with every method in every setting.

The file is the population. Rows are drawn from it independently, with replacement, so the risk of
any radius is known exactly.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain, product

import numpy as np

from surefix._base import Floats, Ints
from surefix._certify import miscoverage, threshold_grid
from surefix.risk import METHODS, Fold, Losses, certify, plan_folds
from surefix_calibrator._models import NUMPY, Effort, Signals, Training, encode, is_dense, select_model, train_mlps

STUDIED = (*METHODS, "ss")
MODELS = ("elm", "auto")  # the paper's position model, and the product's default
TRAINING_ROWS = 100  # as in the paper

_TrainingSet = tuple[tuple[int, ...], float]  # the samples that a labeller may learn from, and the share it gets


@dataclass(frozen=True)
class Setting:
    """Describes one point on an experiment's x axis."""

    n: int = 200  # calibration samples
    folds: int = 5
    lesson_share: float = 1.0  # a smaller share makes a worse labeller

    def plan(self, method: str) -> list[Fold]:
        """Return the method's folds in this setting."""
        return plan_folds(method, self.n, self.folds)

    def training_sets(self, method: str) -> list[_TrainingSet]:
        """Return the training set of each of the method's labellers."""
        return [(fold.learns, self.lesson_share) for fold in self.plan(method)]


@dataclass(frozen=True)
class Design:
    """Holds the settings of each experiment, and what all the trials have in common."""

    experiments: dict[str, list[Setting]]
    pool: int  # unlabelled scans
    effort: Effort  # of each labeller
    alpha: float
    delta: float
    seed: int

    @property
    def settings(self) -> list[Setting]:
        """Return the settings of all the experiments, without repeats."""
        return list(dict.fromkeys(chain.from_iterable(self.experiments.values())))


@dataclass(frozen=True)
class Outcome:
    """Holds what one method achieved in one trial and setting."""

    radius: float  # infinite where none could be certified
    oracle: float  # the smallest radius whose true risk is at most α
    risk: float  # the true share of misses at `radius`
    labeller_error: float


Outcomes = dict[tuple[str, Setting, str], Outcome]  # by position model, setting and method


@dataclass(frozen=True)
class _Draw:
    """Holds the rows of the population that one trial drew for each purpose."""

    training: Ints
    labeled: Ints  # a setting calibrates on the first n
    pool: Ints


def run_trial(population: Training, design: Design, trial: int) -> Outcomes:
    """Run the trial of this number, and return the outcome for every model, setting and method."""
    rng = np.random.default_rng([design.seed, trial])
    # Draw the training, labelled and unlabelled rows, with replacement.
    rows = len(population.spot)
    draw = _Draw(
        training=rng.integers(rows, size=TRAINING_ROWS),
        labeled=rng.integers(rows, size=max(setting.n for setting in design.settings)),
        pool=rng.integers(rows, size=design.pool),
    )
    seed = int(rng.integers(2**31))
    signals = Signals.of(population.rssi)
    guesses = _labeller_guesses(population, signals, design, draw, seed)
    training = _as_samples(population, draw.training)
    # The radii to test run from 1 cm to just over twice the site's diagonal.
    diagonal = float(np.linalg.norm(np.ptp(training.position, axis=0)))
    grid = threshold_grid(0.01, 2 * diagonal + 1)

    outcomes = {}
    for model in MODELS:
        # Train the model. The oracle is the radius that its true errors on the whole population call for.
        selection = select_model(training, model, adaptive=False, alpha=design.alpha, seed=seed, quiet=True)
        estimate, _ = selection.positioner.predict(signals)
        error = population.errors(estimate.position)
        oracle = float(np.quantile(error, 1 - design.alpha, method="inverted_cdf"))
        pseudo_errors = {
            training_set: np.linalg.norm(guess - estimate.position, axis=1) for training_set, guess in guesses.items()
        }
        for setting in design.settings:
            # The error of RCPS-PPI's single labeller is reported as the labeller error of every method.
            (typical_set,) = setting.training_sets("rcps-ppi")
            labeller_error = float(population.errors(guesses[typical_set]).mean())
            for method in STUDIED:
                losses = _losses(method, setting, draw, error, pseudo_errors)
                radius = certify(method, grid, losses, design.alpha, design.delta) or math.inf
                risk = float((error > radius).mean())
                outcomes[model, setting, method] = Outcome(radius, oracle, risk, labeller_error)
    return outcomes


def _losses(
    method: str, setting: Setting, draw: _Draw, error: Floats, pseudo_errors: dict[_TrainingSet, Floats]
) -> Callable[[Floats], Losses]:
    """Return the drawn rows' losses as a function of the thresholds, given the whole population's errors."""
    labeled = draw.labeled[: setting.n]
    by_labeller = [pseudo_errors[training_set] for training_set in setting.training_sets(method)]
    own_pseudo_errors = np.zeros(setting.n)
    for fold, pseudo_error in zip(setting.plan(method), by_labeller, strict=True):
        own_pseudo_errors[fold.scored] = pseudo_error[labeled[fold.scored]]
    pool_errors = np.array([pseudo_error[draw.pool] for pseudo_error in by_labeller])
    return miscoverage(method, np.arange(setting.n), error[labeled], own_pseudo_errors, pool_errors, setting.folds)


def _as_samples(population: Training, rows: Ints) -> Training:
    """Return the drawn rows as training data in which each row is a spot of its own, from one device."""
    return replace(population.take(rows), spot=np.arange(len(rows)), device=np.zeros_like(rows))


def _labeller_guesses(
    population: Training, signals: Signals, design: Design, draw: _Draw, seed: int
) -> dict[_TrainingSet, Floats]:
    """Train every labeller that any setting needs, and return the (population, 2) positions that each guesses."""
    wanted = [setting.training_sets(method) for setting, method in product(design.settings, STUDIED)]
    training_sets = list(dict.fromkeys(chain.from_iterable(wanted)))
    rng = np.random.default_rng(seed)
    parts = []
    for learns, share in training_sets:
        allowed = rng.permutation(np.concatenate([draw.training, draw.labeled[list(learns)]]))
        parts.append(_as_samples(population, allowed[: math.ceil(share * len(allowed))]))

    dense = is_dense(population.take(draw.training))
    labellers = train_mlps(parts, design.effort, dense, seed, title=None)
    encoded = encode(signals, dense)
    positions = [labeller.predict_encoded(encoded, NUMPY).position for labeller in labellers]
    return dict(zip(training_sets, positions, strict=True))
