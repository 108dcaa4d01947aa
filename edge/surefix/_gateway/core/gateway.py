"""The gateway without I/O: messages and a clock go in, messages come out.

`now` is in seconds and never jumps. One thread owns a Gateway. Slow work happens elsewhere, and comes back as the
judge's verdict or through `adopt`.
"""

import math
from collections import Counter

from surefix._base import SegmentedLru
from surefix._bundle import BATCH
from surefix._drift import Report
from surefix._feeds import Intake, Junk, Scan
from surefix._gateway.config import Config
from surefix._gateway.core.backlog import BACKLOG
from surefix._gateway.core.certificate_state import CertificateState
from surefix._gateway.core.inbox import Inbox
from surefix._gateway.core.judge import Judge, Verdict
from surefix._gateway.core.label_queue import LabelQueue
from surefix._gateway.core.labels import LabelBook, Place, read_place
from surefix._gateway.core.offline import OfflineReceivers
from surefix._gateway.core.pipeline import Pipeline
from surefix._gateway.core.publisher import Publisher
from surefix._gateway.core.recording import LastFix, Recording
from surefix._gateway.core.reference_tags import ReferenceTags
from surefix._gateway.core.scan_reader import ScanReader
from surefix._locate import Engine, FixRecord, unplaced_fix
from surefix._mqtt import MAX_PAYLOAD, Outgoing
from surefix._signals import Windower

# These limits keep a flood of random MACs to about 15 MB.
MAX_DEVICES = 5000  # that have had two fixes or more; half as many again may have had only one
MAX_OPEN_READINGS = 20_000
MAX_OPEN_WINDOWS = 7500

