"""Twelve real TheengsGateways, with their real decoder, as the gateway's feed."""

import json
import math
import time

import numpy as np
import pytest

WORKSHOP = (5, 3)
LAB = (25, 15)
MAC = "C4:7C:8D:6A:1B:2E"
OTHER_MAC = "C4:7C:8D:6A:1B:2F"
UUID = "e2c56db5dffb48d2b060d0f5a71096e0"
BEACON = f"{UUID}-1-7"
IBEACON = {"ibeacon": f"0215{UUID}00010007c5"}
OTHER_IBEACON = {"ibeacon": f"0215{UUID}00010008c5"}
EDDYSTONE = {"eddystone": "00e700112233445566778899aabbccddeeff0000"}


@pytest.fixture
def theengs(start_peer, install, broker, site):
    return start_peer(install / "bin/python", "run_theengs.py", broker.port, *site.receivers)


@pytest.fixture
def advertise(theengs, site):
    """Each tag is a MAC, a place and a frame. They advertise twice a second."""

    def advertise(seconds, *tags):
        for _ in range(2 * seconds):
            for mac, place, frame in tags:
                row = site.scans(np.array([place], float))[0].tolist()
                for receiver, rssi in zip(site.receivers, row, strict=True):
                    if not math.isnan(rssi):
                        theengs.tell(receiver=receiver, mac=mac, rssi=int(rssi), **frame)
            time.sleep(0.5)

    return advertise


def certified_fixes(client):
    return [fix for fix in client.fixes(3) if fix["certified"]]


def radii_from(place, fix):
    return math.dist(place, (fix["x"], fix["y"])) / fix["radius"]


def assert_one_device_at(place, client, name=None):
    names = {fix["device"] for fix in client.fixes(3)}
    assert len(names) == 1
    assert name in (None, *names)
    assert len(certified_fixes(client)) >= 0.7 * len(client.fixes())
    assert np.median([radii_from(place, fix) for fix in certified_fixes(client)]) < 1


def test_a_beacon_whose_mac_rotates_stays_one_device(advertise, start_gateway, client):
    start_gateway("--feed", "openmqttgateway")
    for number in range(3):
        advertise(8, (f"5A:11:22:33:44:0{number}", WORKSHOP, IBEACON))
    decoded = [json.loads(payload) for topic, payload in list(client.messages) if "/BTtoMQTT/" in topic]
    assert {advert["model_id"] for advert in decoded} == {"IBEACON"}
    assert len({advert["id"] for advert in decoded}) == 3
    assert_one_device_at(WORKSHOP, client, BEACON)


def test_two_beacons_that_share_an_id_are_never_one_certified_ghost(advertise, start_gateway, client):
    start_gateway("--feed", "openmqttgateway")
    advertise(30, (MAC, WORKSHOP, IBEACON), (OTHER_MAC, LAB, IBEACON))
    places_by_name = {}
    for fix in certified_fixes(client):
        nearest = min((WORKSHOP, LAB), key=lambda place: radii_from(place, fix))
        assert radii_from(nearest, fix) < 1.5
        places_by_name.setdefault(fix["device"], set()).add(nearest)
    assert places_by_name == {"c47c8d6a1b2e": {WORKSHOP}, "c47c8d6a1b2f": {LAB}}
    assert any(fix["reason"].startswith("shared id") for fix in client.fixes() if fix["device"] == BEACON)


def test_a_tag_that_sends_ibeacon_and_eddystone_is_one_device(advertise, start_gateway, client):
    start_gateway("--feed", "openmqttgateway")
    advertise(8, (MAC, LAB, EDDYSTONE), (MAC, LAB, IBEACON))
    assert_one_device_at(LAB, client)


@pytest.mark.parametrize("name", [MAC, BEACON])
def test_allow_takes_either_id(advertise, start_gateway, client, name):
    start_gateway("--feed", "openmqttgateway", "--allow", name)
    advertise(6, (MAC, LAB, IBEACON), (OTHER_MAC, WORKSHOP, OTHER_IBEACON))
    assert_one_device_at(LAB, client)


@pytest.mark.parametrize("name", [MAC, BEACON])
def test_an_alias_takes_either_id(advertise, start_gateway, client, name):
    start_gateway("--feed", "openmqttgateway", config=f'[aliases]\n"{name}" = "forklift"')
    advertise(6, (MAC, LAB, IBEACON), (MAC, LAB, EDDYSTONE))
    assert_one_device_at(LAB, client, "forklift")


def test_a_gateway_that_signs_off_is_ignored_at_once(theengs, start_gateway, client, site):
    start_gateway("--feed", "openmqttgateway")
    theengs.tell(receiver=site.receivers[2], stop=True)
    healed = client.await_certificate(lambda certificate: certificate["ignored"])
    assert (list(healed["ignored"]), healed["status"]) == ([site.receivers[2]], "certified")
