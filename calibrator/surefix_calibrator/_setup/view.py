"""Builds what the page is sent about the site and the measuring. Places are in metres, and times in seconds."""

from typing import Any

import numpy as np

from surefix_calibrator._setup.area import area_of, route_place
from surefix_calibrator._setup.journal import Floor, Goal, Kind
from surefix_calibrator._setup.live_view import hearing
from surefix_calibrator._setup.picture_edits import landmarks, unscaled_floor
from surefix_calibrator._setup.pieces import Piece
from surefix_calibrator._setup.progress import COVERED_ENOUGH, Progress
from surefix_calibrator._setup.session import Session
from surefix_calibrator._setup.walk_edits import LATER_ROUND
from surefix_calibrator._survey import FEWEST_RECEIVERS

_PLACES_AHEAD = 3  # of the route, that are drawn beyond the next
_SECONDS_TO_NEXT_RING = 4.0  # in a home, where the nearest ring is two or three metres away
_KINDS: tuple[Kind, ...] = ("spot", "walk", "stop", "check")


def survey_view(progress: Progress, floor: int | None) -> dict[str, Any]:
    """Return the floors, the taps and the progress. These change seldom. The user is looking at `floor`."""
    journal = progress.journal
    timing = progress.timing
    return {
        "tag": journal.tag,
        "feeds": journal.feeds,
        "georeference": journal.georeference,
        "floors": [_floor(one, progress) for one in journal.floors],
        "pieces": [_piece(piece, progress.warnings.get(piece)) for piece in progress.pieces],
        "last": progress.marks[-1] if progress.marks else None,
        "is_walking": journal.is_walking,
        "goals": {kind: _goal(progress.goal(kind, floor), progress) for kind in _KINDS},
        "route": _route_ahead(progress),
        "timing": {"averaging": timing.averaging, "spot": timing.seconds_at("spot"), "stop": timing.seconds_at("stop")},
        "covered": round(progress.covered_share, 2),
        "covered_wanted": COVERED_ENOUGH,
        "spots": progress.spots.usable,
        "spots_missing": progress.spots_missing,
        "is_surveyed": progress.is_surveyed,
        "has_model": progress.has_placed_receivers or progress.survey_teaches,
        "stops": _stops(progress),
        "check": _check(progress),
    }


def moment_view(session: Session) -> dict[str, Any]:
    """Return what changes from second to second, such as the countdown and who hears the tag."""
    now = session.clock()
    journal = session.journal
    return {
        "hearing": hearing(session, journal.tag or ""),
        "packet_rate": session.packet_rate.per_second(now),
        "packet_advice": session.packet_rate.advice(now, journal.feeds),
        "fewest_receivers": FEWEST_RECEIVERS,
        "seconds_to_stand": max(journal.marks[-1].until - now, 0.0) if journal.marks else 0.0,
        "problem": f"The tag's readings are not used: {session.doubt}." if session.doubt else session.recording.problem,
        "journal": journal.seed,  # tells this folder from another that was served at the same address
        "undoable": session.undoable,
    }


def _floor(floor: Floor, progress: Progress) -> dict[str, Any]:
    """Return what the page needs to draw one floor, and the cells of it that the survey has covered."""
    area = area_of(floor)
    covered = progress.covered.get(floor.number, np.zeros(len(area.cells), dtype=np.bool_))
    return {
        "number": floor.number,
        "corner": floor.corner,
        "size": floor.size,
        "picture": floor.picture,
        "is_scaled": floor.is_scaled,
        "rooms": floor.rooms,
        "replacement": floor.new_picture and unscaled_floor(floor.number, floor.new_picture),
        "landmarks": [landmark.words for landmark in landmarks(floor)] if floor.new_picture else [],
        "rooms_only": area.rooms_only,
        "square_metres": round(area.square_metres),
        "cell_size": area.cell_size.tolist(),
        "covered": area.cells[covered].round(2).tolist(),
    }


def _piece(piece: Piece, warning: str | None) -> dict[str, Any]:
    """Return what the page needs to draw one leg or stay."""
    return {
        "name": piece.name,
        "kind": piece.mark.kind,
        "floor": piece.mark.floor,
        "is_leg": piece.is_leg,
        "origin": piece.origin.id,
        "mark": piece.mark.id,
        "start": piece.origin.at,
        "end": piece.mark.at,
        "warning": warning,
    }


def _goal(goal: Goal | None, progress: Progress) -> dict[str, Any] | None:
    """Return what the page shows of the place to go to next, or None if there is none."""
    if goal is None:
        return None
    room = progress.room_name(goal.floor, goal.at)
    return {"floor": goal.floor, "at": goal.at, "is_redo": goal in progress.journal.to_redo, "room": room}


def _route_ahead(progress: Progress) -> list[dict[str, Any]]:
    """Return the check walk's next few places after the present goal. There are none while a redo is waiting."""
    journal = progress.journal
    if not progress.areas or journal.to_redo:
        return []
    steps = range(journal.route_step + 1, journal.route_step + 1 + _PLACES_AHEAD)
    places = [route_place(progress.areas, journal.seed, step) for step in steps]
    return [{"floor": floor, "at": at} for floor, at in places]


def _stops(progress: Progress) -> dict[str, Any]:
    """Return what the page shows of the round of stops: its progress, its rings and the time that is left."""
    journal = progress.journal
    seconds_each = progress.timing.seconds_at("stop") + _SECONDS_TO_NEXT_RING
    rooms = dict.fromkeys(room.name for floor in journal.floors for room in floor.rooms)
    return {
        "done": progress.stops,
        "wanted": journal.rings_wanted,
        "is_done": progress.stops_are_done,
        "rings": [{"floor": ring.floor, "at": ring.at} for ring in progress.rings],
        "seconds_left": len(progress.rings) * seconds_each,
        "later_round": {"stops": LATER_ROUND, "seconds": LATER_ROUND * seconds_each},
        "by_room": [{"name": room, "stops": progress.stops_by_room[room]} for room in rooms],
        "unringed_square_metres": round(progress.unringed_square_metres),
        "skipped": len(journal.skipped_rings),
    }


def _check(progress: Progress) -> dict[str, Any]:
    """Return what the page shows of the check walk: the share that is done, and the time that is left."""
    walked = min(progress.walked_share, 1.0)
    seconds_left = round((1 - walked) * progress.walking_wanted)
    return {"walked": walked, "seconds_left": seconds_left, "is_done": progress.is_walked}
