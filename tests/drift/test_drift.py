from itertools import islice

import numpy as np
import pytest
from surefix._drift.check import check

from support import heard
from surefix._drift.devices import DeviceWatch
from surefix._drift.finding import Drift
from surefix_calibrator._simulation import RECEIVERS, ROOMS


def walking(site, tags=6):
    return site.scans(np.concatenate(list(islice(site.walk(tags), 600 // tags))))


def checked(bundle, rssi, standing=None, tags=6, **extra):
    return check(bundle.reference, [(f"tag{n % tags}", heard(row) | extra) for n, row in enumerate(rssi)], standing)


def test_false_alarms_are_rare(bundle, site):
    assert sum(checked(bundle, walking(site)).drift is not None for _ in range(200)) <= 2


@pytest.mark.parametrize("room", ROOMS)
def test_everyone_in_one_room_is_no_drift(bundle, site, room):
    desks = np.random.default_rng(0).uniform(ROOMS[room][:2], ROOMS[room][2:], (6, 2))
    for places in (desks, desks[:1].repeat(6, axis=0)):
        assert checked(bundle, site.scans(np.tile(places, (100, 1)))).drift is None


@pytest.mark.parametrize("column", range(len(RECEIVERS)))
def test_a_dead_or_shifted_receiver_is_named(bundle, site, column):
    rssi, name = walking(site, tags=20), RECEIVERS[column]
    for change in (10, -10, np.nan):
        drift = checked(bundle, rssi + np.where(np.arange(12) == column, change, 0), tags=20).drift
        if np.isnan(change):
            assert drift == Drift(died=(name,))
        else:
            assert drift.shifted == {name: pytest.approx(change, abs=3)}


def test_scans_unlike_the_survey_are_drift(bundle, site):
    scrambled = np.random.default_rng(0).permuted(walking(site), axis=1)
    assert checked(bundle, scrambled).drift.unfamiliar


def test_a_new_receiver_is_named_but_alone_is_no_drift(bundle, site):
    rssi = walking(site)
    report = checked(bundle, rssi, newcomer=-60)
    assert (report.drift, report.appeared) == (None, ("newcomer",))
    rssi[:, 0] = np.nan
    assert (
        checked(bundle, rssi, newcomer=-60).drift.reason == "drift: receivers died: ap01; receivers appeared: newcomer"
    )


@pytest.mark.parametrize("tags", [2, 6, 100])
@pytest.mark.parametrize("fault", ["louder", "fainter", "scrambled"])
def test_one_odd_device_is_flagged_alone(bundle, site, tags, fault):
    watch, verdicts = DeviceWatch(bundle.reference), {}
    for _ in range(5):
        rssi = site.scans(site.places(600))
        own = rssi[::tags]
        own[:] = {"louder": own + 10, "fainter": own - 10, "scrambled": np.random.default_rng(0).permuted(own, axis=1)}[
            fault
        ]
        report = checked(bundle, rssi, tags=tags)
        assert report.drift is None
        verdicts |= watch.judge(report.evidence)
    assert [device for device, reason in verdicts.items() if reason] == ["tag0"]


@pytest.mark.parametrize("standing", [Drift(died=("ap02",)), Drift(shifted={"ap02": 10}), Drift(unfamiliar=True)])
def test_drift_clears_on_normal_scans_but_not_on_a_lack_of_scans(bundle, site, standing):
    assert checked(bundle, walking(site)[:30], standing).drift == standing
    assert checked(bundle, walking(site), standing).drift is None
