"""Moving and still devices in the simulated home, judged at each fix's own time."""

import json
import math
from itertools import pairwise

import numpy as np
import pytest

from support import Bench, Live, json_lines, refusal, surefix
from surefix._bundle import read_bundle, scaled
from surefix._feeds import Scan
from surefix._geometry import Site
from surefix._locate import Engine, Tracker, tracker, true_rooms
from surefix_calibrator._evidence import read_for, scans_for, with_labels
from surefix_calibrator._simulation import (
    HOME,
    START,
    Route,
    SimulatedSite,
    readings_along,
    stay,
    surveyed_readings,
    wander,
    with_slow_fading,
    write_long,
    write_site_file,
)
from surefix_calibrator._tables import TableOptions

WALK_SECONDS = {"packets": 360, "means": 720}


class Home:
    """A surveyed home on one kind of feed, with a bundle that has no check walk and one that has."""

    def __init__(self, folder, feed):
        self.folder = folder
        self.feed = feed
        self.site = SimulatedSite(1, HOME)
        self.plain = folder / "plain.surefix"
        self.walked = folder / "walked.surefix"
        self.survey = self.file("survey", surveyed_readings(self.site, 50, feed))
        surefix("export", self.survey, "-o", self.plain, "--model", "knn", "--method", "rcps")
        surefix("recalibrate", self.plain, "--calibration", self.walk(WALK_SECONDS[feed]), "-o", self.walked)

    def file(self, name, readings):
        write_long(self.folder / f"{name}.csv", readings)
        return self.folder / f"{name}.csv"

    def along(self, *routes, **options):
        readings = [one for route in routes for one in readings_along(self.site, route, self.feed, **options)]
        return self.file("route", readings)

    def walk(self, seconds, speed=1.0, stop=0.0):
        return self.along(wander(self.site, seconds, speed, stop))

    def stays(self, count, seconds):
        places = self.site.places(count)
        return self.along(*(stay(place, seconds, START + 5000 * number) for number, place in enumerate(places)))


@pytest.fixture(scope="module", params=WALK_SECONDS)
def surveyed(request, tmp_path_factory):
    return Home(tmp_path_factory.mktemp(request.param), request.param)


@pytest.fixture
def home(surveyed):
    surveyed.site = SimulatedSite(2, HOME)  # so that no test's draws depend on which others ran
    return surveyed


def evaluated(bundle, file, *flags):
    return json.loads(surefix("evaluate", bundle, file, "--json", *flags))


@pytest.mark.parametrize(("speed", "stop"), [(0.3, 0), (1.0, 0), (1.4, 0), (1.0, 60)])
def test_a_walker_is_inside_its_circle_with_or_without_a_check_walk(home, speed, stop):
    walk = home.walk(900, speed, stop)
    plain, walked = (evaluated(bundle, walk) for bundle in (home.plain, home.walked))
    for result in (plain, walked):
        assert result["certified"] >= 0.99 * result["scans"]
        assert result["certified_coverage"] >= 0.88
    # A proof from a few dozen stretches can cost a little more than the allowance that it replaces.
    assert walked["mean_radius"] < 1.1 * plain["mean_radius"]


@pytest.mark.parametrize("surveyed", ["means"], indirect=True)
def test_scan_by_scan_a_walker_on_a_slow_feed_would_be_outside(home):
    bundle = read_bundle(home.plain)
    scans = scans_for(bundle, read_for(bundle, home.walk(600, 1.4), TableOptions(), labeled=True))
    rssi = scans.aligned(bundle.settings.receivers)
    fixes = Engine(bundle).fixes(rssi, [(None, None, None)] * len(rssi), bundle.certificate)
    pairs = [(fix, place) for fix, place in zip(fixes, scans.truth, strict=True) if fix.certified]
    assert np.mean([math.dist((fix.x, fix.y), place) <= fix.radius for fix, place in pairs]) < 0.88


def test_a_still_tag_is_steady_and_pays_nothing_for_walkers(home):
    file = home.stays(8, 400)
    single = read_bundle(home.plain).certificate.mean_radius
    for bundle in (home.plain, home.walked):
        result = evaluated(bundle, file)
        assert result["coverage"] >= 0.85
        assert result["mean_radius"] <= 1.15 * single
        assert result["by_motion"]["still"]["scans"] >= 0.9 * result["scans"]
    fixes = json_lines(surefix("locate", home.walked, file))
    assert np.median([math.dist((a["x"], a["y"]), (b["x"], b["y"])) for a, b in pairwise(fixes)]) < 0.1


def test_export_states_the_radius_that_still_devices_get(home):
    for bundle in (home.plain, home.walked):
        stated = read_bundle(bundle).certificate.mean_radius
        assert evaluated(bundle, home.stays(30, 45))["mean_radius"] == pytest.approx(stated, rel=0.15)


def test_a_tag_that_wakes_for_one_window_is_inside_its_circle(home):
    result = evaluated(home.plain, home.stays(150, 5))
    assert result["certified"] >= 0.9 * result["scans"]
    assert result["certified_coverage"] >= 0.9


def test_a_faint_device_is_covered_by_a_circle_that_is_little_larger(home):
    routes = [stay(place, 100, START + 5000 * number) for number, place in enumerate(home.site.places(30))]
    usual, faint = (evaluated(home.plain, home.along(*routes, gain=gain)) for gain in (0, -6))
    assert faint["coverage"] >= 0.9
    assert faint["mean_radius"] <= 1.5 * usual["mean_radius"]


