"""Simulates the radio signals in a made-up building.

A signal weakens with distance and with each wall. Shadowing is always the same at one place, and noise is drawn afresh
for each scan. Some readings are lost at random, and all very faint ones are lost.
"""

import csv
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from surefix._base import Floats
from surefix_calibrator._simulation.buildings import OFFICE, RECEIVERS, Building

# Textbook indoor values for 2.4 GHz.
_DBM_AT_ONE_METRE = -45.0
_DB_PER_DECADE = 22.0
_DB_PER_WALL = 3.5
_SHADOWING_DB = 3.0
_SHADOWING_METRES = 2.5
_NOISE_DB = 2.5
_FAINTEST_DBM = -94.0
_LOST_SHARE = 0.08
_WAVES = 40  # summed per receiver, which makes the shadowing nearly Gaussian


class SimulatedSite:
    """Draws places and scans in a building. `seed` decides the draws, and the shadowing is the same for any seed."""

    def __init__(self, seed: int = 0, building: Building = OFFICE) -> None:
        self.building = building
        self.receivers = tuple(building.receivers)
        self.rng = np.random.default_rng(seed)
        # The shadowing belongs to the building, so it is the same for every `seed`.
        fixed = np.random.default_rng(2026)
        self._waves = fixed.normal(0, 1 / _SHADOWING_METRES, (2, len(self.receivers) * _WAVES))
        self._phases = fixed.uniform(0, 2 * np.pi, len(self.receivers) * _WAVES)

    def places(self, count: int) -> Floats:
        """Return (count, 2) places in metres, drawn uniformly over the building."""
        return self.rng.uniform((0, 0), self.building.size, (count, 2)).round(2)

    def scans(self, places: Floats, gain: float = 0.0) -> Floats:
        """Return a scan for each place, as (places, receivers) whole dBm with NaN for not heard.

        The device is `gain` dB louder than usual.
        """
        receivers = np.array(list(self.building.receivers.values()), dtype=np.float64)
        distance = np.linalg.norm(places[:, None] - receivers, axis=2)
        path_loss = _DB_PER_DECADE * np.log10(distance + 0.5) + _DB_PER_WALL * self._walls(places, receivers)
        ripples = np.cos(places @ self._waves + self._phases).reshape(len(places), len(receivers), _WAVES)
        shadowing = _SHADOWING_DB * np.sqrt(2 / _WAVES) * ripples.sum(axis=2)
        noise = self.rng.normal(0, _NOISE_DB, distance.shape)
        rssi = _DBM_AT_ONE_METRE + gain - path_loss + shadowing + noise
        lost = self.rng.random(rssi.shape) < _LOST_SHARE
        rssi[lost | (rssi < _FAINTEST_DBM)] = np.nan
        return np.asarray(rssi.round(), dtype=np.float32)

    def walk(self, tags: int, step: float = 0.7) -> Iterator[Floats]:
        """Yield the (tags, 2) positions after each step, for ever. Each tag walks from one random place to the next."""
        here = self.places(tags)
        goals = self.places(tags)
        while True:
            yield here
            gaps = np.linalg.norm(goals - here, axis=1, keepdims=True)
            here = here + (goals - here) * step / np.maximum(gaps, step)
            goals = np.where(gaps <= step, self.places(tags), goals)

    def write_survey(self, path: Path, spots: int, scans_per_spot: int) -> None:
        """Write a wide table of labelled scans, taken at random spots."""
        places = self.places(spots).repeat(scans_per_spot, axis=0)
        write_wide(path, self.scans(places), places, self.receivers)

    def _walls(self, places: Floats, receivers: Floats) -> Floats:
        """Return the (places, receivers) numbers of walls that the straight line between each pair crosses."""
        # Sample 24 points along each line, and count how often the room changes.
        along = np.linspace(0, 1, 24)[:, None, None, None]
        points = places[:, None] * (1 - along) + receivers * along
        x = points[..., 0]
        y = points[..., 1]
        room = np.zeros(x.shape, dtype=np.int8)
        for number, (left, bottom, right, top) in enumerate(self.building.rooms.values()):
            room[(left <= x) & (x <= right) & (bottom <= y) & (y <= top)] = number
        return np.asarray((np.diff(room, axis=0) != 0).sum(axis=0), dtype=np.float64)


def write_wide(path: Path, rssi: Floats, places: Floats | None = None, receivers: tuple[str, ...] = RECEIVERS) -> None:
    """Write (scans, receivers) dBm as a wide table, labelled if (scans, 2) `places` are given."""
    header = receivers if places is None else ("x", "y", *receivers)
    values = rssi if places is None else np.column_stack([places, rssi])
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        for row in values.tolist():
            writer.writerow("" if math.isnan(value) else f"{value:g}" for value in row)


def write_site_file(path: Path, building: Building = OFFICE) -> None:
    """Write a site file with the building's rooms."""
    sections = ["version = 1\n"]
    for name, (left, bottom, right, top) in building.rooms.items():
        corners = [[left, bottom], [right, bottom], [right, top], [left, top]]
        sections.append(f'[[rooms]]\nname = "{name}"\npolygon = {corners}\n')
    path.write_text("\n".join(sections))
