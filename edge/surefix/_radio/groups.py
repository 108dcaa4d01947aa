"""Divides a batch of scans into groups that few receivers heard, to bound the memory that the radio map's sums take."""

from collections.abc import Iterator

import numpy as np

from surefix._base import Floats, Ints

_MOST_ENTRIES = 48_000  # receivers times cells for one group; its tables then take about 2 MB


def nearby_groups(rssi: Floats, cells: int) -> Iterator[tuple[Ints | slice, Ints]]:
    """Yield the rows of each group of (scans, receivers) dBm, and the columns of the receivers that heard any of them.

    A small site is one group. On a large one, scans that have the same loudest receiver are kept together.
    """
    is_heard = ~np.isnan(rssi)
    columns = np.flatnonzero(is_heard.any(axis=0))
    # The limit is at least a quarter above the most receivers in any one scan, so that similar scans can share a group.
    most_columns = max(_MOST_ENTRIES // cells, 1.25 * is_heard.sum(axis=1).max(initial=0))
    if len(columns) <= most_columns:
        yield slice(None), columns
        return

    order = np.fmax(rssi, np.float32("-inf")).argmax(axis=1).argsort(kind="stable")
    while len(order):
        heard_so_far = np.logical_or.accumulate(is_heard[order])
        count = np.count_nonzero(heard_so_far.sum(axis=1) <= most_columns)
        yield order[:count], np.flatnonzero(heard_so_far[count - 1])
        order = order[count:]
