"""Works out which tag sent each Bluetooth advert, from its MAC and its label (an id such as an iBeacon's).

Neither is enough alone. A MAC may rotate, and a label may be shared by a box of beacons or by every phone of one model.

- A tag goes by its label, and its frames that have none are joined to it by their MAC.
- A scan that may mix two MACs is never certified.
- A rotated MAC does not come back. If one does, two tags share the label, and each goes by its MAC instead.
"""

import logging
import math
from dataclasses import dataclass, field

from surefix._base import SegmentedLru, TokenBucket
from surefix._feeds.messages import Advert, Label, LabelKind, Reading
from surefix._feeds.names import Names

log = logging.getLogger(__name__)

SHARED_ID = "shared id: two MAC addresses have just used this id, so the scan may mix two tags"

_REMEMBERED = 4000  # tags, and as many labels; about 5 MB when a flood has filled both
_OLD_MAC_LINGERS = 20.0  # seconds for which a rotated MAC may still be reported; ESPresense's means span 15
_SHARED_FOR = 300.0  # seconds after two tags last showed a label, in which a third is told apart at once
_FOLLOWED_FOR = 12.0  # seconds of silence that end the following of one MAC: two of ESPresense's reports, and a bit


@dataclass(slots=True)
class _Tag:
    """Holds the labels that one MAC has sent."""

    first_heard: float
    labels: dict[LabelKind, Label] = field(default_factory=dict)
    shared_label: str | None = None  # one that another tag has too, and that this one will not go by again


@dataclass(slots=True)
class _LabelUse:
    """Records which MAC used a label last, and whether several tags have been seen to share it."""

    address: str  # the latest to do so
    first_heard: float  # when that MAC was first heard
    last_heard: float
    shared_at: float = -math.inf
    is_followed: bool = False  # `address` alone has the label, until it falls silent


class Identities:
    """Decides which tag sent each advert. Times are in seconds, on any clock that never jumps.

    Set `scan_span` to the longest that a reading stays in its device's scans: the windower's window and hold.
    """

    def __init__(self, names: Names) -> None:
        self.scan_span = 0.0
        self.shared: set[str] = set()  # the names in the config that have proved to be several tags'
        self._names = names
        self._tags: SegmentedLru[_Tag] = SegmentedLru(_REMEMBERED)
        self._uses: SegmentedLru[_LabelUse] = SegmentedLru(_REMEMBERED)
        self._log_lines = TokenBucket(5, 600.0)

    def reading_of(self, advert: Advert, now: float) -> Reading | None:
        """Return the advert as a reading under its tag's public name, or None if that tag is not tracked."""
        address = advert.address
        reading = Reading(self._names.public(address), advert.receiver, advert.rssi, advert.time)
        tag = self._tags.get(address)
        if tag is None and advert.label is None:
            return reading if self._names.allows([address]) else None

        tag = tag or _Tag(now)
        self._tags.put(address, tag)
        former_name = self._learn(tag, advert)
        if not self._names.allows([address, *_ids_of(tag)]):
            return None
        label = self._naming_label(tag, address)
        if label is not None and self._may_use(label, tag, address, now):
            reading.device = self._names.public(label.text)
            reading.doubt = self._note_use(label, tag, address, now)
        elif label is not None and label.kind == LabelKind.ENROLLED and not self._names.allows([address]):
            return None  # most likely the same phone again, which an allow-list should not show twice
        if former_name != reading.device:
            reading.formerly = former_name
        return reading

    def _learn(self, tag: _Tag, advert: Advert) -> str | None:
        """Note the advert's label. If it is of a new kind for this tag, return the tag's name until now."""
        label = advert.label
        if label is None:
            return None
        former_name = None
        if label.kind not in tag.labels:
            former = self._naming_label(tag, advert.address)
            former_name = self._names.public(former.text if former else advert.address)
        tag.labels[label.kind] = label
        return former_name

    def _naming_label(self, tag: _Tag, address: str) -> Label | None:
        """Return the label that names the tag, or None if its MAC does.

        An id that has an alias comes first, and then one that the config lists.
        """
        names = self._names
        labels = [tag.labels[kind] for kind in sorted(tag.labels)]
        if names.has_alias(address):
            return None
        for label in labels:
            if names.has_alias(label.text):
                return label
            if label.family and names.has_alias(label.family):
                return Label(label.family)
        for label in labels:
            if names.is_listed(label.text):
                return label
        if not labels or labels[0].kind == LabelKind.SPARE or names.is_listed(address):
            return None
        return labels[0]

    def _may_use(self, label: Label, tag: _Tag, address: str, now: float) -> bool:
        """Return whether the label names this tag alone, as far as is known."""
        use = self._uses.get(label.text)
        if use is None:
            return tag.shared_label != label.text
        is_older_mac = use.address != address and tag.first_heard <= use.first_heard
        has_come_back = is_older_mac and now - use.first_heard > _OLD_MAC_LINGERS
        if label.kind == LabelKind.ENROLLED:
            return _counts_for_phone(use, address, has_come_back, now)
        if has_come_back:
            self._note_shared(label, use, now)
        if now - use.shared_at < _SHARED_FOR:
            tag.shared_label = label.text
        if tag.shared_label != label.text:
            return True
        self._record_user(label, use, tag, address, now)
        return False

    def _note_use(self, label: Label, tag: _Tag, address: str, now: float) -> str | None:
        """Record that the tag used the label, and return any doubt about the scan that this reading joins."""
        if label.kind == LabelKind.KEY:
            return None
        use = self._uses.get(label.text) or _LabelUse(address, tag.first_heard, now)
        is_recent = now - use.last_heard <= max(self.scan_span, _OLD_MAC_LINGERS)
        may_mix = is_recent and use.address != address
        self._record_user(label, use, tag, address, now)
        return SHARED_ID if may_mix else None

    def _record_user(self, label: Label, use: _LabelUse, tag: _Tag, address: str, now: float) -> None:
        """Record that this MAC is the latest to have used the label."""
        use.address = address
        use.first_heard = tag.first_heard
        use.last_heard = now
        self._uses.put(label.text, use)

    def _note_shared(self, label: Label, use: _LabelUse, now: float) -> None:
        """Record that two tags share the label, and report that unless it was known already."""
        is_news = now - use.shared_at >= _SHARED_FOR
        use.shared_at = now
        if not is_news:
            return
        name = self._names.public(label.text)
        if self._names.has_alias(label.text) or self._names.is_listed(label.text):
            self.shared.add(name)
        elif self._log_lines.take(now):
            log.info("Several tags send the id %r, so each goes by its MAC address", name)


def _counts_for_phone(use: _LabelUse, address: str, has_come_back: bool, now: float) -> bool:
    """Return whether this MAC's reports count for an enrolled phone. Of several at once, only the oldest's do."""
    if use.is_followed and now - use.last_heard <= _FOLLOWED_FOR:
        return address == use.address
    use.is_followed = has_come_back
    return True


def _ids_of(tag: _Tag) -> list[str]:
    labels = tag.labels.values()
    return [label.text for label in labels] + [label.family for label in labels if label.family]
