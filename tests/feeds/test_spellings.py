"""An iBeacon is known by any spelling of its id, on every feed, and a class of devices is not taken for one phone."""

import json

import pytest

from surefix._feeds import FEEDS, Intake, Junk
from surefix._gateway.config import Config

DASHED = "e2c56db5-dffb-48d2-b060-d0f5a71096e0"
BARE = DASHED.replace("-", "")
MAC = "5a1122334455"
MESSAGES = {
    "espresense": ("espresense/devices/x/hall", {"id": f"iBeacon:{DASHED}-1-7", "mac": MAC, "rssi": -60}),
    "espresense, no MAC": ("espresense/devices/x/hall", {"id": f"iBeacon:{DASHED}-1-7", "rssi": -60}),
    "openmqttgateway": (f"home/hall/BTtoMQTT/{MAC}", {"id": MAC, "rssi": -60, "uuid": BARE, "major": 1, "minor": 7}),
    "ruuvi": (f"ruuvi/hall/{MAC}", {"rssi": -60, "data": f"0201061AFF4C000215{BARE}00010007C5"}),
    "minew": (
        "/gw/hall/status",
        [{"mac": MAC, "rssi": -60, "ibeaconUuid": BARE, "ibeaconMajor": 1, "ibeaconMinor": 7}],
    ),
    "home-assistant": ("surefix/ble/hall", [{"id": f"{DASHED}-1-7", "mac": MAC, "rssi": -60}]),
}


def devices(feed, **config):
    topic, payload = MESSAGES[feed]
    return [item.device for item in Intake(Config(feeds=FEEDS, **config)).parse(topic, json.dumps(payload).encode())]


@pytest.mark.parametrize("feed", MESSAGES)
def test_every_spelling_names_the_beacon(feed):
    for uuid in (DASHED, DASHED.upper(), BARE, f"iBeacon:{DASHED}"):
        for name in (uuid, f"{uuid}-1-7", f"{uuid}_1_7"):
            assert devices(feed, allow=(name,)) == devices(feed)
        assert devices(feed, aliases={f"{uuid}-1-7": "keys"}, allow=("keys",)) == ["keys"]
        with pytest.raises(Junk, match="not_allowed"):
            devices(feed, allow=(f"{uuid}-1-70",))


def test_two_smart_tags_become_two_devices():
    intake = Intake(Config(feeds=FEEDS))
    for second in range(0, 60, 5):
        reports = [json.dumps({"id": "smarttag:20", "mac": mac, "rssi": -60}) for mac in (MAC, "6b0000000001")]
        named = [intake.parse("espresense/devices/x/hall", report.encode(), second)[0].device for report in reports]
    assert named == [MAC, "6b0000000001"]
