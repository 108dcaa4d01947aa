"""Discovery, and where Home Assistant shows a device. `.ci/peers` checks the same against the real one."""

import json
import re

import pytest

from house import BASE, LAB, NODE, WORKSHOP, House
from support import Bench
from surefix._drift import Drift
from surefix._gateway.core import CertificateState
from surefix._geometry import Site
from surefix_calibrator._simulation import write_site_file


def test_discovery_is_opt_in_and_needs_a_georeference_for_a_tracker(bundle, site, tmp_path):
    write_site_file(tmp_path / "site.toml")
    house = House(bundle, tmp_path / "site.toml", site)
    house.stay(WORKSHOP, 5)
    house.run(301)
    assert {topic.split("/")[1] for topic in house.entries()} == {"binary_sensor", "sensor"}
    assert house.room == ["Workshop", "not_home"]

    plain = Bench(bundle, Site(tmp_path / "site.toml"))
    plain.run(5)
    assert {topic for topic, _, _ in plain.sent if "/rooms/" not in topic} == {"surefix/status", "surefix/certificate"}


def test_released_ids_and_topics_stay(house):
    entries = house.entries()
    tracker = entries[f"homeassistant/device_tracker/{NODE}/tag_2a1073a6/config"]
    room = entries[f"homeassistant/sensor/{NODE}/tag_2a1073a6/config"]
    drift = entries[f"homeassistant/binary_sensor/{NODE}/drift/config"]
    assert (tracker["name"], tracker["unique_id"]) == ("Position", f"{NODE}_tag_2a1073a6_position")
    assert (room["name"], room["unique_id"]) == ("Room", f"{NODE}_tag_2a1073a6_room")
    assert (drift["name"], drift["unique_id"]) == ("Drift", f"{NODE}_drift")
    assert tracker["device"] == room["device"] == {"identifiers": [f"{NODE}_tag_2a1073a6"], "name": "tag"}
    assert tracker["availability"] == [{"topic": "surefix/status"}, {"topic": f"{BASE}/available"}]
    assert (tracker["json_attributes_topic"], room["state_topic"]) == (f"{BASE}/position", f"{BASE}/room")
    assert drift["state_topic"] == "surefix/ha/drift"


def test_any_name_makes_a_topic_of_its_own(make_house):
    names = {"a b", "a_b", "ü{{ 1 }}", "x" * 100}
    house = make_house()
    house.stay(WORKSHOP, 3, names)
    assert house.devices() == names
    assert all(re.fullmatch(r"homeassistant/\w+/[a-z0-9_]+/[a-z0-9_]+/config", topic) for topic in house.entries())


def test_the_tracker_carries_certified_circles_unmoved(make_house):
    house = make_house()
    fixes = house.stay(WORKSHOP, 20) + house.stay(LAB, 20)
    shown = [tuple(json.loads(payload).values()) for payload in house.on(f"{BASE}/position")]
    rooms = {(fix["latitude"], fix["longitude"], fix["radius"]): fix["room"] for fix in fixes if fix["certified"]}
    assert set(shown) <= set(rooms)
    assert (rooms[shown[0]], rooms[shown[-1]]) == ("Workshop", "Lab")


def test_a_tag_that_leaves_is_not_home_and_returns_straight_to_its_new_room(house):
    house.stay_thinly_heard(20)
    house.run(290)
    assert house.tracker == ["home"]
    house.run(20)
    assert b"latitude" not in house.retained[f"{BASE}/position"]
    house.stay(LAB, 1)
    assert house.tracker == ["home", "not_home", "home"]
    assert house.room == ["Workshop", "not_home", "Lab"]


def test_a_phone_that_scans_in_another_building_has_left(house):
    for _ in range(11):
        house.bench.send("surefix/scans/tag", {"rssi": {"cafe": -50}})
        house.run(30)
    assert house.tracker == ["home", "not_home"]


