"""The gateway without I/O: messages and a clock go in, messages come out.

`now` is Unix time that never runs backwards. One thread owns a Gateway; slow work happens elsewhere
and comes back through `adopt`, `set_certificate_state` and `judge_devices`.
"""

from collections import Counter

from surefix._base import SegmentedLru
from surefix._bundle import BATCH
from surefix._drift import Report
from surefix._feeds import Intake, Junk, Reading, ReceiverClocks, Scan
from surefix._gateway.config import Config
from surefix._gateway.core.certificate_state import CertificateState
from surefix._gateway.core.clutter import ClutterFilter
from surefix._gateway.core.inbox import Inbox
from surefix._gateway.core.publisher import Publisher
from surefix._gateway.core.reference_tags import ReferenceTags
from surefix._gateway.core.sampling import PoolSampler, RecentScans
from surefix._locate import Engine, new_fix
from surefix._mqtt import MAX_PAYLOAD, Outgoing
from surefix._signals import Window, Windower, receiver_key

MAX_DEVICES = 5000  # regulars; half as many newcomers
MAX_OPEN_READINGS, MAX_OPEN_WINDOWS = 20_000, 7500
_TICK = 0.1
_WINDOWS_PER_STEP = 4 * BATCH
_COVERAGE_EVERY = 5.0
_REGULARS_SPEAK_FOR = 30.0  # seconds after one is heard, in which passers-by have no say on drift
_OLD_WINDOW = "the bundle was replaced, and its window with it, while these readings were gathered"


