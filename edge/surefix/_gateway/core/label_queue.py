"""Queues labels, so that each is handled after the scans that arrived before it, and before any later scan."""

from collections import deque

from surefix._gateway.core.inbox import Inbox
from surefix._signals import from_topic_level

_MOST_WAITING = 1000
_LARGEST_PAYLOAD = 1024  # bytes


class LabelQueue:
    """Keeps the messages on `<prefix>/labels/<device>` in step with those in the `inbox`."""

    def __init__(self, prefix: str, inbox: Inbox) -> None:
        self.topic_start = f"{prefix}/labels/"
        self.subscription = f"{self.topic_start}+"
        self._inbox = inbox
        self._taken = 0  # messages that have left the inbox
        # For each label: how many messages must have left before it, `Inbox.shed` as it came, its topic and payload.
        self._waiting: deque[tuple[int, int, str, bytes]] = deque()

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def put(self, topic: str, payload: bytes) -> str | None:
        """Queue a label's message. Return the cause if it is refused."""
        if len(payload) > _LARGEST_PAYLOAD:
            return "too_large"
        if len(self._waiting) >= _MOST_WAITING:
            return "too_many_labels"
        self._waiting.append((self._taken + len(self._inbox), self._inbox.shed, topic, payload))
        return None

    def batch_size(self, most: int) -> int:
        """Return how many of the inbox's messages may be answered before the next label, up to `most`."""
        if not self._waiting:
            return most
        due_at_count = self._waiting[0][0]  # how many messages must have left the inbox before the next label
        return min(most, max(due_at_count - self._taken, 0))

    def due_after(self, answered: int) -> list[tuple[str | None, bytes]]:
        """Note that `answered` more messages have left the inbox, and return each due label's device and payload.

        The device is None if the inbox has shed messages meanwhile, since the label's own scan may be among them.
        """
        self._taken += answered
        due: list[tuple[str | None, bytes]] = []
        while self._waiting:
            due_at_count, shed_on_arrival, topic, payload = self._waiting[0]
            is_intact = shed_on_arrival == self._inbox.shed
            if is_intact and due_at_count > self._taken:
                break
            self._waiting.popleft()
            device = from_topic_level(topic.removeprefix(self.topic_start)) if is_intact else None
            due.append((device, payload))
        return due
