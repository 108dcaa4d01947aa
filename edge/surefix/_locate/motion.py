"""Judges whether a device moves, from how far its signals have strayed from where they last settled.

The check walk and the survey's stays are replayed through this very test, so a certified tracker's thresholds
allow for its wrong judgements. docs/method.md says which fixes that leaves out.
"""

import math
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from surefix._base import Floats
from surefix._bundle import Settings
from surefix._signals import Scans

LONG_LAG = 3.0  # seconds, in which a walker crosses a room

_SMOOTHING = 3.0  # seconds over which noise is averaged away before signals are compared
# The anchor is a mean over whichever of these is longer, so that it follows slow fading but not a slow robot.
_ANCHOR_SCANS = 20
_ANCHOR_SECONDS = 40.0
_MOVING_FOR = 20.0  # seconds after the last change: at 0.2 m/s a walker shows one about that often
_SHORTEST_MOVING_FOR = 8.0  # on a slow feed, whose trailing mean goes on changing after a stop
_SHORTEST_REST = 40.0  # seconds; anything shorter is a halt
_REST_AGES = 9.0  # a setting-off goes unseen for one signal age, which must be a small part of a rest
_PATIENCE = 2.0  # times the longest halt, for which a device is still taken to move
_SCANS_TO_SETTLE = 3  # before a new device that has shown no change is judged still
_FORGOTTEN_AFTER = 300.0  # seconds of silence
_SMALLEST_DB = 1.0  # a trailing mean wanders by nearly that in an hour, which a 30 s survey spot cannot show
_FALSE_SHARE = 0.02  # of a still device's fixes that may be judged moving
_SCANS_COMPARED = 3000
_SUCCESSIVE = 5.0  # seconds
_FEWEST_CHANGES = 200


class Motion(IntEnum):
    STILL = 0
    MOVING = 1
    UNKNOWN = 2  # too new to say


class MotionDetector:
    """For one device. `threshold` is in dB."""

    __slots__ = (
        "_changed_at",
        "_levels",
        "_longest_halt",
        "_moving_for",
        "_rest",
        "_scans",
        "_threshold",
        "_time",
        "scans_since_change",
    )

    def __init__(self, threshold: float, signal_age: float) -> None:
        self.scans_since_change = 0
        self._threshold = threshold
        self._moving_for = max(_MOVING_FOR - signal_age, _SHORTEST_MOVING_FOR)
        self._rest = max(_SHORTEST_REST, _REST_AGES * signal_age)
        self._levels: dict[int, tuple[float, float]] = {}  # by column: smoothed dBm, and the anchor's
        self._time = -math.inf
        self._changed_at = -math.inf
        self._longest_halt = 0.0  # seconds with no change, since the device last had a rest
        self._scans = 0

    def update(self, time: float, rssi: Floats) -> Motion:
        """Take the device's next (receivers,) scan."""
        pause = time - self._time
        self._time = time
        if not 0 <= pause <= _FORGOTTEN_AFTER:
            self._levels = {}
            self._changed_at = -math.inf
            self._scans = 0
            self.scans_since_change = 0

        columns = np.flatnonzero(~np.isnan(rssi))
        levels = dict(zip(columns.tolist(), rssi[columns].tolist(), strict=True))
        share = 1 - math.exp(-abs(pause) / _SMOOTHING)
        smoothed = {}
        changes = []
        for column, level in levels.items():
            if known := self._levels.get(column):
                smoothed[column] = known[0] + share * (level - known[0])
                changes.append(abs(smoothed[column] - known[1]))
            else:
                smoothed[column] = level

        # The median, so that one receiver that is blocked or faulty is no movement.
        if self._scans and (not changes or _median(changes) > self._threshold):
            halt = time - pause - self._changed_at  # up to the scan before this one
            self._longest_halt = max(halt, self._longest_halt) if halt < self._rest else 0.0
            self._changed_at = time
            self.scans_since_change = 1
            self._levels = {column: (level, level) for column, level in smoothed.items()}
        else:
            self.scans_since_change += 1
            self._move_anchor(levels, smoothed, pause)
        self._scans += 1

        # A device that has been stopping and going is likely to go again, and its signals will show that late.
        if time - self._changed_at < max(self._moving_for, _PATIENCE * self._longest_halt):
            return Motion.MOVING
        return Motion.STILL if self._scans >= _SCANS_TO_SETTLE else Motion.UNKNOWN

    def _move_anchor(self, levels: dict[int, float], smoothed: dict[int, float], pause: float) -> None:
        share = max(1 / (self.scans_since_change + 1), min(1 / _ANCHOR_SCANS, abs(pause) / _ANCHOR_SECONDS))
        updated = {}
        for column, level in levels.items():
            anchor = self._levels[column][1] if column in self._levels else level
            updated[column] = (smoothed[column], anchor + share * (level - anchor))
        self._levels = updated


def _median(values: list[float]) -> float:
    values.sort()
    return (values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2


def blurs_movers(settings: Settings) -> bool:
    """Whether a moving device's windows mix the signals of places that are metres apart."""
    return settings.signal_age >= LONG_LAG


def motion_threshold(settings: Settings, noise: float) -> float:
    """The bundle's own dB, or a guess from the `noise` between the scans of one spot."""
    return settings.motion_db or max(noise, _SMALLEST_DB)


def learn_motion_threshold(stays: Sequence[tuple[Floats, Floats]], signal_age: float) -> float:
    """The smallest dB that still devices seldom pass. A stay is (scans,) times and (scans, receivers) dBm."""
    threshold = _SMALLEST_DB
    while True:
        judged = []
        for times, scans in stays:
            detector = MotionDetector(threshold, signal_age)
            judged += [detector.update(time, rssi) for time, rssi in zip(times.tolist(), scans, strict=True)]
        if judged.count(Motion.MOVING) <= _FALSE_SHARE * len(judged):
            return round(threshold, 2)
        threshold *= 1.1


def jitter_threshold(scans: Scans) -> float | None:
    """For a survey with no stays: the median dB between successive scans, which is about their noise.

    None if too few scans follow each other closely.
    """
    order = np.argsort(scans.labels.time, kind="stable")[:_SCANS_COMPARED]
    follows = np.diff(scans.labels.time[order]) <= _SUCCESSIVE
    changes = abs(np.diff(scans.rssi[order], axis=0)[follows])
    changes = changes[~np.isnan(changes)]
    if len(changes) < _FEWEST_CHANGES:
        return None
    # From the mean, because whole dB make the median jump. For normal noise it is 0.85 of that.
    return round(max(0.85 * float(changes.mean()), _SMALLEST_DB), 2)