def test_scaling_a_certificate_scales_a_walkers_circles_too(home):
    bundle = read_bundle(home.plain)
    scans = scans_for(bundle, read_for(bundle, home.walk(120), TableOptions(), labeled=True))
    usual, halved = (
        np.array([fix.radius for fix in Engine(one).table_fixes(scans)], dtype=float)
        for one in (bundle.certified_by(scaled(bundle.certificate, factor)) for factor in (0.5, 0.25))
    )
    assert usual == pytest.approx(2 * halved, abs=0.005, nan_ok=True)


def test_a_walkers_room_is_in_its_set_even_with_no_check_walk(home, tmp_path):
    write_site_file(tmp_path / "site.toml", HOME)
    rooms = Site(tmp_path / "site.toml")
    bundle = read_bundle(home.plain)
    scans = scans_for(bundle, read_for(bundle, home.walk(900), TableOptions(), labeled=True))
    truth = true_rooms(rooms, bundle.settings.frame, scans.truth, np.full(len(scans), np.nan))
    pairs = zip(Engine(bundle, rooms).table_fixes(scans), truth, strict=True)
    assert np.mean([(room or None) in fix.certified_rooms for fix, room in pairs if fix.certified]) >= 0.9


def test_whole_scans_never_use_thresholds_that_windows_earned(home):
    bundle = read_bundle(home.walked)
    rssi = home.site.scans(np.tile([4.0, 4.0], (5, 1)))
    origins = [("tag", START + second, None) for second in range(5)]
    scans = [Scan("tag", dict(zip(home.site.receivers, row.tolist(), strict=True)), START) for row in rssi]
    engine = Engine(bundle)
    by_itself = engine.fixes(engine.columns.matrix([scan.rssi for scan in scans]), origins, bundle.certificate)
    served = Live(bundle).pipeline.answer(scans, START)
    assert [(fix.x, fix.radius, fix.moving) for fix in served] == [(fix.x, fix.radius, None) for fix in by_itself]


def test_the_certificate_says_whether_moving_devices_were_checked(home):
    assert "Moving devices were not checked" in surefix("inspect", home.plain)
    assert "Moving devices were checked" in surefix("inspect", home.walked)


def test_a_short_walk_is_told_how_many_more_minutes_it_needs(home):
    said = refusal("recalibrate", home.plain, "--calibration", home.walk(40), "-o", home.folder / "new")
    assert "more minute(s)" in said
    minutes = int(said.split("Walk for about ")[1].split()[0])
    surefix("recalibrate", home.plain, "--calibration", home.walk(40 + 60 * minutes), "-o", home.folder / "new")


def test_a_track_recovers_from_a_jump_and_from_a_gap(home):
    for gap in (0, 1000):
        file = home.along(stay((1.5, 1.5), 120), stay((10.5, 7.5), 90, START + 120 + gap))
        for fix in json_lines(surefix("locate", home.walked, file))[-4:]:
            assert math.dist((fix["x"], fix["y"]), (10.5, 7.5)) < 2.5


def test_the_gateways_core_tracks_as_locate_does(home):
    walk = home.walk(60)
    assert surefix("locate", home.walked, walk, "--live") == surefix("locate", home.walked, walk)


@pytest.mark.parametrize("surveyed", ["means"], indirect=True)  # benchmarks/speeds.py runs both, and more often
def test_check_walks_with_slow_fading_under_cover_in_at_most_delta_of_runs(home):
    bundle = read_bundle(home.plain)

    def faded_walk(seconds):
        readings = readings_along(home.site, wander(home.site, seconds), home.feed)
        file = home.file("faded", with_slow_fading(home.site, readings, 2.0))
        return read_for(bundle, file, TableOptions(), labeled=True)

    truth = scans_for(bundle, faded_walk(8 * WALK_SECONDS[home.feed]))
    under = 0
    for _ in range(15):
        fixes = list(Engine(with_labels(bundle, faded_walk(1.5 * WALK_SECONDS[home.feed]))).table_fixes(truth))
        pairs = [(fix, place) for fix, place in zip(fixes, truth.truth, strict=True) if fix.certified]
        under += np.mean([math.dist((fix.x, fix.y), place) <= fix.radius for fix, place in pairs]) < 0.9
    assert under <= 3  # four or more would come by chance in 6% of seeds at a true rate of 10%


def test_tracks_are_bounded(bundle, site, monkeypatch):
    monkeypatch.setattr(tracker, "MAX_TRACKS", 20)
    estimator = Engine(bundle).estimator(())
    following = Tracker(bundle)
    devices = [f"tag{number // 2}" for number in range(200)]
    following.smooth(estimator, devices, list(range(200)), site.scans(site.places(200)))
    assert len(following._tracks) == 20


def test_home_assistants_room_follows_an_arrival_whatever_the_circle_does(home, tmp_path):
    write_site_file(tmp_path / "site.toml", HOME)
    bench = Bench(read_bundle(home.walked), Site(tmp_path / "site.toml"), home_assistant=True, allow=("tag",))
    arrival = START + 130
    route = Route(arrival + np.array([-130, -10, 0, 60]), np.repeat([[2.0, 7.0], [10.5, 1.5]], 2, axis=0))
    shown_at = {}
    for reading in readings_along(home.site, route, home.feed):
        bench.run(reading.time - bench.now)
        bench.send(f"surefix/readings/{reading.receiver}", {"device": "tag", "rssi": reading.rssi})
        for topic, payload, _ in bench.sent:
            if topic.endswith("/room"):
                shown_at[payload.decode()] = bench.now - arrival
        bench.sent.clear()
    assert max(shown_at, key=shown_at.get) == "Study"
    assert shown_at["Study"] <= {"packets": 6, "means": 25}[home.feed]
