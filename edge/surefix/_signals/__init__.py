"""Signal strengths in memory: how ids are compared, single readings, whole scans, and the windows that turn the first
into the second.
"""

from surefix._signals.columns import Heard, ReceiverColumns
from surefix._signals.dates import iso_seconds
from surefix._signals.ids import (
    MAX_ID_LENGTH,
    device_key,
    from_topic_level,
    ibeacon_uuid,
    is_valid_id,
    receiver_key,
    to_topic_level,
)
from surefix._signals.scans import SILENCE, WEAKEST_RSSI, Labels, Readings, Scans, are_signals, epoch_seconds, is_signal
from surefix._signals.window_length import Cadence, pick_cadence, pick_window
from surefix._signals.windows import LOST_READINGS, Window, Windower, window_readings

__all__ = [
    "LOST_READINGS",
    "MAX_ID_LENGTH",
    "SILENCE",
    "WEAKEST_RSSI",
    "Cadence",
    "Heard",
    "Labels",
    "Readings",
    "ReceiverColumns",
    "Scans",
    "Window",
    "Windower",
    "are_signals",
    "device_key",
    "epoch_seconds",
    "from_topic_level",
    "ibeacon_uuid",
    "is_signal",
    "is_valid_id",
    "iso_seconds",
    "pick_cadence",
    "pick_window",
    "receiver_key",
    "to_topic_level",
    "window_readings",
]
