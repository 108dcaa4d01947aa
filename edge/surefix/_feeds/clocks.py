"""Tells a delayed reading from one stamped by a wrong clock.

Live readings are windowed by their arrival, so no receiver's clock has to be right. A stamp only shows that a reading
took longer than that receiver's readings usually do. If the extra delay shrinks, the receiver is sending a backlog.
If it holds steady, the receiver's clock was set back.
"""

from dataclasses import dataclass

from surefix._base import SegmentedLru
from surefix._feeds.messages import Advert, Reading, Scan

_LATE = 10.0  # seconds beyond the receiver's usual delay; a walker is in another room by then
_LATEST_PART = 2.0  # the newest seconds of a device's history that are kept; the length of a usual window
_RESET = 600.0  # stamps that run back by more seconds than this are from a clock that was reset
_STEADY_FOR = 5.0  # seconds for which a longer delay must hold steady to count as a clock error
_CATCHING_UP = 2.0  # seconds by which a delay must shrink to show a backlog; many stamps are whole seconds
_CLOCK_DRIFT = 1e-3  # seconds a second that a clock may lose; ten times a cheap crystal's
_RECEIVERS = 4096


@dataclass(slots=True)
class _Clock:
    """Holds what is known of one receiver's clock. All values are in seconds."""

    usual_delay: float  # arrival minus stamp
    stamp: float  # of the latest reading that was on time
    arrival: float
    late_since: float | None = None
    late_delay: float = 0.0  # the delay at `late_since`


class ReceiverClocks:
    """Learns each receiver's usual delay, to spot late readings. Arrivals are seconds on a clock that never jumps."""

    def __init__(self) -> None:
        self._clocks: SegmentedLru[_Clock] = SegmentedLru(_RECEIVERS)

    def time_of(self, reading: Reading, arrival: float) -> float | None:
        """Return the time to window a reading by, or None if it came too late to say where the device is."""
        stamp = reading.time
        if stamp is None:
            return arrival
        if reading.recorded:
            return stamp
        delay = arrival - stamp
        clock = self._clocks.get(reading.receiver) or _Clock(delay, stamp, arrival)
        usual_delay = clock.usual_delay + _CLOCK_DRIFT * (arrival - clock.arrival)
        if delay - usual_delay <= _LATE:  # on time
            delay = min(delay, usual_delay)
        elif _is_backlog(clock, stamp, arrival):
            return None
        # The reading is on time, or the receiver's clock has changed. Either way, `delay` is now the usual one.
        self._clocks.put(reading.receiver, _Clock(delay, stamp, arrival))
        return arrival


def without_history(message: list[Scan | Reading | Advert]) -> list[Scan | Reading | Advert]:
    """Return a message's items, keeping only the newest readings of any device whose history the message holds.

    Some systems send a minute of each device's past at once. Windowed by arrival, that would be averaged into one scan.
    """
    if len(message) < 2:
        return message
    first_stamps: dict[tuple[str, str], float] = {}
    newest: dict[str, float] = {}
    with_history = set()
    for item in message:
        if not isinstance(item, Scan) and item.time is not None:
            device = _device_of(item)
            newest[device] = max(newest.get(device, item.time), item.time)
            # Stamps are compared only within one receiver, because two receivers' clocks may simply differ.
            first_stamp = first_stamps.setdefault((device, item.receiver), item.time)
            if abs(item.time - first_stamp) > _LATE:
                with_history.add(device)

    def is_past(item: Scan | Reading | Advert) -> bool:
        if isinstance(item, Scan) or item.time is None or _device_of(item) not in with_history:
            return False
        return item.time < newest[_device_of(item)] - _LATEST_PART

    return [item for item in message if not is_past(item)] if with_history else message


def _device_of(item: Reading | Advert) -> str:
    return item.device if isinstance(item, Reading) else item.address


def _is_backlog(clock: _Clock, stamp: float, arrival: float) -> bool:
    """Return whether a reading with an old stamp was really delayed, and note on `clock` when the delay began.

    Return False if the stamp is better explained by a receiver's clock that has stopped or was set back.
    """
    has_stopped = stamp == clock.stamp and arrival - clock.arrival <= _LATE
    if has_stopped or stamp < clock.stamp - _RESET:
        return False
    delay = arrival - stamp
    if clock.late_since is None or delay < clock.late_delay - _CATCHING_UP:
        clock.late_since = arrival
        clock.late_delay = delay
    return arrival - clock.late_since < _STEADY_FOR
