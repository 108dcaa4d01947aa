"""Calibrates thresholds by replaying held-out labelled scans through the very code that serves.

Every threshold comes from the same risk test. It is run on each kind of evidence that the bundle has, and the largest
result is kept, so that the promise holds for each kind by itself. docs/method.md says what that proves.
"""

import math
from dataclasses import dataclass, fields

import numpy as np
from msgspec.structs import replace

from surefix._base import Floats, Ints
from surefix._bundle import FORMAT_VERSION, Bundle, Certificate, HeldOut
from surefix._geometry import spot_weights
from surefix._locate.belief import BeliefReader, Beliefs, least_threshold, radii
from surefix._locate.estimator import Estimator
from surefix._locate.miscoverage import miscoverage
from surefix._locate.sets import CLOSE_GAP, gap_grid, set_gaps
from surefix._locate.smoother import NEW_DEVICE_MOVES
from surefix._locate.tracker import Tracker
from surefix.risk import certify

SMALL_BATCH = 32  # scans at once for work beside the serving loop, whose memory adds to that of serving
# If a check walk has certified moving devices, a fix that is judged moving needs only this share of the threshold
# that the still spots gave.
_SPOTS_SAY_ON_MOVING = 0.9
# The threshold that multiplies `walked` is never below this value, so the test on the spots may assume it.
_LEAST_FOR_LAG = 1.0


@dataclass(frozen=True)
class Errors:
    """Says how one way of making fixes did on the held-out scans. Each array is (scans,), with NaN for no fix."""

    metres: Floats
    scale: Floats
    walked: Floats
    floor_gap: Floats  # of the true floor
    room_gap: Floats  # of the true room
    is_moving: Floats  # 1 where the device was judged to be moving, and otherwise 0
    whole_site: Floats  # the radius that covers the site; infinite for the graph, whose circles are not capped

    @property
    def score(self) -> Floats:
        """Return the smallest threshold on `scale` at which each scan's circle contains the true position.

        This is the score that is tested on the held-out spots.
        """
        return least_threshold(self.metres, self.scale, _LEAST_FOR_LAG * self.walked, self.whole_site)

    @property
    def walk_score(self) -> Floats:
        """Return the smallest threshold at which each scan's circle contains the true position, for a check walk.

        Unlike in `score`, the threshold multiplies both `scale` and `walked`.
        """
        return least_threshold(self.metres, np.hypot(self.scale, self.walked), 0.0, self.whole_site)


@dataclass(frozen=True)
class Replay:
    """Holds the held-out scans' errors, for each way of making a fix."""

    spot: Ints  # as in `HeldOut`, but -1 for a scan that got no fix
    stretch: Ints
    single: Errors  # from the graph, for the scan by itself
    first: Errors  # from the belief, were the scan the first of its track
    resting: Errors  # as `first`, but with the device known to be still, which a short stay cannot show
    tracked: Errors  # from the belief, with the scans before it on its track


@dataclass(frozen=True)
class Thresholds:
    """Holds the thresholds from a replay, before the certificate's allowances. Each is None if none passes."""

    single: float | None
    still: float | None
    moving: float | None  # None unless a check walk passed its test
    lag: float  # multiplies the metres walked while the signals age; an allowance, unless a check walk passed
    floors: float | None
    single_rooms: float | None
    tracked_rooms: float | None
    spots: int
    stretches: int  # 0 unless the check walk passed its test
    single_scale: float  # the mean at the spots of what `single` multiplies
    still_radius: float  # the tracker's mean at the spots, in metres
    moving_radius: float  # the tracker's mean on the check walk, in metres

    def for_rooms(self, certificate: Certificate, is_tracked: bool) -> float | None:
        """Return the rooms' threshold, widened as much as the certificate has widened the circles."""
        if is_tracked:
            gap, calibrated, in_force = self.tracked_rooms, self.still, certificate.lambda_still
        else:
            gap, calibrated, in_force = self.single_rooms, self.single, certificate.lambda_hat
        if gap is None or calibrated is None or in_force is None:
            return None
        # A Gaussian's gaps grow as the square of the distance.
        return gap * max(in_force / calibrated, 1.0) ** 2


