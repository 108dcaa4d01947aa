"""Gathers single readings into scans. Calibration and the gateway both use this one windower.

A device's window opens at its first reading and lasts a fixed time. Its scan holds each receiver's mean
RSSI in dBm. Windows never overlap. On a slow feed a receiver may have nothing new to say in a window,
and its latest report then stands in for as long as the windower's `hold`.
"""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from surefix._base import Floats, SegmentedLru
from surefix._signals.scans import Labels, Readings, Scans

LOST_READINGS = "readings were lost: the gateway was overloaded or cut off while this scan was gathered"

# Together these bound the latest reports to about 15 MB. ESPresense sites are far smaller.
_DEVICES_HELD = 2000
_RECEIVERS_HELD = 32
_TOP_SPEED = 3.0  # m/s; a label that moves faster has jumped to another spot

_Report = tuple[float, float]  # dBm, and the end of the window that heard it


@dataclass(slots=True)
class Window:
    """Collects one device's readings until the time `end`, when they become one scan."""

    device: str
    end: float
    seconds: float
    due: float = 0.0  # when to give up waiting for more, on the caller's clock
    recorded: bool = False  # whether `end` is on a recording's clock instead
    doubt: str | None = None  # why its fix may not be certified
    totals: dict[str, tuple[float, int]] = field(default_factory=dict)  # by receiver: summed dBm, and readings
    rssi: dict[str, float] = field(default_factory=dict)  # the scan, once the window has closed


class Windower:
    """Gathers single readings into one open window for each device.

    Args:
        seconds: The length of a window.
        hold: For how many seconds a receiver's last report fills in for a window in which it sent nothing.
        pairs: The most pairs of device and receiver that may be held.
        windows: The most windows that may be open. `shed` counts the readings dropped at either limit.
    """

    def __init__(self, seconds: float, hold: float = 0.0, pairs: float = math.inf, windows: float = math.inf) -> None:
        self.seconds = seconds
        self.hold = hold
        self.shed = 0
        self._free_pairs = pairs
        self._most_windows = windows
        self._open: dict[str, Window] = {}
        # These devices have one reading in their open window, as passers-by with random MACs do. Their windows are
        # dropped first when a limit is reached, which protects the tracked tags.
        self._heard_once: OrderedDict[str, None] = OrderedDict()
        self._latest: SegmentedLru[dict[str, _Report]] = SegmentedLru(_DEVICES_HELD)
        self._incomplete_until = -math.inf

    def add(
        self,
        device: str,
        receiver: str,
        rssi: float,
        time: float,
        arrival: float | None = None,
        doubt: str | None = None,
    ) -> Window | None:
        """Add one reading. If it falls outside the device's open window, close that window and return it.

        `arrival` is the caller's own clock, and is given only where `time` is a recording's.
        """
        window = self._open.get(device)
        ended = None
        # Receivers' clocks disagree a little, so a reading may fall somewhat before its window.
        if window is not None and not window.end - 2 * self.seconds <= time < window.end:
            ended = self._close(device)
            window = None
        self._heard_once.pop(device, None)

        is_new_pair = window is None or receiver not in window.totals
        if is_new_pair and not self._make_room(opens_window=window is None):
            self.shed += 1
            self.note_loss(time if arrival is None else arrival, window)
            return ended
        if window is None:
            window = self._open_window(device, time, arrival)
        total, count = window.totals.get(receiver, (0.0, 0))
        window.totals[receiver] = (total + rssi, count + 1)
        window.doubt = window.doubt or doubt
        # A recording runs on a clock of its own, so its last window ends only when the readings stop.
        window.due = window.end if arrival is None else arrival + self.seconds
        return ended

    def close_due(self, now: float, most: int | None = None) -> list[Window]:
        """Close and return up to `most` of the windows whose time is up. `now` is on the caller's clock."""
        due = (device for device, window in self._open.items() if window.due <= now)
        return [self._close(device) for device in list(islice(due, most))]

    def discard(self, device: str) -> None:
        """Drop the device's open window, and the held reports that would fill in its next one."""
        if device in self._open:
            self._close(device)
        if self._latest.get(device):
            self._latest.put(device, {})

    def note_loss(self, now: float, window: Window | None = None) -> None:
        """Record that a reading was lost at `now`, so that the scan that lacks it is not certified.

        The reading belonged to `window`. If that is None, every window that opens soon after is marked.
        """
        if window is None:
            self._incomplete_until = max(self._incomplete_until, now + max(self.seconds, self.hold))
        else:
            window.doubt = LOST_READINGS

    def note_gap(self, now: float) -> None:
        """Record that any readings may have been lost up to `now`. This marks all open and imminent windows."""
        self.note_loss(now)
        for window in self._open.values():
            self.note_loss(now, window)

    def _open_window(self, device: str, time: float, arrival: float | None) -> Window:
        """Open a window for the device at `time`. It is marked as doubtful if readings were lost just before."""
        window = Window(device, time + self.seconds, self.seconds, recorded=arrival is not None)
        if (time if arrival is None else arrival) < self._incomplete_until:
            window.doubt = LOST_READINGS
        self._open[device] = window
        self._heard_once[device] = None
        return window

    def _make_room(self, opens_window: bool) -> bool:
        """Reserve room for one more pair of device and receiver, and return whether that was possible.

        At a limit, the oldest window that holds only one reading is dropped to make room.
        """
        is_full = self._free_pairs == 0 or (opens_window and len(self._open) >= self._most_windows)
        if is_full:
            if not self._heard_once:
                return False
            self._close(next(iter(self._heard_once)))
            self.shed += 1
        self._free_pairs -= 1
        return True

    def _close(self, device: str) -> Window:
        """Remove the device's open window, and return it with each receiver's mean dBm filled in."""
        self._heard_once.pop(device, None)
        window = self._open.pop(device)
        self._free_pairs += len(window.totals)
        window.rssi = {receiver: total / count for receiver, (total, count) in window.totals.items()}
        if self.hold:
            self._add_latest_reports(window)
        return window

    def _add_latest_reports(self, window: Window) -> None:
        """Fill in the receivers that were silent in this window from their held reports, and hold the new ones."""
        reports = {receiver: (rssi, window.end) for receiver, rssi in window.rssi.items()}
        for receiver, (rssi, heard_at) in (self._latest.get(window.device) or {}).items():
            if receiver not in reports and 0 < window.end - heard_at <= self.hold:
                reports[receiver] = (rssi, heard_at)
                window.rssi[receiver] = rssi
        if window.doubt:  # a doubtful window may hold another tag's readings, so none are kept for later windows
            reports = {}
        self._latest.put(window.device, dict(islice(reports.items(), _RECEIVERS_HELD)))


