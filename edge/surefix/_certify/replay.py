"""Earns thresholds by replaying held-out labelled scans through the very pipeline that serves.

Each threshold comes from the same test on its own samples: still spots for a single scan and for a still device,
and stretches of the check walk for a moving one. docs/method.md says what that proves.
"""

from dataclasses import dataclass, replace

import numpy as np

from surefix._base import Floats, Ints
from surefix._bundle import Certificate, HeldOut, Thresholds
from surefix._certify.miscoverage import miscoverage
from surefix._geometry import spot_weights
from surefix._locate import Estimator, Motion, Opinion, Tracker, floor_gaps, least_shares
from surefix.risk import certify

SMALL_BATCH = 32  # scans at once beside the serving loop: 2 MB on a campus, where a whole batch takes 8
_FLOOR_GRID = np.linspace(0, 9.25, 186)  # log-scores; at the top every floor is in the set
_FAST_FEED = 2.0  # seconds of lag, up to which a walker's single scans are like a still device's
_NO_POOL = np.empty((0, 0))


@dataclass(frozen=True)
class Errors:
    """How one way of making fixes did on each held-out scan."""

    metres: Floats  # (scans,) NaN where there was no fix
    scale: Floats  # (scans,)
    floor_gap: Floats  # (scans,) of the true floor

    @property
    def score(self) -> Floats:
        return np.asarray(self.metres / self.scale)


@dataclass(frozen=True)
class Replay:
    held_out: HeldOut  # with no spot or stretch for a scan that got no fix
    motion: Ints
    single: Errors
    still: Errors
    moving: Errors


def replay(estimator: Estimator, held_out: HeldOut, gain_free: bool = False) -> Replay:
    """Run the scans through the estimator, and those on tracks through a tracker too."""
    tracker = Tracker(estimator)
    has_walk = bool((held_out.stretch >= 0).any())
    motion = np.full(len(held_out), Motion.UNKNOWN)
    columns = np.empty((3, 3, len(held_out)))
    for start in range(0, len(held_out), SMALL_BATCH):
        rows = slice(start, start + SMALL_BATCH)
        rssi = held_out.rssi(len(estimator.settings.receivers), start, start + SMALL_BATCH)
        track = held_out.track[rows]
        is_tracked = bool((track >= 0).any())
        estimates = estimator.estimate(rssi, gain_free, with_evidence=is_tracked)
        opinions = [Opinion.copied_from(estimates)] * 3
        if is_tracked:
            devices = [str(number) if number >= 0 else f"alone {start + row}" for row, number in enumerate(track)]
            followed = tracker.follow(devices, held_out.time[rows].tolist(), estimates, filters=has_walk)
            motion[rows] = followed.motion
            opinions[1:] = followed.still, followed.moving
        for column, opinion in zip(columns, opinions, strict=True):
            column[:, rows] = _errors(opinion, held_out.truth[rows], held_out.floor[rows])

    single, still, moving = (Errors(*column) for column in columns)
    answered = np.isfinite(single.metres)
    spot = np.where(answered, held_out.spot, -1)
    stretch = np.where(answered, held_out.stretch, -1)
    return Replay(replace(held_out, spot=spot, stretch=stretch), motion, single, still, moving)


def _errors(opinion: Opinion, truth: Floats, floor: Ints) -> tuple[Floats, Floats, Floats]:
    gaps = floor_gaps(opinion.floor_scores)[np.arange(len(floor)), floor]
    return np.linalg.norm(opinion.position - truth, axis=1), opinion.scale, np.where(floor < 0, np.nan, gaps)


