"""What the config says of devices and receivers: which are tracked, and what each is called."""

import hashlib
from collections.abc import Iterable

from surefix._feeds.config import FeedConfig
from surefix._signals import ibeacon_uuid, receiver_key

_HASH_DIGITS = 12  # as many as a MAC has


class Names:
    """Looks ids up in the config. Letter case is ignored, and a MAC or an iBeacon id matches in any spelling."""

    def __init__(self, config: FeedConfig) -> None:
        self._aliases = {_key(device): alias for device, alias in config.aliases.items()}
        self._receiver_aliases = {receiver_key(new): old for new, old in config.receiver_aliases.items()}
        self._listed = {_key(device) for device in (*(config.allow or ()), *config.reference_tags)}
        self._allows_all = config.allow is None
        self.renames_receivers = bool(self._receiver_aliases)

    def public(self, device: str) -> str:
        """Return the name under which the device with this id is published."""
        device = _without_secret(device)
        return self._aliases.get(receiver_key(device), device) if self._aliases else device

    def has_alias(self, device: str) -> bool:
        """Return whether the config gives this id an alias."""
        return bool(self._aliases) and _key(device) in self._aliases

    def is_listed(self, device: str) -> bool:
        """Return whether `allow` or `reference_tags` holds this id."""
        return bool(self._listed) and _key(device) in self._listed

    def allows(self, ids: Iterable[str]) -> bool:
        """Return whether a device is tracked, by any of its ids, their aliases or its iBeacon uuid."""
        return self._allows_all or any(map(self._admits, ids))

    def receiver(self, name: str) -> str:
        """Return the name that a receiver had in the survey."""
        return self._receiver_aliases.get(receiver_key(name), name) if self.renames_receivers else name

    def _admits(self, device: str) -> bool:
        spellings = (device, self.public(device), ibeacon_uuid(device))
        return any(self.is_listed(spelling) for spelling in spellings if spelling)


def _without_secret(device: str) -> str:
    """Return an id that is safe to publish. An `irk:` id holds the key that unmasks a phone, so it is hashed."""
    if "irk:" not in device.lower():
        return device
    return "irk-" + hashlib.sha256(device.strip().lower().encode()).hexdigest()[:_HASH_DIGITS]


def _key(device: str) -> str:
    return receiver_key(_without_secret(device))
