"""Keeps a certificate true as the site changes: heal, widen, and only then withdraw.

1. Heal: receivers that the monitor suspects are treated as unknown, and the held-out labels are replayed.
2. Widen: where live scans are harder than the calibration scans, by an allowance.
3. Withdraw: where what is left cannot be certified, or cannot explain the scans.
4. Shrink: a pool lowers the radius only if it is trusted.

It has no I/O and no clock. The gateway, `--live` and `recalibrate` all use it.
"""

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property

from surefix._base import Floats, TokenBucket
from surefix._bundle import Certificate, scaled, signed, widened
from surefix._certify.calibration import certify_labels
from surefix._certify.hardness import Hardness, calibration_hardness, live_hardness, widening_for
from surefix._certify.pool import certify_with_pool, score_pool
from surefix._drift import Drift, Fault, Monitor, Observation, Report
from surefix._locate import Engine, Estimator

log = logging.getLogger(__name__)

# A replay takes up to a few seconds on a campus, so a flickering receiver must not cause one after another.
_REPLAY_BURST = 4
_REPLAY_INTERVAL = 15.0  # seconds
_CERTIFICATES_KEPT = 8
_HARDNESS_SCANS = 150  # new scans between two measurements, which take a tenth of a second each
_HARDNESS_BURST = 8
_HARDNESS_INTERVAL = 60.0  # seconds
_MATTERS = 0.04  # of all that is heard, from which faults withdraw a certificate that cannot heal


class Supervisor:
    """Starts from the certificate in force, with the faults behind it and any withdrawal. For one thread at a time."""

    def __init__(
        self, engine: Engine, certificate: Certificate, faults: Mapping[str, Fault], drift: Drift | None
    ) -> None:
        self.certificate = certificate
        self.faults = dict(faults)  # why each of the certificate's `ignored` is
        self.drift = drift
        self.report: Report | None = None
        self.is_behind = False  # a receiver may be waiting to be taken back, so `check` should be called again
        self._engine = engine
        self._bundle = engine.bundle
        self._unwidened = widened(certificate, 1.0)
        self._widening = certificate.widening
        self._signed_from = (self._unwidened, self._widening)
        self._earned: dict[tuple[str, ...], Certificate | None] = {}
        self._replays = TokenBucket(_REPLAY_BURST, _REPLAY_INTERVAL)
        self._usual_hardness: dict[tuple[str, ...], Hardness | None] = {}
        self._measurements = TokenBucket(_HARDNESS_BURST, _HARDNESS_INTERVAL)
        self._unmeasured = 0

    @cached_property
    def _monitor(self) -> Monitor:
        """Made at the first check, since a format-1 bundle must fit its radio map for it."""
        faults = self.faults | (self.drift.faults if self.drift else {})
        # The feed repeats which receivers are offline, and one that has come back need not prove itself.
        faults = {name: fault for name, fault in faults.items() if fault.kind != "offline"}
        unfamiliar = self.drift is not None and self.drift.unfamiliar
        bundle = self._bundle
        return Monitor(bundle.reference.radio_map, self._engine.columns, faults, unfamiliar, bundle.can_heal)

    def check(self, observations: Sequence[Observation], offline: Collection[str], now: float) -> None:
        """Take in new scans, and the receivers whose feed says that they are offline. `now` is on their clock."""
        self.report = self._monitor.check(observations)
        self._unmeasured += len(observations)
        faults = self.report.faults | dict.fromkeys(offline, Fault("offline"))
        faults = dict(sorted(faults.items()))
        self.is_behind = False
        is_certifiable = not self.report.unfamiliar
        if is_certifiable:
            is_certifiable = self._heal(faults, now) if self._bundle.can_heal else not self._matter(faults)
        self.drift = None
        if not is_certifiable:
            self.drift = Drift.of(faults, self.report.unfamiliar, self.report.appeared)
        elif self._unmeasured >= _HARDNESS_SCANS and self._measurements.take(now):
            self._measure_hardness()
        self._sign()

    def watch(self, observations: Sequence[Observation]) -> None:
        """Take in scans, and leave the certificate alone until `check` or `conclude`."""
        self._monitor.check(observations)
        self._unmeasured += len(observations)

    def conclude(self) -> None:
        """Act on all that was watched."""
        self._unmeasured = _HARDNESS_SCANS
        self.check([], (), 0.0)

    def recalibrate(self, batches: Iterable[Floats], trusted: bool) -> int:
        """Rerun the test with a pool of (scans, receivers) dBm, and say how many of them counted."""
        ignored = self._unwidened.ignored
        # Never from the last run's certificate, so that no run builds on the luck of an earlier one.
        start = self._earned_without(ignored)
        if start is None or self.drift:
            return 0
        pool = score_pool(self._bundle, self._estimator(ignored), batches)
        self._unwidened = certify_with_pool(self._bundle, start, pool, trusted)
        self._sign()
        return len(pool.traits)

    def _estimator(self, ignored: tuple[str, ...]) -> Estimator:
        return Estimator(self._bundle.settings, self._engine.graph, self._bundle.reference, ignored)

    def _sign(self) -> None:
        if self._unwidened is not self._signed_from[0] or self._widening != self._signed_from[1]:
            self.certificate = signed(widened(self._unwidened, self._widening), self._bundle.subject)
            self._signed_from = (self._unwidened, self._widening)

    def _heal(self, faults: dict[str, Fault], now: float) -> bool:
        """Whether the site can be certified without these receivers."""
        ignored = tuple(faults)
        needs_replay = ignored != self._unwidened.ignored and ignored not in self._earned
        if needs_replay and not self._replays.take(now):
            # Only taking a receiver back can wait. One that is known to be faulty must never stay in use.
            self.is_behind = True
            faults = dict(sorted((self.faults | faults).items()))
            ignored = tuple(faults)
        if ignored != self._unwidened.ignored:
            earned = self._earned_without(ignored)
            if earned is None:
                return False
            self._unwidened = earned
        self.faults = faults
        return True

    def _earned_without(self, ignored: tuple[str, ...]) -> Certificate | None:
        own = self._bundle.certificate
        if ignored == own.ignored:
            return widened(own, 1.0)
        if ignored not in self._earned:
            if len(self._earned) >= _CERTIFICATES_KEPT:
                del self._earned[next(iter(self._earned))]
            earned = certify_labels(self._bundle, self._estimator(ignored))
            if earned and set(ignored) > set(own.ignored):
                # Losing a receiver makes no circle smaller. Where the test says so, that is its luck.
                earned = scaled(earned, max(own.mean_radius / own.widening / earned.mean_radius, 1.0))
            self._earned[ignored] = earned
        return self._earned[ignored]

    def _matter(self, faults: Mapping[str, Fault]) -> bool:
        if not faults:
            return False
        heard = self._bundle.reference.radio_map.rate.mean(axis=1)
        columns = [self._engine.columns.find(name) for name in faults]
        return bool(heard[columns].sum() >= _MATTERS * heard.sum())

    def _measure_hardness(self) -> None:
        self._unmeasured = 0
        if self._bundle.held_out is None or not self._bundle.can_heal:
            return
        estimator = self._estimator(self._unwidened.ignored)
        live = live_hardness(estimator, self._monitor.typical_scans())
        if live is None:
            return
        if estimator.ignored not in self._usual_hardness:
            self._usual_hardness = {estimator.ignored: calibration_hardness(estimator, self._bundle.held_out)}
        if usual := self._usual_hardness[estimator.ignored]:
            log.debug("Hardness: %s live, %s in calibration", live, usual)
            self._widening = widening_for(live, usual, self._widening)
