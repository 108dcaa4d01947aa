"""Reads back what an earlier run left on the broker.

The broker's retained messages are the only memory of which devices Home Assistant knows. They arrive
just after subscribing, and MQTT does not mark their end. So the gateway sends itself a message, which
the broker queues behind them.
"""

import re
from contextlib import suppress
from typing import Annotated, Literal

import msgspec

from surefix._gateway.home_assistant.discovery import Entity, GatewayTopics, slug
from surefix._gateway.home_assistant.retained import Send

_ECHO_SECONDS = 2.0  # how long to wait for the marker, which access rules may have dropped
_MAX_FOUND = 10_000  # bounds memory. The rest are found at the next connection
_SLUG = re.compile("[a-z0-9_]{0,40}_[0-9a-f]{8}")

_Seconds = Annotated[int, msgspec.Meta(ge=0, le=10**10)]


class Memory(msgspec.Struct, frozen=True):
    """Holds what a restarted gateway needs to know of a device."""

    version: Literal[1]
    device: str
    entities: tuple[Entity, ...]
    keep_for: _Seconds  # how long it may be away before it is withdrawn
    away_for: _Seconds | None  # None unless it has left


class RoomsMemory(msgspec.Struct, frozen=True):
    """Lists the rooms that have an occupancy sensor, so that a restarted gateway can withdraw deleted ones."""

    version: Literal[1]
    slugs: tuple[str, ...]


class Recall:
    """Collects the retained messages that say which devices and rooms Home Assistant knows."""

    def __init__(self, topics: GatewayTopics, send: Send) -> None:
        self._base = topics.base
        self._marker_topic = f"{topics.base}/marker"
        self._rooms_topic = topics.rooms_memory
        self._send = send
        self._room_slugs: list[str] = []
        self._found: dict[str, Memory | None] = {}
        self._is_echoed = False
        self._deadline: float | None = None
        self.subscriptions = [
            f"{self._base}/+/available",
            f"{self._base}/+/memory",
            self._rooms_topic,
            self._marker_topic,
        ]

    def start(self) -> None:
        """Send the marker message, whose echo shows that all retained messages have come. Call this once subscribed."""
        self._is_echoed = False
        self._deadline = None
        self._send((self._marker_topic, b"end of retained messages", False))

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        """Note the marker's echo, or the rooms or the device that a retained message from an earlier run names."""
        if not retained:
            self._is_echoed |= topic == self._marker_topic
            return
        if topic == self._rooms_topic:
            with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
                rooms = msgspec.json.decode(payload, type=RoomsMemory)
                self._room_slugs = list(filter(_SLUG.fullmatch, rooms.slugs))
            return
        # Any other topic is a device's: <base>/<slug>/available or <base>/<slug>/memory.
        device_slug, _, leaf = topic.removeprefix(f"{self._base}/").partition("/")
        if not _SLUG.fullmatch(device_slug) or len(self._found) >= _MAX_FOUND:
            return
        self._found.setdefault(device_slug, None)
        if leaf == "memory":
            with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
                memory = msgspec.json.decode(payload, type=Memory)
                if slug(memory.device) == device_slug:
                    self._found[device_slug] = memory

    def is_complete(self, now: float) -> bool:
        """Return whether all the retained messages have come, or have had long enough."""
        if self._deadline is None:
            self._deadline = now + _ECHO_SECONDS
        return self._is_echoed or now >= self._deadline

    def take(self) -> dict[str, Memory | None]:
        """Return the devices found since the last call, by slug, with None where no memory could be read."""
        found = self._found
        self._found = {}
        return found

    def take_rooms(self) -> list[str]:
        """Return the slugs of the rooms found since the last call."""
        found = self._room_slugs
        self._room_slugs = []
        return found
