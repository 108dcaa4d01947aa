"""The real Home Assistant's own states, as an automation would meet them."""

import math
import time
from itertools import groupby

import numpy as np
import pytest

from support import eventually
from surefix_calibrator._simulation import write_site_file
from surefix_export._demo.local_broker import free_port

WORKSHOP = (5, 3)
LAB = (25, 15)
EXPIRE_AFTER = 12
TRACKER = "device_tracker.tag_position"
ROOM = "sensor.tag_room"
PERSON = "person.resident"
DRIFT = "binary_sensor.surefix_gateway_surefix_drift"
IGNORED = "sensor.surefix_gateway_surefix_ignored_receivers"


class House:
    """Home Assistant, and tags that send a scan each second."""

    def __init__(self, start_home_assistant, client, site):
        self._start_home_assistant = start_home_assistant
        self._client = client
        self._site = site
        self.start_home_assistant()

    def start_home_assistant(self):
        births = self._client.on("homeassistant/status").count(b"online")
        self.home_assistant = self._start_home_assistant()
        self._mark = 0
        eventually(lambda: self._client.on("homeassistant/status").count(b"online") > births, 120)

    def mark(self):
        """Start a new stretch for `changes` and `updates`."""
        self._mark = len(self.home_assistant.said)

    def updates(self, entity):
        """What its database would keep."""
        return [line for line in self.home_assistant.said[self._mark :] if line.get("entity") == entity]

    def changes(self, entity):
        """The state at the mark, and each different one since."""
        before = [line for line in self.home_assistant.said[: self._mark] if line.get("entity") == entity]
        return [state for state, _ in groupby(line["state"] for line in before[-1:] + self.updates(entity))]

    def latest(self, entity):
        lines = [line for line in self.home_assistant.said if line.get("entity") == entity]
        return lines[-1] if lines else {"state": None}

    def await_state(self, entity, state):
        eventually(lambda: self.latest(entity)["state"] == state, 60)

    def scan(self, place, devices=("tag",), hearing=slice(None)):
        """One scan from each device, by the receivers that are `hearing`, and then a second's wait."""
        for device in devices:
            row = self._site.scans(np.array([place], float))[0].tolist()
            heard = list(zip(self._site.receivers, row, strict=True))[hearing]
            rssi = {receiver: level for receiver, level in heard if not math.isnan(level)}
            self._client.publish(f"surefix/scans/{device}", {"rssi": rssi})
        time.sleep(1)

    def stay_until(self, place, entity, state, devices=("tag",)):
        def is_shown():
            self.scan(place, devices)
            return self.latest(entity)["state"] == state

        eventually(is_shown, 60)

    def arrive(self):
        self.stay_until(WORKSHOP, ROOM, "Workshop")
        self.stay_until(WORKSHOP, PERSON, "home")
        self.mark()


@pytest.fixture
def house(start_peer, install, broker, client, site, tmp_path):
    folder = tmp_path / "home-assistant"
    folder.mkdir()
    (folder / "configuration.yaml").write_text("{}")
    arguments = (install / "python", "run_home_assistant.py", folder, broker.port, free_port(), TRACKER)
    house = House(lambda: start_peer(*arguments), client, site)
    yield house
    loggers = ("homeassistant.components.mqtt", "homeassistant.components.sensor", "homeassistant.helpers.entity")
    warnings = [line["warning"] for line in house.home_assistant.said if line.get("logger", "").startswith(loggers)]
    assert not [warning for warning in warnings if "The connection was lost" not in warning]


@pytest.fixture
def start_surefix(start_gateway, tmp_path):
    site_file = tmp_path / "site.toml"
    write_site_file(site_file)
    site_file.write_text(site_file.read_text() + "[georeference]\nlatitude = 60\nlongitude = 10\n")
    usual = ("--home-assistant", "--site", site_file, "--expire-after", EXPIRE_AFTER)
    return lambda *flags: start_gateway(*usual, *flags)


