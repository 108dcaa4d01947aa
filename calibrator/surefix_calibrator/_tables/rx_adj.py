"""Restates ESPresense's levels under one `rxAdj` for each receiver, as the gateway does with live readings.

A node subtracts its `rxAdj` from every level, and that setting may change between one recording and the next.
"""

import numpy as np

from surefix._signals import receiver_key
from surefix_calibrator._tables.rows import Rows


class RxAdjReferences:
    """Holds the reference `rxAdj` of each receiver.

    That is the survey's value if it is in `known`, and otherwise the first value that the table gives.
    """

    def __init__(self, known: tuple[tuple[str, float], ...]) -> None:
        self._by_receiver = dict(known)

    def pairs(self) -> tuple[tuple[str, float], ...]:
        """Return each receiver's key with its reference, in dB."""
        return tuple(self._by_receiver.items())

    def restate(self, rows: Rows) -> Rows:
        """Return a long table's rows, with each level as it would have been under its receiver's reference `rxAdj`.

        Rows with no `rx_adj` stay as they are.
        """
        if "rx_adj" not in rows:
            return rows
        levels = rows["rssi"].copy()
        receivers = rows["receiver"][:, 0]
        is_stated = np.isfinite(rows["rx_adj"])
        for receiver in dict.fromkeys(receivers[is_stated]):
            is_from_receiver = is_stated & (receivers == receiver)
            adjustments = rows["rx_adj"][is_from_receiver]
            reference = self._by_receiver.setdefault(receiver_key(receiver), float(adjustments[0]))
            levels[is_from_receiver, 0] += adjustments - reference
        return Rows(rows, rssi=levels)
