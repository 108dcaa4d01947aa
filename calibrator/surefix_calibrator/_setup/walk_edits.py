"""Edits of the survey, the stops and the check walk: taps as they happen, and corrections afterwards."""

import math
from typing import Literal

from msgspec.structs import replace

from surefix._base import InputError
from surefix_calibrator._setup.area import area_of
from surefix_calibrator._setup.edits import Edit, FloorNumber
from surefix_calibrator._setup.journal import FIRST_ROUND, Goal, Journal, Kind, Mark, Point
from surefix_calibrator._setup.pieces import Piece
from surefix_calibrator._setup.progress import Progress
from surefix_calibrator._setup.site_edits import place_on, scaled_floor

LATER_ROUND = 16  # stops; with about so many more, the test allows one more of them to lie outside its circle
_MOST_MARKS = 3000  # some four hours of walking; the journal is written whole at each tap
_EARLY = 1.0  # seconds before a countdown's end, at which the page already shows it as over


class Tap(Edit, frozen=True, tag="tap"):
    """Mark that the user is at this place. At a spot or a stop they then stand still, and otherwise they walk on."""

    kind: Kind
    floor: FloorNumber
    at: Point

    def apply(self, progress: Progress, time: float) -> Journal:
        """Add the tap to the journal, and tick off any ring that it is near.

        The tap ends any stay that is still running. During a walk it is joined to the tap before, which makes a leg.
        """
        journal = progress.journal
        tag = journal.tag
        if tag is None:
            raise InputError("Choose the tag that you carry first, under Tag.")
        if len(journal.marks) >= _MOST_MARKS:
            raise InputError(f"A survey has at most {_MOST_MARKS:,} taps. Calibrate now, or delete some.")
        floor = scaled_floor(journal, self.floor)
        at = place_on(floor, self.at)
        # End the last tap's stay, and make the new mark.
        last = journal.marks[-1] if journal.marks else None
        if last:
            time = max(time, last.time)
            journal = _with_last_stay_ended(journal, time)
        is_joined = bool(last and journal.is_walking and (last.kind, last.floor) == (self.kind, self.floor))
        mark = Mark(
            id=last.id + 1 if last else 1,
            kind=self.kind,
            device=tag,
            floor=self.floor,
            at=at,
            time=time,
            until=time,
            is_joined=is_joined,
        )
        is_stay = self.kind in ("spot", "stop")
        if is_stay:
            mark = replace(mark, until=time + progress.timing.seconds_at(self.kind))

        # A goal is a place that the page sent the user to. A stop's goals are the rings drawn on the plan.
        goals = progress.rings if self.kind == "stop" else [progress.goal(self.kind, self.floor)]
        on_this_floor = [goal for goal in goals if goal and goal.floor == self.floor]
        reached_goals = [goal for goal in on_this_floor if math.dist(goal.at, at) <= area_of(floor).reach]
        if self.kind == "stop":
            # A stop must be at a ring, and ticks off the nearest one.
            if not reached_goals:
                raise InputError("A stop has to be at a ring. If you cannot get to this one, skip it.")
            nearest = min(reached_goals, key=lambda goal: math.dist(goal.at, at))
            mark = replace(mark, ring=nearest.ring)
            # The first stop records how large the site was when its rings were drawn.
            if not any(earlier.kind == "stop" for earlier in progress.marks):
                journal = replace(journal, ringed_square_metres=progress.square_metres)
        elif reached_goals:
            # Any other tap passes the goal that it reached, so that the next goal comes up.
            journal = _past(reached_goals[0], journal)
        return replace(journal, marks=(*journal.marks, mark), is_walking=not is_stay)


class Pause(Edit, frozen=True, tag="pause"):
    """End the walk at its last tap, or end the spot's recording now."""

    def apply(self, progress: Progress, time: float) -> Journal:
        """End the walk, and cut short any stay that is still running."""
        journal = progress.journal
        if journal.marks:
            journal = _left_at(journal, min(time, journal.marks[-1].until))
        return replace(journal, is_walking=False)


class Skip(Edit, frozen=True, tag="skip"):
    """Pass over the next ring, because the user cannot get there."""

    kind: Kind
    floor: FloorNumber = 0

    def apply(self, progress: Progress, time: float) -> Journal:
        """Pass over the place that the user was sent to, so that the next one comes up."""
        journal = progress.journal
        goal = progress.goal(self.kind, self.floor)
        if goal is None:
            return journal
        if len(journal.skipped_rings) + len(journal.skipped_places) >= _MOST_MARKS:
            raise InputError(f"At most {_MOST_MARKS:,} rings can be skipped. Draw rooms that leave those places out.")
        # A ring or a gap in the survey is noted as skipped. A place to redo or on the check walk is just passed.
        if goal.ring is not None:
            return replace(journal, skipped_rings=(*journal.skipped_rings, goal.ring))
        if goal.kind != "check" and goal not in journal.to_redo:
            return replace(journal, skipped_places=(*journal.skipped_places, goal))
        return _past(goal, journal)


class Improve(Edit, frozen=True, tag="improve"):
    """Draw another round of rings."""

    def apply(self, progress: Progress, time: float) -> Journal:
        """Ask for another round of stops, if the present round is done."""
        if not progress.stops_are_done:
            return progress.journal
        return replace(progress.journal, rings_wanted=progress.stops + LATER_ROUND)


