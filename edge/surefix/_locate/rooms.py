"""Lays a site file's rooms over the radio map's cells, so that a belief has a mass in each room."""

import numpy as np

from surefix._base import Floats, Ints
from surefix._bundle import Settings
from surefix._geometry import Site
from surefix._radio import RadioMap


class CellRooms:
    """The rooms of one site. `names` ends with None, because the places in no room count as a room too."""

    def __init__(self, site: Site, settings: Settings, radio_map: RadioMap) -> None:
        self.names: tuple[str | None, ...] = (*dict.fromkeys(room.name for room in site.rooms), None)
        self._site = site
        self._settings = settings
        self.shares = self._shares(radio_map)  # (cells, rooms): the part of each cell that lies in each room

    def index_at(self, ground: Floats, floor: Ints) -> Ints:
        """Return the index in `names` of the room at each of (n, 2) ground metres, on the floor of that index."""
        frame = self._settings.frame
        floors = np.array(self._settings.floors or (np.nan,), dtype=np.float64)[floor]
        found = self._site.rooms_of_circles(frame.from_ground(ground), floors, np.zeros(len(ground)), frame)
        index = {name: place for place, name in enumerate(self.names)}
        return np.array([index[room] for room, _ in found], dtype=np.intp)

    def _shares(self, radio_map: RadioMap) -> Floats:
        """Return the shares, as counted at nine points in each cell."""
        cells = np.arange(len(radio_map.cells))
        counts = np.zeros((len(cells), len(self.names)), dtype=np.float32)
        for along_x in (-1 / 3, 0, 1 / 3):
            for along_y in (-1 / 3, 0, 1 / 3):
                points = radio_map.cells + radio_map.step * np.array([along_x, along_y])
                counts[cells, self.index_at(points, radio_map.floor)] += 1
        # A cell that overlaps an outer wall is still inside.
        is_inside = self.index_at(radio_map.cells.astype(np.float64), radio_map.floor) < len(self.names) - 1
        counts[is_inside, -1] = 0
        return np.asarray(counts / counts.sum(axis=1, keepdims=True))
