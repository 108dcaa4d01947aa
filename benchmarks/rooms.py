"""Measures rooms: how well they are told on a real flat, the false events of still devices, and what they cost.

python benchmarks/rooms.py [flat] [events] [rate] [served] [--seeds 0 1 2] [--bundles FOLDER]
"""

import csv
import time
from collections import Counter, defaultdict
from pathlib import Path

import msgspec
import numpy as np

import contenders
from common import DATA, cpu_seconds, print_header, print_row
from load import publish_packet
from sites import TESTS, Bundles, run_parts, scans_in, spread
from surefix._bundle import Bundle, write_bundle
from surefix._certify import SurveySize
from surefix._gateway.config import Config
from surefix._gateway.core import CertificateState, Gateway
from surefix._geometry import Site
from surefix._locate import Engine, true_rooms
from surefix_calibrator import _simulation as simulation
from surefix_calibrator._tables import TableOptions, read_table
from surefix_export._demo import local_broker
from surefix_export._pipeline import Recipe, build

Message = tuple[float, str, bytes]  # the time of arrival, the topic and the payload

_FADING_DB = 2.0
_SPOTS = 50
_STEP_SECONDS = 0.5
_ROUNDS = 5
_FEEDS: dict[str, simulation.Feed | None] = {"Raw packets": "packets", "15 s means": "means", "Whole scans": None}
_SERVED_SCANS = 20_000  # in each round
_STILL_DEVICES = 10  # for each seed
# The five rooms of the flat, drawn along the middle of the walls in its layout.csv.
_FLAT = {
    "south-west": [[0, 0], [1.98, 0], [1.98, 2.12], [0, 2.12]],
    "south": [[1.98, 0], [3.96, 0], [3.96, 2.12], [1.98, 2.12]],
    "south-east": [[3.96, 0], [6.27, 0], [6.27, 2.12], [3.96, 2.12]],
    "north-west": [[0, 2.12], [2.64, 2.12], [2.64, 7.1], [0, 7.1]],
    "north-east": [[2.64, 2.12], [6.27, 2.12], [6.27, 4.19], [9.07, 4.19], [9.07, 7.1], [2.64, 7.1]],
}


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


def scan_traffic(home: simulation.SimulatedSite, devices: int, seconds: int, every: int) -> list[Message]:
    """Return a whole scan `every` so many seconds from each of many devices that lie still."""
    places = home.places(devices)
    messages = []
    for second in range(0, seconds, every):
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


def simulated_home(folder: Path, seed: int, feed: simulation.Feed) -> tuple[simulation.SimulatedSite, Bundle, Site]:
    """Return the simulated home, the bundle of its survey, and its rooms."""
    simulation.write_site_file(folder / "home.toml", simulation.HOME)
    home = simulation.SimulatedSite(seed, simulation.HOME)
    return home, surveyed_bundle(home, feed, folder), Site(folder / "home.toml")


def flat(bundles: Bundles) -> None:
    """Compare Surefix's rooms on the real flat's test run with the room of the loudest receiver."""
    path = bundles.scratch / "flat.toml"
    path.write_text("".join(f'[[rooms]]\nname = "{name}"\npolygon = {outline}\n' for name, outline in _FLAT.items()))
    site = Site(path)
    with (DATA / "flat/anchors.csv").open() as file:
        anchors = {f"rssi_{row['id']}": (float(row["x"]), float(row["y"])) for row in csv.DictReader(file)}

    rows: dict[str, list[tuple[float, float, float]]] = defaultdict(list)
    for bundle in bundles.of("flat"):
        scans = scans_in(bundle, TESTS["flat"])
        frame = bundle.settings.frame
        fixes = list(Engine(bundle, site).table_fixes(scans))
        truth = true_rooms(site, frame, scans.truth, scans.labels.floor)
        anchor_rooms = true_rooms(site, frame, np.array(list(anchors.values())), np.full(len(anchors), np.nan))
        loudest = anchor_rooms[np.nan_to_num(scans.aligned(list(anchors)), nan=-np.inf).argmax(axis=1)]
        rules: dict[str, list[tuple[tuple[str | None, ...], str | None]]] = {
            "`certified_rooms` and `room`": [(fix.certified_rooms or (), fix.room) for fix in fixes],
            "`rooms`, which the circle touches": [(fix.rooms or (), fix.room) for fix in fixes],
            "The loudest receiver's room": [((room,), room) for room in loudest],
        }
        for rule, answers in rules.items():
            verdicts = [
                ((true or None) in rooms, len(rooms) == 1, (true or None) == room)
                for (rooms, room), true in zip(answers, truth, strict=True)
            ]
            rows[rule].append(tuple(np.mean(verdicts, axis=0)))
    print_header("Rule", "True room in the set", "One room alone", "Best guess right")
    for rule, shares in rows.items():
        print_row(rule, *(spread(column, share=True) for column in zip(*shares, strict=True)))


