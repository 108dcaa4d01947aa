"""A bounded table of devices in which passers-by with random MACs cannot push out the regulars."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


class SegmentedLru(Generic[_Value]):
    """A key seen twice becomes a regular. Regulars have `capacity` places, and newcomers half as many.

    `on_evict` is given each value that is pushed out to make room.
    """

    def __init__(self, capacity: int, on_evict: Callable[[_Value], None] | None = None) -> None:
        self.evicted = 0
        self._on_evict = on_evict
        self._capacity = capacity
        self._newcomers: OrderedDict[str, _Value] = OrderedDict()
        self._regulars: OrderedDict[str, _Value] = OrderedDict()

    def __len__(self) -> int:
        return len(self._newcomers) + len(self._regulars)

    def get(self, key: str) -> _Value | None:
        """Return the key's value, if any. Only `put` counts as a use."""
        return self._regulars.get(key, self._newcomers.get(key))

    def put(self, key: str, value: _Value) -> None:
        """Store a value. If the key's segment is full, the one that was used longest ago leaves it."""
        if key in self._regulars:
            self._regulars[key] = value
            self._regulars.move_to_end(key)
        elif key in self._newcomers:
            del self._newcomers[key]
            self._add(self._regulars, self._capacity, key, value)
        else:
            self._add(self._newcomers, self._capacity // 2, key, value)

    def pop(self, key: str) -> _Value | None:
        """Remove the key, and return its value if it had one."""
        return self._regulars.pop(key, self._newcomers.pop(key, None))

    def pop_oldest_while(self, is_stale: Callable[[_Value], bool], most: int) -> list[_Value]:
        """Remove at most so many stale values from the old end of each segment, and return them."""
        popped: list[_Value] = []
        for segment in (self._regulars, self._newcomers):
            while segment and len(popped) < most:
                oldest = next(iter(segment.values()))
                if not is_stale(oldest):
                    break
                segment.popitem(last=False)
                popped.append(oldest)
        return popped

    def newest(self, most: int) -> list[_Value]:
        """Return at most so many values: the regulars and then the newcomers, each with the latest first."""
        values = list(self._newcomers.values()) + list(self._regulars.values())
        values.reverse()
        return values[:most]

    def _add(self, segment: OrderedDict[str, _Value], places: int, key: str, value: _Value) -> None:
        segment[key] = value
        if len(segment) > places:
            _, oldest = segment.popitem(last=False)
            self.evicted += 1
            if self._on_evict:
                self._on_evict(oldest)
