"""Makes rows into scans or single readings.

A long table's readings are whole scans where the table shows which were taken together: by a scan id, by a shared
time, or, without times, by a shared position. Otherwise they stay single, and a bundle's window gathers them.
"""

from collections import Counter
from itertools import pairwise
from typing import Literal

import numpy as np

from surefix._base import Array, Ints
from surefix._signals import Readings, Scans, receiver_key
from surefix_calibrator._tables.limits import MemoryBudget
from surefix_calibrator._tables.rows import Rows

Grouping = Literal["single", "scan id", "time", "coarse time", "position"]

READINGS_JUDGED = 10_000  # a table's grouping is chosen from this many of its earliest readings
LONGEST_SCAN = 64.0  # seconds; a scan id that comes again later is another scan
GROUPING_NOTES: dict[Grouping, str] = {
    "scan id": "readings grouped by the scan column",
    "time": "readings that share a time are one scan",
    "coarse time": "readings that share a time are one scan, until a receiver comes again",
    "position": "no times: readings at one position are one scan, until a receiver comes again",
}

# Readings that share a time are a scan only if they pass three tests: there are several of them, few repeat a receiver,
# and most of their receivers are heard at the next time too. Single readings whose times were rounded to the second
# also share times, but fail one of these tests.
_FEWEST_PER_SCAN = 1.8
_MOST_REPEATS = 0.02
_LEAST_CARRIED_OVER = 0.5
_COARSE_STEP = 10.0  # seconds; if times are this far apart and receivers repeat, one time covers several scans


def choose_grouping(readings: Rows, keep_single: bool) -> Grouping:
    """Return how a long table's readings form scans, judged from its rows in time order."""
    if (readings.texts("scan") != "").any():
        return "scan id"
    if "time" not in readings:
        return "position"
    # `surefix survey` leaves the scan column empty for single readings.
    if keep_single or "scan" in readings:
        return "single"
    # Do the readings that share a device and a time (a moment) form a scan? First, there must be several of them.
    earliest = readings.take(slice(READINGS_JUDGED))
    moment = _numbered(earliest.texts("device"), earliest["time"])
    moment_count = int(moment.max()) + 1
    heard = Counter(zip(moment.tolist(), earliest["receiver"][:, 0], strict=True))
    if moment_count < 2 or len(heard) < _FEWEST_PER_SCAN * moment_count:
        return "single"
    # Second, few of them may repeat a receiver, unless the times are so coarse that one covers several scans.
    if earliest.count - len(heard) > _MOST_REPEATS * earliest.count:
        steps = np.diff(np.unique(earliest["time"]))
        return "coarse time" if len(steps) and np.median(steps) >= _COARSE_STEP else "single"

    # Third, most of their receivers must be heard at the next moment too.
    devices = _numbered(earliest.texts("device"))
    _, first_rows = np.unique(moment, return_index=True)
    by_device = np.argsort(devices[first_rows], kind="stable").tolist()
    next_moment = dict(pairwise(by_device))
    carried_over = [(next_moment[number], receiver) in heard for number, receiver in heard if number in next_moment]
    return "time" if np.mean(carried_over) >= _LEAST_CARRIED_OVER else "single"


def scan_numbers(readings: Rows, grouping: Grouping) -> Ints:
    """Return the number of the scan that each reading belongs to. The shape is (readings,).

    Scans are numbered from 0, in the order of their first readings.
    """
    device = readings.texts("device")
    if grouping == "time":
        return _numbered(device, readings["time"])
    if grouping == "scan id" and "time" in readings:
        return _split_by_time(_numbered(device, readings["scan"]), readings["time"])
    # Otherwise, gather the readings whose labels all match. NaN is replaced because it does not equal itself.
    labels = readings.labels()
    places = np.nan_to_num(np.column_stack([labels.position, labels.floor, labels.time]), nan=np.inf)
    visit = _numbered(device, labels.spot, readings.texts("room"), readings.texts("scan"), *places.T)
    return visit if grouping == "scan id" else _split_at_repeats(visit, readings["receiver"][:, 0])


def as_readings(rows: Rows) -> Readings:
    """Return a long table's rows, which are in time order, as single readings."""
    receivers, receiver = _receivers_of(rows["receiver"][:, 0])
    return Readings(receivers, receiver, rows["rssi"][:, 0], _with_one_device(rows).labels())


def grouped_scans(readings: Rows, scan: Ints, budget: MemoryBudget) -> Scans:
    """Return a long table's rows as scans, in the order of their numbers. Each has the labels of its first reading."""
    numbers, first_rows, scan = np.unique(scan, return_index=True, return_inverse=True)
    scans = readings.take(first_rows)
    scans["number"] = numbers
    scans = _with_one_device(scans) if "time" in scans else _with_own_devices(scans)
    return _laid_out(scans, scan, readings["receiver"][:, 0], readings["rssi"][:, 0], budget)


