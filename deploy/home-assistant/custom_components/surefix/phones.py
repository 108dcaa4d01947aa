"""Recognises the phones and watches whose keys the Private BLE Device integration holds. No key leaves this file."""

import re
from dataclasses import dataclass, field

from bluetooth_data_tools import get_cipher_for_irk, resolve_private_address
from homeassistant.config_entries import ConfigEntry
from homeassistant.core import HomeAssistant
from homeassistant.helpers import device_registry
from homeassistant.util import slugify

_KEY_DIGITS_SHOWN = 6  # Home Assistant puts this much of the key in a device's default name
_LONGEST_NAME = 48


@dataclass(frozen=True)
class Phone:
    """Holds a phone whose key Home Assistant has. Its `id` never changes, and its `name` is unique."""

    id: str
    name: str
    key: bytes = field(repr=False)

    def owns(self, address: str) -> bool:
        """Return whether a resolvable private address was made with this phone's key."""
        return resolve_private_address(get_cipher_for_irk(self.key), address)


def known_phones(hass: HomeAssistant) -> list[Phone]:
    """Return a phone for each enabled entry. Of two with one name, the older keeps it and the newer gets a suffix."""
    phones: list[Phone] = []
    for entry in hass.config_entries.async_entries("private_ble_device", include_disabled=False, include_ignore=False):
        entry_id = entry.entry_id.lower()
        name = _given_name(hass, entry)
        if not name or any(phone.name == name for phone in phones):
            name = f"{name or 'phone'}_{entry_id[-6:]}"
        phones.append(Phone(f"phone-{entry_id}", name, bytes.fromhex(entry.data["irk"])))
    return phones


def _given_name(hass: HomeAssistant, entry: ConfigEntry) -> str:
    """Return the name of the entry's device or else its title, unless that gives away a key or an address."""
    devices = device_registry.async_entries_for_config_entry(device_registry.async_get(hass), entry.entry_id)
    for name in (*(device.name_by_user for device in devices), entry.title):
        slug = slugify(name)
        is_address = re.fullmatch("([0-9a-f]{2}_){5}[0-9a-f]{2}", slug)
        if slug and not is_address and entry.data["irk"][:_KEY_DIGITS_SHOWN].lower() not in slug:
            return slug[:_LONGEST_NAME]
    return ""
