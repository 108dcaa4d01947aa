"""Measures how many of the tag's packets arrive, and says which setting to change if they are few."""

from collections import Counter, deque
from collections.abc import Collection

from surefix_calibrator._survey import Row

_SECONDS_JUDGED = 30.0
_SHORTEST_LOOK = 10.0  # seconds
_MOST_ROWS = 20_000
# Packets a second at the receiver that gets most. A tag that sends two a second gives 0.2 through ESPHome's older
# default, and below about a third of its packets a walker's circle grows quickly.
_ENOUGH_RATE = 0.7
_FEWEST_REPORTS = 6  # of ESPresense, to tell its firmware by

_TAG_ADVICE = (
    "Make the tag send more often. In Home Assistant's Android app, set the BLE transmitter's advertise mode to Low "
    "latency, and its power to High."
)
_RECEIVER_ADVICE = {
    "home-assistant": (
        "On each ESPHome proxy, under esp32_ble_tracker, set scan_parameters to interval: 320ms and window: 300ms. "
        "The older default, a window of 30ms, hears 9% of the packets."
    ),
    "openmqttgateway": "On each OpenMQTTGateway, shorten interval, the pause between its scans.",
}
_USUAL_RECEIVER_ADVICE = "Make each receiver's scan window nearly as long as its scan interval."


class PacketRate:
    """Follows the tag's latest rows. Times are Unix seconds."""

    def __init__(self) -> None:
        self._rows: deque[tuple[Row, str]] = deque(maxlen=_MOST_ROWS)

    def add(self, row: Row, feed: str) -> None:
        """Take one of the tag's rows, and forget those that are too old."""
        self._rows.append((row, feed))
        while self._rows[0][0].time < row.time - _SECONDS_JUDGED:
            self._rows.popleft()

    def per_second(self, now: float) -> float | None:
        """Return the rate at the receiver that gets most, or None if the tag has not been heard for long enough."""
        rows = [row for row, _ in self._rows if row.time >= now - _SECONDS_JUDGED]
        if not rows or now - rows[0].time < _SHORTEST_LOOK:
            return None
        return max(Counter(row.receiver for row in rows).values()) / (now - rows[0].time)

    def advice(self, now: float, feeds: Collection[str]) -> str | None:
        """Return advice on what to change if too few of the tag's packets arrive, and otherwise None.

        There is no advice for whole scans or for ESPresense, because those report at a low rate by design.
        """
        rate = self.per_second(now)
        if rate is None or rate >= _ENOUGH_RATE or "espresense" in feeds or self._rows[-1][0].scan:
            return None
        remedies = [words for feed, words in _RECEIVER_ADVICE.items() if feed in feeds] or [_USUAL_RECEIVER_ADVICE]
        return " ".join([f"Only {rate:.1f} packets a second arrive, which widens the circles.", *remedies, _TAG_ADVICE])

    def espresense_is_raw(self) -> bool | None:
        """Return whether ESPresense sends single packets, as firmware 3.x does, or None if that is not known yet.

        Firmware 4.x sends means, which have decimals and come with `rxAdj`.
        """
        reports = [row for row, feed in self._rows if feed == "espresense"]
        if len(reports) < _FEWEST_REPORTS:
            return None
        return all(row.rx_adj is None and row.rssi == round(row.rssi) for row in reports)
