import json
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from support import refusal, surefix
from surefix._bundle.archive import read_bundle
from surefix._certify import Scorer, Supervisor, miscoverage, threshold
from surefix._certify.calibration import certify_labels
from surefix._certify.pool import certify_with_pool, score_pool
from surefix._certify.samples import betting_order
from surefix._locate import Engine
from surefix.risk import plan_folds
from surefix_calibrator._simulation import write_wide


def scored(bundle, rssi):
    return score_pool(bundle, Engine(bundle).estimator(()), [rssi])


def recalibrated(bundle, rssi):
    return certify_with_pool(bundle, bundle.certificate, scored(bundle, rssi), trusted=True)


@pytest.fixture
def perfect(bundle, site, monkeypatch):
    """A pool that claims no errors at all, scored by labellers that are never wrong, and that escapes the check."""
    monkeypatch.setattr("surefix._certify.pool._resembles", lambda *_: True)
    pool = scored(bundle, site.scans(site.places(3000)))
    calibration = replace(pool.calibration, pseudo_score=pool.calibration.score)
    return replace(pool, calibration=calibration, scores=0 * pool.scores, fits_worse=False)


def test_recalibrate_equals_export_with_the_same_pool(survey, bundle_path, site, tmp_path):
    rssi = site.scans(site.places(800))
    write_wide(tmp_path / "pool.csv", rssi)
    write_wide(tmp_path / "shuffled.csv", np.random.default_rng(0).permutation(rssi))
    surefix(
        "export", survey, "-o", tmp_path / "a", "--model", "knn", "--window", 0.5, "--unlabeled", tmp_path / "pool.csv"
    )
    surefix("recalibrate", bundle_path, tmp_path / "shuffled.csv", "-o", tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    certificate = read_bundle(tmp_path / "b").certificate
    assert (certificate.n_unlabeled, certificate.pool) == (800, "alike")
    assert certificate.id != read_bundle(bundle_path).certificate.id


def test_a_pool_from_one_room_never_shrinks_the_radius(bundle, site):
    for corner in ((0, 0), (12, 11), (22, 2)):
        certificate = recalibrated(bundle, site.scans(site.places(2000) / 5 + corner))
        assert certificate.pool == "unlike"
        assert certificate.lambda_hat >= bundle.certificate.lambda_hat


def test_a_misleading_pool_meets_a_floor_and_the_certificate_says_what_is_left(bundle, perfect):
    lax = msgspec.structs.replace(bundle.certificate, method="rcps", delta=0.2)
    floor = threshold(bundle.calibration, lax, bundle.folds)
    assert threshold(perfect.calibration, bundle.certificate, bundle.folds, perfect.scores) < floor
    certificate = certify_with_pool(bundle, bundle.certificate, perfect, trusted=True)
    assert (certificate.lambda_hat, certificate.confidence_if_misled) == (floor, 0.8)
    assert "If they mislead, the confidence is 80%" in certificate.in_words()


def test_a_pool_that_is_not_trusted_lowers_nothing(bundle, perfect):
    certificate = certify_with_pool(bundle, bundle.certificate, perfect, trusted=False)
    assert (certificate.lambda_hat, certificate.confidence_if_misled) == (bundle.certificate.lambda_hat, None)


@pytest.mark.parametrize(("extra_db", "is_worse"), [(2.0, True), (None, False)])
def test_a_pool_that_fits_the_map_worse_lowers_nothing(bundle, site, perfect, extra_db, is_worse):
    places = site.places(500)
    if extra_db:
        rssi = site.scans(places) + site.rng.normal(0, extra_db, (500, 12)).astype(np.float32)
    else:
        rssi = (site.scans(places) + site.scans(places)) / 2
    pool = replace(perfect, fits_worse=scored(bundle, rssi).fits_worse)
    certificate = certify_with_pool(bundle, bundle.certificate, pool, trusted=True)
    assert (certificate.lambda_hat >= bundle.certificate.lambda_hat) == is_worse


def test_a_later_pool_replaces_a_lucky_one_even_with_a_larger_radius(bundle, perfect, monkeypatch):
    harder = replace(perfect, scores=perfect.scores + 1.3 * bundle.certificate.lambda_hat)
    pools = iter([perfect, harder])
    monkeypatch.setattr("surefix._certify.supervisor.score_pool", lambda *_: next(pools))
    supervisor = Supervisor(Engine(bundle), bundle.certificate, {}, None)
    supervisor.recalibrate([], trusted=True)
    assert supervisor.certificate.lambda_hat < bundle.certificate.lambda_hat
    supervisor.recalibrate([], trusted=True)
    assert supervisor.certificate.lambda_hat > bundle.certificate.lambda_hat


def test_each_fold_and_its_pool_are_scored_by_the_same_labeller(bundle, site):
    estimator = Engine(bundle).estimator(())
    calibration = bundle.calibration
    folds = plan_folds(bundle.certificate.method, calibration.count, bundle.folds)
    pool = site.scans(site.places(200))
    together = scored(bundle, pool).scores
    assert len(folds) == len(together) > 1
    for fold, labeller, scores in zip(folds, bundle.labellers, together, strict=True):
        alone = Scorer(estimator, [labeller])
        assert np.sort(scores) == pytest.approx(np.sort(alone.observe(pool)[2][0]))
        rows = np.isin(calibration.sample, fold.scored)
        assert calibration.pseudo_score[rows] == pytest.approx(alone.observe(bundle.held_out.rssi(12)[rows])[2][0])


def test_the_loss_of_each_fold_takes_the_pool_from_that_folds_labeller():
    # Labeller k puts k tenths of the pool outside the circle.
    pool = np.array([np.arange(10) < fold for fold in range(4)]) * 2.0
    losses = miscoverage("rcps-cppi", np.arange(80), np.zeros(80), np.zeros(80), pool, 4)(np.array([1.0]))
    means = [losses.pool(fold, slice(None)).mean() for fold in range(4)]
    assert means == pytest.approx([0, 0.1, 0.2, 0.3], abs=0.01)


def test_spots_are_bet_on_in_a_shuffled_order_that_the_seed_decides(bundle):
    order = bundle.held_out.spot[np.flatnonzero(np.diff(bundle.held_out.spot, prepend=-1))]
    assert sorted(order) == list(range(bundle.calibration.count))
    assert abs(np.corrcoef(order, np.arange(len(order)))[0, 1]) < 0.4
    samples = np.arange(50)
    assert (betting_order(samples, 0) != betting_order(samples, 1)).any()


def test_the_device_margin_widens_every_threshold(bundle):
    estimator = Engine(bundle).estimator(())
    plain = certify_labels(bundle, estimator)
    claim = msgspec.structs.replace(bundle.certificate, device_margin=1.25 * plain.device_margin)
    wider = certify_labels(replace(bundle, certificate=claim), estimator)
    assert wider.lambda_hat == pytest.approx(1.25 * plain.lambda_hat)
    assert threshold(bundle.calibration, claim, bundle.folds) == pytest.approx(wider.lambda_hat)


def test_survey_scans_repeats_and_tiny_pools_do_not_count(bundle, survey, site):
    surveyed = np.genfromtxt(survey, np.float32, delimiter=",", skip_header=1)[:, 2:]
    assert recalibrated(bundle, surveyed) == bundle.certificate
    assert recalibrated(bundle, site.scans(site.places(5)).repeat(500, axis=0)) == bundle.certificate


def test_fresh_labels_restore_the_coverage_of_the_same_model(bundle_path, site, tmp_path):
    def write_changed(name, spots):
        places = site.places(spots)
        rssi = site.scans(places)
        rssi[:, [1, 8]] -= 14
        write_wide(tmp_path / name, rssi, places)
        return tmp_path / name

    test, new = write_changed("test.csv", 2000), tmp_path / "new"
    assert "at least 22" in refusal(
        "recalibrate", bundle_path, "--calibration", write_changed("few.csv", 21), "-o", new
    )
    surefix("recalibrate", bundle_path, "--calibration", write_changed("walk.csv", 100), "-o", new)
    before, after = (json.loads(surefix("evaluate", path, test, "--json")) for path in (bundle_path, new))
    assert before["coverage"] < 0.9 <= after["coverage"]
    assert before["mean_error"] == after["mean_error"]


def test_it_needs_something_to_recalibrate_on(bundle_path, survey, tmp_path):
    assert "--calibration" in refusal("recalibrate", bundle_path, "-o", tmp_path / "new")
    assert "already used" in refusal("recalibrate", bundle_path, "--calibration", survey, "-o", tmp_path / "new")


def test_more_fresh_spots_than_the_bundle_has_labellers_for(site, tmp_path):
    site.write_survey(tmp_path / "small.csv", 30, 3)
    site.write_survey(tmp_path / "walk.csv", 60, 1)
    write_wide(tmp_path / "pool.csv", site.scans(site.places(600)))
    old, new = tmp_path / "old", tmp_path / "new"
    surefix("export", tmp_path / "small.csv", "-o", old, "--model", "knn", "--alpha", 0.5, "--folds", 20)
    assert len(read_bundle(old).labellers) < 20
    surefix("recalibrate", old, tmp_path / "pool.csv", "--calibration", tmp_path / "walk.csv", "-o", new)
    assert read_bundle(new).certificate.n_unlabeled == 600
    assert read_bundle(new).calibration.pseudo_score.all()


@pytest.mark.parametrize("command", ["export", "recalibrate"])
def test_labels_from_the_surveyed_spots_get_a_warning(command, survey, bundle_path, site, tmp_path, caplog):
    start = [survey, "--model", "knn", "--method", "rcps"] if command == "export" else [bundle_path]
    surveyed = np.unique(np.genfromtxt(survey, delimiter=",", skip_header=1)[:, :2], axis=0)
    for places in (site.places(60), surveyed):
        assert "revisits" not in caplog.text
        write_wide(tmp_path / "walk.csv", site.scans(places), places)
        surefix(command, *start, "--calibration", tmp_path / "walk.csv", "-o", tmp_path / "new")
    assert "walk.csv revisits" in caplog.text
