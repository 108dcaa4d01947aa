"""Decides which devices are announced to Home Assistant, and when they are withdrawn.

A device that the config names stays for good. Any other may be a passer-by, and is withdrawn after it has left. The
longer it was here, the longer it is kept.
"""

import logging
from collections.abc import Collection, Iterator

from surefix._base import SegmentedLru, TokenBucket
from surefix._feeds import Intake
from surefix._gateway.config import Config
from surefix._gateway.home_assistant.device import DAY, TrackedDevice
from surefix._gateway.home_assistant.discovery import ENTITIES, DeviceTopics, Entity, GatewayTopics, slug
from surefix._gateway.home_assistant.recall import Memory
from surefix._gateway.home_assistant.retained import Send

log = logging.getLogger(__name__)

MAX_TRACKED = 200  # each is a device and two entities in Home Assistant's registry
_FIXES_TO_QUALIFY = 3  # most passers-by are gone sooner
_MAX_CANDIDATES = 1000


class Roster:
    """Holds the devices that have been announced. Times are in seconds."""

    def __init__(self, config: Config, topics: GatewayTopics, send: Send) -> None:
        self._topics = topics
        self._send = send
        self._expire_after = config.expire_after
        self._has_allow_list = config.allow is not None
        self._names = _configured_names(config)
        self._named_slugs = {slug(name) for name in self._names}
        self._devices: dict[str, TrackedDevice] = {}
        self._certified_fixes: SegmentedLru[int] = SegmentedLru(_MAX_CANDIDATES)
        self._orphans: dict[str, float] = {}  # found with no memory: when to withdraw each, by slug
        self._is_full = False  # saves a search at every fix of a crowd
        self._possible: Collection[Entity] = ENTITIES  # those that the site can give a state
        self._warnings = TokenBucket(1, 3600.0)  # one an hour

    def __iter__(self) -> Iterator[TrackedDevice]:
        return iter(self._devices.values())

    def find(self, name: str, is_certified: bool, now: float) -> TrackedDevice | None:
        """Return the device called `name`, or None if it is not announced to Home Assistant. Call it for each fix.

        If there is room, a device that the config names is added at its first certified fix, and any other after a few.
        """
        # With an allow-list, only listed devices get fixes. So each counts as named, even if listed by another id.
        is_named = self._has_allow_list or name in self._names
        device = self._devices.get(name)
        if device is None and is_certified and (is_named or self._qualifies(name)):
            if self._free_a_slot(is_named):
                device = self._add(name, now)
            elif self._warnings.take(now):
                log.warning(
                    "Home Assistant is shown at most %d devices, so %r and any further ones are left out. Their fixes "
                    "are still published. Name the devices that matter in `allow`, and no more than that many",
                    MAX_TRACKED,
                    name,
                )
        if device is not None:
            device.is_named = is_named
        return device

    def set_site(self, possible: Collection[Entity], rooms: Collection[str]) -> None:
        """Withdraw every entity that is not `possible` on the site, and stop showing any room but `rooms`."""
        self._possible = possible
        for device in self:
            device.set_site(possible, rooms)

    def restore(self, found: dict[str, Memory | None], now: float) -> None:
        """Take over the devices, by slug, that an earlier run left on the broker."""
        if not found:
            return
        by_slug = {device.topics.slug: device for device in self}
        for device_slug, memory in found.items():
            self._withdraw_impossible(device_slug, memory)
            if device_slug in by_slug:  # this run already tracks it
                if memory is not None:
                    device = by_slug[device_slug]
                    device.keep_for = max(device.keep_for, memory.keep_for)
            elif memory is not None and self._free_a_slot(memory.device in self._names):
                self._add(memory.device, now).restore(memory, self._possible, now)
            else:  # it left no memory, or there is no room for it
                self._adopt_orphan(device_slug, now)

    def tick(self, now: float) -> None:
        """Let devices leave, and withdraw those that have been away for too long."""
        self._is_full = False
        for device in list(self):
            device.tick(now)
            if device.is_forgotten(now):
                self._remove(device)
        for device_slug, deadline in list(self._orphans.items()):
            if now > deadline:
                del self._orphans[device_slug]
                self._withdraw(DeviceTopics(self._topics, device_slug))

    def _qualifies(self, name: str) -> bool:
        """Count a certified fix of an unnamed device, and return whether it has had enough to be announced."""
        count = (self._certified_fixes.get(name) or 0) + 1
        self._certified_fixes.put(name, count)
        return count >= _FIXES_TO_QUALIFY

    def _free_a_slot(self, is_named: bool) -> bool:
        """Return whether one more device may be announced, after withdrawing another if need be.

        A device that the config names may replace any unnamed device. An unnamed device may replace only another
        unnamed one that visited briefly and has left.
        """
        if len(self._devices) < MAX_TRACKED:
            return True
        if self._is_full and (self._has_allow_list or not is_named):
            return False
        replaceable = [device for device in self if not device.is_named]
        if not is_named:
            replaceable = [device for device in replaceable if device.is_away and device.keep_for < DAY]
        if not replaceable:
            self._is_full = True
            return False
        # Replace the device that would be kept for the shortest time. On a tie, take one that is away.
        self._remove(min(replaceable, key=lambda device: (device.keep_for, not device.is_away)))
        return True

    def _add(self, name: str, now: float) -> TrackedDevice:
        """Start tracking the device called `name`, and return it."""
        topics = DeviceTopics(self._topics, slug(name))
        device = TrackedDevice(name, topics, self._send, self._expire_after, now)
        device.is_named = name in self._names
        self._devices[name] = device
        self._orphans.pop(topics.slug, None)
        return device

    def _adopt_orphan(self, device_slug: str, now: float) -> None:
        """Handle a device that an earlier run announced without saving its memory.

        Its name is unknown, so it is shown as unavailable until it is heard, or is withdrawn.
        """
        self._send((DeviceTopics(self._topics, device_slug).available, b"offline", True))
        if device_slug not in self._named_slugs:
            # It gets as long as a passer-by: one `expire_after` to count as away, and one more to be withdrawn.
            self._orphans.setdefault(device_slug, now + 2 * self._expire_after)

    def _withdraw_impossible(self, device_slug: str, memory: Memory | None) -> None:
        """Withdraw a device's entities from an earlier run, if the site no longer has their rooms or georeference."""
        for entity in ENTITIES if memory is None else memory.entities:
            if entity not in self._possible:
                for topic in DeviceTopics(self._topics, device_slug).of_entity(entity):
                    self._send((topic, b"", True))

    def _remove(self, device: TrackedDevice) -> None:
        """Stop tracking a device and delete its topics. It must qualify anew to come back."""
        del self._devices[device.name]
        self._certified_fixes.put(device.name, 0)
        self._withdraw(device.topics)

    def _withdraw(self, topics: DeviceTopics) -> None:
        """Delete a device's retained messages, by publishing an empty one on each of its topics."""
        for topic in topics.in_order_of_withdrawal():
            self._send((topic, b"", True))


def _configured_names(config: Config) -> set[str]:
    """Return the public names of the devices that the config mentions."""
    intake = Intake(config)
    mentioned = [*(config.allow or ()), *config.reference_tags]
    return {*map(intake.configured_name, mentioned), *config.aliases.values()}
