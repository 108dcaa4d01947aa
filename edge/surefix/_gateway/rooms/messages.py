"""Publishes enter and leave events, and a retained list of the devices in each room.

The lists are also the gateway's memory. After a restart it reads them back from the broker, so that a device that has
not moved causes no event, and no state folder is needed.

Under `--shard`, several workers keep one list. Each writes its own devices, copies the others' from the latest list
that it has heard, and writes again whenever it hears a list that has its own devices wrong.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from urllib.parse import quote

import msgspec

from surefix._gateway.config import Config
from surefix._gateway.rooms.occupancy import Move, Occupancy
from surefix._locate import FixRecord
from surefix._mqtt import Outgoing
from surefix._signals import from_topic_level, is_valid_id, to_topic_level

_READ_BACK_SECONDS = 1.0  # retained messages follow a subscription at once, but MQTT does not mark their end
_SECONDS_BETWEEN_LISTS = 0.5  # a crowded room's list is long, so its changes are gathered
_MOST_READ_BACK = 10_000  # devices


def room_topic(prefix: str, room: str) -> str:
    """Return the topic of a room's list. Control characters are percent-encoded, since brokers refuse them."""
    level = "".join(letter if letter.isprintable() else quote(letter) for letter in to_topic_level(room))
    return f"{prefix}/rooms/{level}"


