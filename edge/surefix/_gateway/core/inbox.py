"""The bounded queue between the socket and the model. Under overload each device keeps its newest scan."""

from collections import deque
from collections.abc import Callable

MAX_MESSAGES = 20_000
MAX_BYTES = 5 * 2**20
MAX_WAIT = 5.0  # seconds

Message = tuple[str, bytes, float]  # topic, payload, time of arrival


class Inbox:
    def __init__(self, carries_scans: Callable[[str], bool]) -> None:
        self.shed = 0
        self._carries_scans = carries_scans
        self._queue: deque[Message] = deque()
        self._bytes = 0
        self._thinned_at = 0.0

    def __len__(self) -> int:
        return len(self._queue)

    def put(self, topic: str, payload: bytes, now: float) -> None:
        self._queue.append((topic, payload, now))
        self._bytes += len(topic) + len(payload)
        if len(self._queue) > MAX_MESSAGES or self._bytes > MAX_BYTES:
            self._thin(now)

    @property
    def oldest(self) -> float | None:
        return self._queue[0][2] if self._queue else None

    def take(self, most: int, now: float) -> list[Message]:
        if self._queue and min(now - self._queue[0][2], abs(now - self._thinned_at)) > MAX_WAIT:
            self._thin(now)
        batch = [self._queue.popleft() for _ in range(min(most, len(self._queue)))]
        self._bytes -= sum(len(topic) + len(payload) for topic, payload, _ in batch)
        return batch

    def _thin(self, now: float) -> None:
        """A scan's topic names its device, so keep each topic's last. Then fit into half the room, newest first."""
        topics: set[str] = set()
        kept: deque[Message] = deque()
        size = 0
        for message in reversed(self._queue):
            topic, payload, _ = message
            if len(kept) >= MAX_MESSAGES / 2 or size >= MAX_BYTES / 2:
                break
            if topic not in topics:
                if self._carries_scans(topic):
                    topics.add(topic)
                kept.appendleft(message)
                size += len(topic) + len(payload)
        self.shed += len(self._queue) - len(kept)
        self._queue, self._bytes, self._thinned_at = kept, size, now
