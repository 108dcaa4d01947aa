"""Measures fixes room by room, and how often they name the true room."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surefix._base import Array, Floats, Ints
from surefix._geometry import Frame, Site
from surefix._locate.fix import Fix, FixRecord

NO_ROOM = ""  # the key of the places that lie in no room; no room can have this name
_PLACES_AT_ONCE = 4096


@dataclass(frozen=True)
class RoomGroup:
    """Holds the figures for the labelled scans that were in one room. A figure is None if no scan there gives it."""

    scans: int
    spots: int
    coverage: float | None
    mean_radius: float | None
    room_hit_rate: float | None  # how often `room` was right
    rooms_coverage: float | None  # how often the true room was among the `certified_rooms`

    def in_words(self) -> str:
        """Return the figures as one line."""
        if not self.scans:
            return "no labels, so nothing is known of this room"
        line = f"{self.scans:,} scans at {self.spots:,} spots"
        if self.coverage is None:
            return f"{line}, and none got a position"
        line += f", coverage {self.coverage:.0%}, mean radius {self.mean_radius:.2f} m"
        line += f", room right for {self.room_hit_rate:.0%}"
        return line if self.rooms_coverage is None else f"{line}, among `certified_rooms` for {self.rooms_coverage:.0%}"


def true_rooms(site: Site, frame: Frame, position: Floats, floor: Floats) -> Array:
    """Return the name of the room at each (x, y) of the survey, or NO_ROOM. A `floor` of NaN is any floor."""
    names = []
    for start in range(0, len(position), _PLACES_AT_ONCE):
        rows = slice(start, start + _PLACES_AT_ONCE)
        found = site.rooms_of_circles(position[rows], floor[rows].round(), np.zeros(len(floor[rows])), frame)
        names += [room or NO_ROOM for room, _ in found]
    return np.array(names, dtype=object)


def room_group(fixes: Sequence[Fix | FixRecord], rooms: Array, error: Floats, spot: Ints) -> RoomGroup:
    """Return the figures of these fixes, given each one's true room, error in metres and spot."""
    covered, radii, is_right, is_in_set = [], [], [], []
    for fix, room, distance in zip(fixes, rooms, error.tolist(), strict=True):
        if fix.radius is None:
            continue
        covered.append(distance <= fix.radius)
        radii.append(fix.radius)
        is_right.append(fix.room == (room or None))
        if fix.certified_rooms is not None:
            is_in_set.append((room or None) in fix.certified_rooms)
    figures = map(mean_or_none, (covered, radii, is_right, is_in_set))
    return RoomGroup(len(fixes), len(np.unique(spot)), *figures)


def by_room(
    site: Site, fixes: Sequence[Fix | FixRecord], rooms: Array, error: Floats, spot: Ints
) -> dict[str, RoomGroup]:
    """Return a group for every room of the site, with labels or not, and one for NO_ROOM if it has any."""
    groups = {}
    for name in dict.fromkeys([*(room.name for room in site.rooms), *rooms]):
        rows = np.flatnonzero(rooms == name)
        groups[name] = room_group([fixes[row] for row in rows.tolist()], rooms[rows], error[rows], spot[rows])
    return groups


def mean_or_none(values: Array | Sequence[float]) -> float | None:
    """Return the mean of the values, or None if there are none."""
    return float(np.mean(values)) if len(values) else None
