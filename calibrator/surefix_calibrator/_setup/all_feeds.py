"""Listens on every feed in the registry at once, and says which one each row came on."""

import logging
from collections.abc import Callable, Sequence

from msgspec.structs import replace
from paho.mqtt.client import topic_matches_sub

from surefix._base import SegmentedLru
from surefix._feeds import FEEDS, FeedConfig, Intake
from surefix._signals import receiver_key
from surefix_calibrator._setup.census import OWN_FEED
from surefix_calibrator._survey import Listener, Row

log = logging.getLogger(__name__)

_TOPICS_KNOWN = 4096


class AllFeedsListener:
    """Listens to every feed over one connection to the broker.

    Only `listen`, `use_names_of` and `close` have to stay on one thread.

    Raises InputError for broker settings that cannot be used.
    """

    def __init__(self, config: FeedConfig, clock: Callable[[], float]) -> None:
        self._config = replace(config, allow=None, share=None, shard=None)
        self._clock = clock
        own_topics = self._subscriptions(())
        self._topics = {feed: self._subscriptions([feed]) - own_topics for feed in (*config.custom_feeds, *FEEDS)}
        self._feed_by_topic: SegmentedLru[str] = SegmentedLru(_TOPICS_KNOWN)
        self._listener = self._new_listener()

    @property
    def address(self) -> str:
        """Return the broker's address, for people to read."""
        return self._listener.connection.address

    @property
    def problem(self) -> str | None:
        """Return why the broker is not being heard, if it is not."""
        connection = self._listener.connection
        return None if connection.ready else connection.problem

    @property
    def receiver_titles(self) -> dict[str, str]:
        """Return the display names that feeds have given to receivers, by receiver key."""
        return self._listener.intake.receiver_titles

    def use_names_of(self, config: FeedConfig) -> None:
        """Switch to this config's aliases for devices and receivers."""
        if (config.aliases, config.receiver_aliases) != (self._config.aliases, self._config.receiver_aliases):
            self._config = replace(self._config, aliases=config.aliases, receiver_aliases=config.receiver_aliases)
            self._listener.intake = Intake(self._reading(list(self._topics)))

    def public_name(self, device: str) -> str:
        """Return the name under which a device that the user typed will be heard."""
        return self._listener.intake.configured_name(device)

    def doubt_about(self, device: str) -> str | None:
        """Return why the device's readings are being dropped, if they are."""
        return self._listener.doubts.get(receiver_key(device)) or None

    def take_former_names(self) -> list[str]:
        """Return the old names of the tags whose names have changed since the last call."""
        names = list(self._listener.former_names)
        self._listener.former_names.clear()
        return names

    def listen(self, seconds: float) -> list[tuple[Row, str]]:
        """Return what is heard in the next `seconds`, each with its feed."""
        rows = self._listener.listen(seconds)
        self._give_up_refused_feeds()
        return [(row, self._feed_of(row.topic)) for row in rows]

    def close(self) -> None:
        """Leave the broker."""
        self._listener.connection.close()

    def _subscriptions(self, feeds: Sequence[str]) -> set[str]:
        return set(Intake(self._reading(feeds)).subscriptions)

    def _reading(self, feeds: Sequence[str]) -> FeedConfig:
        """Return a copy of the config that reads only these feeds."""
        custom = {name: feed for name, feed in self._config.custom_feeds.items() if name in feeds}
        return replace(self._config, feeds=tuple(feeds), custom_feeds=custom)

    def _new_listener(self) -> Listener:
        return Listener(self._reading(list(self._topics)), self._clock, is_live=True)

    def _give_up_refused_feeds(self) -> None:
        """Go on without the feeds that the broker's access rules do not allow."""
        problem = self.problem or ""
        refused = [feed for feed, topics in self._topics.items() if any(topic in problem for topic in topics)]
        if refused:
            log.warning("The broker does not let this user read %s, so set-up goes on without", ", ".join(refused))
            self._topics = {feed: topics for feed, topics in self._topics.items() if feed not in refused}
            self._listener = self._new_listener()

    def _feed_of(self, topic: str) -> str:
        """Return the name of the feed that a topic belongs to. The answer is cached."""
        feed = self._feed_by_topic.get(topic)
        if feed is None:
            matching = (
                name for name, wanted in self._topics.items() for one in wanted if topic_matches_sub(one, topic)
            )
            feed = next(matching, OWN_FEED)
            self._feed_by_topic.put(topic, feed)
        return feed
