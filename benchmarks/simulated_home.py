"""Simulates a tag in a home, which `surefix run` hears through a real broker. The caller advances the clock."""

import json
import math
import resource
import threading
import time
from collections import deque
from pathlib import Path

import numpy as np

from surefix._base import Floats
from surefix._bundle import read_bundle
from surefix._gateway.config import Config
from surefix._gateway.web import ListenAddress
from surefix._mqtt import Connection, Outgoing
from surefix_calibrator._setup import PageOptions, Setup
from surefix_calibrator._simulation import HOME, START, Feed, Route, SimulatedSite

TAG = "phone:ada"

_ADVERT_SECONDS = 0.5
_ADVERTS_AVERAGED = 30  # ESPresense sends a 15 s mean,
_ADVERTS_PER_REPORT = 10  # every 5 s
_IDLE_SECONDS = 5.0  # real ones; the broker soon drops a publisher that is left alone
_GATEWAY_PATIENCE = 0.3  # real seconds; a gateway that is restarting never gets the messages
_EXPORT_PATIENCE = 900.0
_PATIENCE = 60.0  # real seconds, for messages to get through


class SimulatedHome:
    """`now` is the simulated time, and `place` where the tag truly is. Receivers in `deaf` report nothing."""

    def __init__(
        self, folder: Path, broker: str, feed: Feed = "packets", seed: int = 0, proxy: str | None = None
    ) -> None:
        self.folder = folder
        self.config = Config(broker=broker)
        self.site = SimulatedSite(seed, HOME)
        self.now = START
        self.place = np.array([1.0, 1.0])
        self.deaf: set[str] = set()
        self.names: dict[str, str] = {}  # under which receivers report, where that is not their own
        self._feed = feed
        self._adverts: deque[Floats] = deque(maxlen=_ADVERTS_AVERAGED)
        self._advert_count = 0
        self._phases = self.site.rng.integers(_ADVERTS_PER_REPORT, size=len(self.site.receivers))
        self._publisher = Connection(self.config)
        self._published_at = -math.inf
        self._seed = seed
        self._proxy = proxy
        self._address = ListenAddress("127.0.0.1", 0)
        self.start()

    def start(self) -> None:
        """Run the set-up, at the same address as any earlier one."""
        self._setup = Setup(
            self.folder, self.config, PageOptions(self._address, self._proxy), lambda: self.now, self._seed
        )
        self.url = self._setup.urls[0]
        self._address = self._setup.address
        while not self._setup.is_connected:
            self._setup.turn(0.01)
        self._sent = 0
        self._heard = 0
        self._news = threading.Condition()
        self._is_stopping = False
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """End the set-up. Time can still pass, and what is reported then is lost."""
        if not self._is_stopping:
            self._is_stopping = True
            self._thread.join()
            self._setup.close()

    def close(self) -> None:
        """End the set-up, and leave the broker."""
        self.stop()
        self._publisher.close()

    @property
    def messages_answered(self) -> int:
        """How many messages the gateway has received, less those that still wait in its inbox."""
        serving = self._setup.gateway.serving
        if serving is None:
            raise SystemExit("The gateway is not running.")
        gateway = serving.daemon.gateway
        return gateway.received - len(gateway.inbox)

    def await_calibration(self) -> float:
        """Wait for any export, and for the gateway to serve its bundle. Return the export's processor seconds."""
        before = _processor_seconds_of_children()
        deadline = time.monotonic() + _EXPORT_PATIENCE
        while self._setup.is_calibrating or not self._serves_the_latest():
            if time.monotonic() > deadline:
                raise TimeoutError("The calibration did not end.")
            time.sleep(0.1)
        return _processor_seconds_of_children() - before

    def _serves_the_latest(self) -> bool:
        serving = self._setup.gateway.serving
        bundle = self.folder / "site.surefix"
        if not bundle.exists():
            return True
        if serving is None or not serving.daemon.link.ready:
            return False
        return serving.daemon.gateway.engine.bundle.subject == read_bundle(bundle).subject

    def wait(self, seconds: float) -> None:
        """Stand still for so many simulated seconds."""
        self.move(self.place, seconds)

    def skip(self, seconds: int) -> None:
        """Let so many seconds pass at once, in which nothing is reported."""
        self.now += seconds
        self._advert_count += round(seconds / _ADVERT_SECONDS)

    def move(self, place: Floats | tuple[float, float], seconds: float) -> None:
        """Carry the tag straight to `place`, in so many simulated seconds."""
        end = self.now + seconds
        route = Route(np.array([self.now, end]), np.array([self.place, place]))
        while (advert_time := START + (self._advert_count + 1) * _ADVERT_SECONDS) <= end:
            self.now = advert_time
            self._advert_count += 1
            self._adverts.append(self.site.scans(route.at(np.array([advert_time])))[0])
            self._deliver(self._reports())
        self.now = end
        self.place = np.array(place)

    def _reports(self) -> list[Outgoing]:
        messages = []
        for name, phase, levels in zip(self.site.receivers, self._phases, np.array(self._adverts).T, strict=True):
            if name in self.deaf:
                continue
            name = self.names.get(name, name)
            if self._feed == "packets" and not np.isnan(levels[-1]):
                payload = {"device": TAG, "rssi": float(levels[-1])}
                messages.append((f"surefix/readings/{name}", json.dumps(payload).encode(), False))
            is_due = self._advert_count % _ADVERTS_PER_REPORT == phase
            if self._feed == "means" and is_due and not np.isnan(levels).all():
                payload = {"id": TAG, "mac": "5a1b2c3d4e5f", "rssi": round(float(np.nanmean(levels)), 2), "rxAdj": 0}
                messages.append((f"espresense/devices/{TAG}/{name}", json.dumps(payload).encode(), False))
        return messages

    def _deliver(self, messages: list[Outgoing]) -> None:
        """Publish the messages. The clock stands still until they are heard, so each gets its true time."""
        if self._is_stopping or not messages:
            return
        if time.monotonic() - self._published_at > _IDLE_SECONDS:
            self._publisher.close()
            self._publisher.connect()
        self._published_at = time.monotonic()
        serving = self._setup.gateway.serving
        gateway = serving.daemon.gateway if serving and serving.daemon.link.ready else None
        due = gateway.received + len(messages) if gateway else 0
        self._sent = self._heard + len(messages)
        self._publisher.send(messages)
        self._publisher.drain()
        with self._news:
            if not self._news.wait_for(lambda: self._heard >= self._sent, _PATIENCE):
                raise TimeoutError("The set-up did not hear what was published.")
        deadline = time.monotonic() + _GATEWAY_PATIENCE
        while gateway and (gateway.received < due or gateway.busy) and time.monotonic() < deadline:
            time.sleep(0.001)

    def _listen(self) -> None:
        while not self._is_stopping:
            heard = self._setup.turn(0.002)
            with self._news:
                self._heard += heard
                self._news.notify()
            if not heard:
                time.sleep(0.002)


def _processor_seconds_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
