"""What the registry holds for each format."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from surefix._feeds.messages import Advert, Reading, ReceiverStatus, RxAdj, Scan

Parsed = Sequence[Scan | Reading | Advert | RxAdj]


def topic_matcher(topic_filter: str) -> Callable[[str], object]:
    """Return a function that tests whether a topic matches an MQTT filter."""
    # In MQTT, + matches one level, and # matches all the remaining levels, or none.
    pattern = re.escape(topic_filter).replace(r"\+", "[^/]*")
    pattern = pattern.replace(r"/\#", "(?:/.*)?").replace(r"\#", ".*")
    return re.compile(pattern, re.DOTALL).fullmatch


@dataclass(frozen=True)
class StatusTopic:
    """Describes the retained topics on which a feed says whether its receivers work."""

    topic_filter: str
    parse: Callable[[list[str], bytes], ReceiverStatus]

    @cached_property
    def matches(self) -> Callable[[str], object]:
        """Return a function that tests whether a topic is one of these."""
        return topic_matcher(self.topic_filter)


@dataclass(frozen=True)
class Feed:
    """Describes one message format. `parse` takes a topic's levels and the payload, and raises nothing but Junk."""

    topic_filter: str
    parse: Callable[[list[str], bytes], Parsed]
    whole_scans: bool = False
    status: StatusTopic | None = None

    @cached_property
    def matches(self) -> Callable[[str], object]:
        """Return a function that tests whether a topic is one of these."""
        return topic_matcher(self.topic_filter)
