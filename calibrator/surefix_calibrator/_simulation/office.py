"""A made-up office for the demo, the tests and the drift benchmark.

Signal falls with distance and with each wall. Shadowing is fixed to the place, noise is not, and
readings are lost at random and when faint.
"""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from surefix._base import Floats

SIZE = (30.0, 18.0)
ROOMS = {  # left, bottom, right, top
    "Workshop": (0, 0, 12, 7.5),
    "Store": (12, 0, 20, 7.5),
    "Loading bay": (20, 0, 30, 7.5),
    "Corridor": (0, 7.5, 30, 10.5),
    "Office": (0, 10.5, 9, 18),
    "Kitchen": (9, 10.5, 18, 18),
    "Lab": (18, 10.5, 30, 18),
}
_RECEIVER_PLACES = [
    (1, 1),
    (10, 5),
    (16, 1),
    (22, 6),
    (29, 1),
    (2, 9),
    (28, 9),
    (1, 17),
    (8, 12),
    (14, 17),
    (20, 12),
    (28, 17),
]
RECEIVERS = tuple(f"ap{number + 1:02d}" for number in range(len(_RECEIVER_PLACES)))

_AT_ONE_METRE, _DB_PER_DECADE, _DB_PER_WALL = -45.0, 22.0, 3.5
_SHADOWING_DB, _SHADOWING_METRES, _WAVES = 3.0, 2.5, 40
_NOISE_DB, _FAINTEST, _LOST_SHARE = 2.5, -94.0, 0.08


class SimulatedSite:
    def __init__(self, seed: int = 0) -> None:
        """The building is always the same. The seed decides what is drawn in it."""
        building = np.random.default_rng(2026)
        self._waves = building.normal(0, 1 / _SHADOWING_METRES, (2, len(RECEIVERS) * _WAVES))
        self._phases = building.uniform(0, 2 * np.pi, len(RECEIVERS) * _WAVES)
        self._rng = np.random.default_rng(seed)

    def places(self, count: int) -> Floats:
        return self._rng.uniform((0, 0), SIZE, (count, 2)).round(2)

    def scans(self, places: Floats) -> Floats:
        """(places, receivers) in whole dBm, NaN for not heard."""
        receivers = np.array(_RECEIVER_PLACES, dtype=np.float64)
        distance = np.linalg.norm(places[:, None] - receivers, axis=2)
        ripples = np.cos(places @ self._waves + self._phases).reshape(len(places), len(RECEIVERS), _WAVES)
        rssi = _AT_ONE_METRE - _DB_PER_DECADE * np.log10(distance + 0.5) - _DB_PER_WALL * _walls(places, receivers)
        rssi += _SHADOWING_DB * np.sqrt(2 / _WAVES) * ripples.sum(axis=2) + self._rng.normal(0, _NOISE_DB, rssi.shape)
        rssi[(rssi < _FAINTEST) | (self._rng.random(rssi.shape) < _LOST_SHARE)] = np.nan
        return np.asarray(rssi.round(), dtype=np.float32)

    def walk(self, tags: int, step: float = 0.7) -> Iterator[Floats]:
        """(tags, 2) at each step, for ever. Each tag heads for one random place after another."""
        here, goals = self.places(tags), self.places(tags)
        while True:
            yield here
            gaps = np.linalg.norm(goals - here, axis=1, keepdims=True)
            here = here + (goals - here) * step / np.maximum(gaps, step)
            goals = np.where(gaps <= step, self.places(tags), goals)

    def write_survey(self, path: Path, spots: int, scans_per_spot: int) -> None:
        places = self.places(spots).repeat(scans_per_spot, axis=0)
        write_wide(path, self.scans(places), places)


def _walls(places: Floats, receivers: Floats) -> Floats:
    """(places, receivers): how often the line between them passes from one room into another."""
    along = np.linspace(0, 1, 24)[:, None, None, None]
    points = places[:, None] * (1 - along) + receivers * along
    x, y = points[..., 0], points[..., 1]
    room = np.zeros(x.shape, dtype=np.int8)
    for number, (left, bottom, right, top) in enumerate(ROOMS.values()):
        room[(left <= x) & (x <= right) & (bottom <= y) & (y <= top)] = number
    return np.asarray((np.diff(room, axis=0) != 0).sum(axis=0), dtype=np.float64)


def write_wide(path: Path, rssi: Floats, places: Floats | None = None) -> None:
    values = rssi if places is None else np.column_stack([places, rssi])
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(RECEIVERS if places is None else ("x", "y", *RECEIVERS))
        writer.writerows(["" if value != value else f"{value:g}" for value in row] for row in values.tolist())


def write_site_file(path: Path) -> None:
    rooms = (
        f'[[rooms]]\nname = "{name}"\npolygon = {[[left, low], [right, low], [right, top], [left, top]]}\n'
        for name, (left, low, right, top) in ROOMS.items()
    )
    path.write_text("\n".join(["version = 1\n", *rooms]))