def test_a_day_at_home(house, start_surefix, client):
    start_surefix("--allow", "tag")
    house.arrive()
    assert (house.latest(DRIFT)["state"], house.latest(IGNORED)["state"]) == ("off", "0")
    shown = house.latest(TRACKER)["attributes"]
    circles = [(fix["latitude"], fix["longitude"], fix["radius"]) for fix in client.fixes() if fix["certified"]]
    assert (shown["latitude"], shown["longitude"], shown["gps_accuracy"]) in circles

    # It lies still for a minute, with one thin scan and then a spell of them.
    for second in range(60):
        is_thin = second == 5 or 20 <= second < 40
        house.scan(WORKSHOP, hearing=slice(2) if is_thin else slice(None))
    assert sum(not fix["certified"] for fix in client.fixes()) >= 21
    assert (house.changes(PERSON), house.changes(ROOM)) == (["home"], ["Workshop"])
    assert len(house.updates(TRACKER)) <= 1

    for _ in range(6):
        house.scan(LAB)
    assert house.changes(ROOM) == ["Workshop", "Lab"]

    house.await_state(PERSON, "not_home")
    house.stay_until(WORKSHOP, ROOM, "Workshop")
    house.await_state(PERSON, "home")
    assert house.changes(PERSON) == house.changes(TRACKER) == ["home", "not_home", "home"]
    assert house.changes(ROOM) == ["Workshop", "Lab", "not_home", "Workshop"]


def test_no_restart_fires_an_arrival(house, start_surefix, broker):
    gateway = start_surefix("--allow", "tag")
    house.arrive()

    # The tag leaves while the gateway is dead.
    gateway.kill()
    house.await_state(TRACKER, "unavailable")
    gateway = start_surefix("--allow", "tag")
    house.await_state(TRACKER, "not_home")
    house.await_state(ROOM, "not_home")
    assert house.changes(TRACKER) == ["home", "unavailable", "not_home"]
    assert house.changes(ROOM) == ["Workshop", "unavailable", "not_home"]

    house.mark()
    assert gateway.stop() == 0
    house.await_state(TRACKER, "unavailable")
    start_surefix("--allow", "tag")
    house.await_state(TRACKER, "not_home")
    assert house.changes(TRACKER) == ["not_home", "unavailable", "not_home"]

    house.home_assistant.stop()
    house.start_home_assistant()
    house.await_state(PERSON, "not_home")
    assert "home" not in house.changes(TRACKER) + house.changes(PERSON)

    house.mark()
    broker.kill()
    house.await_state(TRACKER, "unavailable")
    broker.start()
    house.await_state(TRACKER, "not_home")
    assert house.changes(TRACKER) == ["not_home", "unavailable", "not_home"]


def test_passers_by_are_withdrawn_even_across_a_restart(house, start_surefix):
    gateway = start_surefix()
    strangers = [f"stranger{number}" for number in range(5)]
    entities = [f"sensor.{name}_room" for name in strangers] + [f"device_tracker.{name}_position" for name in strangers]
    for _ in range(4):
        house.scan(LAB, strangers)
    for name in strangers:
        house.await_state(f"device_tracker.{name}_position", "home")
    gateway.kill()
    start_surefix()
    for entity in entities:
        house.await_state(entity, "removed")
    house.stay_until(WORKSHOP, "sensor.stranger0_room", "Workshop", strangers[:1])


def test_entities_that_version_0_1_announced_keep_their_ids(house, start_surefix, client):
    node = "surefix_5d4ba4df"
    device = f"{node}_tag_2a1073a6"
    base = "surefix/ha/tag_2a1073a6"
    shared = {
        "availability": [{"topic": "surefix/status"}, {"topic": f"{base}/available"}],
        "availability_mode": "all",
        "device": {"identifiers": [device], "name": "tag"},
    }
    tracker = {"name": "Position", "unique_id": f"{device}_position", "json_attributes_topic": f"{base}/position"}
    room = {"name": "Room", "unique_id": f"{device}_room", "state_topic": f"{base}/room"}
    left_behind = {
        f"homeassistant/device_tracker/{node}/tag_2a1073a6/config": tracker | shared,
        f"homeassistant/sensor/{node}/tag_2a1073a6/config": room | shared,
        f"{base}/position": {"latitude": 60.0001, "longitude": 10.0004, "gps_accuracy": 4.0},
        f"{base}/room": b"Lab",
        f"{base}/available": b"online",
        "surefix/status": b"offline",
    }
    for topic, payload in left_behind.items():
        client.publish(topic, payload, retain=True)
    house.await_state(TRACKER, "unavailable")
    house.await_state(ROOM, "unavailable")

    start_surefix("--allow", "tag")
    house.await_state(DRIFT, "off")
    assert house.changes(TRACKER) == ["unavailable"]
    house.stay_until(WORKSHOP, TRACKER, "home")
    house.await_state(TRACKER, "not_home")
    house.await_state(ROOM, "not_home")
    assert house.changes(TRACKER) == ["unavailable", "home", "not_home"]
    assert house.changes(ROOM) == ["unavailable", "Workshop", "not_home"]