class _Test:
    """The certificate's own test, on labels alone."""

    def __init__(self, claim: Certificate, grid: Floats, folds: int) -> None:
        self._claim = claim
        self._grid = grid
        self._folds = folds

    def threshold(self, sample: Ints, score: Floats, grid: Floats | None = None) -> float | None:
        """For the (scans,) scores whose sample is not -1. None if no threshold passes."""
        rows = sample >= 0
        if not rows.any():
            return None
        claim = self._claim
        place = np.unique(sample[rows], return_inverse=True)[1]
        losses = miscoverage(claim.method, place, score[rows], np.zeros(rows.sum()), _NO_POOL, self._folds)
        return certify(claim.method, self._grid if grid is None else grid, losses, claim.alpha, claim.delta)

    def despite_misjudging(
        self, sample: Ints, own: Errors, other: Errors, share: Floats, other_threshold: float
    ) -> float | None:
        """The threshold for one kind of motion, some of whose fixes get the other kind's estimate.

        Such a fix's radius is at least the other's, and at least a (scans,) `share` of its own; that is NaN for the
        rest. It counts as covered only if its own estimate was too, so that fixes in doubt cannot pay for the rest.
        """
        is_missed = ~np.isnan(share) & ~(other.score <= other_threshold)
        rescue = other.metres / (share * own.scale)
        return self.threshold(sample, np.where(is_missed, np.maximum(own.score, rescue), own.score))


def earn_thresholds(
    result: Replay, estimator: Estimator, claim: Certificate, grid: Floats, folds: int, single: float | None = None
) -> Thresholds | None:
    """By the claim's method, α and δ, and with no allowance. None if a single scan cannot be certified.

    `single` stands in for that threshold where the replay has no still spots.
    """
    test = _Test(claim, grid, folds)
    spot = result.held_out.spot
    stretch = result.held_out.stretch
    single = single or test.threshold(spot, result.single.score)
    if single is None:
        return None
    if estimator.settings.signal_age <= _FAST_FEED or estimator.settings.tracked == "scans":
        # The walk may be newer than the spots, and is then the only word on how the site is today.
        single = max(single, test.threshold(stretch, result.single.score) or 0.0)

    are_stays = (spot >= 0).any() and (result.held_out.track[spot >= 0] >= 0).all()
    still = test.threshold(spot, result.still.score) if are_stays else None
    moving = test.threshold(stretch, result.moving.score)
    at_rest = result.single if still is None else result.still
    if moving is not None:
        # Each test leans only on a threshold from the other's samples, and the final ones are no smaller.
        motion = result.motion
        shares = least_shares(estimator.settings)
        if_walking = np.select([motion == Motion.STILL, motion == Motion.UNKNOWN], [shares.of_moving, 1.0], np.nan)
        if_staying = np.where(motion == Motion.MOVING, shares.of_still, np.nan)
        for_walk = test.despite_misjudging(stretch, result.moving, at_rest, if_walking, still or single)
        if still is not None:
            for_stays = test.despite_misjudging(spot, result.still, result.moving, if_staying, moving)
            still = max(still, for_stays) if for_stays else None
        moving = max(moving, for_walk) if for_walk and (still or not are_stays) else None

    floors = None
    if len(estimator.settings.floors) > 1:
        floors = _floor_threshold(test, result, at_rest, moving is not None)
    return Thresholds(single, still, moving, floors)


def _floor_threshold(test: _Test, result: Replay, at_rest: Errors, tracks_walkers: bool) -> float | None:
    """One gap that serves every way of making a fix."""
    held_out = result.held_out
    in_motion = result.moving if tracks_walkers else result.single
    as_published = np.where(result.motion == Motion.MOVING, in_motion.floor_gap, at_rest.floor_gap)
    gaps = [test.threshold(held_out.spot, score, _FLOOR_GRID) for score in (result.single.floor_gap, as_published)]
    stretch = np.where(held_out.floor >= 0, held_out.stretch, -1)
    if tracks_walkers and (stretch >= 0).any():
        gaps.append(test.threshold(stretch, as_published, _FLOOR_GRID))
    return None if None in gaps else max(gap or 0.0 for gap in gaps)


def mean_scale(sample: Ints, errors: Errors) -> float:
    """Over the scans whose sample is not -1, with every sample counting the same."""
    rows = sample >= 0
    return float(spot_weights(sample[rows]) @ errors.scale[rows])
