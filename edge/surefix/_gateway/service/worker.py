"""Does the slow work on a thread of its own: checking live scans, recalibrating, saving, and reloading files.

That thread never changes the gateway. It takes scans through `offer`, and queues `changes` for the serving thread to
apply.
"""

import logging
import queue
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

from surefix._base import BundleError, InputError
from surefix._bundle import Bundle, read_bundle
from surefix._gateway.core import POOL_SIZE, CertificateState, Gateway, Judge, LabelBook, unpack_scans
from surefix._gateway.service.label_store import LabelStore
from surefix._gateway.service.process import release_memory
from surefix._gateway.service.site_watch import SiteWatch, file_identity
from surefix._gateway.service.starting_state import starting_state
from surefix._gateway.service.state import Entry, State, last_entry
from surefix._locate import Engine

log = logging.getLogger(__name__)

_PAUSE = 0.25  # seconds between rounds of the tasks
_WRITE_EVERY = 60.0  # seconds, to spare a flash disk
_WRITE_BATCH = 1000  # scans that are written without waiting that long
_CHECK_EVERY = 2.0  # seconds
_CHECK_BATCH = 50  # scans that are checked without waiting that long
# This thread competes with the serving one for the GIL, so on a busy gateway it rests between short checks.
_BUSY_RATE = 200  # messages a second
_BUSY_SHARE = 0.04  # of one core
_LONGEST_REST = 4.0  # seconds