def replay(bundle: Bundle, estimator: Estimator, reader: BeliefReader) -> Replay:
    """Run the bundle's held-out scans through the estimator, the tracker and the belief."""
    held_out = bundle.held_out
    assert held_out is not None
    tracker = Tracker(bundle)
    true_room = reader.rooms.index_at(held_out.truth, held_out.floor) if reader.rooms else None
    # Each scan is located in four ways: by the graph alone, as a new device's first scan, as a resting device's
    # scan, and as part of its track.
    errors = np.empty((4, len(fields(Errors)), len(held_out)))
    for start in range(0, len(held_out), SMALL_BATCH):
        rows = slice(start, start + SMALL_BATCH)
        rssi = held_out.rssi(len(bundle.settings.receivers), rows.start, rows.stop)
        estimates = estimator.estimate(rssi)
        single = reader.from_graph(estimator, estimates)
        posterior = reader.posterior(estimator, estimates)
        resting = reader.read(posterior, np.zeros(len(rssi)))
        first = tracked = reader.read(posterior, np.full(len(rssi), NEW_DEVICE_MOVES))
        track = held_out.track[rows]
        if (track >= 0).any():
            devices = [str(number) if number >= 0 else f"alone {start + row}" for row, number in enumerate(track)]
            tracked = reader.from_levels(
                estimator, *tracker.smooth(estimator, devices, held_out.time[rows].tolist(), rssi)
            )
        for columns, beliefs in zip(errors, (single, first, resting, tracked), strict=True):
            columns[:, rows] = [*_errors(beliefs, held_out, true_room, rows), reader.whole_site(beliefs.position)]

    kinds = [Errors(*kind) for kind in errors]
    kinds[0].whole_site[:] = np.inf  # the graph's own circles have no cap
    if len(bundle.settings.floors) > 1:  # a label on no known floor is in no set
        for kind in kinds:
            kind.floor_gap[held_out.floor < 0] = np.nan
            kind.room_gap[held_out.floor < 0] = np.nan
    is_answered = np.isfinite([kind.metres for kind in kinds]).all(axis=0)
    spot = np.where(is_answered, held_out.spot, -1)
    stretch = np.where(is_answered, held_out.stretch, -1)
    return Replay(spot, stretch, *kinds)


def _errors(beliefs: Beliefs, held_out: HeldOut, true_room: Ints | None, rows: slice) -> list[Floats]:
    """Return all but the last field of `Errors`, for these rows of the held-out scans."""
    scans = np.arange(len(beliefs.scale))
    metres = np.linalg.norm(beliefs.position - held_out.truth[rows], axis=1)
    floor_gap = set_gaps(beliefs.floor_scores, beliefs.moving)[scans, held_out.floor[rows]]
    room_gap = np.full(len(scans), np.nan)
    if beliefs.room_scores is not None and true_room is not None:
        room_gap = set_gaps(beliefs.room_scores, beliefs.moving)[scans, true_room[rows]]
    return [metres, beliefs.scale, beliefs.walked, floor_gap, room_gap, beliefs.is_moving.astype(float)]


def calibrate_thresholds(bundle: Bundle, estimator: Estimator, reader: BeliefReader) -> Thresholds:
    """Replay the bundle's held-out scans, and test them by its certificate's method, α and δ."""
    result = replay(bundle, estimator, reader)
    test = _Test(bundle, result)
    settings = bundle.settings
    single = result.single
    tracked = result.tracked
    beliefs = [result.first, result.resting, tracked]
    grid = bundle.calibration.grid
    # The check walk also tests the single-scan threshold if the signals are fresh, because a walker's scans are then
    # like a still device's. The walk may be newer than the spots, and so the only evidence of how the site is today.
    walk_tests_single = settings.signal_age <= 2.0 or settings.tracked == "scans"
    single_walk = [single] if walk_tests_single else []

    # Find the tracker's thresholds, and the radius that they give each scan.
    still, moving, lag = _tracker_thresholds(test, result, grid, bundle.certificate.alpha)
    threshold = np.where(tracked.is_moving, moving or still or 0.0, still or moving or 0.0)
    radius = radii(threshold, tracked.scale, lag * tracked.walked, tracked.whole_site)
    floors = single_rooms = tracked_rooms = None
    # The sets of floors and rooms need labelled spots. A walk alone is not enough, because the same thresholds also
    # apply to still devices and to single scans.
    if len(settings.floors) > 1 and test.has_spots:
        floors = test.for_sets([errors.floor_gap for errors in (single, *beliefs)], [tracked.floor_gap])
    if reader.rooms and test.has_spots:
        single_rooms = test.for_sets([single.room_gap], [errors.room_gap for errors in single_walk])
        tracked_rooms = test.for_sets([errors.room_gap for errors in beliefs], [tracked.room_gap])

    return Thresholds(
        single=test.largest(grid, [single.score], [errors.score for errors in single_walk]),
        still=still,
        moving=moving,
        lag=lag,
        floors=floors,
        single_rooms=single_rooms,
        tracked_rooms=None if tracked_rooms is None else max(tracked_rooms, CLOSE_GAP),  # an allowance
        spots=_count(result.spot),
        stretches=_count(result.stretch) if moving else 0,
        single_scale=_mean(result.spot, single.scale),
        still_radius=_mean(result.spot, radius),
        moving_radius=_mean(result.stretch, radius),
    )


