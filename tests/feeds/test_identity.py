"""Which tag is which, through the gateway's core."""

import itertools
import json
import math
from collections import defaultdict

import numpy as np
import pytest

from support import Bench, heard
from surefix._feeds import FEEDS, Intake
from surefix._gateway.config import Config

WORKSHOP = (5, 3)
LAB = (25, 15)
MAC = "c47c8d6a1b2e"
OTHER_MAC = "c47c8d6a1b2f"
UUID = "e2c56db5dffb48d2b060d0f5a71096e0"
BEACON = f"{UUID}-1-7"
PHONES = "apple:1005:9-26"


def private_mac(number):
    return f"5a11223344{number:02x}"


def ibeacon(receiver, mac, rssi):
    return f"home/{receiver}/BTtoMQTT/{mac}", {"id": mac, "rssi": rssi, "uuid": UUID, "major": 1, "minor": 7}


def eddystone(receiver, mac, rssi):
    return f"home/{receiver}/BTtoMQTT/{mac}", {"id": mac, "rssi": rssi}


def minew(receiver, mac, rssi):
    entry = {"mac": mac, "rssi": rssi, "ibeaconUuid": UUID, "ibeaconMajor": 1, "ibeaconMinor": 7}
    return f"/gw/{receiver}/status", [entry]


def espresense(name):
    return lambda receiver, mac, rssi: (f"espresense/devices/{name}/{receiver}", {"id": name, "mac": mac, "rssi": rssi})


class Air(Bench):
    def __init__(self, bundle, site, **config):
        super().__init__(bundle, feeds=FEEDS, **config)
        self._site = site

    def advertise(self, seconds, *tags):
        """Each tag is a MAC, a place and a frame. They advertise once a second."""
        fixes = []
        for _ in range(seconds):
            for mac, place, frame in tags:
                for receiver, rssi in heard(self._site.scans(np.array([place], float))[0]).items():
                    self.send(*frame(receiver, mac, rssi))
            fixes += self.run(1)
        return fixes


def certified_places(fixes):
    """By device: the places that its certified fixes are of, with None for a ghost."""
    places = defaultdict(set)
    for fix in fixes:
        if fix["certified"]:
            nearest = min(WORKSHOP, LAB, key=lambda place: math.dist(place, (fix["x"], fix["y"])))
            is_near = math.dist(nearest, (fix["x"], fix["y"])) < 7
            places[fix["device"]].add(nearest if is_near else None)
    return places


@pytest.mark.parametrize(
    ("frame", "name", "macs"),
    [
        (ibeacon, BEACON, (MAC, OTHER_MAC)),
        (espresense(PHONES), PHONES, (private_mac(0), private_mac(1))),
        (espresense("keys"), "keys", (MAC, OTHER_MAC)),
    ],
)
def test_two_tags_that_share_an_id_are_uncertified_and_then_two_devices(bundle, site, frame, name, macs):
    fixes = Air(bundle, site).advertise(40, (macs[0], WORKSHOP, frame), (macs[1], LAB, frame))
    assert certified_places(fixes) == {macs[0]: {WORKSHOP}, macs[1]: {LAB}}
    assert {fix["reason"].partition(":")[0] for fix in fixes if fix["device"] == name} == {"shared id"}


def test_without_their_macs_the_same_two_tags_would_be_a_ghost(bundle, site):
    frame = espresense(PHONES)
    fixes = Air(bundle, site).advertise(5, ("", WORKSHOP, frame), ("", LAB, frame))
    assert None in certified_places(fixes)[PHONES]


def test_a_twin_that_passes_by_leaves_no_trace_in_the_certified_fixes(bundle, site):
    air = Air(bundle, site)
    tag = (MAC, WORKSHOP, ibeacon)
    fixes = air.advertise(10, tag) + air.advertise(15, tag, (OTHER_MAC, LAB, ibeacon))
    after = air.advertise(4, tag)
    assert certified_places(fixes + after) == {BEACON: {WORKSHOP}}
    assert after[-1]["certified"]


def test_a_third_tag_never_gets_a_name_that_two_have_shared(bundle, site):
    air = Air(bundle, site, aliases={BEACON: "forklift"})
    twins = [(MAC, WORKSHOP, ibeacon), (OTHER_MAC, LAB, ibeacon)]
    air.advertise(25, *twins)
    fixes = air.advertise(3, ("c47c8d6a1b30", LAB, ibeacon))
    assert {fix["device"] for fix in fixes} == {"c47c8d6a1b30"}
    assert air.gateway.intake.identities.shared == {"forklift"}


def test_twins_that_the_config_knows_by_mac_are_certified_from_the_start(bundle, site):
    air = Air(bundle, site, aliases={MAC: "forklift", OTHER_MAC: "cart"})
    fixes = air.advertise(3, (MAC, WORKSHOP, ibeacon), (OTHER_MAC, LAB, ibeacon))
    assert all(fix["certified"] for fix in fixes)
    assert certified_places(fixes) == {"forklift": {WORKSHOP}, "cart": {LAB}}