@pytest.mark.parametrize("seconds", [1, 55])
def test_a_short_uncertified_spell_changes_nothing(house, seconds):
    for _ in range(2):
        house.stay_thinly_heard(seconds)
        house.stay(WORKSHOP, 2)
    assert (house.tracker, house.room) == (["home"], ["Workshop"])


def test_one_thin_scan_from_a_slow_tag_changes_nothing(house):
    house.run(100)
    house.stay_thinly_heard(1)
    house.run(100)
    house.stay(WORKSHOP, 1)
    assert (house.tracker, house.room) == (["home"], ["Workshop"])


def test_a_long_uncertified_spell_loses_the_room_and_then_the_circle(house):
    house.stay_thinly_heard(70)
    assert (house.tracker, house.room) == (["home"], ["Workshop", "unknown"])
    house.stay_thinly_heard(240)
    house.stay(LAB, 1)
    assert house.tracker == ["home", "unavailable", "home"]
    assert house.room == ["Workshop", "unknown", "unavailable", "Lab"]


def test_a_withdrawn_certificate_shows_at_once_and_leaves_the_absent_alone(make_house, bundle):
    house = make_house(allow=("tag", "absent", "returning"))
    house.stay(WORKSHOP, 1, ["absent", "returning"])
    house.run(301)
    house.stay(WORKSHOP, 1)
    drift = Drift(unfamiliar=True)
    house.gateway.set_certificate_state(CertificateState(bundle.certificate, drift))
    house.stay(LAB, 2, ["tag", "returning"])
    assert house.on("surefix/ha/drift")[-1] == b"ON"
    assert json.loads(house.retained["surefix/ha/drift/details"]) == {"reason": drift.reason, "advice": drift.advice}
    assert house.history["absent", "Position"] == ["home", "not_home"]
    assert house.history["returning", "Position"] == ["home", "not_home", "unavailable"]
    house.gateway.set_certificate_state(CertificateState(bundle.certificate))
    house.stay(LAB, 1)
    assert house.room == ["Workshop", "unavailable", "Lab"]


def test_a_tag_that_left_while_the_gateway_was_down_never_arrives(house):
    house.kill_gateway()
    house.start_gateway()
    assert house.retained["surefix/status"] == b"online"
    house.run(301)
    assert house.tracker == ["home", "unavailable", "not_home"]
    assert house.room == ["Workshop", "unavailable", "not_home"]


def test_a_tag_that_moved_while_the_gateway_was_down_is_never_in_its_old_room(house):
    house.kill_gateway()
    house.start_gateway()
    house.stay(LAB, 1)
    assert house.room == ["Workshop", "unavailable", "Lab"]


def test_an_absent_tag_is_not_home_at_once_after_a_restart(house):
    house.run(301)
    house.kill_gateway()
    house.start_gateway()
    assert house.tracker == ["home", "not_home", "unavailable", "not_home"]


def test_a_broker_outage_is_neither_a_departure_nor_an_arrival(house):
    house.kill_gateway()
    house.bench.now += 1000
    house.reconnect()
    assert house.tracker == ["home", "unavailable"]
    house.stay(LAB, 1)
    assert house.tracker == ["home", "unavailable", "home"]
    assert house.room == ["Workshop", "unavailable", "Lab"]


def test_the_gateway_goes_online_though_its_marker_is_never_echoed(bundle):
    bench = Bench(bundle, home_assistant=True)
    bench.send(f"{BASE}/available", b"online", retained=True)
    bench.send("surefix/status", b"offline")
    bench.run(1)
    assert not bench.on("surefix/status")
    bench.run(2)
    assert bench.on(f"{BASE}/available") == [b"offline"]
    assert bench.sent[-1] == ("surefix/status", b"online", True)


def test_everything_is_said_again_for_a_restarted_home_assistant_or_broker(house):
    before = dict(house.retained)
    house.retained.clear()
    house.reconnect()
    house.run(1)
    assert house.retained == before
    house.retained.clear()
    house.bench.send("homeassistant/status", b"online")
    house.run(1)
    assert not [topic for topic in set(before) - set(house.retained) if topic.startswith(("home", "surefix/ha/"))]