def row_scans(rows: Rows, receivers: tuple[str, ...], budget: MemoryBudget) -> Scans:
    """Return one scan for each row of a wide table, or of a table with slots.

    `receivers` names the signal columns of a wide table. A table with slots names its receivers in its cells.
    """
    rows = _with_own_devices(rows)
    if "receiver" not in rows:
        return Scans(receivers, rows["rssi"], rows.labels())
    is_filled = (rows["receiver"] != "") & ~np.isnan(rows["rssi"])
    scan, _ = np.nonzero(is_filled)
    return _laid_out(rows, scan, rows["receiver"][is_filled], rows["rssi"][is_filled], budget)


def _laid_out(scans: Rows, scan: Ints, names: Array, rssi: Array, budget: MemoryBudget) -> Scans:
    """Return the readings as a matrix of scans. A receiver that a scan has twice gets its mean."""
    receivers, receiver = _receivers_of(names)
    budget.require(len(scan), scans.count * len(receivers), f"it has {len(receivers):,} receivers")
    # Find each reading's cell in the flattened matrix, and average the readings that share one.
    cells, cell = np.unique(scan * len(receivers) + receiver, return_inverse=True)
    matrix = np.full(scans.count * len(receivers), np.nan, dtype=np.float32)
    matrix[cells] = np.bincount(cell, rssi) / np.bincount(cell)
    return Scans(receivers, matrix.reshape(scans.count, len(receivers)), scans.labels())


def _receivers_of(names: Array) -> tuple[tuple[str, ...], Ints]:
    """Return the distinct receivers' names, sorted, and each row's index into them, with the shape (rows,)."""
    receivers = tuple(sorted(set(names), key=receiver_key))
    column_of = {name: column for column, name in enumerate(receivers)}
    return receivers, np.fromiter(map(column_of.__getitem__, names), np.intp, len(names))


def _with_one_device(rows: Rows) -> Rows:
    """Return the rows with all that name no device assigned to one device, called "device"."""
    device = rows.texts("device").copy()
    device[device == ""] = "device"
    return Rows(rows, device=device)


def _with_own_devices(rows: Rows) -> Rows:
    """Return the rows with a made-up device, such as "row-7", for each scan that names none.

    The scans do not share a device, because nothing shows that any two came from the same one.
    """
    device = rows.texts("device").copy()
    unnamed = device == ""
    device[unnamed] = [f"row-{number + 1}" for number in rows["number"][unnamed].tolist()]
    return Rows(rows, device=device)


def _numbered(*columns: Array) -> Ints:
    """Return a number from 0 for each distinct combination of values, in order of appearance. The shape is (rows,)."""
    numbers: dict[tuple[object, ...], int] = {}
    keys = zip(*(column.tolist() for column in columns), strict=True)
    return np.fromiter((numbers.setdefault(key, len(numbers)) for key in keys), np.intp, len(columns[0]))


def _split_by_time(group: Ints, time: Array) -> Ints:
    """Return a scan number for each reading. A scan id that comes again after 64 s starts a new scan."""
    start_of_group: dict[int, float] = {}
    starts = []
    for number, now in zip(group.tolist(), time.tolist(), strict=True):
        if now - start_of_group.setdefault(number, now) >= LONGEST_SCAN:
            start_of_group[number] = now
        starts.append(start_of_group[number])
    return _numbered(group, np.array(starts))


def _split_at_repeats(visit: Ints, receiver: Array) -> Ints:
    """Return a scan number for each reading, splitting each visit so that no scan has a receiver twice.

    Repeated readings are not averaged. A mean is steadier than a live scan, so a radius certified on means would be too
    small.

    If a visit's rows are listed receiver by receiver, the n-th reading of each receiver goes into the n-th scan.
    Otherwise a new scan starts whenever a receiver appears again.
    """
    order = np.argsort(visit, kind="stable")
    scan_in_visit = np.zeros(len(visit), dtype=np.intp)
    for rows in np.split(order, np.flatnonzero(np.diff(visit[order])) + 1):
        names = receiver[rows]
        runs = 1 + np.count_nonzero(names[1:] != names[:-1])
        if runs == len(set(names)):  # each receiver's rows stand together
            scan_in_visit[rows] = _occurrences(names)
        else:
            scan_in_visit[rows] = _rounds(names)
    return _numbered(visit, scan_in_visit)


def _occurrences(names: Array) -> list[int]:
    """Return, for each reading, how many earlier readings came from the same receiver."""
    seen: Counter[str] = Counter()
    occurrences = []
    for name in names:
        occurrences.append(seen[name])
        seen[name] += 1
    return occurrences


def _rounds(names: Array) -> list[int]:
    """Return a scan number for each reading. A new scan starts whenever a receiver comes again."""
    heard: set[str] = set()
    rounds = []
    current = 0
    for name in names:
        if name in heard:
            heard.clear()
            current += 1
        heard.add(name)
        rounds.append(current)
    return rounds
