"""Works out which tag sent each Bluetooth advert, from its MAC and its label (an id such as an iBeacon's).

Neither is enough alone. A MAC may rotate, and a label may be shared by a box of beacons or by every phone of one model.

- A tag is named by its label. An advert without a label gets the same name if it comes from the same MAC.
- A scan that may mix two MACs is never certified.
- A tag does not return to a MAC that it has rotated away from. So if a label's earlier MAC is heard again, two tags
  share that label, and each is named by its MAC instead.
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
_SHARED_FOR = 300.0  # seconds after a label last proved shared, in which any tag that sends it is named by its MAC
_FOLLOWED_FOR = 12.0  # seconds of silence after which a phone's other MACs count again; just over 2 ESPresense reports


@dataclass(slots=True)
class _Tag:
    """Holds the labels that one MAC has sent."""

    first_heard: float
    labels: dict[LabelKind, Label] = field(default_factory=dict)
    shared_label: str | None = None  # a label that another tag sends too, so it will not name this tag again


@dataclass(slots=True)
class _LabelUse:
    """Records which MAC used a label last, and whether several tags have been seen to share it."""

    address: str  # the MAC that used the label last
    first_heard: float  # when that MAC was first heard
    last_heard: float
    shared_at: float = -math.inf
    is_followed: bool = False  # whether only the reports from `address` count for the label, until that MAC is silent


class Identities:
    """Decides which tag sent each advert. Times are in seconds, on any clock that never jumps.

    Set `scan_span` to the longest that a reading stays in its device's scans: the windower's window and hold.
    """

    def __init__(self, names: Names) -> None:
        self.scan_span = 0.0
        self.shared: set[str] = set()  # the names in the config whose id has proved to be sent by several tags
        self._names = names
        self._tags: SegmentedLru[_Tag] = SegmentedLru(_REMEMBERED)
        self._uses: SegmentedLru[_LabelUse] = SegmentedLru(_REMEMBERED)
        self._log_lines = TokenBucket(5, 600.0)  # five lines at once, and then one every ten minutes

    def reading_of(self, advert: Advert, now: float) -> Reading | None:
        """Return the advert as a reading under its tag's public name, or None if that tag is not tracked."""
        address = advert.address
        reading = Reading(self._names.public(address), advert.receiver, advert.rssi, advert.time)
        tag = self._tags.get(address)
        if tag is None and advert.label is None:  # this MAC has sent no label, so the tag is named by its MAC
            return reading if self._names.allows([address]) else None

        # Remember the tag's labels, and then name it by the best one, unless another tag sends that label too.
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
            # This is most likely a second MAC of a phone that is already tracked. Under an allow-list, the phone
            # should not appear a second time, named by that MAC.
            return None
        if former_name != reading.device:
            reading.formerly = former_name
        return reading

    def _learn(self, tag: _Tag, advert: Advert) -> str | None:
        """Store the advert's label on the tag.

        A label of a kind that the tag has not sent before may rename it. In that case, return its previous name.
        """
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
        """Return the label by which to name the tag, or None if it is to be named by its MAC.

        An id that has an alias is preferred, then an id that the config lists, and then the most trusted label.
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
        """Return whether this advert may be named by the label. It may not if another tag is known to send it too.

        An enrolled phone may use several MACs at once, so for its label `_counts_for_phone` decides.
        """
        use = self._uses.get(label.text)
        if use is None:
            return tag.shared_label != label.text
        is_older_mac = use.address != address and tag.first_heard <= use.first_heard
        has_come_back = is_older_mac and now - use.first_heard > _OLD_MAC_LINGERS
        if label.kind == LabelKind.ENROLLED:
            return _counts_for_phone(use, address, has_come_back, now)
        if has_come_back:  # a tag never returns to an old MAC, so two tags must share the label
            self._note_shared(label, use, now)
        if now - use.shared_at < _SHARED_FOR:
            tag.shared_label = label.text
        if tag.shared_label != label.text:
            return True
        self._record_user(label, use, tag, address, now)
        return False

    def _note_use(self, label: Label, tag: _Tag, address: str, now: float) -> str | None:
        """Record that the tag used the label. Return `SHARED_ID` if another MAC used it recently, and otherwise None.

        `SHARED_ID` keeps the scan from being certified, because the scan may mix the readings of two tags.
        """
        if label.kind == LabelKind.KEY:  # only one tag can have a label that comes from a secret key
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
    """Return whether a report from this MAC counts as a reading of an enrolled phone.

    Usually every MAC counts. If an older MAC is heard again (`has_come_back`), the phone is using several at once.
    From then on only that older MAC counts, until it falls silent.
    """
    if use.is_followed and now - use.last_heard <= _FOLLOWED_FOR:
        return address == use.address
    use.is_followed = has_come_back
    return True


def _ids_of(tag: _Tag) -> list[str]:
    labels = tag.labels.values()
    return [label.text for label in labels] + [label.family for label in labels if label.family]
