"""Edits of the floors: their plans, sizes and rooms, and where on earth they are."""

import math
from collections.abc import Callable
from typing import Annotated

import msgspec
import numpy as np
from msgspec.structs import replace

from surefix._base import InputError
from surefix._geometry import Frame, Georeference, Room, site_problems
from surefix_calibrator._setup.area import area_of, polygon_area
from surefix_calibrator._setup.edits import Edit, FloorNumber, checked_name, to_centimetres
from surefix_calibrator._setup.journal import Floor, Journal, Outline, Point
from surefix_calibrator._setup.progress import Progress

MOST_FLOORS = 20
_MOST_ROOMS = 200  # on a floor
_MOST_CORNERS = 50
_SMALLEST_ROOM = 0.25  # square metres
_SHORTEST_SIDE = 1.0  # metres, of a floor
_LONGEST_SIDE = 500.0  # more is nearly always centimetres
_SHORTEST_SCALE_LINE = 0.03  # of the picture's width; on a shorter one a fingertip is a large error
_METRES = Frame("local", (0.0, 0.0), (1.0, 1.0))


class SetSize(Edit, frozen=True, tag="set_size"):
    """Give a floor a size in metres, in place of a plan."""

    floor: FloorNumber
    width: float
    depth: float

    def apply(self, progress: Progress, time: float) -> Journal:
        """Give the floor this size and no picture. The floor is created if it is new."""
        floor = old_or_new_floor(progress.journal, self.floor)
        return with_checked_floor(
            progress.journal, replace(floor, size=(self.width, self.depth), picture=None, is_scaled=True)
        )


class SetScale(Edit, frozen=True, tag="set_scale"):
    """Scale a floor's picture, so that the taps `start` and `end` are `length` metres apart."""

    floor: FloorNumber
    start: Point
    end: Point
    length: Annotated[float, msgspec.Meta(gt=0, le=1e6)]

    def apply(self, progress: Progress, time: float) -> Journal:
        """Resize the floor so that the line between the two taps has the given length."""
        journal = progress.journal
        floor = journal.floor(self.floor)
        drawn = math.dist(self.start, self.end)
        if drawn < _SHORTEST_SCALE_LINE * floor.size[0]:
            raise InputError("Those two taps are too close together. Tap the ends of a long wall.")
        factor = self.length / drawn
        size = (floor.size[0] * factor, floor.size[1] * factor)
        if floor.is_scaled:
            # A correction: what was tapped on the picture stays where it is on the picture.
            journal = with_places_moved(journal, floor, lambda point: (point[0] * factor, point[1] * factor))
            rescaled_area = area_of(floor).square_metres * (factor**2 - 1)
            journal = replace(journal, ringed_square_metres=journal.ringed_square_metres + rescaled_area)
        return with_checked_floor(journal, replace(journal.floor(self.floor), size=size, is_scaled=True))


class SetOrigin(Edit, frozen=True, tag="set_origin"):
    """Make a place the point (0, 0). The same corner on each floor lines the floors up."""

    floor: FloorNumber
    at: Point

    def apply(self, progress: Progress, time: float) -> Journal:
        """Shift the floor and all that is on it, so that the tapped place becomes (0, 0)."""
        floor = scaled_floor(progress.journal, self.floor)
        x, y = place_on(floor, self.at)
        return with_places_moved(progress.journal, floor, lambda point: (point[0] - x, point[1] - y))


class DeleteFloor(Edit, frozen=True, tag="delete_floor"):
    """Take out a floor on which nothing was measured."""

    floor: FloorNumber

    def apply(self, progress: Progress, time: float) -> Journal:
        """Remove the floor. Raises InputError if it has any taps."""
        journal = progress.journal
        if any(mark.floor == self.floor for mark in journal.marks):
            raise InputError(f"Floor {self.floor} has been surveyed. Delete its spots and legs first.")
        floors = tuple(floor for floor in journal.floors if floor.number != self.floor)
        return replace(journal, floors=floors, to_redo=())


class AddRoom(Edit, frozen=True, tag="add_room"):
    """Add a room to a floor. If it has only two `corners`, they are opposite corners of a rectangle."""

    floor: FloorNumber
    name: str
    corners: Annotated[tuple[Point, ...], msgspec.Meta(max_length=_MOST_CORNERS)]

    def apply(self, progress: Progress, time: float) -> Journal:
        """Add the room to its floor. Two corners stand for a rectangle."""
        floor = scaled_floor(progress.journal, self.floor)
        name = checked_name(self.name, "room")
        corners = [place_on(floor, corner) for corner in self.corners]
        if len(corners) == 2:
            (left, bottom), (right, top) = corners
            corners = [(left, bottom), (right, bottom), (right, top), (left, top)]
        if len(corners) < 3:
            raise InputError("Tap two opposite corners of the room, or all of its corners in turn.")
        for problem in site_problems([Room(name, corners)], np.empty((0, 3)), _METRES):
            raise InputError(problem)
        if polygon_area(np.array(corners)) < _SMALLEST_ROOM:
            raise InputError("That room has almost no area. Tap two opposite corners, or all of its corners in turn.")
        if len(floor.rooms) >= _MOST_ROOMS:
            raise InputError(f"A floor has at most {_MOST_ROOMS} rooms.")
        return progress.journal.with_floor(replace(floor, rooms=(*floor.rooms, Outline(name, tuple(corners)))))