def events(bundles: Bundles) -> None:
    """Count the events of devices that lie at random places, walls included. All but a device's first are false."""
    print_header("Feed", "False events an hour", "The worst device", "Devices with more than one")
    for name, feed in _FEEDS.items():
        counts = []
        for seed in bundles.seeds:
            home, bundle, site = simulated_home(bundles.scratch, seed, feed or "packets")
            if feed:
                traffic = still_traffic(home, feed, _STILL_DEVICES, 3600)
            else:
                traffic = scan_traffic(home, _STILL_DEVICES, 3600, every=10)
            sent, _ = play(Engine(bundle, site), traffic)
            counts += [count - 1 for count in sent.values()]
        over = sum(count > 1 for count in counts)
        print_row(name, f"{np.mean(counts):.1f}", max(counts), f"{over} of {len(counts)}")


def rate(bundles: Bundles) -> None:
    """Compare the processor time of the gateway's core with rooms and without, in the quickest of several rounds."""
    print_header("Feed", "µs a fix", "With rooms", "Rate with rooms over that without")
    for name, feed in _FEEDS.items():
        home, bundle, site = simulated_home(bundles.scratch, bundles.seeds[0], feed or "packets")
        traffic = still_traffic(home, feed, 100, 30) if feed else scan_traffic(home, 500, 10, every=1)
        engines = (Engine(bundle), Engine(bundle, site))
        rounds = [[play(engine, traffic)[1] for engine in engines] for _ in range(_ROUNDS)]
        without, with_rooms = np.min(rounds, axis=0)
        print_row(name, f"{1e6 * without:.0f}", f"{1e6 * with_rooms:.0f}", f"{without / with_rooms:.2f}")


def served(bundles: Bundles) -> None:
    """Compare the processor time of `surefix serve` with rooms and without, for whole scans through Mosquitto."""
    folder = bundles.scratch
    home, bundle, _ = simulated_home(folder, bundles.seeds[0], "packets")
    write_bundle(bundle, folder / "home.surefix")
    gateway = contenders.Gateway("Surefix", folder / "home.surefix")
    packets = [publish_packet(topic, payload) for _, topic, payload in scan_traffic(home, 500, 10, every=1)]

    def seconds_a_fix(port: int, *flags: object) -> float:
        with gateway.started(port, *flags) as run:
            run.load.rate(packets.__getitem__, len(packets))  # every device enters its room
            before = cpu_seconds(run.process)
            run.load.rate(lambda number: packets[number % len(packets)], _SERVED_SCANS)
            return (cpu_seconds(run.process) - before) / _SERVED_SCANS

    with local_broker(folder) as (broker, url):
        if broker != "Mosquitto":
            raise SystemExit("This benchmark needs mosquitto on PATH.")
        port = int(url.rpartition(":")[2])
        rounds = [(seconds_a_fix(port), seconds_a_fix(port, "--site", folder / "home.toml")) for _ in range(3)]
    without, with_rooms = np.min(rounds, axis=0)
    print_header("Feed", "µs a fix", "With rooms", "Rate with rooms over that without")
    print_row("Whole scans", f"{1e6 * without:.0f}", f"{1e6 * with_rooms:.0f}", f"{without / with_rooms:.2f}")


if __name__ == "__main__":
    run_parts(__doc__, {"flat": flat, "events": events, "rate": rate, "served": served})
