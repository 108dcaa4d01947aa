"""A site file's rooms as the radio map sees them: which room a place is in, and how many walls lie between two."""

from collections.abc import Sequence

import numpy as np

from surefix._base import Bools, Floats, Ints
from surefix._geometry import Frame, Site


class FloorPlan:
    """Looks up the rooms and walls of a site, which must have rooms.

    Places are given in ground metres, each with the index of its floor in `floors`.
    """

    def __init__(self, site: Site, frame: Frame, floors: Sequence[int]) -> None:
        self._site = site
        self._frame = frame
        self._floors = floors

    def rooms_at(self, ground: Floats, floor: Ints) -> list[str | None]:
        """Return the name of the room at each of (n, 2) ground metres, or None for a place in no room."""
        levels = np.array(self._floors or (np.nan,), dtype=np.float64)[floor]
        points = self._frame.from_ground(ground)
        return [room for room, _ in self._site.rooms_of_circles(points, levels, np.zeros(len(ground)), self._frame)]

    def is_indoors(self, ground: Floats, floor: Ints) -> Bools:
        """Return whether each of (n, 2) ground metres lies in a room."""
        return np.array([room is not None for room in self.rooms_at(ground, floor)], dtype=np.bool_)

    def walls(self, floor: int | None = None) -> tuple[Floats, Floats]:
        """Return the (walls, 2) ground metres at which each wall starts and ends, on one floor or on all."""
        rooms = [room for room in self._site.rooms if room.is_on(floor)]
        corners = [self._frame.to_ground(np.array(room.polygon, dtype=np.float64)) for room in rooms]
        none = np.empty((0, 2))
        return np.vstack([none, *corners]), np.vstack([none, *(np.roll(one, -1, axis=0) for one in corners)])

    def walls_between(self, ground: Floats, floor: Ints, sources: Floats) -> Floats:
        """Return the (places, sources) number of walls on the straight way from each source, on the place's floor."""
        outlines = np.zeros((len(ground), len(sources)), dtype=np.float32)
        for index in np.unique(floor).tolist():
            starts, ends = self.walls(self._floors[index] if self._floors else None)
            outlines[floor == index] = _crossings(ground[floor == index], sources, starts, ends)
        # A wall between two rooms belongs to the outlines of both.
        return outlines / 2


def _crossings(places: Floats, sources: Floats, starts: Floats, ends: Floats) -> Floats:
    """Return the (places, sources) number of these walls that the line from a source to a place crosses."""
    counts = np.zeros((len(places), len(sources)), dtype=np.float32)
    for start, end in zip(starts, ends, strict=True):
        # Two segments cross if the ends of each lie on different sides of the other.
        [place_sides] = _turns_left(start, end[None], places)
        [source_sides] = _turns_left(start, end[None], sources)
        spans_wall = place_sides[:, None] != source_sides
        counts += spans_wall & (_turns_left(start, places, sources) != _turns_left(end, places, sources))
    return counts


def _turns_left(corner: Floats, first: Floats, second: Floats) -> Bools:
    """Return for each pair of (n, 2) and (m, 2) points whether, from `corner`, the second lies left of the first."""
    first_x, first_y = (first - corner).T.astype(np.float32)
    second_x, second_y = (second - corner).T.astype(np.float32, order="C")
    return np.asarray(np.outer(first_x, second_y) > np.outer(first_y, second_x))
