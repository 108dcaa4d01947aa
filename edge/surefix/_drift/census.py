"""Counts which receivers hear the recent scans, including those that the survey did not have."""

from collections import Counter, deque

import numpy as np

from surefix._base import Bools, Floats
from surefix._signals import MAX_ID_LENGTH, Heard, ReceiverColumns, is_signal, receiver_key

_SCANS_COUNTED = 300
_MOST_NAMED = 50


class Census:
    """Keeps the counts over the latest scans."""

    def __init__(self, columns: ReceiverColumns) -> None:
        self._columns = columns
        self._scans: deque[tuple[Bools, list[str]]] = deque()
        self._heard = np.zeros(len(columns.receivers), np.intp)
        self._strangers: Counter[str] = Counter()

    def add(self, scan: Heard, rssi: Floats) -> None:
        """Count a scan, given as it came and as (receivers,) dBm."""
        unknown = (name for name in scan if self._columns.find(name) < 0 and len(name) <= MAX_ID_LENGTH)
        unknown_heard = (
            name for name in unknown if is_signal(scan[name] or 0) and scan[name] not in self._columns.not_heard
        )
        strangers = [receiver_key(name) for name in unknown_heard][:_MOST_NAMED]
        is_heard = ~np.isnan(rssi)
        self._scans.append((is_heard, strangers))
        self._heard += is_heard
        self._strangers.update(strangers)
        if len(self._scans) > _SCANS_COUNTED:
            # Take the oldest scan out of the counts.
            was_heard, strangers = self._scans.popleft()
            self._heard -= was_heard
            self._strangers.subtract(strangers)

    def heard(self) -> dict[str, float]:
        """Return the share of the scans that each surveyed receiver heard."""
        shares = self._heard / max(len(self._scans), 1)
        return dict(zip(self._columns.receivers, shares.round(3).tolist(), strict=True))

    def appeared(self) -> tuple[str, ...]:
        """Return the receivers that are often heard but were not in the survey.

        The model does not use them, so they do not count as drift.
        """
        self._strangers = +self._strangers  # drops those that are no longer heard
        # Often means in at least a sixth of a full count of scans.
        often = (name for name, count in self._strangers.items() if count >= _SCANS_COUNTED / 6)
        return tuple(sorted(often)[:_MOST_NAMED])
