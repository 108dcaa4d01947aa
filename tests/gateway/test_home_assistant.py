"""What Home Assistant shows, after each message. `.ci/peers` checks the same against the real one."""

import json
import re
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

import msgspec
import numpy as np
import pytest
from paho.mqtt.client import topic_matches_sub

from support import Bench
from surefix._drift import Drift
from surefix._gateway.core import CertificateState, Judge
from surefix._gateway.home_assistant import roster
from surefix._gateway.home_assistant.discovery import slug
from surefix._gateway.home_assistant.steady import SteadyPlace
from surefix._geometry import Site
from surefix._locate import Engine
from surefix_calibrator._simulation import write_site_file

WORKSHOP = (5, 3)
LAB = (25, 15)
BASE = "surefix/ha/tag_2a1073a6"
NODE = slug("surefix")


class House:
    """A gateway's core, a broker that retains, and Home Assistant's rules for turning messages into states."""

    def __init__(self, bundle, site_file, radio, **config):
        self.retained = {}
        self.sent = []
        self.history = defaultdict(list)  # each entity's states, by device and entity name
        self.radio = radio
        self._trackers = {}  # by discovery topic: what the last message on either of its topics implies
        self._start = lambda: Bench(bundle, Site(site_file), home_assistant=True, **config)
        self.start_gateway()

    def start_gateway(self):
        self.bench = self._start()
        self.gateway = self.bench.gateway
        self._deliver_retained()
        self.run(1)

    def kill_gateway(self):
        self.publish(*self.gateway.last_will)

    def reconnect(self):
        self.gateway.connected()
        self._deliver_retained()
        self.run(1)

    def _deliver_retained(self):
        for topic, payload in self.retained.items():
            if self._is_subscribed(topic):
                self.bench.send(topic, payload, retained=True)

    def _is_subscribed(self, topic):
        return any(topic_matches_sub(wanted, topic) for wanted in self.gateway.subscriptions)

    def run(self, seconds):
        """Lets time pass in two steps, so that the gateway hears its own messages between them."""
        fixes = []
        for _ in range(2):
            fixes += self.bench.run(seconds / 2)
            for topic, payload, retained in self.bench.sent:
                self.publish(topic, payload, retained)
                if "/positions/" not in topic and self._is_subscribed(topic):
                    self.bench.send(topic, payload)
            self.bench.sent.clear()
        return fixes

    def stay(self, place, seconds, devices=("tag",), hearing=slice(None)):
        """One scan a second from each device, by the receivers that are `hearing`."""
        fixes = []
        for row in self.radio.scans(np.tile(np.array(place, float), (seconds, 1))):
            scan = np.full_like(row, np.nan)
            scan[hearing] = row[hearing]
            for device in devices:
                self.bench.scan(device, scan)
            fixes += self.run(1)
        return fixes

    def stay_thinly_heard(self, seconds):
        fixes = self.stay(WORKSHOP, seconds, hearing=slice(2))
        assert not any(fix["certified"] for fix in fixes)

    def publish(self, topic, payload, retained=True):
        self.sent.append((topic, payload))
        if not retained:
            return
        self.retained[topic] = payload
        if not payload:
            del self.retained[topic]
        for entry_topic, entry in self.entries().items():
            if entry["name"] == "Position":
                self._update_tracker(entry_topic, entry, topic)
            states = self.history[entry["device"]["name"], entry["name"]]
            state = self._state(entry_topic, entry)
            if states[-1:] != [state] and (states or state != "unavailable"):
                states.append(state)

    def _update_tracker(self, entry_topic, entry, topic):
        located = b"latitude" in self.retained.get(entry["json_attributes_topic"], b"")
        named = self.retained.get(entry.get("state_topic"), b"None").decode()
        if topic == entry["json_attributes_topic"] and located:
            self._trackers[entry_topic] = "home"
        elif topic in (entry_topic, entry.get("state_topic")):
            self._trackers[entry_topic] = "home" if named == "None" and located else named

    def _state(self, entry_topic, entry):
        conditions = entry.get("availability") or [{"topic": entry["availability_topic"]}]
        if any(self.retained.get(condition["topic"]) != b"online" for condition in conditions):
            return "unavailable"
        state = self._trackers.get(entry_topic) or self.retained.get(entry["state_topic"], b"None").decode()
        if entry["name"] == "Occupancy":
            return "off" if state in ("None", "[]") else "on"
        return "unknown" if state == "None" else state

    def entries(self):
        return {topic: json.loads(payload) for topic, payload in self.retained.items() if topic.endswith("/config")}

    def devices(self):
        return {entry["device"]["name"] for entry in self.entries().values() if entry["name"] == "Room"}

    def on(self, topic):
        return [payload for sent_to, payload in self.sent if sent_to == topic]

    @property
    def tracker(self):
        return self.history["tag", "Position"]

    @property
    def room(self):
        return self.history["tag", "Room"]


