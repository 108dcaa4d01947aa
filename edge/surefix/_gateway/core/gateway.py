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
from surefix._gateway.core.certificate_state import CertificateState
from surefix._gateway.core.clutter import BULKY_BYTES, is_bulky, without_clutter
from surefix._gateway.core.inbox import Inbox
from surefix._gateway.core.judge import Judge, Verdict
from surefix._gateway.core.pipeline import Pipeline
from surefix._gateway.core.publisher import Publisher
from surefix._gateway.core.reference_tags import ReferenceTags
from surefix._locate import Engine, unplaced_fix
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
    def __init__(self, config: Config, engine: Engine, certificate_state: CertificateState) -> None:
        self.config = config
        self.intake = Intake(config)
        self.inbox = Inbox(self.intake.carries_scans)
        settings = engine.bundle.settings
        self.windower = Windower(settings.window, settings.hold, MAX_OPEN_READINGS, MAX_OPEN_WINDOWS)
        self.devices: SegmentedLru[tuple[str, bytes, float]] = SegmentedLru(MAX_DEVICES)  # name, last fix, when
        self.received = 0
        self.hears_readings = False
        self.junk: Counter[str] = Counter()
        self.answered: Counter[bool] = Counter()  # by whether certified
        self.clock_offset = 0.0  # Unix time minus `now`, for stamps. The caller keeps it true when the date is set
        self._clocks = ReceiverClocks()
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
    def report(self) -> Report | None:
        """The monitor's latest findings."""
        return self.pipeline.verdict.report

    @property
    def subscriptions(self) -> list[str]:
        return [*self.intake.subscriptions, *self._publisher.subscriptions]

    @property
    def busy(self) -> bool:
        """Whether `step` has more to answer at once."""
        return bool(self.inbox) or self._windows_wait

    @property
    def farewell(self) -> Outgoing:
        return self._publisher.farewell

    def adopt(self, judge: Judge) -> None:
        """Go on with another judge, and so with its bundle. Waiting scans and open windows carry over."""
        settings = judge.engine.bundle.settings
        self.windower.seconds = settings.window
        self.windower.hold = settings.hold
        self._start_afresh(judge)

    def _start_afresh(self, judge: Judge) -> None:
        self._settings = judge.engine.bundle.settings
        self.pipeline = Pipeline(judge, sees_every_scan=not self.config.share)
        self.intake.identities.scan_span = self.windower.seconds + self.windower.hold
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
        else:
            self.inbox.put(topic, payload, now)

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
        messages = self.inbox.take(BATCH, now)
        self._note_losses(now)
        scans: list[Scan] = []
        for topic, payload, arrival in messages:
            self._read(topic, payload, arrival, scans)

        is_tick = now - self._ticked >= _TICK
        if is_tick or self._windows_wait:
            # Readings that still wait in the inbox may belong to an open window.
            due = self.windower.close_due(self.inbox.oldest or now, _CLOSED_PER_STEP)
            self._windows_wait = len(due) == _CLOSED_PER_STEP
            scans += map(self._scan_of, due)
        if is_tick:
            self._ticked = now
            self._tick(now)
        if scans:
            self._answer(scans, now)
        return self._publisher.take()

    def certificate_payload(self) -> dict[str, object]:
        """The fields of the retained certificate message."""
        fields = self.certificate_state.payload()
        if measured := self.reference_tags.summary():
            fields["reference_tags"] = measured
        return fields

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
        """The promise does not cover a window that lost some of its readings."""
        if self._connections > self._connections_seen:
            self._connections_seen = self._connections
            self.windower.note_gap(now)
        if self.inbox.lost_readings_at is not None:
            self.windower.note_gap(self.inbox.lost_readings_at)
            self.inbox.lost_readings_at = None

    def _read(self, topic: str, payload: bytes, arrival: float, scans: list[Scan]) -> None:
        """Add to `scans` those that this message holds or completes."""
        try:
            items = self.intake.parse(topic, payload, arrival)
        except Junk as junk:
            self.junk[str(junk)] += 1
            return
        for item in items:
            if isinstance(item, Scan):
                if item.time is None:
                    item.time = self._date(arrival)
                if len(payload) > BULKY_BYTES or is_bulky(item.rssi):
                    item.rssi = without_clutter(item.rssi, self.engine)
                scans.append(item)
            elif ended := self._add_reading(item, arrival):
                scans.append(self._scan_of(ended))

    def _add_reading(self, reading: Reading, arrival: float) -> Window | None:
        if reading.formerly:
            self.windower.discard(reading.formerly)
        is_signal = self._settings.is_heard(reading.rssi)
        time = self._clocks.time_of(reading, arrival) if is_signal else None
        if time is None:
            self.junk["late" if is_signal else "impossible_rssi"] += 1
            if reading.doubt:  # the next reading may be another tag's too, and would not say so
                self.windower.discard(reading.device)
            return None
        self.hears_readings = True
        is_recorded = reading.recorded and reading.time is not None
        receiver = _receiver_key(reading.receiver)
        if arrival > self._offline.get(receiver, math.inf) and not is_recorded:
            self.note_receiver(receiver, online=True)
        return self.windower.add(
            reading.device, receiver, reading.rssi, time, arrival + _TICK if is_recorded else None, reading.doubt
        )

    def _scan_of(self, window: Window) -> Scan:
        rssi = without_clutter(window.rssi, self.engine) if is_bulky(window.rssi) else window.rssi
        time = window.end if window.recorded else window.end + self.clock_offset
        return Scan(window.device, rssi, time, window.seconds, window.recorded, window.doubt)

    def _answer(self, scans: list[Scan], now: float) -> None:
        fixes = self.pipeline.answer(scans, now)
        # A recording may have changed the certificate, and subscribers should have it before the fixes that name it.
        self._follow_judge()
        payloads = self._publisher.publish_fixes(fixes)
        for scan, payload in zip(scans, payloads, strict=True):
            self.devices.put(scan.device, (scan.device, payload, now))
        certified = sum([fix.certified for fix in fixes])
        self.answered[True] += certified
        self.answered[False] += len(fixes) - certified
        self.reference_tags.observe(fixes)
        if self.config.home_assistant:
            for scan, fix in zip(scans, fixes, strict=True):
                self._publisher.tell_home_assistant(fix, self.pipeline.latest_guess(scan, fix), self.engine, now)

    def _date(self, now: float) -> float:
        """Unix time, to the millisecond. This is several times as quick as round(time, 3)."""
        return round((now + self.clock_offset) * 1000) / 1000

    def _tick(self, now: float) -> None:
        patience = self.config.expire_after
        expired = self.devices.pop_oldest_while(lambda entry: now - entry[2] > patience, _CLOSED_PER_STEP)
        if expired:
            time = self._date(now)
            reason = f"expired: not heard for {patience:g} s"
            certificate = self.certificate_state.certificate
            self._publisher.publish_fixes([unplaced_fix(device, time, reason, certificate) for device, _, _ in expired])
        self._publisher.tick(now)
        if now - self._coverage_told >= _COVERAGE_EVERY:
            self._coverage_told = now
            self._tell_certificate()
