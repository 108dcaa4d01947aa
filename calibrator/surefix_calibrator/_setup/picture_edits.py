"""Edits of a floor's picture: uploading, turning and replacing it. What is on the floor keeps its true place."""

import cmath
import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from surefix._base import InputError
from surefix_calibrator._setup.edits import Edit, FloorNumber
from surefix_calibrator._setup.journal import Floor, Journal, Picture, Point
from surefix_calibrator._setup.progress import Progress
from surefix_calibrator._setup.site_edits import old_or_new_floor, with_checked_floor, with_places_moved

_UNSCALED_WIDTH = 20.0  # metres that a picture is shown as, until it has a scale
_MOST_SKEW = math.radians(8)  # more than two careful taps are off, and far less than a quarter turn


class Landmark(NamedTuple):
    """Names a known place that the user can find on a new picture."""

    words: str
    at: Point


class SetPicture(Edit, frozen=True, tag="set_picture"):
    """Give a floor an uploaded picture. If the floor is in use, the picture waits until the user lines it up."""

    floor: FloorNumber
    picture: Picture

    def apply(self, progress: Progress, time: float) -> Journal:
        """Start the floor afresh with the picture. If the floor is in use, keep the picture to be lined up."""
        journal = progress.journal
        floor = old_or_new_floor(journal, self.floor)
        if floor.rooms or floor.receivers or any(mark.floor == self.floor for mark in journal.marks):
            return journal.with_floor(replace(floor, new_picture=self.picture))
        return journal.with_floor(unscaled_floor(self.floor, self.picture))


class TurnPicture(Edit, frozen=True, tag="turn_picture"):
    """Turn a floor a quarter turn clockwise. The page has uploaded the turned `picture`."""

    floor: FloorNumber
    picture: Picture

    def apply(self, progress: Progress, time: float) -> Journal:
        """Turn the floor a quarter turn clockwise, with all that is drawn on it.

        If a new picture is waiting to be lined up, only that picture is turned.
        """
        journal = progress.journal
        floor = journal.floor(self.floor)
        old = floor.new_picture or floor.picture
        if old is None or not math.isclose(
            old.width / old.height, self.picture.height / self.picture.width, rel_tol=0.01
        ):
            raise InputError("That is not this floor's plan after a quarter turn. Reload the page, and try again.")
        if floor.new_picture:
            return journal.with_floor(replace(floor, new_picture=self.picture))

        width, depth = floor.size
        # If the user has chosen an origin or a georeference, the floor turns about the point (0, 0). Otherwise the
        # floor is also shifted, so that (0, 0) is still its bottom left corner.
        lift = width if floor.corner == (0, 0) and journal.georeference is None else 0.0
        journal = with_places_moved(journal, floor, lambda point: (point[1], lift - point[0]))
        corner = (floor.corner[1], lift - floor.corner[0] - width)
        turned = replace(journal.floor(self.floor), corner=corner, size=(depth, width), picture=self.picture)
        if journal.georeference and len(journal.floors) == 1:
            bearing = (journal.georeference.bearing - 90) % 360
            journal = replace(journal, georeference=replace(journal.georeference, bearing=bearing))
        return journal.with_floor(turned)


class LineUpPicture(Edit, frozen=True, tag="line_up_picture"):
    """Place the new picture so that its two `taps` lie on the floor's landmarks. With no taps, keep the old picture."""

    floor: FloorNumber
    taps: tuple[Point, Point] | None = None

    def apply(self, progress: Progress, time: float) -> Journal:
        """Scale and shift the new plan so that the two taps land on the old plan's landmarks."""
        floor = progress.journal.floor(self.floor)
        if self.taps is None or floor.new_picture is None:
            return progress.journal.with_floor(replace(floor, new_picture=None))
        # As complex numbers, the ratio of two lines is the scale and the angle between them.
        first, second = (complex(*landmark.at) for landmark in landmarks(floor))
        first_tap, second_tap = (complex(*tap) for tap in self.taps)
        ratio = (second_tap - first_tap) / (second - first)
        if ratio == 0 or abs(cmath.phase(ratio)) > _MOST_SKEW:
            raise InputError("Those places do not lie as they did on the old plan. Turn the new plan, or tap again.")
        scale = 1 / abs(ratio)
        corner = (first + second - (first_tap + second_tap) * scale) / 2
        width, depth = unscaled_floor(self.floor, floor.new_picture).size
        lined_up = replace(
            floor,
            corner=(round(corner.real, 2), round(corner.imag, 2)),
            size=(width * scale, depth * scale),
            picture=floor.new_picture,
            new_picture=None,
        )
        return with_checked_floor(progress.journal, lined_up)


def unscaled_floor(number: int, picture: Picture) -> Floor:
    """Return an empty floor that shows the picture at a made-up size."""
    size = (_UNSCALED_WIDTH, _UNSCALED_WIDTH * picture.height / picture.width)
    return Floor(number, corner=(0.0, 0.0), size=size, picture=picture, is_scaled=False)


def landmarks(floor: Floor) -> tuple[Landmark, Landmark]:
    """Return two places that are far apart: corners of rooms, or else of the floor itself."""
    left, bottom = floor.corner
    top_right = (left + floor.size[0], bottom + floor.size[1])
    corners = [Landmark(_corner_words(at, room.polygon, room.name), at) for room in floor.rooms for at in room.polygon]
    corners = corners or [
        Landmark("the place of the old plan's bottom left corner", floor.corner),
        Landmark("the place of the old plan's top right corner", top_right),
    ]
    first = min(corners, key=lambda corner: sum(corner.at))
    return first, max(corners, key=lambda corner: math.dist(corner.at, first.at))


def _corner_words(corner: Point, polygon: tuple[Point, ...], room: str) -> str:
    """Return a name for a room's corner, such as "the top left corner of Kitchen"."""
    middle_x, middle_y = np.mean(polygon, axis=0)
    side = "left" if corner[0] < middle_x else "right"
    end = "bottom" if corner[1] < middle_y else "top"
    return f"the {end} {side} corner of {room}"
