"""Listens briefly for feeds that the gateway was not told to read.

It has a connection of its own, with no last will, and publishes nothing. So if the broker refuses the probe a topic,
or disconnects it for subscribing, the gateway's own connection is not affected.
"""

import time
from collections.abc import Callable, Sequence

from surefix._base import SurefixError
from surefix._feeds import FEEDS, FeedConfig, Intake, Junk
from surefix._mqtt import Connection

_LISTEN_SECONDS = 6.0  # ESPresense, the slowest feed, reports a still device about every 5 s
_MOST_MESSAGES = 200  # enough to meet every feed that is talking, however busy the broker
_TURN_SECONDS = 0.1


class FeedProbe:
    """Finds the feeds that have messages on the broker, though `config` does not list them.

    `is_wanted` is called between reads. When it returns False, the probe stops listening.
    """

    def __init__(self, config: FeedConfig, is_wanted: Callable[[], bool]) -> None:
        self._config = config
        self._is_wanted = is_wanted
        self._intakes = {name: _intake_of(config, [name]) for name in FEEDS if name not in config.feeds}
        own_topics = _intake_of(config, []).subscriptions
        all_topics = _intake_of(config, list(self._intakes)).subscriptions
        self._topics = [topic for topic in all_topics if topic not in own_topics]
        self._talking: set[str] = set()
        self._messages = 0

    def talking_feeds(self) -> list[str]:
        """Listen for some seconds, and return the unread feeds on which a usable message came."""
        self._talking.clear()
        while self._topics:
            problem = self._listen()
            if problem is None:
                break
            refused = [topic for topic in self._topics if topic in problem]
            if refused:
                self._topics = [topic for topic in self._topics if topic not in refused]
            else:
                # Stop probing for good. If the broker allows only one connection per user, every probe would
                # disconnect the gateway, which would then reconnect and disconnect the probe.
                self._topics = []
        return [name for name in self._intakes if name in self._talking]

    def _listen(self) -> str | None:
        """Listen for a few seconds. Return None, or the reason for stopping early, which names any refused topic."""
        try:
            connection = Connection(self._config, self._topics, self._receive)
        except SurefixError as error:  # a password file or certificate has gone since the start
            return str(error)
        self._messages = 0
        deadline = time.monotonic() + _LISTEN_SECONDS
        try:
            connection.open()
            while self._messages < _MOST_MESSAGES and time.monotonic() < deadline:
                if not connection.is_open:
                    return connection.problem
                if not self._is_wanted():
                    return "no longer wanted"
                connection.turn(_TURN_SECONDS)
        finally:
            connection.close()
        return None

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        """Note each unread feed that can parse this message."""
        # A retained message may be years old.
        if retained or self._messages >= _MOST_MESSAGES:
            return
        self._messages += 1
        for name, intake in self._intakes.items():
            try:
                if intake.parse(topic, payload):
                    self._talking.add(name)
            except Junk:
                continue


def _intake_of(config: FeedConfig, feeds: Sequence[str]) -> Intake:
    """Return an intake that reads these feeds, and turns no device away."""
    return Intake(FeedConfig(prefix=config.prefix, feeds=tuple(feeds)))
