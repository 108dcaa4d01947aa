"""The engine on odd input, and on bundles that lack something. Most tests use the released bundle of format 2."""

import math
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from support import ROOT, START
from surefix._bundle import read_bundle
from surefix._feeds import Scan
from surefix._gateway.core import CertificateState, Judge, Pipeline
from surefix._geometry import Site
from surefix._locate import BeliefReader, Engine, Tracker, calibrate_thresholds
from surefix._radio import FittedReference


@pytest.fixture(scope="module")
def released():
    return read_bundle(ROOT / "tests/fixtures/format-2/site.surefix")


@pytest.fixture(scope="module")
def far_apart(released):
    """Return the dBm of two held-out scans that were taken far from each other."""
    spots = released.held_out.take(released.held_out.spot >= 0)
    return spots.rssi(len(released.settings.receivers))[[spots.truth[:, 0].argmin(), spots.truth[:, 0].argmax()]]


def site_with(folder, **boxes):
    """Return a site whose rooms are these (left, bottom, right, top) boxes."""
    lines = ["version = 1"]
    for name, (left, bottom, right, top) in boxes.items():
        corners = [[left, bottom], [right, bottom], [right, top], [left, top]]
        lines += ["[[rooms]]", f'name = "{name}"', f"polygon = {corners}"]
    (folder / "site.toml").write_text("\n".join(lines))
    return Site(folder / "site.toml")


def tracked(engine, rssi, times, tracker=None):
    origins = [("tag", time, None) for time in times]
    return engine.tracked_fixes(rssi, origins, engine.certificate, tracker or Tracker(engine.bundle), are_windows=True)


def test_without_labels_a_set_allows_for_no_room_unless_the_circle_lies_in_one(released, far_apart, tmp_path):
    bare = replace(released, held_out=None)
    places = bare.settings.frame.from_ground(bare.reference.radio_map.cells)
    around_every_cell = (*(places.min(axis=0) - 0.5).tolist(), *(places.max(axis=0) + 0.5).tolist())
    wide = msgspec.structs.replace(bare.certificate, lambda_hat=20.0)
    for box, expected in ((around_every_cell, ("hall", None)), ((-99, -99, 99, 99), ("hall",))):
        fixes = Engine(bare, site_with(tmp_path, hall=box)).fixes(far_apart, [(None, None, None)] * 2, wide)
        assert [fix.certified_rooms for fix in fixes] == [expected] * 2


def test_a_walk_alone_earns_no_set_of_floors(released):
    walk = released.held_out.take(released.held_out.stretch >= 0)
    walk = replace(walk, floor=np.zeros(len(walk), np.intp), spot=np.full(len(walk), -1))
    bundle = replace(released, held_out=walk, settings=msgspec.structs.replace(released.settings, floors=(0, 1)))
    reader = BeliefReader(bundle.settings, bundle.reference)
    earned = calibrate_thresholds(bundle, Engine(released).estimator(("hall",)), reader)
    assert earned.moving
    assert earned.floors is None


@pytest.mark.parametrize("step", [0.0, -1.0])
def test_a_clock_that_stands_still_or_steps_back_leaves_no_trace_of_the_last_place(released, far_apart, step):
    engine = Engine(released)
    *_, last = tracked(engine, far_apart.repeat([30, 1], axis=0), START + step * np.arange(31))
    (alone,) = tracked(engine, far_apart[1:], [START])
    assert (last.x, last.y, last.radius) == pytest.approx((alone.x, alone.y, alone.radius), abs=0.01)


def test_a_doubtful_scan_has_no_say_in_the_next_fix_of_its_batch(released, far_apart):
    def last_fix(*doubts):
        pipeline = Pipeline(Judge(Engine(released), CertificateState.of(released)))
        heard = [dict(zip(released.settings.receivers, row.tolist(), strict=True)) for row in far_apart]
        window = released.settings.window
        scans = [Scan("tag", heard[0], START, window, doubt=doubt) for doubt in doubts]
        return pipeline.answer([*scans, Scan("tag", heard[1], START + 1, window)], START)[-1]

    after, alone = last_fix("readings were lost"), last_fix()
    assert after.certified
    assert (after.x, after.y, after.radius) == pytest.approx((alone.x, alone.y, alone.radius), abs=0.01)


