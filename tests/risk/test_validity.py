"""With the true risk known and just above α, a valid method passes in at most δ of trials.

A `Losses` column is tested by itself, so each column here is one whole independent trial.
"""

import numpy as np
import pytest
from scipy.stats import binom, t

from surefix._locate import miscoverage, threshold_grid
from surefix.risk import METHODS, Losses, certify, passes, plan_folds

TRIALS = 4000


def zero_one(rng, shape, risk):
    return rng.random(shape) < risk


def unequal_spots(rng, shape, risk):
    """Means over 1 to 40 scans, at spots that are mostly all good or all bad."""
    scans = rng.integers(1, 41, shape)
    return rng.binomial(scans, rng.beta(0.4 * risk, 0.4 * (1 - risk), shape)) / scans


def rare_disasters(rng, shape, risk):
    return np.where(rng.random(shape) < risk / 2, 1.0, risk / (2 - risk))


LABELLERS = {
    "perfect": lambda rng, loss, fold: loss,
    "useless": lambda rng, loss, fold: rng.random(loss.shape),
    "misleading": lambda rng, loss, fold: 1 - loss,
    "optimistic": lambda rng, loss, fold: loss * (rng.random(loss.shape) < 0.5),
    "turncoat": lambda rng, loss, fold: loss if fold < 2 else 1 - loss,
}


def pass_rate(method, draw=zero_one, labeller="perfect", n=100, pool=500, alpha=0.1, delta=0.1, risk=None):
    rng, guess = np.random.default_rng(n), LABELLERS[labeller]
    risk = alpha * 1.001 if risk is None else risk
    labeled, unlabeled = draw(rng, (n, TRIALS), risk), draw(rng, (pool, TRIALS), risk) * 1.0
    pseudo = np.zeros((n, TRIALS))
    for k, fold in enumerate(plan_folds(method, n)):
        pseudo[fold.scored] = guess(rng, labeled[fold.scored] * 1.0, k)
    losses = Losses(labeled, pseudo, lambda k, rows: guess(rng, unlabeled[rows], k), pool)
    return passes(method, losses, alpha, delta).mean()


def allowed(delta, trials=TRIALS):
    return binom.isf(1e-4, trials, delta) / trials


CASES = [
    *({"labeller": labeller} for labeller in LABELLERS),
    {"draw": unequal_spots},
    {"draw": unequal_spots, "labeller": "optimistic", "n": 300, "pool": 900},
    {"draw": rare_disasters},
    {"pool": 0},
    {"pool": 7},
    {"pool": 100},
    {"n": 22},
    {"n": 53, "pool": 200},
    {"n": 1001, "pool": 2002, "alpha": 0.3, "delta": 0.3},
    {"n": 200, "alpha": 0.02, "delta": 0.05},
    {"n": 37, "alpha": 0.5, "delta": 0.01},
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "case", CASES, ids=lambda case: "-".join(getattr(v, "__name__", str(v)) for v in case.values())
)
def test_a_risk_above_alpha_rarely_passes(method, case):
    assert pass_rate(method, **case) <= allowed(case.get("delta", 0.1))


def test_the_harness_catches_trusting_a_biased_labeller():
    assert pass_rate("ss", labeller="optimistic") > 0.9


@pytest.mark.parametrize("method", METHODS)
def test_a_risk_well_below_alpha_passes(method):
    assert pass_rate(method, n=600, pool=600, alpha=0.3, risk=0.05) > 0.95


def test_a_good_labeller_adds_power_and_a_useless_one_costs_little():
    alone = pass_rate("rcps", risk=0.06)
    assert pass_rate("rcps-cppi", risk=0.06, pool=2000) > alone + 0.15
    assert pass_rate("rcps-cppi", risk=0.06, pool=2000, labeller="useless") > alone - 0.08


@pytest.mark.parametrize("method", ["rcps", "rcps-wsr", "rcps-ppi", "rcps-cppi"])
@pytest.mark.parametrize("tied", [False, True])
def test_the_whole_walk_holds_on_heavy_tails_and_ties(method, tied):
    rng, trials, n = np.random.default_rng(1), 1000, 94
    grid = threshold_grid(0.5, 1e4)[::20]

    def scores(count):
        raw = abs(rng.standard_t(1.5, count))
        return np.ceil(raw) if tied else raw

    too_small = finite = 0
    for _ in range(trials):
        score = scores(n)
        guessed, pool = (0.7 * s * rng.lognormal(0, 0.2, len(s)) for s in (score, scores(4 * n)))
        found = certify(
            method, grid, miscoverage(method, np.arange(n), score, guessed, np.tile(pool, (5, 1)), 5), 0.2, 0.1
        )
        if found is not None:
            finite += 1
            too_small += 2 * t.sf(np.floor(found) if tied else found, 1.5) > 0.2
    assert finite > 0.9 * trials
    assert too_small / trials <= allowed(0.1, trials)
