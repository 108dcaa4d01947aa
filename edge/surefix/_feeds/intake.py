"""From a raw message to the scans and readings of tracked devices, under their public names."""

import hashlib
import zlib

from surefix._feeds.config import FeedConfig
from surefix._feeds.formats import Junk, Reading, Scan, feeds_for
from surefix._mqtt import MAX_PAYLOAD
from surefix._signals import device_key, is_valid_id, receiver_key


def _without_secret(device: str) -> str:
    """An `irk:` id holds the key that unmasks a phone. Its hash names the phone just as well."""
    if "irk:" not in device.lower():
        return device
    return "irk-" + hashlib.sha256(device.strip().lower().encode()).hexdigest()[:12]


def _key(device: str) -> str:
    return receiver_key(_without_secret(device))


class Intake:
    def __init__(self, config: FeedConfig) -> None:
        self._feeds = feeds_for(config.prefix, config.feeds)
        self._aliases = {_key(device): alias for device, alias in config.aliases.items()}
        tracked = None if config.allow is None else [*config.allow, *config.reference_tags]
        self._allowed = None if tracked is None else set(map(_key, tracked))
        self._share, (self._shard, self._shards) = config.share, config.shard_of
        self._takes_readings = not config.share or bool(config.shard)

    @property
    def subscriptions(self) -> list[str]:
        shared = f"$share/{self._share}/" if self._share else ""
        feeds = (feed for feed in self._feeds if feed.whole_scans or self._takes_readings)
        return [(shared if feed.whole_scans else "") + feed.topic_filter for feed in feeds]

    def carries_scans(self, topic: str) -> bool:
        return any(feed.whole_scans and feed.matches(topic) for feed in self._feeds)

    def public_name(self, device: str) -> str:
        device = _without_secret(device)
        return self._aliases.get(receiver_key(device), device) if self._aliases else device

    def configured_name(self, device: str) -> str:
        """The public name of a device that a user named by its id or its alias."""
        return self.public_name(device_key(device))

    def parse(self, topic: str, payload: bytes) -> list[Scan | Reading]:
        """Raises Junk."""
        if len(payload) > MAX_PAYLOAD:
            raise Junk("too_large")
        for feed in self._feeds:
            if feed.matches(topic):
                break
        else:
            raise Junk("unknown_topic")
        kept = []
        for item in feed.parse(topic.split("/"), payload):
            if not is_valid_id(item.device) or (isinstance(item, Reading) and not is_valid_id(item.receiver)):
                raise Junk("bad_id")
            name = self.public_name(item.device)
            if self._allowed is not None and self._allowed.isdisjoint((_key(item.device), _key(name))):
                raise Junk("not_allowed")
            item.device = name
            if self._shards == 1 or (self._share and feed.whole_scans) or self._in_shard(name):
                kept.append(item)
        return kept

    def _in_shard(self, device: str) -> bool:
        return zlib.crc32(device_key(device).encode()) % self._shards == self._shard - 1
