"""Turns taps into labelled readings. A piece is a stay at one mark, or a straight leg between two marks.

A report on an averaging feed tells of where the tag was some seconds before, so the survey labels it with that
place. The check walk labels it with where the tag truly is, because that is where a circle must hold.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median

import numpy as np

from surefix._base import Ints
from surefix_calibrator._setup.journal import Mark
from surefix_calibrator._setup.timing import FeedTiming
from surefix_calibrator._survey import FEWEST_RECEIVERS, ReadingLog, Spot

UNHEARD = "No receiver heard the tag."

_USUAL_SPEED = 0.8  # m/s; a stroll with a phone in hand
_LEGS_TO_JUDGE = 5  # with fewer, the walker's own speed is not known
_TOP_SPEED = 3.0  # m/s
_TAP_SLACK = 0.8  # metres by which two taps at one place may differ
_DAWDLE = 2.0  # a leg may take this many times as long as usual,
_PAUSE = 4.0  # and this many seconds more, before its labels are in doubt
_LONGEST_STAY = 120.0  # seconds; a phone that slept for longer may have been carried off and back
# Reception is judged over at least this many scans, since a short piece may have no report of its own.
_SCANS_JUDGED = 2


@dataclass(frozen=True)
class Piece:
    """Describes a leg of a walk from `origin` to `mark`, or a stay at `mark` if the two are the same."""

    origin: Mark
    mark: Mark
    fault: str | None = None  # why it is left out

    @property
    def is_leg(self) -> bool:
        """Return whether the piece is a walk between two marks."""
        return self.origin is not self.mark

    @property
    def start(self) -> float:
        """When the user began the piece."""
        return self.origin.until if self.is_leg else self.mark.time

    @property
    def end(self) -> float:
        """When the user ended the piece."""
        return self.mark.time if self.is_leg else min(self.mark.until, self.mark.time + _LONGEST_STAY)

    @property
    def metres(self) -> float:
        """Return the length of the leg, or 0 for a stay."""
        return math.dist(self.origin.at, self.mark.at)

    @property
    def name(self) -> str:
        """Return what the page calls the piece."""
        if self.mark.kind in ("spot", "stop"):
            return f"{self.mark.kind.capitalize()} {self.mark.id}"
        if self.mark.kind == "walk":
            return f"Leg {self.mark.id}"
        return f"Check {'leg' if self.is_leg else 'stop'} {self.mark.id}"

    def heard_between(self, timing: FeedTiming) -> tuple[float, float]:
        """Return the first and the last time at which a report that belongs to the piece arrives."""
        # A feed that averages reports late. A stay skips the reports that include the walk there, and a survey leg is
        # shifted by half the averaging time. The check walk is taken as it came.
        if self.mark.kind == "check":
            return self.start, self.end
        if self.mark.kind in ("spot", "stop"):
            return self.start + timing.averaging, self.end
        return self.start + timing.averaging / 2, self.end + timing.averaging / 2


def pieces_of(marks: Sequence[Mark]) -> list[Piece]:
    """Return the marks' pieces in time order. A leg that cannot have been walked evenly has a `fault`."""
    speed = walking_speed(marks)
    legs = [replace(leg, fault=_fault(leg, speed)) for leg in _legs(marks)]
    stays = [Piece(mark, mark) for mark in marks if mark.until > mark.time]
    return sorted([*legs, *stays], key=lambda piece: (piece.mark.id, not piece.is_leg))


def walking_speed(marks: Sequence[Mark]) -> float:
    """Return the user's usual metres a second."""
    speeds = [leg.metres / (leg.end - leg.start) for leg in _legs(marks) if _is_a_real_step(leg)]
    return median(speeds) if len(speeds) >= _LEGS_TO_JUDGE else _USUAL_SPEED


def rows_of(pieces: Sequence[Piece], log: ReadingLog, timing: FeedTiming, has_floors: bool) -> tuple[Ints, list[Spot]]:
    """Return the pieces' rows in the log, and the label of each."""
    parts: list[Ints] = [np.empty(0, dtype=np.intp)]
    labels: list[Spot] = []
    for piece in pieces:
        start, end = piece.heard_between(timing)
        rows = log.between(piece.mark.device, start, end)
        share = (log.times(rows) - start) / (end - start)
        origin = np.array(piece.origin.at)
        places = (origin + share[:, None] * (np.array(piece.mark.at) - origin)).round(3)
        floor = piece.mark.floor if has_floors else None
        name = f"{piece.mark.kind}-{piece.mark.id}" if piece.mark.kind in ("spot", "stop") else ""
        parts.append(rows)
        labels += [Spot(x, y, floor, name) for x, y in places.tolist()]
    return np.concatenate(parts), labels


def warning_about(piece: Piece, log: ReadingLog, timing: FeedTiming, now: float) -> str | None:
    """Return what is wrong with the piece, as far as can be told at `now`."""
    if piece.fault:
        return piece.fault
    if is_cut_short(piece, timing):
        return (
            f"It lasted {piece.end - piece.start:.0f} s of the {timing.seconds_at(piece.mark.kind):.0f} that it needs."
        )
    return _reception_warning(piece, log, timing, now)


def is_cut_short(piece: Piece, timing: FeedTiming) -> bool:
    """Return whether the piece is a stay that ended too soon."""
    shortest = min(timing.seconds_at(piece.mark.kind) - timing.period, _LONGEST_STAY)
    return not piece.is_leg and piece.end - piece.start < shortest


def _reception_warning(piece: Piece, log: ReadingLog, timing: FeedTiming, now: float) -> str | None:
    """Return a warning if too few receivers heard the tag during the piece. Return None if it is too early to say."""
    start, end = piece.heard_between(timing)
    shortest = _SCANS_JUDGED * timing.period
    if now < min(end, start + shortest):
        return None
    heard = log.count_receivers(log.between(piece.mark.device, min(start, end - shortest), end))
    if heard == 0:
        return UNHEARD
    if heard < FEWEST_RECEIVERS:
        return f"Only {heard} receiver{'s' * (heard > 1)} heard the tag, and a fix needs {FEWEST_RECEIVERS}."
    return None


def _legs(marks: Sequence[Mark]) -> Iterator[Piece]:
    return (Piece(origin, mark) for origin, mark in pairwise(marks) if mark.is_joined)


def _is_a_real_step(leg: Piece) -> bool:
    return leg.metres > _TAP_SLACK and leg.end > leg.start


def _fault(leg: Piece, speed: float) -> str | None:
    """Return why a leg is left out, if it was too fast or too slow for the user's usual `speed` in m/s."""
    seconds = leg.end - leg.start
    took = f"{leg.metres:.1f} m in {seconds:.0f} s"
    if seconds <= 0 or leg.metres > _TOP_SPEED * seconds + _TAP_SLACK:
        return f"Left out: {took} is too fast for a walk."
    longest = _LONGEST_STAY if leg.metres <= _TAP_SLACK else _DAWDLE * leg.metres / speed + _PAUSE
    if seconds > longest:
        return f"Left out: {took} looks like a pause or a missed turn."
    return None
