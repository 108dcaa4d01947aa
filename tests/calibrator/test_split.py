"""The split of a survey into training and calibration spots, and whether its certificate then holds."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import binom

from surefix import InputError
from surefix._certify import SurveySize, miscoverage
from surefix._certify.samples import betting_order
from surefix._geometry import Frame, find_spots
from surefix._signals import Labels, Scans
from surefix.risk import certify
from surefix_calibrator._models import Signals, select_model
from surefix_calibrator._simulation import RECEIVERS, SimulatedSite
from surefix_calibrator._tables import SurveyScans
from surefix_calibrator._training import Survey, answerable_part, as_training, settings_for, split_by_spot

SIZE = SurveySize("rcps")


def survey_of(rssi, places, spot=None):
    """An untimed file without spot names."""
    absent = np.full(len(places), np.nan)
    unnamed = np.full(len(places), "", object)
    labels = Labels(absent, unnamed, places, absent, unnamed)
    if spot is None:
        spot = find_spots(labels, places, np.zeros(len(places), int))
    scans = Scans(RECEIVERS, rssi.astype(np.float32), labels)
    return Survey("survey.csv", SurveyScans(scans, spot), Frame.around(places, "local"), 2.0)


@pytest.mark.parametrize(("spots", "scans", "held_out"), [(60, 1, 22), (120, 1, 38), (60, 3, 32)])
def test_only_single_scans_snap_the_split(spots, scans, held_out):
    site = SimulatedSite(0)
    places = site.places(spots).repeat(scans, axis=0)
    survey = survey_of(site.scans(places), places, np.arange(spots).repeat(scans))
    assert split_by_spot(survey, SIZE, 0)[1].spots == held_out


def test_the_split_is_the_same_whatever_the_scans_hold():
    site = SimulatedSite(0)
    places = site.places(80)
    rssi = site.scans(places)
    silent = np.where(np.arange(80)[:, None] % 3, rssi, np.nan)
    first, second = (split_by_spot(survey_of(scans, places), SIZE, 0)[1].spot for scans in (rssi, silent))
    assert first.tolist() == second.tolist()


def test_a_short_walk_is_told_how_much_longer_to_be():
    site = SimulatedSite(0)
    places = np.concatenate(list(islice(site.walk(1), 120)))
    with pytest.raises(InputError, match=r"120 positions read as a walk.*Walk about 3\.\d times as long"):
        split_by_spot(survey_of(site.scans(places), places), SIZE, 0)


def coverage_after(survey, test_signals, test_places):
    taught, held_out = split_by_spot(survey, SIZE, 0)
    settings = settings_for(survey, taught, ())
    positioner = select_model(
        as_training(answerable_part(taught, settings), settings), "knn", True, 0.1, 0, quiet=True
    ).positioner

    def scores(signals, places):
        estimate, scale = positioner.predict(signals)
        return np.linalg.norm(estimate.position - survey.frame.to_ground(places), axis=1) / scale[:, 0]

    sample = betting_order(held_out.spot, 0)
    scans = held_out.scans
    losses = miscoverage("rcps", sample, scores(Signals.of(scans.rssi), scans.labels.position), None, np.empty(0), 5)
    threshold = certify("rcps", np.geomspace(1, 25, 256), losses, 0.1, 0.1)
    return np.mean(scores(test_signals, test_places) <= threshold)


def test_a_wandering_walk_with_slow_fading_seldom_under_covers():
    """2 dB of fading with a memory of 2 minutes. benchmarks/wandering.py has more runs, and more kinds of walk."""
    runs, kept = 40, np.exp(-0.7 / 120)
    rng, site = np.random.default_rng(0), SimulatedSite(0)
    test_places = site.places(1500)
    test_signals = Signals.of((site.scans(test_places) + rng.normal(0, 2, (1500, 12))).astype(np.float32))
    coverages, careless = [], []
    for run in range(runs):
        places = np.concatenate(list(islice(site.walk(1), 900)))
        shocks = rng.normal(0, 2, (900, 12))
        shocks[1:] *= np.sqrt(1 - kept**2)
        survey = survey_of(site.scans(places) + lfilter([1], [1, -kept], shocks, axis=0), places)
        coverages.append(coverage_after(survey, test_signals, test_places))
        if run < 10:
            # The negative control: every two metres of the walk as a spot.
            flattered = replace(survey, labeled=replace(survey.labeled, spot=np.arange(900) // 3))
            careless.append(coverage_after(flattered, test_signals, test_places))
    assert np.sum(np.array(coverages) < 0.9) <= binom.isf(0.05, runs, 0.1)
    assert np.mean(coverages) < 0.975  # and it gets there without an absurd radius
    assert np.mean(np.array(careless) < 0.9) >= 0.7
