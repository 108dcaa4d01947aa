"""Measures how many false room events still devices cause, and what rooms cost the gateway for each fix.

Devices lie at random places in a simulated home, walls and doorways included, while each link fades slowly. Every
event after a device's first is false. The cost is the processor time of the gateway's core, without MQTT, so the
share that rooms take is larger here than in a whole gateway.
"""

import argparse
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import get_args

import msgspec
import numpy as np

from surefix._bundle import Bundle
from surefix._certify import SurveySize
from surefix._gateway.config import Config
from surefix._gateway.core import CertificateState, Gateway
from surefix._geometry import Site
from surefix._locate import Engine
from surefix_calibrator import _simulation as simulation
from surefix_calibrator._tables import TableOptions, read_table
from surefix_export._pipeline import Recipe, build

Message = tuple[float, str, bytes]  # the time of arrival, the topic and the payload

_FADING_DB = 2.0
_SPOTS = 50
_STEP_SECONDS = 0.5
_ROUNDS = 5


def surveyed_bundle(home: simulation.SimulatedSite, feed: simulation.Feed, folder: Path) -> Bundle:
    """Survey the home with this feed, and return the bundle."""
    simulation.write_long(folder / "survey.csv", simulation.surveyed_readings(home, _SPOTS, feed))
    table = read_table(folder / "survey.csv", TableOptions(keep_readings=True), labeled=True)
    return build([table], Recipe(SurveySize(method="rcps"), model="knn")).bundle


def still_traffic(home: simulation.SimulatedSite, feed: simulation.Feed, devices: int, seconds: float) -> list[Message]:
    """Return the readings of devices that lie still, in time order."""
    messages = []
    for number, place in enumerate(home.places(devices)):
        readings = simulation.readings_along(home, simulation.stay(place, seconds), feed, f"tag{number}")
        for reading in simulation.with_slow_fading(home, readings, _FADING_DB):
            payload = msgspec.json.encode({"device": reading.device, "rssi": reading.rssi})
            messages.append((reading.time, f"surefix/readings/{reading.receiver}", payload))
    return sorted(messages)


def scan_traffic(home: simulation.SimulatedSite, devices: int, seconds: int) -> list[Message]:
    """Return a whole scan each second from each of many devices that lie still."""
    places = home.places(devices)
    messages = []
    for second in range(seconds):
        for number, row in enumerate(home.scans(places).tolist()):
            heard = {name: rssi for name, rssi in zip(home.receivers, row, strict=True) if rssi < 0}
            messages.append(
                (simulation.START + second, f"surefix/scans/tag{number}", msgspec.json.encode({"rssi": heard}))
            )
    return messages


def play(engine: Engine, messages: list[Message]) -> tuple[Counter[str], float]:
    """Return how many events each device caused, and the processor seconds for each fix."""
    gateway = Gateway(Config(), engine, CertificateState.of(engine.bundle))
    gateway.connected()
    events: Counter[str] = Counter()
    stepped_at = messages[0][0]
    start = time.process_time()
    for now, topic, payload in messages:
        if now - stepped_at >= _STEP_SECONDS:
            stepped_at = now
            sent = gateway.step(now)
            while gateway.busy:
                sent += gateway.step(now)
            events.update(topic for topic, _, _ in sent if topic.startswith("surefix/events/"))
        gateway.receive(topic, payload, False, now)
    return events, (time.process_time() - start) / gateway.answered.total()


def print_rate(name: str, bundle: Bundle, site: Site, messages: list[Message]) -> None:
    """Print the rate with rooms as a share of the rate without, each from the quickest of several rounds."""
    engines = (Engine(bundle), Engine(bundle, site))
    without, with_rooms = np.min([[play(engine, messages)[1] for engine in engines] for _ in range(_ROUNDS)], axis=0)
    print(
        f"{name}: {1e6 * without:.0f} µs a fix, {1e6 * with_rooms:.0f} µs with rooms; rate {without / with_rooms:.2f}"
    )


def main() -> None:
    """Print the figures for each feed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=20)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    hours = options.minutes / 60
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulation.write_site_file(folder / "site.toml", simulation.HOME)
        site = Site(folder / "site.toml")
        for feed in get_args(simulation.Feed):
            home = simulation.SimulatedSite(options.seed, simulation.HOME)
            bundle = surveyed_bundle(home, feed, folder)
            events, _ = play(Engine(bundle, site), still_traffic(home, feed, options.devices, 3600 * hours))
            rates = sorted((count - 1) / hours for count in events.values())
            print(
                f"{feed}: {sum(rates) / options.devices:.1f} false events an hour for each device; the worst has "
                f"{rates[-1]:.0f}, and {sum(rate > 1 for rate in rates)} of {options.devices} have more than one"
            )
            print_rate(feed, bundle, site, still_traffic(home, feed, 100, 30))
        print_rate("whole scans", bundle, site, scan_traffic(home, 500, 10))


if __name__ == "__main__":
    main()
