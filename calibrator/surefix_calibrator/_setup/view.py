"""What the page is sent. Places are in metres, and times are seconds from now."""

from typing import Any

import numpy as np

from surefix_calibrator._setup.area import area_of, route_place
from surefix_calibrator._setup.journal import Floor, Goal, Kind
from surefix_calibrator._setup.pieces import Piece, walking_speed
from surefix_calibrator._setup.progress import COVERED_ENOUGH, STOPS_WANTED, Progress
from surefix_calibrator._setup.session import Session
from surefix_calibrator._survey import FEWEST_RECEIVERS

_PLACES_AHEAD = 3  # of the route, that are drawn beyond the next
_ROUNDS_HEARD = 2.5  # a receiver that has missed more reports than this no longer hears the tag
_KINDS: tuple[Kind, ...] = ("spot", "walk", "check")


def survey_view(progress: Progress, floor: int | None) -> dict[str, Any]:
    """What changes only with an edit, or with the readings for one. The user is looking at `floor`."""
    journal = progress.journal
    timing = progress.timing
    return {
        "tag": journal.tag,
        "feeds": journal.feeds,
        "georeference": journal.georeference,
        "floors": [_floor(one, progress) for one in journal.floors],
        "pieces": [_piece(piece, progress.warnings.get(piece)) for piece in progress.pieces],
        "last": journal.marks[-1] if journal.marks else None,
        "is_walking": journal.is_walking,
        "goals": {kind: _goal(progress.goal(kind, floor), progress) for kind in _KINDS},
        "route": _route_ahead(progress),
        "timing": {"averaging": timing.averaging, "spot": timing.spot_seconds, "stop": timing.stop_seconds},
        "covered": round(progress.covered_share, 2),
        "covered_wanted": COVERED_ENOUGH,
        "spots": progress.spots.usable,
        "spots_missing": progress.spots_missing,
        "is_surveyed": progress.is_surveyed,
        "check": _check(progress),
    }


def moment_view(session: Session) -> dict[str, Any]:
    """What changes from second to second."""
    now = session.clock()
    journal = session.journal
    since = now - _ROUNDS_HEARD * session.progress.timing.period
    return {
        "hearing": session.census.hearing(journal.tag or "", since),
        "fewest_receivers": FEWEST_RECEIVERS,
        "seconds_to_stand": max(journal.marks[-1].until - now, 0.0) if journal.marks else 0.0,
        "problem": f"The tag's readings are not used: {session.doubt}." if session.doubt else session.recording.problem,
        "journal": journal.seed,  # tells this folder from another that was served at the same address
        "undoable": session.undoable,
    }


def _floor(floor: Floor, progress: Progress) -> dict[str, Any]:
    area = area_of(floor)
    covered = progress.covered.get(floor.number, np.zeros(len(area.cells), dtype=np.bool_))
    return {
        "number": floor.number,
        "corner": floor.corner,
        "size": floor.size,
        "picture": floor.picture,
        "is_scaled": floor.is_scaled,
        "rooms": floor.rooms,
        "rooms_only": area.rooms_only,
        "square_metres": round(area.square_metres),
        "cell_size": area.cell_size.tolist(),
        "covered": area.cells[covered].round(2).tolist(),
    }


def _piece(piece: Piece, warning: str | None) -> dict[str, Any]:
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
    if goal is None:
        return None
    floor = progress.journal.floor(goal.floor)
    room = area_of(floor).room_at(goal.at)
    return {
        "floor": goal.floor,
        "at": goal.at,
        "is_stop": goal.is_stop,
        "is_redo": goal in progress.journal.to_redo,
        "room": None if room is None else floor.rooms[room].name,
    }


def _route_ahead(progress: Progress) -> list[dict[str, Any]]:
    journal = progress.journal
    if not progress.areas or journal.to_redo:
        return []
    steps = range(journal.route_step + 1, journal.route_step + 1 + _PLACES_AHEAD)
    places = [route_place(progress.areas, journal.seed, step) for step in steps]
    return [{"floor": floor, "at": at} for floor, at in places]


def _check(progress: Progress) -> dict[str, Any]:
    timing = progress.timing
    walked = min(progress.walked_share, 1.0)
    stops_left = max(STOPS_WANTED - progress.check.stops, 0)
    # Two places drawn at random in a square lie about half its side apart.
    leg_metres = max((area.square_metres for area in progress.areas), default=0) ** 0.5 / 2
    between_stops = stops_left * leg_metres / walking_speed(progress.journal.marks)
    walking_left = max((1 - walked) * progress.walking_wanted + stops_left * timing.cadence.lag, between_stops)
    return {
        "stops": progress.check.stops,
        "stops_wanted": STOPS_WANTED,
        "walked": walked,
        "seconds_left": round(walking_left + stops_left * timing.stop_seconds),
        "is_done": progress.is_checked,
    }