def test_a_scan_that_gets_no_fix_leaves_the_room_alone(released, far_apart, tmp_path):
    middle = released.settings.frame.origin[0]
    engine = Engine(released, site_with(tmp_path, west=(-99, -99, middle, 99), east=(middle, -99, 99, 99)))
    believed = engine.estimator(released.certificate.ignored).believed(far_apart)
    loudest_alone = np.where(believed == np.nanmax(believed, axis=1, keepdims=True), believed, np.nan)
    for room, rssi in enumerate(far_apart):
        tracker = Tracker(released)
        scans = np.vstack([rssi, loudest_alone[1 - room]])
        placed, unplaced = tracked(engine, scans, [START, START + 1], tracker)
        assert (placed.room, unplaced.x) == (("west", "east")[room], None)
        assert tracker.steady_rooms(["tag"], np.array([[0.5, 0.5, 0.0]])) == [room]


def test_a_walker_gets_its_allowance_on_a_site_with_no_surveyed_spots(released, far_apart):
    settings = msgspec.structs.replace(released.settings, tracked="scans")
    surveyed = replace(released, settings=settings)
    unsurveyed = replace(surveyed, reference=FittedReference(np.empty((0, 3)), released.reference.radio_map))
    expected, fix = (tracked(Engine(one), far_apart, [START, START + 5])[1] for one in (surveyed, unsurveyed))
    assert fix.moving
    assert math.isclose(fix.radius, expected.radius, rel_tol=0.05)


def test_tracked_fixes_of_a_released_bundle_name_the_engines_certificate(released, far_apart):
    engine = Engine(released)
    fixes = engine.tracked_fixes(far_apart[:1], [("tag", START, None)], released.certificate, Tracker(released), True)
    assert fixes[0].certificate == engine.certificate.id != released.certificate.id


@pytest.mark.parametrize(("margin", "is_told"), [(-0.01, True), (50, False)])
def test_a_spot_outside_the_drawn_walls_is_named_if_it_fills_every_set(released, tmp_path, caplog, margin, is_told):
    spots = released.held_out.take(released.held_out.spot >= 0)
    truth = spots.truth.copy()
    truth[spots.spot == 0] = released.settings.frame.to_ground(np.array([-5.0, 3.0]))
    site = site_with(tmp_path, home=(-5 - margin, -99, 99, 99))
    Engine(replace(released, held_out=replace(spots, truth=truth)), site).prepare(released.certificate)
    assert ("lie in no room, such as -5, 3." in caplog.text) == is_told
    assert ("every room" in caplog.text) == is_told


def test_labels_on_tracked_fixes_do_not_shrink_the_single_scans_of_a_device_with_a_gain(released, far_apart):
    engine = Engine(released)
    own = engine.certificate

    def radii(lambda_still):
        certificate = msgspec.structs.replace(own, lambda_still=lambda_still)
        return np.array(
            [fix.radius for fix in engine.gain_free_fixes(far_apart, [("tag", START, None)] * 2, certificate)]
        )

    assert (radii(0.8 * own.lambda_still) == radii(own.lambda_still)).all()
    assert (radii(1.2 * own.lambda_still) > radii(own.lambda_still)).all()


def test_a_device_with_a_gain_gets_the_graphs_fix_if_no_held_out_spot_tested_the_belief(released, far_apart):
    certificate = Engine(released).certificate
    engine = Engine(replace(released, held_out=None, certificate=certificate))
    arguments = (far_apart, [("tag", START, None)] * 2, certificate)
    assert engine.gain_free_fixes(*arguments) == engine.fixes(*arguments)
