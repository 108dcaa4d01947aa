"""Joins the gateway to Home Assistant: fixes and the certificate go in, retained messages come out."""

from collections.abc import Mapping
from typing import NamedTuple

from surefix._drift import Drift
from surefix._gateway.config import Config
from surefix._gateway.home_assistant.discovery import BIRTH_TOPIC, Entity, GatewayTopics
from surefix._gateway.home_assistant.occupancy import OccupancySensors
from surefix._gateway.home_assistant.recall import Recall
from surefix._gateway.home_assistant.retained import RetainedTopics, Send
from surefix._gateway.home_assistant.roster import Roster
from surefix._geometry import Site
from surefix._locate import Engine, FixRecord


class _SiteShape(NamedTuple):
    """Holds the site and the coordinate system, which decide the entities that can exist."""

    site: Site | None
    crs: str


class HomeAssistant:
    """Keeps Home Assistant's entities up to date, through messages handed to `send`. Times are in seconds."""

    def __init__(self, config: Config, send: Send) -> None:
        self._topics = GatewayTopics(config.prefix)
        self._retained = RetainedTopics(send)
        self._recall = Recall(self._topics, send)
        self._roster = Roster(config, self._topics, send)
        self._occupancy = OccupancySensors(self._topics, send)
        self._layout: _SiteShape | None = None
        self._has_room_lists = not config.share or bool(config.shard)
        self._is_only_worker = not (config.share or config.shard)
        self._is_withdrawn = False
        self._has_restarted = False
        self._is_ready = False
        self.subscriptions = [BIRTH_TOPIC, *self._recall.subscriptions]

    @property
    def is_ready(self) -> bool:
        """Return whether the retained messages are up to date, so that the gateway may say that it is online."""
        return self._is_ready

    def connected(self) -> None:
        """Start reading what the broker has retained. Call this at every connection, once subscribed."""
        self._is_ready = False
        self._recall.start()

    def receive(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Take a message if it is meant for this bridge, and return whether it was."""
        if topic == BIRTH_TOPIC:
            # A live `online` on this topic means that Home Assistant has just started.
            self._has_restarted |= payload == b"online" and not retained
            return True
        if not topic.startswith(f"{self._topics.base}/"):
            return False
        self._recall.receive(topic, payload, retained)
        return True

    def set_health(self, drift: Drift | None, ignored: Mapping[str, str], widening: float) -> None:
        """Show why the certificate is withdrawn, if it is, and each ignored receiver with the reason."""
        topics = self._topics
        details = {"reason": drift.reason if drift else None, "advice": drift.advice if drift else None}
        self._retained.set(topics.drift_details, details)
        self._retained.set(topics.drift, b"ON" if drift else b"OFF")
        self._retained.set(topics.ignored_details, {"receivers": dict(ignored), "widening": widening})
        self._retained.set(topics.ignored, len(ignored))
        for topic, entry in topics.entries():
            self._retained.set(topic, entry)
        self._is_withdrawn = drift is not None

    def observe(self, name: str, fix: FixRecord, engine: Engine, now: float) -> None:
        """Update the entities of the device called `name` from one of its fixes, certified or not."""
        # A notice of expiry, or a phone's scan from another building, is no sign that the device is here.
        if fix.heard == 0:
            return
        device = self._roster.find(name, fix.certified, now)
        if device is None:
            return
        device.observe(fix, engine, now)
        # The device is shown as away, but has a position again. While the certificate is withdrawn, no fix can be
        # certified to show it as present, so it is shown as unavailable instead of staying `not_home`.
        if self._is_withdrawn and device.is_away and fix.radius is not None:
            device.make_unavailable(now)

    def tick(self, engine: Engine, now: float) -> None:
        """Publish what has come due. Call this several times a second while connected."""
        if not self._recall.is_complete(now):
            return
        self._follow_site(engine)
        self._occupancy.withdraw_others(self._recall.take_rooms())
        found_devices = self._recall.take()
        # With several workers, a device found on the broker may belong to another worker, so none is taken over.
        if self._is_only_worker:
            self._roster.restore(found_devices, now)
        for device in self._roster:
            if not self._is_ready:  # this is the first tick after connecting
                device.resume(now)
            if self._is_withdrawn and not device.is_away:  # no fix can be certified now
                device.make_unavailable(now)
        self._roster.tick(now)
        if self._has_restarted or not self._is_ready:
            self._repeat()
        self._has_restarted = False
        self._is_ready = True

    def _follow_site(self, engine: Engine) -> None:
        """Withdraw the entities that a changed site file can no longer give a state, and announce its rooms."""
        layout = _SiteShape(engine.site, engine.bundle.settings.frame.crs)
        if layout == self._layout:
            return
        self._layout = layout
        site = layout.site
        rooms = list(dict.fromkeys(room.name for room in site.rooms)) if site else []
        entities: list[Entity] = ["Room"] if rooms else []
        if layout.crs != "local" or (site and site.georeference):
            entities.append("Position")
        self._roster.set_site(entities, rooms)
        self._occupancy.set_rooms(rooms if self._has_room_lists else [])

    def _repeat(self) -> None:
        """Publish all retained messages again, in case the broker has lost them or Home Assistant has restarted."""
        self._retained.repeat()
        self._occupancy.repeat()
        for device in self._roster:
            device.repeat()
