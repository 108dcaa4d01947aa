"""One device as Home Assistant sees it: located, away, or unavailable.

Home Assistant acts on each message by itself, so their order matters. States are set before a device
is made available, which keeps an old state from showing even for an instant.
"""

import math
from collections.abc import Collection

from surefix._gateway.home_assistant.discovery import DeviceTopics, Entity
from surefix._gateway.home_assistant.recall import Memory
from surefix._gateway.home_assistant.retained import RetainedTopics, Send
from surefix._gateway.home_assistant.steady import SteadyPlace
from surefix._locate import Engine, FixRecord

DAY = 86_400.0

# A run of uncertified fixes changes what is shown only once it has reached both of these limits. Brief trouble, such as
# a lost report or a person blocking the signal, ends sooner.
_UNCERTIFIED_SECONDS = 60.0
_UNCERTIFIED_FIXES = 3
# For each hour that an unnamed device has been present, its entities are kept for one day after it leaves. So a
# resident's entities survive a holiday, while those of a rotating MAC address are soon withdrawn.
_ABSENCE_PER_PRESENCE = 24.0
_LONGEST_ABSENCE = 30 * DAY
_MEMORY_SECONDS = 600.0  # how far behind the broker's memory may be when the gateway is killed

_NOT_HOME = "not_home"
_UNKNOWN = "None"  # Home Assistant's word. A tracker in this state takes its zone from its coordinates
_NO_ROOM = "elsewhere"