def _tracker_thresholds(
    test: "_Test", result: Replay, grid: Floats, alpha: float
) -> tuple[float | None, float | None, float]:
    """Return three thresholds: for fixes judged still, for fixes judged moving, and for the distance walked.

    The spots and the check walk each certify a radius for every fix, whether it is judged still or moving. Each fix
    gets at least the larger of the two, so a wrong judgement of motion breaks neither promise. The spots have no effect
    on the third threshold, because a still device shows nothing of how far a walker goes.
    """
    on_walk = test.threshold(result.stretch, result.tracked.walk_score, grid)
    moving_share = _SPOTS_SAY_ON_MOVING if on_walk else 1.0
    kinds = (result.first, result.resting, result.tracked)
    at_spots = test.largest(grid, [errors.score / np.where(errors.is_moving, moving_share, 1) for errors in kinds], [])

    gaussian = gaussian_threshold(alpha)
    # A check walk measures how far walkers go. Without one, the allowance is the radius that holds 1-α of a Gaussian.
    lag = max(on_walk or gaussian, _LEAST_FOR_LAG)
    # As a second allowance, no threshold is below that of a Gaussian belief, even if the labels would permit it.
    least = max(on_walk or 0.0, gaussian)
    still = None if at_spots is None else max(at_spots, least)
    moving = None if on_walk is None else max(moving_share * (at_spots or 0.0), least)
    return still, moving, lag


def gaussian_threshold(alpha: float) -> float:
    """Return the radius that holds 1-α of a round Gaussian, in root mean square distances from its centre."""
    return math.sqrt(-math.log(alpha))


def with_tracker(certificate: Certificate, bundle: Bundle, thresholds: Thresholds) -> Certificate:
    """Return the certificate with the tracker's thresholds, multiplied by its device margin and its widening.

    If the labelled spots are timed recordings, `mean_radius` becomes the mean radius of tracked still devices, and
    `single_radius` keeps that of single scans. The result is not signed again.
    """
    allowance = certificate.device_margin * certificate.widening
    still = thresholds.still and thresholds.still * allowance
    moving = thresholds.moving and thresholds.moving * allowance
    gaps = [gap for gap in (certificate.floor_gap, thresholds.floors) if gap is not None]
    certificate = replace(
        certificate,
        format_version=FORMAT_VERSION,
        lambda_still=still,
        lambda_moving=moving,
        lambda_lag=thresholds.lag * allowance,
        n_stretches=thresholds.stretches,
        moving_radius=moving and round(thresholds.moving_radius * allowance, 3),
        mean_radius=certificate.single_radius or certificate.mean_radius,
        floor_gap=max(gaps, default=None),
        gain_free=None,
        single_radius=None,
    )
    if still and bundle.has_stays:
        radius = round(thresholds.still_radius * allowance, 3)
        return replace(certificate, mean_radius=radius, single_radius=certificate.mean_radius)
    return certificate


class _Test:
    """Runs the certificate's own risk test, on labels alone. A sample is a spot or a stretch, and never a scan."""

    def __init__(self, bundle: Bundle, result: Replay) -> None:
        self._claim = bundle.certificate
        self._folds = bundle.folds
        self._spot = result.spot
        self._stretch = result.stretch
        self.has_spots = bundle.can_heal

    def threshold(self, sample: Ints, score: Floats, grid: Floats) -> float | None:
        """Return the threshold for the (scans,) scores whose sample is not -1, or None if none passes."""
        rows = sample >= 0
        if not rows.any():
            return None
        claim = self._claim
        # Above the worst score nothing misses, and every threshold gets the same verdict as the first one there.
        grid = grid[: np.searchsorted(grid, score[rows].max()) + 1]
        sample_number = np.unique(sample[rows], return_inverse=True)[1]
        no_pool = np.empty((0, 0))
        losses = miscoverage(claim.method, sample_number, score[rows], np.zeros(rows.sum()), no_pool, self._folds)
        return certify(claim.method, grid, losses, claim.alpha, claim.delta)

    def largest(self, grid: Floats, at_spots: list[Floats], on_walk: list[Floats]) -> float | None:
        """Test each array of scores, and return the largest threshold that results, or None if there is none.

        If an array in `at_spots` passes at no threshold, the result is None. Such an array in `on_walk` is skipped.
        """
        distinct = {score.tobytes(): score for score in at_spots}.values()  # with no tracks, two kinds are the same
        thresholds = [self.threshold(self._spot, score, grid) for score in distinct if self.has_spots]
        if None in thresholds:
            return None
        thresholds += [self.threshold(self._stretch, score, grid) for score in on_walk]
        return max((threshold for threshold in thresholds if threshold is not None), default=None)

    def for_sets(self, at_spots: list[Floats], on_walk: list[Floats]) -> float | None:
        """Return the threshold for sets of floors or rooms. This is `largest`, with gaps as the scores."""
        return self.largest(gap_grid(), at_spots, on_walk)


def _count(sample: Ints) -> int:
    return len(np.unique(sample[sample >= 0]))


def _mean(sample: Ints, values: Floats) -> float:
    """Return the mean over the scans whose sample is not -1, with every sample counting the same. It is 0 for none."""
    rows = sample >= 0
    return float(spot_weights(sample[rows]) @ values[rows]) if rows.any() else 0.0
