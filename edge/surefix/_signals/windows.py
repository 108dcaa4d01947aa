"""Gathers single readings into scans. Calibration and the gateway both use this one windower.

A device's window opens at its first reading and lasts a fixed time. Its scan holds each receiver's
mean RSSI in dBm. Windows never overlap, and nothing carries over from one to the next.
"""

import math
from collections import OrderedDict, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from surefix._signals.scans import Readings, Scans


@dataclass(slots=True)
class Window:
    device: str
    end: float
    seconds: float
    due: float = 0.0  # when to give up waiting for more, on the caller's clock
    totals: dict[str, tuple[float, int]] = field(default_factory=dict)

    @property
    def rssi(self) -> dict[str, float]:
        return {receiver: total / count for receiver, (total, count) in self.totals.items()}


class Windower:
    """Holds at most so many device-receiver pairs and windows, and counts the readings shed beyond that."""

    def __init__(self, seconds: float, pairs: float = math.inf, windows: float = math.inf) -> None:
        self.seconds = seconds
        self.shed = 0
        self._room, self._most_windows = pairs, windows
        self._open: dict[str, Window] = {}
        # Passers-by with random MACs are heard once. They make room first, so tracked tags are safe.
        self._heard_once: OrderedDict[str, None] = OrderedDict()

    def add(self, device: str, receiver: str, rssi: float, time: float, due: float | None = None) -> Window | None:
        """Take one reading, and return the device's last window if this reading ends it.

        `due` is needed where `time` is not the caller's own clock, as in a recording.
        """
        window = self._open.get(device)
        ended = None
        if window is not None and not window.end - 2 * self.seconds <= time < window.end:
            ended, window = self._close(device), None
        self._heard_once.pop(device, None)
        if (window is None or receiver not in window.totals) and not self._make_room(window is None):
            self.shed += 1
            return ended
        if window is None:
            window = self._open[device] = Window(device, time + self.seconds, self.seconds)
            self._heard_once[device] = None
        total, count = window.totals.get(receiver, (0.0, 0))
        window.totals[receiver] = (total + rssi, count + 1)
        window.due = window.end if due is None else due
        return ended

    def close_due(self, now: float, most: int | None = None) -> list[Window]:
        due = (device for device, window in self._open.items() if window.due <= now)
        return [self._close(device) for device in list(islice(due, most))]

    def _make_room(self, opens_window: bool) -> bool:
        if self._room == 0 or (opens_window and len(self._open) >= self._most_windows):
            if not self._heard_once:
                return False
            self._close(next(iter(self._heard_once)))
            self.shed += 1
        self._room -= 1
        return True

    def _close(self, device: str) -> Window:
        self._heard_once.pop(device, None)
        window = self._open.pop(device)
        self._room += len(window.totals)
        return window


def window_readings(readings: Readings, seconds: float, streams: Sequence[str] | None = None) -> Scans:
    """One scan per window, in order of their ends. Each takes the labels of its middle reading.

    Readings share a window only within a stream, which is their device unless `streams` says otherwise.
    """
    windower = Windower(seconds)
    members: defaultdict[str, list[int]] = defaultdict(list)
    closed: list[tuple[Window, list[int]]] = []
    labels = readings.labels
    keys = labels.device if streams is None else streams
    columns = keys, readings.receiver.tolist(), readings.rssi.tolist(), labels.time.tolist()
    for row, (device, receiver, rssi, time) in enumerate(zip(*columns, strict=True)):
        if ended := windower.add(device, readings.receivers[receiver], rssi, time):
            closed.append((ended, members.pop(device)))
        members[device].append(row)
    closed += [(window, members[window.device]) for window in windower.close_due(math.inf)]
    closed.sort(key=lambda pair: pair[0].end)

    column_of = {name: column for column, name in enumerate(readings.receivers)}
    matrix = np.full((len(closed), len(column_of)), np.nan, dtype=np.float32)
    for row, (window, _) in enumerate(closed):
        matrix[row, [column_of[name] for name in window.totals]] = list(window.rssi.values())
    middles = labels.take(np.array([rows[len(rows) // 2] for _, rows in closed], dtype=np.intp))
    return Scans(readings.receivers, matrix, replace(middles, time=np.array([w.end for w, _ in closed])))
