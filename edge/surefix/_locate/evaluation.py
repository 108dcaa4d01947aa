"""Measures published fixes against true positions. Coverage is over the scans that got a position."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surefix._base import Array, Bools, InputError, Ints
from surefix._bundle import percent
from surefix._geometry import Frame, find_spots
from surefix._locate.fix import Fix
from surefix._signals import Labels

_Z_95 = 1.96
_MOST_GROUPS = 50


@dataclass(frozen=True)
class Group:
    scans: int
    coverage: float


@dataclass(frozen=True)
class Evaluation:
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

    def in_words(self) -> str:
        low, high = self.coverage_interval
        lines = [
            f"Scans:    {self.scans:,}, of which {self.answered:,} got a position, at {self.spots:,} spots",
            f"Error:    mean {self.mean_error:.2f} m, median {self.median_error:.2f} m, "
            f"90% within {self.p90_error:.2f} m",
            f"Radius:   mean {self.mean_radius:.2f} m",
            f"Coverage: {self.coverage:.1%} measured (95% interval {low:.1%} to {high:.1%}), "
            f"{percent(self.promised_coverage)} promised",
        ]
        if self.floor_hit_rate is not None:
            lines.insert(2, f"Floor:    right for {self.floor_hit_rate:.1%}")
        for title, groups in (("floor", self.by_floor), ("device", self.by_device)):
            if len(groups) > 1:
                shares = ", ".join(f"{name}: {group.coverage:.0%} of {group.scans}" for name, group in groups.items())
                lines.append(f"  by {title}: {shares}")
        if high < self.promised_coverage:
            lines.append(
                "Coverage is below the promise: these scans are unlike the survey's. Recalibrate with fresh labels."
            )
        return "\n".join(lines)


def evaluate(fixes: Sequence[Fix], truth: Labels, frame: Frame) -> Evaluation:
    rows = np.flatnonzero([fix.radius is not None for fix in fixes])
    if not len(rows):
        raise InputError("No scan got a position. Check that the receivers have the same ids as in the survey.")
    given = np.array([(fix.x, fix.y, fix.floor, fix.radius) for fix in fixes], dtype=np.float64)[rows]
    truth = truth.take(rows)
    error = frame.distance(given[:, :2], truth.position)
    covered = error <= given[:, 3]
    spot = find_spots(truth, frame.to_ground(truth.position), np.zeros(len(rows), dtype=np.intp))
    has_floors = bool(np.isfinite(truth.floor).all())
    return Evaluation(
        scans=len(fixes),
        answered=len(rows),
        spots=len(np.unique(spot)),
        mean_error=float(error.mean()),
        median_error=float(np.median(error)),
        p90_error=float(np.quantile(error, 0.9)),
        floor_hit_rate=float((given[:, 2] == truth.floor).mean()) if has_floors and np.isfinite(given[0, 2]) else None,
        mean_radius=float(given[:, 3].mean()),
        coverage=float(covered.mean()),
        coverage_interval=_interval(covered, spot),
        promised_coverage=fixes[0].coverage,
        by_floor=_by(truth.floor.astype(int), covered) if has_floors else {},
        by_device=_by(truth.device, covered),
    )


def _by(group: Array, covered: Bools) -> dict[str, Group]:
    names = np.unique(group)
    if len(names) > min(_MOST_GROUPS, len(group) - 1):
        return {}
    return {str(name): Group(int((group == name).sum()), float(covered[group == name].mean())) for name in names}


def _interval(covered: Bools, spot: Ints) -> tuple[float, float]:
    """Wilson's interval, with the sample size cut down by how much the scans of one spot agree."""
    share, spots = covered.mean(), len(np.unique(spot))
    variance = (np.bincount(spot, covered - share) ** 2).sum() / len(covered) ** 2
    size = min(share * (1 - share) / variance, len(covered)) if variance > 1e-12 else spots
    pull = _Z_95**2 / size
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return max(float((share + pull / 2 - half) / (1 + pull)), 0.0), min(
        float((share + pull / 2 + half) / (1 + pull)), 1.0
    )
