"""All that the gateway publishes: fixes, its status, its certificate, room messages, and Home Assistant's.

Nothing is sent from here. Messages wait in an outbox until the caller takes them.

After connecting, the status `online` is published last. Home Assistant shows the retained states as soon as it sees
`online`, so any stale states from an earlier run must be corrected first.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import repeat
from typing import Any

import msgspec

from surefix._gateway.config import Config
from surefix._gateway.core.certificate_state import CertificateState
from surefix._gateway.rooms import RoomMessages
from surefix._locate import Engine, FixRecord, fix_json
from surefix._mqtt import Outgoing
from surefix._signals import to_topic_level

_TOPICS_REMEMBERED = 2048  # about 0.5 MB


class Publisher:
    """Collects the messages to publish. `is_own` says whether a device belongs to this worker's shard.

    `now` is always the core's own clock, in seconds, which never jumps.
    """

    def __init__(self, config: Config, is_own: Callable[[str], bool]) -> None:
        self._config = config
        self._outbox: list[Outgoing] = []
        self._status_topic = f"{config.prefix}/status"
        self._topic_of = lru_cache(_TOPICS_REMEMBERED)(self._position_topic)
        self._is_online_due = False
        self._published_certificate = b""
        self.rooms = RoomMessages(config, self._outbox.append, is_own)
        self._home = None
        if config.home_assistant:
            # The import is here so that a gateway without Home Assistant does not load this code.
            from surefix._gateway.home_assistant import HomeAssistant

            self._home = HomeAssistant(config, self._outbox.append)

    @property
    def subscriptions(self) -> list[str]:
        """Return the topics that `receive` needs to hear."""
        return [self._status_topic, *(self._home.subscriptions if self._home else [])]

    @property
    def last_will(self) -> Outgoing:
        """Return the connection's last will, which is also sent on a clean stop."""
        return self._status_topic, b"offline", True  # True means retained

    def connected(self) -> None:
        """Publish all retained messages again after connecting, in case the broker has lost them."""
        self._outbox.append((f"{self._config.prefix}/certificate", self._published_certificate, True))
        self.rooms.connected()
        if self._home:
            self._home.connected()
        self._is_online_due = True
        self._say_online_if_due()

    def receive(self, topic: str, payload: bytes, retained: bool) -> bool:
        """Take a message if it is on one of the gateway's own topics, and return whether it was."""
        if topic == self._status_topic:
            # A live `offline` is the last will of another worker, or of our own earlier connection that the broker was
            # slow to drop. This gateway is still running, so it must publish `online` again.
            if payload == b"offline" and not retained:
                self._is_online_due = True
            return True
        if self.rooms.receive(topic, payload, retained):
            return True
        return self._home is not None and self._home.receive(topic, payload, retained)

    def publish_certificate(self, state: CertificateState, fields: dict[str, Any]) -> None:
        """Publish the certificate's `fields`, unless they are the same as those last published."""
        if self._home:
            self._home.set_health(state.drift, state.ignored, state.certificate.widening)
        payload = msgspec.json.encode(fields)
        if payload == self._published_certificate:
            return
        self._published_certificate = payload
        self._outbox.append((f"{self._config.prefix}/certificate", payload, True))

    def publish_fixes(self, fixes: Sequence[FixRecord]) -> list[bytes]:
        """Publish the fixes of named devices, and return their JSON."""
        payloads = list(map(fix_json, fixes))
        topics = [self._topic_of(fix.device) for fix in fixes]
        self._outbox += zip(topics, payloads, repeat(False))  # False means not retained
        return payloads

    def tell_home_assistant(self, fix: FixRecord, engine: Engine, now: float) -> None:
        """Pass a fix on to Home Assistant."""
        if self._home and fix.device:
            self._home.observe(fix.device, fix, engine, now)

    def tick(self, engine: Engine, now: float) -> None:
        """Publish whatever has come due. Call it about ten times a second."""
        if self._home:
            self._home.tick(engine, now)
        self._say_online_if_due()

    def take(self) -> list[Outgoing]:
        """Return the messages that wait, and empty the outbox."""
        messages = self._outbox.copy()
        self._outbox.clear()
        return messages

    def _position_topic(self, device: str) -> str:
        return f"{self._config.prefix}/positions/{to_topic_level(device)}"

    def _say_online_if_due(self) -> None:
        """Publish the status `online` if it is due, once Home Assistant's retained states are up to date."""
        if self._is_online_due and (self._home is None or self._home.is_ready):
            self._is_online_due = False
            self._outbox.append((self._status_topic, b"online", True))
