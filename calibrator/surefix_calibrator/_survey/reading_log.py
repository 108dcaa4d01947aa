"""Keeps recorded rows in memory by column, so that hours of them fit on a small gateway."""

import math
from array import array
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from surefix._base import Bools, Floats, Ints
from surefix._signals import Labels, Readings, Scans, receiver_key
from surefix_calibrator._survey.survey_file import Row, Spot
from surefix_calibrator._tables import Table


class _Names:
    """Numbers names from 0. Of several spellings of one name, it keeps the first."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._by_key: dict[str, int] = {}

    def number(self, name: str) -> int:
        """Return the name's number, which is a new one if the name is new."""
        number = self._by_key.setdefault(receiver_key(name), len(self.names))
        if number == len(self.names):
            self.names.append(name)
        return number


class ReadingLog:
    """Holds rows in the order in which they were added. Methods refer to rows by their numbers, from 0."""

    def __init__(self, rows: Iterable[Row] = ()) -> None:
        self._devices = _Names()
        self._receivers = _Names()
        self._scans = _Names()
        self._time = array("d")
        self._rssi = array("d")
        self._rx_adj = array("d")  # NaN for none
        self._device = array("i")
        self._receiver = array("i")
        self._scan = array("i")
        self._is_in_time_order = True
        self.extend(rows)

    def __len__(self) -> int:
        return len(self._time)

    @property
    def receivers(self) -> Sequence[str]:
        """Return the name of every receiver in the log."""
        return self._receivers.names

    def extend(self, rows: Iterable[Row]) -> None:
        """Add rows at the end."""
        for row in rows:
            if self._time and row.time < self._time[-1]:
                self._is_in_time_order = False
            self._time.append(row.time)
            self._rssi.append(row.rssi)
            self._rx_adj.append(math.nan if row.rx_adj is None else row.rx_adj)
            self._device.append(self._devices.number(row.device))
            self._receiver.append(self._receivers.number(row.receiver))
            self._scan.append(self._scans.number(row.scan))

    def between(self, device: str, start: float, end: float) -> Ints:
        """Return the device's rows from `start` up to, but not at, `end`, in Unix seconds."""
        time = np.asarray(self._time)
        if self._is_in_time_order:
            rows = np.arange(*np.searchsorted(time, [start, end]))
        else:
            rows = np.flatnonzero((start <= time) & (time < end))
        is_own = np.asarray(self._device)[rows] == self._devices.number(device)
        return np.asarray(rows[is_own])

    def times(self, rows: Ints) -> Floats:
        """Return (rows,) Unix seconds."""
        return np.asarray(self._time)[rows]

    def count_receivers(self, rows: Ints) -> int:
        """Return how many receivers these rows came from."""
        return len(np.unique(np.asarray(self._receiver)[rows]))

    def receiver_keys(self, rows: Ints) -> set[str]:
        """Return the keys of the receivers that these rows came from."""
        return {receiver_key(self._receivers.names[number]) for number in np.unique(np.asarray(self._receiver)[rows])}

    def is_from(self, rows: Ints, receivers: Sequence[str]) -> Bools:
        """Return (rows,) whether each came from one of these receivers, which must be in the log."""
        return np.isin(np.asarray(self._receiver)[rows], [self._receivers.number(name) for name in receivers])

    def row(self, number: int) -> Row:
        """Return one row."""
        device = self._devices.names[self._device[number]]
        receiver = self._receivers.names[self._receiver[number]]
        scan = self._scans.names[self._scan[number]]
        rx_adj = None if math.isnan(self._rx_adj[number]) else self._rx_adj[number]
        return Row(self._time[number], device, receiver, self._rssi[number], scan, rx_adj=rx_adj)

    def table(self, rows: Ints, spots: Sequence[Spot]) -> Table:
        """Return what `export` would read from a file of these rows, each at its spot. There must be at least one."""
        places = np.array([spot.place for spot in spots], dtype=np.float64)
        names = np.array([spot.name.casefold() for spot in spots], dtype=object)
        devices = np.array(self._devices.names, dtype=object)[np.asarray(self._device)[rows]]
        labels = Labels(self.times(rows), devices, places[:, :2], places[:, 2], names)

        in_time_order = np.argsort(labels.time, kind="stable")
        rows = rows[in_time_order]
        receiver = np.asarray(self._receiver)[rows].astype(np.intp)
        rssi = np.asarray(self._rssi)[rows]
        readings = Readings(tuple(self._receivers.names), receiver, rssi, labels.take(in_time_order))
        holds_scans = bool(self.row(rows[0]).scan)
        content = _as_scans(readings, np.asarray(self._scan)[rows].astype(np.intp)) if holds_scans else readings
        return Table(Path("survey"), content, "local")


def _as_scans(readings: Readings, scan_ids: Ints) -> Scans:
    """Gather the readings into scans, one for each scan id. A scan has the labels of its first reading."""
    _, first_rows, scan = np.unique(scan_ids, return_index=True, return_inverse=True)
    rssi = np.full((len(first_rows), len(readings.receivers)), np.nan, dtype=np.float32)
    rssi[scan, readings.receiver] = readings.rssi
    return Scans(readings.receivers, rssi, readings.labels.take(first_rows))
