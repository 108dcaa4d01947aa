"""Keeps each device's present stay in a room, and reports every move from one room to another.

A tracked device is in the `room` of its latest fix that has a position, which the tracker has steadied. Whole scans
are located one by one, so their room must hold for several scans. The room None means that the device is heard, but is
in no room of the site file.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import NamedTuple

import msgspec

from surefix._base import SegmentedLru
from surefix._locate import FixRecord

_MOST_DEVICES = 5000  # that were placed twice or more; half as many again that were placed once
_MOST_EXPIRED_AT_ONCE = 1000  # so that one step of the gateway stays short
_MOST_ENDED = 20_000  # stays that wait for the history to take them
_VOTES_TO_MOVE = 10  # summed over whole scans in a row; a still device by a wall seldom collects this many


class Stay(msgspec.Struct, gc=False):
    """Records one device's unbroken time in one room. Times are seconds on the core's clock, which is no date."""

    number: int  # counts up from 1 in each run of the gateway
    device: str
    room: str | None
    start: float
    end: float  # when the device was last placed there, or when it was first placed elsewhere
    fixes: int = 0  # 0 if only an earlier run of the gateway has placed it
    certain_fixes: int = 0
    is_first: bool = False  # whether it does not directly follow another stay of the device in this run
    is_over: bool = False
    votes_to_move: int = 0  # from the whole scans since the last one in this room


class Move(NamedTuple):
    """Says that a device has left one room and entered another. Either may be None, and they may be the same."""

    device: str
    left: str | None
    entered: str | None
    time: float | None = None  # of the fix that showed the move, if one did
    certified_rooms: tuple[str | None, ...] | None = None  # of that fix, if it was certified


def is_certain(fix: FixRecord, room: str | None) -> bool:
    """Return whether the fix is certified, and its certified set is this room alone."""
    return fix.certified and fix.certified_rooms == (room,)


def _votes_to_move(fix: FixRecord, room: str | None) -> int:
    """Return how strongly a fix in another room says that its device has left `room`."""
    if fix.moving is not None:
        return _VOTES_TO_MOVE  # the tracker has weighed its scans already
    if fix.certified_rooms is None or room in fix.certified_rooms:
        return 1  # the weakest vote, since no certificate rules the old room out
    # The old room is ruled out. That decides the move at once, unless the circle still touches that room.
    is_touched_by_circle = room in (fix.rooms or ())
    return 2 if is_touched_by_circle else _VOTES_TO_MOVE


class Occupancy:
    """Follows devices from room to room, and calls `on_move` for each change.

    A device leaves its room once it has had no position for `expire_after` seconds. With `keeps_ended`, finished
    stays wait in `ended` for another thread to take them. That thread may also call `stays` and `stay_of`.
    """

    def __init__(self, expire_after: float, on_move: Callable[[Move], None], keeps_ended: bool = False) -> None:
        self.ended: deque[Stay] = deque(maxlen=_MOST_ENDED if keeps_ended else 0)
        self._expire_after = expire_after
        self._on_move = on_move
        self._stays: SegmentedLru[Stay] = SegmentedLru(_MOST_DEVICES, on_evict=self._drop)
        self._devices_in: dict[str, set[str]] = {}
        self._numbers = count(1)

    @property
    def rooms(self) -> list[str]:
        """Return the names of the site's rooms, each once, in the order of the site file."""
        return list(self._devices_in)

    def devices_in(self, room: str) -> frozenset[str]:
        """Return the names of the devices that are in a room now."""
        return frozenset(self._devices_in.get(room, ()))

    def stay_of(self, device: str) -> Stay | None:
        """Return a device's present stay, or None if it has had no position lately."""
        return self._stays.get(device)

    def stays(self) -> list[Stay]:
        """Return every device's present stay."""
        return self._stays.newest(len(self._stays))

    def set_rooms(self, rooms: Iterable[str]) -> None:
        """Use these rooms from now on. Devices leave any room that is no longer among them."""
        devices_in = {room: self._devices_in.get(room, set()) for room in rooms}
        for room in self._devices_in.keys() - devices_in.keys():
            for device in sorted(self._devices_in[room]):
                if stay := self._stays.pop(device):
                    self._drop(stay)
        self._devices_in = devices_in

    def observe(self, fixes: Sequence[FixRecord], now: float) -> None:
        """Update each device's stay from a batch of live fixes, and report moves. Skip fixes with no position."""
        stays = self._stays
        for fix in fixes:
            device = fix.device
            if fix.radius is None or device is None:
                continue
            stay = stays.get(device)
            room = fix.room
            # The device stays in its room until fixes in a row have gathered enough votes for a move.
            if stay is not None:
                stay.votes_to_move = 0 if room == stay.room else stay.votes_to_move + _votes_to_move(fix, stay.room)
                if stay.votes_to_move < _VOTES_TO_MOVE:
                    room = stay.room
            # Begin a stay if the device is new, has moved, or was only restored from an earlier run.
            if stay is None or stay.room != room or stay.fixes == 0:
                stay = self._move(device, stay, room, fix, now)
            stay.end = now
            stay.fixes += 1
            stay.certain_fixes += is_certain(fix, room)
            stays.put(device, stay)

    def restore(self, device: str, room: str, now: float) -> None:
        """Put a device back where an earlier run left it, without a move. It expires unless it is heard again."""
        self._stays.put(device, self._begin(device, room, now))

    def expire(self, now: float) -> None:
        """End the stays of devices that have had no position for too long."""
        oldest_allowed = now - self._expire_after
        for stay in self._stays.pop_oldest_while(lambda stay: stay.end < oldest_allowed, _MOST_EXPIRED_AT_ONCE):
            self._drop(stay)

    def _move(self, device: str, former: Stay | None, room: str | None, fix: FixRecord, now: float) -> Stay:
        """End the `former` stay, begin one in `room`, and report the move that `fix` has shown."""
        if former:
            former.end = now
            self._finish(former)
        stay = self._begin(device, room, now)
        stay.is_first = former is None or former.fixes == 0
        left = former.room if former else None
        self._on_move(Move(device, left, room, fix.time, fix.certified_rooms if fix.certified else None))
        return stay

    def _begin(self, device: str, room: str | None, now: float) -> Stay:
        """Add the device to the room, and return its new stay there."""
        if room in self._devices_in:
            self._devices_in[room].add(device)
        return Stay(next(self._numbers), device, room, start=now, end=now)

    def _finish(self, stay: Stay) -> None:
        """Mark a stay as over, take its device out of the room, and queue the stay for the history."""
        stay.is_over = True
        if stay.room in self._devices_in:
            self._devices_in[stay.room].discard(stay.device)
        self.ended.append(stay)

    def _drop(self, stay: Stay) -> None:
        """End a stay without beginning another, and report that the device has left its room."""
        self._finish(stay)
        self._on_move(Move(stay.device, left=stay.room, entered=None))
