"""Tells a delayed reading from one stamped by a wrong clock.

Live readings are windowed by their arrival, so no receiver's clock has to be right. A stamp only shows
that a reading took longer than that receiver's readings usually do, as when a backlog is flushed.
"""

from surefix._base import SegmentedLru
from surefix._feeds.formats import Reading

_LATE = 10.0  # seconds beyond the receiver's usual delay
_CLOCK_JUMP = 600.0  # a longer delay is a clock that was reset
_PATIENCE = 5.0  # and so is any delay that lasts this long


class ReceiverClocks:
    def __init__(self) -> None:
        self._clocks: SegmentedLru[tuple[float, float | None]] = SegmentedLru(4096)

    def time_of(self, reading: Reading, arrival: float) -> float | None:
        """The time to window a reading by, or None if it came too late to say where the device is."""
        if reading.time is None:
            return arrival
        if reading.recorded:
            return reading.time
        return None if self._is_late(reading.receiver, reading.time, arrival) else arrival

    def _is_late(self, receiver: str, stamp: float, now: float) -> bool:
        offset = now - stamp
        usual, late_since = self._clocks.get(receiver) or (offset, None)
        late_since = now if late_since is None else late_since
        late = _LATE < offset - usual < _CLOCK_JUMP and now - late_since < _PATIENCE
        if late:
            self._clocks.put(receiver, (usual, late_since))
        else:
            self._clocks.put(receiver, (offset if offset - usual > _LATE else min(usual, offset), None))
        return late
