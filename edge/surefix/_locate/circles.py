"""Which estimate a fix gets, and how large its circle is. The allowances are here too, and they only widen."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from surefix._base import Bools, Floats
from surefix._bundle import Settings, Thresholds
from surefix._locate.estimator import Estimates, Estimator
from surefix._locate.motion import Motion, blurs_movers
from surefix._locate.tracker import Followed, Opinion

_WALKING_SPEED = 1.4  # m/s, assumed of a moving device where no check walk has measured its errors
_SITE_SHARE = 0.97  # a circle that holds this much of the surveyed site needs no more room for a walker
_SMALLEST_SCORE = 1e-4  # of a floor; linear models give less, and even negative ones
_RECEIVER_DISTANCE = 7.0  # metres from the edge of a home to its receivers; there a garden sounds just like a pocket
_DB_PER_DECADE = 25.0  # of distance, indoors
_PLACED_INSIDE = 2.5  # metres from the edge, at which the model puts a device that is beyond it
_LIKELY_AT_EDGE = 0.3  # the chance from which the whole of that allowance is given
_USUAL_GAIN_DB = 3.0  # the scatter of a gain that is estimated from one scan


@dataclass(frozen=True)
class Circles:
    position: Floats  # (scans, 2) ground metres, NaN where there is none
    radius: Floats  # (scans,) metres
    floor_scores: Floats  # (scans, floors)
    moving: Bools | None = None  # (scans,) where motion was judged


class LeastShares(NamedTuple):
    """A fix gets at least this share of the radius that it would have had, were its motion judged otherwise.

    Without that, no radius could make up for the fixes that are judged wrongly.
    """

    of_still: float  # for a device that is judged to move
    of_moving: float  # for one that is judged still


def least_shares(settings: Settings) -> LeastShares:
    """As large as usually costs nothing. On a slow feed a walker's circle is far the larger; on a fast one, either."""
    return LeastShares(1.0, 1 / 3) if blurs_movers(settings) else LeastShares(0.5, 0.6)


def single_circles(estimates: Estimates, thresholds: Thresholds) -> Circles:
    """Each scan by itself."""
    return Circles(estimates.position, estimates.scale * thresholds.single, estimates.floor_scores)


def followed_circles(estimator: Estimator, estimates: Estimates, followed: Followed, thresholds: Thresholds) -> Circles:
    """For scans that a tracker has followed. An estimate with no threshold gives way to the single scan."""
    single = single_circles(estimates, thresholds)
    still = single if thresholds.still is None else _sized(followed.still, thresholds.still)
    is_moving = followed.motion == Motion.MOVING
    if thresholds.moving is None:
        moving = single
        radius = still.radius.copy()
        radius[is_moving] = _with_room_to_walk(estimator, single.position[is_moving], single.radius[is_moving])
    else:
        moving = _sized(followed.moving, thresholds.moving)
        shares = least_shares(estimator.settings)
        still_share = np.where(is_moving, shares.of_still, 1.0)
        moving_share = np.where(followed.motion == Motion.STILL, shares.of_moving, 1.0)
        radius = np.maximum(still.radius * still_share, moving.radius * moving_share)
    position = np.where(is_moving[:, None], moving.position, still.position)
    floor_scores = np.where(is_moving[:, None], moving.floor_scores, still.floor_scores)
    return Circles(position, radius, floor_scores, is_moving)


def _sized(opinion: Opinion, threshold: float) -> Circles:
    return Circles(opinion.position, opinion.scale * threshold, opinion.floor_scores)


def _with_room_to_walk(estimator: Estimator, position: Floats, radius: Floats) -> Floats:
    """An allowance: the way that a device can walk while its signals age, unless the site ends sooner."""
    if not len(radius):
        return radius
    settings = estimator.settings
    places = settings.frame.to_ground(estimator.reference.places[:, :2])
    distances = np.linalg.norm(position[:, None] - places, axis=2)
    whole_site = np.quantile(distances, _SITE_SHARE, axis=1, method="higher")
    walked = radius + _WALKING_SPEED * settings.signal_age
    return np.asarray(np.maximum(radius, np.minimum(walked, whole_site)))


def with_room_to_be_outside(circles: Circles, estimates: Estimates) -> Circles:
    """An allowance: a faint device that seems to be at the site's edge may be in a pocket, or beyond the edge."""
    if estimates.gain is None or estimates.at_edge is None:
        return circles
    beyond = _RECEIVER_DISTANCE * (10 ** (-estimates.gain / _DB_PER_DECADE) - 1)
    room = np.where(estimates.gain < -_USUAL_GAIN_DB, _PLACED_INSIDE + beyond, 0)
    return replace(circles, radius=circles.radius + room * np.minimum(estimates.at_edge / _LIKELY_AT_EDGE, 1))


def floor_gaps(floor_scores: Floats) -> Floats:
    """(scans, floors): how far each floor's log-score lies below the best. The certified set is those near 0."""
    log_scores = np.log(np.fmax(floor_scores, _SMALLEST_SCORE))
    return np.asarray(log_scores.max(axis=1, keepdims=True) - log_scores)
