"""Measures published fixes against where the devices truly were at each fix's time."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from surefix._base import Array, Bools, Floats, InputError, Ints
from surefix._bundle import percent
from surefix._geometry import Frame, Site, find_spots
from surefix._locate.fix import Fix, FixRecord
from surefix._locate.room_evaluation import RoomGroup, by_room, mean_or_none, room_group, true_rooms
from surefix._signals import Labels

_Z_95 = 1.96
_MOST_GROUPS = 50


@dataclass(frozen=True)
class Group:
    """Holds the figures for the placed scans of one floor, one device or one kind of motion."""

    scans: int
    coverage: float
    mean_radius: float


@dataclass(frozen=True)
class Evaluation:
    """Says how fixes compare with the true positions. Errors and radii are in metres.

    Coverage is over the scans that got a position, unless it says certified.
    """

    scans: int
    answered: int
    spots: int
    mean_error: float
    median_error: float
    p90_error: float
    floor_hit_rate: float | None
    mean_radius: float
    coverage: float
    coverage_interval: tuple[float, float]
    promised_coverage: float
    by_floor: dict[str, Group]
    by_device: dict[str, Group]
    by_motion: dict[str, Group]  # as it was judged: "moving" or "still"
    certified: int
    certified_coverage: float | None
    certified_radius: float | None
    floors_coverage: float | None  # how often the true floor was among the certified `floors`
    # These need a site file with rooms:
    room_hit_rate: float | None = None  # how often `room` was right
    rooms_coverage: float | None = None  # how often the true room was among the `certified_rooms`
    one_room_share: float | None = None  # how often those were a single room
    by_room: dict[str, RoomGroup] = field(default_factory=dict)  # by true room; "" is a place in no room

    def in_words(self) -> str:
        """Return the figures for a person to read, in several lines."""
        low, high = self.coverage_interval
        lines = [
            f"Scans:    {self.scans:,}, of which {self.answered:,} got a position, at {self.spots:,} spots",
            f"Error:    mean {self.mean_error:.2f} m, median {self.median_error:.2f} m, "
            f"90% within {self.p90_error:.2f} m",
        ]
        if self.floor_hit_rate is not None:
            in_set = "" if self.floors_coverage is None else f", and among `floors` for {self.floors_coverage:.1%}"
            lines.append(f"Floor:    right for {self.floor_hit_rate:.1%}{in_set}")
        lines.append(f"Radius:   mean {self.mean_radius:.2f} m")
        lines.append(
            f"Coverage: {self.coverage:.1%} measured (95% interval {low:.1%} to {high:.1%}), "
            f"{percent(self.promised_coverage)} promised"
        )
        for title, groups in (("floor", self.by_floor), ("device", self.by_device), ("motion", self.by_motion)):
            if len(groups) > 1:
                shares = ", ".join(f"{name}: {group.coverage:.0%} of {group.scans}" for name, group in groups.items())
                lines.append(f"  by {title}: {shares}")
        lines += self._rooms_in_words()
        certified = f"Certified: {self.certified / self.scans:.1%} of the scans"
        if 0 < self.certified < self.answered:
            certified += f", with coverage {self.certified_coverage:.1%} and mean radius {self.certified_radius:.2f} m"
        lines.append(certified)
        if high < self.promised_coverage and self.certified == self.answered:
            lines.append(
                "Coverage is below the promise: these scans are unlike the survey's. Recalibrate with fresh labels."
            )
        return "\n".join(lines)

    def _rooms_in_words(self) -> list[str]:
        """Return a line on the rooms as a whole and one for each room, or no lines if there are no rooms."""
        if not self.by_room:
            return []
        line = f"Room:     right for {self.room_hit_rate:.1%}"
        if self.rooms_coverage is not None:
            line += f", and among `certified_rooms` for {self.rooms_coverage:.1%}"
            line += f", which were one room for {self.one_room_share:.1%}"
        return [line, *(f"  {name or '(in no room)'}: {group.in_words()}" for name, group in self.by_room.items())]


def evaluate(
    fixes: Iterable[Fix | FixRecord],
    labels: Labels,
    frame: Frame,
    truth: Floats | None = None,
    site: Site | None = None,
) -> Evaluation:
    """Compare one fix for each labelled row with that row's label, and room by room if `site` has rooms.

    `truth` is (rows, 2): the positions at the fixes' times, if those are not the labels' own.
    Raises InputError if no fix has a position.
    """
    all_fixes = list(fixes)
    truth = labels.position if truth is None else truth
    result = _evaluate_circles(all_fixes, labels, frame, truth)
    if site is None or not site.rooms:
        return result
    rooms = true_rooms(site, frame, truth, labels.floor)
    error = frame.distance(np.array([(fix.x, fix.y) for fix in all_fixes], dtype=np.float64), truth)
    spot = find_spots(labels, frame.to_ground(labels.position), np.zeros(len(all_fixes), dtype=np.intp))
    whole_site = room_group(all_fixes, rooms, error, spot)
    sets = [fix.certified_rooms for fix in all_fixes if fix.certified_rooms is not None]
    return replace(
        result,
        room_hit_rate=whole_site.room_hit_rate,
        rooms_coverage=whole_site.rooms_coverage,
        one_room_share=mean_or_none([len(one) == 1 for one in sets]),
        by_room=by_room(site, all_fixes, rooms, error, spot),
    )


def _evaluate_circles(every: Sequence[Fix | FixRecord], labels: Labels, frame: Frame, truth: Floats) -> Evaluation:
    """Return the errors, radii and coverage of the fixes that have a position. Raises InputError if none has."""
    rows = np.flatnonzero([fix.radius is not None for fix in every])
    if not len(rows):
        raise InputError("No scan got a position. Check that the receivers have the same ids as in the survey.")
    placed = [every[row] for row in rows.tolist()]
    truth = truth[rows]
    labels = labels.take(rows)
    radius = np.array([fix.radius for fix in placed], dtype=np.float64)
    error = frame.distance(np.array([(fix.x, fix.y) for fix in placed], dtype=np.float64), truth)
    covered = error <= radius
    certified = np.array([fix.certified for fix in placed])
    spot = find_spots(labels, frame.to_ground(labels.position), np.zeros(len(rows), dtype=np.intp))
    motion = np.array([{True: "moving", False: "still", None: ""}[fix.moving] for fix in placed])

    has_floors = bool(np.isfinite(labels.floor).all())
    true_floors = list(zip(placed, labels.floor.tolist(), strict=True)) if has_floors else []
    return Evaluation(
        scans=len(every),
        answered=len(rows),
        spots=len(np.unique(spot)),
        mean_error=float(error.mean()),
        median_error=float(np.median(error)),
        p90_error=float(np.quantile(error, 0.9)),
        floor_hit_rate=mean_or_none([fix.floor == floor for fix, floor in true_floors if fix.floor is not None]),
        mean_radius=float(radius.mean()),
        coverage=float(covered.mean()),
        coverage_interval=_interval(covered, spot),
        promised_coverage=every[0].coverage,
        by_floor=_by(labels.floor.astype(int), covered, radius) if has_floors else {},
        by_device=_by(labels.device, covered, radius),
        by_motion=_by(motion, covered, radius) if (motion != "").all() else {},
        certified=int(certified.sum()),
        certified_coverage=mean_or_none(covered[certified]),
        certified_radius=mean_or_none(radius[certified]),
        floors_coverage=mean_or_none([floor in fix.floors for fix, floor in true_floors if fix.floors is not None]),
    )


def _by(group: Array, covered: Bools, radius: Floats) -> dict[str, Group]:
    """Return each group's count, coverage and mean radius, or nothing if there are too many groups to list."""
    names = np.unique(group)
    if len(names) > min(_MOST_GROUPS, len(group) - 1):
        return {}
    groups = {}
    for name in names:
        rows = group == name
        groups[str(name)] = Group(int(rows.sum()), float(covered[rows].mean()), float(radius[rows].mean()))
    return groups


def _interval(covered: Bools, spot: Ints) -> tuple[float, float]:
    """Return Wilson's 95% interval for the coverage.

    Scans at one spot tend to be covered or missed together, so an effective sample size replaces the number of scans.
    """
    share = float(covered.mean())
    variance = float((np.bincount(spot, covered - share) ** 2).sum()) / len(covered) ** 2
    # With no variance, as when every scan is covered, each spot counts as one sample.
    effective_size = min(share * (1 - share) / variance, len(covered)) if variance > 1e-12 else len(np.unique(spot))
    pull = _Z_95**2 / effective_size
    centre = (share + pull / 2) / (1 + pull)
    half_width = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return max(centre - half_width, 0.0), min(centre + half_width, 1.0)
