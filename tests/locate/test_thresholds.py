"""What the thresholds are earned on, and what they must never see."""

import importlib
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from support import surefix
from surefix._bundle import HeldOut, read_bundle
from surefix._geometry import Site
from surefix._locate import BeliefReader, Engine, calibrate_thresholds, true_rooms
from surefix_calibrator._simulation import write_site_file, write_wide

replay = importlib.import_module("surefix._locate.replay")


def earned(bundle):
    return calibrate_thresholds(bundle, Engine(bundle).estimator(()), BeliefReader(bundle.settings, bundle.reference))


def test_scrambling_the_held_out_spots_changes_nothing_that_was_learnt(site, tmp_path):
    def exported(rssi):
        write_wide(tmp_path / "survey.csv", rssi, places)
        surefix("export", tmp_path / "survey.csv", "-o", tmp_path / "out", "--model", "knn", "--method", "rcps")
        return read_bundle(tmp_path / "out")

    places = site.places(70).repeat(2, axis=0)
    rssi = site.scans(places)
    plain = exported(rssi)
    held_out_places = plain.settings.frame.from_ground(plain.held_out.truth)
    is_held_out = np.linalg.norm(places[:, None] - held_out_places, axis=2).min(axis=1) < 0.01
    rssi[is_held_out] = site.scans(places[is_held_out] + site.rng.normal(0, 3, (is_held_out.sum(), 2)))
    scrambled = exported(rssi)

    assert scrambled.certificate.lambda_still > plain.certificate.lambda_still
    assert (scrambled.body, scrambled.settings) == (plain.body, plain.settings)
    for name in ("cells", "level", "variance", "rate", "noise", "place_error"):
        assert np.array_equal(getattr(scrambled.reference.radio_map, name), getattr(plain.reference.radio_map, name))


def test_the_test_for_still_devices_counts_spots_and_not_scans(bundle):
    few = bundle.held_out.take(bundle.held_out.spot < 21)
    assert len(few) > 100
    assert earned(replace(bundle, held_out=few)).still is None
    assert earned(replace(bundle, held_out=bundle.held_out.take(bundle.held_out.spot < 22))).still


@pytest.mark.parametrize("kind", ["single", "first", "resting", "tracked"])
def test_the_floor_gap_holds_for_every_way_of_making_a_fix(bundle, monkeypatch, kind):
    estimator = Engine(bundle).estimator(())
    reader = BeliefReader(bundle.settings, bundle.reference)
    result = replay.replay(bundle, estimator, reader)
    wrong_floors = replace(getattr(result, kind), floor_gap=np.full(len(result.spot), 4.0))
    monkeypatch.setattr(replay, "replay", lambda *_: replace(result, **{kind: wrong_floors}))
    two_floors = replace(bundle, settings=msgspec.structs.replace(bundle.settings, floors=(0, 1)))
    assert calibrate_thresholds(two_floors, estimator, reader).floors == pytest.approx(4.0, abs=0.05)


def test_certified_rooms_miss_too_often_after_at_most_delta_of_surveys(bundle, site, tmp_path):
    write_site_file(tmp_path / "site.toml")
    rooms = Site(tmp_path / "site.toml")
    frame = bundle.settings.frame
    places = site.places(1500)
    rssi = site.scans(places)
    truth = true_rooms(rooms, frame, places, np.full(len(places), np.nan))
    none = np.full(60, -1)
    columns = {"time": np.zeros(60), "track": none, "floor": none, "spot": np.arange(60), "stretch": none}

    coverages = []
    sizes = []
    for _ in range(40):
        spots = site.places(60)
        held_out = HeldOut.of(site.scans(spots), truth=frame.to_ground(spots), **columns)
        engine = Engine(replace(bundle, held_out=held_out), rooms)
        certificate = msgspec.structs.replace(bundle.certificate, lambda_hat=0.01)  # so that no allowance applies
        fixes = engine.fixes(rssi, [(None, None, None)] * len(rssi), certificate)
        sets = [(fix.certified_rooms, room or None) for fix, room in zip(fixes, truth, strict=True) if fix.certified]
        coverages.append(np.mean([room in names for names, room in sets]))
        sizes.append(np.mean([len(names) for names, _ in sets]))
    assert np.mean(np.array(coverages) < 0.9) <= 0.1 + 2 * np.sqrt(0.09 / 40)
    assert np.mean(sizes) < 2


def test_a_hard_spot_does_not_widen_the_allowance_for_walking(bundle):
    truth = bundle.held_out.truth.copy()
    truth[bundle.held_out.spot < 8] += 4
    usual = earned(bundle)
    hard = earned(replace(bundle, held_out=replace(bundle.held_out, truth=truth)))
    assert hard.still > 1.2 * usual.still
    assert hard.lag == usual.lag == pytest.approx(1.517, abs=0.001)


def test_a_certificate_from_an_earlier_tracker_earns_its_thresholds_again(bundle):
    stale = msgspec.structs.replace(bundle.certificate, lambda_lag=None, lambda_still=0.5)
    assert Engine(bundle.certified_by(stale)).certificate == bundle.certificate
