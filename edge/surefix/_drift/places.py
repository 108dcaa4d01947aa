"""Keeps the latest visit to each place.

The map's error is peculiar to a place. So a thousand scans from a tag on a desk are one piece of evidence, and so are
a hundred visits to one sofa.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

from surefix._drift.examination import Examination, Point
from surefix._drift.visits import Scan, Visit
from surefix._radio import RadioMap

_MOST_PLACES = 250  # about 15 KB each on a campus
_SCANS_KEPT = 4  # of each place, to measure how well live scans fit the map


@dataclass(slots=True)
class Place:
    """Holds a small part of the site, and the latest visit to it."""

    number: int  # it rises with each visit that is added
    centre: Point
    visit: Visit
    examination: Examination
    scans: list[Scan]  # a few from there that are not blurred, newest first

    @property
    def device(self) -> str:
        """Return the device that made the visit."""
        return self.visit.latest.device


class Places:
    """Remembers the places that devices have been to lately."""

    def __init__(self, radio_map: RadioMap) -> None:
        self.newest_first: list[Place] = []
        self._map = radio_map
        self._count = 0

    def add(self, visit: Visit, examination: Examination) -> Place:
        """Record an examined visit as the newest place, which replaces any earlier places near it, and return it."""
        self._count += 1
        is_near = are_near(examination.point, [place.centre for place in self.newest_first], self._map)
        replaced = list(compress(self.newest_first, is_near))
        others = [
            place
            for place, near in zip(self.newest_first, is_near, strict=True)
            if not near and place.visit is not visit
        ]

        # A place keeps its centre. If the centre followed a slow walker, a whole walk would count as one place.
        centre = replaced[0].centre if replaced else examination.point
        scans = [] if visit.latest.blurred else [visit.latest]
        scans += [scan for place in replaced for scan in place.scans]
        new = Place(self._count, centre, visit, examination, scans[:_SCANS_KEPT])
        self.newest_first = [new, *others][:_MOST_PLACES]
        return new


def are_near(point: Point, centres: Sequence[Point], radio_map: RadioMap) -> list[bool]:
    """Return whether the point belongs to each of these places: on its floor, and within half a survey spacing."""
    x, y, floor = point
    reach = radio_map.spacing / 2
    return [centre.floor == floor and math.hypot(centre.x - x, centre.y - y) < reach for centre in centres]
