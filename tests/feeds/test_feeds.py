import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from support import Bench
from surefix._feeds import FEEDS, Intake, Junk, Reading, Scan
from surefix._gateway.config import Config
from surefix._signals.ids import from_topic_level, to_topic_level

ESPRESENSE = "espresense/devices/phone:ada/kitchen"
OMG = "home/omg_hall/BTtoMQTT/C47C8D6A1B2E"
RADDEC = "paretoanywhere/devices/c47c8d6a1b2e/2/raddec"
DECODED = """{"transmitterId": "c47c8d6a1b2e", "events": [%d], "timestamp": 1797724800123,
"rssiSignature": [{"receiverId": "r1", "rssi": -64}]}"""
RUUVI = "ruuvi/02:AA:00:00:00:01/C4:7C:8D:6A:1B:2E"
RELAYED = '{"gw_mac":"02:AA:00:00:00:01","rssi":-62,"gwts":"1797724801","ts":"1797724800","data":"%s"}'
UUID = "e2c56db5dffb48d2b060d0f5a71096e0"
IBEACON_HEX = f"0201061AFF4C000215{UUID.upper()}00010107C5"
MINEW = "/gw/02aa00000001/status"
BATCH = json.dumps(
    [
        {"type": "Gateway", "mac": "02AA00000001"},
        {"type": "iBeacon", "mac": "C47C8D6A1B2E", "rssi": -65, "timestamp": "2026-12-20T00:00:00Z"},
        {"type": "Unknown", "mac": "C47C8D6A1B00", "rssi": "loud"},
        {"type": "Unknown", "mac": "", "rssi": -50},
        {"mac": "AC233F000001", "rssi": -70, "ibeaconUuid": UUID.upper(), "ibeaconMajor": 0, "ibeaconMinor": 0},
    ]
)
ADA = [Reading("phone:ada", "kitchen", -73.42)]


def parse(topic, payload, **config):
    items = Intake(Config(feeds=FEEDS, **config)).parse(topic, payload.encode())
    return [replace(item, formerly=None) if isinstance(item, Reading) else item for item in items]


@pytest.mark.parametrize(
    ("topic", "payload", "expected"),
    [
        ("surefix/scans/tag7", '{"rssi":{"a":-61},"time":1797724800100}', [Scan("tag7", {"a": -61}, 1797724800.1)]),
        ("surefix/readings/a", '{"device":"C4-7C-8D-6A-1B-2E","rssi":-61}', [Reading("c47c8d6a1b2e", "a", -61)]),
        (ESPRESENSE, '{"mac":"5c1f02aa9b10","id":"phone:ada","rssi":-73.42,"rxAdj":20}', ADA),
        (ESPRESENSE, '{"mac":"","id":"phone:ada","rssi":-73.42,"distance":inf,"rssiVar":nan}', ADA),
        ("espresense/devices/node:hall/kitchen", '{"id":"node:hall","rssi":-50}', []),
        (OMG, '{"id":"C4:7C:8D:6A:1B:2E","rssi":-78}', [Reading("c47c8d6a1b2e", "omg_hall", -78)]),
        (
            OMG,
            '{"id":"C4:7C:8D:6A:1B:2E","rssi":-78,"uuid":"AB12","major":1,"minor":7}',
            [Reading("ab12-1-7", "omg_hall", -78)],
        ),
        ("home/omg_hall/BTtoMQTT/undecoded", '{"id":"C4:7C:8D:6A:1B:2E","rssi":-78}', []),
        (RADDEC, DECODED % 3, [Reading("c47c8d6a1b2e", "r1", -64, 1797724800.123)]),
        (RADDEC, DECODED % 4, []),
        (RUUVI, RELAYED % "020106", [Reading("c47c8d6a1b2e", "02:AA:00:00:00:01", -62, 1797724800)]),
        (RUUVI, RELAYED % IBEACON_HEX, [Reading("c47c8d6a1b2e", "02:AA:00:00:00:01", -62, 1797724800)]),
        (
            "ruuvi/gateway/5A:11:22:33:44:55",
            RELAYED % IBEACON_HEX,
            [Reading(f"{UUID}-1-263", "02:AA:00:00:00:01", -62, 1797724800)],
        ),
        ("ruuvi/02:AA:00:00:00:01/gw_status", '{"state":"online"}', []),
        (
            MINEW,
            BATCH,
            [Reading("c47c8d6a1b2e", "02aa00000001", -65, 1797724800), Reading("ac233f000001", "02aa00000001", -70)],
        ),
        (MINEW, '[{"type":"Gateway","mac":"02AA00000001"}]', []),
        (
            "depot/track/cart3",
            "0211223344556102112233446678",
            [Scan("cart3", {"021122334455": -61, "021122334466": -78})],
        ),
    ],
)
def test_each_format(topic, payload, expected):
    assert parse(topic, payload) == expected


