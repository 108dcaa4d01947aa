"""Undoes changes to ESPresense's `rxAdj`, which would otherwise look like drift.

A node subtracts its `rxAdj` from each packet's level, and publishes the mean of the last 15 s. ESPresense-companion
may retune it every hour. Each node's levels are therefore restated as they would be under one reference value: the
survey's if the bundle records it, and otherwise the first that is heard.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from surefix._base import SegmentedLru
from surefix._signals import receiver_key

ESPRESENSE_MEAN = 15.0  # seconds
_RECEIVERS = 4096


@dataclass(slots=True)
class _Node:
    """Holds the first, the previous and the present `rxAdj` of one node, in dB."""

    first: float
    earlier: float
    latest: float
    changed_at: float
    heard_at: float

    def in_mean(self, now: float) -> float:
        """Return the average `rxAdj` over the last 15 s, which is what the node has taken off its published mean."""
        new_share = min((now - self.changed_at) / ESPRESENSE_MEAN, 1.0)
        return self.earlier + new_share * (self.latest - self.earlier)


class RxAdjustments:
    """Follows each node's `rxAdj`. Times are in seconds, on a clock that never jumps."""

    def __init__(self) -> None:
        self._surveyed: dict[str, float] = {}
        self._nodes: SegmentedLru[_Node] = SegmentedLru(_RECEIVERS)

    def use_survey(self, references: Iterable[tuple[str, float]]) -> None:
        """Take the survey's (receiver, `rxAdj`) pairs as the reference values to which later levels are corrected."""
        self._surveyed = {receiver_key(receiver): value for receiver, value in references}

    def reference(self, receiver: str) -> float | None:
        """Return the reference `rxAdj` to which a receiver's levels are corrected, or None if it has sent none."""
        key = receiver_key(receiver)
        node = self._nodes.get(key)
        return None if node is None else self._surveyed.get(key, node.first)

    def correction(self, receiver: str, rx_adj: float, now: float) -> float:
        """Record a message's `rxAdj`, and return the dB to add to its level to undo any change from the reference."""
        key = receiver_key(receiver)
        node = self._nodes.get(key) or _Node(first=rx_adj, earlier=rx_adj, latest=rx_adj, changed_at=now, heard_at=now)
        self._nodes.put(key, node)
        if rx_adj != node.latest:
            # The change came at some time between the last message and this one.
            changed_at = (node.heard_at + now) / 2
            node.earlier = node.in_mean(changed_at)
            node.latest = rx_adj
            node.changed_at = changed_at
        node.heard_at = now
        return node.in_mean(now) - self._surveyed.get(key, node.first)
