"""Retained topics that are published only when they change."""

from collections.abc import Callable

import msgspec

from surefix._mqtt import Outgoing

Send = Callable[[Outgoing], None]


class RetainedTopics:
    """Remembers each topic's payload, so that all the topics can be published again."""

    def __init__(self, send: Send) -> None:
        self._send = send
        self._payloads: dict[str, bytes] = {}

    def set(self, topic: str, value: object) -> None:
        """Publish a value if it has changed. Bytes go out as they are, and anything else as JSON."""
        payload = value if isinstance(value, bytes) else msgspec.json.encode(value)
        if self._payloads.get(topic) != payload:
            self._payloads[topic] = payload
            self._send((topic, payload, True))

    def clear(self, topic: str) -> None:
        """Delete a topic's retained message from the broker, whoever put it there."""
        self._payloads.pop(topic, None)
        self._send((topic, b"", True))

    def repeat(self) -> None:
        """Publish every topic again."""
        for topic, payload in self._payloads.items():
            self._send((topic, payload, True))
