"""From scans to fixes as the site changes: the gateway's core without its messages.

The gateway, `--live` and programs that feed it readings all answer through this one class.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence

from surefix._base import Floats, SegmentedLru
from surefix._bundle import BATCH
from surefix._drift import Observation
from surefix._feeds import Scan
from surefix._gateway.core.judge import Judge, Verdict
from surefix._gateway.core.sampling import POOL_SIZE, monitor_sampler, pack_scan, pool_sampler
from surefix._locate import Fix, Tracker, blurs_movers

_CHECK_EVERY = 5.0  # seconds of a recording
_REGULARS_SPEAK_FOR = 30.0  # seconds after one is heard, in which passers-by have no say on what has changed
_DEVICES_KNOWN = 2000
_OLD_WINDOW = "the bundle was replaced, and its window with it, while these readings were gathered"


class Pipeline:
    """Use it from one thread at a time.

    With `sees_every_scan` false, other workers answer some of each device's whole scans, so those are not tracked.
    With `judges_inline`, live scans too are judged on this thread, and no other need call the judge.
    """

    def __init__(self, judge: Judge, sees_every_scan: bool = True, judges_inline: bool = False) -> None:
        self.judge = judge
        self.engine = judge.engine
        self.verdict = judge.verdict
        self.pool: deque[bytes] = deque(maxlen=POOL_SIZE)  # sampled scans that wait to be stored
        self._sees_every_scan = sees_every_scan
        self._judges_inline = judges_inline
        self._tracker = Tracker(self.engine.estimator(self.verdict.state.certificate.ignored))
        self._pool_sampler = pool_sampler()
        self._monitor_sampler = monitor_sampler()
        self._known: SegmentedLru[bool] = SegmentedLru(_DEVICES_KNOWN)
        self._regular_at = -math.inf
        self._checked_at = -math.inf

    def adopt(self, verdict: Verdict) -> None:
        """Answer by this verdict from now on."""
        self.verdict = verdict
        self._tracker.use(self.engine.estimator(verdict.state.certificate.ignored))

    def answer(self, scans: Sequence[Scan], now: float) -> list[Fix]:
        """A fix for each scan, in order. `now` is the time of those that are not recorded."""
        fixes: list[Fix] = []
        for batch, check_at in self._between_checks(scans, now):
            fixes += self._answer(batch, now)
            if check_at is not None:
                self.judge.check(check_at)
                self.adopt(self.judge.verdict)
        return fixes

    def _between_checks(self, scans: Sequence[Scan], now: float) -> Iterator[tuple[Sequence[Scan], float | None]]:
        """Batches, each with the time at which the judge is due after it, if it is."""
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

    def _answer(self, scans: Sequence[Scan], now: float) -> list[Fix]:
        engine = self.engine
        state = self.verdict.state
        report = self.verdict.report
        certificate = state.certificate
        odd = report.odd if report else {}
        with_gain = report.with_gain if report and certificate.gain_free else frozenset()
        withdrawn = state.drift.reason if state.drift else None
        window = engine.bundle.settings.window

        # Scans that are answered in the same way go through the model together.
        origins = []
        groups: defaultdict[tuple[bool, bool], list[int]] = defaultdict(list)
        for row, scan in enumerate(scans):
            is_window = scan.window is not None
            doubt = _OLD_WINDOW if is_window and scan.window != window else scan.doubt
            origins.append((scan.device, scan.time, doubt or withdrawn or odd.get(scan.device)))
            groups[is_window, scan.device in with_gain].append(row)

        rssi = engine.columns.matrix([scan.rssi for scan in scans])
        by_row: dict[int, Fix] = {}
        for (are_windows, gain_free), rows in groups.items():
            part = rssi if len(groups) == 1 else rssi[rows]
            own = [origins[row] for row in rows]
            can_follow = are_windows or (self._sees_every_scan and own[0][1] is not None)
            if can_follow and engine.follows(are_windows, certificate):
                answers = engine.followed_fixes(part, own, certificate, self._tracker, are_windows, gain_free)
            else:
                answers = engine.fixes(part, own, certificate, gain_free)
            by_row.update(zip(rows, answers, strict=True))
        fixes = [by_row[row] for row in range(len(scans))]
        for scan in scans:
            if scan.doubt:  # it must not live on in a mean that later fixes are certified by
                self._tracker.forget(scan.device)
        self._sample_for_monitor(scans, fixes, now)
        self._sample_for_pool(scans, fixes, rssi, with_gain, now)
        return fixes

    def _sample_for_monitor(self, scans: Sequence[Scan], fixes: Sequence[Fix], now: float) -> None:
        settings = self.engine.bundle.settings
        for scan, fix in zip(scans, fixes, strict=True):
            time = _judged_time(scan, now)
            if not self._monitor_sampler.has_room(time):
                return
            # One receiver short of an answer is how a dead receiver shows on a small site.
            is_telling = len(scan.rssi) >= max(settings.min_heard - 1, 2) and fix.heard <= settings.max_heard
            if not is_telling or scan.doubt:
                continue
            is_regular = self._known.get(scan.device) is not None
            self._known.put(scan.device, True)
            if is_regular:
                self._regular_at = time
            elif abs(time - self._regular_at) <= _REGULARS_SPEAK_FOR:
                continue
            if self._monitor_sampler.takes(scan.device, time):
                is_blurred = bool(fix.moving) and scan.window is not None and blurs_movers(settings)
                self.judge.waiting.append(Observation(scan.device, time, scan.rssi, is_blurred))

    def _sample_for_pool(
        self, scans: Sequence[Scan], fixes: Sequence[Fix], rssi: Floats, with_gain: frozenset[str], now: float
    ) -> None:
        for row, scan in enumerate(scans):
            time = _judged_time(scan, now)
            if not self._pool_sampler.has_room(time):
                return
            if fixes[row].certified and scan.device not in with_gain and self._pool_sampler.takes(scan.device, time):
                self.pool.append(pack_scan(rssi[row]))


def _judged_time(scan: Scan, now: float) -> float:
    return scan.time if scan.recorded and scan.time is not None else now