def write_georeferenced(path, *building):
    write_site_file(path, *building)
    path.write_text(path.read_text() + "[georeference]\nlatitude = 60\nlongitude = 10\n")
    return path


@pytest.fixture
def make_house(bundle, site, tmp_path):
    site_file = write_georeferenced(tmp_path / "site.toml")
    return lambda **config: House(bundle, site_file, site, **config)


@pytest.fixture
def house(make_house):
    """With one allowed tag, which lies in the workshop."""
    house = make_house(allow=("tag",))
    house.stay(WORKSHOP, 5)
    return house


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


def topics_of(house, device):
    return [topic for topic in house.retained if slug(device) in topic]


@pytest.mark.parametrize("restarts", [False, True])
def test_a_passer_by_expires_and_is_withdrawn(make_house, restarts):
    house = make_house(aliases={"aa:bb": "keys"})
    house.stay(WORKSHOP, 2, ["glimpsed"])
    house.stay(WORKSHOP, 10, ["tag", "aa:bb"])
    assert house.devices() == {"tag", "keys"}
    if restarts:
        house.kill_gateway()
        house.start_gateway()
    house.run(301)
    assert house.tracker[-1] == "not_home"
    house.run(302)
    assert not topics_of(house, "tag")
    house.run(100 * 86_400)
    assert house.devices() == {"keys"}


def test_an_unnamed_resident_earns_a_day_away_for_each_hour_here(make_house):
    house = make_house()
    for _ in range(65):
        house.stay(WORKSHOP, 1)
        house.run(59)
    house.run(300)
    house.run(20 * 3600)
    house.kill_gateway()
    house.start_gateway()
    house.run(2 * 3600)
    assert house.tracker == ["home", "not_home", "unavailable", "not_home"]
    assert house.devices() == {"tag"}
    house.run(2 * 3600)
    assert not house.devices()


def test_a_crowd_cannot_hold_the_places(make_house, monkeypatch, caplog):
    monkeypatch.setattr(roster, "MAX_TRACKED", 4)
    house = make_house(aliases={"aa:bb": "keys"})
    house.stay(WORKSHOP, 3, [f"stranger{number}" for number in range(6)])
    assert len(house.devices()) == 4
    assert caplog.text.count("at most 4 devices, so 'stranger4' and any further ones are left out") == 1
    house.stay(WORKSHOP, 3, ["tag", "aa:bb"])
    assert house.devices() & {"tag", "keys"} == {"keys"}
    house.run(301)
    house.stay(WORKSHOP, 3)
    assert house.devices() >= {"tag", "keys"}
    assert len(house.devices()) == 4


@pytest.mark.parametrize("memory", [None, b"\xff", b'{"version": 2}', b"[" * 5000])
def test_devices_left_with_no_readable_memory_are_withdrawn_unless_named(make_house, memory):
    house = make_house(aliases={"aa:bb": "keys"})
    house.stay(WORKSHOP, 3, ["tag", "aa:bb"])
    house.kill_gateway()
    for device in ("tag", "keys"):
        house.publish(f"surefix/ha/{slug(device)}/memory", memory or b"")
    house.publish("surefix/ha/not-ours/available", b"online")
    house.start_gateway()
    assert house.tracker == house.history["keys", "Position"] == ["home", "unavailable"]
    house.run(601)
    assert not topics_of(house, "tag")
    assert house.devices() == {"keys"}
    assert house.retained["surefix/ha/not-ours/available"] == b"online"


