"""Edits of the survey and the check walk: taps as they happen, and corrections afterwards."""

import math

from msgspec.structs import replace

from surefix._base import InputError
from surefix_calibrator._setup.area import area_of
from surefix_calibrator._setup.edits import Edit, FloorNumber
from surefix_calibrator._setup.journal import Goal, Journal, Kind, Mark, Point
from surefix_calibrator._setup.pieces import Piece, walking_speed
from surefix_calibrator._setup.progress import Progress
from surefix_calibrator._setup.site_edits import place_on, scaled_floor

_MOST_MARKS = 3000  # some four hours of walking; the journal is written whole at each tap
_EARLY = 1.0  # seconds before a countdown's end, at which the page already shows it as over


class Tap(Edit, frozen=True, tag="tap"):
    """The user is at this place: to stand there if it is a spot, and otherwise on the way."""

    kind: Kind
    floor: FloorNumber
    at: Point

    def apply(self, progress: Progress, time: float) -> Journal:
        journal = progress.journal
        tag = journal.tag
        if tag is None:
            raise InputError("Choose the tag that you carry first, under Tag.")
        if len(journal.marks) >= _MOST_MARKS:
            raise InputError(f"A survey has at most {_MOST_MARKS:,} taps. Calibrate now, or delete some.")
        floor = scaled_floor(journal, self.floor)
        at = place_on(floor, self.at)
        last = journal.marks[-1] if journal.marks else None
        if last:
            time = max(time, last.time)
            journal = _left_for(journal, at, time)
        is_joined = bool(last and journal.is_walking and (last.kind, last.floor) == (self.kind, self.floor))
        mark = Mark(last.id + 1 if last else 1, self.kind, tag, self.floor, at, time, time, is_joined)
        if self.kind == "spot":
            mark = replace(mark, until=time + progress.timing.spot_seconds)

        goal = progress.goal(self.kind, self.floor)
        if goal and goal.floor == self.floor and math.dist(goal.at, at) <= area_of(floor).reach:
            journal = _past(goal, journal, progress, has_arrived=True)
            if goal.is_stop:
                mark = replace(mark, until=time + progress.timing.stop_seconds, is_waiting=True)
        return replace(journal, marks=(*journal.marks, mark), is_walking=self.kind != "spot")


class WalkOn(Edit, frozen=True, tag="walk_on"):
    """The user leaves a stop."""

    def apply(self, progress: Progress, time: float) -> Journal:
        journal = progress.journal
        if not journal.marks or not journal.marks[-1].is_waiting:
            return journal
        return _left_at(journal, time)


class Pause(Edit, frozen=True, tag="pause"):
    """The walk ends at its last tap, or the spot's recording ends now."""

    def apply(self, progress: Progress, time: float) -> Journal:
        journal = progress.journal
        if journal.marks:
            journal = _left_at(journal, min(time, journal.marks[-1].until))
        return replace(journal, is_walking=False)


class Skip(Edit, frozen=True, tag="skip"):
    """The user cannot get to the goal."""

    kind: Kind

    def apply(self, progress: Progress, time: float) -> Journal:
        goal = progress.goal(self.kind)
        return _past(goal, progress.journal, progress, has_arrived=False) if goal else progress.journal


class Move(Edit, frozen=True, tag="move"):
    """A tap was in the wrong place. The legs on both sides of it follow."""

    mark: int
    at: Point

    def apply(self, progress: Progress, time: float) -> Journal:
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
        piece = next((one for one in progress.pieces if (one.mark.id, one.is_leg) == (self.mark, self.is_leg)), None)
        if piece is None:
            raise InputError("That spot or leg is no longer there.")
        journal = progress.journal
        if self.redo:
            journal = replace(journal, to_redo=_goals_to_redo(piece), is_walking=False)
        if piece.is_leg:
            return _without_strays(_with_mark(journal, replace(piece.mark, is_joined=False)))
        return _without_strays(_without_stay(journal, piece.mark))


def _with_mark(journal: Journal, changed: Mark) -> Journal:
    return replace(journal, marks=tuple(changed if mark.id == changed.id else mark for mark in journal.marks))


def _left_at(journal: Journal, time: float) -> Journal:
    last = journal.marks[-1]
    return _with_mark(journal, replace(last, until=max(time, last.time), is_waiting=False))


def _left_for(journal: Journal, place: Point, arrival: float) -> Journal:
    """With the stay at the last mark ended, now that the user has arrived at another place."""
    last = journal.marks[-1]
    if last.kind == "spot" and arrival < last.until - _EARLY:
        raise InputError(f"Spot {last.id} is still being recorded. Stand still until it ends, or undo it.")
    if not last.is_waiting:
        return _left_at(journal, min(last.until, arrival))
    # Nobody said when the user left, so it is worked out from their usual speed.
    on_the_way = math.dist(last.at, place) / walking_speed(journal.marks)
    departure = arrival - on_the_way
    if departure < last.until <= arrival - on_the_way / 2:
        departure = last.until
    return _left_at(journal, departure)


def _past(goal: Goal, journal: Journal, progress: Progress, has_arrived: bool) -> Journal:
    """With the goal after this one."""
    if goal in journal.to_redo:
        return replace(journal, to_redo=tuple(other for other in journal.to_redo if other is not goal))
    if goal.kind != "check":
        return journal
    # This is settled before the next place is known, so the stops are spread as evenly as the places.
    stops_next = progress.wants_a_stop(coming=goal.is_stop) if has_arrived else goal.is_stop
    return replace(journal, route_step=journal.route_step + 1, stops_next=stops_next)


def _goals_to_redo(piece: Piece) -> tuple[Goal, ...]:
    mark = piece.mark
    if piece.is_leg:
        return Goal(mark.kind, mark.floor, piece.origin.at), Goal(mark.kind, mark.floor, mark.at)
    return (Goal(mark.kind, mark.floor, mark.at, is_stop=mark.kind == "check"),)


def _without_stay(journal: Journal, stay: Mark) -> Journal:
    """The leg that led there stays. The leg away has no start without the stay, and goes with it."""
    marks = list(journal.marks)
    number = marks.index(stay)
    marks[number] = replace(stay, until=stay.time, is_waiting=False)
    if stay is journal.marks[-1]:
        return replace(journal, marks=tuple(marks), is_walking=False)
    marks[number + 1] = replace(marks[number + 1], is_joined=False)
    return replace(journal, marks=tuple(marks))


def _without_strays(journal: Journal) -> Journal:
    """Without the marks that no longer start or end anything."""
    is_continued = [*(mark.is_joined for mark in journal.marks[1:]), journal.is_walking]
    pairs = zip(journal.marks, is_continued, strict=True)
    marks = tuple(mark for mark, goes_on in pairs if goes_on or mark.is_joined or mark.until > mark.time)
    return replace(journal, marks=marks)
