"""Home Assistant discovery: per device a tracker and a room sensor, and one drift sensor.

Home Assistant reads a missing `gps_accuracy` as 0, so without a certified fix a device's entities are
made unavailable rather than updated.
"""

import hashlib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import msgspec

from surefix._base import SegmentedLru
from surefix._drift import Drift
from surefix._gateway.config import Config
from surefix._gateway.home_assistant.rooms import SteadyRoom
from surefix._geometry import metres_per_degree
from surefix._locate import Engine, Fix
from surefix._mqtt import Outgoing

MAX_TRACKED = 200
_FIXES_TO_QUALIFY = 3  # without an allow-list; passers-by must not fill Home Assistant's registry
_SECONDS_BETWEEN_MOVES = 5.0
_REAL_CHANGE = 0.25  # of the radius
_BIRTH_TOPIC = "homeassistant/status"


def slug(name: str) -> str:
    """Letters, digits and `_`. The hash keeps apart names that differ only in other characters."""
    return f"{re.sub('[^a-z0-9]+', '_', name.lower())[:40]}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"


@dataclass
class _Tracked:
    slug: str
    room: SteadyRoom = field(default_factory=SteadyRoom)
    told: dict[str, bytes] = field(default_factory=dict)  # by topic
    circle: tuple[float, float, float] | None = None
    moved_at: float = 0.0
    seen_at: float = 0.0


class HomeAssistant:
    def __init__(self, config: Config, send: Callable[[Outgoing], None]) -> None:
        self._send, self._prefix = send, config.prefix
        self._node, self._base = slug(config.prefix), f"{config.prefix}/ha"
        self._alone = not (config.share or config.shard)
        self._fixes_needed = _FIXES_TO_QUALIFY if config.allow is None else 1
        self._candidates: SegmentedLru[int] = SegmentedLru(1000)
        self._devices: dict[str, _Tracked] = {}
        self._gateway = _Tracked("drift")
        self._restarted = False
        self.subscriptions = [_BIRTH_TOPIC, f"{self._base}/+/available"]

    def receive(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Whether the message was ours to read."""
        if topic == _BIRTH_TOPIC:
            self._restarted |= payload == b"online" and not retained
            return True
        if not topic.startswith(self._base + "/"):
            return False
        # A gateway that was killed leaves its devices marked available.
        known = any(topic in device.told for device in self._devices.values()) if retained else True
        if payload == b"online" and self._alone and not known:
            self._send((topic, b"offline", True))
        return True

    def announce(self) -> None:
        for tracked in (self._gateway, *self._devices.values()):
            for topic, payload in tracked.told.items():
                self._send((topic, payload, True))

    def set_drift(self, drift: Drift | None) -> None:
        topic = f"{self._base}/drift"
        self._tell(
            self._gateway,
            f"homeassistant/binary_sensor/{self._node}/drift/config",
            {
                "name": "Drift",
                "unique_id": f"{self._node}_drift",
                "device_class": "problem",
                "state_topic": topic,
                "json_attributes_topic": f"{topic}/details",
                "availability_topic": f"{self._prefix}/status",
                "device": {"identifiers": [self._node], "name": f"Surefix gateway ({self._prefix})"},
            },
        )
        self._tell(
            self._gateway,
            f"{topic}/details",
            {"reason": drift and drift.reason, "advice": drift and drift.advice},
        )
        self._tell(self._gateway, topic, b"ON" if drift else b"OFF")
        for tracked in self._devices.values() if drift else ():
            self._make_unavailable(tracked)

    def update(self, device: str, fix: Fix, engine: Engine, now: float) -> None:
        tracked = self._devices.get(device) or (self._admit(device) if fix.certified else None)
        if tracked is None:
            return
        tracked.seen_at = now
        if not fix.certified or fix.radius is None:
            self._make_unavailable(tracked)
            return
        topic = f"{self._base}/{tracked.slug}"
        if fix.latitude is not None and fix.longitude is not None:
            circle = fix.latitude, fix.longitude, fix.radius
            if tracked.circle is None or (
                now - tracked.moved_at >= _SECONDS_BETWEEN_MOVES and _differ(tracked.circle, circle)
            ):
                tracked.circle, tracked.moved_at = circle, now
                self._discover(device, tracked, "device_tracker", "Position", json_attributes_topic=f"{topic}/position")
                self._tell(
                    tracked,
                    f"{topic}/position",
                    dict(zip(("latitude", "longitude", "gps_accuracy"), circle, strict=True)),
                )
        if engine.site and engine.site.rooms:
            room = tracked.room.update(fix, engine.site, engine.bundle.settings.frame)
            self._discover(device, tracked, "sensor", "Room", state_topic=f"{topic}/room")
            self._tell(tracked, f"{topic}/room", (room or "elsewhere").encode())
        self._tell(tracked, f"{topic}/available", b"online")

    def tick(self, silent_before: float) -> None:
        if self._restarted:
            self._restarted = False
            self.announce()
        for tracked in self._devices.values():
            if tracked.seen_at < silent_before:
                self._make_unavailable(tracked)

    def _admit(self, device: str) -> _Tracked | None:
        self._candidates.put(device, count := (self._candidates.get(device) or 0) + 1)
        if count < self._fixes_needed or len(self._devices) >= MAX_TRACKED:
            return None
        return self._devices.setdefault(device, _Tracked(slug(device)))

    def _make_unavailable(self, tracked: _Tracked) -> None:
        tracked.circle = None
        self._tell(tracked, f"{self._base}/{tracked.slug}/available", b"offline")

    def _discover(self, device: str, tracked: _Tracked, component: str, name: str, **topics: str) -> None:
        topic = f"homeassistant/{component}/{self._node}/{tracked.slug}/config"
        if topic not in tracked.told:
            availability = [
                {"topic": f"{self._prefix}/status"},
                {"topic": f"{self._base}/{tracked.slug}/available"},
            ]
            config = {
                "name": name,
                "unique_id": f"{self._node}_{tracked.slug}_{name.lower()}",
                "availability": availability,
                "availability_mode": "all",
                "device": {"identifiers": [f"{self._node}_{tracked.slug}"], "name": device},
            }
            self._tell(tracked, topic, config | topics)

    def _tell(self, tracked: _Tracked, topic: str, value: bytes | dict[str, Any]) -> None:
        payload = value if isinstance(value, bytes) else msgspec.json.encode(value)
        if tracked.told.get(topic) != payload:
            tracked.told[topic] = payload
            self._send((topic, payload, True))


def _differ(old: tuple[float, float, float], new: tuple[float, float, float]) -> bool:
    east, north = metres_per_degree(old[0])
    moved = math.hypot((new[0] - old[0]) * north, (new[1] - old[1]) * east)
    return max(moved, abs(new[2] - old[2])) > _REAL_CHANGE * old[2]
