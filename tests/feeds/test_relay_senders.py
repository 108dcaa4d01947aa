"""Which senders the Home Assistant integration relays. `.ci/peers` runs the whole integration in the real program."""

import runpy
from dataclasses import dataclass

import pytest

from support import ROOT

Senders = runpy.run_path(str(ROOT / "deploy/home-assistant/custom_components/surefix/senders.py"))["Senders"]
ROTATING = "5A:11:22:33:44:55"
STATIC = "C4:7C:8D:6A:1B:2E"
IBEACON = {76: bytes.fromhex("0215e2c56db5dffb48d2b060d0f5a71096e0010000ffc5")}


@dataclass
class Phone:
    id: str = "phone-1"
    name: str = "ada"

    def owns(self, address):
        return address == ROTATING


@pytest.mark.parametrize(
    ("address", "details", "data", "is_relayed"),
    [
        (STATIC, {}, {}, True),
        (STATIC, {}, {76: b"\x12\x19"}, False),
        (ROTATING, {"address_type": 1}, {76: b"\x10\x05"}, False),
        (ROTATING, {}, {76: b"\x02\x15 cut short"}, False),
        ("2A:11:22:33:44:55", None, {}, False),
        ("7C:2F:80:00:00:01", {"address_type": 0}, {}, True),
        ("7C:2F:80:00:00:01", {"props": {"AddressType": "public"}}, {}, True),
        ("7C:2F:80:00:00:02", {}, {}, True),
    ],
)
def test_only_a_fixed_or_listed_address_is_relayed(address, details, data, is_relayed):
    sender = Senders(["7C:2F:80:00:00:02"]).identify(address, details, data, 0)
    assert sender == ({"id": address} if is_relayed else None)


def test_an_address_that_outlasts_any_rotation_is_fixed_unless_it_fell_silent():
    senders = Senders([])
    for now in range(0, 3700, 60):
        senders.refresh([], now)
        steady = senders.identify(ROTATING, {}, {}, now)
        if now in (0, 3660):
            returning = senders.identify("6B:00:00:00:00:01", {}, {}, now)
    assert (steady, returning) == ({"id": ROTATING}, None)


def test_a_beacon_keeps_its_id_through_its_other_frames_until_its_key_is_known():
    senders = Senders([])
    expected = {"id": "e2c56db5-dffb-48d2-b060-d0f5a71096e0-256-255", "mac": ROTATING}
    assert [senders.identify(ROTATING, {}, data, 0) for data in (IBEACON, {76: b"\x10\x05"})] == [expected] * 2
    senders.refresh([Phone()], 1)
    assert senders.identify(ROTATING, {}, IBEACON, 1) == {"id": "phone-1", "name": "ada"}
