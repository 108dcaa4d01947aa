import json
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from support import refusal, surefix
from surefix._bundle.archive import read_bundle
from surefix._certify.calibration import certify_with_pool, score_pool, threshold
from surefix_calibrator._simulation import write_wide


def recalibrated(bundle, rssi):
    return certify_with_pool(bundle, *score_pool(bundle, [rssi])).certificate


def test_recalibrate_equals_export_with_the_same_pool(survey, bundle_path, site, tmp_path):
    rssi = site.scans(site.places(3000))
    write_wide(tmp_path / "pool.csv", rssi)
    write_wide(tmp_path / "shuffled.csv", np.random.default_rng(0).permutation(rssi))
    surefix(
        "export", survey, "-o", tmp_path / "a", "--model", "knn", "--window", 0.5, "--unlabeled", tmp_path / "pool.csv"
    )
    surefix("recalibrate", bundle_path, tmp_path / "shuffled.csv", "-o", tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    certificate = read_bundle(tmp_path / "b").certificate
    assert (certificate.n_unlabeled, certificate.pool) == (3000, "alike")
    assert certificate.id != read_bundle(bundle_path).certificate.id


def test_a_pool_from_one_room_never_shrinks_the_radius(bundle, site):
    for corner in ((0, 0), (12, 11), (22, 2)):
        certificate = recalibrated(bundle, site.scans(site.places(2000) / 5 + corner))
        assert certificate.pool == "unlike"
        assert certificate.lambda_hat >= bundle.certificate.lambda_hat


def test_a_misleading_pool_that_escapes_the_check_still_meets_a_floor(bundle, site, monkeypatch):
    monkeypatch.setattr("surefix._certify.calibration._resembles", lambda *_: True)
    own = bundle.calibration
    perfect = replace(bundle, calibration=replace(own, pseudo_score=own.score))
    traits, scores = score_pool(bundle, [site.scans(site.places(3000))])
    floor = threshold(own, msgspec.structs.replace(bundle.certificate, delta=0.2), bundle.folds)
    assert threshold(perfect.calibration, bundle.certificate, bundle.folds, 0 * scores) < floor
    assert certify_with_pool(perfect, traits, 0 * scores).certificate.lambda_hat == floor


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
    old_level, new_level = (np.nanmean(read_bundle(path).reference.level[:, 1]) for path in (bundle_path, new))
    assert new_level - old_level == pytest.approx(-14, abs=4)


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