_TICK = 0.1  # seconds between looks at what has come due
_CLOSED_PER_STEP = 4 * BATCH  # windows or expired devices, so that a step stays short
_COVERAGE_EVERY = 5.0  # seconds between updates of the reference tags' coverage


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
        self.is_only_gathering = False  # the last step's messages were all readings for open windows
        self.junk: Counter[str] = Counter()
        self.answered: Counter[bool] = Counter()  # by whether certified
        self._offline = OfflineReceivers()
        self.reader = ScanReader(self.intake, self.windower, recording_windower, self._offline, self.junk)
        self._publisher = Publisher(config, self.intake.is_in_shard)
        self.rooms = self._publisher.rooms
        self._ticked = 0.0
        self._coverage_told = 0.0
        self._connections = 0
        self._connections_seen = 1  # the first connection is no reconnection, so no readings were missed before it
        self.adopt(Judge(engine, certificate_state))
        self._publisher.take()  # discard these messages, since `connected` will publish them again

    @property
    def engine(self) -> Engine:
        """Return the engine of the bundle that is being served."""
        return self.pipeline.engine

    @property
    def certificate_state(self) -> CertificateState:
        """Return the live certificate in force, with its faults and any withdrawal."""
        return self.pipeline.verdict.state

    @property
    def labels(self) -> LabelBook:
        """Return the labels that came while this bundle was served."""
        return self.pipeline.judge.labels

    @property
    def report(self) -> Report | None:
        """Return the monitor's latest findings."""
        return self.pipeline.verdict.report

    @property
    def subscriptions(self) -> list[str]:
        """Return the topic filters without which the gateway cannot work."""
        return [*self.intake.subscriptions, *self._publisher.subscriptions]

    @property
    def busy(self) -> bool:
        """Return whether `step` has more to answer at once."""
        return bool(self.inbox) or bool(self.label_queue) or self.reader.has_due_windows

    @property
    def last_will(self) -> Outgoing:
        """Return the connection's last will, which is also sent on a clean stop."""
        return self._publisher.last_will

    def adopt(self, judge: Judge) -> None:
        """Switch to another judge, and to the bundle that it judges. Waiting scans and open windows are kept."""
        self.reader.use(judge.engine)
        self.pipeline = Pipeline(judge, sees_every_scan=not self.config.share)
        tags = {self.intake.configured_name(name): tag for name, tag in self.config.reference_tags.items()}
        self.reference_tags = ReferenceTags(tags, judge.engine.bundle.settings.frame)
        site = judge.engine.site
        self.rooms.set_rooms([room.name for room in site.rooms] if site else [])
        self._offline.report_to(judge)
        self._tell_certificate()

    def set_certificate_state(self, state: CertificateState) -> None:
        """Put `state` in force, until the judge's next verdict replaces it."""
        self.pipeline.judge.verdict = Verdict(state, self.report)
        self._follow_judge()

    def connected(self) -> None:
        """Note a new connection, and publish all retained messages again, in case the broker has lost them."""
        self._connections += 1
        self._publisher.connected()

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        """Take one message. It is answered in a later `step`."""
        if self._publisher.receive(topic, payload, retained):  # it is on one of the gateway's own topics
            return
        status = self.intake.receiver_status(topic, payload) if self.intake.hears_statuses else None
        if status:
            if status.online is not None:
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
        """Record that a device is at `place` now. Return the cause if the label is refused."""
        last_fix = self.devices.get(device) or self.devices.get(self.intake.configured_name(device))
        if last_fix is None:
            return "label_without_fix"
        name, payload, answered_at = last_fix
        has_gain = self.report is not None and name in self.report.with_gain
        try:
            self.labels.add(place, payload, now - answered_at, has_gain, self.pipeline.tracker.walked(name))
        except Junk as junk:
            return str(junk)
        return None

    def note_receiver(self, receiver: str, online: bool, now: float = math.inf) -> None:
        """Record a feed's report that a receiver is online or offline.

        A receiver that is reported offline counts as online again if a reading from it arrives after `now`.
        """
        self._offline.note_status(receiver, online, now)

    def step(self, now: float) -> list[Outgoing]:
        """Answer one batch of whatever is waiting, however small, and return all that there is to publish."""
        self._follow_judge()
        # Turn a batch of messages into scans.
        messages = self.inbox.take(self.label_queue.batch_size(BATCH), now)
        self._note_losses(now)
        scans, stale_ids = self.reader.read(messages)
        self.is_only_gathering = bool(messages) and not scans and self.reader.hears_readings

        # Add the scans of the windows that are due, and do the periodic work.
        is_tick = now - self._ticked >= _TICK
        if is_tick or self.reader.has_due_windows:
            # Readings that still wait in the inbox may belong to an open window.
            scans += self.reader.close_windows(self.inbox.oldest or now, _CLOSED_PER_STEP)
        if is_tick:
            self._ticked = now
            self._tick(now)

        # Answer the recorded scans, then the live ones, and then take the labels that waited for them.
        if recorded := [scan for scan in scans if scan.recorded]:
            self._answer_recorded(recorded, now)
            scans = [scan for scan in scans if not scan.recorded]
        if scans:
            self._answer_live(scans, stale_ids, now)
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
        if tag_coverage := self.reference_tags.summary():
            fields["reference_tags"] = tag_coverage
        if labels := self.labels.summary():
            fields["labels"] = labels
        return fields

    def _take_label(self, device: str | None, payload: bytes, now: float) -> None:
        """Add the label in a message, or count it as junk if it is refused."""
        try:
            cause = self.add_label(device or "", read_place(payload), now)
        except Junk as junk:
            cause = str(junk)
        if cause:
            self.junk[cause] += 1
        else:
            self._tell_certificate()  # the certificate's message includes the next place to label

    def _follow_judge(self) -> None:
        """Answer by the drift judge's latest verdict, and publish the certificate if its state has changed."""
        verdict = self.pipeline.judge.verdict
        if verdict is not self.pipeline.verdict:
            self.pipeline.adopt(verdict)
        if verdict.state is not self._told_state:  # `_told_state` is the state that was last published
            self._tell_certificate()

    def _tell_certificate(self) -> None:
        """Publish the certificate in force, and remember which state was published."""
        self._told_state = self.certificate_state
        self._publisher.publish_certificate(self._told_state, self.certificate_payload())

    def _note_losses(self, now: float) -> None:
        """Tell the reader if the inbox has dropped readings, or if a reconnection means that some were missed."""
        lost_at = self.inbox.lost_readings_at
        self.inbox.lost_readings_at = None
        if self._connections > self._connections_seen:
            self._connections_seen = self._connections
            lost_at = now
        if lost_at is not None:
            self.reader.note_gap(lost_at)

    def _answer_recorded(self, scans: list[Scan], now: float) -> None:
        """Publish the fixes of replayed scans, and keep them for the map. They must not change any live state."""
        payloads = self._publish(self.recording.answer(scans, self.pipeline, self.reader.date(now)))
        for scan, payload in zip(scans, payloads, strict=True):
            self.recording.devices.put(scan.device, (scan.device, payload, now))

    def _answer_live(self, scans: list[Scan], stale_ids: set[int], now: float) -> None:
        """Publish live scans' fixes, and keep each device's latest. `stale_ids` has the `id()` of each stale scan."""
        fixes = self.pipeline.answer(scans, now)
        payloads = self._publish(fixes)
        # A backlog's fixes are published, but they do not say where a device is now.
        current_rows = [row for row, scan in enumerate(scans) if scan.doubt != BACKLOG and id(scan) not in stale_ids]
        for row in current_rows:
            device = scans[row].device
            self.devices.put(device, (device, payloads[row], now))
        self._note_whereabouts([scans[row] for row in current_rows], [fixes[row] for row in current_rows], now)

    def _publish(self, fixes: list[FixRecord]) -> list[bytes]:
        """Count the fixes as certified or not, publish them, and return their JSON."""
        certified = sum([fix.certified for fix in fixes])
        self.answered[True] += certified
        self.answered[False] += len(fixes) - certified
        return self._publisher.publish_fixes(fixes)

    def _note_whereabouts(self, scans: list[Scan], fixes: list[FixRecord], now: float) -> None:
        """Pass current fixes to the reference tags, the rooms and Home Assistant.

        The caller must leave out the fixes of a recording or a backlog, which do not say where a device is now.
        """
        self.reference_tags.observe(fixes)
        followed = fixes
        if self.config.share:  # each worker gets only some of a device's whole scans, so rooms use only windows
            followed = [fix for scan, fix in zip(scans, fixes, strict=True) if scan.window is not None]
        # Reference tags are left out, because they never move and would keep their rooms occupied for ever.
        self.rooms.observe(self.reference_tags.without_them(followed), now, self.reader.date(now))
        if self.config.home_assistant:
            for fix in fixes:
                self._publisher.tell_home_assistant(fix, self.engine, now)

    def _tick(self, now: float) -> None:
        """Do the periodic work: expire silent devices, update the rooms, and publish the certificate when it is due."""
        expire_after = self.config.expire_after

        def is_expired(entry: LastFix) -> bool:
            _, _, answered_at = entry
            return now - answered_at > expire_after

        expired_live = self.devices.pop_oldest_while(is_expired, _CLOSED_PER_STEP)
        expired_recorded = self.recording.devices.pop_oldest_while(is_expired, _CLOSED_PER_STEP)
        self.recording.end_if_over()
        # A recorded device gets no notice of expiry while a live device has the same name.
        gone = expired_live + [entry for entry in expired_recorded if self.devices.get(entry[0]) is None]
        if gone:
            time = self.reader.date(now)
            reason = f"expired: not heard for {expire_after:g} s"
            certificate = self.certificate_state.certificate
            self._publisher.publish_fixes([unplaced_fix(device, time, reason, certificate) for device, _, _ in gone])
        self.rooms.tick(now, self.reader.date(now))
        self._publisher.tick(self.engine, now)
        if now - self._coverage_told >= _COVERAGE_EVERY:
            self._coverage_told = now
            self._tell_certificate()