class RoomMessages:
    """Owns the gateway's `occupancy`, and hands the messages about it to `send`.

    `is_own` says whether a device belongs to this worker's shard. `now` is always the core's clock, in seconds.
    """

    def __init__(self, config: Config, send: Callable[[Outgoing], None], is_own: Callable[[str], bool]) -> None:
        self._moves: list[Move] = []
        self.occupancy = Occupancy(config.expire_after, self._moves.append, keeps_ended=config.history_days > 0)
        self._prefix = config.prefix
        self._lists_start = f"{config.prefix}/rooms/"
        # With `share` alone, every worker hears a part of each device's scans, and none can say where it is.
        self._is_on = not config.share or bool(config.shard)
        self.subscriptions = [f"{self._lists_start}+"] if self._is_on else []
        self._keeps_history = config.history_days > 0
        self._send = send
        self._is_own = is_own
        self._has_other_shards = config.shard_of[1] > 1
        self._room_by_topic: dict[str, str] = {}
        self._others_in: dict[str, set[str]] = {}  # the other shards' devices, by room
        self._changed_rooms: set[str] = set()
        self._listed_at = -math.inf
        self._former_rooms: dict[str, str] | None = {}  # by device, from an earlier run; None once they are restored
        self._read_back_ends: float | None = None

    def set_rooms(self, rooms: Iterable[str]) -> None:
        """Use these rooms from now on, and delete the list of any room that has gone."""
        self.occupancy.set_rooms(rooms if self._is_on else ())
        room_by_topic = {room_topic(self._prefix, room): room for room in self.occupancy.rooms}
        for topic in self._room_by_topic.keys() - room_by_topic.keys():
            self._others_in.pop(self._room_by_topic[topic], None)
            self._send((topic, b"", True))
        self._room_by_topic = room_by_topic
        self._changed_rooms = set(room_by_topic.values())

    def connected(self) -> None:
        """Schedule every room's list to be published again, in case the broker has lost the retained lists.

        `tick` first waits a second, so that any lists that the broker still has can arrive and be read.
        """
        self._changed_rooms = set(self._room_by_topic.values())
        self._read_back_ends = None

    def receive(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Take a message if it is a room's list, and return whether it was."""
        if not topic.startswith(self._lists_start):
            return False
        if retained or self._has_other_shards:
            self._read_list(topic, payload, retained)
        return True

    def observe(self, fixes: Sequence[FixRecord], now: float, date: float) -> None:
        """Take fixes that say where devices are now, and publish their events. `date` is `now` in Unix time."""
        if self._room_by_topic or self._keeps_history:
            self.occupancy.observe(fixes, now)
            self._publish_events(date)

    def tick(self, now: float, date: float) -> None:
        """Expire devices, and publish the lists that have changed. `date` is `now` in Unix time."""
        if self._read_back_ends is None:
            self._read_back_ends = now + _READ_BACK_SECONDS
        if now < self._read_back_ends:
            return
        if self._former_rooms is not None:
            self._resume(self._former_rooms, now)
            self._former_rooms = None
        self.occupancy.expire(now)
        self._publish_events(date)
        if self._changed_rooms and now - self._listed_at >= _SECONDS_BETWEEN_LISTS:
            self._listed_at = now
            self._publish_lists()

    def _publish_events(self, date: float) -> None:
        """Publish leave and enter events for the moves since the last call.

        An event has the time of the fix that showed the move. A move without a fix, such as an expiry, gets `date`.
        """
        if self._former_rooms is not None:
            return  # whether a device has moved depends on where the earlier run left it
        for device, left, entered, time, certified_rooms in self._moves:
            if left == entered:
                continue
            stamp = date if time is None else time
            if left is not None:
                is_ruled_out = certified_rooms is not None and left not in certified_rooms
                self._publish_event(device, "leave", left, stamp, is_ruled_out)
            if entered is not None:
                self._publish_event(device, "enter", entered, stamp, certified_rooms == (entered,))
        self._moves.clear()

    def _publish_event(self, device: str, event: str, room: str, time: float, certain: bool) -> None:
        """Publish one enter or leave event, and mark the room's list as changed."""
        payload = msgspec.json.encode({"event": event, "room": room, "time": time, "certain": certain})
        self._send((f"{self._prefix}/events/{to_topic_level(device)}", payload, False))
        self._changed_rooms.add(room)

    def _publish_lists(self) -> None:
        """Publish the retained list of each room that has changed, with the other shards' devices included."""
        for topic, room in self._room_by_topic.items():
            if room in self._changed_rooms:
                devices = self.occupancy.devices_in(room).union(self._others_in.get(room, ()))
                self._send((topic, msgspec.json.encode(sorted(devices)), True))
        self._changed_rooms.clear()

    def _read_list(self, topic: str, payload: bytes, retained: bool) -> None:
        """Take a room's list from the broker, and note which of its devices belong to other workers.

        If the list is wrong about this worker's devices, it is published again. Just after a start, a retained list
        also says which rooms those devices were in before.
        """
        devices = _devices_in(payload)
        if devices is None:
            return
        own_devices = set(filter(self._is_own, devices))
        room = self._room_by_topic.get(topic)
        if room is not None:
            self._others_in[room] = devices - own_devices
            if own_devices != self.occupancy.devices_in(room):
                self._changed_rooms.add(room)
        elif retained:  # the room was renamed or deleted while the gateway was away
            self._send((topic, b"", True))
        if retained and self._former_rooms is not None and len(self._former_rooms) < _MOST_READ_BACK:
            name = room or from_topic_level(topic.removeprefix(self._lists_start))
            self._former_rooms.update(dict.fromkeys(own_devices, name))

    def _resume(self, former_rooms: dict[str, str], now: float) -> None:
        """Take over the rooms that devices were in before a restart, so that only a real move causes an event."""
        for index, move in enumerate(self._moves):
            if move.device in former_rooms:  # its first move in this run
                self._moves[index] = move._replace(left=former_rooms.pop(move.device))
        rooms = set(self.occupancy.rooms)
        for device, room in former_rooms.items():
            if room in rooms:
                self.occupancy.restore(device, room, now)
            else:
                self._moves.append(Move(device, left=room, entered=None))


def _devices_in(payload: bytes) -> set[str] | None:
    """Return the devices that a list names, or None if it is no list of names. A deleted list names none."""
    try:
        names = msgspec.json.decode(payload or b"[]", type=list[str])
    except (msgspec.DecodeError, UnicodeError):
        return None
    return set(filter(is_valid_id, names))