class Restart(Edit, frozen=True, tag="restart"):
    """Throw away the stops or the check walk, and begin again at new places."""

    kind: Literal["stop", "check"]

    def apply(self, progress: Progress, time: float) -> Journal:
        """Remove the taps of this kind, and move on to fresh rings or to the route's next place."""
        journal = progress.journal
        if self.kind == "stop":
            journal = with_fresh_rings(journal)
        else:
            journal = replace(journal, route_step=journal.route_step + 1, walking_asked=0.0)
        marks = tuple(mark for mark in journal.marks if mark.kind != self.kind)
        return replace(journal, marks=marks, is_walking=False, to_redo=())


class Move(Edit, frozen=True, tag="move"):
    """Move a tap that was in the wrong place. The legs on both sides of it follow."""

    mark: int
    at: Point

    def apply(self, progress: Progress, time: float) -> Journal:
        """Move the mark to the new place. Raises InputError if the mark is gone."""
        journal = progress.journal
        for mark in journal.marks:
            if mark.id == self.mark:
                return _with_mark(journal, replace(mark, at=place_on(journal.floor(mark.floor), self.at)))
        raise InputError("That spot or leg is no longer there.")


class Delete(Edit, frozen=True, tag="delete"):
    """Take out the leg to a mark, or the stay at it. With `redo`, the user is sent there again."""

    mark: int
    is_leg: bool
    redo: bool = False

    def apply(self, progress: Progress, time: float) -> Journal:
        """Remove the leg or the stay, and any marks that are then unused. Raises InputError if it is gone."""
        piece = next((one for one in progress.pieces if (one.mark.id, one.is_leg) == (self.mark, self.is_leg)), None)
        if piece is None:
            raise InputError("That spot or leg is no longer there.")
        journal = progress.journal
        if self.redo:
            journal = replace(journal, to_redo=_goals_to_redo(piece), is_walking=False)
        if piece.is_leg:
            return _without_strays(_with_mark(journal, replace(piece.mark, is_joined=False)))
        return _without_strays(_without_stay(journal, piece.mark))


def with_fresh_rings(journal: Journal) -> Journal:
    """Return the journal with a first round of rings that have not been used before."""
    used = [*journal.skipped_rings, *(mark.ring for mark in journal.marks if mark.ring is not None)]
    first_ring = max(used, default=journal.first_ring) + 1
    return replace(journal, first_ring=first_ring, rings_wanted=FIRST_ROUND, skipped_rings=(), milestones=())


def _with_mark(journal: Journal, changed: Mark) -> Journal:
    return replace(journal, marks=tuple(changed if mark.id == changed.id else mark for mark in journal.marks))


def _left_at(journal: Journal, time: float) -> Journal:
    """Return the journal with the last tap's stay ending at `time`."""
    last = journal.marks[-1]
    return _with_mark(journal, replace(last, until=max(time, last.time), is_waiting=False))


def _with_last_stay_ended(journal: Journal, arrival: float) -> Journal:
    """Return the journal with the last tap's stay ended by `arrival`, the time of the next tap.

    Raises InputError if the last tap is a spot or a stop that is still being recorded.
    """
    last = journal.marks[-1]
    if last.kind in ("spot", "stop") and arrival < last.until - _EARLY:
        name = Piece(last, last).name
        raise InputError(f"{name} is still being recorded. Stand still until it ends, or undo it.")
    return _left_at(journal, min(last.until, arrival))


def _past(goal: Goal, journal: Journal) -> Journal:
    """Return the journal with this goal marked as passed, so that the next goal comes up."""
    if goal in journal.to_redo:
        return replace(journal, to_redo=tuple(other for other in journal.to_redo if other is not goal))
    if goal.kind != "check":
        return journal
    return replace(journal, route_step=journal.route_step + 1)


def _goals_to_redo(piece: Piece) -> tuple[Goal, ...]:
    """Return the places that the user must visit to record a deleted piece again."""
    mark = piece.mark
    if piece.is_leg:
        return Goal(mark.kind, mark.floor, piece.origin.at), Goal(mark.kind, mark.floor, mark.at)
    # A deleted stop needs no goal, because its ring counts as unvisited again.
    return (Goal(mark.kind, mark.floor, mark.at),) if mark.kind == "spot" else ()


def _without_stay(journal: Journal, stay: Mark) -> Journal:
    """Return the journal without a stay, and without the leg away from it, which then has no start."""
    marks = list(journal.marks)
    number = marks.index(stay)
    marks[number] = replace(stay, until=stay.time, is_waiting=False)
    if stay is journal.marks[-1]:
        return replace(journal, marks=tuple(marks), is_walking=False)
    marks[number + 1] = replace(marks[number + 1], is_joined=False)
    return replace(journal, marks=tuple(marks))


def _without_strays(journal: Journal) -> Journal:
    """Return the journal without the marks that no longer start or end anything."""
    is_continued = [*(mark.is_joined for mark in journal.marks[1:]), journal.is_walking]
    pairs = zip(journal.marks, is_continued, strict=True)
    marks = tuple(mark for mark, goes_on in pairs if goes_on or mark.is_joined or mark.until > mark.time)
    return replace(journal, marks=marks)
