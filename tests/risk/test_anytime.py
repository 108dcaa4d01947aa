"""A test that is rerun after every label may be wrong, at any of its runs, in at most δ of trials."""

import numpy as np
import pytest
from scipy.stats import binom

from surefix.risk import Losses, labels_needed, passes

TRIALS = 2000
ALLOWED = binom.isf(1e-4, TRIALS, 0.1) / TRIALS


def ever_passes(method, losses):
    """The share of the columns that pass at some look. There is a look after each of the first 100 labels."""
    looks = [*range(1, 100), *range(100, len(losses) + 1, 10)]
    return np.any([passes(method, Losses(losses[:count]), 0.1, 0.1) for count in looks], axis=0).mean()


def misses(risk):
    return np.random.default_rng(0).random((300, TRIALS)) < risk


def test_looking_after_every_label_spends_delta_once():
    assert ever_passes("rcps-anytime", misses(0.1001)) <= ALLOWED


def test_the_same_looks_break_the_test_for_a_fixed_number_of_labels():
    assert ever_passes("rcps", misses(0.1001)) > 0.25


def test_it_holds_for_shares_of_misses_too():
    shares = np.random.default_rng(1).beta(0.04004, 0.36, (100, TRIALS))
    assert ever_passes("rcps-anytime", shares) <= ALLOWED


@pytest.mark.parametrize(("risk", "least"), [(0.02, 0.99), (0.05, 0.6)])
def test_a_low_risk_passes(risk, least):
    assert passes("rcps-anytime", Losses(misses(risk)), 0.1, 0.1).mean() > least


def test_25_clean_labels_pass_and_a_later_miss_takes_the_pass_back():
    assert labels_needed("rcps-anytime", 0.1, 0.1) == 25
    assert not passes("rcps-anytime", Losses(np.arange(26)[:, None] == 25), 0.1, 0.1)[0]
