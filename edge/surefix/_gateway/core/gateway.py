"""The gateway without I/O: messages and a clock go in, messages come out.

`now` is in seconds and never jumps. One thread owns a Gateway. Slow work happens elsewhere, and comes back as the
judge's verdict or through `adopt`.
"""

import math
from collections import Counter
from functools import lru_cache

from surefix._base import SegmentedLru
from surefix._bundle import BATCH
from surefix._drift import Report
from surefix._feeds import Intake, Junk, Reading, ReceiverClocks, Scan
from surefix._gateway.config import Config
from surefix._gateway.core.backlog import BACKLOG, BurstDetector, StampedScans
from surefix._gateway.core.certificate_state import CertificateState
from surefix._gateway.core.clutter import BULKY_BYTES, is_bulky, without_clutter
from surefix._gateway.core.inbox import Inbox, Message
from surefix._gateway.core.judge import Judge, Verdict
from surefix._gateway.core.label_queue import LabelQueue
from surefix._gateway.core.labels import LabelBook, Place, read_place
from surefix._gateway.core.pipeline import Pipeline
from surefix._gateway.core.publisher import Publisher
from surefix._gateway.core.recording import LastFix, Recording
from surefix._gateway.core.reference_tags import ReferenceTags
from surefix._locate import Engine, FixRecord, unplaced_fix
from surefix._mqtt import MAX_PAYLOAD, Outgoing
from surefix._signals import MAX_ID_LENGTH, Window, Windower, receiver_key

# These limits keep a flood of random MACs to about 15 MB.
MAX_DEVICES = 5000  # regulars; half as many newcomers
MAX_OPEN_READINGS = 20_000
MAX_OPEN_WINDOWS = 7500
_MAX_OFFLINE = 4096  # receivers

_TICK = 0.1  # seconds between looks at what has come due
_CLOSED_PER_STEP = 4 * BATCH  # windows or expired devices, so that a step stays short
_COVERAGE_EVERY = 5.0  # seconds between updates of the reference tags' coverage

_receiver_key = lru_cache(maxsize=2048)(receiver_key)  # it is wanted for every reading


