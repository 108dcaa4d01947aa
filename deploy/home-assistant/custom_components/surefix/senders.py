"""Decides which senders are relayed, and under which id. It imports nothing of Home Assistant's.

Most of what a scanner hears comes from strangers' phones, whose addresses change every few minutes. Each new address
would be a new device to Surefix, so only senders that can be recognised again are relayed.
"""

import struct
import uuid
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

_APPLE = 76  # its company id
_IBEACON = struct.Struct(">2s16sHH")  # type and length, uuid, major, minor
_IBEACON_START = b"\x02\x15"
_FIND_MY_START = b"\x12"  # AirTags and others, whose addresses look fixed and are not
_LONGEST_ROTATION = 3600.0  # seconds; an address that is still in use after this is taken to be fixed
_FORGET_AFTER = 900.0  # seconds of silence
_MOST_SENDERS = 10_000


class KnownPhone(Protocol):
    """Describes a phone whose key is known, so that this file needs nothing from Home Assistant."""

    id: str
    name: str

    def owns(self, address: str) -> bool:
        """Return whether the address was made with this phone's key."""


@dataclass(slots=True)
class _Sender:
    """Holds what is known of one address."""

    first_heard: float
    last_heard: float
    is_fixed: bool = False
    is_resolved: bool = False  # whether the present keys have been tried on it
    phone: KnownPhone | None = None
    beacon: str | None = None  # remembered, because a tag's other frames may take its iBeacon frame's place


class Senders:
    """Remembers what is known of each address. `listed` addresses are always relayed. Times are in seconds."""

    def __init__(self, listed: Collection[str]) -> None:
        self._listed = frozenset(listed)
        self._phones: Sequence[KnownPhone] = ()
        self._senders: dict[str, _Sender] = {}

    def refresh(self, phones: Sequence[KnownPhone], now: float) -> None:
        """Take the present list of phones, and forget the addresses that have fallen silent."""
        senders = self._senders.items()
        self._senders = {address: sender for address, sender in senders if now - sender.last_heard < _FORGET_AFTER}
        if phones != self._phones:
            self._phones = phones
            for sender in self._senders.values():
                sender.is_resolved = False

    def identify(
        self, address: str, details: Any, manufacturer_data: Mapping[int, bytes], now: float
    ) -> dict[str, str] | None:
        """Return the fields that name an advert's sender, or None if it is not relayed.

        `details` is what the scanner says of the device, which may include the type of its address.
        """
        sender = self._senders.get(address) or _Sender(now, now)
        sender.last_heard = now
        if len(self._senders) < _MOST_SENDERS:
            self._senders[address] = sender
        if not sender.is_resolved:
            sender.is_resolved = True
            sender.phone = self._owner_of(address)
        if sender.phone:
            return {"id": sender.phone.id, "name": sender.phone.name}

        apple_data = manufacturer_data.get(_APPLE, b"")
        sender.beacon = _ibeacon_id(apple_data) or sender.beacon
        if sender.beacon:
            return {"id": sender.beacon, "mac": address}
        if address in self._listed:
            return {"id": address}
        if apple_data.startswith(_FIND_MY_START):
            return None
        # The Bluetooth standard gives rotating addresses a first bit of 0. Many fixed ones start so too.
        cannot_rotate = address[0] > "7" or _is_public(details)
        has_lasted = now - sender.first_heard > _LONGEST_ROTATION
        sender.is_fixed |= cannot_rotate or has_lasted
        return {"id": address} if sender.is_fixed else None

    def _owner_of(self, address: str) -> KnownPhone | None:
        if address[0] not in "4567":
            return None
        return next((phone for phone in self._phones if phone.owns(address)), None)


def _ibeacon_id(apple_data: bytes) -> str | None:
    if not apple_data.startswith(_IBEACON_START) or len(apple_data) < _IBEACON.size:
        return None
    _, family, major, minor = _IBEACON.unpack_from(apple_data)
    return f"{uuid.UUID(bytes=family)}-{major}-{minor}"


def _is_public(details: Any) -> bool:
    """Return whether the scanner says that the address is a public one, which never changes. A Shelly never says."""
    if not isinstance(details, Mapping):
        return False
    return details.get("address_type") == 0 or details.get("props", {}).get("AddressType") == "public"