def window_readings(
    readings: Readings, seconds: float, streams: Sequence[str] | None = None, hold: float = 0.0
) -> Scans:
    """Gather recorded readings into scans, as a gateway would. Each scan's time is the end of its window.

    A scan's labels are those of its middle reading, which is where its signals were heard. Its `truth` is where the
    device was at its end. Readings share a window only within a stream, which is their device unless `streams` says
    otherwise.
    """
    # Feed the readings to a windower, and note which rows went into each window.
    windower = Windower(seconds, hold)
    labels = readings.labels
    keys = labels.device if streams is None else streams
    members: defaultdict[str, list[int]] = defaultdict(list)
    closed: list[tuple[Window, list[int], int]] = []  # with its readings' rows, and the row that followed them
    columns = zip(keys, readings.receiver.tolist(), readings.rssi.tolist(), labels.time.tolist(), strict=True)
    for row, (stream, receiver, rssi, time) in enumerate(columns):
        ended = windower.add(stream, readings.receivers[receiver], rssi, time)
        if ended:
            closed.append((ended, members.pop(stream), row))
        members[stream].append(row)
    for window in windower.close_due(math.inf):
        rows = members[window.device]
        closed.append((window, rows, rows[-1]))
    closed.sort(key=lambda entry: entry[0].end)

    # Make a scan of each window, in the order of their ends.
    column_of = {name: column for column, name in enumerate(readings.receivers)}
    matrix = np.full((len(closed), len(column_of)), np.nan, dtype=np.float32)
    for row, (window, _, _) in enumerate(closed):
        matrix[row, [column_of[name] for name in window.rssi]] = list(window.rssi.values())
    # Label each scan from its middle reading, and interpolate where the device was at its end.
    ends = np.array([window.end for window, _, _ in closed])
    middle = labels.take(np.array([rows[len(rows) // 2] for _, rows, _ in closed], dtype=np.intp))
    last = labels.take(np.array([rows[-1] for _, rows, _ in closed], dtype=np.intp))
    following = labels.take(np.array([row for _, _, row in closed], dtype=np.intp))
    truth = _position_at(ends, last, following, longest_gap=max(3 * seconds, 10.0))
    return Scans(readings.receivers, matrix, replace(middle, time=ends), truth)


def _position_at(times: Floats, before: Labels, after: Labels, longest_gap: float) -> Floats:
    """Return the (scans, 2) positions at `times`, interpolated between the labels before and after.

    Where the device paused or jumped between the two, the earlier label is used.
    """
    gap = after.time - before.time
    step = after.position - before.position
    is_unbroken = (gap > 0) & (gap <= longest_gap)
    is_on_foot = np.linalg.norm(step, axis=1) <= _TOP_SPEED * gap + 1  # with 1 m to spare
    is_walked = is_unbroken & is_on_foot & (before.spot == after.spot)
    share = np.clip((times - before.time) / np.maximum(gap, 1e-9), 0, 1)
    return np.asarray(before.position + step * (share * is_walked)[:, None])
