"""The bounds against independent calculations, and their invariants."""

import math
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import brentq
from scipy.stats import quantile_test

from surefix.risk import METHODS, Losses, certify, labels_needed, passes, plan_folds
from surefix.risk._betting import log_wealth
from surefix.risk._classical import wsr_passes

levels = st.floats(0.02, 0.6)
loss_tables = arrays(np.float64, st.tuples(st.integers(1, 70), st.just(4)), elements=st.floats(0, 1))


@pytest.mark.parametrize(("alpha", "delta"), [(0.1, 0.1), (0.05, 0.01), (0.3, 0.2)])
def test_rcps_is_scipys_order_statistic(alpha, delta):
    rng = np.random.default_rng(0)
    for n in [*range(2, 260), 500, 1000, 5000]:
        scores = rng.exponential(size=n)
        expected = quantile_test(scores, p=1 - alpha, alternative="less").confidence_interval(1 - delta).high
        found = certify("rcps", np.sort(scores), lambda grid, s=scores: Losses(s[:, None] > grid), alpha, delta)
        assert found == (expected if math.isfinite(expected) else None), n


def test_wsr_agrees_with_its_upper_bound_found_by_root_search():
    def upper_bound(losses, delta=0.1):
        def peak(mean):
            wealth, best, total, spread = 0.0, -math.inf, 0.5, 0.25
            for i, loss in enumerate(losses, start=1):
                bet = min(1, math.sqrt(2 * math.log(1 / delta) * i / (len(losses) * spread)))
                wealth += math.log(1 + bet * (mean - loss))
                best, total = max(best, wealth), total + loss
                spread += (loss - total / (i + 1)) ** 2
            return best + math.log(delta)

        return brentq(peak, 1e-6, 1)

    for losses in np.random.default_rng(0).beta(0.3, 2, (20, 150)):
        bound, column = upper_bound(losses), Losses(losses[:, None])
        assert passes("rcps-wsr", column, bound + 1e-6, 0.1)[0]
        assert not passes("rcps-wsr", column, bound - 1e-6, 0.1)[0]


@pytest.mark.parametrize("pseudo_of", [{0: 0.0, 1: 1.0}, {0: 0.2, 1: 0.7}, {0: 0.9, 1: 0.0}])
def test_expected_wealth_is_at_most_one_over_every_possible_history(pseudo_of):
    n, block, alpha = 4, 3, 0.3
    draws = np.array(list(product((0, 1), repeat=n * (1 + block)))).T
    chance = np.where(draws == 1, alpha, 1 - alpha).prod(axis=0)
    pseudo = np.where(draws == 1, pseudo_of[1], pseudo_of[0])
    steps = zip(draws[:n] * 1.0, pseudo[:n], pseudo[n:].reshape(n, block, -1), strict=True)
    wealth = np.exp(log_wealth(steps, (n, len(chance)), alpha, 0.3))
    assert wealth.max() > 2
    assert 0.9 < chance @ wealth <= 1 + 1e-9


def clean(n, pool=0, dtype=float):
    return Losses(np.zeros((n, 1), dtype), np.zeros((n, 1)), lambda _, rows: np.zeros((pool, 1))[rows], pool)


@pytest.mark.parametrize("method", ["rcps", "rcps-cppi"])
@pytest.mark.parametrize(("pool", "dtype"), list(product([0, 22, 5000], [bool, float])))
def test_21_labels_refuse_and_22_certify(method, pool, dtype):
    assert not passes(method, clean(21, pool, dtype), 0.1, 0.1)[0]
    assert passes(method, clean(22, pool, dtype), 0.1, 0.1)[0]


@pytest.mark.parametrize("method", [*METHODS, "ss"])
def test_no_pool_however_flattering_gets_round_the_minimum(method):
    flattering = Losses(np.zeros((21, 1)), np.ones((21, 1)), lambda _, rows: np.zeros((9000, 1))[rows], 9000)
    assert not passes(method, flattering, 0.1, 0.1)[0]


@given(st.sampled_from(METHODS), st.floats(0.05, 0.6), levels)
def test_labels_needed_is_enough_and_never_below_the_floor(method, alpha, delta):
    needed = labels_needed(method, alpha, delta)
    assert (1 - alpha) ** needed <= delta * (1 + 1e-9)
    assert passes(method, clean(needed), alpha, delta)[0]