@pytest.mark.parametrize(
    ("frame", "name"),
    [(ibeacon, BEACON), (minew, BEACON), (espresense(PHONES), PHONES), (espresense("phone:ada"), "phone:ada")],
)
@pytest.mark.parametrize("overlap", [0, 6])
def test_a_tag_whose_mac_rotates_stays_one_device(bundle, site, frame, name, overlap):
    air = Air(bundle, site)
    tags = [(private_mac(number), LAB, frame) for number in range(4)]
    fixes = air.advertise(25, tags[0])
    for old, new in itertools.pairwise(tags):
        fixes += air.advertise(overlap, new, old) + air.advertise(25, new)
    assert {fix["device"] for fix in fixes} == {name}
    assert sum(not fix["certified"] for fix in fixes) <= 3 * (overlap + 1)


def test_no_report_of_one_mac_stands_in_for_another_in_a_certified_scan(bundle, site):
    air = Air(bundle, site)
    air.gateway.windower.hold = 10
    air.advertise(3, (MAC, WORKSHOP, ibeacon))

    def by_four_receivers(receiver, mac, rssi):
        return ibeacon(receiver, mac, rssi) if receiver in ("ap07", "ap10", "ap11", "ap12") else ("elsewhere", {})

    fixes = air.advertise(3, (OTHER_MAC, LAB, by_four_receivers))
    assert [(fix["certified"], fix["heard"] <= 4) for fix in fixes] == [(False, False), (True, True), (True, True)]


def test_a_twin_whose_first_reading_is_junk_is_still_kept_out(bundle, site):
    air = Air(bundle, site)
    for receiver in ("ap01", "ap02", "ap06"):
        air.send(*ibeacon(receiver, MAC, -45))
    air.send(*ibeacon("ap12", OTHER_MAC, 127))
    assert certified_places(air.advertise(1, (OTHER_MAC, LAB, ibeacon))) == {BEACON: {LAB}}


def test_an_enrolled_phone_with_two_macs_at_once_keeps_its_name_and_is_no_mix(bundle, site):
    air = Air(bundle, site, allow=("phone:ada",))
    frame = espresense("phone:ada")
    first = (private_mac(0), WORKSHOP, frame)
    second = (private_mac(1), LAB, frame)
    assert certified_places(air.advertise(40, first, second)) == {"phone:ada": {WORKSHOP}}
    assert certified_places(air.advertise(20, second)) == {"phone:ada": {LAB}}


def test_a_phone_that_is_known_by_its_key_may_use_any_macs(bundle, site):
    frame = espresense("irk:" + "5a" * 16)
    fixes = Air(bundle, site).advertise(25, (private_mac(0), LAB, frame), (private_mac(1), LAB, frame))
    assert all(fix["certified"] for fix in fixes)
    assert len({fix["device"] for fix in fixes}) == 1


@pytest.mark.parametrize(
    ("frames", "name"),
    [
        ((eddystone, ibeacon), BEACON),
        ((ibeacon, eddystone), BEACON),
        ((minew, ibeacon), BEACON),
        ((espresense("eddy:0011-2233"), espresense("iBeacon:ab-1-7"), espresense(MAC)), "iBeacon:ab-1-7"),
    ],
)
def test_all_the_frames_of_one_tag_are_one_device(bundle, site, frames, name):
    air = Air(bundle, site)
    fixes = air.advertise(3, *[(MAC, LAB, frame) for frame in frames]) + air.advertise(3, (MAC, LAB, frames[0]))
    assert [(fix["device"], fix["certified"]) for fix in fixes] == [(name, True)] * 6


@pytest.mark.parametrize("frame", [ibeacon, minew])
@pytest.mark.parametrize(
    ("config", "name"),
    [
        ({"allow": ("C4:7C:8D:6A:1B:2E",)}, MAC),
        ({"allow": (BEACON.upper(),)}, BEACON),
        ({"allow": ("forklift",), "aliases": {"C4-7C-8D-6A-1B-2E": "forklift"}}, "forklift"),
        ({"allow": (MAC,), "aliases": {BEACON: "forklift"}}, "forklift"),
        ({"allow": (BEACON,), "aliases": {MAC: "forklift"}}, "forklift"),
        ({"allow": ("forklift",), "aliases": {UUID: "forklift"}}, "forklift"),
    ],
)
def test_allow_and_aliases_take_any_id_of_a_tag(bundle, site, frame, config, name):
    tags = [(MAC, LAB, eddystone), (MAC, LAB, frame), (OTHER_MAC, WORKSHOP, eddystone)]
    assert certified_places(Air(bundle, site, **config).advertise(3, *tags)) == {name: {LAB}}


def test_a_flood_of_strangers_is_bounded_and_does_not_unlink_a_tag():
    intake = Intake(Config(feeds=FEEDS))

    def name_of(topic, payload):
        return intake.parse(topic, json.dumps(payload).encode(), 0.0)[0].device

    for _ in range(2):
        name_of(*ibeacon("hall", MAC, -60))
    for number in range(10_000):
        name_of(*espresense(f"md:{number}")("hall", f"{number:012x}", -60))
    assert len(intake.identities._tags) == len(intake.identities._uses) == 2001
    assert name_of(*eddystone("hall", MAC, -60)) == BEACON
