"""Runs the serving loop, which joins the gateway's core to the broker, the background worker and systemd.

The core runs on the monotonic clock, and the date is used only to stamp fixes. So when a board's date is set late, or
stepped either way, the stamps are right at once and no device expires.
"""

import logging
import os
import signal
import socket
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from surefix._base import InputError, TokenBucket
from surefix._gateway.config import Config
from surefix._gateway.core import Gateway
from surefix._gateway.service.broker_link import BrokerLink
from surefix._gateway.service.process import tune_process
from surefix._gateway.service.site_watch import SiteWatch
from surefix._gateway.service.stay_history import StayHistory, check_history_settings
from surefix._gateway.service.worker import BackgroundWorker

log = logging.getLogger(__name__)

# All of these are in seconds.
_HOUSEKEEPING_EVERY = 1.0
_STUCK_AFTER = 15.0  # several times the longest that a connection attempt blocks
_PAUSE_AFTER_ERROR = 0.01  # so that a fault in every turn does not take a whole core
_GATHERING_PAUSE = 0.02  # a window lasts far longer, and waking for each reading costs more than reading it
_SHUTDOWN_GRACE = 3.0  # to answer the scans that still wait when the gateway is told to stop
_CLOCK_STEP = 2.0  # a smaller change of the date is not worth a line in the log


class Daemon:
    """Serves the config's bundle. A simulation may give its own `clock`, which is then used for the date too.

    Raises InputError or BundleError if the config, the bundle or the state folder cannot be used.
    """

    def __init__(self, config: Config, clock: Callable[[], float] | None = None) -> None:
        self._clock = clock
        if config.bundle is None:
            raise InputError("No bundle to serve. Name one, or set `bundle` in the config.")
        check_history_settings(config)
        site = SiteWatch(Path(config.site) if config.site else None)
        state = Path(config.state) if config.state else None
        self.worker = BackgroundWorker(Path(config.bundle), site, state, config.recalibrate_every, self.now)
        gateway = Gateway(config, self.worker.engine, self.worker.certificate_state)
        gateway.reader.clock_offset = self._date() - self.now()
        self.gateway = gateway
        self.history = StayHistory(config, gateway.rooms.occupancy, self.now, self._date)
        self.worker.other_tasks.append(self.history.write_when_due)
        self._broker = BrokerLink(gateway, self.now)
        self.link = self._broker.connection
        self._stopping = False
        self._heartbeat = self.now()
        self._housekeeping_at = self.now()
        self._logged_caveat = ""
        self._logged_losses: Counter[str] = Counter()
        self._loss_lines = TokenBucket(3, 30.0)  # three lines at once, and then one every 30 s
        self._error_lines = TokenBucket(3, 60.0)

    def now(self) -> float:
        """Return the core's clock, in seconds. It is monotonic, and is not Unix time."""
        return self._clock() if self._clock else time.monotonic()

    def _date(self) -> float:
        return self._clock() if self._clock else time.time()

    @property
    def is_stopping(self) -> bool:
        """Return whether `stop` has been called."""
        return self._stopping

    @property
    def fault(self) -> str | None:
        """Return why the gateway is unhealthy, or None if it is healthy."""
        if self.now() - self._heartbeat > _STUCK_AFTER:
            return "the network loop has stopped"
        if not self.worker.alive:
            return "the background thread has stopped"
        return self._broker.fault

    @property
    def shed(self) -> dict[str, int]:
        """Return how many entries each bounded queue or table has dropped."""
        gateway = self.gateway
        return {
            "inbox": gateway.inbox.shed,
            "windows": gateway.windower.shed + gateway.recording.windower.shed,
            "devices": gateway.devices.evicted,
        }

    def run(self) -> None:
        """Serve until SIGTERM or SIGINT, and reload on SIGHUP. Call it on the main thread."""
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self.stop())
        signal.signal(signal.SIGHUP, lambda *_: self.reload())
        tune_process()
        self.serve()

    def serve(self) -> None:
        """Serve on this thread until `stop` is called."""
        self.worker.start()
        _notify_systemd("READY=1")
        while not self._stopping:
            try:
                self._turn()
            except Exception:
                if self._error_lines.take(self.now()):
                    log.exception("A batch of messages failed. Serving goes on")
                time.sleep(_PAUSE_AFTER_ERROR)
        _notify_systemd("STOPPING=1")
        self._shut_down()

    def stop(self) -> None:
        """Ask `serve` to end. Any thread may call it."""
        self._stopping = True

    def reload(self) -> None:
        """Ask for the broker's password and TLS files to be read again. Any thread may call it."""
        self._broker.reload()

    def _shut_down(self) -> None:
        """Answer the scans that still wait, disconnect, and save the state."""
        deadline = self.now() + _SHUTDOWN_GRACE
        while self.link.ready and self.gateway.busy and self.now() < deadline:
            self._answer()
        self._broker.close()
        self.worker.offer(self.gateway, self.now())
        self.history.close()
        self.worker.stop()

    def _turn(self) -> None:
        """Do one round of the loop: apply the worker's changes, exchange messages, and answer scans."""
        self._heartbeat = self.now()
        if self._heartbeat >= self._housekeeping_at:
            self._housekeeping()
        while not self.worker.changes.empty():
            change = self.worker.changes.get()
            change(self.gateway)
        self._broker.turn()
        if self._broker.can_send:
            self._answer()
            if self.gateway.is_only_gathering and not self.gateway.busy and self._clock is None:
                time.sleep(_GATHERING_PAUSE)

    def _answer(self) -> None:
        """Run one step of the gateway, send its messages, and hand its sampled scans to the worker."""
        now = self.now()
        self._follow_the_date(now)
        self._broker.send(self.gateway.step(now))
        self.worker.offer(self.gateway, now)

    def _follow_the_date(self, now: float) -> None:
        """Update the offset from the core's clock to Unix time, and log a step of the system clock."""
        offset = self._date() - now
        step = offset - self.gateway.reader.clock_offset
        self.gateway.reader.clock_offset = offset
        if abs(step) > _CLOCK_STEP:
            log.info("The system clock was stepped by %+.0f s. Fixes are stamped by the new time", step)

    def _housekeeping(self) -> None:
        """Feed systemd's watchdog, and log what has been dropped or needs a warning."""
        self._housekeeping_at = self._heartbeat + _HOUSEKEEPING_EVERY
        if self.worker.alive:
            _notify_systemd("WATCHDOG=1")
        self._log_readings_caveat()
        self._log_losses()

    def _log_readings_caveat(self) -> None:
        """Log the bundle's warning about single readings once, if such readings are arriving."""
        bundle = self.gateway.engine.bundle
        caveat = None if bundle.certificate.labels_needed else bundle.settings.readings_caveat
        if self.gateway.reader.hears_readings and caveat and caveat != self._logged_caveat:
            self._logged_caveat = caveat
            log.warning("%s", caveat)

    def _log_losses(self) -> None:
        """Log how many messages were dropped since the last such line, for each cause."""
        shed = Counter({f"shed from the {place}": count for place, count in self.shed.items()})
        losses = self.gateway.junk + shed
        del losses["not_allowed"]  # devices that `allow` leaves out are dropped on purpose
        new_losses = losses - self._logged_losses
        if new_losses and self._loss_lines.take(self.now()):
            self._logged_losses = losses
            log.warning("Dropped: %s", ", ".join(f"{count} {cause}" for cause, count in new_losses.items()))


def _notify_systemd(message: str) -> None:
    """Send a message to systemd, if it started this process."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):  # a name in the abstract namespace
        address = "\0" + address[1:]
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        channel.sendto(message.encode(), address)