class Gateway:
    def __init__(self, config: Config, engine: Engine, certificate_state: CertificateState) -> None:
        self.config = config
        self.intake = Intake(config)
        self.inbox = Inbox(self.intake.carries_scans)
        self.windower = Windower(engine.bundle.settings.window, MAX_OPEN_READINGS, MAX_OPEN_WINDOWS)
        self.devices: SegmentedLru[tuple[str, bytes, float]] = SegmentedLru(MAX_DEVICES)  # name, last fix, when
        self.received = 0
        self.hears_readings = False
        self.junk: Counter[str] = Counter()
        self.answered: Counter[bool] = Counter()  # by whether certified
        self._clocks = ReceiverClocks()
        self.clock_offset = 0.0  # Unix time minus `now`, for stamps. The caller keeps it true when the date is set
        self._ticked = self._coverage_told = self._regular_at = 0.0
        self._windows_wait = False
        self._publisher = Publisher(config)
        self.engine = engine
        self._start_afresh(certificate_state)
        self._publisher.take()  # `connected` says it all

    def _start_afresh(self, certificate_state: CertificateState) -> None:
        self.pool, self.recent = PoolSampler(), RecentScans()
        self._clutter = ClutterFilter(self.engine.bundle)
        self.report: Report | None = None
        self._odd: dict[str, str] = {}
        tags = {self.intake.configured_name(name): tag for name, tag in self.config.reference_tags.items()}
        self.reference_tags = ReferenceTags(tags, self.engine.bundle.settings.frame)
        self.set_certificate_state(certificate_state)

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

    def adopt(self, engine: Engine, certificate_state: CertificateState) -> None:
        """Go on with another bundle. Waiting scans and open windows carry over."""
        self.windower.seconds = engine.bundle.settings.window
        same_model = engine.bundle.subject == self.engine.bundle.subject
        self.engine = engine
        self.set_certificate_state(certificate_state) if same_model else self._start_afresh(certificate_state)

    def set_certificate_state(self, certificate_state: CertificateState) -> None:
        self.certificate_state = certificate_state
        self._drift_reason = certificate_state.drift.reason if certificate_state.drift else None
        self._tell_certificate()

    def judge_devices(self, report: Report, verdicts: dict[str, str | None]) -> None:
        self.report = report
        verdicts = {**self._odd, **verdicts}
        self._odd = {name: reason for name, reason in verdicts.items() if reason and self.devices.get(name)}

    def connected(self) -> None:
        """Say again all that is retained, for a broker that has lost it."""
        self._publisher.connected()

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        if not self._publisher.receive(topic, payload, retained):
            self.received += 1
            if retained or len(payload) > MAX_PAYLOAD:
                self.junk["retained" if retained else "too_large"] += 1
            else:
                self.inbox.put(topic, payload, now)

    def step(self, now: float) -> list[Outgoing]:
        """Answer one batch of whatever is waiting, however small."""
        scans: list[Scan] = []
        for topic, payload, arrival in self.inbox.take(BATCH, now):
            try:
                items = self.intake.parse(topic, payload)
            except Junk as junk:
                self.junk[str(junk)] += 1
                continue
            for item in items:
                if isinstance(item, Scan):
                    item.time = round(arrival + self.clock_offset, 3) if item.time is None else item.time
                    item.rssi = self._clutter.apply(item.rssi, len(payload))
                    scans.append(item)
                elif ended := self._add_reading(item, arrival):
                    scans.append(self._scan_of(ended))
        ticks = now - self._ticked >= _TICK
        if ticks or self._windows_wait:
            # Readings that still wait in the inbox may belong to an open window.
            due = self.windower.close_due(self.inbox.oldest or now, _WINDOWS_PER_STEP)
            self._windows_wait = len(due) == _WINDOWS_PER_STEP
            scans += map(self._scan_of, due)
        if ticks:
            self._ticked = now
            self._tick(now)
        for start in range(0, len(scans), BATCH):
            self._answer(scans[start : start + BATCH], now)
        return self._publisher.take()

    def _add_reading(self, reading: Reading, arrival: float) -> Window | None:
        if not self.engine.bundle.settings.is_heard(reading.rssi):
            self.junk["impossible_rssi"] += 1
            return None
        if (time := self._clocks.time_of(reading, arrival)) is None:
            self.junk["late"] += 1
            return None
        self.hears_readings = True
        # A recording runs on a clock of its own, so its last window ends only when the readings stop.
        due = None if time == arrival else arrival + self.windower.seconds + _TICK
        return self.windower.add(reading.device, receiver_key(reading.receiver), reading.rssi, time, due)

    def _scan_of(self, window: Window) -> Scan:
        is_live = window.due == window.end
        time = window.end + self.clock_offset if is_live else window.end
        return Scan(window.device, self._clutter.apply(window.rssi), time, window.seconds)

    def _answer(self, scans: list[Scan], now: float) -> None:
        rssi = self.engine.columns.matrix([scan.rssi for scan in scans])
        origins = [(scan.device, scan.time, self._doubt(scan)) for scan in scans]
        fixes = self.engine.fixes(rssi, origins, self.certificate_state.certificate)
        settings = self.engine.bundle.settings
        # One receiver short of an answer is how a dead receiver shows on a small site.
        telling = max(settings.min_heard - 1, 1)
        for row, (scan, fix) in enumerate(zip(scans, fixes, strict=True)):
            known = self.devices.get(scan.device) is not None
            self.devices.put(
                scan.device, (scan.device, self._publisher.publish_fix(scan.device, fix, self.engine, now), now)
            )
            self.answered[fix.certified] += 1
            self.reference_tags.observe(fix)
            if known and len(scan.rssi) >= telling and fix.heard <= settings.max_heard:
                self._regular_at = now
                self.recent.add(scan.device, scan.rssi, now)
            elif fix.heard > 1 and fix.radius and now - self._regular_at > _REGULARS_SPEAK_FOR:
                self.recent.add(scan.device, scan.rssi, now)
            if fix.certified:
                self.pool.offer(scan.device, rssi[row], now)

    def _doubt(self, scan: Scan) -> str | None:
        """Why the certificate does not cover this scan, if it does not."""
        if scan.window is not None and scan.window != self.windower.seconds:
            return _OLD_WINDOW
        return self._drift_reason or self._odd.get(scan.device)

    def _tick(self, now: float) -> None:
        patience, certificate = self.config.expire_after, self.certificate_state.certificate
        for device, _, _ in self.devices.pop_oldest_while(lambda entry: now - entry[2] > patience, 4 * BATCH):
            gone = new_fix(
                device=device,
                time=round(now + self.clock_offset, 3),
                **dict.fromkeys(("x", "y", "floor", "radius")),
                coverage=certificate.coverage,
                confidence=certificate.confidence,
                certified=False,
                reason=f"expired: not heard for {patience:g} s",
                certificate=certificate.id,
                heard=0,
            )
            self._publisher.publish_fix(device, gone, self.engine, now)
        self._publisher.tick(now)
        if now - self._coverage_told >= _COVERAGE_EVERY:
            self._coverage_told = now
            self._tell_certificate()

    def certificate_payload(self) -> dict[str, object]:
        measured = self.reference_tags.summary()
        return self.certificate_state.payload() | ({"reference_tags": measured} if measured else {})

    def _tell_certificate(self) -> None:
        self._publisher.publish_certificate(self.certificate_state, self.certificate_payload())
