"""`--feed home-assistant`, which reads what the integration in deploy/home-assistant relays."""

import json

import pytest

from support import Bench, heard
from surefix._feeds import Intake, Junk
from surefix._gateway.config import Config

SCANNER = "02:AA:00:00:00:01"
PHONE = {"id": "phone-01jabc", "name": "ada_phone", "rssi": -69}


def read(entries, prefix="surefix", **config):
    intake = Intake(Config(feeds=("home-assistant",), prefix=prefix, **config))
    items = intake.parse(f"{prefix}/ble/{SCANNER}", json.dumps(entries).encode())
    return [(item.device, item.receiver, item.rssi) for item in items]


@pytest.mark.parametrize("prefix", ["surefix", "site/north"])
def test_an_odd_entry_does_not_cost_the_others(prefix):
    entries = [PHONE, {"id": "C4:7C:8D:6A:1B:2E", "rssi": -80}, {"id": "x", "rssi": "loud"}, 7, {"id": "", "rssi": -1}]
    assert read(entries, prefix) == [("ada_phone", SCANNER, -69), ("c47c8d6a1b2e", SCANNER, -80)]


@pytest.mark.parametrize("payload", [{"id": "tag", "rssi": -60}, [{"device": "tag", "rssi": -60}]])
def test_another_shape_is_counted_as_junk(payload):
    with pytest.raises(Junk, match="wrong_fields"):
        read(payload)


def test_the_config_knows_a_phone_by_its_name_or_by_its_lasting_id():
    assert read([PHONE], allow=("ada_phone",))[0][0] == "ada_phone"
    for name in ("ada_phone", "renamed"):
        assert read([PHONE | {"name": name}], aliases={"phone-01jabc": "ada"}, allow=("ada",))[0][0] == "ada"


def test_relayed_packets_give_a_certified_fix_without_a_scanner_that_is_offline(bundle, site):
    bench = Bench(bundle, feeds=("home-assistant",))
    for receiver, level in heard(site.scans(site.places(1))[0]).items():
        bench.send(f"surefix/ble/{receiver}", [PHONE | {"rssi": level}])
    assert [(fix["device"], fix["certified"]) for fix in bench.run(1)] == [("ada_phone", True)]

    bench.send("surefix/ble/ap03/status", b"offline", retained=True)
    bench.send("surefix/ble/ap03/name", b"Kitchen proxy", retained=True)
    assert bench.gateway.pipeline.judge.offline == {"ap03"}
    assert bench.gateway.intake.receiver_titles == {"ap03": "Kitchen proxy"}
