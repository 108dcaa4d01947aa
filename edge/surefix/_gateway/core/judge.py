"""Stands between the thread that answers scans and the supervisor, whose work may take seconds.

The answering thread hands in observations and reads the latest verdict, and neither waits. Live scans are judged
on another thread. A recording is judged on the answering thread, so that its verdicts do not depend on how fast
it is played.
"""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from surefix._base import Floats
from surefix._certify import Supervisor
from surefix._drift import Observation, Report
from surefix._gateway.core.certificate_state import CertificateState
from surefix._gateway.core.labels import LabelBook
from surefix._gateway.core.offset_learner import OffsetLearner
from surefix._locate import Engine

_Log = logging.Logger | logging.LoggerAdapter[logging.Logger]
_LOG = logging.getLogger(__name__)

_MOST_WAITING = 1000  # observations
_SCANS_PER_STEP = 25  # the supervisor gets a backlog in steps of this size, as if it had kept up with the scans


@dataclass(frozen=True)
class Verdict:
    """Holds the certificate's state, and the monitor's report that led to it."""

    state: CertificateState
    report: Report | None = None  # None until the first check


class Judge:
    """Runs the supervisor on the scans that wait, and holds its latest verdict.

    `on_change` is told of each new state before it becomes the verdict, so that it can be stored first.
    """

    def __init__(
        self,
        engine: Engine,
        state: CertificateState,
        on_change: Callable[[CertificateState], None] | None = None,
        log: _Log = _LOG,
        labels: LabelBook | None = None,
    ) -> None:
        self.engine = engine
        self.labels = labels or LabelBook(engine.bundle)
        self.offsets = OffsetLearner(engine, self.labels)
        self.waiting: deque[Observation] = deque(maxlen=_MOST_WAITING)
        self.offline: frozenset[str] = frozenset()  # the bundle's receivers that their feed reports as offline
        self._judged_offline = frozenset(name for name, fault in state.faults.items() if fault.kind == "offline")
        self._supervisor = Supervisor(engine, state.before_labels or state.certificate, state.faults, state.drift)
        self.verdict = Verdict(self._state())
        self._on_change = on_change
        self._log = log
        self._lock = threading.Lock()
        self._has_named_newcomers = False

    @property
    def has_work(self) -> bool:
        """Return whether `check` could change the verdict."""
        has_news = bool(self.waiting) or self.offline != self._judged_offline or self.labels.has_untested
        return has_news or self._supervisor.is_behind

    def check(self, now: float, briefly: bool = False) -> None:
        """Have the supervisor check the waiting observations, and update the verdict.

        With `briefly`, only the oldest few are checked. `now` is in seconds, on the same clock as the observations.
        """
        with self._lock:
            self._judged_offline = self.offline
            count = min(len(self.waiting), _SCANS_PER_STEP if briefly else _MOST_WAITING)
            observations = [self.waiting.popleft() for _ in range(count)]
            if self.verdict.state.certificate.labels_needed:
                # Nothing is certified yet, so the receivers are not checked and the observations are dropped.
                # The only work is to learn how loud each receiver is.
                if self.offsets.is_due:
                    self.offsets.learn()
                self._publish_verdict()
                return
            while len(observations) > _SCANS_PER_STEP:
                self._supervisor.watch(observations[:_SCANS_PER_STEP])
                del observations[:_SCANS_PER_STEP]
            self._supervisor.check(observations, self._judged_offline, now)
            self._publish_verdict()

    def recalibrate(self, batches: Iterable[Floats], trusted: bool) -> None:
        """Run the risk test again with a pool of unlabelled scans, given as batches of (scans, receivers) dBm."""
        with self._lock:
            scan_count = self._supervisor.recalibrate(batches, trusted)
            certificate = self.engine.prepare(self._supervisor.certificate)
            if certificate != (self.verdict.state.before_labels or self.verdict.state.certificate):
                message = "Recalibrated on %d scans: certificate %s, mean radius %.2f m"
                self._log.info(message, scan_count, certificate.id, certificate.mean_radius)
            self._publish_verdict()

    def _state(self) -> CertificateState:
        """Return the supervisor's state, with the labels applied to its certificate."""
        supervisor = self._supervisor
        without_labels = self.engine.prepare(supervisor.certificate)
        certificate = self.labels.apply(without_labels)
        before_labels = None if certificate is without_labels else without_labels
        return CertificateState(certificate, supervisor.drift, supervisor.faults, before_labels)

    def _publish_verdict(self) -> None:
        """Make the supervisor's state the verdict, and log what has changed."""
        supervisor = self._supervisor
        state = self._state()
        if state == self.verdict.state:
            state = self.verdict.state  # keep the same object, because the gateway detects a change by identity
        else:
            _log_change(self.verdict.state, state, self._log)
            if self._on_change:
                self._on_change(state)
        _log_devices(self.verdict.report, supervisor.report, self._log)
        self.verdict = Verdict(state, supervisor.report)
        if supervisor.report and supervisor.report.appeared and not self._has_named_newcomers:
            self._has_named_newcomers = True
            self._log.info(
                "Receivers that were not surveyed are unused until a labelled walk: %r", supervisor.report.appeared
            )


def _log_devices(old: Report | None, new: Report | None, log: _Log) -> None:
    """Log each device that has lost its certificate, or has got it back."""
    odd_before = old.odd if old else {}
    odd_now = new.odd if new else {}
    for device in odd_now.keys() - odd_before.keys():
        log.warning("Device %r is not certified: %s", device, odd_now[device])
    for device in odd_before.keys() - odd_now.keys():
        log.info("Device %r is certified again", device)


def _log_change(old: CertificateState, new: CertificateState, log: _Log) -> None:
    """Log each change of a receiver's status, of the widening, and of the withdrawal."""
    certificate = new.certificate
    outcome = f"Certificate {certificate.id}, mean radius {certificate.mean_radius:.2f} m"
    for name, why in new.ignored.items():
        if why != old.ignored.get(name):
            log.warning("Receiver %r is ignored: %s. %s", name, why, outcome)
    for name in old.faults.keys() - new.faults.keys():
        log.info("Receiver %r is in use again. %s", name, outcome)
    if certificate.widening != old.certificate.widening:
        extra_percent = 100 * (certificate.widening - 1)
        log.warning(
            "Circles get %.0f%% extra for live scans being harder than the survey's. %s", extra_percent, outcome
        )
    if new.drift and new.drift != old.drift:
        log.warning("Fixes are not certified: %r. %s", new.drift.reason, new.drift.advice)
    elif old.drift and not new.drift:
        log.info("The scans look normal again, and fixes are certified")
