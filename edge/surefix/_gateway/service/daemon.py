"""The serving loop. It joins the core to the broker, the worker, the web pages and systemd."""

import logging
import os
import signal
import socket
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

from surefix._base import InputError, TokenBucket
from surefix._gateway.config import Config
from surefix._gateway.core import Gateway
from surefix._gateway.service.process import tune_process
from surefix._gateway.service.worker import BackgroundWorker
from surefix._geometry import Site
from surefix._mqtt import Connection

log = logging.getLogger(__name__)

_IDLE_WAIT = 0.05
_FIRST_RETRY, _LONGEST_RETRY = 0.1, 2.0
_STUCK_AFTER = 15.0


class Daemon:
    def __init__(self, config: Config) -> None:
        if config.bundle is None:
            raise InputError("No bundle to serve. Name one, or set `bundle` in the config.")
        self._epoch = time.time() - time.monotonic()
        site = Site(Path(config.site)) if config.site else None
        state = Path(config.state) if config.state else None
        self.worker = BackgroundWorker(Path(config.bundle), site, state, config.recalibrate_every, self.now)
        self.gateway = gateway = Gateway(config, self.worker.engine, self.worker.certificate_state)
        self.link = Connection(config, gateway.subscriptions, self._receive, gateway.farewell)
        self._stopping = self._was_ready = False
        self._retry_at, self._retry_wait = 0.0, _FIRST_RETRY
        self._beat = self._chores_at = time.monotonic()
        self._told_problem, self._told_caveat, self._told_losses = "", "", Counter[str]()
        self._loss_lines, self._error_lines = TokenBucket(3, 30.0), TokenBucket(3, 60.0)

    def now(self) -> float:
        return self._epoch + time.monotonic()

    @property
    def fault(self) -> str | None:
        """Why the gateway is unhealthy, if it is."""
        if time.monotonic() - self._beat > _STUCK_AFTER:
            return "the network loop has stopped"
        if not self.worker.alive:
            return "the background thread has stopped"
        if not self.link.ready:
            return f"no broker: {self.link.problem}"
        return "the broker has stopped reading" if self.link.congested else None

    @property
    def shed(self) -> dict[str, int]:
        gateway = self.gateway
        return {
            "inbox": gateway.inbox.shed,
            "windows": gateway.windower.shed,
            "devices": gateway.devices.evicted,
        }

    def run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._stop)
        tune_process()
        self.worker.start()
        _notify("READY=1")
        while not self._stopping:
            try:
                self._turn()
            except Exception:
                if self._error_lines.take(self.now()):
                    log.exception("A batch of messages failed. Serving goes on")
                time.sleep(0.01)
        _notify("STOPPING=1")
        deadline = time.monotonic() + 3
        while self.link.ready and self.gateway.busy and time.monotonic() < deadline:
            self.link.send(self.gateway.step(self.now()))
        self.link.send([self.gateway.farewell])
        self.link.close()
        self.worker.offer(self.gateway, self.now())
        self.worker.stop()

    def _stop(self, *_: object) -> None:
        self._stopping = True

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self.gateway.receive(topic, payload, retained, self.now())

    def _turn(self) -> None:
        gateway, link = self.gateway, self.link
        self._beat = time.monotonic()
        if self._beat >= self._chores_at:
            self._chores()
        while not self.worker.changes.empty():
            self.worker.changes.get()(gateway)
        if not link.is_open:
            self._reconnect()
            return
        link.turn(0 if gateway.busy and link.ready and not link.congested else _IDLE_WAIT)
        if link.ready and not self._was_ready:
            self._told_problem, self._retry_wait = "", _FIRST_RETRY
            log.info("Online at %s with certificate %s", link.address, gateway.certificate_state.certificate.id)
            gateway.connected()
        self._was_ready = link.ready
        # Behind a slow broker the scans wait in the inbox, which knows what to shed.
        if link.ready and not link.congested:
            link.send(gateway.step(self.now()))
            self.worker.offer(gateway, self.now())

    def _reconnect(self) -> None:
        if self._retry_at and self.link.problem != self._told_problem:
            self._told_problem = self.link.problem
            log.warning("No broker at %s: %s. Trying again", self.link.address, self.link.problem)
        if time.monotonic() < self._retry_at:
            time.sleep(_IDLE_WAIT)
            return
        self.link.open()
        self._retry_at = time.monotonic() + self._retry_wait
        self._retry_wait = min(2 * self._retry_wait, _LONGEST_RETRY)

    def _chores(self) -> None:
        self._chores_at = self._beat + 1
        if self.worker.alive:
            _notify("WATCHDOG=1")
        # A gateway with no clock of its own learns the date only after it has started.
        behind = time.time() - self.now()
        self._epoch += behind if behind > 0 else max(behind, -0.1)
        caveat = self.gateway.hears_readings and self.gateway.engine.bundle.settings.readings_caveat
        if caveat and caveat != self._told_caveat:
            self._told_caveat = caveat
            log.warning("%s", caveat)
        losses = self.gateway.junk + Counter({f"shed from the {place}": count for place, count in self.shed.items()})
        del losses["not_allowed"]
        if (news := losses - self._told_losses) and self._loss_lines.take(self.now()):
            self._told_losses = losses
            log.warning("Dropped: %s", ", ".join(f"{count} {cause}" for cause, count in news.items()))


def _notify(message: str) -> None:
    """Tell systemd, if it started us."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