class Gateway:
    """Turns the messages given to `receive` into those that `step` returns."""

    def __init__(self, config: Config, engine: Engine, certificate_state: CertificateState) -> None:
        self.config = config
        self.intake = Intake(config)
        self.inbox = Inbox(self.intake.carries_scans)
        self.label_queue = LabelQueue(config.prefix, self.inbox)
        settings = engine.bundle.settings
        self.windower = Windower(settings.window, settings.hold, MAX_OPEN_READINGS, MAX_OPEN_WINDOWS)
        self.devices: SegmentedLru[LastFix] = SegmentedLru(MAX_DEVICES)  # the live ones
        recording_windower = Windower(settings.window, settings.hold, MAX_OPEN_READINGS, MAX_OPEN_WINDOWS)
        self.recording = Recording(recording_windower, sees_every_scan=not config.share)
        self.received = 0
        self.hears_readings = False
        self.junk: Counter[str] = Counter()
        self.answered: Counter[bool] = Counter()  # by whether certified
        self.clock_offset = 0.0  # Unix time minus `now`, for stamps. The caller keeps it true when the date is set
        self._clocks = ReceiverClocks()
        self._bursts = BurstDetector()
        self._stamped_scans = StampedScans()
        self._windowers = (self.windower, recording_windower)
        self._publisher = Publisher(config)
        self._offline: dict[str, float] = {}  # by receiver: since when
        self._ticked = 0.0
        self._coverage_told = 0.0
        self._windows_wait = False
        self._connections = 0
        self._connections_seen = 1  # nothing was lost before the first
        self._start_afresh(Judge(engine, certificate_state))
        self._publisher.take()  # `connected` says it all

    @property
    def engine(self) -> Engine:
        return self.pipeline.engine

    @property
    def certificate_state(self) -> CertificateState:
        return self.pipeline.verdict.state

    @property
    def labels(self) -> LabelBook:
        """The labels that came while this bundle was served."""
        return self.pipeline.judge.labels

    @property
    def report(self) -> Report | None:
        """The monitor's latest findings."""
        return self.pipeline.verdict.report

    @property
    def subscriptions(self) -> list[str]:
        return [*self.intake.subscriptions, *self._publisher.subscriptions]

    @property
    def busy(self) -> bool:
        """Whether `step` has more to answer at once."""
        return bool(self.inbox) or bool(self.label_queue) or self._windows_wait

    @property
    def farewell(self) -> Outgoing:
        return self._publisher.farewell

    def adopt(self, judge: Judge) -> None:
        """Go on with another judge, and so with its bundle. Waiting scans and open windows carry over."""
        settings = judge.engine.bundle.settings
        for windower in self._windowers:
            windower.seconds = settings.window
            windower.hold = settings.hold
        self._start_afresh(judge)

    def _start_afresh(self, judge: Judge) -> None:
        self._settings = judge.engine.bundle.settings
        self.pipeline = Pipeline(judge, sees_every_scan=not self.config.share)
        self.intake.identities.scan_span = self.windower.seconds + self.windower.hold
        self.intake.rx_adjustments.use_survey(self._settings.table_habits.rx_adj)
        tags = {self.intake.configured_name(name): tag for name, tag in self.config.reference_tags.items()}
        self.reference_tags = ReferenceTags(tags, judge.engine.bundle.settings.frame)
        self._tell_judge_who_is_offline()
        self._tell_certificate()

    def set_certificate_state(self, state: CertificateState) -> None:
        """Put this in force, until the judge next changes its mind."""
        self.pipeline.judge.verdict = Verdict(state, self.report)
        self._follow_judge()

    def connected(self) -> None:
        """Say again all that is retained, for a broker that has lost it."""
        self._connections += 1
        self._publisher.connected()

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        """Take one message. It is answered in a later `step`."""
        if self._publisher.receive(topic, payload, retained):
            return
        if self.intake.hears_statuses and (status := self.intake.receiver_status(topic, payload)):
            self.note_receiver(status.receiver, status.online, now)
            return
        self.received += 1
        if retained:
            self.junk["retained"] += 1
        elif len(payload) > MAX_PAYLOAD:
            self.junk["too_large"] += 1
        elif topic.startswith(self.label_queue.topic_start):
            if cause := self.label_queue.put(topic, payload):
                self.junk[cause] += 1
        else:
            self.inbox.put(topic, payload, now)

    def add_label(self, device: str, place: Place, now: float) -> str | None:
        """Take the word that a device is at `place` now. Return the cause if the label is refused."""
        last_fix = self.devices.get(device) or self.devices.get(self.intake.configured_name(device))
        if last_fix is None:
            return "label_without_fix"
        _, payload, answered_at = last_fix
        try:
            self.labels.add(place, payload, now - answered_at)
        except Junk as junk:
            return str(junk)
        return None

    def note_receiver(self, receiver: str, online: bool, now: float = math.inf) -> None:
        """Take a feed's word on whether one of its receivers works. A reading that comes after `now` overrules it."""
        if online:
            self._offline.pop(receiver_key(receiver), None)
        elif len(self._offline) < _MAX_OFFLINE and len(receiver) <= MAX_ID_LENGTH:
            self._offline[receiver_key(receiver)] = now
        self._tell_judge_who_is_offline()

    def step(self, now: float) -> list[Outgoing]:
        """Answer one batch of whatever is waiting, however small, and return all that there is to publish."""
        self._follow_judge()
        messages = self.inbox.take(self.label_queue.batch_size(BATCH), now)
        self._note_losses(now)
        scans, old = self._read(messages)

        is_tick = now - self._ticked >= _TICK
        if is_tick or self._windows_wait:
            scans += self._close_windows(now)
        if is_tick:
            self._ticked = now
            self._tick(now)
        if recorded := [scan for scan in scans if scan.recorded]:
            self._answer_recorded(recorded, now)
            scans = [scan for scan in scans if not scan.recorded]
        if scans:
            self._answer_live(scans, old, now)
        for device, payload in self.label_queue.due_after(len(messages)):
            self._take_label(device, payload, now)
        return self._publisher.take()

    def shown_devices(self) -> list[LastFix]:
        """Return the live devices, latest first, and then those of a recording that are not live too."""
        live = self.devices.newest(len(self.devices))
        recorded = self.recording.devices.newest(len(self.recording.devices))
        return live + [entry for entry in recorded if self.devices.get(entry[0]) is None]

    def certificate_payload(self) -> dict[str, object]:
        """Return the fields of the retained certificate message."""
        fields = self.certificate_state.payload()
        if measured := self.reference_tags.summary():
            fields["reference_tags"] = measured
        if labels := self.labels.summary():
            fields["labels"] = labels
        return fields

    def _take_label(self, device: str | None, payload: bytes, now: float) -> None:
        try:
            cause = self.add_label(device or "", read_place(payload), now)
        except Junk as junk:
            cause = str(junk)
        if cause:
            self.junk[cause] += 1
        else:
            self._tell_certificate()  # it names the next place to label

    def _tell_judge_who_is_offline(self) -> None:
        receivers = self.engine.bundle.settings.receivers
        columns = map(self.engine.columns.find, self._offline)
        self.pipeline.judge.offline = frozenset(receivers[column] for column in columns if column >= 0)

    def _follow_judge(self) -> None:
        verdict = self.pipeline.judge.verdict
        if verdict is not self.pipeline.verdict:
            self.pipeline.adopt(verdict)
        if verdict.state is not self._told_state:
            self._tell_certificate()

    def _tell_certificate(self) -> None:
        self._told_state = self.certificate_state
        self._publisher.publish_certificate(self._told_state, self.certificate_payload())

    def _note_losses(self, now: float) -> None:
        """Mark the windows that may have lost readings, which the promise does not cover."""
        lost_at = self.inbox.lost_readings_at
        self.inbox.lost_readings_at = None
        if self._connections > self._connections_seen:
            self._connections_seen = self._connections
            lost_at = now
        if lost_at is not None:
            for windower in self._windowers:
                windower.note_gap(lost_at)

    def _read(self, messages: list[Message]) -> tuple[list[Scan], set[int]]:
        """Return the scans that these messages hold or complete, and the `id` of each whose stamp is old."""
        scans: list[Scan] = []
        old: set[int] = set()
        parsed = self._parse(messages)
        flushing = self._bursts.flushing
        for (topic, payload, arrival), items in parsed:
            for item in items:
                if flushing and topic in flushing and not item.recorded:
                    item.doubt = item.doubt or BACKLOG
                if not isinstance(item, Scan):
                    if ended := self._add_reading(item, arrival):
                        scans.append(self._scan_of(ended, item.recorded))
                    continue
                if item.time is None:
                    item.time = self._date(arrival)
                elif not item.recorded and self._stamped_scans.is_old(item.device, item.time, self._date(arrival)):
                    old.add(id(item))
                if len(payload) > BULKY_BYTES or is_bulky(item.rssi):
                    item.rssi = without_clutter(item.rssi, self.engine)
                scans.append(item)
        return scans, old

    def _parse(self, messages: list[Message]) -> list[tuple[Message, list[Scan | Reading]]]:
        """Parse and count a whole batch first, so that a burst is known before its first message is used."""
        self._bursts.flushing.clear()
        parsed = []
        for message in messages:
            topic, payload, arrival = message
            try:
                items = self.intake.parse(topic, payload, arrival)
            except Junk as junk:
                self.junk[str(junk)] += 1
                continue
            if items and items[0].time is None and not items[0].recorded:
                self._bursts.count(topic, arrival)
            parsed.append((message, items))
        return parsed

    def _add_reading(self, reading: Reading, arrival: float) -> Window | None:
        """Put a reading into its device's window, and return the window that this ends, if any."""
        windower = self.recording.windower if reading.recorded else self.windower
        if reading.formerly:
            windower.discard(reading.formerly)
        is_signal = self._settings.is_heard(reading.rssi)
        time = self._clocks.time_of(reading, arrival) if is_signal else None
        if time is None:
            self.junk["late" if is_signal else "impossible_rssi"] += 1
            if reading.doubt:  # the next reading may be another tag's too, and would not say so
                windower.discard(reading.device)
            return None
        self.hears_readings = True
        receiver = _receiver_key(reading.receiver)
        if arrival > self._offline.get(receiver, math.inf) and not reading.recorded:
            self.note_receiver(receiver, online=True)
        has_own_clock = reading.recorded and reading.time is not None
        return windower.add(
            reading.device, receiver, reading.rssi, time, arrival + _TICK if has_own_clock else None, reading.doubt
        )

    def _close_windows(self, now: float) -> list[Scan]:
        # Readings that still wait in the inbox may belong to an open window.
        until = self.inbox.oldest or now
        live = self.windower.close_due(until, _CLOSED_PER_STEP)
        recorded = self.recording.windower.close_due(until, _CLOSED_PER_STEP)
        self._windows_wait = _CLOSED_PER_STEP in (len(live), len(recorded))
        return [self._scan_of(window, False) for window in live] + [self._scan_of(window, True) for window in recorded]

    def _scan_of(self, window: Window, recorded: bool) -> Scan:
        rssi = without_clutter(window.rssi, self.engine) if is_bulky(window.rssi) else window.rssi
        time = window.end if window.recorded else window.end + self.clock_offset
        return Scan(window.device, rssi, time, window.seconds, recorded, window.doubt)

    def _answer_recorded(self, scans: list[Scan], now: float) -> None:
        """Publish a recording's fixes and show them on the map. Nothing else may learn of them."""
        payloads = self._publish(self.recording.answer(scans, self.pipeline, now))
        for scan, payload in zip(scans, payloads, strict=True):
            self.recording.devices.put(scan.device, (scan.device, payload, now))

    def _answer_live(self, scans: list[Scan], old: set[int], now: float) -> None:
        fixes = self.pipeline.answer(scans, now)
        payloads = self._publish(fixes)
        # A backlog's fixes are published, but they do not say where a device is now.
        rows = [row for row, scan in enumerate(scans) if scan.doubt != BACKLOG and id(scan) not in old]
        for row in rows:
            device = scans[row].device
            self.devices.put(device, (device, payloads[row], now))
        self._note_whereabouts([scans[row] for row in rows], [fixes[row] for row in rows], now)

    def _publish(self, fixes: list[FixRecord]) -> list[bytes]:
        certified = sum([fix.certified for fix in fixes])
        self.answered[True] += certified
        self.answered[False] += len(fixes) - certified
        return self._publisher.publish_fixes(fixes)

    def _note_whereabouts(self, scans: list[Scan], fixes: list[FixRecord], now: float) -> None:
        """Act on the fixes that say where devices are now: never a recording's, nor a backlog's."""
        self.reference_tags.observe(fixes)
        if self.config.home_assistant:
            for scan, fix in zip(scans, fixes, strict=True):
                self._publisher.tell_home_assistant(fix, self.pipeline.latest_guess(scan, fix), self.engine, now)

    def _date(self, now: float) -> float:
        """Return Unix time, to the millisecond. This is several times as quick as round(time, 3)."""
        return round((now + self.clock_offset) * 1000) / 1000

    def _tick(self, now: float) -> None:
        patience = self.config.expire_after

        def is_expired(entry: LastFix) -> bool:
            return now - entry[2] > patience

        expired = self.devices.pop_oldest_while(is_expired, _CLOSED_PER_STEP)
        ended = self.recording.devices.pop_oldest_while(is_expired, _CLOSED_PER_STEP)
        self.recording.end_if_over()
        if gone := expired + [entry for entry in ended if self.devices.get(entry[0]) is None]:
            time = self._date(now)
            reason = f"expired: not heard for {patience:g} s"
            certificate = self.certificate_state.certificate
            self._publisher.publish_fixes([unplaced_fix(device, time, reason, certificate) for device, _, _ in gone])
        self._publisher.tick(self.engine, now)
        if now - self._coverage_told >= _COVERAGE_EVERY:
            self._coverage_told = now
            self._tell_certificate()
