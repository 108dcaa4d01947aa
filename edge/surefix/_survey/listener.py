"""Listens to the broker through the daemon's own feeds, and gives what it hears as survey rows."""

import logging
import math
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from surefix._base import SurefixError
from surefix._feeds import FeedConfig, Intake, Junk, Reading, ReceiverClocks, Scan
from surefix._mqtt import Connection
from surefix._signals import is_signal, is_valid_id
from surefix._survey.survey_file import Row

log = logging.getLogger(__name__)

_BATCH_SECONDS = 0.25


class Listener:
    def __init__(self, config: FeedConfig) -> None:
        self.intake = Intake(config)
        self._link = Connection(config, self.intake.subscriptions, self._receive)
        self._clocks = ReceiverClocks()
        self._rows: list[Row] = []
        self._scans = 0
        self._interrupted = False

    @contextmanager
    def connected(self) -> Iterator[None]:
        """Ctrl-C ends the listening, and is raised only on the way out, so it never cuts a write short."""
        self._rows, self._interrupted = [], False
        self._link.connect()
        usual = signal.signal(signal.SIGINT, self._interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)
            self._link.close()
        if self._interrupted:
            raise KeyboardInterrupt

    def listen(self, seconds: float) -> Iterator[tuple[list[Row], float]]:
        """Batches of rows, each with the seconds left."""
        link, end = self._link, time.monotonic() + seconds
        while not self._interrupted and (now := time.monotonic()) < end:
            while (wait := min(now + _BATCH_SECONDS, end) - time.monotonic()) > 0:
                link.turn(wait) if link.is_open else self._reconnect(wait)
            link.turn(0)  # what came while this process was held up belongs to this batch
            rows, self._rows = self._rows, []
            yield rows, max(end - time.monotonic(), 0)

    def _interrupt(self, *_: object) -> None:
        self._interrupted = True

    def _reconnect(self, wait: float) -> None:
        time.sleep(wait)
        with suppress(SurefixError):
            self._link.connect()
            log.warning("The broker was away for a while, and is back")

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        with suppress(Junk):
            for item in () if retained else self.intake.parse(topic, payload):
                rows = self._of_scan(item) if isinstance(item, Scan) else self._of_reading(item)
                self._rows += [row for row in rows if is_signal(row.rssi) and is_valid_id(row.receiver)]

    def _of_scan(self, scan: Scan) -> list[Row]:
        self._scans += 1
        now, levels = time.time(), {name: math.nan if rssi is None else rssi for name, rssi in scan.rssi.items()}
        return [Row(now, scan.device, name, rssi, f"s{int(now)}-{self._scans}") for name, rssi in levels.items()]

    def _of_reading(self, reading: Reading) -> list[Row]:
        stamp = self._clocks.time_of(reading, time.time())
        return [] if stamp is None else [Row(stamp, reading.device, reading.receiver, reading.rssi, "")]
