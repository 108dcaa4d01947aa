"""The real Home Assistant's own states, as an automation would meet them."""

import json
import math
import shutil
import time
from itertools import groupby

import numpy as np
import pytest
from paho.mqtt.client import topic_matches_sub

from servers import Broker, password_file
from support import ROOT, eventually
from surefix_calibrator._simulation import write_site_file
from surefix_export._demo.local_broker import free_port

WORKSHOP = (5, 3)
LAB = (25, 15)
EXPIRE_AFTER = 12
TRACKER = "device_tracker.tag_position"
ROOM = "sensor.tag_room"
PERSON = "person.resident"
HOME = "zone.home"
OCCUPIED = "binary_sensor.surefix_workshop_occupancy"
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
        self.stay_until(WORKSHOP, OCCUPIED, "on")
        self.mark()


@pytest.fixture
def broker(tmp_path, stack, monkeypatch):
    """The gateway and Home Assistant are held to the shipped access rules. The checks' own client may do anything."""
    rules = tmp_path / "surefix.acl"
    rules.write_text("topic readwrite #\n" + (ROOT / "deploy/mosquitto/surefix.acl").read_text())
    passwords = password_file(tmp_path, surefix="surefix", homeassistant="homeassistant")
    monkeypatch.setenv("SUREFIX_MQTT_USERNAME", "surefix")
    monkeypatch.setenv("SUREFIX_MQTT_PASSWORD", "surefix")
    return stack.enter_context(Broker(tmp_path, f"allow_anonymous true\npassword_file {passwords}\nacl_file {rules}"))


@pytest.fixture
def house(start_peer, install, broker, client, site, tmp_path):
    folder = tmp_path / "home-assistant"
    folder.mkdir()
    (folder / "configuration.yaml").write_text("{}")
    shutil.copytree(ROOT / "deploy/home-assistant/custom_components", folder / "custom_components")
    arguments = (install / "python/bin/python", "run_home_assistant.py", folder, broker.port, free_port(), TRACKER)
    house = House(lambda: start_peer(*arguments), client, site)
    yield house
    loggers = (
        "homeassistant.components.mqtt",
        "homeassistant.components.sensor",
        "homeassistant.helpers.entity",
        "homeassistant.helpers.template",
        "homeassistant.components.binary_sensor",
        "custom_components",
    )
    warnings = [line["warning"] for line in house.home_assistant.said if line.get("logger", "").startswith(loggers)]
    # The second is Home Assistant's remark on the null coordinates that take a device out of every zone.
    expected = ("The connection was lost", "contain invalid or incomplete location info")
    assert not [warning for warning in warnings if not any(words in warning for words in expected)]


@pytest.fixture
def start_surefix(start_gateway, tmp_path):
    site_file = tmp_path / "site.toml"
    write_site_file(site_file)
    site_file.write_text(site_file.read_text() + "[georeference]\nlatitude = 60\nlongitude = 10\n")
    usual = ("--home-assistant", "--site", site_file, "--expire-after", EXPIRE_AFTER)
    return lambda *flags: start_gateway(*usual, *flags)


def test_a_day_at_home(house, start_surefix, client, tmp_path):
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
    house.await_state(OCCUPIED, "off")
    assert house.latest("binary_sensor.surefix_lab_occupancy")["attributes"]["devices"] == ["tag"]

    house.await_state(PERSON, "not_home")
    house.await_state(HOME, "0")
    house.stay_until(WORKSHOP, ROOM, "Workshop")
    house.await_state(PERSON, "home")
    house.await_state(HOME, "1")
    assert house.changes(PERSON) == house.changes(TRACKER) == ["home", "not_home", "home"]
    assert house.changes(ROOM) == ["Workshop", "Lab", "not_home", "Workshop"]
    # The room was first empty during the thin scans, which gave no position for longer than `expire_after`.
    assert house.changes(OCCUPIED) == ["on", "off", "on", "off", "on"]

    # The rooms and the georeference are deleted.
    (tmp_path / "site.toml").write_text("version = 1\n")
    for entity in (OCCUPIED, ROOM, TRACKER):
        house.await_state(entity, "removed")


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

    house.await_state(HOME, "0")
    house.await_state(OCCUPIED, "off")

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


IRK = "00112233445566778899aabbccddeeff"
OTHER_IRK = "f0e1d2c3b4a5968778695a4b3c2d1e0f"
UUID = "e2c56db5-dffb-48d2-b060-d0f5a71096e0"
IBEACON_ADVERT = f"0201061aff4c000215{UUID.replace('-', '')}00640001c5"
PHONE_ADVERT = "02011a0aff4c0010050318aabbcc"
FIXED_TAG = "C4:7C:8D:6A:1B:2E"
PACKET_GAP = 0.4  # seconds


