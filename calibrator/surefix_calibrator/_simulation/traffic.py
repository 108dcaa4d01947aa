"""Timed readings from a device that follows a route through a simulated site."""

import csv
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from surefix._base import Floats
from surefix_calibrator._simulation.site import SimulatedSite

Feed = Literal["packets", "means"]  # every advert as it is heard, or ESPresense's trailing means

START = 1_800_000_000.0  # Unix time
_ADVERT_SECONDS = 0.5
_MEAN_SECONDS = 15.0  # as in ESPresense v4
_REPORT_SECONDS = 5.0
_REPORTS_LOST = 0.05
_FADING_SECONDS = 120.0  # as when people and doors move about
_PAUSE_SECONDS = 30.0  # between the spots of a survey


class LabeledReading(NamedTuple):
    """Holds one row of a long table. `x` and `y` are where the device truly is at `time`."""

    time: float
    device: str
    receiver: str
    rssi: float
    x: float
    y: float


@dataclass(frozen=True)
class Route:
    """Describes a path of straight legs between timed corners. A stop is two corners at one place."""

    times: Floats  # (corners,) rising Unix seconds
    places: Floats  # (corners, 2) metres

    def at(self, times: Floats) -> Floats:
        """Return the (times, 2) positions at these times. Before its start and after its end, a route stands still."""
        return np.column_stack([np.interp(times, self.times, axis) for axis in self.places.T])


def stay(place: Floats | tuple[float, float], seconds: float, start: float = START) -> Route:
    """Return a route that stays at one place for `seconds`."""
    return Route(np.array([start, start + seconds]), np.array([place, place], dtype=np.float64))


def wander(site: SimulatedSite, seconds: float, speed: float = 1.0, stop: float = 0.0, start: float = START) -> Route:
    """Return a route that heads for one random place after another at `speed` m/s, and waits `stop` s at each."""
    times = [start]
    places = [site.places(1)[0]]
    while times[-1] < start + seconds:
        if stop:
            times.append(times[-1] + stop)
            places.append(places[-1])
        goal = site.places(1)[0]
        times.append(times[-1] + float(np.linalg.norm(goal - places[-1])) / speed)
        places.append(goal)
    whole = Route(np.array(times), np.array(places))
    corners = np.append(whole.times[whole.times < start + seconds], start + seconds)
    return Route(corners, whole.at(corners))


def readings_along(
    site: SimulatedSite, route: Route, feed: Feed = "packets", device: str = "tag", gain: float = 0.0
) -> list[LabeledReading]:
    """Return what the receivers report while a device follows the route, in time order."""
    start = route.times[0]
    end = route.times[-1]
    advert_times = np.arange(start - (_MEAN_SECONDS if feed == "means" else 0), end, _ADVERT_SECONDS)
    adverts = site.scans(route.at(advert_times), gain)
    readings = []
    for receiver, levels in zip(site.receivers, adverts.T, strict=True):
        heard = ~np.isnan(levels)
        times = advert_times[heard] + site.rng.uniform(0, 0.01)
        rssi = levels[heard].astype(np.float64)
        if feed == "means":
            report_times = np.arange(start + site.rng.uniform(0, _REPORT_SECONDS), end, _REPORT_SECONDS)
            report_times = report_times[site.rng.random(len(report_times)) > _REPORTS_LOST]
            times, rssi = _trailing_means(times, rssi, report_times)
        rows = np.column_stack([times, rssi, route.at(times)]).round(3).tolist()
        readings += [LabeledReading(time, device, receiver, level, x, y) for time, level, x, y in rows]
    return sorted(readings)


def _trailing_means(times: Floats, rssi: Floats, report_times: Floats) -> tuple[Floats, Floats]:
    """Return the times and trailing means of the reports. A report with nothing to average is left out."""
    totals = np.concatenate([[0], np.cumsum(rssi)])
    first = np.searchsorted(times, report_times - _MEAN_SECONDS)
    last = np.searchsorted(times, report_times)
    heard = last > first
    return report_times[heard], (totals[last] - totals[first])[heard] / (last - first)[heard]


def with_slow_fading(site: SimulatedSite, readings: list[LabeledReading], db: float) -> list[LabeledReading]:
    """Add slow fading to readings that are in time order.

    Each receiver's level follows a Gauss-Markov process, with a standard deviation of `db` and a memory of two minutes.
    """
    latest: dict[str, tuple[float, float]] = {}  # by receiver: a time, and its fading then
    faded = []
    for reading, shock in zip(readings, site.rng.normal(0, db, len(readings)).tolist(), strict=True):
        time, fading = latest.get(reading.receiver, (-math.inf, 0.0))
        correlation = math.exp((time - reading.time) / _FADING_SECONDS)
        fading = correlation * fading + math.sqrt(1 - correlation**2) * shock
        latest[reading.receiver] = (reading.time, fading)
        faded.append(reading._replace(rssi=round(reading.rssi + fading, 1)))
    return faded


def surveyed_readings(
    site: SimulatedSite, spots: int, feed: Feed = "packets", seconds: float = 30.0
) -> list[LabeledReading]:
    """Return the readings of a survey, the day before START. A device stands for `seconds` at each random spot."""
    readings = []
    for number, place in enumerate(site.places(spots)):
        start = START - 86_400 + number * (seconds + _PAUSE_SECONDS)
        readings += readings_along(site, stay(place, seconds, start), feed)
    return readings


def write_long(path: Path, readings: Iterable[LabeledReading]) -> None:
    """Write readings as a long table."""
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(LabeledReading._fields)
        writer.writerows(readings)
