"""How the survey and the check walk stand, counted by the code that `export` will count them with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from surefix._base import Bools, Ints
from surefix._bundle import Settings
from surefix._certify import MIN_TRAINING_SPOTS, SurveySize
from surefix._geometry import Frame
from surefix_calibrator._evidence import table_evidence
from surefix_calibrator._setup.area import Area, area_of, route_place
from surefix_calibrator._setup.journal import Goal, Journal, Kind
from surefix_calibrator._setup.pieces import UNHEARD, Piece, pieces_of, rows_of, warning_about
from surefix_calibrator._setup.timing import FeedTiming
from surefix_calibrator._survey import FEWEST_RECEIVERS, ReadingLog, Spot, SpotCount, count_spots
from surefix_calibrator._tables import Table

SIZE = SurveySize()
STOPS_WANTED = SIZE.fewest_calibration_spots + 1  # one to spare, for a stop that the survey's receivers miss
COVERED_ENOUGH = 0.9  # the rest is mostly under furniture
_STOPS_LEAD = 0.05  # about what the leg just walked, and the next, will add to the walk's share
_FEWEST_SURVEYED = MIN_TRAINING_SPOTS + 2  # patches of a walk shift a little with the window


@dataclass(frozen=True)
class CheckCount:
    """The evidence in a check walk."""

    stops: int = 0
    stretches: int = 0
    walked: float = 0.0  # seconds


class Progress:
    """What the journal and the readings add up to at `now`. Each figure is worked out once, when it is asked for."""

    def __init__(self, journal: Journal, log: ReadingLog, timing: FeedTiming, now: float) -> None:
        self.journal = journal
        self.timing = timing
        self.pieces = pieces_of(journal.marks)
        self.areas = [area_of(floor) for floor in journal.floors if floor.is_scaled]
        self._log = log
        self._now = now
        self._labelled: dict[Kind, tuple[Ints, list[Spot]]] = {}

    def labelled(self, kind: Kind) -> tuple[Ints, list[Spot]]:
        """The rows of the log that go into this kind's file, and their labels."""
        if kind not in self._labelled:
            pieces = [piece for piece in self.pieces if piece.mark.kind == kind and not piece.fault]
            self._labelled[kind] = rows_of(pieces, self._log, self.timing, self.journal.has_floors)
        return self._labelled[kind]

    def has_readings(self, kind: Kind) -> bool:
        _, labels = self.labelled(kind)
        return bool(labels)

    @cached_property
    def warnings(self) -> dict[Piece, str]:
        found = {piece: warning_about(piece, self._log, self.timing, self._now) for piece in self.pieces}
        return {piece: warning for piece, warning in found.items() if warning}

    @cached_property
    def covered(self) -> dict[int, Bools]:
        """By floor, whether the survey has been near each cell of its area."""
        surveyed = [piece for piece in self.pieces if piece.mark.kind != "check" and self._counts(piece)]
        covered = {}
        for area in self.areas:
            legs = [(piece.origin.at, piece.mark.at) for piece in surveyed if piece.mark.floor == area.floor]
            covered[area.floor] = area.covered(np.array(legs).reshape(-1, 2, 2))
        return covered

    @property
    def covered_share(self) -> float:
        if not self.areas:
            return 0.0
        shares = [self.covered[area.floor].mean() for area in self.areas]
        return float(np.average(shares, weights=[area.square_metres for area in self.areas]))

    @cached_property
    def spots(self) -> SpotCount:
        tables = [self._table("spot"), self._table("walk")]
        return count_spots([table for table in tables if table])

    @cached_property
    def check(self) -> CheckCount:
        table = self._table("check")
        if table is None:
            return CheckCount()
        evidence = table_evidence(table, self._likely_settings(table), seed=0)
        stays = sum(not piece.is_leg and piece.mark.kind == "check" for piece in self.pieces)
        # A walk of a few seconds is not yet known for one, and its patches would pass for stops.
        stops = evidence.spots if evidence.walked else min(evidence.spots, stays)
        return CheckCount(stops, evidence.stretches, evidence.walked)

    @property
    def spots_missing(self) -> int:
        """How many more the survey needs to teach a model."""
        return max(_FEWEST_SURVEYED - self.spots.usable, 0)

    @property
    def is_surveyed(self) -> bool:
        return self.covered_share >= COVERED_ENOUGH and not self.spots_missing

    @property
    def walking_wanted(self) -> float:
        """Seconds."""
        return max(self.timing.walking_seconds, self.journal.walking_asked)

    @property
    def walked_share(self) -> float:
        by_time = self.check.walked / self.walking_wanted
        return min(by_time, self.check.stretches / SIZE.fewest_calibration_spots)

    @property
    def is_checked(self) -> bool:
        return self.check.stops >= STOPS_WANTED and self.walked_share >= 1

    @property
    def uses_check(self) -> bool:
        """Whether the check walk can certify anything yet."""
        fewest = SIZE.fewest_calibration_spots
        if self.check.stops >= fewest:
            return True
        return self.check.stretches >= fewest and self.spots.certifies(SIZE)

    @property
    def obstacle(self) -> str | None:
        """Why nothing can be certified yet, if that is so."""
        if self.spots_missing:
            return f"The survey is too short: it needs about {self.spots_missing} more spots, or a longer walk."
        if self.uses_check or self.spots.certifies(SIZE):
            return None
        return f"The check walk is not finished: it has {self.check.stops} of {STOPS_WANTED} stops."

    def wants_a_stop(self, coming: bool) -> bool:
        """Whether the route's next place is to be a stop, so that its stops and its walking are done together.

        `coming` says that one stop has begun, and is not counted yet.
        """
        stops = self.check.stops + coming
        return stops / STOPS_WANTED <= self.walked_share + _STOPS_LEAD

    def goal(self, kind: Kind, floor: int | None = None) -> Goal | None:
        """Where to go next. The survey's goal is on `floor` if that still has a gap."""
        for goal in self.journal.to_redo:
            if goal.kind == kind:
                return goal
        if not self.areas:
            return None
        if kind == "check":
            place = route_place(self.areas, self.journal.seed, self.journal.route_step)
            return Goal("check", *place, self.journal.stops_next)
        return self._gap_to_fill(kind, floor)

    def _gap_to_fill(self, kind: Kind, floor: int | None) -> Goal | None:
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
        """A weakly heard piece counts, or the user would be sent back there for ever."""
        return not piece.fault and self.warnings.get(piece) != UNHEARD

    def _table(self, kind: Kind) -> Table | None:
        rows, labels = self.labelled(kind)
        return self._log.table(rows, labels) if len(rows) else None

    def _likely_settings(self, table: Table) -> Settings:
        """Those of the bundle to come, as far as they decide what counts as evidence."""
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