@pytest.mark.parametrize(
    ("topic", "payload", "cause"),
    [
        (ESPRESENSE, '{"id":"phone:ada","rssi":nan}', "no_rssi"),
        (ESPRESENSE, '{"id":"phone:ada","rssi":NaN}', "no_rssi"),
        (ESPRESENSE + "/battery", '{"id":"phone:ada","rssi":-70}', "unknown_topic"),
        (OMG, '{"id":"C4:7C:8D:6A:1B:2E"}', "no_rssi"),
        (RUUVI, '{"gw_mac":"02:AA:00:00:00:01"}', "no_rssi"),
        (MINEW, '{"mac":"C47C8D6A1B2E","rssi":-65}', "wrong_fields"),
        ("depot/track/cart3", "021122334455610", "wrong_fields"),
        ("surefix/scans/a", '{"rssi":{"a":true}}', "wrong_fields"),
        ("surefix/scans/a", '{"rssi":{"a":NaN}}', "not_json"),
        ("surefix/scans/a", '{"x":' + "[" * 30_000, "not_json"),
        ("surefix/scans/a", " " * 40_000, "too_large"),
        ("surefix/scans/", '{"rssi":{}}', "bad_id"),
        ("surefix/readings/a", '{"device":"a\\u0000","rssi":-60}', "bad_id"),
    ],
    ids=lambda value: value[:30],
)
def test_junk_has_a_cause(topic, payload, cause):
    with pytest.raises(Junk, match=cause):
        parse(topic, payload)


def test_an_irk_is_never_republished_but_can_be_aliased():
    irk = "irk:" + "5a" * 16
    message = f"espresense/devices/{irk}/hall", json.dumps({"id": irk, "rssi": -60})
    assert "5a5a" not in parse(*message)[0].device
    assert parse(*message, aliases={irk.upper(): "Ada"}, allow=("Ada",))[0].device == "Ada"


def test_the_allow_list_takes_any_spelling():
    assert parse(OMG, '{"rssi":-70}', allow=("c4:7c:8d:6a:1b:2e",))
    with pytest.raises(Junk, match="not_allowed"):
        parse(OMG, '{"rssi":-70}', allow=("other",))


@pytest.mark.parametrize("name", ["AC:23:3F:00:00:01", f"{UUID}-0-0", UUID])
def test_strangers_in_a_batch_do_not_cost_the_tag_that_is_allowed(name):
    assert [reading.rssi for reading in parse(MINEW, BATCH, allow=(name,))] == [-70]


def test_a_scan_topic_that_is_known_is_read_as_it_was_the_first_time():
    intake = Intake(Config(aliases={"a/b": "forklift"}, allow=("forklift",)))
    for _ in range(2):
        assert intake.parse("surefix/scans/a%2Fb", b'{"rssi":{"a":-61}}') == [Scan("forklift", {"a": -61})]
        with pytest.raises(Junk, match="not_allowed"):
            intake.parse("surefix/scans/other", b'{"rssi":{"a":-61}}')
        with pytest.raises(Junk, match="wrong_fields"):
            intake.parse("surefix/scans/a%2Fb", b"{}")


def test_each_device_falls_in_exactly_one_shard():
    messages = [("surefix/readings/a", f'{{"device":"tag{number}","rssi":-60}}') for number in range(60)]
    taken = [[len(parse(*message, shard=f"{shard}/3")) for message in messages] for shard in (1, 2, 3)]
    assert {sum(counts) for counts in zip(*taken, strict=True)} == {1}
    assert min(map(sum, taken)) > 10


@given(st.text("a/+#%23F5B", min_size=1))
def test_any_name_is_one_topic_level(name):
    assert set(to_topic_level(name)).isdisjoint("/+#")
    assert from_topic_level(to_topic_level(name)) == name


KEYS = st.sampled_from(
    [
        "rssi",
        "device",
        "time",
        "recorded",
        "id",
        "mac",
        "ts",
        "data",
        "uuid",
        "major",
        "transmitterId",
        "rssiSignature",
        "receiverId",
        "timestamp",
        "events",
        "ap01",
        "ap02",
    ]
)
LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.integers(-100, -40) | st.text(max_size=6)
JSON = st.recursive(LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=4))
NEARLY_VALID = st.fixed_dictionaries(
    {"rssi": LEAVES | st.dictionaries(KEYS, LEAVES), "device": st.text(max_size=4), "id": st.text(max_size=4)},
    optional={"time": LEAVES, "recorded": st.booleans(), "uuid": LEAVES, "mac": LEAVES, "ts": LEAVES},
)
TOPICS = st.sampled_from(
    [
        "surefix/scans/a",
        "surefix/readings/ap01",
        ESPRESENSE,
        OMG,
        RADDEC,
        RUUVI,
        MINEW,
        "depot/track/a",
        "ruuvi/a/gw_status",
    ]
)


@settings(max_examples=300)
@given(st.lists(st.tuples(TOPICS, st.binary() | JSON | NEARLY_VALID | st.lists(NEARLY_VALID, max_size=2)), max_size=6))
def test_no_payload_stops_the_core_or_earns_a_certificate(bundle, messages):
    """Only two surveyed receivers ever appear here, which is too little heard."""
    bench = Bench(bundle, feeds=FEEDS)
    for topic, payload in messages:
        bench.send(topic, payload)
    assert not any(fix["certified"] for fix in bench.run(5))
    assert all(topic.isprintable() and set(topic).isdisjoint("+#") for topic, _, _ in bench.sent)