@given(st.sampled_from(METHODS), loss_tables, levels, levels)
def test_a_threshold_is_judged_by_its_own_column(method, table, alpha, delta):
    def verdicts(losses):
        return passes(method, Losses(losses, losses[::-1], lambda _, rows: losses[rows], len(losses)), alpha, delta)

    assert list(verdicts(table)) == [verdicts(table[:, [column]])[0] for column in range(4)]


@given(loss_tables, levels, levels)
def test_wealth_stays_positive_whatever_the_labeller_says(table, alpha, delta):
    steps = zip(table, 1 - table[::-1], table[:, None, ::-1], strict=True)
    assert np.isfinite(log_wealth(steps, table.shape, alpha, delta)).all()


@given(st.sampled_from(METHODS), loss_tables, levels, levels)
def test_losses_that_never_fall_below_alpha_never_pass(method, table, alpha, delta):
    assert not passes(method, Losses(np.maximum(table, alpha)), alpha, delta).any()


@given(arrays(np.bool_, (60, 5)), levels, levels)
def test_the_exact_test_only_eases_with_alpha_and_delta(misses, alpha, delta):
    strict, lax = (passes("rcps", Losses(misses), alpha + more, delta + more) for more in (0, 0.1))
    assert (lax >= strict).all()


@given(st.sets(st.integers(0, 399), max_size=4))
def test_the_walk_stops_at_the_first_failure_from_the_top(failing):
    found = certify("rcps", np.arange(400.0), lambda g: Losses(np.tile(np.isin(g, list(failing)), (30, 1))), 0.1, 0.1)
    assert found == (None if 399 in failing else max(failing, default=-1) + 1)


@given(st.sampled_from(METHODS), st.integers(1, 200), st.integers(1, 20))
def test_no_labeller_learns_from_a_sample_that_it_is_scored_on(method, n, count):
    folds = plan_folds(method, n, count)
    assert all(set(fold.learns).isdisjoint(fold.scored) for fold in folds)
    if method == "rcps-cppi":
        assert [sample for fold in folds for sample in fold.scored] == list(range(n))
        assert all(max(fold.learns, default=-1) < fold.scored.start for fold in folds)


def test_each_unlabelled_sample_is_used_once():
    used = []

    def pool(fold, rows):
        used.extend(range(1000)[rows])
        return np.zeros((1000, 1))[rows]

    passes("rcps-cppi", Losses(np.zeros((53, 1)), np.zeros((53, 1)), pool, 1000), 0.1, 0.1)
    assert used == list(range(53 * (1000 // 53)))


def test_the_worst_block_leaves_wealth_when_the_bet_is_at_its_boldest():
    # Blocks of one that are all clean make the centre small and the bet large. Then a block that misses
    # has the factor 1 - ν w (1 - m), which only the block's own cap on the bet keeps above zero.
    alpha, count = 0.9, 12
    histories = np.array(list(product((0.0, 1.0), repeat=count))).T
    blocks = np.zeros_like(histories)
    blocks[-1] = 1
    steps = zip(histories, histories / 2, blocks[:, None], strict=True)
    with np.errstate(invalid="ignore"):
        assert np.isfinite(log_wealth(steps, histories.shape, alpha, 0.01)).all()


@pytest.mark.parametrize("pool", [0, 3000])
def test_the_papers_rule_gives_each_fold_its_share_of_delta(pool):
    # With a labeller that says nothing, the terms are the losses, and only their stated range differs.
    losses = np.random.default_rng(0).random((1500, 200)) < np.linspace(0.1, 0.35, 200)
    silent = np.zeros((3000, 200))
    found = passes("rcps-cppi-paper", Losses(losses, silent[:1500], lambda _, rows: silent[rows], pool), 0.3, 0.2)

    def any_fold_passes(delta):
        low, high = (-1, 2) if pool else (0, 1)
        return np.any([wsr_passes(fold * 1.0, 0.3, delta, low, high) for fold in np.split(losses, 5)], axis=0)

    assert (found == any_fold_passes(0.2 / 5)).all()
    assert found.any()
    assert (found != any_fold_passes(0.2)).any()