def test_one_of_several_workers_leaves_the_others_devices_alone(make_house):
    house = make_house(shard="1/2")
    house.publish(f"{BASE}/available", b"online")
    house.start_gateway()
    house.run(1000)
    assert house.on(f"{BASE}/available") == [b"online"]


def test_a_tag_by_a_wall_stays_in_one_room(make_house):
    house = make_house()
    rooms = [fix["room"] for fix in house.stay((12.3, 3), 400)]
    assert sum(before != after for before, after in pairwise(rooms)) > 30
    assert len(house.room) <= 2
    house.stay(LAB, 4)
    assert house.room[-1] == "Lab"


def test_each_room_has_an_occupancy_sensor(house):
    house.stay(LAB, 6)
    house.run(302)
    assert house.history["Surefix Workshop", "Occupancy"][-2:] == ["on", "off"]
    assert house.history["Surefix Lab", "Occupancy"] == ["off", "on", "off"]
    assert house.history["Surefix Office", "Occupancy"] == ["off"]


def change_site(house, bundle, path, text, restarts):
    path.write_text(text)
    if restarts:
        house.kill_gateway()
        house.start_gateway()
    else:
        house.gateway.adopt(Judge(Engine(bundle, Site(path)), CertificateState.of(bundle)))
        house.run(1)
    return {(entry["device"]["name"], entry["name"]) for entry in house.entries().values()}


@pytest.mark.parametrize("restarts", [False, True])
def test_entities_follow_the_site_file(house, bundle, tmp_path, restarts):
    path = tmp_path / "site.toml"
    rooms, heading, degrees = path.read_text().partition("[georeference]")

    entities = change_site(house, bundle, path, rooms.replace("Workshop", "Studio"), restarts)
    assert {("Surefix Studio", "Occupancy"), ("tag", "Room")} <= entities
    assert not {("Surefix Workshop", "Occupancy"), ("tag", "Position")} & entities
    assert house.room[-1] in ("unknown", "unavailable")
    house.stay(WORKSHOP, 1)
    assert house.room[-1] == "Studio"

    entities = change_site(house, bundle, path, heading + degrees, restarts)
    assert {name for _, name in entities} == {"Drift", "Ignored receivers"}
    house.stay(WORKSHOP, 1)
    assert {topic.removeprefix(BASE) for topic in topics_of(house, "tag") if topic.startswith(BASE)} == {
        "/available",
        "/memory",
        "/position",
        "/state",
    }


def test_the_room_sensor_carries_each_fixs_certified_rooms(house):
    seen = set()
    for place in [WORKSHOP] * 3 + [(12.3, 3)] * 20 + [LAB] * 3:
        (fix,) = house.stay(place, 1)
        names = sorted(room or "elsewhere" for room in fix["certified_rooms"])
        details = json.loads(house.retained[f"{BASE}/room/details"])
        assert details == {"certified_rooms": names, "certain": names == house.room[-1:]}
        seen.add(details["certain"])
    assert seen == {True, False}


def test_a_room_from_the_tracker_is_shown_at_once(bundle):
    settings = msgspec.structs.replace(bundle.settings, tracked="readings")
    engine = Engine(replace(bundle, settings=settings))
    (fix,) = Engine(bundle).fixes(np.full((1, len(settings.receivers)), -70, "f4"), [(None,) * 3], bundle.certificate)
    place = SteadyPlace(msgspec.structs.replace(fix, room="Hall"), 0)
    place.update(msgspec.structs.replace(fix, room="Lab", moving=False), engine, 1)
    assert place.room == "Lab"