class Air:
    """Plays adverts into the scanners: ESPHome proxies, and a Shelly for every third one."""

    def __init__(self, home_assistant, site):
        self._home_assistant = home_assistant
        self._site = site
        self._strangers = 0
        self.sources = [bytes.fromhex(receiver).hex(":").upper() for receiver in site.receivers]
        for number, source in enumerate(self.sources):
            kind = "esphome" if number % 3 else "shelly"
            home_assistant.call("add_scanner", source=source, name=f"{kind}-{number}", kind=kind)

    def send(self, place, senders):
        """Sends one advert from each address, and from ten strangers. Gives the number heard from `senders`."""
        adverts = self._adverts(place, senders)
        strangers = range(self._strangers, self._strangers + 10)
        self._strangers += 1
        noise = self._adverts(LAB, {f"5B:00:00:00:{n // 256:02X}:{n % 256:02X}": PHONE_ADVERT for n in strangers})
        self._home_assistant.call("hear", adverts=adverts + noise)
        time.sleep(PACKET_GAP)
        return len(adverts)

    def _adverts(self, place, senders):
        rows = self._site.scans(np.tile(np.array(place, float), (len(senders), 1))).tolist()
        return [
            (source, address, round(level), data)
            for (address, data), row in zip(senders.items(), rows, strict=True)
            for source, level in zip(self.sources, row, strict=True)
            if not math.isnan(level)
        ]


def relayed(client):
    messages = [payload for topic, payload in list(client.messages) if topic_matches_sub("surefix/ble/+", topic)]
    return [entry for payload in messages for entry in json.loads(payload)]


def test_adverts_go_the_whole_way_to_a_room_and_a_head_count(house, start_surefix, client, site, capsys):
    call = house.home_assistant.call
    air = Air(house.home_assistant, site)
    addresses = [call("private_address", irk=IRK, number=number) for number in range(2)]
    namesake = call("private_address", irk=OTHER_IRK, number=7)
    air.send(WORKSHOP, {addresses[0]: PHONE_ADVERT, namesake: PHONE_ADVERT})
    call("add_phone", irk=IRK, name="Tag")
    call("add_phone", irk=OTHER_IRK, name="Tag")
    assert call("add_relay", answers={"prefix": "a/#"}) == {"prefix": "bad_prefix"}
    assert call("add_relay", answers={"addresses": "kitchen"}) == {"addresses": "bad_address"}
    start_surefix("--feed", "home-assistant", "--allow", "tag", "--allow", UUID)
    time.sleep(3)  # the adverts above are then too old to relay
    assert not call("add_relay", answers={})

    began = time.monotonic()
    sent = 0
    for place, room, address in ((WORKSHOP, "Workshop", addresses[0]), (LAB, "Lab", addresses[1])):
        others = {namesake: PHONE_ADVERT, "6A:00:00:00:01:00": IBEACON_ADVERT, FIXED_TAG: "020106"}
        for _ in range(30):
            sent += air.send(place, {address: PHONE_ADVERT} | others)
        house.await_state(ROOM, room)
        assert room in house.latest(ROOM)["attributes"]["certified_rooms"]
        house.await_state(f"sensor.{UUID.replace('-', '_')}_100_1_room", room)
        house.await_state(PERSON, "home")
        house.await_state(HOME, "1")
    processor_share = call("relay_seconds") / (time.monotonic() - began)
    entries = relayed(client)
    with capsys.disabled():
        print(f"\nRelayed {len(entries)} of {sent} readings, for {processor_share:.2%} of a core")
    assert 0.9 * sent <= len(entries) <= sent

    # The phone kept its identity through a change of address, and neither its key nor its address was published.
    phones = {(entry["id"], entry["name"]) for entry in entries if "name" in entry}
    assert sorted(name[:4] for _, name in phones) == ["tag", "tag_"]
    assert {entry["id"] for entry in entries if "name" not in entry} == {f"{UUID}-100-1", FIXED_TAG}
    published = repr(client.messages).lower()
    assert not any(secret.lower() in published for secret in (IRK[:6], OTHER_IRK[:6], namesake, *addresses))
    assert client.on(f"surefix/ble/{air.sources[1]}/name") == [f"esphome-1 ({air.sources[1]})".encode()]

    # Everyone leaves, and a proxy is unplugged.
    call("remove_scanner", source=air.sources[1])
    house.await_state(PERSON, "not_home")
    house.await_state(HOME, "0")
    house.await_state(IGNORED, "1")
    assert client.on(f"surefix/ble/{air.sources[1]}/status") == [b"online", b"offline"]

    # A local adapter has no stamps, so its first level may be old. This tag's address only looks as if it rotates.
    assert (
        call("reconfigure_relay", answers={"prefix": "surefix", "addresses": "7c2f80000001"})
        == "reconfigure_successful"
    )
    call("add_scanner", source="02:BB:00:00:00:01", name="hci0", kind="local")
    call("hear", adverts=[("02:BB:00:00:00:01", "7C:2F:80:00:00:01", -70, "")])
    eventually(lambda: client.on("surefix/ble/02:BB:00:00:00:01/status"))
    for level in (-71, -127, -72):
        time.sleep(1)
        call("hear", adverts=[("02:BB:00:00:00:01", "7C:2F:80:00:00:01", level, "")])
    eventually(lambda: [entry["rssi"] for entry in relayed(client)[len(entries) :]] == [-71, -72])
