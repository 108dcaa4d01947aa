"""Listens to the broker through the gateway's own feeds, and gives what it hears as survey rows."""

import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from msgspec.structs import replace

from surefix._base import SegmentedLru, SurefixError
from surefix._feeds import ESPRESENSE_MEAN, FeedConfig, Intake, Junk, Reading, ReceiverClocks, Scan
from surefix._mqtt import Connection
from surefix._signals import is_signal, is_valid_id, receiver_key
from surefix_calibrator._survey.survey_file import Row

log = logging.getLogger(__name__)

_DEVICES_KNOWN = 2000


def averaging_seconds(feeds: Sequence[str]) -> float:
    """Return the seconds over which these feeds are taken to average a report."""
    return ESPRESENSE_MEAN if "espresense" in feeds else 0.0


class Listener:
    """Listens to the broker while `listen` is being called, and stamps each row by `clock` as it arrives.

    A replayed reading keeps its own time, unless `is_live`. Raises InputError for unusable broker settings.
    """

    def __init__(self, config: FeedConfig, clock: Callable[[], float] = time.time, is_live: bool = False) -> None:
        # Sharing and sharding are turned off. If the config is a gateway worker's, this listener would otherwise take
        # messages away from that worker.
        config = replace(config, share=None, shard=None)
        self.intake = Intake(config)
        self.connection = Connection(config, self.intake.subscriptions, self._receive)
        self.doubts: SegmentedLru[str] = SegmentedLru(_DEVICES_KNOWN)  # why a device's last reading was dropped
        self.former_names: deque[str] = deque(maxlen=_DEVICES_KNOWN)  # of tags that now go by another
        self._clock = clock
        self._is_live = is_live
        self._receiver_clocks = ReceiverClocks()
        self._rows: list[Row] = []
        self._scans = 0
        self._has_connected = False

    def connect(self) -> None:
        """Start afresh, without what was heard before. Raises SurefixError if the broker cannot be used."""
        self._rows = []
        self.connection.connect()
        self._has_connected = True

    def listen(self, seconds: float) -> list[Row]:
        """Return what is heard in the next `seconds`. A lost connection is made again."""
        end = time.monotonic() + seconds
        while (wait := end - time.monotonic()) > 0:
            if self.connection.is_open:
                self.connection.turn(wait)
            else:
                self._reconnect(wait)
        # Messages that arrived while this process was stalled are read now, so that they join this batch.
        self.connection.turn(0)
        rows = self._rows
        self._rows = []
        return rows

    def _reconnect(self, wait: float) -> None:
        """Wait `wait` seconds, and try once to connect to the broker. A failure is not an error."""
        time.sleep(wait)
        with suppress(SurefixError):
            self.connection.connect()
            if self._has_connected:
                log.warning("The broker was away for a while, and is back")
            self._has_connected = True

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        """Add the usable readings of one message to the waiting rows."""
        is_status = self.intake.receiver_status(topic, payload) is not None
        # A retained message may be years old.
        if retained or is_status:
            return
        arrival = self._clock()
        try:
            items = self.intake.parse(topic, payload)
        except Junk:
            return
        for item in items:
            if isinstance(item, Scan):
                rows = self._rows_of_scan(item, topic, arrival)
            else:
                rows = self._rows_of_reading(item, topic, arrival)
            self._rows += [row for row in rows if is_signal(row.rssi) and is_valid_id(row.receiver)]

    def _rows_of_scan(self, scan: Scan, topic: str, arrival: float) -> list[Row]:
        """Return a row for each receiver that heard the scan. The rows share a new scan id."""
        self._scans += 1
        scan_id = f"s{int(arrival)}-{self._scans}"
        heard = [(receiver, rssi) for receiver, rssi in scan.rssi.items() if rssi is not None]
        return [Row(arrival, scan.device, receiver, rssi, scan_id, topic) for receiver, rssi in heard]

    def _rows_of_reading(self, reading: Reading, topic: str, arrival: float) -> list[Row]:
        """Return the reading as a row, or nothing if it came late or may be another tag's."""
        if reading.formerly:
            self.former_names.append(reading.formerly)
        # A doubted reading may be another tag's, which was somewhere else.
        self.doubts.put(receiver_key(reading.device), reading.doubt or "")
        stamp = self._receiver_clocks.time_of(reading, arrival)
        if stamp is None or reading.doubt:
            return []
        when = arrival if self._is_live else stamp
        rx_adj = self.intake.rx_adjustments.reference(reading.receiver)
        return [Row(when, reading.device, reading.receiver, reading.rssi, "", topic, rx_adj)]
