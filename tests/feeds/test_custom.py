"""Feeds that the config describes."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import heard
from surefix import InputError
from surefix._feeds import Intake, Junk, Reading, Scan
from surefix._gateway.config import load_config

TWO_TAGS = [Reading("c47c8d6a1b2e", "hall", -61), Reading("17", "hall", -70)]


def intake_for(**description):
    return Intake(load_config(None, {"custom_feeds": {"acme": description}}))


@pytest.mark.parametrize(
    ("description", "message", "expected"),
    [
        (
            {"topic": "acme/{receiver}/{device}", "rssi": "$"},
            -61,
            [Reading("report", "hall", -61)],
        ),
        (
            {"topic": "acme/#", "receiver": "$.gw.name", "device": '"tag.id"', "rssi": "dbm", "time": "at"},
            {"gw": {"name": "hall"}, "tag.id": "cart", "dbm": "-61.5", "at": 1797724800500},
            [Reading("cart", "hall", -61.5, 1797724800.5)],
        ),
        (
            {"topic": "acme/{receiver}/+", "device": "tags[].id", "rssi": "tags[*].rssi"},
            {"tags": [{"id": "C4:7C:8D:6A:1B:2E", "rssi": -61}, {"id": "gw"}, {"rssi": -5}, {"id": 17, "rssi": -70}]},
            TWO_TAGS,
        ),
        (
            {"topic": "acme/+/+", "receiver": "[0].gw", "device": "[].row[0]", "rssi": "[].row[1]"},
            [{"gw": "hall"}, {"row": ["C47C8D6A1B2E", -61]}, {"row": [17, -70]}, {"row": ["x", True]}],
            TWO_TAGS,
        ),
        (
            {"topic": "acme/{receiver}/+", "device": "ids[]", "rssi": "levels[]"},
            {"ids": ["c47c8d6a1b2e", "17"], "levels": [-61, -70, -80]},
            TWO_TAGS,
        ),
        (
            {"topic": "acme/{receiver}/+", "rssi": "tags.{device}.rssi", "time": "tags.{device}.at"},
            {"tags": {"cart": {"rssi": -61, "at": "2026-12-20T00:00:00Z"}}},
            [Reading("cart", "hall", -61, 1797724800)],
        ),
        (
            {"topic": "acme/#", "device": "[].id", "receiver": "[].by[].ap", "rssi": "[].by[].rssi"},
            [
                {"id": "a", "by": [{"ap": "x", "rssi": -1}, {"ap": "y", "rssi": -2}]},
                {"id": "b", "by": [{"ap": "x", "rssi": -3}]},
            ],
            [Reading("a", "x", -1), Reading("a", "y", -2), Reading("b", "x", -3)],
        ),
        (
            {"topic": "acme/{device}/+", "rssi": "s.wifi.{receiver}", "time": "t", "whole_scans": True},
            {"t": 1797724800000, "s": {"wifi": {"x": -61, "y": -70}}},
            [Scan("hall", {"x": -61, "y": -70}, 1797724800)],
        ),
    ],
)
def test_each_layout(description, message, expected):
    assert intake_for(**description).parse("acme/hall/report", json.dumps(message).encode()) == expected


def test_with_a_mac_two_tags_that_share_an_id_are_told_apart():
    intake = intake_for(topic="acme/{receiver}", device="name", mac="mac", rssi="rssi")
    names = []
    for second in range(30):
        message = {"name": "beacon", "mac": f"c47c8d6a1b0{second % 2}", "rssi": -60}
        names.append(intake.parse("acme/hall", json.dumps(message).encode(), second)[0].device)
    assert (names[0], *names[-2:]) == ("beacon", "c47c8d6a1b00", "c47c8d6a1b01")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"topic": "acme/gw-{receiver}"}, "whole level"),
        ({"topic": "acme/#/{receiver}"}, "whole level"),
        ({"topic": "acme/{reciever}"}, "{reciever} means nothing"),
        ({"topic": "acme/+"}, "where the receiver is"),
        ({"topic": "{receiver}/#"}, "own fixes"),
        ({"topic": ""}, "printable"),
        ({"receiver": "gw"}, "receiver is given twice"),
        ({"rssi": "tags[.rssi"}, "is not a path"),
        ({"rssi": "a..b"}, "is not a path"),
        ({"device": "tags[].id"}, "`device` goes through a list"),
        ({"whole_scans": True}, "needs {device} in `topic`"),
        ({"rsi": "a"}, "unknown key"),
    ],
)
def test_a_description_that_cannot_work_is_refused(changes, message):
    with pytest.raises(InputError) as refused:
        intake_for(**{"topic": "acme/{receiver}", "device": "id", "rssi": "rssi"} | changes)
    assert message in str(refused.value)


LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.just(10**400)
ENTRIES = st.dictionaries(st.sampled_from(["id", "mac", "at", "rssi"]), LEAVES | st.lists(LEAVES, max_size=2))


@given(st.fixed_dictionaries({"tags": LEAVES | ENTRIES | st.lists(LEAVES | ENTRIES, max_size=3)}))
def test_any_payload_is_readings_or_junk(message):
    paths = {"device": "tags[].id", "mac": "tags[].mac", "rssi": "tags[].rssi", "time": "tags[].at"}
    try:
        readings = intake_for(topic="acme/{receiver}", **paths).parse("acme/hall", json.dumps(message).encode())
    except Junk:
        return
    assert all(reading.device and isinstance(reading.rssi, float) for reading in readings)


def test_a_gateway_serves_a_feed_from_its_config(serve, bundle_path, broker, client, site, tmp_path):
    config = tmp_path / "surefix.toml"
    config.write_text('[custom_feeds.acme]\ntopic = "acme/{receiver}"\ndevice = "[].id"\nrssi = "[].dbm"\n')
    serve(bundle_path, "--broker", broker.url, "--config", config).await_log("Online")
    readings = heard(site.scans(site.places(1))[0])
    for receiver, rssi in readings.items():
        client.publish(f"acme/{receiver}", [{"id": "cart", "dbm": rssi}])
    fix = client.fixes(1)[0]
    assert (fix["device"], fix["certified"]) == ("cart", True)
