"""From scans to fixes as the site changes: the gateway's core without its messages.

The gateway, `--live` and programs that feed it readings all answer through this one class.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from operator import attrgetter

from surefix._base import Floats, SegmentedLru
from surefix._bundle import BATCH
from surefix._drift import Observation
from surefix._feeds import Scan
from surefix._gateway.core.judge import Judge, Verdict
from surefix._gateway.core.sampling import POOL_SIZE, monitor_sampler, pack_scans, pool_sampler
from surefix._locate import FixRecord, Origin, Tracker

_CHECK_EVERY = 5.0  # seconds of a recording
_REGULARS_SPEAK_FOR = 30.0  # seconds after a known device is heard, in which the monitor gets no new device's scan
_DEVICES_KNOWN = 2000
_OLD_WINDOW = "the bundle was replaced, and its window with it, while these readings were gathered"

_is_recorded = attrgetter("recorded")


class Pipeline:
    """Answers scans by the judge's verdict, and samples them for the judge. Use it from one thread at a time.

    With `sees_every_scan` false, other workers answer some of each device's whole scans, so those are not tracked.
    With `judges_inline`, `answer` runs the judge's checks for live scans, as it always does for recorded ones, so no
    background thread is needed.
    """

    def __init__(self, judge: Judge, sees_every_scan: bool = True, judges_inline: bool = False) -> None:
        self.judge = judge
        self.engine = judge.engine
        self.verdict = judge.verdict
        self.pool: deque[bytes] = deque(maxlen=POOL_SIZE)  # sampled scans that wait to be stored
        self._sees_every_scan = sees_every_scan
        self._judges_inline = judges_inline
        self.tracker = Tracker(self.engine.bundle)
        self._pool_sampler = pool_sampler()
        self._monitor_sampler = monitor_sampler()
        self._known: SegmentedLru[bool] = SegmentedLru(_DEVICES_KNOWN)
        self._regular_at = -math.inf
        self._checked_at = -math.inf

    def adopt(self, verdict: Verdict) -> None:
        """Answer by this verdict from now on."""
        self.verdict = verdict

    def answer(self, scans: Sequence[Scan], now: float) -> list[FixRecord]:
        """Return a fix for each scan, in order. `now` is used as the time of live scans."""
        fixes: list[FixRecord] = []
        for batch, check_at in self._between_checks(scans, now):
            for part in _cut_after_doubts(batch):
                fixes += self._answer(part, now)
            if check_at is not None:
                self.judge.check(check_at)
                self.adopt(self.judge.verdict)
        return fixes

    def _between_checks(self, scans: Sequence[Scan], now: float) -> Iterator[tuple[Sequence[Scan], float | None]]:
        """Yield the scans in batches, each with the time of the check that is due after it, or None."""
        # The usual case is one batch of live scans, which another thread checks.
        if 0 < len(scans) <= BATCH and not self._judges_inline and not any(map(_is_recorded, scans)):
            yield scans, None
            return
        start = 0
        for stop, scan in enumerate(scans, start=1):
            if scan.recorded or self._judges_inline:
                time = _judged_time(scan, now)
                if abs(time - self._checked_at) >= _CHECK_EVERY:
                    self._checked_at = time
                    yield scans[start:stop], time
                    start = stop
            if stop - start == BATCH:
                yield scans[start:stop], None
                start = stop
        if start < len(scans):
            yield scans[start:], None

    def _answer(self, scans: Sequence[Scan], now: float) -> list[FixRecord]:
        """Return a fix for each scan, and pass samples of the scans to the drift monitor and to the pool."""
        self.judge.offsets.correct(scans)
        with_gain = self._devices_with_gain()
        origins = self._origins(scans)
        rssi = self.engine.columns.matrix([scan.rssi for scan in scans])

        # Scans of one kind go through the model together. A kind is (is it a window, does its device have a gain).
        kinds = [(scan.window is not None, scan.device in with_gain) for scan in scans]
        if kinds.count(kinds[0]) == len(kinds):
            fixes = self._fixes(rssi, origins, *kinds[0])
        else:
            by_row: dict[int, FixRecord] = {}
            for kind in dict.fromkeys(kinds):
                rows = [row for row, row_kind in enumerate(kinds) if row_kind == kind]
                answers = self._fixes(rssi[rows], [origins[row] for row in rows], *kind)
                by_row.update(zip(rows, answers, strict=True))
            fixes = [by_row[row] for row in range(len(scans))]

        for scan in scans:
            if scan.doubt:  # a doubtful scan must not stay in the tracker, where it would affect later certified fixes
                self.tracker.forget(scan.device)
        times = [_judged_time(scan, now) if scan.recorded else now for scan in scans]
        self._sample_for_monitor(scans, fixes, times)
        self._sample_for_pool(scans, fixes, times, rssi)
        return fixes

    def _devices_with_gain(self) -> frozenset[str]:
        """Return the devices that are much louder or fainter than the surveyed ones."""
        report = self.verdict.report
        return report.with_gain if report else frozenset()

    def _origins(self, scans: Sequence[Scan]) -> list[Origin]:
        """Return each scan's device and time, and the first of any reasons not to certify its fix."""
        drift = self.verdict.state.drift
        withdrawal_reason = drift.reason if drift else None
        reason_by_odd_device = self.verdict.report.odd if self.verdict.report else {}
        usual_windows = (None, self.engine.bundle.settings.window)
        origins: list[Origin] = []
        for scan in scans:
            doubt = scan.doubt if scan.window in usual_windows else _OLD_WINDOW
            origins.append(
                (scan.device, scan.time, doubt or withdrawal_reason or reason_by_odd_device.get(scan.device))
            )
        return origins

    def _fixes(self, rssi: Floats, origins: list[Origin], are_windows: bool, has_gain: bool) -> list[FixRecord]:
        """Locate scans of one kind: with the tracker if it applies, else one by one, allowing for any gain."""
        engine = self.engine
        certificate = self.verdict.state.certificate
        _, first_time, _ = origins[0]
        can_follow = are_windows or (self._sees_every_scan and first_time is not None)
        is_tracked = can_follow and engine.follows(are_windows, certificate)
        if untested_reason := self.judge.labels.why_untested(certificate, is_tracked):
            origins = [(device, time, reason or untested_reason) for device, time, reason in origins]
        if is_tracked:
            return engine.tracked_fixes(rssi, origins, certificate, self.tracker, are_windows)
        if has_gain:
            return engine.gain_free_fixes(rssi, origins, certificate)
        return engine.fixes(rssi, origins, certificate)

    def _is_blurred(self, scan: Scan, fix: FixRecord) -> bool:
        """Return whether the scan mixes the signals of places that are metres apart."""
        return bool(fix.moving) and scan.window is not None and self.engine.bundle.settings.is_slow_feed

    def _sample_for_monitor(self, scans: Sequence[Scan], fixes: Sequence[FixRecord], times: list[float]) -> None:
        """Queue a rate-limited sample of the scans for the drift monitor.

        A device that is heard for the first time may be a passer-by, so it is left out while known devices are
        reporting.
        """
        settings = self.engine.bundle.settings
        # On a small site, one dead receiver can leave every scan with one receiver too few for a fix. The monitor must
        # still get those scans, or it could not find the dead receiver.
        fewest_receivers = max(settings.min_heard - 1, 2)
        for scan, fix, time in zip(scans, fixes, times, strict=True):
            if not self._monitor_sampler.has_room(time):
                return
            if len(scan.rssi) < fewest_receivers or fix.heard > settings.max_heard or scan.doubt:
                continue
            is_regular = self._known.get(scan.device) is not None
            self._known.put(scan.device, True)
            if is_regular:
                self._regular_at = time
            elif abs(time - self._regular_at) <= _REGULARS_SPEAK_FOR:
                continue
            if self._monitor_sampler.takes(scan.device, time):
                self.judge.waiting.append(Observation(scan.device, time, scan.rssi, self._is_blurred(scan, fix)))

    def _sample_for_pool(
        self, scans: Sequence[Scan], fixes: Sequence[FixRecord], times: list[float], rssi: Floats
    ) -> None:
        """Add a rate-limited sample of the certified scans to the pool of unlabelled scans."""
        if not self._pool_sampler.has_room(times[0]):
            return
        with_gain = self._devices_with_gain()
        takes = self._pool_sampler.takes
        rows = [
            row
            for row, (scan, fix, time) in enumerate(zip(scans, fixes, times, strict=True))
            if fix.certified and scan.device not in with_gain and takes(scan.device, time)
        ]
        if rows:
            self.pool.extend(pack_scans(rssi[rows]))


def _cut_after_doubts(scans: Sequence[Scan]) -> Iterator[Sequence[Scan]]:
    """Yield the scans in parts, starting a new part where a device's good scan follows a doubtful one of its own.

    After each part, the tracker forgets the devices that had doubtful scans. The cut therefore keeps a doubtful scan
    from affecting the fix of the good one.
    """
    doubted: set[str] = set()
    start = 0
    for row, scan in enumerate(scans):
        if scan.doubt:
            doubted.add(scan.device)
        elif doubted and scan.device in doubted:
            yield scans[start:row]
            start = row
            doubted.clear()
    yield scans[start:]


def _judged_time(scan: Scan, now: float) -> float:
    """Return the time by which the monitor counts a scan: a recorded scan's own if it has one, or else `now`."""
    return scan.time if scan.recorded and scan.time is not None else now
