"""Which feeds and devices to read. These keys are part of the config file."""

from typing import Annotated

import msgspec

from surefix._feeds.formats import FEEDS, known_feeds
from surefix._feeds.formats.custom import CustomFeed, custom_feed
from surefix._feeds.formats.feed import Feed
from surefix._mqtt import BrokerConfig

_Name = Annotated[str, msgspec.Meta(pattern=r"\A[^\x00-\x1f\x7f-\x9f\ufdd0-\ufdef\ufffe\uffff]+\Z", max_length=128)]


class ReferenceTag(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Gives the fixed position of a reference tag, in the survey's coordinates."""

    x: float
    y: float


class FeedConfig(BrokerConfig, frozen=True, forbid_unknown_fields=True):
    """Holds the settings that choose feeds and devices. docs/configuration.md says what each key means."""

    feeds: tuple[str, ...] = ()
    allow: tuple[str, ...] | None = None
    aliases: dict[str, _Name] = msgspec.field(default_factory=dict)
    reference_tags: dict[str, ReferenceTag] = msgspec.field(default_factory=dict)
    share: Annotated[str, msgspec.Meta(pattern=r"\A[\w.-]{1,64}\Z")] | None = None
    shard: Annotated[str, msgspec.Meta(pattern=r"\A[1-9]\d{0,3}/[1-9]\d{0,3}\Z")] | None = None
    receiver_aliases: dict[str, _Name] = msgspec.field(default_factory=dict)
    custom_feeds: dict[str, CustomFeed] = msgspec.field(default_factory=dict)

    def __post_init__(self) -> None:
        """Raise ValueError for an unknown feed, a shard that does not exist, or `share` where it needs `shard`."""
        for name in self.feeds:
            if name not in FEEDS and name not in self.custom_feeds:
                raise ValueError(f"there is no feed {name!r}: `feeds` takes {', '.join(FEEDS)}")
        number, count = self.shard_of
        if number > count:
            raise ValueError(f"shard {self.shard} does not exist: use 1/{count} to {count}/{count}")
        feeds = self.outside_feeds()
        if self.share and not self.shard and not all(feed.whole_scans for feed in feeds):
            raise ValueError("share would scatter one device's single readings over the workers: add shard too")

    @property
    def shard_of(self) -> tuple[int, int]:
        """Return this worker's shard, counted from 1, and the number of shards."""
        number, count = (self.shard or "1/1").split("/")
        return int(number), int(count)

    def outside_feeds(self) -> list[Feed]:
        """Return the formats to read besides Surefix's own.

        Custom feeds come first, because a topic that matches several feeds is read by the first of them.
        """
        custom = [self._custom_feed(name) for name in self.custom_feeds]
        registry = known_feeds(self.prefix)
        known = [registry[name] for name in dict.fromkeys(self.feeds) if name not in self.custom_feeds]
        return custom + known

    def _custom_feed(self, name: str) -> Feed:
        """Build the custom feed of this name. Raises ValueError, naming the feed, if it cannot work."""
        try:
            feed = custom_feed(self.custom_feeds[name])
        except ValueError as fault:
            raise ValueError(f"custom feed {name!r}: {fault}") from None
        if feed.matches(f"{self.prefix}/positions/device"):
            raise ValueError(f"custom feed {name!r}: `topic` would take in the gateway's own fixes: narrow it")
        return feed
