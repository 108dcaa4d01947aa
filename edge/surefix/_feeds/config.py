"""Which feeds and devices to read. These keys are part of the config file."""

from typing import Annotated

import msgspec

from surefix._feeds.formats import FEEDS
from surefix._mqtt import BrokerConfig

_Name = Annotated[str, msgspec.Meta(pattern=r"\A[^\x00-\x1f\x7f-\x9f\ufdd0-\ufdef\ufffe\uffff]+\Z", max_length=128)]


class ReferenceTag(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    x: float
    y: float


class FeedConfig(BrokerConfig, frozen=True, forbid_unknown_fields=True):
    feeds: tuple[str, ...] = ()
    allow: tuple[str, ...] | None = None
    aliases: dict[str, _Name] = msgspec.field(default_factory=dict)
    reference_tags: dict[str, ReferenceTag] = msgspec.field(default_factory=dict)
    share: Annotated[str, msgspec.Meta(pattern=r"\A[\w.-]{1,64}\Z")] | None = None
    shard: Annotated[str, msgspec.Meta(pattern=r"\A[1-9]\d{0,3}/[1-9]\d{0,3}\Z")] | None = None

    def __post_init__(self) -> None:
        for name in self.feeds:
            if name not in FEEDS:
                raise ValueError(f"there is no feed {name!r}: `feeds` takes {', '.join(FEEDS)}")
        number, count = self.shard_of
        if number > count:
            raise ValueError(f"shard {self.shard} does not exist: use 1/{count} to {count}/{count}")
        if self.share and not self.shard and set(self.feeds) - {"find3"}:
            raise ValueError("share would scatter one device's single readings over the workers: add shard too")

    @property
    def shard_of(self) -> tuple[int, int]:
        number, count = (self.shard or "1/1").split("/")
        return int(number), int(count)
