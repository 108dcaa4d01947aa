"""Follows each device over the radio map from scan to scan.

Two estimates are kept, and the motion detector picks one. For a still device it is the mean of its single-scan
positions. For a moving one it is a Bayes filter on the map's cells, whose belief is cut down to a Gaussian and a
weight per floor between scans. So a device's state is a few numbers, and two for each receiver that hears it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surefix._base import Floats, Ints, SegmentedLru
from surefix._locate.estimator import Estimates, Estimator, maps_worth
from surefix._locate.motion import LONG_LAG, Motion, MotionDetector, motion_threshold
from surefix._radio import cell_weights

MAX_TRACKS = 2000  # of devices heard twice or more; half as many newcomers

_STILL_MEMORY = 16.0  # seconds of a still device's positions that are averaged; a creeping one lags by as much
_FEWEST_STILL_SCANS = 5  # on a slow feed the memory is this many scans instead
_SLOWEST = 0.6  # m/s that the filter allows for, however little it has seen a device move
_FASTEST = 2.5
_SPEED_MEMORY = 10.0  # seconds
_STRIDE = 1.25  # the filter's step over the measured one, which cuts every corner
_TAIL = 8.0  # degrees of freedom of the step, whose heavy tail lets the filter follow a jump
_FLOOR_CHANGE = 0.01  # the chance, each second, of taking the stairs


@dataclass(frozen=True)
class Opinion:
    """One estimate for each scan."""

    position: Floats  # (scans, 2) ground metres
    scale: Floats  # (scans,)
    floor_scores: Floats  # (scans, floors)

    @classmethod
    def copied_from(cls, estimates: Estimates) -> "Opinion":
        return cls(estimates.position.copy(), estimates.scale.copy(), estimates.floor_scores.copy())


@dataclass(frozen=True)
class Followed:
    motion: Ints  # (scans,) of `Motion`
    still: Opinion  # the mean since the device last moved
    moving: Opinion  # the filter's, with a scale in metres; the single scan's if the filter did not run


@dataclass(slots=True)
class _Belief:
    time: float
    centre: Floats  # (2,) ground metres, where the signals were heard
    variance: float  # m², along each axis
    floors: Floats  # (floors,)
    speed: float  # m/s


@dataclass(slots=True)
class _Track:
    detector: MotionDetector
    mean: Floats | None = None  # position, scale and floor scores in one row
    belief: _Belief | None = None


class Tracker:
    """Use it from one thread at a time."""

    def __init__(self, estimator: Estimator) -> None:
        settings = estimator.settings
        self.estimator = estimator
        self._threshold = motion_threshold(settings, estimator.reference.noise)
        self._lag = settings.signal_age
        self._still_scans = max(_STILL_MEMORY / settings.window, _FEWEST_STILL_SCANS)
        self._tracks: SegmentedLru[_Track] = SegmentedLru(MAX_TRACKS)

    def use(self, estimator: Estimator) -> None:
        """Go on with an estimator that ignores other receivers. Means that hold the old ones' readings are dropped."""
        if estimator.ignored != self.estimator.ignored:
            for track in self._tracks.newest(len(self._tracks)):
                track.mean = None
                track.detector.scans_since_change = 0
        self.estimator = estimator

    def forget(self, device: str) -> None:
        """Start the device's track afresh at its next scan."""
        self._tracks.put(device, _Track(MotionDetector(self._threshold, self._lag)))

    def follow(self, devices: Sequence[str], times: Sequence[float], estimates: Estimates, filters: bool) -> Followed:
        """Take each device's next scans, in time order. To run the filter, the estimates need their `evidence`."""
        motion = np.full(len(devices), Motion.UNKNOWN)
        singles = np.column_stack([estimates.position, estimates.scale, estimates.floor_scores])
        if estimates.evidence is not None:
            singles[:, :2] = self._joined(estimates.position, estimates.heard, estimates.evidence)
        means = singles.copy()
        moving = Opinion.copied_from(estimates)
        for row in np.flatnonzero(np.isfinite(estimates.scale)).tolist():
            track = self._tracks.get(devices[row]) or _Track(MotionDetector(self._threshold, self._lag))
            self._tracks.put(devices[row], track)
            motion[row] = track.detector.update(times[row], estimates.rssi[row])

            before = singles[row] if track.mean is None else track.mean
            track.mean = before + (singles[row] - before) / min(track.detector.scans_since_change, self._still_scans)
            means[row] = track.mean
            if filters and estimates.evidence is not None:
                track.belief = self._filter(track.belief, times[row], estimates.evidence[row])
                moving.position[row], moving.scale[row] = self._now(track.belief)
                moving.floor_scores[row] = track.belief.floors
        return Followed(motion, Opinion(means[:, :2], means[:, 2], means[:, 3:]), moving)

    def _joined(self, position: Floats, heard: Ints, evidence: Floats) -> Floats:
        """(scans, 2) with the radio map's opinion as well, which helps the graph where few receivers hear."""
        joined = cell_weights(evidence) @ self.estimator.reference.radio_map.cells
        return np.asarray(position + maps_worth(heard)[:, None] * (joined - position))

    def _filter(self, before: _Belief | None, time: float, evidence: Floats) -> _Belief:
        """One step of the Bayes filter. After a long gap the prior is so wide that it says nothing."""
        cells = self.estimator.reference.radio_map.cells
        if before is not None and time < before.time:
            before = None
        if before is not None:
            evidence = evidence + self._log_prior(before, time - before.time)
        weights = cell_weights(evidence[None])[0]
        centre = weights @ cells
        variance = float(weights @ self._squared_distances(centre)) / 2

        speed = _SLOWEST
        if before is not None:
            pause = max(time - before.time, 1e-3)
            measured = min(math.dist(centre, before.centre) / pause, _FASTEST)
            speed = before.speed + (measured - before.speed) * (1 - math.exp(-pause / _SPEED_MEMORY))
        return _Belief(time, centre, variance, self.estimator.floor_scores(weights), speed)

    def _log_prior(self, before: _Belief, pause: float) -> Floats:
        """(cells,) a Student-t step from the last belief."""
        step = _STRIDE * max(before.speed, _SLOWEST) * pause
        variance = before.variance + step**2 + 1e-2
        prior = np.log1p(self._squared_distances(before.centre) / (_TAIL * variance)) * (-(_TAIL + 2) / 2)
        if len(before.floors) > 1:
            floors = np.log(before.floors + np.float32(min(_FLOOR_CHANGE * pause, 1) + 1e-6))
            prior += floors[self.estimator.reference.radio_map.floor]
        return np.asarray(prior)

    def _now(self, belief: _Belief) -> tuple[Floats, float]:
        """Where the device is by the fix's time, and the metres by which that may be off."""
        typical = self.estimator.settings.typical_error
        walked = _STRIDE * max(belief.speed, _SLOWEST) * self._lag
        variance = belief.variance + walked**2 / 2
        if self._lag < LONG_LAG:
            return belief.centre, math.sqrt(2 * variance + typical**2)
        # In that much time, the site's walls limit where the device can have gone.
        radio = self.estimator.reference.radio_map
        spread = self._squared_distances(belief.centre) * (-0.5 / variance)
        weights = cell_weights((spread + np.log(belief.floors + np.float32(1e-6))[radio.floor])[None])[0]
        centre = weights @ radio.cells
        return centre, math.sqrt(float(weights @ self._squared_distances(centre)) + typical**2)

    def _squared_distances(self, point: Floats) -> Floats:
        return np.asarray(self.estimator.reference.radio_map.squared_distances(point[None])[0])
