"""Recognises messages that waited in a queue, such as a broker bridge's, and so do not say where a device is now.

A message with a time stamp shows its age. One without can only be known by how it arrives: after a silence, and far
faster than its source ever sends. Both tests are heuristics, so they are used only to distrust a message, and never
to certify one.
"""

from collections import deque
from dataclasses import dataclass, field

from surefix._base import SegmentedLru

BACKLOG = "backlog: these readings came in a burst after a silence, so they may be old"

_LATE = 10.0  # seconds, as are the next six; a walker is in another room by then
_SLOT = 0.25  # a broker flushes 20 messages in each round trip, while a tag sends at most a few in this time
_LONGEST_FLUSH = 10.0  # a source that stays fast for longer has changed its pace
_STEADY_FOR = 5.0  # a delay that holds this long is a wrong clock, since a backlog's delay shrinks as it drains
_STEADY_WITHIN = 2.0  # many stamps are whole seconds
_NOT_A_DATE = 365 * 86_400.0  # a stamp that is older than this counts from a boot, or from 1970
_SLOTS_KEPT = 8
_SLOTS_NEEDED = 3  # before a source's pace is known
_SOURCES = 4096


@dataclass(slots=True)
class _Pace:
    """Counts the messages that a source sent in its latest slots. A slot opens with a message, so none is empty."""

    slot_end: float
    count: int = 1
    earlier: deque[int] = field(default_factory=lambda: deque(maxlen=_SLOTS_KEPT))
    most_expected: int = 0  # messages in a slot, judged when the last silence ended
    watched_until: float = 0.0  # 0 unless a silence has just ended
    is_flushing: bool = False


class BurstDetector:
    """Finds the backlogs of sources that do not stamp their messages. A source is a topic."""

    def __init__(self) -> None:
        self.flushing: set[str] = set()  # the sources that were seen flushing, until the caller clears this
        self._paces: SegmentedLru[_Pace] = SegmentedLru(_SOURCES)

    def count(self, source: str, arrival: float) -> None:
        """Count one message, and add its source to `flushing` if the message is part of a backlog."""
        pace = self._paces.get(source)
        if pace is None:
            self._paces.put(source, _Pace(arrival + _SLOT))
            return
        if arrival >= pace.slot_end:
            _open_slot(pace, arrival)
            self._paces.put(source, pace)
        pace.count += 1
        if arrival < pace.watched_until and (pace.is_flushing or pace.count > pace.most_expected):
            pace.is_flushing = True
            self.flushing.add(source)


def _open_slot(pace: _Pace, arrival: float) -> None:
    """Start counting a source's messages in a new time slot. After a long pause, start watching for a backlog."""
    pause = arrival - pace.slot_end
    pace.earlier.append(pace.count)
    if pause > _LATE and len(pace.earlier) >= _SLOTS_NEEDED:
        # The median, so that an earlier backlog is not taken for the usual pace.
        usual = sorted(pace.earlier)[len(pace.earlier) // 2]
        pace.most_expected = 2 * usual + 1  # more than about twice the usual pace is a backlog
        pace.watched_until = arrival + _LONGEST_FLUSH
        pace.is_flushing = False
    elif pace.count <= pace.most_expected or pause > _SLOT:
        # A queue drains without a pause, and before anything new is sent.
        pace.watched_until = 0.0
    pace.slot_end = arrival + _SLOT
    pace.count = 0


class StampedScans:
    """Tells a scan that was delayed from one that was stamped by a slow clock."""

    def __init__(self) -> None:
        self._delays: SegmentedLru[tuple[float, float, bool]] = SegmentedLru(_SOURCES)  # delay, since when, if steady

    def is_old(self, device: str, stamp: float, date: float) -> bool:
        """Return whether a scan that was stamped `stamp` and arrived at `date` is out of date. Both are Unix seconds.

        A delay that stays steady for some seconds is put down to the device's slow clock, and no longer counts.
        """
        delay = date - stamp
        if delay <= _LATE or delay > _NOT_A_DATE:
            return False
        usual_delay, since, is_steady = self._delays.get(device) or (0.0, date, False)
        # A delay that differs from the last one counts as real, and the wait for it to hold steady starts again.
        if abs(delay - usual_delay) > (_LATE if is_steady else _STEADY_WITHIN):
            self._delays.put(device, (delay, date, False))
            return True
        is_steady = date - since >= _STEADY_FOR
        self._delays.put(device, (usual_delay, since, is_steady))
        return not is_steady
