"""A bounded table of devices in which passers-by with random MACs cannot push out the regulars."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Generic, TypeVar

_Value = TypeVar("_Value")


class SegmentedLru(Generic[_Value]):
    """A key seen twice becomes a regular. Regulars have `capacity` places, and newcomers half as many."""

    def __init__(self, capacity: int) -> None:
        self.evicted = 0
        self._capacity = capacity
        self._newcomers: OrderedDict[str, _Value] = OrderedDict()
        self._regulars: OrderedDict[str, _Value] = OrderedDict()

    def __len__(self) -> int:
        return len(self._newcomers) + len(self._regulars)

    def get(self, key: str) -> _Value | None:
        return self._regulars.get(key, self._newcomers.get(key))

    def put(self, key: str, value: _Value) -> None:
        table = self._regulars
        if key in table:
            table.move_to_end(key)
        elif self._newcomers.pop(key, None) is None:
            table = self._newcomers
        table[key] = value
        if len(table) > (self._capacity if table is self._regulars else self._capacity // 2):
            table.popitem(last=False)
            self.evicted += 1

    def pop_oldest_while(self, is_stale: Callable[[_Value], bool], most: int) -> list[_Value]:
        popped: list[_Value] = []
        for table in (self._regulars, self._newcomers):
            while table and len(popped) < most and is_stale(next(iter(table.values()))):
                popped.append(table.popitem(last=False)[1])
        return popped

    def newest(self, most: int) -> list[_Value]:
        """Regulars first."""
        return (list(self._newcomers.values()) + list(self._regulars.values()))[-most:][::-1]
