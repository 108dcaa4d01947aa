"""Each recipe in deploy/feeds turns made-up messages of its system into a certified fix."""

import json
import math
import re

import numpy as np
import pytest
from paho.mqtt.client import topic_matches_sub

from support import ROOT, START, Bench, heard
from surefix._feeds import Intake
from surefix._gateway.config import load_config

RECIPES = ROOT / "deploy/feeds"
TAG = "C4:7C:8D:6A:1B:2E"
PLACE = (5, 3)


def meraki(scan):
    for receiver, level in scan.items():
        yield f"meraki/v1/mr/N_1/{receiver}/ble/{TAG}/", {"mrMac": receiver, "clientMac": TAG, "rssi": str(level)}


def meraki_scanning(scan):
    records = [{"apMac": receiver, "rssi": level} for receiver, level in scan.items()]
    yield f"meraki-scanning/{TAG}", {"time": "2027-01-15T08:00:00Z", "rssiRecords": records}


def ruckus(scan):
    for receiver, level in scan.items():
        yield "ruckus/ble", {"gateway_euid": receiver, "events": [{"device_euid": TAG, "rssi": level, "data": "0201"}]}


def mikrotik(scan):
    for receiver, level in scan.items():
        tags = [{"id": TAG, "ts": START * 1000, "rssi": level, "ed": {"ad": "0201"}}]
        yield "mikrotik/ble", {"clientId": "knot", "locs": [{"id": receiver, "tags": tags}]}


MESSAGES = {"meraki": meraki, "meraki-scanning": meraki_scanning, "ruckus": ruckus, "mikrotik": mikrotik}


@pytest.mark.parametrize("recipe", sorted(RECIPES.glob("*.toml")), ids=lambda path: path.stem)
def test_a_recipe_gives_a_certified_fix_and_the_shipped_rules_carry_it(recipe, bundle, site):
    bench = Bench(bundle, custom_feeds=load_config(recipe).custom_feeds)
    scan = heard(site.scans(np.array([PLACE], float))[0])
    for topic, payload in MESSAGES[recipe.stem](scan):
        bench.send(topic, payload)
    (fix,) = bench.run(1)
    assert (fix["device"], fix["certified"], fix["heard"]) == ("c47c8d6a1b2e", True, len(scan))
    assert math.dist((fix["x"], fix["y"]), PLACE) < fix["radius"]

    rules = (ROOT / "deploy/mosquitto/surefix.acl").read_text()
    for access in ("read", "write"):
        assert any(topic_matches_sub(allowed, topic) for allowed in re.findall(rf"topic {access} (\S+)", rules))


def test_a_message_with_a_devices_history_gives_only_its_latest_place():
    paths = {"receiver": "[].heard[].by", "rssi": "[].heard[].rssi", "time": "[].time"}
    intake = Intake(load_config(None, {"custom_feeds": {"batch": {"topic": "batch/{device}", **paths}}}))

    def levels(*locations):
        message = [{"time": START + time, "heard": [{"by": by, "rssi": rssi}]} for time, by, rssi in locations]
        return [reading.rssi for reading in intake.parse("batch/tag", json.dumps(message).encode())]

    assert levels((0, "a", -50), (0, "far", -51), (30, "a", -60), (55, "a", -70), (55, "b", -71)) == [-70, -71]
    # Two receivers' clocks may simply differ.
    assert levels((0, "a", -50), (3600, "b", -60), (1, "a", -51)) == [-50, -60, -51]