class BackgroundWorker:
    """Loads the bundle, and keeps its certificate up to date while the gateway serves.

    Args:
        path: The bundle's file, which is loaded again when it changes.
        site: The watcher of the site file.
        folder: The state folder, or None to keep the state in memory.
        every: The seconds between scheduled recalibrations, or 0 for none.
        clock: The core's clock.

    Raises:
        BundleError: If the bundle cannot be used.
        InputError: If the folder cannot be used.
    """

    def __init__(
        self, path: Path, site: SiteWatch, folder: Path | None, every: float, clock: Callable[[], float]
    ) -> None:
        self.changes: queue.SimpleQueue[Callable[[Gateway], None]] = queue.SimpleQueue()
        self.site_watch = site
        self.other_tasks: list[Callable[[], None]] = []  # done in every round; add them before `start`
        self.recalibrations = 0
        self.refused_bundles = 0
        self.recalibration_seconds = 0.0
        self._path = path
        self._every = every
        self._clock = clock
        self._trusts_pool = False
        self._scans: deque[tuple[str, bytes]] = deque(maxlen=POOL_SIZE)  # by the subject of their bundle
        self._checked_at = clock()
        self._rest = 0.0
        self._received = 0
        self._received_at_check = 0
        self._written_at = clock()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="worker", daemon=True)
        self._file = file_identity(path)
        engine = self._read()  # first, so that a refused bundle leaves no state folder behind
        self._state = State(folder)
        self._folder = folder
        self._adopt(engine, None)

    @property
    def engine(self) -> Engine:
        """Return the engine of the bundle that was loaded last."""
        return self._judge.engine

    @property
    def certificate_state(self) -> CertificateState:
        """Return the judge's latest verdict, which the gateway may be yet to adopt."""
        return self._judge.verdict.state

    @property
    def alive(self) -> bool:
        """Return whether the thread is running."""
        return self._thread.is_alive()

    @property
    def state_failures(self) -> int:
        """Return how many reads and writes of the state folder have failed."""
        return self._state.failures

    def start(self) -> None:
        """Start the thread."""
        self._thread.start()

    def stop(self) -> None:
        """Write what is waiting, and end the thread."""
        self._stopping.set()
        self._thread.join(timeout=15)

    def offer(self, gateway: Gateway, now: float) -> None:
        """Take the scans that the gateway has sampled for the pool. Call it on the serving thread."""
        self._trusts_pool = gateway.config.trust_pool
        self._received = gateway.received
        sampled = gateway.pipeline.pool
        while sampled:
            self._scans.append((gateway.engine.bundle.subject, sampled.popleft()))

    def _run(self) -> None:
        """Do every background task in rounds until told to stop, and then save and close the state."""
        own_tasks = (self._check_when_due, self._write_when_due, self._watch_bundle, self._watch_site)
        tasks = (*own_tasks, self._recalibrate_when_due, *self.other_tasks)
        while not self._stopping.wait(_PAUSE):
            for task in tasks:
                try:
                    task()
                except Exception:
                    log.exception("A background task failed. Serving goes on")
                    self._stopping.wait(1)  # seconds, so that a task that always fails does not flood the log
        self._write()
        self._state.close()

    def _read(self) -> Engine:
        return Engine(read_bundle(self._path), self.site_watch.site)

    def _adopt(self, engine: Engine, old_bundle: Bundle | None) -> None:
        """Start a new judge for this engine, and queue it for the gateway. `old_bundle` is the one being replaced."""
        bundle = engine.bundle
        history = self._state.history
        last = last_entry(bundle, history)
        since_recalibration = max(time.time() - last.recalibrated, 0.0) if last else 0.0
        self._recalibrated_at = self._clock() - since_recalibration
        label_store, labels = self._labels_for(bundle, old_bundle)
        state = starting_state(engine, history, old_bundle)
        judge = Judge(engine, state, on_change=partial(self._record, bundle), labels=labels)
        # Record the starting state, unless the history's newest entry already says the same.
        if last is None or last is not history[0] or judge.verdict.state != last.certificate_state:
            self._record(bundle, judge.verdict.state)
        self._judge = judge
        self._label_store: LabelStore = label_store
        self.changes.put(lambda gateway: gateway.adopt(judge))
        release_memory()
        if not bundle.can_heal and not bundle.certificate.labels_needed:
            log.warning(
                "This bundle keeps no labelled scans, so it cannot heal: a faulty receiver withdraws its certificate. "
                "Export the survey again to change that"
            )

    def _labels_for(self, bundle: Bundle, old_bundle: Bundle | None) -> tuple[LabelStore, LabelBook]:
        """Return the bundle's labels and their file. They are read from that file if the model is a new one.

        If the model is unchanged, the labels in memory are kept, since there may be no state folder to read them from.
        """
        if old_bundle is None or old_bundle.subject != bundle.subject:
            store = LabelStore(self._folder, bundle.subject)
            return store, LabelBook(bundle, store.stored)
        labels = self._judge.labels
        return self._label_store, labels if bundle is old_bundle else LabelBook(bundle, labels.record)

    def _record(self, bundle: Bundle, state: CertificateState) -> None:
        """Add a certificate's state to the stored history."""
        # Stored times are dates, since the core's clock starts anew with the process.
        date = time.time()
        recalibrated = date - (self._clock() - self._recalibrated_at)
        self._state.record(Entry(date, bundle.subject, bundle.certificate.id, recalibrated, state))

    def _watch_site(self) -> None:
        """Serve the same bundle with the new site file, if that file has changed."""
        if self.site_watch.reload():
            self._save_labels()
            bundle = self.engine.bundle
            self._adopt(Engine(bundle, self.site_watch.site), bundle)

    def _watch_bundle(self) -> None:
        """Load the bundle again if its file has changed. If the new one is refused, the old one keeps serving."""
        identity = file_identity(self._path)
        if identity == self._file:
            return
        self._file = identity
        self._save_labels()
        try:
            self._adopt(self._read(), self.engine.bundle)
        except (BundleError, InputError) as error:
            self.refused_bundles += 1
            log.error("The new bundle is refused, and the old one keeps serving. %s", error)
            return
        log.info("Loaded %s again: certificate %s", self._path, self.certificate_state.certificate.id)

    def _check_when_due(self) -> None:
        """Have the judge check the waiting scans, if there are enough of them or they have waited long enough."""
        judge = self._judge
        now = self._clock()
        waited = now - self._checked_at
        is_busy = self._received - self._received_at_check > _BUSY_RATE * waited
        is_due = len(judge.waiting) >= _CHECK_BATCH or waited >= _CHECK_EVERY
        if not is_due or not judge.has_work or (is_busy and waited < self._rest):
            return
        self._checked_at = now
        self._received_at_check = self._received
        certificate_before = judge.verdict.state.certificate
        self._save_labels()
        start = time.thread_time()
        judge.check(now, briefly=is_busy)
        # Rest for long enough that checks take only `_BUSY_SHARE` of a core.
        self._rest = min((time.thread_time() - start) / _BUSY_SHARE, _LONGEST_REST)
        if judge.verdict.state.certificate is not certificate_before:
            release_memory()

    def _save_labels(self) -> None:
        self._label_store.save(self._judge.labels.record)

    def _write_when_due(self) -> None:
        """Write the state once a minute, or up to once a second while many scans are waiting."""
        waited = self._clock() - self._written_at
        if waited >= _WRITE_EVERY or (len(self._scans) >= _WRITE_BATCH and waited >= 1):
            self._write()

    def _write(self) -> None:
        """Save the labels, the history, and the sampled scans that belong to the present bundle."""
        self._written_at = self._clock()
        self._save_labels()
        subject = self.engine.bundle.subject
        waiting = [self._scans.popleft() for _ in range(len(self._scans))]
        scans = [scan for owner, scan in waiting if owner == subject]
        self._state.save()
        if scans:
            self._state.add_scans(subject, scans, time.time())

    def _recalibrate_when_due(self) -> None:
        """Run the risk test again with the stored pool of unlabelled scans, if its interval has passed."""
        start = self._clock()
        if not self._every or start - self._recalibrated_at < self._every or self.certificate_state.drift:
            return
        if self.engine.bundle.certificate.labels_needed:  # recalibration needs labels, which this bundle lacks
            return
        self._write()
        self._recalibrated_at = start
        bundle = self.engine.bundle
        receiver_count = len(bundle.settings.receivers)
        try:
            pool = [*self._state.scans(bundle.subject, time.time())]
            self._judge.recalibrate((unpack_scans(packed, receiver_count) for packed in pool), self._trusts_pool)
        except (sqlite3.Error, ValueError, IndexError) as cause:
            self._state.recover(cause)
            return
        self.recalibration_seconds = self._clock() - start
        self.recalibrations += 1
        release_memory()
