"""Turns messages into scans: it parses them, gathers single readings in windows, and marks what is not current."""

from collections import Counter
from functools import lru_cache

from surefix._feeds import Intake, Junk, Reading, ReceiverClocks, Scan
from surefix._gateway.core.backlog import BACKLOG, BurstDetector, StampedScans
from surefix._gateway.core.clutter import BULKY_BYTES, is_bulky, without_clutter
from surefix._gateway.core.inbox import Message
from surefix._gateway.core.offline import OfflineReceivers
from surefix._locate import Engine
from surefix._signals import Window, Windower, receiver_key

_RECORDED_GRACE = 0.1  # further seconds for which a recording's window waits for its next reading

_receiver_key = lru_cache(maxsize=2048)(receiver_key)  # it is wanted for every reading


class ScanReader:
    """Reads live readings into one windower and recorded ones into the other, and counts the `junk` by its cause.

    Call `use` before anything else.
    """

    def __init__(
        self, intake: Intake, live: Windower, recorded: Windower, offline: OfflineReceivers, junk: Counter[str]
    ) -> None:
        self.clock_offset = 0.0  # Unix time minus the core's clock. The caller keeps it true when the date is set
        self.hears_readings = False
        self.has_due_windows = False  # whether `close_windows` reached its limit, so that more windows may be due
        self._intake = intake
        self._live = live
        self._recorded = recorded
        self._offline = offline
        self._junk = junk
        self._clocks = ReceiverClocks()
        self._bursts = BurstDetector()
        self._stamped_scans = StampedScans()

    def use(self, engine: Engine) -> None:
        """Go by this bundle's receivers and window from now on. Open windows keep their length."""
        settings = engine.bundle.settings
        self._engine = engine
        self._is_heard = settings.is_heard
        self._intake.identities.scan_span = settings.window + settings.hold
        self._intake.rx_adjustments.use_survey(settings.table_habits.rx_adj)
        for windower in (self._live, self._recorded):
            windower.seconds = settings.window
            windower.hold = settings.hold

    def note_gap(self, now: float) -> None:
        """Mark the windows that may have lost readings up to `now`, so that their fixes are not certified."""
        self._live.note_gap(now)
        self._recorded.note_gap(now)

    def date(self, now: float) -> float:
        """Convert `now` to Unix time, to the millisecond. This rounding is several times as quick as round(time, 3)."""
        return round((now + self.clock_offset) * 1000) / 1000

    def read(self, messages: list[Message]) -> tuple[list[Scan], set[int]]:
        """Return the scans that these messages hold or complete, and a set that says which of them are stale.

        A single reading goes into its device's window, and gives a scan only if it ends that window. A whole scan is
        stale if its own time stamp is old, and the set then holds its Python `id()`. Messages that seem to come from a
        bridge's backlog are marked as doubtful, so that their fixes are not certified.
        """
        scans: list[Scan] = []
        stale_ids: set[int] = set()
        parsed = self._parse(messages)
        flushing = self._bursts.flushing
        for (topic, payload, arrival), items in parsed:
            for item in items:
                if flushing and topic in flushing and not item.recorded:
                    item.doubt = item.doubt or BACKLOG
                if not isinstance(item, Scan):  # a single reading
                    if ended_window := self._add_reading(item, arrival):
                        scans.append(self._scan_of(ended_window, item.recorded))
                    continue
                # This is a whole scan. A live one is given a time if it has none, and is otherwise checked for age.
                if not item.recorded:
                    if item.time is None:
                        item.time = self.date(arrival)
                    elif self._stamped_scans.is_old(item.device, item.time, self.date(arrival)):
                        stale_ids.add(id(item))
                if len(payload) > BULKY_BYTES or is_bulky(item.rssi):
                    item.rssi = without_clutter(item.rssi, self._engine)
                scans.append(item)
        return scans, stale_ids

    def _parse(self, messages: list[Message]) -> list[tuple[Message, list[Scan | Reading]]]:
        """Return each usable message with its scans or readings, and count the unusable ones as junk.

        The burst detector sees the whole batch here, so that a backlog is recognised before its first message is used.
        """
        self._bursts.flushing.clear()
        parsed = []
        for message in messages:
            topic, payload, arrival = message
            try:
                items = self._intake.parse(topic, payload, arrival)
            except Junk as junk:
                self._junk[str(junk)] += 1
                continue
            if items and items[0].time is None and not items[0].recorded:
                self._bursts.count(topic, arrival)
            parsed.append((message, items))
        return parsed

    def _add_reading(self, reading: Reading, arrival: float) -> Window | None:
        """Put a reading into its device's window, and return the window that this ends, if any."""
        windower = self._recorded if reading.recorded else self._live
        if reading.formerly:
            windower.discard(reading.formerly)
        is_signal = self._is_heard(reading.rssi)
        time = self._clocks.time_of(reading, arrival) if is_signal else None
        if time is None:
            self._junk["late" if is_signal else "impossible_rssi"] += 1
            # This reading is dropped, and with it the warning that several tags may share the id. Later readings may
            # carry no such warning, so the open window is discarded before it can mix two tags.
            if reading.doubt:
                windower.discard(reading.device)
            return None
        self.hears_readings = True
        receiver = _receiver_key(reading.receiver)
        if self._offline and not reading.recorded:
            self._offline.note_heard(receiver, arrival)
        has_own_clock = reading.recorded and reading.time is not None
        return windower.add(
            reading.device,
            receiver,
            reading.rssi,
            time,
            arrival + _RECORDED_GRACE if has_own_clock else None,
            reading.doubt,
        )

    def close_windows(self, until: float, most: int) -> list[Scan]:
        """Close the windows that are due, up to `most` live ones and `most` recorded ones, and return their scans."""
        live = self._live.close_due(until, most)
        recorded = self._recorded.close_due(until, most)
        self.has_due_windows = most in (len(live), len(recorded))
        return [self._scan_of(window, False) for window in live] + [self._scan_of(window, True) for window in recorded]

    def _scan_of(self, window: Window, recorded: bool) -> Scan:
        """Return a closed window as a scan, stamped with the window's end in Unix time."""
        rssi = without_clutter(window.rssi, self._engine) if is_bulky(window.rssi) else window.rssi
        time = window.end if window.recorded else window.end + self.clock_offset
        return Scan(window.device, rssi, time, window.seconds, recorded, window.doubt)
