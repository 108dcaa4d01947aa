"""Turns a raw message into the scans and readings of tracked devices, under their public names."""

import time
import zlib

from surefix._feeds.clocks import without_history
from surefix._feeds.config import FeedConfig
from surefix._feeds.formats.feed import Feed, Parsed
from surefix._feeds.formats.native import read_reading, read_scan, reading_feed, scan_feed
from surefix._feeds.identity import Identities
from surefix._feeds.messages import Advert, Junk, Reading, ReceiverStatus, RxAdj, Scan
from surefix._feeds.names import Names
from surefix._feeds.rx_adj import RxAdjustments
from surefix._mqtt import MAX_PAYLOAD
from surefix._signals import MAX_ID_LENGTH, device_key, is_signal, is_valid_id, receiver_key

_REMEMBERED = 4096  # entries in each table of names that were worked out before; under 1 MB
_EXAMPLES = 3


class Intake:
    """Reads Surefix's own topics and the config's feeds. Use it from one thread at a time."""

    def __init__(self, config: FeedConfig) -> None:
        self._scan_feed = scan_feed(config.prefix)
        self._reading_feed = reading_feed(config.prefix)
        self._feeds = [self._scan_feed, self._reading_feed, *config.outside_feeds()]
        self._status_topics = [feed.status for feed in self._feeds if feed.status]
        self._names = Names(config)
        self._share = config.share
        self._shard, self._shards = config.shard_of
        self._takes_readings = not config.share or bool(config.shard)
        self._device_by_scan_topic: dict[str, str] = {}
        self._receiver_by_reading_topic: dict[str, str] = {}
        self._device_by_spelling: dict[str, str] = {}
        self.identities = Identities(self._names)
        self.rx_adjustments = RxAdjustments()
        self.receiver_titles: dict[str, str] = {}  # what people call each receiver, by its key, where its feed says
        self.turned_away: list[str] = []  # the first few devices that `allow` does not name, to show what ids are like
        self.hears_statuses = bool(self._status_topics)

    @property
    def subscriptions(self) -> list[str]:
        """Return the topic filters that carry scans and readings."""
        shared = f"$share/{self._share}/" if self._share else ""
        filters = []
        for feed in self._feeds:
            if feed.whole_scans:
                filters.append(shared + feed.topic_filter)
            elif self._takes_readings:
                filters.append(feed.topic_filter)
        return list(dict.fromkeys(filters))

    @property
    def status_subscriptions(self) -> list[str]:
        """Return the further topic filters that `receiver_status` needs.

        A status filter is left out if a feed's filter already covers it, because some brokers deliver a message once
        for each subscription that matches.
        """
        filters = [status.topic_filter for status in self._status_topics]
        return [topic_filter for topic_filter in filters if self._feed_of(topic_filter) is None]

    def carries_scans(self, topic: str) -> bool:
        """Return whether each message on this topic is a whole scan of one device."""
        feed = self._feed_of(topic)
        return feed is not None and feed.whole_scans

    def configured_name(self, device: str) -> str:
        """Return the public name of a device that a user named by its id or its alias."""
        return self._names.public(device_key(device))

    def receiver_status(self, topic: str, payload: bytes) -> ReceiverStatus | None:
        """Return the receiver and whether it is online, or None if the message does not give a receiver's status.

        If the message gives the receiver's display name, store that in `receiver_titles`.
        """
        for status_topic in self._status_topics:
            if status_topic.matches(topic):
                status = status_topic.parse(topic.split("/"), payload)
                receiver = self._names.receiver(status.receiver)
                if status.title and is_valid_id(receiver):
                    _remember(self.receiver_titles, receiver_key(receiver), status.title)
                return None if status.online is None else ReceiverStatus(receiver, status.online)
        return None

    def parse(self, topic: str, payload: bytes, now: float | None = None) -> list[Scan | Reading]:
        """Return a message's scans and readings of tracked devices. Raises Junk, with the cause, if it is unusable.

        `now` is when it arrived, in seconds on a clock that never jumps. The default is `time.monotonic()`.
        """
        if len(payload) > MAX_PAYLOAD:
            raise Junk("too_large")
        # These are the fast paths for Surefix's own topics. Checking and renaming an id always gives the same result,
        # so an id that was accepted before is looked up in a cache.
        device = self._device_by_scan_topic.get(topic)
        if device is not None:
            return [read_scan(device, payload)]
        receiver = self._receiver_by_reading_topic.get(topic)
        if receiver is not None:
            reading = read_reading(receiver, payload)
            device = self._device_by_spelling.get(reading.device)
            if device is not None:
                reading.device = device
                return [reading]

        feed = self._feed_of(topic)
        if feed is None:
            raise Junk("unknown_topic")
        items = self._tracked_items(feed, topic, payload, time.monotonic() if now is None else now)
        if items:
            self._remember_names(feed, topic, payload, items[0])
        return items

    def _remember_names(self, feed: Feed, topic: str, payload: bytes, item: Scan | Reading) -> None:
        """Cache the names in a message on Surefix's own topics, so that the next one takes the fast path."""
        if feed is self._scan_feed and not self._names.renames_receivers:
            _remember(self._device_by_scan_topic, topic, item.device)
        elif feed is self._reading_feed and isinstance(item, Reading):
            _remember(self._receiver_by_reading_topic, topic, item.receiver)
            spelling = read_reading(item.receiver, payload).device
            if len(spelling) <= MAX_ID_LENGTH:  # a valid id may be padded with spaces, which would bloat the cache
                _remember(self._device_by_spelling, spelling, item.device)

    def _feed_of(self, topic: str) -> Feed | None:
        """Return the first feed whose filter matches the topic, or None."""
        for feed in self._feeds:
            if feed.matches(topic):
                return feed
        return None

    def _tracked_items(self, feed: Feed, topic: str, payload: bytes, now: float) -> list[Scan | Reading]:
        """Parse a message, and return the scans and readings of the tracked devices that this worker handles.

        An item with an untracked device or a bad id is skipped. Junk is raised for that only if every item is skipped.
        """
        items = []
        skip_cause = None
        message = feed.parse(topic.split("/"), payload)
        for parsed in without_history(self._restated(message, now)):
            if not all(map(is_valid_id, _ids_in(parsed))):
                skip_cause = "bad_id"
            elif item := self._named(parsed, now):
                items.append(item)
            else:
                skip_cause = skip_cause or "not_allowed"
                self._note_turned_away(parsed)
        if skip_cause and not items:
            raise Junk(skip_cause)
        # No filter is needed with one shard, or for whole scans that the broker has already dealt to this worker.
        if self._shards == 1 or (self._share and feed.whole_scans):
            return items
        return [item for item in items if self.is_in_shard(item.device)]

    def _restated(self, message: Parsed, now: float) -> list[Scan | Reading | Advert]:
        """Return the message's signals, with any change to their receiver's `rxAdj` undone."""
        signals = []
        correction = 0.0
        for parsed in message:
            if isinstance(parsed, RxAdj):
                if is_valid_id(parsed.receiver):
                    receiver = self._names.receiver(parsed.receiver)
                    correction = self.rx_adjustments.correction(receiver, parsed.decibels, now)
                continue
            if correction and not isinstance(parsed, Scan) and is_signal(parsed.rssi):
                parsed.rssi = round(parsed.rssi + correction, 2)
            signals.append(parsed)
        return signals

    def _named(self, parsed: Scan | Reading | Advert, now: float) -> Scan | Reading | None:
        """Return the item under its device's public name and its receivers' surveyed names, or None if untracked."""
        names = self._names
        if not isinstance(parsed, Scan):
            parsed.receiver = names.receiver(parsed.receiver)
        elif names.renames_receivers:
            parsed.rssi = {names.receiver(receiver): rssi for receiver, rssi in parsed.rssi.items()}
        if isinstance(parsed, Advert):
            return self.identities.reading_of(parsed, now)
        if not names.allows([parsed.device]):
            return None
        parsed.device = names.public(parsed.device)
        return parsed

    def _note_turned_away(self, parsed: Scan | Reading | Advert) -> None:
        """Keep the name of a device that `allow` rejected, as an example for the gateway's hints."""
        if len(self.turned_away) >= _EXAMPLES:
            return
        if isinstance(parsed, Advert):
            device = parsed.label.text if parsed.label else parsed.address
        else:
            device = parsed.device
        name = self._names.public(device)
        if name not in self.turned_away:
            self.turned_away.append(name)

    def is_in_shard(self, device: str) -> bool:
        """Return whether the device with this public name belongs to this worker."""
        return zlib.crc32(device_key(device).encode()) % self._shards == self._shard - 1


def _remember(table: dict[str, str], key: str, name: str) -> None:
    """Store a name in a cache, emptying the cache first if it is full."""
    if len(table) >= _REMEMBERED:
        table.clear()
    table[key] = name


def _ids_in(parsed: Scan | Reading | Advert) -> tuple[str, ...]:
    """Return the ids of an item that must be valid: its device, or its MAC and label, and any single receiver."""
    if isinstance(parsed, Scan):
        return (parsed.device,)
    if isinstance(parsed, Reading):
        return parsed.device, parsed.receiver
    if parsed.label is None:
        return parsed.address, parsed.receiver
    return parsed.address, parsed.receiver, parsed.label.text
