"""Certificates that do without receivers, take a gain out, name floors or learn a receiver, against a known risk."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from support import json_lines, surefix
from surefix._bundle import HeldOut, read_bundle
from surefix._certify import Supervisor
from surefix._certify.calibration import certify_labels
from surefix._locate import BeliefReader, Engine
from surefix_calibrator._simulation import RECEIVERS, SimulatedSite, write_wide

DEAD = ("ap02", "ap07", "ap09", "ap11", "ap12")
RUNS = 200
SPOTS = 65


def drawn_spots(bundle, site):
    places = site.places(SPOTS)
    none = np.full(SPOTS, -1)
    truth = bundle.settings.frame.to_ground(places)
    columns = {"time": np.zeros(SPOTS), "track": none, "floor": none, "spot": np.arange(SPOTS), "stretch": none}
    return replace(bundle, held_out=HeldOut.of(site.scans(places), truth=truth, **columns))


def true_scores(bundle, estimator, rssi, places):
    estimates = estimator.estimate(rssi)
    scores = np.linalg.norm(estimates.position - bundle.settings.frame.to_ground(places), axis=1) / estimates.scale
    return scores[np.isfinite(scores)]


def test_healed_certificates_under_cover_in_at_most_delta_of_runs(bundle, site):
    engine = Engine(bundle)
    healed = engine.estimator(DEAD)
    places = site.places(5000)
    rssi = np.where(np.isin(RECEIVERS, DEAD), np.float32("nan"), site.scans(places))
    scores = true_scores(bundle, healed, rssi, places)
    beliefs = BeliefReader(bundle.settings, bundle.reference).from_levels(healed, rssi, np.zeros(len(rssi)))
    by_belief = np.linalg.norm(beliefs.position - bundle.settings.frame.to_ground(places), axis=1) / beliefs.scale
    certificates = [certify_labels(drawn_spots(bundle, site), healed) for _ in range(RUNS)]

    # The exact test spends nearly all of δ at 65 spots, so the limit is δ plus two standard errors.
    limit = 0.1 + 2 * np.sqrt(0.09 / RUNS)
    assert np.mean([np.mean(scores > one.lambda_hat) > 0.1 for one in certificates]) <= limit
    assert np.mean([np.mean(by_belief > one.lambda_still) > 0.1 for one in certificates]) <= limit
    # The negative control: with the dead taken as not heard, the exported certificate misses too often.
    assert np.mean(true_scores(bundle, engine.estimator(()), rssi, places) > bundle.certificate.lambda_hat) > 0.1


def test_recalibrate_heals_from_a_pool_and_stock_onnxruntime_keeps_its_own_radius(bundle, bundle_path, site, tmp_path):
    places = site.places(1200)
    rssi = np.where(np.isin(RECEIVERS, DEAD[:2]), np.nan, site.scans(places))
    write_wide(tmp_path / "pool.csv", rssi[:400])
    write_wide(tmp_path / "test.csv", rssi[400:], places[400:])
    words = surefix("recalibrate", bundle_path, tmp_path / "pool.csv", "-o", tmp_path / "new")
    assert "ap02, ap07; the radius was certified without them" in words
    assert json.loads(surefix("evaluate", tmp_path / "new", tmp_path / "test.csv", "--json"))["coverage"] >= 0.88
    for_graph = read_bundle(tmp_path / "new").graph_certificate
    assert for_graph.ignored == ()
    assert for_graph.lambda_hat == pytest.approx(bundle.certificate.lambda_hat * for_graph.widening)


def test_a_new_receiver_is_taught_by_the_pool_and_joins_at_a_labelled_walk(site, tmp_path, monkeypatch):
    old = [0, 4, 7, 11]
    places = site.places(100).repeat(3, axis=0)
    write_wide(tmp_path / "survey.csv", site.scans(places)[:, old], places, tuple(RECEIVERS[one] for one in old))
    write_wide(tmp_path / "pool.csv", site.scans(site.places(1500)))
    for name, count in (("walk.csv", 80), ("test.csv", 800)):
        places = site.places(count)
        write_wide(tmp_path / name, site.scans(places), places)
    surefix("export", tmp_path / "survey.csv", "-o", tmp_path / "old", "--model", "knn", "--method", "rcps")
    # A pool that has taught the model is not independent of it, so it must have no say in the radius.
    trusted_pools = []
    monkeypatch.setattr(Supervisor, "recalibrate", lambda _, batches, trusted: trusted_pools.append(trusted) or 0)
    fresh = [tmp_path / "pool.csv", "--calibration", tmp_path / "walk.csv"]
    surefix("recalibrate", tmp_path / "old", *fresh, "-o", tmp_path / "new")
    assert set(read_bundle(tmp_path / "new").settings.receivers) == set(RECEIVERS)
    assert not any(trusted_pools)
    # The bundle remembers those scans, so that a later run drops them too.
    assert len(read_bundle(tmp_path / "new").calibration.seen) > 1500
    surefix("recalibrate", tmp_path / "old", tmp_path / "pool.csv", "-o", tmp_path / "untaught")
    assert any(trusted_pools)
    before, after = (
        json.loads(surefix("evaluate", tmp_path / n, tmp_path / "test.csv", "--json")) for n in ("old", "new")
    )
    assert after["mean_error"] < before["mean_error"]
    assert after["coverage"] >= 0.88


def test_fresh_labels_end_a_withdrawal_when_the_whole_site_has_changed(bundle_path, site, tmp_path):
    change = np.random.default_rng(0).permutation(np.linspace(-14, 14, 12))
    for name, count in (("walk.csv", 120), ("test.csv", 400)):
        places = site.places(count)
        write_wide(tmp_path / name, site.scans(places) + change, places)
    surefix("recalibrate", bundle_path, "--calibration", tmp_path / "walk.csv", "-o", tmp_path / "new")
    before, after = (
        json.loads(surefix("evaluate", path, tmp_path / "test.csv", "--live", "--json"))
        for path in (bundle_path, tmp_path / "new")
    )
    assert before["certified"] < 0.5 * before["scans"]
    assert after["certified"] > 0.95 * after["scans"]
    assert after["certified_coverage"] >= 0.88
    assert not read_bundle(tmp_path / "new").can_heal


def write_floors(path, site, spots, scans_per_spot):
    """Three floors that differ by only 2 dB at half of the receivers, so the floor is often mistaken."""
    places = site.places(spots).repeat(scans_per_spot, axis=0)
    floor = site.rng.integers(3, size=spots).repeat(scans_per_spot)
    rssi = site.scans(places) + 2 * floor[:, None] * (np.arange(12) % 2)
    with path.open("w", newline="") as file:
        rows = np.column_stack([places, floor, np.nan_to_num(rssi, nan=100)]).tolist()
        csv.writer(file).writerows([["x", "y", "floor", *RECEIVERS], *rows])
    return floor


def test_the_set_of_floors_holds_the_true_one_where_the_best_guess_does_not(site, tmp_path):
    write_floors(tmp_path / "survey.csv", site, 300, 3)
    true_floors = write_floors(tmp_path / "test.csv", site, 1000, 1)
    surefix("export", tmp_path / "survey.csv", "-o", tmp_path / "out", "--model", "knn", "--method", "rcps")
    fixes = json_lines(surefix("locate", tmp_path / "out", tmp_path / "test.csv"))
    pairs = [(fix, floor) for fix, floor in zip(fixes, true_floors, strict=True) if fix["certified"]]
    assert np.mean([floor == fix["floor"] for fix, floor in pairs]) < 0.85
    assert np.mean([floor in fix["floors"] for fix, floor in pairs]) >= 0.88
    assert np.mean([len(fix["floors"]) for fix, _ in pairs]) < 2.7
    assert all(fix["floor"] in fix["floors"] for fix, _ in pairs)


def test_fresh_labels_all_count_even_where_their_scans_equal_old_ones(tmp_path):
    site = SimulatedSite(3)

    def write_coarse(name, spots, scans_per_spot):
        places = site.places(spots).repeat(scans_per_spot, axis=0)
        rssi = np.nan_to_num(site.scans(places)[:, [0, 4, 7, 11]], nan=-95) // 6 * 6
        write_wide(tmp_path / name, rssi, places, RECEIVERS[:4])
        return {tuple(row) for row in rssi.tolist()}, rssi

    surveyed, _ = write_coarse("survey.csv", 100, 3)
    _, fresh = write_coarse("fresh.csv", 90, 1)
    assert np.mean([tuple(row) in surveyed for row in fresh.tolist()]) > 0.4
    flags = ["--model", "knn", "--method", "rcps", "--not-heard", 100]
    surefix("export", tmp_path / "survey.csv", "-o", tmp_path / "old", *flags)
    surefix("recalibrate", tmp_path / "old", "--calibration", tmp_path / "fresh.csv", "-o", tmp_path / "new")
    assert read_bundle(tmp_path / "new").certificate.n_labeled == 90
