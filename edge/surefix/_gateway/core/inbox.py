"""The bounded queue between the socket and the model. Under overload each device keeps its newest scan."""

from collections import deque
from collections.abc import Callable

MAX_MESSAGES = 20_000  # a second or two of work
MAX_BYTES = 5 * 2**20  # about as many campus scans
MAX_WAIT = 5.0  # seconds, after which a position is of little use

_RECORDED = b'"recorded"'
_RECORDED_AT_ONCE = 16

Message = tuple[str, bytes, float]  # topic, payload, time of arrival


class Inbox:
    """Queues messages within fixed limits. `carries_scans` tells the topics of whole scans from those of readings."""

    def __init__(self, carries_scans: Callable[[str], bool]) -> None:
        self.shed = 0
        # The arrival of the newest reading that was shed. The caller clears it.
        self.lost_readings_at: float | None = None
        self._carries_scans = carries_scans
        self._queue: deque[Message] = deque()
        self._bytes = 0
        self._thinned_at = 0.0

    def __len__(self) -> int:
        return len(self._queue)

    def put(self, topic: str, payload: bytes, now: float) -> None:
        """Queue a message that arrived at `now`, in seconds."""
        self._queue.append((topic, payload, now))
        self._bytes += len(topic) + len(payload)
        if len(self._queue) > MAX_MESSAGES or self._bytes > MAX_BYTES:
            self._thin(now)

    @property
    def oldest(self) -> float | None:
        """Return when the longest-waiting message arrived, or None if none waits."""
        return self._queue[0][2] if self._queue else None

    def take(self, most: int, now: float) -> list[Message]:
        """Remove and return up to `most` of the oldest messages. Thin the queue first if they have waited too long."""
        if not self._queue:
            return []
        _, payload, arrival = self._queue[0]
        is_stale = now - arrival > MAX_WAIT
        if _RECORDED in payload:
            # Recorded messages are not dropped for their age. They are taken in small batches, because they are judged
            # on the serving thread, which must also keep the connection to the broker alive.
            most = min(most, _RECORDED_AT_ONCE)
        elif is_stale and now - self._thinned_at > MAX_WAIT:
            self._thin(now)
        batch = [self._queue.popleft() for _ in range(min(most, len(self._queue)))]
        if self._queue:
            self._bytes -= sum([len(topic) + len(payload) for topic, payload, _ in batch])
        else:
            self._bytes = 0
        return batch

    def _thin(self, now: float) -> None:
        """Drop all but each device's newest scan, and drop the oldest messages until the queue is about half full."""
        scan_topics: set[str] = set()
        kept: deque[Message] = deque()
        kept_bytes = 0
        # Go from the newest message to the oldest, so that the first scan met on a topic is the one to keep.
        while self._queue and len(kept) < MAX_MESSAGES / 2 and kept_bytes < MAX_BYTES / 2:
            message = self._queue.pop()
            topic, payload, _ = message
            if topic in scan_topics:
                self.shed += 1
                continue
            if self._carries_scans(topic):
                scan_topics.add(topic)
            kept.appendleft(message)
            kept_bytes += len(topic) + len(payload)

        # What is left did not fit. Note when the newest single reading among it arrived.
        self.shed += len(self._queue)
        for topic, _, arrival in reversed(self._queue):
            if not self._carries_scans(topic):
                self.lost_readings_at = arrival
                break
        self._queue = kept
        self._bytes = kept_bytes
        self._thinned_at = now
