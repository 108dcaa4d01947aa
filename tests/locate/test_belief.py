"""The smoother and the likelihood, each beside a plain implementation of its textbook formula."""

import math
from functools import partial

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_t, t

from surefix._locate.belief import least_threshold, radii
from surefix._locate.smoother import Smoother, Track
from surefix._radio import RadioMap, log_likelihood, nearby_groups

RANGES = ((-90, -50), (6, 20), (0.01, 0.9))  # of a random map's levels, variances and hearing rates


def textbook_imm(scans, pause, noise):
    """Yields the levels and the chance of moving after each scan but the first."""
    stops, starts = 1 - math.exp(-pause / 20), 1 - math.exp(-pause / 60)
    switch = np.array([[1 - starts, starts], [stops, 1 - stops]])
    chance = np.array([0.7, 0.3])
    means = np.array([scans[0], scans[0]])
    variances = np.full_like(means, noise**2)
    for scan in scans[1:]:
        prior = chance @ switch
        mixing = chance[:, None] * switch / prior
        mixed = mixing.T @ means
        spread = np.array([mixing[:, mode] @ (variances + (means - mixed[mode]) ** 2) for mode in (0, 1)])
        predicted = spread + np.array([[0.04], [4.0]]) * pause
        total = predicted + noise**2
        chance = prior * t.pdf(scan, 5, mixed, np.sqrt(total)).prod(axis=1)
        chance /= chance.sum()
        means = mixed + predicted / total * (scan - mixed)
        variances = predicted * noise**2 / total
        yield chance @ means, chance[1]


@pytest.fixture
def scans():
    rng = np.random.default_rng(0)
    steps = np.repeat([0.0, 2.5, 0.0], 15)[:, None] * rng.normal(size=(45, 5))
    return -70 + steps.cumsum(axis=0) + rng.normal(0, 2, (45, 5))


def test_the_smoother_is_the_textbook_imm_filter(bundle, scans):
    levels, moving = Smoother(bundle.settings, 2.0).smooth([Track()] * 45, range(0, 90, 2), scans)
    expected_levels, expected_moving = zip(*textbook_imm(scans, 2.0, 2.0), strict=True)
    assert levels[1:] == pytest.approx(np.array(expected_levels), abs=0.01)
    assert moving[1:] == pytest.approx(expected_moving, abs=0.002)
    assert moving[5:15].mean() < 0.2 < 0.5 < moving[18:30].mean()


def test_devices_in_one_batch_are_smoothed_as_if_alone(bundle, scans):
    scans[np.random.default_rng(1).random(scans.shape) < 0.3] = np.nan
    smoother = Smoother(bundle.settings, 2.0)
    levels, moving = smoother.smooth([Track(), Track(), Track()] * 15, range(45), scans)
    tracks = [Track(), Track(), Track()]
    for row, scan in enumerate(scans):
        alone = smoother.smooth([tracks[row % 3]], [row], scan[None])
        assert alone[0][0] == pytest.approx(levels[row], abs=1e-3, nan_ok=True)
        assert alone[1][0] == pytest.approx(moving[row], abs=1e-4)


def test_the_likelihood_is_a_mixture_of_student_ts_with_the_gain_integrated_out():
    rng = np.random.default_rng(2)
    level = rng.normal(-70, 8, (6, 20)).astype(np.float32)
    variance = np.tile(rng.uniform(6, 20, (6, 1)), 20).astype(np.float32)
    rate = np.full_like(level, 0.9)
    radio_map = RadioMap(np.zeros((20, 2)), np.zeros(20, int), level, variance, rate, 1.0, 3.0, 2.0, -100.0)
    scan = (level[:, 7] + rng.normal(-3, 3, 6)).astype(np.float32)
    scan[2] = np.nan
    heard = ~np.isnan(scan)

    def log_density(cell, loss, extra, gain):
        shape = np.diag(variance[heard, cell] + 4.0 + extra) + gain**2
        return multivariate_t.logpdf(scan[heard], level[heard, cell] - loss, shape, df=10)

    both = [(log_density(cell, 0, 0, 2.5), log_density(cell, 6, 18, 5)) for cell in range(20)]
    expected = logsumexp(both, b=[0.5, 0.5], axis=1)
    found = log_likelihood(radio_map, scan[None], 4.0, np.ones(6, bool)).by_cell[0]
    assert found - found.max() == pytest.approx(expected - expected.max(), abs=0.01)


def test_a_circle_stops_at_the_whole_site_and_the_risk_test_knows_it():
    metres, scale, for_lag, whole_site = np.random.default_rng(3).uniform((0, 0.5, 0, 4), (12, 5, 5, 9), (500, 4)).T
    assert (radii(np.full(500, 2.5), scale, for_lag, whole_site) <= whole_site).all()
    needed = least_threshold(metres, scale, for_lag, whole_site)
    for threshold in (0.5, 2.0, 3.5, 6.0):
        is_inside = metres <= radii(np.full(500, threshold), scale, for_lag, whole_site)
        assert (is_inside == (needed <= threshold)).all()


def test_a_large_sites_scans_are_weighed_in_small_groups_and_as_if_alone():
    rng = np.random.default_rng(4)
    level, variance, rate = (rng.uniform(*span, (300, 1000)).astype(np.float32) for span in RANGES)
    radio_map = RadioMap(np.zeros((1000, 2)), np.zeros(1000, int), level, variance, rate, 1.0, 3.0, 2.0, -100.0)
    first_heard = rng.integers(0, 285, (80, 1))
    is_heard = (np.arange(300) >= first_heard) & (np.arange(300) < first_heard + 15)
    scans = np.where(is_heard, level[:, :80].T, np.nan)
    usable = np.ones(300, bool)

    groups = list(nearby_groups(scans, 1000))
    assert sorted(np.concatenate([rows for rows, _ in groups])) == list(range(80))
    assert max(len(columns) for _, columns in groups) <= 48
    for weigh in (
        lambda rssi: log_likelihood(radio_map, rssi, 4.0, usable).by_cell,
        partial(radio_map.fit, usable=usable),
    ):
        assert weigh(scans) == pytest.approx(np.vstack([weigh(scan[None]) for scan in scans]), abs=1e-4)
