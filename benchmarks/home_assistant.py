"""How soon Home Assistant's room follows someone, and how often a still tag updates its tracker.

A person in the simulated home sits for five minutes, and then walks at 1 m/s to a place in another room. The readings
go through the gateway's core on a turned clock, and the figures come from the messages that it gives Home Assistant.
"""

import argparse
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import numpy as np

from common import print_header, print_machine, print_row, run_measured
from surefix._base import Floats
from surefix._bundle import read_bundle
from surefix._gateway.config import Config
from surefix._gateway.core import CertificateState, Gateway
from surefix._geometry import Site
from surefix._locate import Engine
from surefix_calibrator._simulation import (
    HOME,
    START,
    Feed,
    LabeledReading,
    Route,
    SimulatedSite,
    readings_along,
    surveyed_readings,
    wander,
    write_long,
    write_site_file,
)

SPOTS = 60
STAY = 300.0  # seconds
SETTLED = 60.0  # seconds after an arrival, from which the tag counts as still
FROM_WALLS = 0.75  # metres; nobody sits in a wall
TICK = 0.1  # seconds
FEEDS: dict[Feed, str] = {"means": "ESPresense", "packets": "Raw packets"}

Message = tuple[float, str, bytes]  # when, the last level of its topic, and its payload


@dataclass(frozen=True)
class Stay:
    room: str
    place: Floats
    left_at: float  # when the person set out for it
    arrived_at: float


def plan_stays(rng: np.random.Generator, count: int) -> list[Stay]:
    stays: list[Stay] = []
    for _ in range(count + 1):
        room = str(rng.choice([name for name in HOME.rooms if not stays or name != stays[-1].room]))
        corners = np.reshape(HOME.rooms[room], (2, 2))
        place = rng.uniform(corners[0] + FROM_WALLS, corners[1] - FROM_WALLS)
        left_at = stays[-1].arrived_at + STAY if stays else START
        walk = math.dist(stays[-1].place, place) if stays else 0.0
        stays.append(Stay(room, place, left_at, left_at + walk))
    return stays


def route_through(stays: list[Stay]) -> Route:
    times = [time for stay in stays for time in (stay.arrived_at, stay.arrived_at + STAY)]
    return Route(np.array(times), np.repeat([stay.place for stay in stays], 2, axis=0))


def export(site: SimulatedSite, feed: Feed, folder: Path) -> Engine:
    """From a survey and a check walk of 20 minutes."""
    survey = folder / "survey.csv"
    walk = folder / "walk.csv"
    write_long(survey, surveyed_readings(site, SPOTS, feed))
    write_long(walk, readings_along(site, wander(site, 1200, start=START - 7200), feed))
    run_measured("export", survey, "--calibration", walk, "--model", "knn", "-o", folder / "home.surefix")
    site_file = folder / "site.toml"
    write_site_file(site_file, HOME)
    site_file.write_text(site_file.read_text() + "[georeference]\nlatitude = 60\nlongitude = 10\n")
    return Engine(read_bundle(folder / "home.surefix"), Site(site_file))


def told_to_home_assistant(engine: Engine, readings: list[LabeledReading]) -> Iterator[Message]:
    gateway = Gateway(Config(home_assistant=True, allow=("tag",)), engine, CertificateState.of(engine.bundle))
    gateway.connected()
    now = START
    for reading in readings:
        while now < reading.time:
            for topic, payload, _ in gateway.step(now):
                if "/ha/" in topic:
                    yield now, topic.rpartition("/")[2], payload
            if len(gateway.pipeline.judge.waiting) > 1:
                gateway.pipeline.judge.check(now)
            now += TICK
        message = msgspec.json.encode({"device": reading.device, "rssi": reading.rssi})
        gateway.receive(f"surefix/readings/{reading.receiver}", message, False, now)


def room_delay(stay: Stay, messages: list[Message]) -> float:
    """Seconds from reaching the place until its room is shown: 0 if that was sooner, and infinite if never."""
    for time, level, payload in messages:
        if level == "room" and payload.decode() == stay.room and stay.left_at < time < stay.arrived_at + STAY:
            return max(time - stay.arrived_at, 0.0)
    return math.inf


def per_still_minute(stay: Stay, messages: list[Message], wanted: str) -> float:
    count = sum(level == wanted and SETTLED < time - stay.arrived_at < STAY for time, level, _ in messages)
    return count / (STAY - SETTLED) * 60


def measure(feed: Feed, seeds: int, moves: int) -> None:
    delays = []
    updates = []
    room_changes = []
    list_changes = []
    for seed in range(seeds):
        site = SimulatedSite(seed, HOME)
        with TemporaryDirectory() as folder:
            engine = export(site, feed, Path(folder))
        stays = plan_stays(site.rng, moves)
        messages = list(told_to_home_assistant(engine, readings_along(site, route_through(stays), feed)))
        delays += [room_delay(stay, messages) for stay in stays[1:]]
        updates += [per_still_minute(stay, messages, "position") for stay in stays]
        room_changes += [per_still_minute(stay, messages, "room") for stay in stays]
        list_changes += [per_still_minute(stay, messages, "details") for stay in stays]
    median, ninetieth = np.quantile(delays, [0.5, 0.9], method="higher")
    print_row(
        FEEDS[feed],
        f"{median:.0f} s",
        f"{ninetieth:.0f} s",
        f"{np.isinf(delays).sum()} of {len(delays)}",
        f"{np.mean(updates):.2f} (worst stay {max(updates):.2f})",
        f"{60 * np.mean(room_changes):.1f}",
        f"{np.mean(list_changes):.2f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="surveys of each feed")
    parser.add_argument("--moves", type=int, default=20, help="changes of room after each survey")
    args = parser.parse_args()
    print_machine()
    print_header(
        "Feed",
        "Room delay, median",
        "90th percentile",
        "Room never shown",
        "Updates a minute, still",
        "Room changes an hour, still",
        "Changes of `certified_rooms` a minute, still",
    )
    for feed in FEEDS:
        measure(feed, args.seeds, args.moves)


if __name__ == "__main__":
    main()
