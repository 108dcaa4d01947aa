"""Announces an occupancy sensor for each room. The sensors read the gateway's own lists of who is in each room."""

import logging
from collections.abc import Iterable, Sequence

from surefix._gateway.home_assistant.discovery import GatewayTopics, slug
from surefix._gateway.home_assistant.recall import RoomsMemory
from surefix._gateway.home_assistant.retained import RetainedTopics, Send

log = logging.getLogger(__name__)

MAX_ROOMS = 200  # each is a device and an entity in Home Assistant's registry


class OccupancySensors:
    """Keeps Home Assistant's occupancy sensors the same as the site file's rooms."""

    def __init__(self, topics: GatewayTopics, send: Send) -> None:
        self._topics = topics
        self._retained = RetainedTopics(send)
        self._slugs: list[str] = []

    def set_rooms(self, rooms: Sequence[str]) -> None:
        """Announce these rooms, and withdraw any others that were announced."""
        if len(rooms) > MAX_ROOMS:
            log.warning("Home Assistant gets occupancy sensors for the first %d of %d rooms", MAX_ROOMS, len(rooms))
        former = self._slugs
        self._slugs = [slug(room) for room in rooms[:MAX_ROOMS]]
        self.withdraw_others(former)
        for room in rooms[:MAX_ROOMS]:
            self._retained.set(*self._topics.occupancy_entry(room))
        self._retained.set(self._topics.rooms_memory, RoomsMemory(version=1, slugs=tuple(self._slugs)))

    def withdraw_others(self, slugs: Iterable[str]) -> None:
        """Withdraw the occupancy sensor of each room in `slugs` that is no longer in the site file."""
        for room_slug in slugs:
            if room_slug not in self._slugs:
                self._retained.clear(self._topics.occupancy_entry_topic(room_slug))

    def repeat(self) -> None:
        """Publish every entry again."""
        self._retained.repeat()
