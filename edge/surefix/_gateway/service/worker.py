"""The slow work, on a thread of its own: drift checks, recalibration, the disk, and a replaced bundle.

It never touches the gateway. It takes scans through `offer`, and hands back changes to be applied.
"""

import logging
import queue
import sqlite3
import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path

from surefix._base import BundleError, TokenBucket
from surefix._bundle import read_bundle
from surefix._certify import certify_with_pool, score_pool
from surefix._drift import DeviceWatch, check
from surefix._gateway.core import POOL_SIZE, CertificateState, Gateway, unpack_scans
from surefix._gateway.service.process import release_memory
from surefix._gateway.service.state import Entry, State, certificate_state_of, last_entry
from surefix._geometry import Site
from surefix._locate import Engine
from surefix._signals import Heard

log = logging.getLogger(__name__)

_WRITE_EVERY, _WRITE_BATCH = 60.0, 1000
_SCANS_PER_CHECK, _LONGEST_UNCHECKED = 50, 2.0


class BackgroundWorker:
    def __init__(
        self, path: Path, site: Site | None, folder: Path | None, every: float, clock: Callable[[], float]
    ) -> None:
        self.changes: queue.SimpleQueue[Callable[[Gateway], None]] = queue.SimpleQueue()
        self.recalibrations = self.refused_bundles = 0
        self.recalibration_seconds = 0.0
        self._path, self._site, self._every, self._clock = path, site, every, clock
        self._scans: deque[tuple[str, bytes]] = deque(maxlen=POOL_SIZE)
        self._window: deque[tuple[str, list[tuple[str, Heard]], int]] = deque(maxlen=1)
        self._checks = TokenBucket(12, 2.0)
        self._checked_at, self._written_at = 0.0, clock()
        self._appeared: tuple[str, ...] = ()
        self._wake, self._stopping = threading.Event(), False
        self._thread = threading.Thread(target=self._run, name="worker", daemon=True)
        self._file = self._file_identity()
        engine = self._read()  # first, so that a refused bundle leaves no state folder behind
        self._state = State(folder)
        self._adopt(engine)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()
        self._thread.join(timeout=15)

    @property
    def alive(self) -> bool:
        return self._thread.is_alive()

    @property
    def state_failures(self) -> int:
        return self._state.failures

    def offer(self, gateway: Gateway, now: float) -> None:
        """Called on the serving thread, to take copies of what the gateway has sampled."""
        subject = gateway.engine.bundle.subject
        while gateway.pool.waiting:
            self._scans.append((subject, gateway.pool.waiting.popleft()))
        fresh = gateway.recent.unchecked
        due = fresh >= _SCANS_PER_CHECK or (fresh and now - self._checked_at >= _LONGEST_UNCHECKED)
        if due and not self._window and self._checks.take(now):
            self._checked_at = now
            self._window.append((subject, *gateway.recent.snapshot(now)))
            self._wake.set()

    def _run(self) -> None:
        while not self._stopping:
            self._wake.wait(0.25)
            self._wake.clear()
            for task in (
                self._check_drift,
                self._write_when_due,
                self._watch_bundle,
                self._recalibrate_when_due,
            ):
                try:
                    task()
                except Exception:
                    log.exception("A background task failed. Serving goes on")
                    self._wake.wait(1)
        self._write()
        self._state.close()

    def _read(self) -> Engine:
        return Engine(read_bundle(self._path), self._site)

    def _adopt(self, engine: Engine) -> None:
        self.engine = engine
        bundle, history = self.engine.bundle, self._state.history
        self.certificate_state = certificate_state_of(bundle, history)
        self._devices = DeviceWatch(bundle.reference)
        last = last_entry(bundle, history)
        self._recalibrated = min(last.recalibrated, self._clock()) if last else self._clock()
        release_memory()
        if last is None or last is not history[0]:
            self._record()

    def _record(self) -> None:
        bundle = self.engine.bundle
        self._state.record(
            Entry(self._clock(), bundle.subject, bundle.certificate.id, self._recalibrated, self.certificate_state)
        )

    def _change_state(self, certificate_state: CertificateState) -> None:
        self.certificate_state = certificate_state
        self._record()
        self.changes.put(lambda gateway: gateway.set_certificate_state(certificate_state))

    def _file_identity(self) -> tuple[int, ...] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def _watch_bundle(self) -> None:
        if (identity := self._file_identity()) == self._file:
            return
        self._file = identity
        try:
            self._adopt(self._read())
        except BundleError as error:
            self.refused_bundles += 1
            log.error("The new bundle is refused, and the old one keeps serving. %s", error)
            return
        engine, certificate_state = self.engine, self.certificate_state
        self.changes.put(lambda gateway: gateway.adopt(engine, certificate_state))
        log.info("Loaded %s again: certificate %s", self._path, certificate_state.certificate.id)

    def _check_drift(self) -> None:
        if not self._window:
            return
        subject, recent, new = self._window.pop()
        if subject != self.engine.bundle.subject or not recent:
            return
        report = check(self.engine.bundle.reference, recent, self.certificate_state.drift)
        verdicts = self._devices.judge(report.evidence[len(recent) - new :])
        self.changes.put(lambda gateway: gateway.judge_devices(report, verdicts))
        if report.drift != self.certificate_state.drift:
            if report.drift:
                log.warning("Fixes are not certified: %r. %s", report.drift.reason, report.drift.advice)
            else:
                log.info("The scans look normal again, and fixes are certified")
            self._change_state(CertificateState(self.certificate_state.certificate, report.drift))
        if not self._appeared and report.appeared:
            self._appeared = report.appeared
            log.info("Receivers that were not surveyed are ignored until the next survey: %r", report.appeared)

    def _write_when_due(self) -> None:
        waited = self._clock() - self._written_at
        if waited >= _WRITE_EVERY or (len(self._scans) >= _WRITE_BATCH and waited >= 1):
            self._write()

    def _write(self) -> None:
        self._written_at, subject = self._clock(), self.engine.bundle.subject
        self._state.save()
        waiting = [self._scans.popleft() for _ in range(len(self._scans))]
        if scans := [scan for owner, scan in waiting if owner == subject]:
            self._state.add_scans(subject, scans, self._written_at)

    def _recalibrate_when_due(self) -> None:
        if not self._every or self._clock() - self._recalibrated < self._every or self.certificate_state.drift:
            return
        self._write()
        self._recalibrated, bundle = self._clock(), self.engine.bundle
        width = len(bundle.settings.receivers)
        try:
            pool = [*self._state.scans(bundle.subject, self._recalibrated)]
            traits, scores = score_pool(bundle, (unpack_scans(packed, width) for packed in pool))
        except (sqlite3.Error, ValueError, IndexError) as cause:
            self._state.recover(cause)
            return
        # Always from the bundle's own certificate, so that no run builds on the luck of an earlier one.
        certificate = certify_with_pool(bundle, traits, scores).certificate
        self.recalibration_seconds = self._clock() - self._recalibrated
        self.recalibrations += 1
        release_memory()
        if certificate != self.certificate_state.certificate:
            log.info(
                "Recalibrated on %d scans: certificate %s, λ̂ = %.3f m",
                len(traits),
                certificate.id,
                certificate.lambda_hat,
            )
            self._change_state(CertificateState(certificate))
