"""Counts how far the survey, the stops and the check walk have got, with the same code that `export` uses."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from msgspec.structs import replace

from surefix._base import Bools, Ints
from surefix._bundle import Settings
from surefix._certify import MIN_TRAINING_SPOTS, SurveySize
from surefix._geometry import Frame
from surefix._signals import receiver_key
from surefix_calibrator._evidence import table_evidence
from surefix_calibrator._setup.area import Area, area_of, route_place
from surefix_calibrator._setup.journal import Goal, Journal, Kind, Point
from surefix_calibrator._setup.pieces import UNHEARD, Piece, is_cut_short, pieces_of, rows_of, warning_about
from surefix_calibrator._setup.receivers import late_receivers
from surefix_calibrator._setup.rings import rings_to_visit
from surefix_calibrator._setup.timing import FeedTiming
from surefix_calibrator._survey import FEWEST_RECEIVERS, ReadingLog, Spot, SpotCount, count_spots
from surefix_calibrator._tables import Table

SIZE = SurveySize()
COVERED_ENOUGH = 0.9  # the rest is mostly under furniture
_AREA_ROUNDING = 0.03  # an area is counted in cells, so redrawing a wall may change it by this share
_POOL_SECONDS = 300.0  # of the latest readings, which show export how the feed reports
_FEWEST_SURVEYED = MIN_TRAINING_SPOTS + 2  # patches of a walk shift a little with the window


@dataclass(frozen=True)
class CheckCount:
    """Counts the evidence in a check walk."""

    stops: int = 0
    stretches: int = 0
    walked: float = 0.0  # seconds


class Progress:
    """Counts the evidence in the journal and the readings at `now`. Each figure is worked out when first asked for."""

    def __init__(self, journal: Journal, log: ReadingLog, timing: FeedTiming, now: float) -> None:
        self.journal = journal
        self.timing = timing
        self.marks = [mark for mark in journal.marks if mark.time >= journal.measured_since]
        self.pieces = pieces_of(self.marks)
        self.areas = [area_of(floor) for floor in journal.floors if floor.is_scaled]
        self._log = log
        self._now = now
        self._labelled: dict[Kind, tuple[Ints, list[Spot]]] = {}

    def labelled(self, kind: Kind) -> tuple[Ints, list[Spot]]:
        """Return the rows of the log that belong to this kind of tap, and their labels."""
        if kind not in self._labelled:
            pieces = [piece for piece in self.pieces if piece.mark.kind == kind and not piece.fault]
            self._labelled[kind] = self._rows_of(self._good_stops if kind == "stop" else pieces)
        return self._labelled[kind]

    def filed(self, kind: Kind) -> tuple[Ints, list[Spot]]:
        """Return the rows and labels to write into the file for this kind of tap.

        Export takes only one calibration file. So when a survey trains the model and the stops are done, the check
        walk's file holds the stops too.
        """
        if kind != "check" or not (self.survey_teaches and self.stops_are_done and self.has_readings("check")):
            return self.labelled(kind)
        stops = [replace(piece.mark, kind="check") for piece in self._good_stops]
        walk = [piece for piece in self.pieces if piece.mark.kind == "check" and not piece.fault]
        return self._rows_of(sorted([*walk, *(Piece(stop, stop) for stop in stops)], key=lambda piece: piece.start))

    def table(self, kind: Kind) -> Table | None:
        """Return this kind's readings as export would read them, or None if there are none."""
        rows, labels = self.labelled(kind)
        return self._log.table(rows, labels) if len(rows) else None

    def has_readings(self, kind: Kind) -> bool:
        """Return whether any reading belongs to this kind of tap."""
        _, labels = self.labelled(kind)
        return bool(labels)

    def pool(self) -> Ints:
        """Return the rows of the tag's latest readings."""
        rows = self._log.between(self.journal.tag or "", self.journal.measured_since, math.inf)
        times = self._log.times(rows)
        return np.asarray(rows[times >= times.max(initial=0) - _POOL_SECONDS])

    @cached_property
    def has_pool(self) -> bool:
        """Return whether the tag has been heard for long enough to show how the feed reports."""
        times = self._log.times(self.pool())
        return bool(len(times) and np.ptp(times) >= self.timing.seconds_at("spot"))

    def room_name(self, floor: int, place: Point) -> str | None:
        """Return the name of the room that holds the place."""
        level = self.journal.floor(floor)
        number = area_of(level).room_at(place)
        return None if number is None else level.rooms[number].name

    def is_new_receiver(self, name: str) -> bool:
        """Return whether the receiver joined after the measuring began, so that its readings are left out."""
        key = receiver_key(name)
        if key in self._late_receivers:
            return True
        return bool(self._certified_receivers) and key not in self._certified_receivers

    @property
    def has_placed_receivers(self) -> bool:
        """Return whether the plan has the rooms and receivers for a model that needs no survey."""
        has_rooms = any(floor.rooms for floor in self.journal.floors)
        return has_rooms and len(self.journal.receivers) >= FEWEST_RECEIVERS

    @cached_property
    def warnings(self) -> dict[Piece, str]:
        """Return what is wrong with each piece that has a fault."""
        found = {piece: warning_about(piece, self._log, self.timing, self._now) for piece in self.pieces}
        return {piece: warning for piece, warning in found.items() if warning}

    @cached_property
    def covered(self) -> dict[int, Bools]:
        """Return, by floor number, a mask of the cells that the survey has been near or that the user has skipped."""
        surveyed = [piece for piece in self.pieces if piece.mark.kind in ("walk", "spot") and self._counts(piece)]
        covered = {}
        for area in self.areas:
            legs = [(piece.origin.at, piece.mark.at) for piece in surveyed if piece.mark.floor == area.floor]
            legs += [(goal.at, goal.at) for goal in self.journal.skipped_places if goal.floor == area.floor]
            covered[area.floor] = area.covered(np.array(legs).reshape(-1, 2, 2))
        return covered

    @property
    def covered_share(self) -> float:
        """Return the share of the site that the survey has covered."""
        if not self.areas:
            return 0.0
        shares = [self.covered[area.floor].mean() for area in self.areas]
        return float(np.average(shares, weights=[area.square_metres for area in self.areas]))

    @cached_property
    def spots(self) -> SpotCount:
        """Return the count of the survey's independent spots."""
        tables = [self.table("spot"), self.table("walk")]
        return count_spots([table for table in tables if table])

    @cached_property
    def check(self) -> CheckCount:
        """Return the evidence in the check walk. Only a walk that an earlier release recorded has stops in it."""
        table = self.table("check")
        if table is None:
            return CheckCount()
        evidence = table_evidence(table, self._likely_settings(table), seed=0)
        stays = sum(not piece.is_leg and piece.mark.kind == "check" for piece in self.pieces)
        # A walk of only a few seconds is not recognised as a walk, so the places along it would be counted as stops.
        # The count is then limited to the stays that the user really made.
        stops = evidence.spots if evidence.walked else min(evidence.spots, stays)
        return CheckCount(stops, evidence.stretches, evidence.walked)

    @property
    def spots_missing(self) -> int:
        """Return how many more spots the survey needs to train a model."""
        return max(_FEWEST_SURVEYED - self.spots.usable, 0)

    @property
    def survey_teaches(self) -> bool:
        """Return whether the survey is large enough to train a model."""
        return not self.spots_missing

    @property
    def is_surveyed(self) -> bool:
        """Return whether the survey covers the site and is large enough to train a model."""
        return self.covered_share >= COVERED_ENOUGH and self.survey_teaches

    @property
    def walking_wanted(self) -> float:
        """Return the seconds that the check walk should last."""
        return max(self.timing.walking_seconds, self.journal.walking_asked)

    @property
    def walked_share(self) -> float:
        """Return how much of the check walk is done. It may pass 1."""
        by_time = self.check.walked / self.walking_wanted
        return min(by_time, self.check.stretches / SIZE.fewest_calibration_spots)

    @property
    def is_walked(self) -> bool:
        """Return whether the check walk is long enough to certify moving devices."""
        return self.walked_share >= 1

    @cached_property
    def stops(self) -> int:
        """Return how many finished stops count. Two at one place count once, as they do for export."""
        table = self.table("stop")
        at_rings = count_spots([table]).usable if table else 0
        return at_rings + (self.check.stops if self.survey_teaches else 0)

    @property
    def stops_are_done(self) -> bool:
        """Return whether the round of stops is finished."""
        return self.stops >= self.journal.rings_wanted

    @cached_property
    def rings(self) -> list[Goal]:
        """Return the rings that are still to be visited, the nearest first."""
        visits = [piece for piece in self.pieces if piece.mark.kind == "stop" and not is_cut_short(piece, self.timing)]
        under_way = sum(piece.end > self._now for piece in visits)
        visited = {piece.mark.ring for piece in visits if piece.mark.ring is not None}
        return rings_to_visit(self.areas, self.journal, visited, self.journal.rings_wanted - self.stops - under_way)

    @property
    def square_metres(self) -> float:
        """Return the area of the site, on all of its floors."""
        return sum(area.square_metres for area in self.areas)

    @property
    def unringed_square_metres(self) -> float:
        """Return the area that was added to the site after the stops began, and so was not sampled by them."""
        added = self.square_metres - self.journal.ringed_square_metres
        has_stops = any(mark.kind == "stop" for mark in self.marks)
        return added if has_stops and added > _AREA_ROUNDING * self.square_metres else 0.0

    @cached_property
    def stops_by_room(self) -> Counter[str | None]:
        """Return how many stops each room has had."""
        on_walk = [piece for piece in self.pieces if piece.mark.kind == "check" and not piece.is_leg]
        return Counter(self.room_name(piece.mark.floor, piece.mark.at) for piece in (*self._good_stops, *on_walk))

    @property
    def obstacle(self) -> str:
        """Return what to do next, for a site that cannot be calibrated yet."""
        if not self.has_placed_receivers and not self.survey_teaches:
            return "First draw the rooms and put three receivers or more on the plan, or else make a survey."
        return f"The stops are not finished: {self.stops} of {self.journal.rings_wanted} are done."

    def goal(self, kind: Kind, floor: int | None = None) -> Goal | None:
        """Return where the user should go next for this kind of tap, or None if there is nowhere to go.

        For the survey, `floor` is preferred as long as too little of it is covered.
        """
        if kind == "stop":
            return next(iter(self.rings), None)
        # A place to be recorded again comes first. Then comes the check walk's route, or a gap in the survey.
        for goal in self.journal.to_redo:
            if goal.kind == kind:
                return goal
        if not self.areas:
            return None
        if kind == "check":
            return Goal("check", *route_place(self.areas, self.journal.seed, self.journal.route_step))
        return self._gap_to_fill(kind, floor)

    @cached_property
    def _good_stops(self) -> list[Piece]:
        """Return the stops that have ended and have no warning."""
        stops = [piece for piece in self.pieces if piece.mark.kind == "stop"]
        return [piece for piece in stops if piece.end <= self._now and piece not in self.warnings]

    @cached_property
    def _heard(self) -> list[tuple[Piece, set[str]]]:
        """Return each piece, with the keys of the receivers that heard it."""
        rows = [self._log.between(piece.mark.device, *piece.heard_between(self.timing)) for piece in self.pieces]
        return list(zip(self.pieces, map(self._log.receiver_keys, rows), strict=True))

    @cached_property
    def _late_receivers(self) -> set[str]:
        return late_receivers(self._heard)

    @cached_property
    def _certified_receivers(self) -> set[str]:
        """Return the keys of the receivers that heard the tag during the taps on which the bundle was certified."""
        certified_at = self.journal.certified_at or -math.inf
        return {key for piece, keys in self._heard if piece.end <= certified_at for key in keys}

    def _rows_of(self, pieces: Sequence[Piece]) -> tuple[Ints, list[Spot]]:
        """Return the pieces' rows in the log and their labels, without the readings of receivers that joined late."""
        rows, labels = rows_of(pieces, self._log, self.timing, self.journal.has_floors)
        is_kept = ~self._log.is_from(rows, list(filter(self.is_new_receiver, self._log.receivers)))
        return rows[is_kept], list(compress(labels, is_kept))

    def _gap_to_fill(self, kind: Kind, floor: int | None) -> Goal | None:
        """Return the next unsurveyed place to visit, or None if there is none on the chosen floor.

        Floors that are not yet covered enough are chosen first, and among those `floor` is preferred.
        """

        def priority(area: Area) -> tuple[bool, bool]:
            return self.covered[area.floor].mean() >= COVERED_ENOUGH, area.floor != floor

        area = min(self.areas, key=priority)
        covered = self.covered[area.floor]
        if covered.all():
            return None
        last = next((mark for mark in reversed(self.journal.marks) if mark.floor == area.floor), None)
        on_foot = kind == "walk" and self.journal.is_walking
        return Goal(kind, area.floor, area.next_place(covered, last.at if last else None, on_foot))

    def _counts(self, piece: Piece) -> bool:
        """Return whether the piece counts towards the area that the survey has covered.

        A piece that only a few receivers heard still counts. Otherwise the user would be sent back there again and
        again.
        """
        return not piece.fault and self.warnings.get(piece) != UNHEARD

    def _likely_settings(self, table: Table) -> Settings:
        """Return a forecast of the next bundle's settings, with just enough filled in to count the evidence."""
        receivers = table.content.receivers
        cadence = self.timing.cadence
        return Settings(
            receivers=receivers,
            frame=Frame.around(table.content.labels.position, "local"),
            floors=(),
            window=cadence.window,
            not_heard=(),
            min_heard=min(FEWEST_RECEIVERS, len(receivers)),
            max_heard=len(receivers),
            max_mean_rssi=0.0,
            hold=cadence.hold,
            lag=cadence.lag,
        )
