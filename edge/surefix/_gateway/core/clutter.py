"""Cuts a bulky scan down to what the model and the monitor use, so that keeping it costs little."""

import heapq

from surefix._locate import Engine
from surefix._signals import MAX_ID_LENGTH, Heard

BULKY_BYTES = 2048  # a campus scan has about 300
_BULKY_RECEIVERS = 64
_STRANGERS_KEPT = 30  # enough to name the access points that replaced the surveyed ones


def is_bulky(scan: Heard) -> bool:
    """Return whether a scan names so many receivers that it should be cut down."""
    return len(scan) > _BULKY_RECEIVERS


def without_clutter(scan: Heard, engine: Engine) -> Heard:
    """Return every surveyed receiver that was heard, and the loudest of the others. The fix stays the same."""
    settings = engine.bundle.settings
    surveyed = {}
    unsurveyed = []
    for name, rssi in scan.items():
        if rssi is None or not settings.is_heard(rssi):
            continue
        column = engine.columns.find(name)
        if column >= 0:
            surveyed[settings.receivers[column]] = rssi
        elif len(name) <= MAX_ID_LENGTH:
            unsurveyed.append((rssi, name))
    return surveyed | {name: rssi for rssi, name in heapq.nlargest(_STRANGERS_KEPT, unsurveyed)}
