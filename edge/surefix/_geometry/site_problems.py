"""Finds likely mistakes in a site file's rooms, such as a wrong unit. They give hints, and never errors."""

from collections.abc import Sequence

import numpy as np

from surefix._base import Floats
from surefix._geometry.frame import Frame
from surefix._geometry.site import Room

# A room seems to be in a smaller unit than metres only if it exceeds both of these limits. A 1 m cupboard given in
# centimetres measures 100, while a hall that is really 100 m long has a survey of a similar length.
_LONGEST_LIKELY_ROOM = 100.0  # metres
_MOST_TIMES_THE_SURVEY = 5.0
_NEAR_A_SPOT = 2.0  # metres; a usual distance between spots, so a narrow room between two is not blamed
_MOST_CORNERS_CHECKED = 500  # the search for a crossing takes the square of this
_MOST_NAMES = 5  # in one hint


def site_problems(rooms: Sequence[Room], spots: Floats, frame: Frame, *, has_floors: bool = True) -> list[str]:
    """Return a sentence or two, with the remedy, for each kind of mistake among the rooms.

    `spots` is (n, 3): x and y in the survey's coordinates, then the floor, which is read only if the survey
    `has_floors`. With no spots, only the outlines themselves are checked.
    """
    problems = []
    crossed = [room for room in rooms if _crosses_itself(room)]
    if crossed:
        problems.append(
            f"The outline of {_names(crossed)} crosses itself. List a room's corners in the order that you would "
            "walk round it."
        )
    if len(spots) == 0:
        return problems

    survey_length = _length(spots[:, :2], frame)
    longest_likely = max(_LONGEST_LIKELY_ROOM, _MOST_TIMES_THE_SURVEY * survey_length)
    oversized = [room for room in rooms if _length(np.array(room.polygon), frame) > longest_likely]
    if oversized:
        problems.append(_wrong_unit(oversized, survey_length, frame))
        # Rooms in the wrong unit also miss the survey, so the checks below would report the same mistake again.
        return problems

    missed = [room for room in rooms if not _is_surveyed(room, spots, frame, has_floors)]
    if missed and len(missed) == len(rooms):
        problems.append(_all_miss(rooms, spots, has_floors))
    elif missed:
        problems.append(
            f"No surveyed spot is in or near {_names(missed)}, so a device there will be placed somewhere else. "
            "Check the corners and the floor, or survey there."
        )
    return problems


def rooms_around(rooms: Sequence[Room], spots: Floats, frame: Frame) -> list[Room]:
    """Return the rooms that fit in one picture with the (n, 2 or more) surveyed spots.

    A room in the wrong unit or frame is left out. It lies so far off that drawing it would shrink the survey to a dot.
    """
    if len(spots) == 0:
        return list(rooms)
    points = spots[:, :2]
    reach = max(_LONGEST_LIKELY_ROOM / 2, 2 * _length(points, frame))
    centre = points.mean(axis=0)
    return [room for room in rooms if frame.distance(np.array(room.polygon), centre).max() <= reach]


def _crosses_itself(room: Room) -> bool:
    """Return whether two of the room's walls cross.

    Walls that only touch do not count, because an outline may be closed by repeating its first corner.
    """
    if len(room.polygon) > _MOST_CORNERS_CHECKED:
        return False
    starts = np.array(room.polygon)
    ends = np.roll(starts, -1, axis=0)
    straddles = _sides(starts, ends, starts) * _sides(starts, ends, ends) < 0
    return bool((straddles & straddles.T).any())


def _sides(starts: Floats, ends: Floats, points: Floats) -> Floats:
    """Return (walls, points) values that are positive left of a wall's line, negative right of it, and 0 on it."""
    walls = (ends - starts)[:, np.newaxis]
    offsets = points[np.newaxis] - starts[:, np.newaxis]
    return np.asarray(walls[..., 0] * offsets[..., 1] - walls[..., 1] * offsets[..., 0])


def _length(points: Floats, frame: Frame) -> float:
    """Return the longer side of the bounding box of (n, 2) points, in metres."""
    return float(np.ptp(frame.to_ground(points), axis=0).max())


def _is_surveyed(room: Room, spots: Floats, frame: Frame, has_floors: bool) -> bool:
    """Return whether any surveyed spot lies in or near the room."""
    if has_floors and room.floor is not None:
        spots = spots[spots[:, 2].round() == room.floor]
    points = spots[:, :2]
    corners = np.array(room.polygon)
    nearest_in_box = points.clip(corners.min(axis=0), corners.max(axis=0))
    candidates = points[frame.distance(points, nearest_in_box) <= _NEAR_A_SPOT]
    return bool((room.distances(candidates, frame) <= _NEAR_A_SPOT).any())


def _wrong_unit(rooms: Sequence[Room], survey_length: float, frame: Frame) -> str:
    """Return the hint for rooms that are far larger than the survey."""
    longest = max(_length(np.array(room.polygon), frame) for room in rooms)
    sizes = f"{_names(rooms)} would be up to {longest:,.0f} m long, and the survey is {survey_length:,.0f} m long"
    if frame.crs != "local":
        return f"The rooms are not in the survey's coordinates ({frame.crs}): {sizes}. Give their corners in those."
    fits_as_centimetres = longest / 100 <= 2 * survey_length
    unit, per_metre = ("centimetres", 100) if fits_as_centimetres else ("millimetres", 1000)
    return f"The rooms seem to be in {unit}: {sizes}. Divide their corners by {per_metre}, to give metres."


def _all_miss(rooms: Sequence[Room], spots: Floats, has_floors: bool) -> str:
    """Return the hint for a site file in which no room is near any surveyed spot."""
    surveyed_floors = sorted({round(floor) for floor in spots[:, 2].tolist()}) if has_floors else []
    if has_floors and not any(room.is_on(floor) for room in rooms for floor in surveyed_floors):
        floors = ", ".join(map(str, surveyed_floors))
        return f"The rooms miss the survey: none is on a surveyed floor ({floors}). Number the floors as it does."
    corners = np.concatenate([room.polygon for room in rooms])
    return (
        f"The rooms miss the survey: they lie within {_extent(corners)}, and its spots within {_extent(spots)}. "
        "Give the corners with the survey's origin, axes and unit."
    )


def _extent(points: Floats) -> str:
    """Return the points' ranges of x and y as text."""
    lowest = points.min(axis=0).round(5)
    highest = points.max(axis=0).round(5)
    return f"x {lowest[0]:.8g} to {highest[0]:.8g}, y {lowest[1]:.8g} to {highest[1]:.8g}"


def _names(rooms: Sequence[Room]) -> str:
    """Return the first few distinct room names as text, and say how many more there are."""
    names = list(dict.fromkeys(room.name for room in rooms))
    # repr keeps a line break in a name out of the log.
    listed = ", ".join(repr(name) for name in names[:_MOST_NAMES])
    unlisted = len(names) - _MOST_NAMES
    return f"{listed} and {unlisted} more" if unlisted > 0 else listed
