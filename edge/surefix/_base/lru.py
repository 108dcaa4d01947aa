"""Provides a segmented LRU cache, which bounds the tables that have an entry for each device.

Passers-by with random MAC addresses are seen once each. In a plain LRU cache they would push out the tracked devices.
"""

from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


class SegmentedLru(Generic[_Value]):
    """Maps keys to values, and evicts the least recently used key when a segment is full.

    A new key enters the probationary segment, which holds `capacity // 2` keys. When it is stored a second time, it
    moves to the protected segment, which holds `capacity` keys. `on_evict` is called with each value that is evicted.
    """

    def __init__(self, capacity: int, on_evict: Callable[[_Value], None] | None = None) -> None:
        self.evicted = 0
        self._on_evict = on_evict
        self._capacity = capacity
        self._probationary: OrderedDict[str, _Value] = OrderedDict()
        self._protected: OrderedDict[str, _Value] = OrderedDict()

    def __len__(self) -> int:
        return len(self._probationary) + len(self._protected)

    def get(self, key: str) -> _Value | None:
        """Return the key's value, if any. Only `put` counts as a use."""
        return self._protected.get(key, self._probationary.get(key))

    def put(self, key: str, value: _Value) -> None:
        """Store a value. If that overfills the key's segment, evict its least recently used key."""
        if key in self._protected:
            self._protected[key] = value
            self._protected.move_to_end(key)
        elif key in self._probationary:
            del self._probationary[key]
            self._add(self._protected, self._capacity, key, value)
        else:
            self._add(self._probationary, self._capacity // 2, key, value)

    def pop(self, key: str) -> _Value | None:
        """Remove the key, and return its value if it had one."""
        return self._protected.pop(key, self._probationary.pop(key, None))

    def pop_oldest_while(self, is_stale: Callable[[_Value], bool], most: int) -> list[_Value]:
        """Remove and return up to `most` values from the old end of each segment, for as long as they are stale."""
        popped: list[_Value] = []
        for segment in (self._protected, self._probationary):
            while segment and len(popped) < most:
                oldest = next(iter(segment.values()))
                if not is_stale(oldest):
                    break
                segment.popitem(last=False)
                popped.append(oldest)
        return popped

    def newest(self, most: int) -> list[_Value]:
        """Return up to `most` values, the latest first. Protected values come before probationary ones."""
        values = list(self._probationary.values()) + list(self._protected.values())
        values.reverse()
        return values[:most]

    def _add(self, segment: OrderedDict[str, _Value], size: int, key: str, value: _Value) -> None:
        """Store a value in a segment, and evict the segment's oldest value if it then holds more than `size`."""
        segment[key] = value
        if len(segment) > size:
            _, oldest = segment.popitem(last=False)
            self.evicted += 1
            if self._on_evict:
                self._on_evict(oldest)