class TrackedDevice:
    """Publishes one device's entities and their states. Times are the core's own clock, in seconds."""

    def __init__(self, name: str, topics: DeviceTopics, send: Send, expire_after: float, now: float) -> None:
        self.name = name
        self.topics = topics
        self.is_named = False  # by the config, so it is never withdrawn
        self.keep_for = 0.0
        self._retained = RetainedTopics(send)
        self._expire_after = expire_after
        self._entities: list[Entity] = []
        self._place: SteadyPlace | None = None  # None unless located
        self._arrived_at = now
        self._heard_at = now
        self._left_at: float | None = None
        self._uncertified_since = now
        self._uncertified_fixes = 0
        self._memory_published_at = -math.inf

    @property
    def is_away(self) -> bool:
        """Return whether the device is shown as `not_home`."""
        return self._left_at is not None

    def is_forgotten(self, now: float) -> bool:
        """Return whether the device has been away for so long that its entities should be withdrawn."""
        if self.is_named or self._left_at is None:
            return False
        return now - self._left_at > max(self.keep_for, self._expire_after)

    def restore(self, memory: Memory, possible: Collection[Entity], now: float) -> None:
        """Take up the state that an earlier run saved.

        A device that was at home then may have left since, so it is shown as unavailable.
        """
        self.keep_for = memory.keep_for
        for entity in memory.entities:
            if entity in possible:
                self._announce(entity)
        if memory.away_for is None:
            self.make_unavailable(now)
        else:
            self._show_away(now - memory.away_for)

    def set_site(self, possible: Collection[Entity], rooms: Collection[str]) -> None:
        """Withdraw the entities that are not `possible`, and stop showing a room that is not among `rooms`."""
        for entity in [entity for entity in self._entities if entity not in possible]:
            self._entities.remove(entity)
            for topic in self.topics.of_entity(entity):
                self._retained.clear(topic)
            self._mark_memory_stale()
        if self._place is not None and "Room" in self._entities and self._place.room not in (*rooms, None):
            self._show_room(_UNKNOWN)
        # The next fix is shown at once, since the georeference may have moved.
        self._place = None

    def observe(self, fix: FixRecord, engine: Engine, now: float) -> None:
        """Update the device's entities from a fix in which some receiver heard it.

        Once a visit has lasted longer than `expire_after`, each fix also extends `keep_for`, the time for which the
        entities are kept after the device leaves.
        """
        if not self.is_away and now - self._arrived_at > self._expire_after:
            extension = _ABSENCE_PER_PRESENCE * (now - self._heard_at)
            self.keep_for = min(self.keep_for + extension, _LONGEST_ABSENCE)
        if now - self._heard_at > self._expire_after:  # a long silence ends a run of uncertified fixes
            self._uncertified_fixes = 0
        self._heard_at = now
        if fix.certified:
            self._uncertified_fixes = 0
            self._show_located(fix, engine, now)
        else:
            self._note_uncertified(now)

    def tick(self, now: float) -> None:
        """Show the device as away once it has been silent for long enough, and keep its memory up to date."""
        if not self.is_away and now - self._heard_at > self._expire_after:
            self._show_away(now)
        if now - self._memory_published_at >= _MEMORY_SECONDS:
            self._publish_memory(now)

    def resume(self, now: float) -> None:
        """Carry on after the broker was away. The device's silence in that time does not count as absence."""
        if self.is_away:
            return
        if now - self._heard_at > min(_UNCERTIFIED_SECONDS, self._expire_after):
            self.make_unavailable(now)
        self._heard_at = now

    def make_unavailable(self, now: float) -> None:
        """Show the device as unavailable, because it may be here but has no certified circle.

        Home Assistant would read a missing radius as 0 m.
        """
        self._end_absence(now)
        self._place = None
        self._retained.set(self.topics.available, b"offline")

    def repeat(self) -> None:
        """Publish everything again."""
        self._retained.repeat()

    def _show_located(self, fix: FixRecord, engine: Engine, now: float) -> None:
        """Show the circle and the room of a certified fix, and announce their entities if they are new."""
        self._end_absence(now)
        if self._place is None:
            self._place = SteadyPlace(fix, now)
        else:
            self._place.update(fix, engine, now)
        shown = self._place.shown
        if shown.latitude is not None:
            circle = {"latitude": shown.latitude, "longitude": shown.longitude, "gps_accuracy": shown.radius}
            self._retained.set(self.topics.position, circle)
            self._retained.set(self.topics.state, _UNKNOWN.encode())
            self._announce("Position")
        if engine.site and engine.site.rooms:
            self._show_room(self._place.room or _NO_ROOM, fix.certified_rooms)
            self._announce("Room")
        self._retained.set(self.topics.available, b"online")

    def _show_room(self, state: str, certified_rooms: tuple[str | None, ...] | None = None) -> None:
        """Set the room sensor. Its attributes go first, so that an automation on its state sees the new ones."""
        # They are sorted, so that a mere change in their ranking is no update.
        names = None if certified_rooms is None else sorted(room or _NO_ROOM for room in certified_rooms)
        self._retained.set(self.topics.room_details, {"certified_rooms": names, "certain": names == [state]})
        self._retained.set(self.topics.room, state.encode())

    def _note_uncertified(self, now: float) -> None:
        """Count an uncertified fix. If they keep coming, stop showing the room, and later the device."""
        if self._uncertified_fixes == 0:
            self._uncertified_since = now
        self._uncertified_fixes += 1
        lasted = now - self._uncertified_since
        if self._uncertified_fixes < _UNCERTIFIED_FIXES or lasted < _UNCERTIFIED_SECONDS:
            return
        # The room becomes unknown first. The device itself stays at home until `expire_after`, as a silent one would.
        if lasted >= self._expire_after:
            self.make_unavailable(now)
        elif self._place is not None and "Room" in self._entities:
            self._place = None
            self._show_room(_UNKNOWN)

    def _show_away(self, when: float) -> None:
        """Show the device as `not_home` since `when`."""
        self._left_at = when
        self._place = None
        if "Position" in self._entities:
            self._retained.set(self.topics.state, _NOT_HOME.encode())
            # Coordinates override the state, and a restarted Home Assistant would read retained ones as an
            # arrival. It warns of an empty payload, but not of an empty object.
            self._retained.set(self.topics.position, {})
        if "Room" in self._entities:
            self._show_room(_NOT_HOME)
        self._retained.set(self.topics.available, b"online")
        self._mark_memory_stale()

    def _end_absence(self, now: float) -> None:
        """Start a new visit, if the device was shown as away."""
        if self.is_away:
            self._left_at = None
            self._arrived_at = now
            self._mark_memory_stale()

    def _announce(self, entity: Entity) -> None:
        """Publish an entity's discovery entry, unless it is announced already."""
        if entity not in self._entities:
            self._entities.append(entity)
            self._retained.set(*self.topics.entry(entity, self.name))
            self._mark_memory_stale()

    def _mark_memory_stale(self) -> None:
        self._memory_published_at = -math.inf

    def _publish_memory(self, now: float) -> None:
        """Publish what a restarted gateway will need to know of the device."""
        self._memory_published_at = now
        memory = Memory(
            version=1,
            device=self.name,
            entities=tuple(self._entities),
            keep_for=round(self.keep_for),
            away_for=None if self._left_at is None else round(now - self._left_at),
        )
        self._retained.set(self.topics.memory, memory)