class ChangeRoom(Edit, frozen=True, tag="change_room"):
    """Rename a room, or delete it if there is no `name`. `room` is its index on the floor."""

    floor: FloorNumber
    room: Annotated[int, msgspec.Meta(ge=0)]
    name: str | None = None

    def apply(self, progress: Progress, time: float) -> Journal:
        """Rename the room, or delete it if the edit has no name."""
        floor = progress.journal.floor(self.floor)
        rooms = list(floor.rooms)
        if self.room >= len(rooms):
            raise InputError("That room is no longer there.")
        if self.name is None:
            del rooms[self.room]
        else:
            rooms[self.room] = replace(rooms[self.room], name=checked_name(self.name, "room"))
        return progress.journal.with_floor(replace(floor, rooms=tuple(rooms)))


class SetRoomsOnly(Edit, frozen=True, tag="set_rooms_only"):
    """Say whether the site ends at the rooms' walls."""

    floor: FloorNumber
    rooms_only: bool

    def apply(self, progress: Progress, time: float) -> Journal:
        return progress.journal.with_floor(replace(progress.journal.floor(self.floor), rooms_only=self.rooms_only))


class SetGeoreference(Edit, frozen=True, tag="set_georeference"):
    """Say where on earth the point (0, 0) is, or with None forget it."""

    georeference: Georeference | None

    def apply(self, progress: Progress, time: float) -> Journal:
        return replace(progress.journal, georeference=self.georeference)


def scaled_floor(journal: Journal, number: int) -> Floor:
    """Return the floor of this number. Raises InputError unless the floor's places are true metres."""
    floor = journal.floor(number)
    if not floor.is_scaled:
        raise InputError(f"The plan of floor {number} has no scale yet. Set it under Plan.")
    return floor


def place_on(floor: Floor, point: Point) -> Point:
    """Return the nearest place on the floor, for a tap that may be just off it. Raises InputError if it is far off."""
    lowest = np.array(floor.corner)
    x, y = np.clip(point, lowest, lowest + floor.size).tolist()
    # Far off means more than a tenth of the floor's longer side.
    if math.dist(point, (x, y)) > max(floor.size) / 10:
        raise InputError("That place is outside the plan.")
    return to_centimetres((x, y))


def old_or_new_floor(journal: Journal, number: int) -> Floor:
    """Return the floor of this number, or an empty one. Raises InputError if there would be too many."""
    if any(floor.number == number for floor in journal.floors):
        return journal.floor(number)
    if len(journal.floors) >= MOST_FLOORS:
        raise InputError(f"A site has at most {MOST_FLOORS} floors.")
    return Floor(number, corner=(0.0, 0.0), size=(0.0, 0.0))


def with_checked_floor(journal: Journal, floor: Floor) -> Journal:
    """Return the journal with this floor. Raises InputError if its size cannot be in metres."""
    width, depth = floor.size
    if min(width, depth) < _SHORTEST_SIDE or max(width, depth) > _LONGEST_SIDE:
        raise InputError(
            f"That makes the floor {width:g} by {depth:g} m, and a side must be {_SHORTEST_SIDE:g} to "
            f"{_LONGEST_SIDE:g} m. Give lengths in metres."
        )
    return journal.with_floor(floor)


def with_places_moved(journal: Journal, floor: Floor, transform: Callable[[Point], Point]) -> Journal:
    """Return the journal with new coordinates for all that is on the floor. A bundle in the old ones is then void."""

    def move(point: Point) -> Point:
        return to_centimetres(transform(point))

    rooms = tuple(replace(room, polygon=tuple(map(move, room.polygon))) for room in floor.rooms)
    receivers = tuple(replace(receiver, at=move(receiver.at)) for receiver in floor.receivers)
    marks = tuple(replace(mark, at=move(mark.at)) if mark.floor == floor.number else mark for mark in journal.marks)
    journal = replace(journal, marks=marks, to_redo=(), skipped_places=(), is_bundle_void=True)
    return journal.with_floor(replace(floor, corner=move(floor.corner), rooms=rooms, receivers=receivers))
