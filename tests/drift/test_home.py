"""The receiver checks in a home with six receivers, where the evidence is thinnest."""

import logging
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from support import json_lines, surefix
from surefix._bundle import read_bundle
from surefix._drift import Fault, Monitor, Observation, cusum, levels
from surefix._radio import SpotSignals, fit_radio_map
from surefix._signals import ReceiverColumns
from surefix_calibrator._simulation import SimulatedSite, write_wide
from surefix_calibrator._simulation.buildings import HOME
from surefix_calibrator._simulation.traffic import START, readings_along, stay, surveyed_readings, wander, write_long

NAMES = tuple(HOME.receivers)
SECONDS_PER_SCAN = 3.0


class Watch:
    """A monitor on a home that was surveyed at 40 spots."""

    def __init__(self, seed, faults=None):
        self.site = site = SimulatedSite(seed, HOME)
        places = site.places(40).repeat(8, axis=0)
        spots = SpotSignals.of(site.scans(places), places, np.zeros(320, np.intp), np.arange(40).repeat(8))
        self.monitor = Monitor(fit_radio_map(spots), ReceiverColumns(NAMES), faults or {}, False, can_heal=True)

    def errands(self, minutes):
        """Return the places of someone who stops for half a minute between walks."""
        return wander(self.site, 60 * minutes, stop=30).at(START + np.arange(0, 60 * minutes, SECONDS_PER_SCAN))

    def play(self, rssi):
        """Return the report after each pair of scans."""
        reports = []
        for pair in np.array_split(rssi, len(rssi) // 2):
            scans = [{name: db for name, db in zip(NAMES, row, strict=True) if db < 0} for row in pair.tolist()]
            self.monitor.watch([Observation("tag", 0.0, scan) for scan in scans])
            reports.append(self.monitor.report())
        return reports


def test_the_statistic_keeps_its_false_alarm_rate_and_finds_a_change():
    samples = np.random.default_rng(0).normal(size=(200, 20_000))
    limit = cusum.threshold(0.01)
    # These are the log-likelihood ratios of a mean of 1 against a mean of 0.
    assert 0.001 < np.mean(cusum.statistic(samples - 0.5, limit) >= limit) <= 0.01
    assert np.mean(cusum.statistic(samples[:30] + 0.5, limit) >= limit) > 0.95


def test_healthy_receivers_are_accused_at_no_more_than_the_stated_rate():
    alarms = 0
    for seed in range(8):
        watch = Watch(seed)
        reports = watch.play(watch.site.scans(watch.site.places(100).repeat(2, axis=0)))
        ignored = [set(), *(report.faults.keys() for report in reports)]
        alarms += sum(len(new - old) for old, new in pairwise(ignored))
        assert not any(report.odd or report.unfamiliar for report in reports)
    assert alarms <= levels.FALSE_ALARM_RATE * 8 * 100


@pytest.mark.parametrize("is_mended", [False, True])
def test_a_still_tag_clears_nobody_and_a_walk_clears_a_mended_receiver(is_mended):
    watch = Watch(1, {"landing": Fault("shifted", -15)})
    shift = np.float32(0 if is_mended else -15) * np.isin(NAMES, "landing")
    for place in watch.site.places(2):
        assert watch.play(watch.site.scans(np.tile(place, (200, 1))) + shift)[-1].faults.keys() == {"landing"}
    assert ("landing" in watch.play(watch.site.scans(watch.errands(10)) + shift)[-1].faults) != is_mended


@pytest.mark.parametrize(("first", "second"), [(0, 2), (1, 4), (3, 4)])
def test_a_swap_is_ignored_within_fifteen_minutes_and_cleared_when_it_is_undone(first, second):
    watch = Watch(first)
    watch.play(watch.site.scans(watch.errands(5)))
    rssi = watch.site.scans(watch.errands(15))
    rssi[:, [first, second]] = rssi[:, [second, first]]
    assert watch.play(rssi)[-1].faults.keys() == {NAMES[first], NAMES[second]}
    assert not watch.play(watch.site.scans(watch.errands(15)))[-1].faults


@pytest.mark.parametrize(("name", "place"), [("lounge", (10, 5)), ("study", (1, 8)), ("hall", (11, 8))])
def test_a_moved_receiver_is_ignored_alone(name, place):
    watch = Watch(2)
    moved = SimulatedSite(3, replace(HOME, receivers=HOME.receivers | {name: place}))
    reports = watch.play(moved.scans(watch.errands(15)))
    assert reports[-1].faults.keys() == {name}


def test_a_swap_that_an_older_gateway_stored_is_cleared_once_it_is_undone():
    watch = Watch(0, {"hall": Fault("swapped", partner="study"), "study": Fault("swapped", partner="hall")})
    assert not watch.play(watch.site.scans(watch.errands(10)))[-1].faults


@pytest.fixture(scope="module")
def home_bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    write_long(folder / "survey.csv", surveyed_readings(SimulatedSite(1, HOME), 60, seconds=12))
    surefix("export", folder / "survey.csv", "-o", folder / "site.surefix", "--model", "knn", "--method", "rcps")
    return folder / "site.surefix"


@pytest.mark.parametrize("db", [0, -15])
def test_a_night_on_a_table_changes_no_verdict_of_the_evening(home_bundle, tmp_path, caplog, db):
    site = SimulatedSite(4, HOME)
    evening = wander(site, 600, stop=20)
    readings = readings_along(site, evening) + readings_along(site, stay((6, 7.5), 4200, START + 600))
    write_long(
        tmp_path / "day.csv", [one._replace(rssi=one.rssi + db * (one.receiver == "landing")) for one in readings]
    )
    with caplog.at_level(logging.INFO):
        fixes = json_lines(surefix("locate", home_bundle, tmp_path / "day.csv", "--live"))
    night = [fix for fix in fixes if fix["time"] > START + 660 and fix["heard"] >= 3]
    assert all(fix["certified"] for fix in night)
    assert np.mean([np.hypot(fix["x"] - 6, fix["y"] - 7.5) <= fix["radius"] for fix in night]) >= 0.9
    verdicts = [message.split(":")[0] for message in caplog.messages if message.startswith(("Receiver", "Device"))]
    assert verdicts == ["Receiver 'landing' is ignored"] * bool(db)


def test_a_pool_that_was_drawn_like_the_labels_has_no_receiver_ignored(tmp_path):
    site = SimulatedSite(6, HOME)
    places = site.places(70).repeat(30, axis=0)
    rssi = site.scans(places)
    is_label = np.arange(len(rssi)) % 30 < 6
    write_wide(tmp_path / "survey.csv", rssi[is_label], places[is_label], NAMES)
    write_wide(tmp_path / "pool.csv", site.rng.permutation(rssi[~is_label])[:600], receivers=NAMES)
    flags = ["--model", "knn", "--method", "rcps", "--unlabeled", tmp_path / "pool.csv"]
    surefix("export", tmp_path / "survey.csv", "-o", tmp_path / "site.surefix", *flags)
    assert read_bundle(tmp_path / "site.surefix").certificate.ignored == ()
